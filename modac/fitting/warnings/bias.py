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
# Like any maximum likelihood variance, a negative binomial's is too small by the share of
# parameters among the rows. Beyond this share, a test at 5% rejects in more than 8%.
_CROWDED_FOR_ALPHA = 0.2
# A lasso pilot's squared distance from the pooled estimate, in its own standard errors, for each
# parameter that it fitted.
_DISTANCE_PER_PARAMETER = 1.2
# The constant c of `_bias_of_one_round`. Both values were fitted to simulations.
_SHRINKAGE_BINOMIAL, _SHRINKAGE_OTHERWISE = 0.28, 0.1


def bias_warnings(estimate: Estimate) -> Iterator[Warning]:
    """Name the coefficients that the MLE, or one round, biases by over `_DOUBTFUL_BIAS`."""
    spec, convergence = estimate.spec, estimate.convergence
    if convergence.is_troubled or estimate.options.is_firth or not estimate.has_covariance:
        return
    if not np.isfinite(effective_events(estimate)):  # as for a normal response
        return
    z = np.abs(standard_errors(estimate).statistics(estimate.solution.coef))
    share = estimate.parameters / estimate.combined.totals.size
    if spec.family_parameters and share > _CROWDED_FOR_ALPHA and not estimate.options.robust:
        yield PrecisionWarning(
            f"With {estimate.parameters:,} parameters for so few rows, the estimate of alpha is "
            "too small, as are the standard errors. Use the Poisson family with clustered errors."
        )
    if convergence.converged:
        is_biased = _bias_of_mle(estimate, z) > _DOUBTFUL_BIAS
        if is_biased.any():
            yield PrecisionWarning(
                f"With {estimate.parameters:,} parameters for so few rows, the estimates of "
                f"{listing(spec.pick(is_biased))} are too far from zero, and their intervals miss "
                "too often. Fit fewer terms, or a random intercept in place of many."
            )
    elif is_one_plain_round(estimate):
        has_test = ~np.isnan(z)
        is_biased = has_test & (_bias_of_one_round(estimate, z) > _DOUBTFUL_BIAS)
        if is_biased.any():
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


def _is_slope(estimate: Estimate) -> Array:
    """Mark the coefficients that are no part of the constant."""
    return estimate.spec.constant_coef[estimate.spec.shared] == 0


def _bias_of_mle(estimate: Estimate, z: Array) -> Array:
    """Each coefficient's bias in standard errors, given its absolute test statistic `z`.

    With p parameters and N trials, a binomial model's slopes are too large by a share of about
    p / N (Cordeiro and McCullagh, 1991). Intercepts and other families are given no bias.
    """
    if not estimate.spec.loss.binomial:
        return np.zeros(len(z))
    share = estimate.parameters * estimate.scale / estimate.combined.totals.weight
    return np.where(_is_slope(estimate), share * z, 0.0)


def _bias_of_one_round(estimate: Estimate, z: Array) -> Array:
    """The same for the paper's estimate, from the term that the partitions' quadratics leave out.

    That term grows with D, the sum of the pilots' squared distances from the pooled estimate. With
    E effective events, it shrinks the slopes by a share of ``c D / E``. And it moves the mean
    linear predictor by about ``D / (2 sqrt(E))`` of its standard error.
    """
    combined, is_binomial = estimate.combined, estimate.spec.loss.binomial
    events = effective_events(estimate)
    # Each of K pilots is part of the pooled estimate, which leaves 1 - 1 / K of its variance.
    distance = _DISTANCE_PER_PARAMETER * pilot_parameters(estimate) * (1 - 1 / len(combined.infos))
    shrinkage = _SHRINKAGE_BINOMIAL if is_binomial else _SHRINKAGE_OTHERWISE
    of_slopes = z * shrinkage * distance / events

    of_mean = distance / (2 * np.sqrt(events))
    if is_binomial:  # the bias goes with the skewness, which a balanced response does not have
        event_rate = combined.totals.response / combined.totals.weight
        of_mean *= abs(1 - 2 * event_rate)
    # An intercept far from the data has a larger standard error than the mean predictor.
    with np.errstate(all="ignore"):
        se_of_mean = 1 / np.sqrt(combined.quadratic.weight)
        of_intercept = of_mean * np.fmin(se_of_mean / estimate.solution.unscaled_se, 1)
    return np.where(_is_slope(estimate), of_slopes, of_intercept)
