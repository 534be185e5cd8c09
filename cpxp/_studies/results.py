"""The result of a study."""

import csv
import dataclasses
import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._tasks.labels import aligned, converters, printable, spreadsheet_safe
from .._tasks.output import replacing
from .._tasks.results import as_json, html_table
from . import store
from .design import Design

_DESIGN = {f.name: f.default for f in dataclasses.fields(Design) if not f.name.startswith("mean_")}


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The statistics of a replication study.

    Attributes
    ----------
    rows : list of dict
        One for each design, method and law. Besides the design's parameters and its position `cell`, each
        has `bias`, `rmse`, `mae`, `coverage`, `margin`, `width`, `step1_bias`, `step1_rmse`, `step1_mae`
        and `seconds` per estimate, each with its Monte Carlo standard error as `<name>_se`.
        What does not apply is None.
    values : dict
        With ``keep=True``, ``values[cell, method]`` maps "tau", "tau_step1", "<law>_low", "<law>_high" and
        "<law>_margin" to arrays over the replications.
    """

    rows: list[dict[str, Any]]
    values: dict[tuple[int, str], dict[str, np.ndarray]]

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """The finished cells of a study file."""
        return assemble(*store.read(Path(path))[:2])

    def to_dataframe(self) -> Any:
        """`rows` as a pandas DataFrame."""
        return converters["dataframe"](self.rows)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """`rows` as CSV text, which is also written to `path` if one is given."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(self.rows[0] if self.rows else ())
        writer.writerows([spreadsheet_safe(value) for value in row.values()] for row in self.rows)
        if path is not None:
            with replacing(path) as temporary:
                temporary.write_text(text.getvalue(), encoding="utf-8")
        return text.getvalue()

    def to_dict(self) -> dict[str, Any]:
        """`rows` as plain Python for strict JSON."""
        return as_json({"rows": self.rows})

    def __repr__(self) -> str:
        return aligned(self._cells(), 2) if self.rows else "Study with no finished cells"

    def _repr_html_(self) -> str:
        return html_table(self._cells() if self.rows else [], "Study")

    def _cells(self) -> list[list[str]]:
        varying = [
            k for k in _DESIGN if k in ("T", "p", "tau") or len({str(row[k]) for row in self.rows}) > 1
        ]
        digits = {"bias": 2, "rmse": 2, "mae": 2, "coverage": 3, "margin": 2}

        def with_error(row: dict[str, Any], name: str) -> str:
            value, error = row[name], row[f"{name}_se"]
            return (
                ""
                if value is None
                else f"{value:.{digits[name]}f}" + ("" if error is None else f" ({error:.{digits[name]}f})")
            )

        def plain(value: Any) -> str:
            return f"{value:.4g}" if isinstance(value, float) else printable(value)

        body = [
            [printable(row["method"]), row["law"] or "", *(plain(row[k]) for k in [*varying, "replications"])]
            + [*(with_error(row, name) for name in digits), f"{row['seconds'] * 1e3:.3g}"]
            for row in self.rows
        ]
        return [["method", "law", *varying, "n", *(f"{name} (se)" for name in digits), "ms"], *body]


def assemble(settings: dict[str, Any], finished: list[dict[str, Any]]) -> Study:
    rows, values = [], {}
    for index, record in sorted({record["cell"]: record for record in finished}.items()):
        given = settings["designs"][index]
        design = {name: given.get(name, default) for name, default in _DESIGN.items()}
        design = {name: tuple(value) if isinstance(value, list) else value for name, value in design.items()}
        rows += [{"cell": index, **design, **row} for row in record["rows"]]
        for method, arrays in record["values"].items():
            if arrays:
                values[index, method] = {name: np.array(array) for name, array in arrays.items()}
    return Study(rows, values)
