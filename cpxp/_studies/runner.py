"""Running a grid of designs and methods."""

import json
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from .._backends import Backend, progress, seed_from
from .._tasks.margins import LAWS, check_request
from .._tasks.methods import IID, Adaptive, Method, as_method, name_of, uses
from .._tasks.options import byte_count, flag, one_of, whole_number
from . import store
from .cells import Cell, Settings, described, run_cell
from .design import Design
from .results import Study, assemble
from .simulate import backend_for, require_room

_ENGINE = 3  # raised whenever the default method gives other answers; the first release stored none


def _warn_of_two_versions(
    path: Any, cells: list[Cell], finished: list[dict[str, Any]], waiting: list[int]
) -> None:
    older = [record["cell"] for record in finished if record.get("engine") != _ENGINE]
    adaptive = lambda index: any(uses(method, Adaptive) for method in cells[index].methods.values())
    if any(map(adaptive, older)) and (waiting or len(older) < len(finished)):
        warnings.warn(
            f"The adaptive rows of {path} come from two versions of that method: "
            "an earlier release of cpxp made "
            f"{len(older)} of its {len(cells)} cells. "
            "To compare like with like, run the study again into a new file.",
            stacklevel=4,
        )


def run_cells(
    b: Backend,
    cells: list[Cell],
    settings: Settings,
    path: str | os.PathLike[str] | None,
    begin: Callable[[int], None] | None = None,
) -> Study:
    """`begin` is told how many cells were finished before, once the file has been accepted."""
    for cell in cells:
        require_room(b, cell.design, 1)
    recipe = {
        **settings._asdict(),
        "backend": b.name,
        "dtype": f"float{8 * b.itemsize}",
        "designs": [described(cell.design) for cell in cells],
        "methods": [{name: described(method) for name, method in cell.methods.items()} for cell in cells],
        "replications": [cell.replications for cell in cells],
        "laws": [cell.laws for cell in cells],
    }
    recipe = json.loads(json.dumps(recipe))
    finished = [] if path is None else store.resume(Path(path), recipe)
    waiting = sorted(set(range(len(cells))) - {record["cell"] for record in finished})
    _warn_of_two_versions(path, cells, finished, waiting)
    if begin is not None:
        begin(len(cells) - len(waiting))
    for index in progress(waiting, len(waiting), "cells"):
        finished.append({"cell": index, "engine": _ENGINE, **run_cell(b, cells[index], settings)})
        if path is not None:
            store.append(Path(path), finished[-1])
    return assemble(recipe, finished)


def _named(methods: Any) -> dict[str, Any]:
    def checked(method: Any) -> Any:
        return method if callable(method) and not isinstance(method, type) else as_method(method)

    if isinstance(methods, Mapping):
        named = {str(name): checked(method) for name, method in methods.items()}
    else:
        listed = [checked(m) for m in (methods if isinstance(methods, list | tuple) else [methods])]
        named = {
            name_of(m) if isinstance(m, Method) else getattr(m, "__name__", type(m).__name__): m
            for m in listed
        }
        if len(named) < len(listed):
            raise ValueError(
                'Two methods have the same name. Pass a dict, such as {"mine": ..., "other": ...}.'
            )
    if not named:
        raise ValueError("methods is empty. Give at least one.")
    return named


def study(
    designs: Design | Iterable[Design],
    methods: Any = "adaptive",
    *,
    replications: int = 100,
    level: float = 0.95,
    laws: str | Iterable[str] | None = None,
    n_paths: int = 3000,
    keep: bool = False,
    path: str | os.PathLike[str] | None = None,
    rng: Any = 0,
    backend: str | None = None,
    dtype: Any = None,
    memory: int | str | None = None,
) -> Study:
    """Run every method on the same replications of every design.

    On one backend, a seed gives the same result whatever the memory budget and whichever other designs run.

    Parameters
    ----------
    designs : Design or iterable of Design
    methods : method, list or dict
        Each is a method of `locate`, its name, or a callable that is given a batch (n, T, p) and returns
        n estimates or a `ChangePoint`. A dict names them.
    replications : int
    level, n_paths
        As for `ChangePoint.confidence_interval`. The walk has Laplace steps where the design has that noise.
    laws : str or iterable of str, optional
        The intervals to score. By default each method's own; "posterior" applies to `adaptive` alone.
    keep : bool
        Keep the values of each replication.
    path : path, optional
        A file that gets each cell as it finishes. The same call resumes from it.
    rng, backend, dtype, memory
        As for `simulate` and `locate`.

    Examples
    --------
    >>> designs = [cpxp.Design(T=100, p=p) for p in (20, 200)]
    >>> result = cpxp.study(designs, ["plugin", "adaptive"], replications=20)
    >>> [(row["p"], row["method"]) for row in result.rows]
    [(20, 'plugin'), (20, 'adaptive'), (200, 'plugin'), (200, 'adaptive')]
    """
    grid = list(designs) if isinstance(designs, Iterable) else [designs]
    if not grid or not all(isinstance(design, Design) for design in grid):
        raise TypeError("designs must be one cpxp.Design or several.")
    named = _named(methods)
    asked = (
        None
        if laws is None
        else tuple(one_of("law", law, LAWS) for law in ([laws] if isinstance(laws, str) else laws))
    )
    if asked == ("posterior",) and any(
        isinstance(m, Method) and not isinstance(m, Adaptive | IID) for m in named.values()
    ):
        raise ValueError(
            'The posterior law belongs to the adaptive method. Add "random_walk" for the others.'
        )
    walks = asked is None or "random_walk" in asked
    request = check_request(level, "random_walk" if walks else "brownian", "gaussian", n_paths, ("gaussian",))
    settings = Settings(request.level, request.n_paths, seed_from(rng), flag("keep", keep))
    cells = [Cell(design, named, whole_number("replications", replications, 1), asked) for design in grid]
    return run_cells(backend_for(backend, dtype, byte_count(memory)), cells, settings, path)
