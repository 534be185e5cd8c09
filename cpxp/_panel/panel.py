"""Weighted sums over time, projections and column moments: all that an estimator sees of the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._backends import Array, Backend, Parts, Window
from .source import Source


class Cleaning(NamedTuple):
    """What is done to each block before it is used, in this order. `None` skips a step."""

    low: Array = None  # (..., p) bounds that cells are clipped to
    high: Array = None
    centre: Array = None  # (..., p) subtracted from each row
    scores: Array = None  # (..., k, T) and (..., k, p): a low-rank part that is subtracted
    loadings: Array = None
    kept: Array = None  # (..., T) zero for rows that count as missing


class Moments(NamedTuple):
    """Column statistics of the cleaned data. A step is the difference of two adjacent observed cells."""

    sums: Array  # (..., k, p) sums over the rows before each of the given ends
    squares: Array  # (..., p) sum of squares
    roughness: Array  # (..., p) mean squared step
    peak: Array  # (..., p) largest squared step
    energy: Array  # (..., T-1) each row's squared steps over `roughness`, averaged over the columns


class Block(NamedTuple):
    values: Array  # zero where not observed
    observed: Array  # ones and zeros that broadcast to `values`, or None if all are observed
    rows: Window
    columns: Window


@dataclass(frozen=True)
class Panel:
    source: Source
    omit: bool = False  # whether NaN marks a missing cell
    cleaning: Cleaning = Cleaning()  # noqa: RUF009
    # (...) true for members whose products need cleaned blocks. For the others it is enough to multiply the
    # raw data and correct the result, which is several times quicker. None means that all need them.
    delicate: Array = None

    @property
    def b(self) -> Backend:
        return self.source.b

    @property
    def batch(self) -> tuple[int, ...]:
        return self.source.shape[:-2]

    @property
    def rows(self) -> int:
        return self.source.shape[-2]

    @property
    def columns(self) -> int:
        return self.source.shape[-1]

    @property
    def reads_only_used_rows(self) -> bool:
        """Whether `sums` skips the rows of weight zero, so that two half passes cost one."""
        direct = self.source.multiplies_in_place and not self.omit and self.cleaning.centre is None
        return direct and not self.b.traces and not self.batch and self.rows * self.columns > self.b.block

    def cleaned(self, delicate: Array = None, **steps: Array) -> "Panel":
        return replace(self, cleaning=self.cleaning._replace(**steps), delicate=delicate)

    def block(self, rows: Window, columns: Window) -> Block:
        xp, c = self.b.xp, self.cleaning
        values = self.source.read(rows, columns)
        present = ~xp.isnan(values) if self.omit else None
        if c.low is not None:
            low, high = (columns.of(bound)[..., None, :] for bound in (c.low, c.high))
            values = xp.minimum(xp.maximum(values, low), high)
        if c.centre is not None:
            values = values - columns.of(c.centre)[..., None, :]
        if c.scores is not None:
            values = values - rows.of(c.scores).mT @ columns.of(c.loadings)
        if c.kept is not None:
            kept = rows.of(c.kept)[..., None] > 0
            present = kept if present is None else present & kept
        if present is None:
            return Block(values, None, rows, columns)
        return Block(xp.where(present, values, 0.0), self.b.cast(present), rows, columns)

    def sweep(self, fn: Callable[[Block], tuple[Any, Any, Any]], overlap: int = 0) -> tuple[Any, Any, Any]:
        """Combine what `fn` gives for each block: sums per column, maxima per column, and sums per row.

        With `overlap`, a block has that many rows more than it reports on.
        """
        strips, step = self.source.plan
        rows, columns = Window.whole(self.rows), Window.whole(self.columns)

        def on_strip(window: Window) -> Parts:
            sums, maxima, by_row = fn(self.block(rows, window))
            return Parts(joined=(sums, maxima), summed=by_row)

        def on_band(window: Window) -> Parts:
            sums, maxima, by_row = fn(self.block(window.widened(overlap), columns))
            return Parts(joined=by_row, summed=sums, largest=maxima)

        if strips:
            parts = self.b.sweep(on_strip, self.columns, step)
            return (*parts.joined, parts.summed)
        parts = self.b.sweep(on_band, self.rows - overlap, step)
        return parts.summed, parts.largest, parts.joined

    def _product(self, cleaned: Callable[[], Array], direct: Callable[[], Array]) -> Array:
        if self.omit or not self.source.multiplies_in_place:
            return cleaned()
        if all(step is None for step in self.cleaning):
            return direct()
        return cleaned() if self.delicate is None else self.b.either(self.delicate, cleaned, direct)

    def _raw(self, fn: Callable[[Array, Window, Window], Array], rows: Window, by_row: bool) -> Array:
        """`fn` on the raw data in a few large pieces, which serve only to use every core."""
        b, columns = self.b, Window.whole(self.columns)
        size = math.prod(self.batch) * rows.size * self.columns
        if b.traces or not b.on_cpu or size <= 4 * b.block:
            return fn(self.source.read(rows, columns), rows, columns)
        strips = self.columns >= rows.size
        joins = strips != by_row

        def piece(w: Window) -> Parts:
            span = (rows, w) if strips else (Window(rows.start + w.start, w.size, rows.full), columns)
            result = fn(self.source.read(*span), *span)
            return Parts(joined=result) if joins else Parts(summed=result)

        length = self.columns if strips else rows.size
        pieces = max(2 * b.workers, size // (64 * b.block))
        parts = b.sweep(piece, length, -(-length // pieces))
        return parts.joined if joins else parts.summed

    def sums(self, weights: Array) -> Array:
        """`weights @ X`, from (..., k, T) to (..., k, p)."""
        xp, c = self.b.xp, self.cleaning

        def direct() -> Array:
            large = math.prod(self.source.shape) > self.b.block // 4
            rows = self.b.used_rows(weights) if large else Window.whole(self.rows)
            result = self._raw(lambda x, rows, _: rows.of(weights) @ x, rows, by_row=False)
            if c.centre is not None:
                result = result - xp.sum(weights, axis=-1, keepdims=True) * c.centre[..., None, :]
            return result if c.scores is None else result - (weights @ c.scores.mT) @ c.loadings

        return self._product(lambda: self.sweep(lambda k: (k.rows.of(weights) @ k.values, (), ()))[0], direct)

    def project(self, directions: Array) -> Array:
        """`X @ directions`, from (..., k, p) to (..., k, T)."""
        b, c = self.b, self.cleaning

        def direct() -> Array:
            rows, columns = Window.whole(self.rows), Window.whole(self.columns)
            used = None if b.traces or self.columns < 2**12 else b.used_columns(directions)
            if used is not None and 64 * used.shape[0] < self.columns:
                few = b.gather(self.source.read(rows, columns), used, -1)
                result = b.gather(directions, used, -1) @ few.mT
            else:
                result = self._raw(lambda x, _, columns: columns.of(directions) @ x.mT, rows, by_row=True)
            if c.centre is not None:
                result = result - directions @ c.centre[..., None]
            return result if c.scores is None else result - (directions @ c.loadings.mT) @ c.scores

        return self._product(
            lambda: self.sweep(lambda k: ((), (), k.columns.of(directions) @ k.values.mT))[2], direct
        )

    def kept_rows(self) -> Array:
        kept = self.cleaning.kept
        return self.b.full((*self.batch, self.rows), 1.0) if kept is None else kept

    def counts(self, weights: Array) -> Array:
        """As `sums`, for the indicator of observed cells. The last axis is 1 if all columns agree."""
        if not self.omit:
            return weights @ self.kept_rows()[..., None]
        return self.sweep(lambda k: (k.rows.of(weights) @ k.observed, (), ()))[0]

    def coverage(self, directions: Array) -> Array:
        """As `project`, for the indicator of observed cells."""
        if not self.omit:
            return self.b.xp.sum(directions, axis=-1, keepdims=True) * self.kept_rows()[..., None, :]
        return self.sweep(lambda k: ((), (), k.columns.of(directions) @ k.observed.mT))[2]

    def rough_centre(self) -> Array:
        """A value from each column. Subtracting it removes a large offset, and zeroes a constant exactly."""
        xp = self.b.xp
        if self.omit:
            top = self.extremes()[1]
            return xp.where(xp.isfinite(top), top, 0.0)
        columns = Window.whole(self.columns)
        if not self.source.resident:
            return self.source.read(Window(0, 1, self.rows), columns)[..., 0, :]
        picks = (0, self.rows // 2, self.rows - 1)
        u, v, w = (self.source.read(Window(row, 1, self.rows), columns)[..., 0, :] for row in picks)
        return xp.maximum(xp.minimum(u, v), xp.minimum(xp.maximum(u, v), w))

    def extremes(self) -> tuple[Array, Array]:
        """The smallest and largest observed value of each column."""
        xp = self.b.xp

        def top(values: Array, observed: Array) -> Array:
            return xp.max(values if observed is None else xp.where(observed > 0, values, -math.inf), axis=-2)

        _, (low, high), _ = self.sweep(lambda k: ((), (top(-k.values, k.observed), top(k.values, k.observed)), ()))
        return -low, high

    def inner_moments(self, low: Array, high: Array, centre: Array) -> tuple[Array, Array, Array]:
        """Count, sum and sum of squares about `centre`, of the cells strictly between the bounds."""
        b = self.b

        def measure(k: Block) -> tuple[Any, Any, Any]:
            lo, hi, mid = (k.columns.of(a)[..., None, :] for a in (low, high, centre))
            inside = (k.values > lo) & (k.values < hi)
            if k.observed is not None:
                inside = inside & (k.observed > 0)
            values = b.xp.where(inside, k.values - mid, 0.0)
            return (b.column_sums(b.cast(inside)), b.column_sums(values), b.column_squares(values)), (), ()

        return self.sweep(measure)[0]

    def _steps(self, k: Block, lag: int) -> tuple[Array, Array]:
        """Squared differences of rows `lag` apart, and which of them are observed."""
        squared = self.b.squared_difference(k.values[..., lag:, :], k.values[..., :-lag, :])
        if k.observed is None:
            return squared, self.b.full((*squared.shape[:-1], 1), 1.0)
        both = k.observed[..., lag:, :] * k.observed[..., :-lag, :]
        return squared * both, both

    def _energy_terms(self, squared: Array, both: Array, roughness: Array) -> tuple[Array, Array]:
        b, xp = self.b, self.b.xp
        live = b.cast(roughness > b.tiny)[..., None]
        voters = both @ live if self.omit else both * xp.sum(live, axis=-2, keepdims=True)
        return (squared @ (live / xp.maximum(roughness, b.tiny)[..., None]))[..., 0], voters[..., 0]

    def step_energy(self, roughness: Array, lag: int) -> Array:
        """`Moments.energy` for rows `lag` apart."""
        total, voters = self.sweep(
            lambda k: ((), (), self._energy_terms(*self._steps(k, lag), k.columns.of(roughness))), overlap=lag
        )[2]
        return total / self.b.xp.maximum(voters, 1.0)

    def moments(self, ends: tuple[int, ...]) -> Moments:
        """All the column statistics: in one pass over strips, or three over bands."""
        b, xp = self.b, self.b.xp

        def levels(k: Block) -> tuple[Array, Array]:
            weights = b.cast(b.arange(0, k.rows.size) + k.rows.start < b.array(ends, xp.int32)[:, None])
            return weights @ k.values, b.column_squares(k.values)

        def step_sums(squared: Array, both: Array) -> tuple[Array, Array]:
            return b.column_sums(squared), b.column_sums(both)

        def on_strip(k: Block) -> tuple[Any, Any, Any]:
            sums = levels(k)
            squared, both = self._steps(k, 1)
            total, pairs = step_sums(squared, both)
            roughness = total / xp.maximum(pairs, 1.0)
            return (*sums, roughness), xp.max(squared, axis=-2), self._energy_terms(squared, both, roughness)

        def on_band(k: Block) -> tuple[Any, Any, Any]:
            squared, both = self._steps(k, 1)
            return step_sums(squared, both), xp.max(squared, axis=-2), ()

        if self.source.plan[0]:
            (sums, squares, roughness), peak, (total, voters) = self.sweep(on_strip)
            return Moments(sums, squares, roughness, peak, total / xp.maximum(voters, 1.0))
        sums, squares = self.sweep(lambda k: (levels(k), (), ()))[0]
        (total, pairs), peak, _ = self.sweep(on_band, overlap=1)
        roughness = total / xp.maximum(pairs, 1.0)
        return Moments(sums, squares, roughness, peak, self.step_energy(roughness, 1))

    def strips(self, fn: Callable[[Block], Parts], height: int) -> Parts:
        """Run `fn` on whole columns, few enough that `height` numbers for each of them fit in a block."""
        b, rows = self.b, Window.whole(self.rows)
        step = max(1, b.block // (math.prod(self.batch) * max(height, self.rows)))
        return b.sweep(lambda w: fn(self.block(rows, w)), self.columns, step if b.divisible else self.columns)
