"""Pictures of the paper's simulations."""

from typing import Any

from .._studies.paper import paired
from .._studies.results import Study
from .pictures import matplotlib_module


def _axes(rows: int, columns: int) -> tuple[Any, Any]:
    figure = matplotlib_module("figure").Figure(figsize=(4 * columns, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _against_the_paper(study: Study) -> Any:
    pairs, ticker = paired(study), matplotlib_module("ticker")
    kinds = [kind for kind in ("coverage", "margin", "RMSE") if any(name.startswith(kind) for name in pairs)]
    figure, axes = _axes(1, len(kinds))
    for kind, ax in zip(kinds, axes, strict=True):
        for name, (ours, paper) in pairs.items():
            if name.startswith(kind):
                ax.scatter(paper, ours, s=12, alpha=0.7, label=name.partition(", ")[2])
        if kind == "RMSE":
            ax.set(xscale="log", yscale="log")
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(ticker.NullFormatter())
        span = min(ax.get_xlim() + ax.get_ylim()), max(ax.get_xlim() + ax.get_ylim())
        ax.plot(span, span, color="0.5", linewidth=0.8)
        ax.set(title=kind, xlabel="the paper", ylabel="cpxp", xlim=span, ylim=span)
        ax.legend(loc="best", fontsize="small")
    return figure


def _by_jump_size(study: Study) -> Any:
    figure, axes = _axes(2, 2)
    for name, ax in zip(("bias", "rmse", "margin", "coverage"), axes, strict=True):
        for law in ("brownian", "random_walk")[: 1 if name in ("bias", "rmse") else 2]:
            rows = [row for row in study.rows if row["law"] == law]
            ax.plot(
                [row["scale"] for row in rows],
                [abs(row[name]) for row in rows],
                marker=".",
                label=law.replace("_", " "),
            )
        ax.set(xlabel="jump scale c", ylabel={"bias": "|bias|", "rmse": "RMSE"}.get(name, name))
    axes[3].axhline(0.95, color="0.5", linewidth=0.8)
    axes[3].legend()
    return figure


def _by_start(study: Study) -> Any:
    figure, axes = _axes(1, 2)
    for cell, ax in enumerate(axes):
        rows = [row for row in study.rows if row["cell"] == cell]
        tau = rows[0]["tau"]
        ax.axhline(tau, color="0.5", linewidth=0.8)
        ax.plot(
            [int(row["method"].split()[1]) for row in rows], [tau + row["step1_bias"] for row in rows], "."
        )
        ax.set(
            title=f"true change at {tau}", xlabel="start", ylabel="Step 1 estimate", ylim=(0, rows[0]["T"])
        )
    return figure


def plot_preset(name: str, study: Study) -> Any:
    return {"C": _by_jump_size, "start": _by_start}.get(name, _against_the_paper)(study)
