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
    """The current coefficients of several fits, with what is known at them."""

    _hessian: Array | None
    _working: Array

    def __init__(self, problem: Problem, weights: Array, coef: Array) -> None:
        self.problem, self.weights = problem, weights
        self.coef = np.array(np.broadcast_to(coef, (len(weights), len(problem.factors))), order="C")
        self._saturated = problem.loss.saturated(problem.y)
        self._choose(self.coef.any(axis=0) | (problem.factors == 0))
        self._evaluate()
        self._differentiate()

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
            if not self._admit(by_column > tolerance, by_column) and worst > 0.5 * before:
                self._hessian = None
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
        self._choose(self._member | self.coef.any(axis=0))
        self._evaluate()
        self._differentiate()
        return done

    def _choose(self, member: Array) -> None:
        """Set the working set. Past half of the columns, copying them costs more than it saves."""
        everything = 2 * member.sum() > len(member)
        self._member = member | everything
        self._set = np.flatnonzero(self._member)
        self._columns = self.problem.columns if everything else self.problem.columns[self._set]
        self._hessian = None

    def _admit(self, violating: Array, gaps: Array) -> bool:
        new = np.flatnonzero(violating & ~self._member)
        if not len(new):
            return False
        room = max(_ADMITTED, len(self._set) // 2)
        member = self._member.copy()
        member[new[np.argsort(-gaps[new], kind="stable")[:room]]] = True
        self._choose(member)
        return True

    def _evaluate(self) -> None:
        eta = self.coef[:, self._set] @ self._columns
        eta += self.problem.offset
        self.terms = self.problem.loss.terms(eta, self.problem.y, self._saturated)
        self.deviance = np.einsum("fi,fi->f", self.weights, self.terms.deviance)

    def _differentiate(self) -> None:
        self.gradient = (self.weights * self.terms.score) @ self.problem.columns.T

    def _refresh_hessian(self) -> Array:
        working = np.einsum("fi,fi->i", self.weights, self.terms.curvature) / len(self.coef)
        if self._hessian is None or np.abs(working - self._working).sum() > 0.1 * working.sum():
            self._working = working
            weighed = self._columns * np.sqrt(working)
            self._hessian = weighed @ weighed.T
        return self._hessian

    def _step(self, l1: Array, l2: Array, tolerance: float) -> bool:
        """Take one step in every fit, halving it for those whose objective rises."""
        start = self.coef.take(self._set, axis=1)
        target, gradient = start.copy(), self.gradient.take(self._set, axis=1)
        kernels.minimise(self._refresh_hessian(), target, gradient, l1, l2, tolerance)
        bound = self.deviance + 2 * np.abs(start) @ l1 + start**2 @ l2
        bound += 1e-10 * np.abs(bound)
        for halvings in range(61):
            self.coef[:, self._set] = target
            self._evaluate()
            worse = ~(self.deviance + 2 * np.abs(target) @ l1 + target**2 @ l2 <= bound)
            if not worse.any():
                break
            target[worse] = start[worse] + (target[worse] - start[worse]) * (halvings < 59) / 2
        self._differentiate()
        return not np.array_equal(target, start)
