"""One cell of a study: replications of one design, shown to several methods."""

import dataclasses
import hashlib
import json
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend, is_native, to_host, tree_map
from .._tasks import margins
from .._tasks.change_point import ChangePoint
from .._tasks.locate import locate
from .._tasks.methods import WITH_POSTERIOR, Method
from .design import Design
from .simulate import replications

# Intervals are computed for about this many rows' worth of fits at once, since those with one δ share paths.
_POOLED_ROWS = 2**18


class Cell(NamedTuple):
    design: Design
    methods: dict[str, Any]
    replications: int
    laws: tuple[str, ...] | None  # None is each method's default


class Settings(NamedTuple):
    level: float
    n_paths: int
    seed: int
    keep: bool


def described(thing: Any) -> Any:
    """As JSON. Fields at their defaults are left out, so a description outlives the adding of new fields."""
    if isinstance(thing, Design | Method):
        fields = [f for f in dataclasses.fields(thing) if getattr(thing, f.name) != f.default]
        return {"type": type(thing).__name__, **{f.name: described(getattr(thing, f.name)) for f in fields}}
    if callable(thing):
        return f"{getattr(thing, '__module__', '')}.{getattr(thing, '__qualname__', type(thing).__name__)}"
    return [described(item) for item in thing] if isinstance(thing, tuple) else thing


def _stream_of(design: Design) -> int:
    """Data depends on the design, and not on its place in the grid."""
    digest = hashlib.sha256(json.dumps(described(design), sort_keys=True).encode()).digest()
    return int.from_bytes(digest[:4], "big") >> 1


@dataclass
class _Mean:
    """A running mean and its standard error. Values are added in turn, so batch size changes nothing."""

    count: int = 0
    total: float = 0.0
    squares: float = 0.0

    def add(self, values: np.ndarray) -> None:
        self.count += len(values)
        self.total = float(np.cumsum([self.total, *values])[-1])
        self.squares = float(np.cumsum([self.squares, *values**2])[-1])

    def summary(self) -> tuple[float | None, float | None]:
        if self.count < 2:
            return (self.total if self.count else None), None
        mean = self.total / self.count
        return mean, math.sqrt(max(self.squares / self.count - mean**2, 0.0) / (self.count - 1))


@dataclass
class _Tracker:
    """The running statistics of one method in one cell."""

    cell: Cell
    settings: Settings
    b: Backend
    means: dict[tuple[str, str], _Mean] = field(default_factory=dict)
    values: dict[str, list[Any]] = field(default_factory=dict)
    pending: list[margins.Evidence] = field(default_factory=list)
    method: str = ""
    laws: tuple[str, ...] = ()

    def _add(self, name: str, values: np.ndarray, law: str = "") -> None:
        self.means.setdefault((name, law), _Mean()).add(np.asarray(values, dtype=float))

    def _keep(self, name: str, values: np.ndarray) -> None:
        if self.settings.keep:
            self.values.setdefault(name, []).extend(values.tolist())

    def record(self, fit: Any, tau: np.ndarray, seconds: float) -> None:
        estimates = {"": tau}
        self._add("seconds", np.array([seconds / len(tau)]))
        if isinstance(fit, ChangePoint):
            estimates["step1_"] = to_host(fit.tau_step1)
            default = "posterior" if fit.method in WITH_POSTERIOR else "random_walk"
            laws = (default,) if self.cell.laws is None else self.cell.laws
            self.method, self.laws = (
                fit.method,
                tuple(law for law in laws if law != "posterior" or law == default),
            )
            self.pending += [fit._evidence()] * bool(self.laws)
        for prefix, estimate in estimates.items():
            error = estimate.astype(float) - self.cell.design.tau
            for name, values in (("bias", error), ("rmse", error**2), ("mae", np.abs(error))):
                self._add(prefix + name, values)
            self._keep("tau_step1" if prefix else "tau", estimate)
        if sum(math.prod(fit.loss.shape) for fit in self.pending) >= _POOLED_ROWS:
            self.flush()

    def flush(self) -> None:
        if not self.pending:
            return
        with self.b.scope():
            fits = tree_map(lambda *parts: self.b.xp.concat(parts), *self.pending)
        self.pending, design, s = [], self.cell.design, self.settings
        for law in self.laws:
            noise = "laplace" if (design.noise, law) == ("laplace", "random_walk") else "gaussian"
            request = (self.method, s.level, law, noise, s.n_paths, s.seed + _stream_of(design))
            margin, low, high = map(to_host, margins.margin_and_interval(fits, *request, fresh=True))
            margin = np.minimum(margin, design.T)  # with no signal it is infinite
            covered = (low <= design.tau) & (design.tau <= high)
            for name, values in (("coverage", covered), ("margin", margin), ("width", high - low + 1)):
                self._add(name, values, law)
            for name, values in (("low", low), ("high", high), ("margin", margin)):
                self._keep(f"{law}_{name}", values)

    def rows(self) -> Iterator[dict[str, Any]]:
        self.flush()
        for law in self.laws or (None,):
            row: dict[str, Any] = {"law": law, "replications": self.cell.replications}
            for name in STATISTICS:
                found = self.means.get((name, law or ""), self.means.get((name, ""), _Mean()))
                mean, error = found.summary()
                if name.endswith("rmse") and mean:
                    mean, error = math.sqrt(mean), error and error / (2 * math.sqrt(mean))
                row |= {name: mean, f"{name}_se": error}
            yield row


