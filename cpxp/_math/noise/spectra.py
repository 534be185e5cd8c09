"""The list of noise models.

The cosine transform makes white noise, walks and their sums exactly independent across frequencies, and other
stationary noise nearly so. A model is then one weight for each frequency, and least squares under every model
at once is a matrix product. Frequency 0, the level, always has weight 0.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._backends import Array, Backend, tree_map

# The list is ordered, and work takes the first so many: white noise alone; hardly any memory; short memory;
# with a few slow rivals; the everyday kinds; all.
WHITE, MILD, BRIEF, SHORT, EVERYDAY, ALL = 1, 8, 10, 15, 30, 1000

_WHITE_PRIOR = 0.5  # with no other column to learn from, noise is as likely to be white as not
_HELD_FLOOR = 0.08  # fills the zeros in a moving average's spectrum, which real data never reaches
# Spectra are smooth, so a model has one weight for each band of frequencies, which frees a long list's cost
# from T.
_BAND_SHARE, _WIDEST_BAND = 7, 24  # a band is a seventh of its frequency wide, and no more than so many
_KNOTS = 24  # at which a step's information is tabulated; between them it is nearly linear
# The prior variances of the z-scores of a slope and of a bend.
_LEVEL, _MILD, _STEEP, _MILD_CURVE, _STEEP_CURVE = (
    (1e-9, 1e-9),
    (1e2, 1e-9),
    (1e6, 1e-9),
    (1e3, 1e2),
    (1e6, 1e5),
)


class Models(NamedTuple):
    weight: Array  # (M, T) one over the spectrum, scaled so that the innovations have unit variance
    in_phase: Array  # (M, T) the two parts of the causal filter whose squared gain is `weight`
    quadrature: Array
    ridge: Array  # (M, 2) on a slope and a bend, as a share of their own information
    prior: Array  # (M,)
    information: Array  # (M, knots) of a step, where white noise would give it that of `knots`
    banded: Array  # (M, B) the weight in each band of frequencies


def _band_edges(rows: int) -> np.ndarray:
    edges = [0]
    while edges[-1] < rows:
        edges.append(
            min(
                edges[-1] + min(max(edges[-1] // _BAND_SHARE, 1), _WIDEST_BAND, rows // _BAND_SHARE + 1), rows
            )
        )
    return np.array(edges)


@functools.lru_cache(maxsize=8)
def bands(rows: int) -> np.ndarray:
    """(B, n): the frequencies in each band, filled up with frequency 0."""
    edges = _band_edges(rows)
    places = edges[:-1, None] + np.arange(np.diff(edges).max())
    return np.where(places < edges[1:, None], places, 0)


def _spectra(omega: np.ndarray) -> list[tuple[np.ndarray, tuple[float, float]]]:
    """Each model as a spectrum, which is a quick part times a slow one, and the trend that it allows."""
    lag, white = np.exp(-1j * omega), np.ones_like(omega)

    def ar(phi: float) -> np.ndarray:
        return np.abs(1 - phi * lag) ** -2.0

    def blurred(phi: float, cut: float) -> np.ndarray:
        """AR(1) under white noise, which takes over above the frequency `cut`."""
        return 1 + ar(phi) * abs(1 - phi * np.exp(1j * cut)) ** 2

    def held(rows: int) -> np.ndarray:
        """An average over so many rows, or a value that is held for as long."""
        return np.abs((1 - lag**rows) / (1 - lag)) ** 2 + _HELD_FLOOR * rows

    def swing(height: float, cut: float) -> np.ndarray:
        return 1 + height / (1 + (omega / cut) ** 4)

    level = lambda *spectra: [(spectrum, _LEVEL) for spectrum in spectra]
    walk, smooth = ar(1), ar(1) ** 2
    brief = level(white, *map(ar, (0.15, 0.3, 0.5, -0.3, -0.6)), held(2), ar(0.65), ar(0.8), held(5))
    rivals = [*level(walk, blurred(1, 0.25), blurred(1, 0.06), blurred(0.8, 0.5)), (white, _MILD)]
    everyday = level(ar(0.9), ar(0.95), blurred(1, 1), blurred(1, 0.5), blurred(1, 0.12), blurred(0.9, 0.25))
    everyday += level(walk * ar(0.5), ar(0.5) * blurred(1, 0.06), ar(0.8) * ar(0.5), held(3), held(7), smooth)
    everyday += [(white, _STEEP), (ar(0.6), _STEEP), (walk, _MILD)]

    slow = [ar(0.75), ar(0.9), walk, blurred(1, 0.25), blurred(1, 0.03), blurred(0.9, 1)]
    rest = level(*(a * c for a in (ar(0.3), ar(0.8), held(2), held(5)) for c in slow))
    rest += level(
        held(4), held(12), ar(0.4), 1 / ar(0.5), 1 / ar(0.8), ar(0.9) * ar(-0.6), ar(0.5) * blurred(1, 0.25)
    )
    rest += level(ar(0.7) * ar(-0.6), ar(0.8) * ar(-0.35), ar(0.5) * ar(-0.5), ar(0.5) * held(2))
    rest += level(blurred(1, 2), blurred(1, 0.03), blurred(1, 0.015), blurred(0.9, 1), blurred(0.6, 1))
    rest += level(*(blurred(0.97, cut) for cut in (1, 0.5, 0.25, 0.12)))
    rest += level(*(1 + (cut / omega) ** 4 for cut in (0.5, 0.25, 0.12, 0.06)))
    rest += level(
        *(swing(height, cut) for cut in (0.03, 0.07, 0.15, 0.35) for height in (1e1, 1e2, 1e3, 3e4))
    )
    rest += level(*(ar(0.5) * swing(height, cut) for cut in (0.03, 0.07, 0.15) for height in (1e1, 3e2)))
    rest += [
        (a, _MILD) for a in (ar(0.3), ar(0.6), ar(0.85), walk * ar(0.6), blurred(1, 1), blurred(1, 0.25))
    ]
    rest += [(a, _STEEP) for a in (ar(0.3), ar(0.85), walk, walk * ar(0.6), blurred(1, 1), blurred(1, 0.25))]
    rest += [(a, curve) for a in (white, ar(0.6), walk) for curve in (_MILD_CURVE, _STEEP_CURVE)]
    return brief + rivals + everyday + rest


def _cosines(series: np.ndarray) -> np.ndarray:
    rows = series.shape[-1]
    mirrored = np.fft.rfft(np.concatenate([series, series[..., ::-1]], axis=-1))[..., :rows]
    return (mirrored * np.exp(-0.5j * np.pi * np.arange(rows) / rows)).real / np.sqrt(2 * rows)


def trends(rows: int) -> np.ndarray:
    """The cosine coefficients of a slope and a bend."""
    line = np.linspace(-1, 1, rows)
    return _cosines(np.stack([line, line**2]))


def _knot_splits(rows: int) -> np.ndarray:
    spread = np.concatenate([np.geomspace(1, rows // 2, _KNOTS // 2), np.linspace(1, rows // 2, _KNOTS // 2)])
    return np.unique(np.rint(spread))


def knots(rows: int) -> np.ndarray:
    """Ascending values of a step's information under white noise, n₁·n₂/(n₁ + n₂), from zero."""
    splits = _knot_splits(rows)
    return np.concatenate([[0.0], splits * (rows - splits) / rows])


