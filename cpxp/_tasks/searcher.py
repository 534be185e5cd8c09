"""The steps of a segmentation that touch the data. Each takes and returns small host values."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._backends import Array, Backend, InvalidData, Window
from .._math import multiscale
from .._math.adaptive import adaptive
from .._math.estimate import Estimate
from .._math.factors import Factors, no_factors, remove_factors
from .._math.multiscale import Noise
from .._math.outliers import Repair, no_repair, repair, survey
from .._panel import Panel, Source
from .inputs import Data, require_valid, why_invalid
from .methods import Adaptive


class _Setting(NamedTuple):
    time_axis: int
    omit: bool
    method: Adaptive  # with whatever the data was seen not to need switched off


class _Cleaned(NamedTuple):
    centre: Array
    repair: Repair
    factors: Factors


def _clean(b: Backend, s: _Setting, array: Any) -> tuple[_Cleaned, Array]:
    panel, profile, valid = survey(Panel(Source(b, array, s.time_axis), s.omit))
    fix, profile = repair(panel, profile) if s.method.outliers else (no_repair(panel), profile)
    factors = remove_factors(fix.applied(panel), profile)[0] if s.method.factors else no_factors(panel)
    return _Cleaned(panel.cleaning.centre, fix, factors), valid


def _layers(b: Backend, s: _Setting, array: Any, cleaned: _Cleaned) -> list[Panel]:
    """The columns less the factors, the factor scores as a few columns more, and the columns whole."""
    panel = Panel(Source(b, array, s.time_axis), s.omit).cleaned(cleaned.repair.needed, centre=cleaned.centre)
    panel = cleaned.repair.applied(panel) if s.method.outliers else panel
    if not s.method.factors:
        return [panel]
    scores = Panel(Source(b, cleaned.factors.scores, 1)).cleaned(kept=cleaned.factors.seen_rows(panel))
    return [cleaned.factors.removed_from(panel), scores, panel]


def _sudden_noise(
    b: Backend, s: _Setting, array: Any, cleaned: _Cleaned, *triples: Array
) -> tuple[Noise, ...]:
    return tuple(multiscale.sudden_noise(layer, *triples) for layer in _layers(b, s, array, cleaned))


def _noise(
    b: Backend, s: _Setting, array: Any, cleaned: _Cleaned, edges: Array, wide: Array, clean: Array
) -> tuple[Noise, ...]:
    layers = _layers(b, s, array, cleaned)
    return tuple(multiscale.noise_between(layer, edges, wide, clean, s.method.serial) for layer in layers)


def _strengths(b: Backend, s: _Setting, array: Any, cleaned: _Cleaned, noises: Any, triples: Array) -> Array:
    tails = 0.3 if s.method.outliers else 0.1
    found = [
        multiscale.strengths(layer, noise, triples, tails, jointly=i < 2)
        for i, (layer, noise) in enumerate(zip(_layers(b, s, array, cleaned), noises, strict=True))
    ]
    return b.xp.max(b.xp.stack(found), axis=0)


def _means(b: Backend, s: _Setting, array: Any, centre: Array, edges: Array) -> Array:
    pieces = multiscale.segment_means(
        Panel(Source(b, array, s.time_axis), s.omit).cleaned(centre=centre), edges
    )
    return b.xp.where(pieces.counts > 0, pieces.mean(b) + centre, float("nan"))


def _refit(
    b: Backend, static: tuple[_Setting, int], array: Any, offset: Any, span: Any, tau: Array
) -> Estimate:
    s, size = static
    source = Source(b, array, s.time_axis)
    source = replace(source, rows=b.window(offset, size, source.shape[0]), span=span)
    panel = Panel(source, s.omit or span is not None)
    return adaptive(
        panel, serial=s.method.serial, factors=s.method.factors, outliers=s.method.outliers, start=tau
    )


class Refit(NamedTuple):
    """One change, fitted on the rows from `offset` on."""

    offset: int
    estimate: Estimate


@dataclass
class Searcher:
    data: Data
    setting: _Setting
    cleaned: _Cleaned

    @classmethod
    def of(cls, data: Data, method: Adaptive) -> "Searcher":
        setting = _Setting(data.time_axis, data.omit, method)
        try:
            cleaned, valid = data.b.run(_clean, setting, data.array)
        except InvalidData:
            raise why_invalid(data) from None
        require_valid(data, ~valid)
        needed = replace(method, factors=bool(cleaned.factors.found), outliers=bool(cleaned.repair.needed))
        return cls(data, setting._replace(method=needed), cleaned)

    @property
    def rows(self) -> int:
        return self.data.shape[0]

    def indices(self, values: Any, pad: bool = False) -> Array:
        """On the device. A compiler gets few distinct lengths, by repeating the last entry."""
        b, values = self.data.b, np.asarray(values, dtype=np.int64)
        if pad and b.traces:
            size = max(32, 4 ** int(np.ceil(np.log2(len(values)) / 2)))
            values = np.concatenate([values, np.repeat(values[-1:], size - len(values), axis=0)])
        with b.scope():
            return b.as_index(b.array(values, b.xp.int32))

    def _run(self, fn: Any, *arrays: Any) -> Any:
        return self.data.b.run(fn, self.setting, self.data.array, *arrays)

    def _sample(self, half: int, most: int, taus: list[int]) -> tuple[Array, Array]:
        """Evenly spread triples that overlap by no more than is useful, and which of them hold no change."""
        triples = multiscale.even_triples(self.rows, half, min(most, 3 * self.rows // (2 * half)))
        with self.data.b.scope():
            return self.indices(triples), self.indices(multiscale.unbroken(triples, taus)) > 0

    def sudden_noise(self, half: int, taus: list[int] | None) -> tuple[Noise, ...]:
        triples, clean = self._sample(half, 1000, taus or [])
        return self._run(_sudden_noise, self.cleaned, triples, None if taus is None else clean)

    def noise(self, taus: list[int]) -> tuple[Noise, ...]:
        wide = self._sample(max(1, self.rows // max(24, 6 * len(taus))), 64, taus)
        return self._run(_noise, self.cleaned, self.indices([0, *taus, self.rows], pad=True), *wide)

    def has_memory(self, noises: tuple[Noise, ...]) -> bool:
        long_runs = [noise.long_run for noise in noises if noise.long_run is not None]
        return any(self.data.b.to_host(long_run).max() > 2 for long_run in long_runs)

    def strengths(self, noises: tuple[Noise, ...], triples: np.ndarray) -> np.ndarray:
        found = self._run(_strengths, self.cleaned, noises, self.indices(triples, pad=True))
        return self.data.b.to_host(found)[: len(triples)]

    def means(self, taus: list[int]) -> Array:
        return self._run(_means, self.cleaned.centre, self.indices([0, *taus, self.rows]))

    def refit(self, start: int, tau: int, stop: int) -> Refit:
        """`locate` on the rows start:stop, begun at `tau`."""
        b, offset, size, span = self.data.b, start, stop - start, None
        if b.traces:  # a window of one of a few sizes, whose surplus rows count as missing
            size = min(self.rows, max(1024, 8 ** int(np.ceil(np.log2(size) / 3))))
            offset = min(start, self.rows - size)
            span = (start - offset, stop - offset)
        static = (self.setting, size)
        return Refit(offset, b.run(_refit, static, self.data.array, offset, span, self.indices(tau - offset)))

    def place(self, fit: Refit, low: int, high: int, by_mode: bool) -> int:
        """The refitted split if it lies in [low, high], else the best split that does."""
        tau = int(fit.estimate.tau) + fit.offset
        if low <= tau <= high and not by_mode:
            return tau
        loss = Window(low - fit.offset - 1, high - low + 1, -1).of(self.data.b.to_host(fit.estimate.loss))
        best = np.flatnonzero(loss <= loss.min())
        return low + int(best[len(best) // 2])
