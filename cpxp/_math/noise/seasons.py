"""Seasons that the columns share: any pattern with a short period, and a smooth wave with a long one."""

import math

import numpy as np

from ..._backends import Array, Backend
from ..vectors import clip, inner, moving_average, one_hot, pick, ramp, ratio, total
from .cleaning import Columns

_LONGEST_PATTERN = 31  # rows; a slower pattern with sudden moves is a series of changes
_FEWEST_CYCLES = 4  # with fewer, a pattern that repeats is a series of changes too
_LONGEST_SQUARE, _DAY = 14, 24  # rows
_TWO_MOVES = 0.3  # one over the number of phases that the pattern moves in, with room for noise
_WINSOR = 3.0  # root mean squares at which a move is clipped, so that a few steps are no pattern
# What a pattern must gain, in twice the log likelihood: for each phase, in each column that has it, and in
# all.
_PHASE_PRICE, _COLUMN_PRICE, _SEARCH_PRICE = 3.0, 15.0, 10.0
_SHORTEST_WAVE = 14  # rows; a quicker one may be an overtone of regular steps
# frequencies on each side: those that set the background, and those that a wave fills
_NEIGHBOURS, _LINE = 9, 2
_WAVE_HEIGHT, _WAVE_CHANCE = 3.0, 14.0  # over the background; the second is shared out among the columns
_OVERTONES, _STEP_PRICE = 8, 4.0  # the price is for placing a step, in twice the log likelihood
_TRIALS = 13  # frequencies in each of two ever finer grids


