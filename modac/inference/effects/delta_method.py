"""Standard errors and joint tests of smooth functions of the estimates."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from modac.errors import PrecisionWarning, listing, warn
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.testability import Obstacle, StandardErrors, standard_errors
from modac.glm import Array
from modac.inference.effects.nuisance import Nuisance
from modac.inference.tests.wald import JointTest, joint_test_of
from modac.numerics.arrays import runs
from modac.numerics.solution import without_noise

# A component of some effects with this share of the largest spread is the derivatives' own error.
_DEPENDENT = 1e-7
# The covariances of so many quantities are formed at once.
_AT_ONCE = 256
# Clusters that hold whole partitions leave the own intercepts less than this share of their
# model-based variance. It is not 0, since the scores sum to 0 only as far as the fit has converged.
_LOST = 1e-4
# That is warned of if the lost part is more than this share of the variance that is left.
_NOTABLE = 0.1


@dataclass(frozen=True)
class Quantities:
    """Values with their gradients, one in each row.

    `coef_sizes` and `nuisance_sizes` are the sizes of the terms that the gradients are sums of.
    They tell an entry that has cancelled, up to rounding error, from one that is merely small.
    """

    values: Array
    by_coef: Array
    by_nuisance: sparse.csr_array
    coef_sizes: Array
    nuisance_sizes: Array

    @classmethod
    def of(
        cls, values: Array, by_coef: Array, by_nuisance: sparse.csr_array, nuisance: Nuisance
    ) -> "Quantities":
        """From partial derivatives. The nuisance parameters may move with the coefficients."""
        sizes = np.abs(by_coef)
        if nuisance.slopes is not None:
            by_coef = by_coef + by_nuisance @ nuisance.slopes
            sizes += abs(by_nuisance) @ np.abs(nuisance.slopes)
        return cls(values, by_coef, by_nuisance, sizes, abs(by_nuisance).sum(axis=1))

    def take(self, rows: Array) -> "Quantities":
        return Quantities(*(getattr(self, field.name)[rows] for field in fields(self)))

    def chained(self, values: Array, jacobian: sparse.csr_array) -> "Quantities":
        """Functions of these quantities, which have those `values` and that derivative."""
        return Quantities(
            values,
            jacobian @ self.by_coef,
            sparse.csr_array(jacobian @ self.by_nuisance),
            abs(jacobian) @ self.coef_sizes,
            abs(jacobian) @ self.nuisance_sizes,
        )


@dataclass(frozen=True)
class DeltaMethod:
    """A quantity with the gradient g has the variance ``g'Vg``, and what the `nuisance` adds."""

    estimate: Estimate
    nuisance: Nuisance
    quantities: Quantities

    @cached_property
    def values(self) -> Array:
        """The quantities; NaN where they depend on an aliased coefficient."""
        return np.where(self._is_estimable, self.quantities.values, np.nan)

    @cached_property
    def _is_estimable(self) -> Array:
        found, null = self.quantities, self.estimate.solution.null
        leaks = without_noise(found.by_coef @ null, found.coef_sizes @ np.abs(null))
        return np.count_nonzero(leaks, axis=1) == 0

    @cached_property
    def _gradients(self) -> Array:
        """Those by the coefficients. An aliased one has no variance, so its entry is dropped."""
        found = self.quantities
        is_finite = np.isfinite(found.values) & np.isfinite(found.by_coef).all(axis=1)
        return np.where(is_finite[:, None], found.by_coef * ~self.estimate.solution.aliased, np.nan)

    def standard_errors(self, labels: Sequence[object]) -> StandardErrors:
        """By the one rule of what can be tested. The `labels` are for warnings."""
        found = self.quantities
        values, obstacles = standard_errors(self.estimate, self._gradients, self._is_estimable)
        if self.estimate.spec.varying:
            has_no_gradient = found.nuisance_sizes + found.coef_sizes.sum(axis=1) == 0
            is_on_edge = has_no_gradient & np.isfinite(self.values)
            _warn_of_edges([labels[k] for k in np.flatnonzero(is_on_edge).tolist()])
            values[is_on_edge], obstacles[is_on_edge] = np.nan, Obstacle.NONE

        sizes = without_noise(abs(found.by_nuisance).sum(axis=1), found.nuisance_sizes)
        # The coefficients may leave a quantity no variance, and the nuisance parameters still some.
        is_open = np.isin(obstacles, (Obstacle.NONE, Obstacle.NO_VARIANCE, Obstacle.FIXED))
        rows = np.flatnonzero((sizes > 0) & is_open & ~np.isnan(self._gradients[:, 0]))
        if len(rows):
            values[rows], obstacles[rows] = self._with_nuisance(
                rows, [labels[k] for k in rows.tolist()]
            )
        return StandardErrors(values, obstacles)

    def _with_nuisance(self, rows: Array, labels: Sequence[object]) -> StandardErrors:
        """The errors of those quantities that depend on the nuisance parameters."""
        nuisance, by_nuisance = self.nuisance, self.quantities.by_nuisance
        if not nuisance.is_known:
            _warn_of_unknown(labels)
            return StandardErrors(np.full(len(rows), np.nan), np.full(len(rows), Obstacle.NONE))
        batches = [rows[span] for span in runs(len(rows), _AT_ONCE)]
        variances = np.concatenate([np.diag(self._covariance(batch)) for batch in batches])
        floor = np.zeros(len(rows))
        if nuisance.variances is not None:
            by_model = by_nuisance[rows].power(2) @ nuisance.variances
            own = np.concatenate(
                [np.diag(nuisance.own_covariance(by_nuisance[b])) for b in batches]
            )
            floor = _LOST * by_model
            is_lost = (own < floor) & (variances > floor) & (by_model > _NOTABLE * variances)
            _warn_of_lost(list(itertools.compress(labels, is_lost)))
        has_variance = variances > floor
        obstacles = np.where(has_variance, Obstacle.NONE, Obstacle.NO_VARIANCE)
        return StandardErrors(np.sqrt(np.where(has_variance, variances, np.nan)), obstacles)

    def _covariance(self, rows: Array) -> Array:
        gradients = self._gradients[rows]
        added = self.nuisance.added(gradients, self.quantities.by_nuisance[rows])
        return self.estimate.covariance.between(gradients, gradients) + added

    def joint_test(self, rows: Array) -> JointTest:
        """Wald's test that these quantities are all zero.

        They may outnumber the coefficients behind them, so it tests their principal components.
        """
        estimate, gradients = self.estimate, self._gradients[rows]
        root = gradients @ estimate.solution.factor
        sizes = np.linalg.norm(root, axis=1)
        if not sizes.any():
            return JointTest(np.nan, 0)
        weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        directions, spread, _ = np.linalg.svd(root * weights[:, None], full_matrices=False)
        components = directions[:, spread > _DEPENDENT * spread[0]].T * weights
        gaps = components @ self.quantities.values[rows]
        test = joint_test_of(estimate, components @ gradients, gaps, estimate.options.use_t)
        if test.obstacle or not self.nuisance.roots:
            return test
        try:
            lower = np.linalg.cholesky(components @ self._covariance(rows) @ components.T)
        except np.linalg.LinAlgError:
            return JointTest(np.nan, test.df, Obstacle.NO_VARIANCE)
        whitened = linalg.solve_triangular(lower, gaps, lower=True)
        return test._replace(statistic=float(whitened @ whitened))


def _warn_of_unknown(labels: Sequence[object]) -> None:
    warn(
        f"The standard errors of {listing(labels)} are NaN. They depend on the uncertainty of the "
        "own intercepts, which needs the fit's rows and its own covariance. Use the results of "
        "the fit itself, or a random intercept.",
        PrecisionWarning,
    )


def _warn_of_edges(labels: Sequence[object]) -> None:
    if labels:
        warn(
            f"The standard errors of {listing(labels)} are NaN. All their rows are in partitions "
            "with one outcome alone, whose own intercepts are infinite. Use larger subgroups, or a "
            "random intercept.",
            PrecisionWarning,
        )


def _warn_of_lost(labels: Sequence[object]) -> None:
    if labels:
        warn(
            f"The standard errors of {listing(labels)} leave out the uncertainty of the own "
            "intercepts, and so are too small: clusters that hold whole partitions give those no "
            "variance. Use cov_type='HC1', or a random intercept.",
            PrecisionWarning,
        )
