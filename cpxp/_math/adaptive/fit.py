"""The model's one regression: every series of the reduced panel on a trend, the waves, any covariates
and the changes.
"""

from typing import NamedTuple

from ..._backends import Array, Backend
from ..vectors import one_hot, total
from . import gls, seasons
from .changes import Changes
from .prepare import Reduced
from .spectra import Spectra


class Noise(NamedTuple):
    """Each series under its likeliest model."""

    model: Array  # (..., W)
    variance: Array  # (..., W) of the innovations
    coefficients: Array  # (..., W, R) of the fixed regressors, and then of the changes
    residual: Array  # (..., W, T) cosine coefficients


class Fit(NamedTuple):
    changes: Changes
    regressors: Array  # (..., R, T) in time
    design: gls.Design
    estimates: gls.Estimates
    log_posterior: Array  # (..., 2M, W) over the models
    posterior: Array
    noise: Noise

    @property
    def fixed(self) -> int:
        """How many regressors come before the changes."""
        return int(self.regressors.shape[-2] - self.changes.used.shape[-1])


def design(b: Backend, spectra: Spectra, reduced: Reduced, changes: Changes) -> tuple[Array, gls.Design]:
    """A pattern is taken out of the regressors as it was out of the data, so a step leaves no echo."""
    rows, (periods, frequencies) = reduced.rows, reduced.seasons
    terms = [seasons.fixed_regressors(b, rows, frequencies), reduced.covariates, changes.profiles(b, rows)]
    regressors = seasons.without_patterns(b, b.xp.concat(terms, axis=-2), periods)
    return regressors, gls.design(b, spectra, gls.cosines(b, regressors), total(b, periods - 1)[..., 0])


def likeliest(
    b: Backend, given: gls.Design, found: gls.Estimates, log_posterior: Array, series: Array
) -> Noise:
    model = b.xp.argmax(log_posterior, axis=-2)
    pick = lambda table: b.xp.take_along_axis(
        table,
        b.xp.broadcast_to(model[..., None, None, :], (*model.shape[:-1], 1, *table.shape[-2:])),
        axis=-3,
    )[..., 0, :, :]
    coefficients = pick(found.coefficients).mT
    return Noise(
        model,
        pick(found.variance[..., None, :])[..., 0, :],
        coefficients,
        series - coefficients @ given.regressors,
    )


def _estimates(
    b: Backend, spectra: Spectra, reduced: Reduced, given: gls.Design, series: Array
) -> gls.Estimates:
    columns = reduced.series
    return gls.estimate(
        b, spectra, given, series, columns.nugget[..., 0], b.xp.sum(columns.observed, axis=-1)
    )


def fit(b: Backend, spectra: Spectra, reduced: Reduced, changes: Changes) -> Fit:
    regressors, given = design(b, spectra, reduced, changes)
    series = gls.cosines(b, reduced.series.values)
    found = _estimates(b, spectra, reduced, given, series)
    share = b.xp.maximum(total(b, reduced.sampled), 1.0) / reduced.census.columns(b)
    prior = gls.pooled_prior(b, spectra, found.log_likelihood, reduced.sampled, share)
    log_posterior = gls.log_posterior(b, found, prior)
    noise = likeliest(b, given, found, log_posterior, series)
    return Fit(changes, regressors, given, found, log_posterior, gls.probabilities(b, log_posterior), noise)


def without_changes(b: Backend, spectra: Spectra, reduced: Reduced, found: Fit) -> gls.Estimates:
    regressors, noise = found.design.regressors, found.noise
    given = gls.design(b, spectra, regressors[..., : found.fixed, :], 0 * found.design.count[..., 0, 0])
    return _estimates(b, spectra, reduced, given, noise.residual + noise.coefficients @ regressors)


def chosen_models(b: Backend, found: Fit) -> Array:
    """(..., 2M, W): one for each series' likeliest model."""
    return one_hot(b, found.noise.model, found.posterior.shape[-2]).mT
