"""The other tools, called as their users would call them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ruptures
from scipy.stats import median_abs_deviation
from skchange.detectors import SeededBinarySegmentation
from skchange.interval_scorers import ESACScore


def rescaled(x: np.ndarray) -> np.ndarray:
    """Each column over the MAD of its differences. The peers expect noise of unit variance."""
    scale = median_abs_deviation(np.diff(x, axis=-2), axis=-2, scale="normal", keepdims=True) / np.sqrt(2)
    return x / np.where(scale > 0, scale, 1)


def rival(fn: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], list[Any]]:
    """For `cpxp.study`: `fn` of each data set of a batch, rescaled."""
    return lambda xs: [fn(x) for x in rescaled(xs)]


def esac_scores(x: np.ndarray) -> np.ndarray:
    """skchange's ESAC score at every split."""
    rows, score = len(x), ESACScore().fit(x)
    splits = np.column_stack([np.zeros(rows - 1, int), np.arange(1, rows), np.full(rows - 1, rows)])
    return np.ravel(score.evaluate(score.precompute(x), splits))


def esac(x: np.ndarray) -> int:
    return int(np.argmax(esac_scores(x))) + 1


def seeded_esac(x: np.ndarray) -> list[int]:
    """skchange's seeded binary segmentation, with its default penalty."""
    return np.ravel(
        SeededBinarySegmentation(ESACScore(), max_interval_length=len(x)).fit(x).predict(x)
    ).tolist()


def binseg(x: np.ndarray) -> int:
    """One change by ruptures' least squares, over every split."""
    return int(ruptures.Binseg("l2", min_size=1, jump=1).fit(x).predict(n_bkps=1)[0])


def least_squares(x: np.ndarray) -> int:
    """What `binseg` minimises, from running sums, which is quick enough for thousands of replications."""
    t = np.arange(1, len(x))
    cusums = np.cumsum(x - x.mean(axis=0), axis=0)[:-1]
    return int(np.argmax((cusums**2).sum(axis=1) / (t * (len(x) - t)))) + 1


def kernel_pelt(x: np.ndarray) -> list[int]:
    """All the changes by ruptures' least squares. It has no default penalty, so it is given BIC's."""
    search = ruptures.KernelCPD("linear", min_size=5).fit(x)
    return [int(tau) for tau in search.predict(pen=(x.shape[1] + 1) * np.log(len(x)))[:-1]]
