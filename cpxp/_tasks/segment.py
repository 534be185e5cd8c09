"""Finding all the changes: seeded binary segmentation, with the noise estimated anew as changes are found."""

import bisect
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backends import is_traced
from .._math.estimate import Estimate
from .._math.multiscale import critical_strength, even_triples, seeded_triples, unbroken
from .change_point import ChangePoint
from .inputs import accept
from .methods import Adaptive, as_method
from .options import probability, whole_number
from .searcher import Refit, Searcher
from .segmentation import Segmentation

_MOST_ROUNDS = 8


@dataclass
class _Search:
    searcher: Searcher
    min_size: int
    taus: list[int] = field(default_factory=list)

    def neighbours(self) -> np.ndarray:
        """Each change as a triple with the changes on either side."""
        edges = np.array([0, *self.taus, self.searcher.rows])
        return np.stack([edges[:-2], edges[1:-1], edges[2:]], axis=1)

    @property
    def half(self) -> int:
        """The rows on each side that a sudden change is judged by."""
        return min(max(self.searcher.rows // 30, 2), 4, self.min_size)

    def propose_sudden(self, threshold: float) -> None:
        """Unfound changes pass for serial dependence, which would hide them. So sudden ones come first."""
        rows, searcher = self.searcher.rows, self.searcher
        triples = even_triples(rows, self.half, rows)
        strength = searcher.strengths(searcher.sudden_noise(self.half, None), triples)
        passed = np.count_nonzero(strength > threshold + np.median(strength))
        for tau in triples[np.argsort(-strength, kind="stable")[:passed], 1].tolist():
            at = bisect.bisect(self.taus, tau)
            nearest = (0, *self.taus[max(at - 1, 0) : at + 1], rows)
            if min(abs(tau - other) for other in nearest) >= self.min_size:
                self.taus.insert(at, tau)

    def strengths(self, noises: Any, threshold: float) -> np.ndarray:
        """Each change between its neighbours or, where that fails, as a sudden step."""
        searcher = self.searcher
        strength = searcher.strengths(noises, self.neighbours())
        if strength.min() > threshold:
            return strength
        close = np.array(self.taus)[:, None] + np.array([-self.half, 0, self.half])
        return np.maximum(strength, searcher.strengths(searcher.sudden_noise(self.half, self.taus), close))

    def scan(self, noises: Any, triples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The triples that hold no known change, strongest first, and their strengths."""
        triples = triples[unbroken(triples, self.taus)]
        strength = self.searcher.strengths(noises, triples) if len(triples) else np.empty(0)
        order = np.argsort(-strength, kind="stable")
        return triples[order], strength[order]

    def add(self, triples: np.ndarray, most: int) -> None:
        """Locate a change in each triple that holds none by its turn, until `most` have been added."""
        enough = len(self.taus) + most
        for start, split, stop in triples.tolist():
            if len(self.taus) == enough:
                return
            at = bisect.bisect_right(self.taus, start)
            if at < len(self.taus) and self.taus[at] < stop:
                continue
            low = max(start + 1, (self.taus[at - 1] if at else 0) + self.min_size)
            high = min(
                stop - 1, (self.taus[at] if at < len(self.taus) else self.searcher.rows) - self.min_size
            )
            # The interval may hold several changes, and their median need not be one of them.
            self.taus.insert(
                at, self.searcher.place(self.searcher.refit(start, split, stop), low, high, by_mode=True)
            )

    def prune(self, threshold: float, fewest: int, most: int) -> tuple[Any, np.ndarray]:
        """Drop changes until all pass between their neighbours. Returns the noise and their strengths."""
        while True:
            noises = self.searcher.noise(self.taus)
            if not self.taus:
                return noises, np.empty(0)
            strength = self.strengths(noises, threshold)
            surplus = max(len(self.taus) - most, np.count_nonzero(strength <= threshold))
            weakest = np.argsort(strength, kind="stable")[: max(0, min(surplus, len(self.taus) - fewest))]
            if not len(weakest):
                return noises, strength
            dropped: set[int] = set()
            for i in weakest.tolist():  # a neighbour of a dropped change must be tested again first
                if not {i - 1, i + 1} & dropped:
                    dropped.add(i)
            self.taus = [tau for i, tau in enumerate(self.taus) if i not in dropped]

    def refit(self) -> list[Refit]:
        """Refit each change between its neighbours, from left to right."""
        fits = []
        for i in range(len(self.taus)):
            start, tau, stop = self.neighbours()[i].tolist()
            fits.append(self.searcher.refit(start, tau, stop))
            self.taus[i] = self.searcher.place(
                fits[-1], start + self.min_size, stop - self.min_size, by_mode=False
            )
        return fits


def _search(search: _Search, level: float, fewest: int, most: int) -> tuple[list[Refit], np.ndarray]:
    searcher, rows = search.searcher, search.searcher.rows
    triples = seeded_triples(rows, search.min_size)
    threshold = critical_strength(level, len(triples))

    search.propose_sudden(threshold)
    seen = set()
    for _ in range(_MOST_ROUNDS):
        noises, found = search.prune(threshold, 0, rows)
        if tuple(search.taus) in seen:
            break
        seen.add(tuple(search.taus))
        ranked, strength = search.scan(noises, triples)
        if passed := np.count_nonzero(strength > threshold):
            search.add(ranked[:passed], rows)
            continue
        # A near miss may pass once the noise is estimated without it. Noise with memory hides the most.
        near, tries = (
            (threshold / 5, 3) if searcher.has_memory(noises) else (threshold / (2 if search.taus else 4), 1)
        )
        if not (close := np.count_nonzero(strength > near)):
            break
        search.add(ranked[:close], tries)
    while len(search.taus) < fewest:
        edges = np.array([0, *search.taus, rows])
        whole = np.stack([edges[:-1], (edges[:-1] + edges[1:]) // 2, edges[1:]], axis=1)
        candidates = np.concatenate([triples, whole[np.diff(edges) >= 2 * search.min_size]])
        ranked, _ = search.scan(searcher.noise(search.taus), candidates)
        if not len(ranked):
            raise ValueError(
                f"There is no room for {fewest} changes that are min_size={search.min_size} rows apart. "
                "Lower one of them."
            )
        search.add(ranked, 1)
    if len(search.taus) != len(found) or len(search.taus) > most:
        _, found = search.prune(threshold, fewest, most)
    return search.refit(), found


def segment(
    x: Any,
    *,
    level: float,
    min_size: int,
    max_changes: int | None,
    n_changes: int | None,
    method: Any,
    **reading: Any,
) -> Segmentation:
    if is_traced(x):
        raise TypeError(
            "segment cannot run under jax.jit or vmap, because the size of its result depends on the data. "
            "Call it outside, where it compiles its own steps. locate and detect can be traced."
        )
    level, min_size = probability("level", level, 0.05), whole_number("min_size", min_size, 2)
    if level > 0.5:
        raise ValueError(f"level is the chance of a false change, such as 0.05. It cannot be {level}.")
    if not isinstance(method := as_method(method), Adaptive):
        raise ValueError('segment works with the adaptive method only: "adaptive" or cpxp.Adaptive(...).')
    if n_changes is not None and max_changes is not None:
        raise ValueError("Give n_changes or max_changes, not both.")
    fewest = 0 if n_changes is None else whole_number("n_changes", n_changes, 0)
    most = n_changes if max_changes is None else whole_number("max_changes", max_changes, 0)
    data = accept(x, least_rows=4, **reading)
    if len(data.shape) > 2:
        raise ValueError(
            f"segment takes one data set, shaped (T, p), not {data.shape}. Call it on each in turn."
        )
    b, (rows, columns) = data.b, data.shape
    if rows < (needed := max(fewest + 1, 2) * min_size):
        raise ValueError(
            f"x has {rows} rows, but segments of min_size={min_size} need {needed}. Lower min_size."
        )

    search = _Search(Searcher.of(data, method), min_size)
    fits, strength = _search(search, level, fewest, rows if most is None else most)
    estimates: list[Estimate] = [fit.estimate for fit in fits]
    with b.scope():
        xp, means = b.xp, search.searcher.means(search.taus)
        support = xp.stack([e.support for e in estimates]) if fits else b.full((0, columns), 0.0) > 0
        shift = means[1:, :] - means[:-1, :]
        support = support & xp.isfinite(shift)  # a column may be unobserved for a whole segment
        return Segmentation(
            taus=search.searcher.indices(search.taus),
            strength=b.array(np.sqrt(strength)),
            support=support,
            shift=xp.where(support, shift, 0.0),
            means=means,
            _fits=tuple(ChangePoint(*e, method="adaptive") for e in estimates),
            _offsets=tuple(fit.offset for fit in fits),
            _rows=rows,
        )
