"""Layer 5: the only code that touches the T x p data."""

from . import moments
from .panel import Block, Panel
from .source import Source

__all__ = ["Block", "Panel", "Source", "moments"]
