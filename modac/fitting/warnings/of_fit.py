"""What the user must know about an estimate."""

from collections.abc import Iterator

import numpy as np

from modac.errors import (
    AliasWarning,
    ConvergenceWarning,
    ModacWarning,
    PrecisionWarning,
    SeparationWarning,
    listing,
)
from modac.fitting.compatibility import ModelRequest, features
from modac.fitting.estimate import Estimate
from modac.fitting.mixed.separation import runs_away
from modac.fitting.one_round import ONE_ROUND_TOLERANCE, is_exact
from modac.fitting.warnings.bias import bias_warnings
from modac.fitting.warnings.levels import coefficient_warnings
from modac.fitting.warnings.of_variances import variance_warnings
from modac.fitting.warnings.testability import Obstacle, standard_errors, untestable_warning
from modac.glm.convergence import PRECISE

# Partitions with a single outcome bias one round notably once they hold this share of the rows.
_MANY_ROWS = 0.05
# An estimate that is so many standard errors off makes a 5% test reject 8% of the time.
_FAR = 0.5
_RANGE_DOUBTS = {
    "unchecked": "Without another look at all rows, modac cannot tell whether this estimate does",
    "drawn back": "This estimate did, and was drawn back inside, so it and its errors are unsound",
    "far": "Near its edge one round is unreliable, and this one is far from the pooled MLE",
}


def fit_warnings(estimate: Estimate) -> Iterator[Warning]:
    """What is warned of when the estimate is made, and repeated in its summary."""
    spec, convergence = estimate.spec, estimate.convergence
    yield from _alias_warnings(estimate)
    yield from _convergence_warnings(estimate)
    yield from _range_warnings(estimate)
    if estimate.absorbed and estimate.absorbed.is_separated:
        yield SeparationWarning(
            "Separation: some combination of the fixed effects is infinite, so some rows are "
            "fitted exactly. The coefficients stand, but the effects mean little, and those rows "
            "still count as observations. Merge rare levels, or absorb fewer factors."
        )
    # A particular fault of one round says more than its general bias does.
    is_one_round = spec.is_glm and convergence.rounds == 1
    of_one_round = list(_one_round_warnings(estimate)) if is_one_round else []
    yield from of_one_round or bias_warnings(estimate)
    yield from _rounding_warnings(estimate)
    if convergence.provisional:
        yield PrecisionWarning(
            "The robust standard errors are provisional: they rest on each partition's or "
            "batch's own residuals, and are off where those are small or differ. A pass at the "
            "combined estimate makes them exact."
        )
    if estimate.random:
        yield from variance_warnings(estimate)
    if spec.family_parameters and spec.loss.is_poisson and "alpha" not in convergence.moving:
        yield ModacWarning(
            "There is no overdispersion: the estimate of the negative binomial's alpha is 0, so "
            "this is the Poisson fit."
        )
    yield from inference_warnings(estimate)


def inference_warnings(estimate: Estimate) -> Iterator[Warning]:
    """The coefficients that have no test, and those whose test may not hold its level."""
    if not estimate.has_covariance:
        return
    errors = standard_errors(estimate)
    is_expected = np.isin(errors.obstacles, (Obstacle.ALIASED, Obstacle.FIXED))
    obstacles = np.where(is_expected, Obstacle.NONE, errors.obstacles)
    if warning := untestable_warning(estimate, estimate.spec.names, obstacles):
        yield warning
    yield from coefficient_warnings(estimate, errors)


def _alias_warnings(estimate: Estimate) -> Iterator[Warning]:
    """A separated coefficient may have lost its information too, but has its own warning."""
    separated = estimate.convergence.separated
    names = estimate.spec.pick(estimate.solution.aliased)
    if aliased := [name for name in names if name not in separated]:
        yield AliasWarning(
            f"Aliased, and so NaN: {listing(aliased, 20)}. Each is constant, empty or a "
            "combination of other columns. The rest are estimated as if it were left out."
        )


def _convergence_warnings(estimate: Estimate) -> Iterator[Warning]:
    """The first that applies of the reasons why the rounds did not settle."""
    convergence = estimate.convergence
    if convergence.separated and runs_away(estimate):
        pass  # `variance_warnings` has the cause and the remedy
    elif convergence.separated:
        yield SeparationWarning(
            "Separation: the pooled data give no finite estimate of "
            f"{listing(convergence.separated, 20)}. Those estimates and their tests mean nothing. "
            "Merge rare levels, or drop the terms."
            + " Or use method='firth', whose estimates are finite."
            * _could_use_firth(estimate)
        )
    elif convergence.moving == ("alpha",):
        yield ConvergenceWarning(
            "The negative binomial's alpha has not settled, so the standard errors may be far off. "
            "Take more rounds."
        )
    elif convergence.moving and estimate.random:
        yield ConvergenceWarning(
            f"No convergence after {convergence.rounds} rounds: the mixed model's likelihood is "
            "not at a maximum. Allow more rounds, or try fewer random terms or another link."
        )
    elif convergence.moving and estimate.options.is_firth and not estimate.spec.loss.bounded:
        yield ConvergenceWarning(
            f"No convergence after {convergence.rounds} rounds: the penalised likelihood is not at "
            "a maximum. Allow more rounds, or try fewer terms."
        )
    elif convergence.moving and not convergence.boundary:
        yield ConvergenceWarning(
            f"No convergence after {convergence.rounds} rounds: {listing(convergence.moving, 20)} "
            "had not settled. The estimate may lie on the edge of the link's range; try another "
            "link or fewer terms. If you set maxiter, raise it."
        )


