"""The derivatives of the negative binomial's log-likelihood by alpha, as sums over rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from modac.glm import Array, Loss, Partition, Rows
from modac.method.partition_model import PartitionModel

# A score for alpha at 0 of fewer standard errors than this is rounding error.
_NO_EXCESS = 1e-7
# From here on, the asymptotic series of digamma is exact to rounding with four terms.
_SERIES_FROM = 50
# The most that one step changes the logarithm of alpha.
_LONGEST_STEP = 2.0


def _log_less_digamma(x: Array) -> tuple[Array, Array]:
    """``r(x) = log(x) - digamma(x)`` and its slope; by series where the terms would cancel."""
    u = 1 / x
    series = u * (1 / 2 + u * (1 / 12 - u * u * (1 / 120 - u * u / 252)))
    slope = -u * u * (1 / 2 + u * (1 / 6 - u * u * (1 / 30 - u * u / 42)))
    small = x < _SERIES_FROM
    series[small] = np.log(x[small]) - special.digamma(x[small])
    slope[small] = u[small] - special.polygamma(1, x[small])
    return series, slope


def alpha_sums(rows: Rows, point: Array, loss: Loss) -> Array:
    """The log-likelihood's first two derivatives by ``theta = 1 / alpha``.

    With ``d = (y - mu) / (mu + theta)``, a row's score is ``log(1 + d) - d + r(theta) - r(y +
    theta)``. Under the Poisson loss they are the sums of ``(y - mu)^2 - y`` and of ``mu^2``: twice
    the score and the information for alpha at 0.
    """
    mu, y = loss.mean(rows.predictor(point)), rows.y
    if loss.is_poisson:
        return np.array([(y - mu) ** 2 - y, mu**2]) @ rows.weights
    theta, (values, places) = 1 / loss.family.alpha, np.unique(y, return_inverse=True)
    gap, slope = (
        one[-1] - one[places] for one in _log_less_digamma(np.append(values, 0.0) + theta)
    )
    with np.errstate(all="ignore"):
        d = (y - mu) / (mu + theta)
        log = np.where(d > -0.5, np.log1p(d), np.log((y + theta) / (mu + theta)))
        return np.array([log - d + gap, d * d / (y + theta) + slope]) @ rows.weights


@dataclass(frozen=True)
class AlphaSums:
    model: PartitionModel
    point: Array

    def __call__(self, partition: Partition) -> Any:
        point = self.model.coefficients(partition, self.point)[0]
        return sum(alpha_sums(rows, point, self.model.loss) for rows in partition.blocks)


def is_overdispersed(excess: float, squares: float) -> bool:
    """Whether the likelihood rises from an alpha of 0, given the Poisson loss's `alpha_sums`."""
    return bool(excess > _NO_EXCESS * np.sqrt(squares))


def next_alpha(alpha: float, score: float, bend: float) -> float:
    """Newton's step for log(theta), kept short where the likelihood is not yet concave."""
    curvature = -(bend / alpha + score)
    step = score / curvature if curvature > 0 else np.sign(score)
    return alpha / np.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
