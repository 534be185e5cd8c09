"""Weighted sums over time, projections and column moments: all that an estimator sees of the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._backends import Array, Backend, Parts, Window
from .source import Source

_CACHE_LINE = 16  # numbers


class Cleaning(NamedTuple):
    """What is done to each block before it is used, in this order. `None` skips a step."""

    low: Array = None  # (..., p) bounds that cells are clipped to
    high: Array = None
    centre: Array = None  # (..., p) subtracted from each row
    scores: Array = None  # (..., k, T) and (..., k, p): a low-rank part that is subtracted
    loadings: Array = None
    kept: Array = None  # (..., T) zero for rows that count as missing


class Block(NamedTuple):
    values: Array  # zero where not observed
    observed: Array  # ones and zeros that broadcast to `values`, or None if all are observed
    rows: Window
    columns: Window


class Only(NamedTuple):
    """Lets a sweep skip the strips that hold none of some columns."""

    columns: Array  # (..., p) flags
    blank: Callable[[Window], tuple[Any, Any, Any]]  # what a skipped strip contributes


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
        values = self.b.laid_out(self.source.read(rows, columns))
        present = ~xp.isnan(values) if self.omit else None
        if c.low is not None:
            low, high = (columns.of(bound)[..., None, :] for bound in (c.low, c.high))
            values = xp.minimum(xp.maximum(values, low), high)
        if c.centre is not None:
            values = values - columns.of(c.centre)[..., None, :]
        if c.scores is not None:
            values = values - self.b.laid_out(rows.of(c.scores).mT @ columns.of(c.loadings))
        if c.kept is not None:
            kept = rows.of(c.kept)[..., None] > 0
            present = kept if present is None else present & kept
        if present is None:
            return Block(values, None, rows, columns)
        return Block(self.b.masked(values, present), self.b.cast(present), rows, columns)

    def sweep(
        self,
        fn: Callable[[Block], tuple[Any, Any, Any]],
        overlap: int = 0,
        only: Only | None = None,
        light: bool = False,
    ) -> tuple[Any, Any, Any]:
        """Combine what `fn` gives for each block: sums per column, maxima per column, and sums per row.

        With `overlap`, a block has that many rows more than it reports on. A `light` function makes few
        temporaries, so it may be given thicker blocks.
        """
        strips, step = self.source.plan
        if light and self.source.multiplies_in_place:
            step *= min(4, max(1, (self.columns if strips else self.rows) // (16 * step)))
        rows, columns = Window.whole(self.rows), Window.whole(self.columns)

        def on_strip(window: Window) -> Parts:
            read = lambda: fn(self.block(rows, window))
            if only is None or step >= self.columns:
                sums, maxima, by_row = read()
            else:
                sums, maxima, by_row = self.b.either(
                    window.of(only.columns), read, lambda: only.blank(window)
                )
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
                result = self._raw(
                    lambda x, _, columns: self.b.along(x, columns.of(directions)), rows, by_row=True
                )
            if c.centre is not None:
                result = result - directions @ c.centre[..., None]
            return result if c.scores is None else result - (directions @ c.loadings.mT) @ c.scores

        return self._product(
            lambda: self.sweep(lambda k: ((), (), self.b.along(k.values, k.columns.of(directions))))[2],
            direct,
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
        return self.sweep(lambda k: ((), (), self.b.along(k.observed, k.columns.of(directions))))[2]

    def strips(self, fn: Callable[[Block], Parts], height: int) -> Parts:
        """Run `fn` on whole columns, few enough that `height` numbers for each of them fit in a block."""
        b, rows = self.b, Window.whole(self.rows)
        column = math.prod(self.batch) * max(height, self.rows)
        step = max(1, b.block // column)
        if step < _CACHE_LINE:  # a thinner strip of tall data wastes most of what it reads
            step = max(step, min(_CACHE_LINE, b.block_limit // column, self.columns // 8))
        return b.sweep(lambda w: fn(self.block(rows, w)), self.columns, step if b.divisible else self.columns)