def _could_use_firth(estimate: Estimate) -> bool:
    """Whether the same model, with the same kind of covariance, may have Firth's penalty."""
    request = ModelRequest(estimate.spec, estimate.options, estimate=estimate)
    obstacles = (
        *(features.EXTENDED, features.OTHER_FAMILY, features.ESTIMATED_ALPHA, features.BOUNDED),
        *(features.RANDOM, features.VARYING, features.CONSTRAINED),
        *(features.ROBUST, features.OTHER_SCALE),
    )
    return not any(map(request.has, obstacles))


def _range_warnings(estimate: Estimate) -> Iterator[Warning]:
    """For the links under which a fitted mean can reach the edge of its range."""
    spec, convergence = estimate.spec, estimate.convergence
    link = f"the {type(spec.family.link).__name__} link"
    if convergence.boundary:
        yield ConvergenceWarning(
            f"The estimate lies on the boundary: under {link}, {listing(convergence.boundary, 20)} "
            "put some fitted means on the edge of their range. Standard errors, tests and "
            "intervals do not hold there. Use a link without edges, such as the logit, or for risk "
            "ratios the Poisson family with cov_type='HC0'."
        )
    if convergence.range_doubt:
        yield ConvergenceWarning(
            f"Under {link}, fitted means can leave their range. "
            f"{_RANGE_DOUBTS[convergence.range_doubt]}. Fit with rounds='auto', or between sites "
            "take more rounds."
        )


def _rounding_warnings(estimate: Estimate) -> Iterator[Warning]:
    """For columns that are so nearly aliased that rounding error shows in the results."""
    solution = estimate.solution
    limit = PRECISE if estimate.at_rounding_limit else ONE_ROUND_TOLERANCE
    is_imprecise = ~solution.aliased & (solution.rounding_share > limit)
    if is_imprecise.any() and not estimate.convergence.is_troubled:
        yield PrecisionWarning(
            f"{listing(estimate.spec.pick(is_imprecise))}: so nearly aliased that the fit may have "
            "under four correct digits. Centre the variables, or, where the rows can be read "
            "again, take more rounds."
        )


def _one_round_warnings(estimate: Estimate) -> Iterator[Warning]:
    """The particular ways in which a single round can mislead."""
    spec, options, convergence = estimate.spec, estimate.options, estimate.convergence
    infos, distance = estimate.combined.infos, convergence.distance or 0.0
    one_outcome = [info for info in infos if info.has_one_outcome]
    failed = one_outcome + [info for info in infos if info.status in ("separated", "not converged")]
    one_outcome_rows = sum(info.nobs for info in one_outcome)
    is_corrected = spec.varying or convergence.corrected or distance
    if options.is_firth:
        yield ConvergenceWarning(
            "These estimates have no penalty yet: between sites, Firth's begins with the second "
            "round. Take more rounds."
        )
    elif options.method == "meta" and failed:
        yield SeparationWarning(
            f"The MLE does not exist in {len(failed)} of {len(infos)} partitions "
            f"({listing(info.label for info in failed)}), so they carry almost no weight where "
            "it is infinite, which biases the result. Use method='modac'."
        )
    elif one_outcome_rows > _MANY_ROWS * estimate.combined.totals.rows and not is_corrected:
        yield ConvergenceWarning(
            f"Partitions {listing(info.label for info in one_outcome)} each have a single "
            "outcome, and one round gives them too little weight. Take more rounds, or split at "
            "random."
        )
    if distance > _FAR:
        yield ConvergenceWarning(
            f"One reading leaves the estimates up to about {distance:.2g} standard errors from the "
            "pooled MLE. Raise sample_rows, or pass a function that returns the iterator."
        )
    if estimate.combined.sketch is not None and not convergence.corrected:
        yield ConvergenceWarning(
            "The curvature correction found no solution with positive definite information, so "
            "this is the paper's uncorrected estimate. Take another round."
        )
    # A linear model's round is exact but for rounding, in its columns or else in its residuals.
    is_linear = estimate.sums_are_exact and options.method != "vote"
    has_precise_columns = estimate.solution.worst_rounding <= ONE_ROUND_TOLERANCE
    is_resolved = is_exact(spec, options, estimate.combined, estimate.solution, ONE_ROUND_TOLERANCE)
    if is_linear and has_precise_columns and not is_resolved:
        yield PrecisionWarning(
            "The fit is so near perfect that one round cannot resolve its residuals. Take two."
        )
