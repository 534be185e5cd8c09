"""Layer 5: the only code that touches the T x p data."""

from .panel import Cleaning, Moments, Panel
from .source import Source

__all__ = ["Cleaning", "Moments", "Panel", "Source"]
