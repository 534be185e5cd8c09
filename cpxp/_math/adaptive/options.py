"""Which parts of the noise model are in use."""

from typing import NamedTuple


class Options(NamedTuple):
    serial: bool = True
    factors: bool = True
    outliers: bool = True
    apart: int = 4  # the fewest rows between two changes; a shorter excursion is a patch of outliers
