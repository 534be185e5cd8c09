"""The command line's commands and flags."""

import argparse
from typing import Any, NoReturn

from .. import __version__
from .._backends import BACKENDS
from .._studies.paper import PARTS, PRESETS
from .._tasks.margins import LAWS
from .._tasks.methods import METHOD_NAMES


class UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # an abbreviation could clash with a later flag

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


def _decimal(text: str) -> str:
    if (mark := {"point": ".", "comma": ","}.get(text, text)) not in (".", ","):
        raise argparse.ArgumentTypeError("must be point or comma")
    return mark


def _add_running(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=(*BACKENDS, "auto"), default="numpy")
    parser.add_argument("--seed", type=int, default=0, help="for random numbers (default 0)")
    parser.add_argument("--memory", metavar="SIZE", help="budget for blocks of data, such as 2GB")


def _add_file_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help=".npy, .npz, Parquet, xlsx, CSV or TSV (gzipped too), or - for standard input",
    )
    parser.add_argument(
        "--level", type=float, default=0.95, help="confidence level of the intervals (default 0.95)"
    )
    _add_running(parser)
    out = parser.add_argument_group("output")
    out.add_argument("--json", action="store_true", help="print one JSON object")
    out.add_argument("--plot", metavar="FILE", help="save a picture (.png, .pdf or .svg)")
    out.add_argument("--csv", metavar="FILE", help="save the table of changed columns")
    how = parser.add_argument_group("reading (needed only where the file is ambiguous)")
    how.add_argument(
        "--columns",
        action="append",
        default=[],
        metavar="A,B",
        help="use only these: names, or positions from 0 such as 2-5",
    )
    how.add_argument("--exclude", action="append", default=[], metavar="A,B", help="leave these columns out")
    how.add_argument("--transpose", action="store_true", help="time runs along the rows of the file")
    how.add_argument("--delimiter", help="comma, semicolon, tab, space or any one character")
    how.add_argument("--decimal", type=_decimal, metavar="{point,comma}")
    how.add_argument("--encoding", help="such as utf-8 or cp1250")
    header, index = how.add_mutually_exclusive_group(), how.add_mutually_exclusive_group()
    header.add_argument("--header", type=int, metavar="ROW", help="the row of column names, counted from 1")
    header.add_argument("--no-header", dest="header", action="store_const", const=0)
    index.add_argument("--index", metavar="COLUMN", help="the column that labels the rows")
    index.add_argument("--no-index", action="store_true", help="every column is data")
    how.add_argument("--date-order", choices=("dmy", "mdy", "ymd"))
    how.add_argument(
        "--missing", action="append", default=[], metavar="TEXT", help="another spelling of a missing cell"
    )
    how.add_argument("--sheet", help="of an xlsx workbook")
    how.add_argument("--array", help="of an .npz archive")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="cpxp", description="When did the mean of this series change, and how sure can we be?")
    top.add_argument("--version", action="version", version=f"cpxp {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    locate = commands.add_parser("locate", help="locate one change in a file")
    locate.add_argument("--method", choices=METHOD_NAMES, default="adaptive")
    locate.add_argument("--law", choices=LAWS, help="of the interval (by default the method's own)")
    locate.add_argument("--no-detect", action="store_true", help="skip the test of whether there is a change")
    _add_file_flags(locate)

    segment = commands.add_parser("segment", help="find all the changes in a file")
    segment.add_argument("--method", choices=("adaptive",), default="adaptive")
    segment.add_argument(
        "--significance", type=float, default=0.05, help="chance of a false change (default 0.05)"
    )
    segment.add_argument("--min-size", type=int, default=5, metavar="ROWS")
    segment.add_argument("--max-changes", type=int, metavar="N")
    segment.add_argument("--n-changes", type=int, metavar="N")
    segment.add_argument("--simultaneous", action="store_true", help="intervals that all hold together")
    _add_file_flags(segment)

    demo = commands.add_parser("demo", help="simulate a wide data set and locate its change")
    demo.add_argument("--rows", type=int, default=256)
    demo.add_argument("--columns", type=int, default=100_000)
    demo.add_argument("--method", choices=METHOD_NAMES, default="adaptive")
    _add_running(demo)

    study = commands.add_parser("study", help="rerun a simulation of the paper")
    study.add_argument("preset", choices=PRESETS, help="Simulation A, B or C, or the figure on the start")
    study.add_argument("--part", choices=PARTS, help="half of A or B")
    study.add_argument("--replications", type=int, metavar="N", help="by default as in the paper")
    study.add_argument(
        "--output", metavar="FILE", help="the file to write and resume (default cpxp-study-PRESET.jsonl)"
    )
    study.add_argument("--csv", metavar="FILE", help="save every statistic")
    study.add_argument("--plot", metavar="FILE", help="save a picture (.png, .pdf or .svg)")
    _add_running(study)

    commands.add_parser("info", help="list the backends and their devices")
    return top
