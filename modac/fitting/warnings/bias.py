"""Estimates whose bias is large enough that their tests and intervals miss too often."""

from collections.abc import Iterator

import numpy as np

from modac.errors import ConvergenceWarning, PrecisionWarning, listing
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.skewness import effective_events
from modac.fitting.warnings.testability import standard_errors
from modac.glm import Array

# A bias of so many standard errors takes the level of a 5% test to 10%.
_DOUBTFUL_BIAS = 0.65
# A lasso pilot's squared distance from the pooled estimate, for each parameter that it fitted.
_DISTANCE = 1.2
# One round shrinks the slopes by this share of D / E. Both constants were fitted to simulations.
_SHRINKAGE_BINOMIAL, _SHRINKAGE_OTHERWISE = 0.28, 0.1


def bias_cautions(estimate: Estimate) -> Iterator[Warning]:
    """Name the coefficients that the MLE, or one round, biases that much."""
    spec, state = estimate.spec, estimate.convergence
    if state.is_troubled or not (
        estimate.has_covariance and np.isfinite(effective_events(estimate))
    ):
        return
    statistics = standard_errors(estimate).statistics(estimate.solution.coef)
    is_slope = spec.constant_coef[spec.shared] == 0
    sizes = np.where(is_slope, np.abs(statistics), 0.0)
    if state.converged:
        is_biased = _bias_of_maximum(estimate, sizes) > _DOUBTFUL_BIAS
        if is_biased.any():
            yield PrecisionWarning(
                f"With {estimate.parameters:,} parameters for so few rows, the estimates of "
                f"{listing(spec.pick(is_biased))} are too far from zero, and their intervals miss "
                "too often. Fit fewer terms, or a random intercept in place of many."
            )
    elif is_one_plain_round(estimate):
        is_biased = _bias_of_one_round(estimate, sizes) > _DOUBTFUL_BIAS
        if (is_biased := is_biased & ~np.isnan(statistics)).any():
            yield ConvergenceWarning(
                f"With partitions this small, one round biases {listing(spec.pick(is_biased))} so "
                "much that tests and intervals miss too often. Take more rounds."
            )


def is_one_plain_round(estimate: Estimate) -> bool:
    """Whether this is the paper's estimate, with no correction of its own."""
    state = estimate.convergence
    is_corrected = state.corrected or state.distance is not None or state.converged
    return state.rounds == 1 and state.batches == 1 and not is_corrected


def pilot_parameters(estimate: Estimate) -> int:
    """The parameters that the partitions' pilots have fitted, in all."""
    return sum(info.fitted for info in estimate.combined.infos)


def _bias_of_maximum(estimate: Estimate, sizes: Array) -> Array:
    """In standard errors. With p parameters and N trials, a binomial model's slopes are too large
    by a share of about p / N (Cordeiro and McCullagh, 1991).
    """
    share = estimate.parameters * estimate.scale / estimate.combined.totals.weight
    return sizes * share * estimate.spec.loss.binomial


def _bias_of_one_round(estimate: Estimate, sizes: Array) -> Array:
    """In standard errors, from the term that the partitions' quadratics leave out.

    That term grows with D, the sum of the pilots' squared distances from the pooled estimate. With
    E effective events, it moves the mean predictor by about ``D / (2 sqrt(E))`` of its standard
    error, and shrinks the slopes by a share of D / E. A single partition has no such sum.
    """
    spec, combined, events = estimate.spec, estimate.combined, effective_events(estimate)
    distance = _DISTANCE * pilot_parameters(estimate) * (1 - 1 / len(combined.infos))
    shrinkage = _SHRINKAGE_BINOMIAL if spec.loss.binomial else _SHRINKAGE_OTHERWISE
    of_mean = distance / (2 * np.sqrt(events))
    if spec.loss.binomial:  # a balanced response is not skewed
        of_mean *= abs(1 - 2 * combined.totals.response / combined.totals.weight)
    # An intercept far from the data has a larger standard error than the mean predictor.
    with np.errstate(all="ignore"):
        ratio = 1 / (np.sqrt(combined.quadratic.weight) * estimate.solution.unscaled_se)
    is_slope = spec.constant_coef[spec.shared] == 0
    return np.where(is_slope, sizes * shrinkage * distance / events, of_mean * np.fmin(ratio, 1))
