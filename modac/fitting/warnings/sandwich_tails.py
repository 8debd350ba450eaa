"""The approximate null distribution of a Wald statistic with a sandwich covariance."""

import numpy as np
from scipy import stats

from modac.fitting.estimate import Estimate
from modac.fitting.warnings.skewness import effective_events, skewness
from modac.glm import Array

# The effective number of rows is at most this multiple of the events over their kurtosis. Theory
# gives 2 for a dummy and 2/3 for a normal column.
_EVENTS = 1.3


def is_sandwich(estimate: Estimate) -> bool:
    return bool(estimate.clusters or (estimate.options.robust and estimate.given is None))


def effective_numbers(estimate: Estimate) -> Array:
    """For each coefficient, how many clusters in effect inform it; without clusters, rows."""
    if estimate.effective_clusters is not None:
        return estimate.effective_clusters
    return np.full(len(estimate.solution.coef), estimate.fewest_clusters or np.inf)


def sandwich_tail(estimate: Estimate, effective: Array, count: int, critical: Array) -> Array:
    """The chance that the statistic of `count` true constraints exceeds `critical`.

    The sandwich is taken to be a multiple b of a Wishart matrix on v degrees of freedom. For q
    constraints, the statistic W then has Hotelling's distribution (as in Tipton and Pustejovsky,
    2015)::

        b W (v - q + 1) / (v q)  ~  F(q, v - q + 1)

    One constraint has v = e - 1, where e is the `effective` number of clusters or rows. Several
    constraints draw on more of them, up to all. A few large residuals carry the sandwich of a
    skewed response, which limits e too.
    """
    kurtosis = skewness(estimate).kurtosis
    by_residuals = _EVENTS * effective_events(estimate) / kurtosis if kurtosis else np.inf
    drawn_on = np.minimum(effective, by_residuals) * (count + 2) / 3
    v = np.maximum(np.minimum(estimate.fewest_clusters or estimate.df_resid, drawn_on) - 1, 0.5)
    spare = np.maximum(v - count + 1, 1e-3)
    scaled = critical * _bias(estimate, effective, count) * spare / (v * count)
    return stats.f.sf(scaled, count, spare)


def _bias(estimate: Estimate, effective: Array, count: int) -> Array:
    """b, the sandwich's mean over the true variance. Residuals are smaller than the errors."""
    options, clusters = estimate.options, estimate.fewest_clusters
    for_coefficient = 1 - 1 / np.maximum(effective, 1.01)
    for_others = max(estimate.df_resid, 1) / max(estimate.combined.totals.size - 1, 1)
    if clusters and options.use_correction:
        return for_coefficient * clusters / (clusters - 1)
    if options.cov_type == "HC1":
        return for_coefficient
    if options.cov_type == "HC2":
        return np.ones_like(for_coefficient)
    if options.cov_type == "HC3":  # in a joint test, the noise of its inflation eats up the gain
        return (for_coefficient * for_others) ** (-1 / count)
    return for_coefficient * for_others