STATISTICS = (
    "bias",
    "rmse",
    "mae",
    "coverage",
    "margin",
    "width",
    "step1_bias",
    "step1_rmse",
    "step1_mae",
    "seconds",
)


def _estimates(name: str, fit: Any, count: int) -> np.ndarray:
    tau = getattr(fit, "tau", fit)
    tau = to_host(tau) if is_native(tau) else np.asarray(tau)
    if tau.shape != (count,) or tau.dtype.kind not in "fiu" or not np.isfinite(tau).all():
        raise ValueError(
            f"The method {name!r} is given {count} data sets at once, shaped (n, T, p), and must return one "
            f"finite estimate for each. It returned shape {tau.shape} of type {tau.dtype}."
        )
    return tau


def run_cell(b: Backend, cell: Cell, settings: Settings) -> dict[str, Any]:
    """The cell's `rows` of statistics, and each method's `values` by replication if they are kept."""
    design = cell.design
    key = b.random.fold_in(b.random.key(settings.seed), _stream_of(design))
    cells = min(8 * b.room.block, b.room.block_limit * b.room.workers * 3) // (design.T * design.p)
    batches = -(-cell.replications // max(cells, 1))
    size = -(-cell.replications // batches)
    trackers = {name: _Tracker(cell, settings, b) for name in cell.methods}
    for first in range(0, cell.replications, size):
        count = min(size, cell.replications - first)
        # A compiler is given one shape, and the surplus of the last batch is dropped.
        x = replications(b, design, b.flow.padded(count, size), key, first)
        to_host(x[0, 0, 0])  # wait for the device, so that drawing is not timed
        for name, method in cell.methods.items():
            own = isinstance(method, Method)
            given = (
                x if own else b.xp.asarray(x[:count, ...], copy=True)
            )  # it must not spoil the next one's data
            began = time.perf_counter()
            fit = locate(given, method=method, memory=b.memory) if own else method(given)
            if own and count < x.shape[0]:
                fit = dataclasses.replace(fit, **{k: v[:count] for k, v in vars(fit).items() if is_native(v)})
            tau = _estimates(name, fit, count)
            trackers[name].record(fit, tau, time.perf_counter() - began)
    rows = [{"method": name, **row} for name, tracker in trackers.items() for row in tracker.rows()]
    return {"rows": rows, "values": {name: tracker.values for name, tracker in trackers.items()}}
