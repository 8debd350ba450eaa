"""The one rule for whether a combination ``H beta`` can be tested.

It must be estimable, and no constraint may fix it. Its variance must be more than rounding error
beside the model-based one, and a joint test must stay within the rank that the clusters allow.
Each comparison is a ratio of like quantities, so none depends on the columns' units. Every test,
interval and table takes its standard errors from here.
"""

import enum
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from modac.errors import AliasWarning, ModacWarning, PrecisionWarning, listing, warn
from modac.fitting.estimate import Estimate
from modac.glm import Array
from modac.method.densities import CombinedDensity
from modac.numerics.covariance import FactoredCovariance, as_dense, times
from modac.numerics.quadratic import ROUNDING
from modac.numerics.solution import ROUNDING_LIMIT, triangular_root

# A variance below this share of the model-based one is rounding error. A sandwich is a sum of
# squares, so its noise is about 1e-16 of that; nearly aliased columns raise both.
NEGLIGIBLE_VARIANCE = 1e-12
# Combinations are taken in slices of about so many numbers, which bounds the memory.
_SLICE = 2**20


class Obstacle(enum.IntEnum):
    """Why a hypothesis cannot be tested."""

    NONE = 0
    ALIASED = enum.auto()
    FIXED = enum.auto()
    CONTRADICTED = enum.auto()
    NO_DEGREES_OF_FREEDOM = enum.auto()
    EXACT_FIT = enum.auto()
    NO_VARIANCE = enum.auto()
    UNKNOWN_VARIANCE = enum.auto()
    TOO_FEW_CLUSTERS = enum.auto()


class StandardErrors(NamedTuple):
    """`values` are NaN where there is an obstacle, except that what a constraint fixes has 0."""

    values: Array
    obstacles: Array

    def statistics(self, gaps: Array) -> Array:
        """Each gap between an estimate and its hypothesis, in standard errors."""
        return gaps / np.where(self.obstacles == Obstacle.NONE, self.values, np.nan)


