"""Generalised least squares for every column under every noise model, and which model each column follows."""

from typing import NamedTuple

from ..._backends import Array, Backend
from ..vectors import finite, one_hot, total
from .spectra import Models, bands, trends

TRENDS = 2  # the regressors that always come first: a slope and a bend
_PRIOR_COLUMNS = 2.0  # the prior over the models counts as this many columns
_ROUNDS = 8  # of EM for the models' shares; after that only models that are alike still trade weight
_HOPELESS = -40.0  # a log likelihood ratio below which a model adds nothing to a mixture
_BANDED_FROM = 100  # models times regressors; fewer are quicker without pooling the frequencies
_ROUNDING = 64  # in units of the precision: what cancellation may leave of a sum of squares


class Design(NamedTuple):
    """K regressors under M models."""

    regressors: Array  # (..., K, T) cosine coefficients
    inverse: Array  # (..., M, K, K) of the Gram matrix
    occam: Array  # (..., M, 1) its log determinant, less that of the trend's prior
    trend: Array  # (..., M, 2) the trend's own part of the Gram matrix's diagonal
    used: Array  # (..., 1) how many of the regressors after the trend's are not zero


def products(b: Backend, models: Models, left: Array, right: Array) -> Array:
    """(..., M, K, n): the inner products of K series with n others, under each model's weights."""
    xp, (*batch, count, rows), size = b.xp, left.shape, models.prior.shape[0]
    if size * count <= _BANDED_FROM:
        weighted = xp.reshape(models.weight[:, None, :] * left[..., None, :, :], (*batch, size * count, rows))
        return xp.reshape(weighted @ right.mT, (*batch, size, count, right.shape[-2]))
    places = bands(rows)
    index, moving = b.indices(places.ravel()), b.cast(b.arange(0, rows) > 0)
    split = lambda a: xp.reshape(b.kernels.gather(a.mT, index, -2), (*batch, *places.shape, a.shape[-2]))
    within = xp.reshape(split(left * moving).mT @ split(right), (*batch, len(places), -1))
    return xp.reshape(models.banded @ within, (*batch, size, count, right.shape[-2]))


def design(b: Backend, models: Models, shapes: Array) -> Design:
    """For a slope, a bend and the `shapes`. A shape that is all zero is left out."""
    xp, (*batch, count, rows), size = b.xp, shapes.shape, models.weight.shape[0]
    slow = xp.broadcast_to(b.kernels.table(trends, rows), (*batch, TRENDS, rows))
    regressors, count = xp.concat([slow, shapes], axis=-2), count + TRENDS
    gram = products(b, models, regressors, regressors)
    eye = xp.eye(count, dtype=b.dtype, device=b.device)
    own = total(b, gram * eye)[..., 0]
    present = b.cast(own > b.tiny)
    # Scaled to a unit diagonal, since the weights span ten orders of magnitude.
    ridge = xp.concat([models.ridge, b.full((size, count - TRENDS), _ROUNDING * b.eps)], axis=-1)
    scale = xp.where(present > 0, own * (1 + ridge), 1.0) ** -0.5
    scales = scale[..., None] * scale[..., None, :]
    unit = finite(b, gram * scales) * (1 - eye) + eye
    inverse, log_determinant = b.kernels.inverse(unit)
    occam = log_determinant[..., None] - 2 * total(b, xp.log(scale[..., TRENDS:]))
    occam = occam + total(b, xp.log1p(1 / models.ridge))
    return Design(
        regressors,
        inverse * scales,
        occam,
        scale[..., :TRENDS] ** -2,
        total(b, present[..., 0, TRENDS:]),
    )


class Regression(NamedTuple):
    coefficients: Array  # (..., M, K, W)
    squares: Array  # (..., M, W) what is left
    explained: Array  # (..., M, W) by the shapes together, beyond the trend
    freedom: Array  # (..., 1, 1)
    log_likelihood: Array  # (..., M, W) with the coefficients and the scale integrated out


