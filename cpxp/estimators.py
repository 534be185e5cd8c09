"""cpxp by scikit-learn's conventions."""

from typing import Any

import numpy as np

from ._backends import to_host
from ._front.api import segment
from ._front.extras import optional

__all__ = ["ChangeDetector"]

_BaseEstimator: Any = optional("sklearn.base", "sklearn", "cpxp.estimators").BaseEstimator


class ChangeDetector(_BaseEstimator):
    """`cpxp.segment` as an estimator, whose options are those of that function.

    As in skchange, `predict` gives the first row after each change of the data that it is given.

    Attributes
    ----------
    segmentation_ : Segmentation
        Of the data given to `fit`.
    changepoints_ : int array
    n_features_in_ : int

    Examples
    --------
    >>> x = cpxp.simulate(T=200, p=50, tau=70, scale=3, rng=0).x
    >>> ChangeDetector().fit(x).predict(x)
    array([70])
    """

    def __init__(
        self,
        *,
        level: float = 0.05,
        min_size: int | None = None,
        max_changes: int | None = None,
        n_changes: int | None = None,
        method: Any = "adaptive",
        nan_policy: str | None = None,
    ) -> None:
        self.level = level
        self.min_size = min_size
        self.max_changes = max_changes
        self.n_changes = n_changes
        self.method = method
        self.nan_policy = nan_policy

    def fit(self, X: Any, y: Any = None) -> "ChangeDetector":
        self.segmentation_ = segment(X, **self.get_params(deep=False))
        self.changepoints_ = np.array(to_host(self.segmentation_.taus))
        self.n_features_in_ = self.segmentation_.means.shape[-1]
        return self

    def predict(self, X: Any) -> np.ndarray:
        optional("sklearn.utils.validation", "sklearn", "cpxp.estimators").check_is_fitted(self)
        found = segment(X, **self.get_params(deep=False))
        if (columns := found.means.shape[-1]) != self.n_features_in_:
            raise ValueError(
                f"X has {columns} features, but ChangeDetector was fitted on {self.n_features_in_}."
            )
        return np.array(to_host(found.taus))

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        return self.fit(X).changepoints_
