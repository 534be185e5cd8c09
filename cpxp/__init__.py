"""When did the mean of this high-dimensional series change, and how sure can we be?"""

__version__ = "0.3.0"

from ._front.api import detect, locate, read, segment
from ._front.monitor import Monitor
from ._front.plots import plot
from ._front.tables import Table
from ._studies.design import Design
from ._studies.results import Study
from ._studies.simulate import Simulation, simulate
from ._studies.study import study
from ._tasks.alarm import Alarm
from ._tasks.change_point import ChangePoint
from ._tasks.detect import Detection
from ._tasks.methods import IID, Adaptive, Inspect, PlugIn
from ._tasks.parts import (
    brownian_cdf,
    brownian_pdf,
    brownian_quantile,
    loss_minimizer,
    loss_scan,
    random_walk_coverage,
    random_walk_margin,
    soft_threshold,
)
from ._tasks.results import Pattern, Status
from ._tasks.results import register_results as _register_results
from ._tasks.segmentation import Segmentation

__all__ = [
    "IID",
    "Adaptive",
    "Alarm",
    "ChangePoint",
    "Design",
    "Detection",
    "Inspect",
    "Monitor",
    "Pattern",
    "PlugIn",
    "Segmentation",
    "Simulation",
    "Status",
    "Study",
    "Table",
    "brownian_cdf",
    "brownian_pdf",
    "brownian_quantile",
    "detect",
    "locate",
    "loss_minimizer",
    "loss_scan",
    "plot",
    "random_walk_coverage",
    "random_walk_margin",
    "read",
    "segment",
    "simulate",
    "soft_threshold",
    "study",
]

_register_results()


def __getattr__(name: str) -> object:
    if name == "estimators":  # which needs scikit-learn, and so is loaded late
        import importlib

        return importlib.import_module(".estimators", __name__)
    raise AttributeError(f"module 'cpxp' has no attribute {name!r}")
