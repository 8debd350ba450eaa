"""Wald tests of ``H beta = q``, under the one rule for what can be tested."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats
from statsmodels.stats.contrast import ContrastResults

from modac.errors import PrecisionWarning, UnavailableError, warn
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.levels import joint_doubt, too_small
from modac.fitting.warnings.testability import (
    Obstacle,
    StandardErrors,
    joint_root,
    standard_errors,
    warn_of_untestable,
)
from modac.glm import Array
from modac.inference.tests.contrasts import Contrasts, read_contrasts, selection
from modac.numerics.row_space import classify_equations


def read_hypothesis(estimate: Estimate, given: Any) -> Contrasts:
    """Read rows that belong together. A term's name stands for its columns that are not aliased.

    By default, the rows are all coefficients but the constant, and those that constraints fix.
    """
    estimate.require_inference()
    spec, aliased = estimate.spec, estimate.solution.aliased
    if given is not None:
        return read_contrasts(given, spec, aliased)
    constant = spec.constant_coef[spec.shared] != 0
    is_intercept = constant & (constant.sum() == 1) & (len(constant) > 1)
    is_fixed = standard_errors(estimate).obstacles == Obstacle.FIXED
    return selection(np.flatnonzero(~(aliased | is_intercept | is_fixed)), spec.names)


def require_maximum(estimate: Estimate, wanted: str) -> None:
    """Refuse an estimate that was never meant to be the pooled MLE, or that stopped short of it."""
    state = estimate.convergence
    at_a_limit = state.rounds > 1 and (
        state.separated or state.boundary or estimate.at_rounding_limit
    )
    is_linear = estimate.sums_are_exact and state.rounds == 1
    if estimate.options.selects or not (state.converged or at_a_limit or is_linear):
        raise UnavailableError(
            f"{wanted} needs the pooled maximum likelihood estimate. Use fit(rounds='auto'), on "
            "data that can be read more than once; or between sites, take another round."
        )


def checked_errors(
    estimate: Estimate, rows: Any, labels: Sequence[object], is_estimable: Array | None = None
) -> StandardErrors:
    """The standard errors of ``H beta``, with one warning for the rows that cannot be tested."""
    errors = standard_errors(estimate, rows, is_estimable)
    warn_of_untestable(estimate, labels, errors.obstacles)
    return errors


def single_tests(
    estimate: Estimate,
    effect: Array,
    errors: StandardErrors,
    null: Any = 0.0,
    use_t: bool | None = None,
) -> ContrastResults:
    """The z or t test of each effect by itself."""
    effect = np.where(errors.obstacles == Obstacle.ALIASED, np.nan, effect)
    statistic = errors.statistics(effect - null)
    common = {"effect": effect, "sd": errors.values, "df_denom": estimate.df_inference}
    if estimate.options.use_t if use_t is None else use_t:
        return ContrastResults(t=statistic, **common)
    return ContrastResults(statistic=statistic, distribution="norm", **common)


class JointTest(NamedTuple):
    """Wald's chi-squared `statistic` on `df` degrees of freedom.

    It is NaN if there is an `obstacle`. A `doubt` says why the test may reject too often.
    """

    statistic: float
    df: int
    obstacle: Obstacle = Obstacle.NONE
    doubt: str | None = None


def joint_test(estimate: Estimate, hypothesis: Contrasts, use_t: bool) -> JointTest:
    """``W = (H b - q)' (H V H')^-1 (H b - q)``, for independent rows of H.

    The rows that the fit's own constraints imply are left out.
    """
    rows, values = hypothesis.matrix, hypothesis.values
    if fixed := estimate.constraints:
        is_new, contradicts = classify_equations(
            np.vstack([fixed.matrix, rows]), np.concatenate([fixed.values, values])
        )
        rows, values = (part[is_new[len(fixed.values) :]] for part in (rows, values))
        if contradicts.any():
            return JointTest(np.nan, len(rows), Obstacle.CONTRADICTED)
        if not len(rows):
            return JointTest(np.nan, 0, Obstacle.FIXED)
    return joint_test_of(estimate, rows, rows @ estimate.solution.coef - values, use_t)


def joint_test_of(estimate: Estimate, rows: Array, gaps: Array, use_t: bool) -> JointTest:
    """The same for any `gaps` from a hypothesis, whose gradients are the `rows`."""
    lower = joint_root(estimate, rows)
    if isinstance(lower, Obstacle):
        return JointTest(np.nan, len(rows), lower)
    whitened = linalg.solve_triangular(lower, gaps, lower=True, check_finite=False)
    doubt = joint_doubt(estimate, rows, use_t)
    return JointTest(float(whitened @ whitened), len(rows), doubt=doubt)


def joint_pvalues(estimate: Estimate, statistics: Any, counts: Any, use_t: bool) -> Any:
    """The tails of Wald's statistics: as chi-squared, or over their counts as F."""
    counts = np.where(np.asarray(counts) > 0, counts, np.nan)
    if use_t:
        return stats.f.sf(statistics / counts, counts, estimate.df_inference)
    return stats.chi2.sf(statistics, counts)


def warn_of_joint_tests(
    estimate: Estimate, labels: Sequence[object], tests: Sequence[JointTest]
) -> None:
    """Warn once of the tests that cannot be made, and once of those that may reject too often."""
    warn_of_untestable(estimate, labels, np.array([test.obstacle for test in tests]))
    warn_of_doubts(labels, [test.doubt for test in tests])


def warn_of_doubts(labels: Sequence[object], doubts: Sequence[str | None]) -> None:
    if reasons := list(dict.fromkeys(filter(None, doubts))):
        doubted = [label for label, doubt in zip(labels, doubts, strict=True) if doubt]
        warn(str(too_small(doubted, " ".join(reasons))), PrecisionWarning)


def scheffe_radius(estimate: Estimate, rank: int, alpha: float) -> float:
    """The root of the Wald statistic's critical value, for `rank` constraints."""
    if estimate.options.use_t:
        return float(np.sqrt(rank * stats.f.isf(alpha, rank, estimate.df_inference)))
    return float(np.sqrt(stats.chi2.isf(alpha, rank)))
