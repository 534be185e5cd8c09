"""Reading a user's file."""

from .formats import read
from .reading import Loaded, Reading

__all__ = ["Loaded", "Reading", "read"]