def standard_errors(
    estimate: Estimate, rows: Any = None, is_estimable: Array | None = None
) -> StandardErrors:
    """The standard error of ``h' beta`` for each of the dense or sparse `rows`.

    By default, of each coefficient. `is_estimable` takes the place of `Estimate.defined`. A row
    that holds NaN gives NaN, with no obstacle.
    """
    covariance, p = estimate.covariance, len(estimate.solution.coef)
    rows = sparse.eye_array(p, format="csr") if rows is None else rows
    model_based, general = _model_based(estimate), _covariance_obstacle(estimate)
    values, obstacles = np.empty(rows.shape[0]), np.zeros(rows.shape[0], dtype=int)
    size = max(_SLICE // p, 1)
    for start in range(0, len(values), size):
        span = slice(start, start + size)
        part, found = rows[span], obstacles[span]
        variances = covariance.variances(part)
        is_missing = np.isnan(part @ np.zeros(p))
        floor = 0.0 if model_based is None else _tolerance(estimate) * model_based.variances(part)
        # Each later cause explains the earlier ones, and so replaces them.
        found[variances <= floor] = Obstacle.NO_VARIANCE
        found[np.isnan(variances)] = Obstacle.UNKNOWN_VARIANCE
        if general:
            found[:] = general
        if estimate.constraints:
            found[estimate.constraints.row_space.contains(as_dense(part))] = Obstacle.FIXED
        if is_estimable is not None:
            found[~is_estimable[span]] = Obstacle.ALIASED
        elif estimate.solution.aliased.any():
            found[~estimate.defined(as_dense(part))] = Obstacle.ALIASED
        found[is_missing] = Obstacle.NONE
        values[span] = np.sqrt(np.where(found == Obstacle.NONE, variances, np.nan))
    return StandardErrors(np.where(obstacles == Obstacle.FIXED, 0.0, values), obstacles)


def joint_root(estimate: Estimate, rows: Array) -> Array | Obstacle:
    """The lower triangular L with ``cov(H beta) = L L'``, for independent rows of H."""
    if obstacle := standard_errors(estimate, rows).obstacles.max():
        return Obstacle(obstacle)
    if len(rows) > most_constraints(estimate):
        return Obstacle.TOO_FEW_CLUSTERS
    root = estimate.covariance.root(rows)
    if root is None:
        is_unknown = np.isnan(estimate.covariance.between(rows, rows)).any()
        return Obstacle.UNKNOWN_VARIANCE if is_unknown else Obstacle.NO_VARIANCE
    lower = _regular_root(root)
    if lower is None:
        return Obstacle.NO_VARIANCE
    if (model_based := _model_based(estimate)) is not None:
        reference = _regular_root(times(rows, model_based.factor))
        if reference is None:
            return Obstacle.NO_VARIANCE
        # The squared singular values are the extremes of the ratio of the two variances.
        ratios = linalg.svdvals(linalg.solve_triangular(reference, lower, lower=True)) ** 2
        if ratios.min() <= _tolerance(estimate):
            return Obstacle.NO_VARIANCE
    return lower


def _regular_root(root: Array) -> Array | None:
    """The triangular form of a factor, unless one of its rows follows from the others."""
    lower = triangular_root(root)
    if lower.shape[1] < len(lower):
        return None
    is_dependent = np.abs(np.diag(lower)) < 50 * ROUNDING * np.linalg.norm(root, axis=1)
    return None if is_dependent.any() else lower


def most_constraints(estimate: Estimate) -> float:
    """The scores of G clusters sum to zero, so their covariance has a rank of at most G - 1."""
    return estimate.fewest_clusters - 1 if estimate.clusters else np.inf


def _tolerance(estimate: Estimate) -> float:
    return float(np.clip(estimate.solution.worst_rounding, NEGLIGIBLE_VARIANCE, ROUNDING_LIMIT))


def _model_based(estimate: Estimate) -> FactoredCovariance | None:
    """What a sandwich or a given covariance is measured against; None for the fit's plain one.

    The dispersion is that of the residuals, so the units of the response do not matter either.
    """
    if estimate.options.robust is None and estimate.given is None:
        return None
    dispersion = residual_dispersion(estimate)
    if estimate.has_pooled_residuals and not estimate.random:
        dispersion = typical_dispersion(dispersion, estimate.combined)
    return FactoredCovariance(estimate.solution.factor * np.sqrt(dispersion))


def typical_dispersion(of_pearson: float, sums: CombinedDensity) -> float:
    """The smaller of Pearson's dispersion and the mean deviance.

    One badly fitted row can make Pearson's so large that every variance looks like zero beside it.
    """
    deviance = sums.quadratic.deviance
    return min(of_pearson, deviance / sums.totals.size) if deviance > 0 else of_pearson


def residual_dispersion(estimate: Estimate) -> float:
    """The mean squared Pearson residual, even where the family fixes the dispersion."""
    if estimate.random or not estimate.has_pooled_residuals:
        return estimate.scale
    return _residual_squares(estimate) / estimate.combined.totals.size


def _residual_squares(estimate: Estimate) -> float:
    """Pearson's statistic. A linear model's is known at the estimate itself."""
    if estimate.spec.loss.quadratic:
        return estimate.solution.least(estimate.combined.quadratic.deviance)
    return estimate.combined.pearson


def _covariance_obstacle(estimate: Estimate) -> Obstacle:
    """What keeps every hypothesis from being tested under this covariance."""
    if estimate.given is not None:
        return Obstacle.NONE
    if not np.isfinite(estimate.factor).all():
        return Obstacle.NO_DEGREES_OF_FREEDOM
    if estimate.options.robust is None:
        return dispersion_obstacle(estimate)
    return Obstacle.EXACT_FIT if _is_exact_fit(estimate) else Obstacle.NONE


def dispersion_obstacle(estimate: Estimate) -> Obstacle:
    """What keeps an estimated dispersion from being divided by."""
    if not estimate.estimates_dispersion:
        return Obstacle.NONE
    if np.isnan(estimate.scale):
        return Obstacle.NO_DEGREES_OF_FREEDOM
    return Obstacle.EXACT_FIT if _is_exact_fit(estimate) else Obstacle.NONE


def _is_exact_fit(estimate: Estimate) -> bool:
    if estimate.spec.contrasts or not estimate.has_pooled_residuals:
        return False  # the sums are not those of the rows
    return _residual_squares(estimate) <= _rounding_squares(estimate)


def _rounding_squares(estimate: Estimate) -> float:
    """The sum of squared Pearson residuals that rounding error alone may leave."""
    totals, quadratic = estimate.combined.totals, estimate.combined.quadratic
    mean = np.array([totals.response / totals.weight])
    with np.errstate(all="ignore"):
        in_response = totals.weight * np.nan_to_num(mean**2 / estimate.spec.family.variance(mean))
    column_squares = np.diag(quadratic.gram) + quadratic.weight * quadratic.center**2
    in_predictor = estimate.solution.coef**2 @ np.abs(column_squares)
    # A linear model's sum is the difference of two larger ones, which keeps their rounding error.
    in_difference = abs(quadratic.deviance) * estimate.spec.loss.quadratic
    return float(ROUNDING**2 * (in_response[0] + in_predictor) + ROUNDING * in_difference)


def _reason(estimate: Estimate, obstacle: Obstacle) -> str:
    clusters = estimate.fewest_clusters
    if obstacle == Obstacle.ALIASED:
        aliased = listing(estimate.spec.pick(estimate.solution.aliased))
        return f"That needs the aliased {aliased}, which the data do not determine."
    if obstacle == Obstacle.FIXED:
        return "The fit's constraints fix that already. Test them with score_test."
    if obstacle == Obstacle.CONTRADICTED:
        return "That hypothesis contradicts the fit's constraints."
    if obstacle == Obstacle.NO_DEGREES_OF_FREEDOM:
        return "No degrees of freedom are left for the dispersion. Fit fewer terms, or more rows."
    if obstacle == Obstacle.EXACT_FIT:
        return (
            "The residuals are only rounding error. Check whether the response is constant, or a "
            "function of the predictors."
        )
    if obstacle == Obstacle.UNKNOWN_VARIANCE:
        return "The covariance that was given lacks an entry for that."
    if obstacle == Obstacle.TOO_FEW_CLUSTERS:
        return f"With {clusters} clusters, test at most {clusters - 1} constraints at once."
    if estimate.given is not None:
        return "The covariance that was given leaves that, or a part of it, no positive variance."
    if estimate.options.robust is None:
        return "That has no variance. Remove the rows of H that are zero."
    cause = "dummies for the clusters" if clusters else "a level whose rows are fitted exactly"
    return (
        f"The robust variance of that, or of a part of it, is zero by construction, as with {cause}"
        ". Use cov_type='nonrobust' for it."
    )


def untestable_warning(
    estimate: Estimate, labels: Sequence[object], obstacles: Array
) -> ModacWarning | None:
    """One warning that names all that cannot be tested, with the reasons."""
    kinds = [Obstacle(kind) for kind in np.unique(obstacles) if kind]
    texts = []
    for kind in kinds:
        named = listing(itertools.compress(labels, obstacles == kind))
        texts.append(f"Not testable, and so NaN: {named}. {_reason(estimate, kind)}")
    category = AliasWarning if kinds == [Obstacle.ALIASED] else PrecisionWarning
    return category(" ".join(texts)) if texts else None


def warn_of_untestable(estimate: Estimate, labels: Sequence[object], obstacles: Array) -> None:
    if warning := untestable_warning(estimate, labels, obstacles):
        warn(str(warning), type(warning))