@functools.lru_cache(maxsize=8)
def _all_models(rows: int) -> Models:
    omega = np.pi * np.maximum(np.arange(rows + 1), 0.5) / rows
    spectra, allowed = zip(*_spectra(omega), strict=True)
    log_weight = -np.log(spectra)
    log_weight -= log_weight[:, 1:rows].mean(axis=1, keepdims=True)
    # The causal half of the cepstrum gives the filter that forecasts each row from the earlier ones.
    causal = np.concatenate([[0.5], np.ones(rows - 1), [0.5], np.zeros(rows - 1)])
    whitener = np.exp(np.fft.rfft(np.fft.irfft(log_weight) * causal))[:, :rows] * (np.arange(rows) > 0)
    edges, ridge = _band_edges(rows), 1 / np.array(allowed)
    banded = np.exp(np.add.reduceat(log_weight[:, :rows], edges[:-1], axis=1) / np.diff(edges)) * (
        edges[:-1] > 0
    )
    weight = np.repeat(banded, np.diff(edges), axis=1)

    steps, slow = _cosines(1.0 * (np.arange(rows) >= _knot_splits(rows)[:, None])), trends(rows)
    shared = (weight[:, None] * slow) @ steps.T  # a slope and a bend are orthogonal, being odd and even
    netted = weight @ (steps**2).T - (shared**2 / (weight @ (slow**2).T * (1 + ridge))[..., None]).sum(axis=1)
    prior = np.concatenate([[_WHITE_PRIOR], np.full(len(weight) - 1, (1 - _WHITE_PRIOR) / (len(weight) - 1))])
    # At no information from the levels, that of the one step across the split is left.
    return Models(
        weight, whitener.real, -whitener.imag, ridge, prior, np.hstack([netted[:, :1] / 2, netted]), banded
    )


def _first(rows: int, count: int) -> Models:
    return tree_map(lambda a: a[:count], _all_models(rows))


def models(b: Backend, rows: int, count: int) -> Models:
    return b.kernels.table(_first, rows, count)