def regress(b: Backend, models: Models, given: Design, y: Array, floor: Array) -> Regression:
    """`y` is (..., W, T). `floor` is a white variance that is added to each column."""
    xp, cross = b.xp, products(b, models, given.regressors, y)
    coefficients = given.inverse @ cross
    everything = b.kernels.product(y * y + floor[..., None], models.weight.mT).mT
    squares = xp.maximum(everything - xp.sum(coefficients * cross, axis=-2), _ROUNDING * b.eps * everything)
    # The slope and the bend are orthogonal under every model, being odd and even.
    by_trend = xp.sum(cross[..., :TRENDS, :] ** 2 / given.trend[..., None], axis=-2)
    explained = xp.maximum(everything - by_trend - squares, 0.0)
    freedom = xp.maximum(y.shape[-1] - 1 - given.used, 1.0)[..., None]
    return Regression(
        coefficients, squares, explained, freedom, -0.5 * (freedom * xp.log(squares) + given.occam)
    )


def _memberships(b: Backend, log_likelihood: Array, base: Array, teaching: Array) -> Array:
    """(..., M, W): the chance that each teaching column follows each model, under shares learnt by EM."""
    xp = b.xp
    likelihood = xp.exp(
        xp.maximum(log_likelihood - xp.max(log_likelihood, axis=-2, keepdims=True), _HOPELESS)
    )
    each = lambda shares: teaching[..., None, :] / (shares @ likelihood)
    improve = lambda shares: base + shares * (each(shares) @ likelihood.mT)
    shares = b.flow.repeat(
        improve, xp.broadcast_to(base, (*likelihood.shape[:-2], *base.shape[-2:])), _ROUNDS, None
    )
    return shares.mT * likelihood * each(shares)


def headcount(b: Backend, models: Models, log_likelihood: Array, teaching: Array) -> Array:
    """(..., M): how many of the columns follow each model."""
    return b.xp.sum(
        _memberships(b, log_likelihood, _PRIOR_COLUMNS * models.prior[None, :], teaching), axis=-1
    )


def log_posterior(
    b: Backend,
    models: Models,
    log_likelihood: Array,
    teaching: Array,
    votes: Array | float,
    chosen: Array | float = 0.0,
    further: Array | float = 0.0,
) -> Array:
    """Over the models, up to a constant. A column's prior is what the other columns and the `votes` say.

    Where the columns were `chosen` for their looks, so many of each model's followers are put down to that.
    Each column may be given `further` votes (..., M, W) of its own.
    """
    base = (_PRIOR_COLUMNS * models.prior + votes)[..., None, :]
    own = _memberships(b, log_likelihood, base, teaching)
    return log_likelihood + b.xp.log(base.mT + further + b.xp.maximum(total(b, own) - own - chosen, 0.0))


class Noise(NamedTuple):
    """One model for each column, and the fit under it."""

    chosen: Array  # (..., W, M) one for the model and zero for the others
    coefficients: Array  # (..., W, K) in units of `sd`
    sd: Array  # (..., W, 1) of the innovations
    residual: Array  # (..., W, T) cosine coefficients, in units of `sd`

    def of(self, b: Backend, table: Array) -> Array:
        """Each column's row of a table (M, n)."""
        return b.kernels.product(self.chosen, table)


def under(b: Backend, model: Array, given: Design, found: Regression, y: Array) -> Noise:
    """The fit of each column under the `model` with this index."""
    xp = b.xp
    chosen = one_hot(b, model, found.squares.shape[-2])
    coefficients = xp.sum(found.coefficients * chosen.mT[..., None, :], axis=-3).mT
    sd = xp.sqrt(total(b, chosen * found.squares.mT) / found.freedom)
    return Noise(chosen, coefficients / sd, sd, (y - coefficients @ given.regressors) / sd)


def innovations(b: Backend, models: Models, noise: Noise) -> Array:
    """(..., W, T): the errors of forecasting each row of the residual from the earlier ones."""
    parts = (noise.residual * noise.of(b, part) for part in (models.in_phase, models.quadrature))
    return b.kernels.from_cosines(*parts)
