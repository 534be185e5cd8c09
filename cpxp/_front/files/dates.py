"""Dates as people write them. One spelling must fit the whole column."""

import datetime as dt
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

Parser = Callable[[str], Any]

_NUMERIC = re.compile(r"(\d{1,4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,4})(?:[ T,]+(.+))?")
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.IGNORECASE)
_WORDED = (
    "%d %b %Y",
    "%b %d %Y",
    "%Y %b %d",
    "%b %Y",
    "%Y %b",
    "%d %b %y",
    "%b %y",
    "%a %d %b %Y",
    "%a %b %d %Y",
)
_PERIODS = (
    (re.compile(r"(?P<year>\d{4})(?:[-/]|[- ]?M)(?P<part>\d\d?)"), 1),
    (re.compile(r"(?P<part>\d\d?)[-/](?P<year>\d{4})"), 1),
    (re.compile(r"(?P<year>\d{4})[- ]?Q(?P<part>[1-4])", re.IGNORECASE), 3),
    (re.compile(r"Q(?P<part>[1-4])[-/ ]?(?P<year>\d{4})", re.IGNORECASE), 3),
)


def _iso(cell: str) -> dt.datetime:
    if not re.match(r"\d{4}-|(19|20)\d{6}(T|$)", cell):
        raise ValueError(cell)
    return dt.datetime.fromisoformat(cell.replace(" UTC", "Z"))


def _clock(cell: str) -> dt.timedelta:
    if (match := _CLOCK.fullmatch(cell)) is None:
        raise ValueError(cell)
    hours = int(match[1]) % 12 + 12 * (match[4].lower() == "pm") if match[4] else int(match[1])
    return dt.timedelta(
        hours=hours, minutes=int(match[2]), seconds=float((match[3] or "0").replace(",", "."))
    )


def _numeric(order: str) -> Parser:
    def parse(cell: str) -> dt.datetime:
        if (match := _NUMERIC.fullmatch(cell)) is None:
            raise ValueError(cell)
        year, month, day = (match[order.index(part) + 1] for part in "ymd")
        if len(year) not in (2, 4) or len(day) > 2 or len(month) > 2:
            raise ValueError(cell)
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        return dt.datetime(century + int(year), int(month), int(day)) + _clock(match[4] or "0:00")

    return parse


def _period(cell: str) -> dt.datetime:
    for pattern, months in _PERIODS:
        if match := pattern.fullmatch(cell):
            return dt.datetime(int(match["year"]), (int(match["part"]) - 1) * months + 1, 1)
    raise ValueError(cell)


def _worded(spelling: str) -> Parser:
    def parse(cell: str) -> dt.datetime:
        clock = _CLOCK.search(cell)
        words = re.findall(
            r"\d+|[a-z]{3}(?=[a-z]*)", re.sub(r"(?<=[a-z]{3})[a-z]+", "", _CLOCK.sub("", cell).lower())
        )
        return dt.datetime.strptime(" ".join(words), spelling) + _clock(clock[0] if clock else "0:00")

    return parse


def _parsers(cell: str, order: str | None) -> Iterator[Parser]:
    if not 4 <= len(cell) <= 48 or not re.search(r"\d", cell):
        return
    yield _iso
    if order:
        yield _numeric(order)
    elif re.match(r"\d{4}", cell):
        yield _numeric("ymd")
    else:
        yield from (_numeric(order) for order in (("dmy",) if "." in cell[:3] else ("dmy", "mdy")))
    yield from (_period, _clock)
    if re.search("[A-Za-z]{3}", cell):
        yield from map(_worded, _WORDED)


def _attempt(parser: Parser, cells: list[str]) -> list[Any]:
    """The cells parsed, as far as the first that does not fit."""
    parsed = []
    try:
        for cell in cells:
            parsed.append(parser(cell))
    except (ValueError, OverflowError):
        pass
    return parsed


def is_date(cell: str) -> bool:
    return any(_attempt(parser, [cell]) for parser in _parsers(cell, None))


def _unevenness(dates: list[Any]) -> float:
    """The longest gap over the shortest, or infinity if the dates are out of order."""
    gaps = [gap for a, z in itertools.pairwise(dates) if (gap := (z - a).total_seconds())]
    if gaps and min(gaps) < 0 < max(gaps):
        return float("inf")
    return max(map(abs, gaps), default=1.0) / min(map(abs, gaps), default=1.0)


def parse_dates(cells: list[str], order: str | None, name: str) -> list[Any]:
    """The column as dates. The list stops short at the first cell that does not fit the best spelling."""
    attempts = [_attempt(parser, cells) for parser in _parsers(cells[0], order)]
    whole = [dates for dates in attempts if len(dates) == len(cells)]
    if not whole:
        return max(attempts, key=len, default=[])
    if len({getattr(date, "tzinfo", None) is None for date in whole[0]}) > 1:
        raise ValueError(
            f"Column {name} has dates both with and without a time zone. Write them all one way."
        )
    if len(whole) == 1 or whole[0] == whole[1] or not _NUMERIC.fullmatch(cells[0]):
        return whole[0]
    even, uneven = sorted(whole[:2], key=_unevenness)
    if _unevenness(uneven) > 4 * _unevenness(even):
        return even
    example = next(cell for cell, a, z in zip(cells, even, uneven, strict=True) if a != z)
    raise ValueError(
        f"Column {name} has dates such as {example} that read day first or month first. "
        "Pass --date-order dmy or --date-order mdy."
    )
