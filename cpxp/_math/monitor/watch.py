"""One row, from the data to the alarm."""

import math
from statistics import NormalDist
from typing import NamedTuple

from ..._backends import Array, Backend
from ..vectors import along
from . import forecast, scale, windows
from .forecast import Past, Predictor
from .scale import Factors, Scales
from .windows import Noise, Windows

_PLAUSIBLE = 3.0  # the log Bayes factor by which a start may fall short of the best
_LEAST_SHOWN = -2.0  # of the evidence
_SUPPORT_LEVEL = 0.05  # the chance that any column which did not move is named


class Model(NamedTuple):
    predictor: Predictor
    factors: Factors
    noise: Noise
    threshold: Array  # (...)


class State(NamedTuple):
    time: Array  # (...) the rows so far
    past: Past
    scales: Scales
    windows: Windows


class Verdict(NamedTuple):
    """The arrays of an `Alarm`."""

    raised: Array
    row: Array
    tau: Array
    low: Array
    high: Array
    support: Array
    statistic: Array


def advance(b: Backend, model: Model, state: State, row: Array) -> State:
    past, found = forecast.innovate(b, model.predictor, state.past, row, state.time)
    series, seen = (
        a[..., 0, :]
        for a in scale.separated(b, model.factors, found.value[..., None, :], found.live[..., None, :])
    )
    scales, counted, unit = scale.standardise(b, state.scales, series, seen)
    past = forecast.absorb(model.predictor, past, found, scale.joined(b, model.factors, counted * unit))
    sums = windows.with_row(b, model.noise, state.windows, counted, seen, scales.cells, state.time)
    return State(state.time + 1, past, scales, sums)


def _interval(b: Backend, rows: Array, evidence: Array) -> tuple[Array, Array]:
    """The most and the fewest rows that may have changed: up to the nearest starts that are not plausible."""
    xp = b.xp
    plausible = evidence >= xp.max(evidence, axis=-1, keepdims=True) - _PLAUSIBLE
    most = xp.max(xp.where(plausible, rows, 0.0), axis=-1, keepdims=True)
    fewest = xp.min(xp.where(plausible, rows, math.inf), axis=-1, keepdims=True)
    beyond = xp.min(xp.where(rows > most, rows - 1, math.inf), axis=-1)
    within = xp.max(xp.where(rows < fewest, rows + 1, 1.0), axis=-1)
    return xp.where(beyond < math.inf, beyond, xp.max(rows, axis=-1)), xp.minimum(within, fewest[..., 0])


def _support(b: Backend, model: Model, z2: Array) -> Array:
    """By Bonferroni's rule, which needs no sort. Where a factor moved, so did the columns that load on it."""
    loadings = model.factors.loadings
    columns = loadings.shape[-1]
    moved = z2 > NormalDist().inv_cdf(_SUPPORT_LEVEL / (2 * columns)) ** 2
    shared = (b.cast(moved[..., None, columns:]) @ (loadings * loadings))[..., 0, :]
    return moved[..., :columns] | (shared > 0.25 / columns)


def step(b: Backend, model: Model, state: State, row: Array) -> tuple[State, Verdict]:
    xp, state = b.xp, advance(b, model, state, row)
    evidence = windows.evidence(b, model.noise, state.windows)
    best, statistic = xp.argmax(evidence, axis=-1)[..., None], xp.max(evidence, axis=-1)
    raised = statistic > model.threshold
    lengths = along(b, state.windows.rows, best)[..., 0], *_interval(b, state.windows.rows, evidence)
    tau, low, high = (xp.where(raised, state.time - b.as_index(length), -1) for length in lengths)
    support = _support(b, model, windows.z2_of(b, state.windows, best[..., 0])) & raised[..., None]
    verdict = Verdict(
        raised, state.time - 1, tau, low, high, support, xp.maximum(statistic, _LEAST_SHOWN) - model.threshold
    )

    def anew() -> State:
        past = forecast.restarted(b, model.predictor, state.past, raised)
        return state._replace(
            past=past, windows=windows.emptied(b, state.windows, b.cast(~raised)[..., None])
        )

    return (b.flow.either(raised, anew, lambda: state) if b.room.on_cpu else anew()), verdict
