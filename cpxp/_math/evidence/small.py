"""The small panel: all that the thinking sees of the data."""

from typing import NamedTuple

from ..._backends import Array
from ..noise.swell import Swell
from .sparsity import Census


class Small(NamedTuple):
    """W series of T rows: some of the data's columns, then summaries that each stand for many."""

    y: Array  # (..., W, T) cosine coefficients, without the seasons and the factors
    level: Array  # (..., W, T) the same in time, with the factors left in
    seen: Array  # (..., W, T) one where the cell was observed
    gappy: Array  # (...) whether any cell is missing, or None if none can be
    floor: Array  # (..., W) a white variance to add, for rounded and held values
    live: Array  # (..., W) zero for a series that is constant, or an unused place
    summary: Array  # (..., W) one for a factor's scores or a projection
    doubt: Array  # (..., W) by how much more than one the variance of a z-score is, with no change
    projection: Array  # (..., W) true for a projection
    loudness: Array  # (..., T) of each row, at least one
    swell: Swell
    dropped: Array  # (..., 1) how many varying columns were left out
    sample: Array  # (..., n, T) cosine coefficients of columns that speak for those left out; n may be zero
    sample_floor: Array  # (..., n)
    sample_live: Array  # (..., n)

    @property
    def census(self) -> Census:
        return Census(self.live, self.summary, self.dropped)

    @property
    def columns(self) -> Array:
        """(..., W): one for a column of the data that varies."""
        return self.live * (1 - self.summary)

    @property
    def rows(self) -> int:
        return self.y.shape[-1]

    @property
    def batch(self) -> tuple[int, ...]:
        return self.y.shape[:-2]