def _phases(rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the moves between `rows` rows: every phase of every period at unit length, their periods, and
    those.
    """
    periods = np.arange(2, min(_LONGEST_PATTERN, rows // (_FEWEST_CYCLES + 1)) + 1)
    member = np.concatenate([np.arange(rows - 1)[:, None] % n == np.arange(n) for n in periods], axis=1)
    return (
        member / np.sqrt(member.sum(axis=0)),
        1.0 * (np.repeat(periods, periods)[:, None] == periods),
        periods,
    )


def _period(b: Backend, columns: Columns) -> Array:
    """(..., 1): the period that best explains the columns' moves, or 1 if none pays its way."""
    xp, rows = b.xp, columns.values.shape[-1]
    moves = columns.values[..., 1:] - columns.values[..., :-1]
    moves = moves - xp.mean(moves, axis=-1, keepdims=True)
    for _ in range(2):
        moves = clip(
            b, ratio(b, moves, xp.sqrt(xp.mean(moves * moves, axis=-1, keepdims=True))), -_WINSOR, _WINSOR
        )
    phases, grouping, periods = b.kernels.table(_phases, rows)
    by_phase = b.kernels.product(moves, phases) ** 2
    explained = ratio(b, b.kernels.product(by_phase, grouping), total(b, moves * moves))
    gain = (
        -rows * xp.log1p(-xp.minimum(explained, 1 - 1 / rows)) - _PHASE_PRICE * (periods - 1) - _COLUMN_PRICE
    )
    # Long plateaus between two moves are a series of changes, however regular, unless they are day and night.
    pooled = xp.maximum(xp.max(by_phase, axis=-2, keepdims=True) - 2 * math.log(2 * moves.shape[-2]), 0.0)
    lumpiness = ratio(
        b, b.kernels.product(pooled * pooled, grouping), b.kernels.product(pooled, grouping) ** 2
    )
    plateaus = (lumpiness[..., 0, :] > _TWO_MOVES) & (periods > _LONGEST_SQUARE) & (periods != _DAY)
    score = xp.sum(xp.maximum(gain, 0.0), axis=-2) * b.cast(~plateaus)
    return xp.where(xp.max(score, axis=-1) > _SEARCH_PRICE, pick(b, periods, xp.argmax(score, axis=-1)), 1.0)[
        ..., None
    ]


def energy(b: Backend, cosines: Array, live: Array) -> Array:
    """(..., T): the columns' mean share of their energy at each frequency, times T."""
    squares = cosines * cosines * b.cast(b.arange(0, cosines.shape[-1]) > 0)
    shares = ratio(b, live * cosines.shape[-1], total(b, squares)[..., 0] * b.xp.maximum(total(b, live), 1.0))
    return (shares[..., None, :] @ squares)[..., 0, :]


def heights(b: Backend, spectrum: Array) -> Array:
    """Each frequency's energy over that of the higher of the two stretches beside it, or zero if it is too
    slow.
    """
    xp, size, gap = b.xp, spectrum.shape[-1], _LINE + 1 + _NEIGHBOURS // 2
    smooth, places = moving_average(b, spectrum[..., 1:], _NEIGHBOURS // 2), np.arange(size) - 1
    # Logarithms, since under a steep spectrum the lower stretch would be all that counts.
    beside = [b.kernels.gather(smooth, b.indices(np.clip(places + n, 0, size - 2)), -1) for n in (-gap, gap)]
    return ratio(b, spectrum, xp.sqrt(beside[0] * beside[1])) * b.cast(
        b.arange(0, size) >= 2 * _FEWEST_CYCLES - 1
    )


def _waves(b: Backend, rows: int, frequency: Array) -> Array:
    """(..., n, 2, T): a cosine and a sine about the middle row, at frequencies in half cycles over the
    series.
    """
    angle = frequency[..., None] * ((ramp(b, rows) - (rows - 1) / 2) * (math.pi / rows))
    return b.xp.stack([b.xp.cos(angle), b.xp.sin(angle)], axis=-2)


def _filtered(b: Backend, series: Array, gains: Array) -> Array:
    return b.kernels.from_cosines(b.kernels.to_cosines(series) * gains[..., None, :])


def _beats_steps(b: Backend, quick: Array, wave: Array, frequency: Array) -> Array:
    """Steps up and down have a strong wave too, however unevenly spaced, but two levels fit them better."""
    xp, rows = b.xp, quick.shape[-1]
    loadings, place = quick @ wave.mT, ramp(b, rows)
    strongest = one_hot(b, xp.argmax(xp.sum(loadings**2, axis=-1), axis=-1), quick.shape[-2])
    pooled = (strongest[..., None, :] @ loadings) @ loadings.mT @ quick
    level = _filtered(b, pooled, xp.maximum(1 - place / (_OVERTONES * frequency), 0.0))
    square = xp.where(level > 0, xp.ones_like(level), -1.0)
    steps = xp.sum(xp.abs(square[..., 1:] - square[..., :-1]), axis=(-2, -1)) / 2

    def left_by(shapes: Array) -> Array:
        explained = ratio(b, inner(b, shapes, pooled) ** 2, total(b, shapes * shapes))
        return xp.sum(pooled * pooled, axis=(-2, -1)) - xp.sum(explained, axis=(-2, -1))

    price = xp.exp(xp.minimum(_STEP_PRICE * steps / rows, 1.0))
    return left_by(wave) < left_by(_filtered(b, square, b.cast(place > frequency / 2))) * price


def _wave(b: Backend, columns: Columns, cosines: Array) -> Array:
    """(..., 2, T): the strongest slow wave that stands out of the spectrum, or zeros."""
    xp, rows = b.xp, cosines.shape[-1]
    spectrum, place = energy(b, cosines, columns.live), ramp(b, rows)
    needed = _WAVE_HEIGHT + _WAVE_CHANCE / xp.maximum(total(b, columns.live), 1.0)
    standing = spectrum * b.cast((heights(b, spectrum) > needed) & (place <= 2 * rows / _SHORTEST_WAVE))

    def refined() -> Array:
        frequency = b.cast(xp.argmax(standing, axis=-1))[..., None]
        # Without what is much slower than the wave, which would pull it about.
        quick = b.kernels.from_cosines(cosines * b.cast(place > frequency / 2)[..., None, :])
        quick = ratio(b, quick * columns.live[..., None], xp.sqrt(total(b, quick * quick)))
        for width in (_LINE / 1.5, _LINE / _TRIALS * 1.5):
            trials = frequency + (ramp(b, _TRIALS) / (_TRIALS // 2) - 1) * width
            waves = _waves(b, rows, trials)
            waves = ratio(b, waves, xp.sqrt(total(b, waves * waves)))
            explained = xp.sum((waves @ quick.mT[..., None, :, :]) ** 2, axis=(-2, -1))
            frequency = pick(b, trials, xp.argmax(explained, axis=-1))[..., None]
        wave = _waves(b, rows, frequency)[..., 0, :, :]
        smooth = _beats_steps(b, quick, wave, frequency)
        return wave * b.cast(smooth & (frequency[..., 0] >= 2 * _FEWEST_CYCLES - 1))[..., None, None]

    return b.flow.when(xp.any(standing > 0, axis=-1), refined, b.full((*spectrum.shape[:-1], 2, rows), 0.0))


def seasons(b: Backend, columns: Columns, cosines: Array) -> Array:
    """(..., n, T): regressors for the seasons, of which the unused ones are zero."""
    xp, rows = b.xp, cosines.shape[-1]
    wave = _wave(b, columns, cosines)
    if rows < 2 * (_FEWEST_CYCLES + 1):
        return wave
    period = _period(b, columns)
    most = max(b.flow.bound(period, min(_LONGEST_PATTERN, rows // (_FEWEST_CYCLES + 1))), 2)
    pattern = one_hot(b, b.arange(0, rows) % b.as_index(period), most).mT[..., 1:, :]
    # A wave whose period is the pattern's is in it already.
    apart = total(b, xp.sum((pattern @ wave.mT) ** 2, axis=-1)) * period < rows * rows / 4
    return xp.concat([wave * b.cast(apart)[..., None], pattern], axis=-2)
