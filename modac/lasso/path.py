"""Proximal Newton for several lasso fits at once, which differ only in their row weights.

Each fit minimises, over the coefficients b of standardised columns,

    sum_i w_i deviance_i(b) / 2 + alpha * sum_j factor_j (l1_wt |b_j| + (1 - l1_wt) b_j^2 / 2)

with weights that sum to 1: glmnet's objective. The folds of a cross-validation walk down the path
together and share one Hessian, so that a step for all of them costs two matrix products.
"""

from dataclasses import dataclass

import numpy as np

from modac.core.loss import Loss
from modac.core.rows import Array
from modac.lasso import kernels

# With correlated columns all violate the KKT conditions at once, and most stop once a few enter.
_ADMITTED = 24
_SHARED_STEPS, _MAX_STEPS = 8, 200
_DRIFT = 0.1
_SLAB_CELLS = 2**18


@dataclass(frozen=True)
class Problem:
    """One partition's standardised data. `columns` has one column of the design in each row."""

    columns: Array
    y: Array
    offset: Array
    factors: Array
    l1_wt: float
    loss: Loss


class Fits:
    """The current coefficients of several fits, with what is known at them.

    `held_out` is each fit's deviance on the rows that it gives no weight, under the last fit's
    weights. Matrix products have the precision of the problem's columns.
    """

    def __init__(self, problem: Problem, weights: Array, coef: Array) -> None:
        self.problem, self.weights = problem, weights
        p, n = problem.columns.shape
        self.coef = np.array(np.broadcast_to(coef, (len(weights), p)), order="C")
        self._saturated = problem.loss.saturated(problem.y)
        self._slack = 10 * np.finfo(problem.columns.dtype).eps + 1e-10
        height = max(_SLAB_CELLS // max(p, 8 * len(weights)), 512)
        spans = [slice(top, top + height) for top in range(0, n, height)]
        self._slabs = [(span, np.ascontiguousarray(weights[:, span])) for span in spans]
        self._set, self._member = np.zeros(0, dtype=int), np.zeros(p, dtype=bool)
        self._columns, self._hessian = np.empty_like(problem.columns), np.zeros((0, 0))
        self._include(np.flatnonzero(self.coef.any(axis=0) | (problem.factors == 0)))
        self._evaluate()
        self._hessian_weights = self._working

    def descend(self, alpha: float, tolerance: float) -> bool:
        """Step until no KKT condition at `alpha` is off by more than `tolerance`."""
        l1 = alpha * self.problem.l1_wt * self.problem.factors
        l2 = alpha * (1 - self.problem.l1_wt) * self.problem.factors
        before = np.inf
        for steps in range(_MAX_STEPS):
            by_fit, by_column = np.zeros(len(self.coef)), np.zeros(len(l1))
            kernels.violations(self.coef, self.gradient, l1, l2, by_fit, by_column)
            worst = by_fit.max()
            if worst <= tolerance:
                return True
            if steps == _SHARED_STEPS and len(self.coef) > 1:
                return self._descend_apart(np.flatnonzero(by_fit > tolerance), alpha, tolerance)
            violating = by_column > tolerance
            drift = np.abs(self._working - self._hessian_weights).sum() / self._working.sum()
            stalled = worst > 0.5 * before and not (violating & ~self._member).any()
            if drift > (0.0 if stalled else _DRIFT):
                self._start_afresh(violating)
            new = np.flatnonzero(violating & ~self._member)
            room = max(_ADMITTED, len(self._set) // 2)
            self._include(new[np.argsort(-by_column[new], kind="stable")[:room]])
            self._extend_hessian()
            before = worst
            if not self._step(l1[self._set], l2[self._set], tolerance / 4):
                break
        return False

    def _descend_apart(self, slow: Array, alpha: float, tolerance: float) -> bool:
        """Give its own Hessian to each fit that the shared one suits badly."""
        done = True
        for index in slow:
            alone = Fits(self.problem, self.weights[[index]], self.coef[index])
            done &= alone.descend(alpha, tolerance)
            self.coef[index] = alone.coef[0]
        self._include(np.flatnonzero(self.coef.any(axis=0) & ~self._member))
        self._evaluate()
        return done

    def _include(self, new: Array) -> None:
        """Append columns to the working set, outside which all coefficients are zero."""
        self._columns[len(self._set) : len(self._set) + len(new)] = self.problem.columns[new]
        self._set = np.concatenate([self._set, new])
        self._member[new] = True

    def _evaluate(self) -> None:
        problem, size = self.problem, len(self._set)
        precision = problem.columns.dtype
        coef = self.coef.take(self._set, axis=1).astype(precision, copy=False)
        sums, self._working = np.zeros((2, len(coef))), np.zeros(len(problem.y))
        self.gradient = np.zeros_like(self.coef)
        for span, weights in self._slabs:
            eta = coef @ self._columns[:size, span] + problem.offset[span]
            deviance, score, curvature = problem.loss.terms(
                eta, problem.y[span], self._saturated[span]
            )
            kernels.weigh(weights, deviance, curvature, score, sums, self._working[span])
            with np.errstate(over="ignore", invalid="ignore"):  # such a step is taken back
                self.gradient += (
                    problem.columns[:, span] @ score.astype(precision, copy=False).T
                ).T
        self.deviance, self.held_out = sums
        self._working /= len(coef)

    def _start_afresh(self, violating: Array) -> None:
        """Drop the Hessian, and with it the columns that were admitted in vain."""
        self._hessian, self._hessian_weights = np.zeros((0, 0)), self._working
        wanted = self._member & (violating | self.coef.any(axis=0) | (self.problem.factors == 0))
        if wanted.sum() < 0.8 * len(self._set):
            self._set, self._member = self._set[:0], np.zeros_like(wanted)
            self._include(np.flatnonzero(wanted))

    def _extend_hessian(self) -> None:
        known, size = len(self._hessian), len(self._set)
        if known == size:
            return
        weights = self._hessian_weights.astype(self._columns.dtype)
        hessian = np.zeros((size, size))
        for span, _ in self._slabs:
            columns = self._columns[:size, span]
            if known:
                hessian[known:] += (columns[known:] * weights[span]) @ columns.T
            else:
                weighed = columns * np.sqrt(weights[span])
                hessian += weighed @ weighed.T
        hessian[:known, known:] = hessian[known:, :known].T
        hessian[:known, :known] = self._hessian[:known, :known]
        if self._columns.dtype == np.float32:
            # Rounding must not make nearly dependent columns look indefinite.
            hessian[range(known, size), range(known, size)] *= 1 + self._slack
        self._hessian = hessian

    def _step(self, l1: Array, l2: Array, tolerance: float) -> bool:
        """Take one step in every fit, halving it for those whose objective rises."""
        start = self.coef.take(self._set, axis=1)
        target, gradient = start.copy(), self.gradient.take(self._set, axis=1)
        kernels.minimise(self._hessian, target, gradient, l1, l2, tolerance)
        bound = self.deviance + 2 * np.abs(start) @ l1 + start**2 @ l2
        bound += self._slack * np.abs(bound)
        for halvings in range(61):
            self.coef[:, self._set] = target
            self._evaluate()
            worse = ~(self.deviance + 2 * np.abs(target) @ l1 + target**2 @ l2 <= bound)
            if not worse.any():
                break
            target[worse] = start[worse] + (target[worse] - start[worse]) * (halvings < 59) / 2
        return not np.array_equal(target, start)
