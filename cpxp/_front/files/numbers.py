"""Numbers as people write them."""

import re
from collections.abc import Iterable

import numpy as np

MISSING = frozenset(
    {
        "",
        "na",
        "n/a",
        "#n/a",
        "n.a.",
        "nan",
        "-nan",
        "<na>",
        "nat",
        "null",
        "none",
        "-",
        "--",
        "–",
        "—",
        ".",
        "..",
    }
)

_SPACES = " \u00a0\u202f\u2009'’"
_DECORATION = re.compile(r"^([+-]?)\s*[$€£¥]\s*|\s*[%$€£¥]$")
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {mark: re.compile(rf"[-+0-9eE{mark}\n]*") for mark in ".,"}
_TRUTH = {"true": 1.0, "false": 0.0}


def _bare(cell: str) -> str:
    cell = cell.replace("−", "-")
    if cell.startswith("(") and cell.endswith(")"):  # an accountant's minus
        cell = "-" + cell[1:-1]
    return _DECORATION.sub(r"\1", cell)


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value with the given decimal mark, or None if it is no such number."""
    bare = _bare(cell)
    if not _PATTERNS[decimal].fullmatch(bare):
        return _TRUTH.get(bare.lower())
    return float(re.sub(rf"[^-+0-9eE{decimal}]", "", bare).replace(decimal, "."))


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def parse_all(cells: list[str], decimal: str, missing: frozenset[str]) -> np.ndarray | int:
    """The values, with NaN for missing cells, or else the position of the first cell that is no number."""
    joined = "\n".join(cells)
    if missing is MISSING and _PLAIN[decimal].fullmatch(joined):
        try:
            values = np.array(
                [cell or "nan" for cell in joined.replace(decimal, ".").split("\n")], dtype=float
            )
        except ValueError:
            values = np.empty(0)
        if len(values) == len(cells):
            return values
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if cell.lower() not in missing:
            if (value := parse(cell, decimal)) is None:
                return i
            values[i] = value
    return values


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark that most telling cells use, and a cell such as 1,234 that reads both ways if none tells."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(fits) == 2:
                doubtful = doubtful or cell
            elif fits:
                votes[fits[0]] += 1
                if votes[fits[0]] == 200:
                    break
    return (max(votes, key=lambda mark: votes[mark]), None) if any(votes.values()) else (None, doubtful)
