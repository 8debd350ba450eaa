"""Proximal Newton for several lasso fits at once, which differ only in their row weights.

Each fit minimises, over the coefficients b of standardised columns,

    sum_i w_i deviance_i(b) / 2 + alpha * sum_j factor_j (l1_wt |b_j| + (1 - l1_wt) b_j^2 / 2)

with weights that sum to 1: glmnet's objective. The folds of a cross-validation walk down the path
together and share one Hessian, so that a step for all of them reads the columns once.
"""

from dataclasses import dataclass

import numpy as np

from modac.glm import Array, Loss
from modac.lasso import kernels

# With correlated columns all violate the KKT conditions at once, and most stop once a few enter.
_ADMITTED = 24
_SHARED_STEPS, _MAX_STEPS = 8, 200
# Evaluations that a descent gets where Fisher scoring may crawl, as towards a link's edge.
_MOST_EVALUATIONS = 100
_DRIFT = 0.1
_SLAB_CELLS = 2**18


@dataclass(frozen=True)
class LassoProblem:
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

    def __init__(self, problem: LassoProblem, weights: Array, coef: Array) -> None:
        self.problem, self.weights = problem, weights
        p, n = problem.columns.shape
        self.coef = np.array(np.broadcast_to(coef, (len(weights), p)), order="C")
        self._saturated = problem.loss.saturated(problem.y)
        self._rounding = 10 * float(np.finfo(problem.columns.dtype).eps)
        height = max(_SLAB_CELLS // max(p, 8 * len(weights)), 512)
        self._slabs = [slice(top, min(top + height, n)) for top in range(0, n, height)]
        # Outside the working set, all coefficients are zero.
        self._every, self._member = np.arange(p), self.coef.any(axis=0) | (problem.factors == 0)
        self._set = np.flatnonzero(self._member)
        self._evaluations = 0
        self._evaluate()
        self._hessian, self._known, self._hessian_weights = np.empty((0, 0)), 0, self._working

    def descend(self, alpha: float, tolerance: float) -> bool:
        """Step until no KKT condition at `alpha` is off by more than `tolerance`."""
        l1 = alpha * self.problem.l1_wt * self.problem.factors
        l2 = alpha * (1 - self.problem.l1_wt) * self.problem.factors
        before, self._evaluations = np.inf, 0
        for steps in range(_MAX_STEPS):
            by_fit, by_column = np.zeros(len(self.coef)), np.zeros(len(l1))
            kernels.violations(self.coef, self.gradient, l1, l2, by_fit, by_column)
            worst = by_fit.max()
            if worst <= tolerance:
                return True
            if steps == _SHARED_STEPS and len(self.coef) > 1:
                return self._descend_apart(np.flatnonzero(by_fit > tolerance), alpha, tolerance)
            violating = by_column > tolerance
            drift = kernels.drift(self._working, self._hessian_weights)
            stalled = worst > 0.5 * before and not (violating & ~self._member).any()
            if drift > (0.0 if stalled else _DRIFT):
                self._start_afresh(violating)
            new = np.flatnonzero(violating & ~self._member)
            room = max(_ADMITTED, len(self._set) // 2)
            self._include(new[np.argsort(-by_column[new], kind="stable")[:room]])
            self._extend_hessian()
            before = worst
            spent = self.problem.loss.scoring_may_stall and self._evaluations > _MOST_EVALUATIONS
            if spent or not self._step(l1, l2, tolerance / 4):
                break
        return False

    def _descend_apart(self, slow: Array, alpha: float, tolerance: float) -> bool:
        """Give its own Hessian to each fit that the shared one suits badly."""
        done = True
        for index in slow:
            alone = Fits(self.problem, self.weights[[index]], self.coef[index])
            done &= alone.descend(alpha, tolerance)
            self.coef[index] = alone.coef[0]
            if self.problem.loss.scoring_may_stall and not done:
                break
        self._include(np.flatnonzero(self.coef.any(axis=0) & ~self._member))
        self._evaluate()
        return done

    def _include(self, new: Array) -> None:
        self._set = np.concatenate([self._set, new])
        self._member[new] = True

    def _evaluate(self) -> None:
        problem, columns = self.problem, self.problem.columns
        self._evaluations += 1
        sums, self._working = np.zeros((2, len(self.coef))), np.empty(len(problem.y))
        # Through a bytearray, because NumPy gives up the GIL to zero even this much.
        self.gradient = np.frombuffer(bytearray(self.coef.nbytes)).reshape(self.coef.shape)
        loss, outputs = problem.loss, (sums, self._working, self.gradient)
        for span in self._slabs:
            slab = columns, span.start, self._every, self.weights
            y, offset, saturated = problem.y[span], problem.offset[span], self._saturated[span]
            if loss.kind is not None:
                kernels.evaluate(*slab, self.coef, loss.kind, y, offset, saturated, *outputs)
                continue
            eta = np.empty((len(self.coef), len(y)))
            kernels.predict(columns, span.start, self.coef, offset, eta)
            kernels.accumulate(*slab, *loss.terms(eta, y, saturated), *outputs)
        self.deviance, self.held_out = sums

    def _start_afresh(self, violating: Array) -> None:
        """Drop the Hessian, and with it the columns that were admitted in vain."""
        self._known, self._hessian_weights = 0, self._working
        self._member &= violating | self.coef.any(axis=0) | (self.problem.factors == 0)
        self._set = np.flatnonzero(self._member)

    def _extend_hessian(self) -> None:
        known, size = self._known, len(self._set)
        if size > len(self._hessian):
            room = min(max(2 * size, 256), len(self._member))
            self._hessian, old = np.empty((room, room)), self._hessian
            self._hessian[:known, :known] = old[:known, :known]
        if size > known:
            # The margin keeps rounding from making nearly dependent columns look indefinite.
            columns, weights = self.problem.columns, self._hessian_weights
            kernels.extend(columns, self._set, known, weights, self._rounding, self._hessian)
            self._known = size

    def _objective(self, l1: Array, l2: Array) -> Array:
        total = self.deviance.copy()
        kernels.add_penalties(self.coef, l1, l2, total)
        return total

    def _step(self, l1: Array, l2: Array, tolerance: float) -> bool:
        """Take one step in every fit, halving it for those whose objective rises."""
        before, start = self._objective(l1, l2), self.coef.tobytes()
        bound = before + (self._rounding + 1e-10) * np.abs(before)
        kernels.minimise(self._hessian, self._set, self.gradient, l1, l2, tolerance, self.coef)
        for halvings in range(61):
            self._evaluate()
            worse = ~(self._objective(l1, l2) <= bound)
            if not worse.any():
                break
            origin = np.frombuffer(start).reshape(self.coef.shape)[worse]
            self.coef[worse] = origin + (self.coef[worse] - origin) * (halvings < 59) / 2
        return self.coef.tobytes() != start
