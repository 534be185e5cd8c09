"""How to read a file, and what came of it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..._tasks.labels import Labels


@dataclass(frozen=True)
class Reading:
    """The command line's reading flags. `None` means that the file itself must show it."""

    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    transpose: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None  # its line number, or 0 if there is none
    index: str | None = None
    no_index: bool = False
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    array: str | None = None


class Line(NamedTuple):
    number: int
    cells: list[str]


@dataclass
class Column:
    name: str
    position: int
    named: bool
    cells: list[str] | None = None
    values: Any = None  # NaN where missing, once the cells are known to be numbers


@dataclass
class Loaded:
    values: Any
    labels: Labels
    notes: list[str] = field(default_factory=list)
