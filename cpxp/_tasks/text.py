"""How values are written: for a terminal, a spreadsheet, JSON and HTML. The user's text stays text."""

import datetime
import html
import math
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._backends import is_native, to_host

# The top layer, which alone knows pandas, puts its way of making a DataFrame here.
converters: dict[str, Callable[..., Any]] = {}


def label_text(label: Any) -> str:
    """A label as people write it: a date has no time of day unless it needs one."""
    if isinstance(label, datetime.datetime):
        midnight = label.time() == datetime.time() and label.tzinfo is None
        return label.date().isoformat() if midnight else label.isoformat(sep=" ")
    return str(label)


def printable(label: Any) -> str:
    """`label_text` with the characters that could steer a terminal spelt out."""
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(
        c.encode("unicode_escape").decode() if unicodedata.category(c) in unsafe else c
        for c in label_text(label)
    )


def spreadsheet_safe(cell: Any) -> Any:
    """Text with its control characters spelt out, and a leading apostrophe if it would run as a formula."""
    if not isinstance(cell, str):
        return cell
    return "'" * cell.lstrip(" ").startswith(tuple("=+-@\t\r\n")) + printable(cell)


def aligned(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """A plain table, with the first columns to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pad = lambda i, cell: cell.ljust(widths[i]) if i < text_columns else cell.rjust(widths[i])
    return "\n".join("  ".join(pad(i, cell) for i, cell in enumerate(row)).rstrip() for row in rows)


def as_json(value: Any) -> Any:
    """Plain Python that strict JSON can hold: what is not finite is None, and a date is text."""
    if is_native(value):
        value = (value if isinstance(value, np.ndarray | np.generic) else to_host(value)).tolist()
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else label_text(value)


def html_table(rows: Iterable[Sequence[Any]], caption: str = "", header: bool = True) -> str:
    """Every cell is escaped. The class keeps a notebook from reading dollar signs as mathematics."""
    cell = lambda tag, text: f'<{tag} style="text-align: left">{html.escape(printable(text))}</{tag}>'
    lines = (
        "".join(cell("th" if (i if header else j) == 0 else "td", text) for j, text in enumerate(row))
        for i, row in enumerate(rows)
    )
    title = cell("caption", caption) if caption else ""
    return (
        f'<table class="tex2jax_ignore mathjax_ignore">{title}'
        f"{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"
    )
