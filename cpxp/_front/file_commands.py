"""`cpxp locate` and `cpxp segment`."""

import dataclasses
import json
import math
from argparse import Namespace
from typing import Any

import numpy as np

from .._backends import choose, to_host
from .._tasks.change_point import Status
from .._tasks.labels import ChangedColumn, ChangedColumns, aligned, label_text, printable, table_text
from .._tasks.options import probability, whole_number
from . import files
from .api import detect, locate, segment
from .outputs import check_outputs, note, save_figure, save_table
from .plots import plot

_SIGNIFICANCE = 0.05
_LISTED = 10


def _count_missing(values: np.ndarray) -> int:
    if values.dtype.kind != "f":
        return 0
    flat, step = values.ravel(order="K"), 2**22  # a view, so that a memory map stays on disk
    return sum(int(np.count_nonzero(np.isnan(flat[i : i + step]))) for i in range(0, flat.size, step))


def _load(args: Namespace) -> tuple[files.Loaded, dict[str, Any]]:
    """The file, and the options that pass it on."""
    if probability("--level", args.level) < 0.5:
        hint = "; the chance of a false change is --significance" * (args.command == "segment")
        raise ValueError(f"--level is a confidence level such as 0.95, not {args.level}{hint}.")
    whole_number("--seed", args.seed, 0)
    check_outputs(args.file, plot=args.plot, table=args.csv)
    choose(None, args.backend)
    flags: dict[str, Any] = {f.name: getattr(args, f.name) for f in dataclasses.fields(files.Reading)}
    flags |= {name: tuple(value) for name, value in flags.items() if isinstance(value, list)}
    loaded = files.read(args.file, files.Reading(**flags))
    rows, columns = loaded.values.shape
    if rows < 4:
        raise ValueError(
            f"The file has {rows} rows of data, and 4 are needed. "
            "If time runs along its rows, pass --transpose."
        )
    if gaps := _count_missing(loaded.values):
        if gaps == loaded.values.size:
            raise ValueError("Every cell of the data is missing.")
        if args.method == "inspect":
            raise ValueError(
                f"{gaps:,} cells are missing, which inspect cannot take. Use --method adaptive or plugin."
            )
        loaded.notes.append(f"{gaps:,} missing cell{'s' * (gaps > 1)} omitted")
    note(f"read {rows:,} rows and {columns:,} column{'s' * (columns != 1)}: {'; '.join(loaded.notes)}")
    return loaded, {"nan_policy": "omit" if gaps else "raise", "backend": args.backend, "memory": args.memory}


def _json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _json(item) for key, item in value.items()}
    if isinstance(value, ChangedColumns):
        return [_json(row._asdict()) for row in value]
    if isinstance(value, list | tuple):
        return [_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else label_text(value)


def _finish(
    args: Namespace, loaded: files.Loaded, result: Any, answer: dict[str, Any], text: list[str]
) -> None:
    rows, columns = loaded.values.shape
    answer |= {
        "level": args.level,
        "method": args.method,
        "rows": rows,
        "columns": columns,
        "notes": loaded.notes,
    }
    print(json.dumps(_json(answer)) if args.json else "\n".join(text), flush=True)
    if args.plot:
        save_figure(plot(result, loaded.values, level=args.level), args.plot)


def run_locate(args: Namespace) -> None:
    loaded, options = _load(args)
    fit = dataclasses.replace(locate(loaded.values, method=args.method, **options), _labels=loaded.labels)
    tau, found = int(fit.tau), int(fit.status) == Status.OK
    low, high = (int(end) for end in fit.confidence_interval(args.level, law=args.law, rng=args.seed))
    pvalue = None if args.no_detect else float(detect(loaded.values, rng=args.seed, **options).pvalue)
    if pvalue is not None:
        pvalue = round(pvalue, 6)
    label, first, last = (loaded.labels.row(np.array(row)) for row in (tau, low, high))
    moved, doubtful = fit.changed_columns(), pvalue is not None and pvalue > _SIGNIFICANCE

    named = loaded.labels.rows is not None
    where = f"at {printable(label)}, after {tau} rows" if named else f"after {tau} rows"
    ends = (
        f"{printable(first)} to {printable(last)} (after {low} to {high} rows)"
        if named
        else f"after {low} to {high} rows"
    )
    text = (
        [f"No evidence of a change (p = {pvalue:g}). What follows is only the best guess."]
        if doubtful
        else []
    )
    text += [f"{'Best split' if doubtful else 'Change'} {where}", f"{100 * args.level:g}% interval: {ends}"]
    if pvalue is not None and not doubtful:
        text.append(f"Test of no change: p {'<=' if pvalue <= 0.005 else '='} {pvalue:g}")
    text += [f"Columns that moved: {len(moved):,} of {loaded.values.shape[1]:,}", table_text(moved, _LISTED)]
    if not found:
        text = ["No evidence of a change: no direction of change could be estimated."]
    answer = {
        "tau": tau,
        "interval": [low, high],
        "label": label,
        "label_interval": [first, last],
        "pvalue": pvalue,
        "status": Status(int(fit.status)).name.lower(),
        "serial_correlation": float(fit.serial_correlation),
        "n_factors": int(fit.n_factors),
        "changed_columns": moved,
    }
    _finish(args, loaded, fit, answer, text)
    if args.csv:
        save_table([ChangedColumn._fields, *moved], args.csv)


def run_segment(args: Namespace) -> None:
    probability("--significance", args.significance, 0.05)
    loaded, options = _load(args)
    counts = {"min_size": args.min_size, "max_changes": args.max_changes, "n_changes": args.n_changes}
    result = dataclasses.replace(
        segment(loaded.values, level=args.significance, **counts, **options), _labels=loaded.labels
    )
    ends = result.confidence_interval(args.level, simultaneous=args.simultaneous, rng=args.seed)
    intervals = np.stack([to_host(end) for end in ends], axis=1)
    taus, strengths = to_host(result.taus).tolist(), to_host(result.strength).tolist()
    moved = [result.changed_columns(i) for i in range(len(taus))]
    spans = loaded.labels.row(intervals).tolist()

    table = [
        (
            "first changed row",
            f"{100 * args.level:g}% interval",
            "columns that moved",
            "rows before",
            "strength",
        )
    ]
    for label, span, columns, tau, strength in zip(result.labels, spans, moved, taus, strengths, strict=True):
        names = ", ".join(
            printable(row.column) for row in columns[:3]
        ) + f" and {len(columns) - 3:,} more" * (len(columns) > 3)
        table.append(
            (printable(label), " to ".join(map(printable, span)), names, str(tau), f"{strength:.1f}")
        )
    text = [f"{len(taus)} change{'s' * (len(taus) > 1)}", aligned(table, 3)]
    answer = {
        "taus": taus,
        "intervals": intervals.tolist(),
        "labels": result.labels,
        "label_intervals": spans,
        "strength": strengths,
        "changed_columns": moved,
        "significance": args.significance,
    }
    _finish(
        args,
        loaded,
        result,
        answer,
        text if taus else [f"No evidence of a change at the {100 * args.significance:g}% level."],
    )
    if args.csv:
        rows = [(tau, *row) for tau, columns in zip(taus, moved, strict=True) for row in columns]
        save_table([("tau", *ChangedColumn._fields), *rows], args.csv)
