"""How far a skewed response is from the large-sample theory behind the tests.

The rows count for little where most responses are zero, or a few are huge. What counts is the
effective number of events, ``E = n mean^2 / variance``: the events of a Poisson model, and about
those of a logistic one. With p parameters, a test's statistic is too large by a factor of about
``1 + c p / E``, as in Bartlett's correction. The constants c were fitted to simulations.
"""

from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families

from modac.fitting.estimate import Estimate
from modac.fitting.warnings.testability import residual_dispersion


class Skewness(NamedTuple):
    """The constant c for each kind of test. A response's excess `kurtosis` is in units of n / E."""

    single: float
    joint: float
    likelihood_ratio: float
    kurtosis: float


_NONE = Skewness(0.0, 0.0, 0.0, 0.0)
_BINOMIAL = Skewness(0.25, 0.0, 0.25, 1.0)
_POISSON = Skewness(0.0, 0.0, 0.15, 1.0)
_NEGATIVE_BINOMIAL = Skewness(1.5, 1.5, 1.1, 4.0)
# With an estimated dispersion, by the power of the mean in the variance. Pearson's estimate is
# then too small in most samples, and the more so the longer the tail.
_BY_POWER = {
    0.0: _NONE,
    1.0: Skewness(0.3, 0.4, 1.5, 1.0),
    1.5: Skewness(1.0, 1.0, 0.9, 3.0),
    2.0: Skewness(3.3, 3.3, 1.7, 6.0),
    3.0: Skewness(4.0, 4.0, 2.5, 15.0),
}


def _mean(estimate: Estimate) -> np.ndarray:
    totals = estimate.combined.totals
    return np.array([totals.response / totals.weight])


def _is_known(estimate: Estimate) -> bool:
    """Whether the estimate has the sums of a response that may be skewed."""
    spec = estimate.spec
    if spec.contrasts or spec.random or not estimate.has_pooled_residuals:
        return False
    return not spec.loss.real_valued and _mean(estimate)[0] > 0


def skewness(estimate: Estimate) -> Skewness:
    """The constants for the estimate's family."""
    if not _is_known(estimate) or estimate.options.is_firth:  # whose penalty makes tests cautious
        return _NONE
    loss, family = estimate.spec.loss, estimate.spec.family
    if loss.binomial:
        # A balanced binary response has no tails at all.
        mean = _mean(estimate)[0]
        return _BINOMIAL._replace(kurtosis=max(1 - 6 * mean * (1 - mean), 0.25))
    if loss.is_poisson and not estimate.estimates_dispersion:
        return _POISSON
    if isinstance(family, families.NegativeBinomial):
        return _NEGATIVE_BINOMIAL
    mean = _mean(estimate)
    power = np.log2(family.variance(2 * mean) / family.variance(mean)).item()
    columns = zip(*_BY_POWER.values(), strict=True)
    return Skewness(*(float(np.interp(power, list(_BY_POWER), column)) for column in columns))


def effective_events(estimate: Estimate) -> float:
    """E; infinite for a normal response."""
    if not _is_known(estimate):
        return np.inf
    mean, weight = _mean(estimate), estimate.combined.totals.weight
    dispersion = residual_dispersion(estimate) if estimate.options.robust else estimate.scale
    if estimate.spec.loss.binomial:
        per_row = mean * (1 - mean)
    else:
        per_row = mean**2 / estimate.spec.family.variance(mean)
    return float(weight * per_row.item() / dispersion) if dispersion > 0 else np.inf


def parameters_per_event(estimate: Estimate) -> float:
    """p / E."""
    return estimate.parameters / max(effective_events(estimate), np.finfo(float).eps)
