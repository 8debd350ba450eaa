"""Proximal Newton for several lasso fits at once, which differ only in their row weights.

Each fit minimises, over the coefficients b of standardised columns,

    sum_i w_i deviance_i(b) / 2 + alpha * sum_j factor_j (l1_wt |b_j| + (1 - l1_wt) b_j^2 / 2)

with weights that sum to 1: glmnet's objective. The folds of a cross-validation walk down the path
together and share one Hessian, so that a step for all of them reads the columns once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modac.glm import Array, Loss
from modac.lasso import kernels, row_kernels

_SHARED_STEPS, _MAX_STEPS = 8, 200
# Evaluations that a descent gets where Fisher scoring may crawl, as towards a link's edge.
_MOST_EVALUATIONS = 100
# A step that is halved so often has no digits left.
_MOST_HALVINGS = 59
# The Hessian is computed anew once the working weights have changed by this share.
_DRIFT = 0.1
# The quadratic of a step is minimised to this share of the tolerance, to leave room for its error.
_INNER_SHARE = 0.25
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


class Point(NamedTuple):
    """The coefficients of several fits, one a row, and the log-likelihood's gradient there."""

    coef: Array
    gradient: Array

    def violations(self, l1: Array, l2: Array) -> tuple[Array, Array]:
        """The largest violation of the KKT conditions in each fit, and in each column."""
        by_fit, by_column = np.zeros(len(self.coef)), np.zeros(len(l1))
        kernels.violations(self.coef, self.gradient, l1, l2, by_fit, by_column)
        return by_fit, by_column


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
        # A step moves only the columns of the working set, and the Hessian has only those.
        self._every, self._set = np.arange(p), np.arange(0)
        self._evaluations = 0
        self._evaluate()
        self._hessian, self._known, self._hessian_weights = np.empty((0, 0)), 0, self._working

    @property
    def point(self) -> Point:
        """Where the fits are now. Later steps leave its arrays as they are."""
        return Point(self.coef, self.gradient)

    def descend(self, alpha: float, tolerance: float, guess: Point | None = None) -> bool:
        """Step until no KKT condition at `alpha` is off by more than `tolerance`.

        The first step starts from the `guess`, which is taken on trust. A fit that this makes worse
        goes back, so a bad guess costs only time.
        """
        l1 = alpha * self.problem.l1_wt * self.problem.factors
        l2 = alpha * (1 - self.problem.l1_wt) * self.problem.factors
        before, self._evaluations, inner = np.inf, 0, _INNER_SHARE * tolerance
        if guess is not None:
            by_column = guess.violations(l1, l2)[1]
            self._update_hessian(guess.coef, by_column, inner, _DRIFT)
            self._step(guess, l1, l2, inner, most_halvings=0)
        for taken in range(_MAX_STEPS):
            by_fit, by_column = self.point.violations(l1, l2)
            worst = by_fit.max()
            if worst <= tolerance:
                return True
            if taken == _SHARED_STEPS and len(self.coef) > 1:
                return self._descend_apart(np.flatnonzero(by_fit > tolerance), alpha, tolerance)
            stalled = (
                worst > 0.5 * before and np.delete(by_column, self._set).max(initial=0) <= tolerance
            )
            self._update_hessian(self.coef, by_column, tolerance, 0.0 if stalled else _DRIFT)
            before = worst
            spent = self.problem.loss.scoring_may_stall and self._evaluations > _MOST_EVALUATIONS
            if spent or not self._step(self.point, l1, l2, inner, _MOST_HALVINGS):
                break
        return False

    def _descend_apart(self, slow: Array, alpha: float, tolerance: float) -> bool:
        """Give its own Hessian to each fit that the shared one suits badly."""
        done, self.coef = True, self.coef.copy()
        for index in slow:
            alone = Fits(self.problem, self.weights[[index]], self.coef[index])
            done &= alone.descend(alpha, tolerance)
            self.coef[index] = alone.coef[0]
            if self.problem.loss.scoring_may_stall and not done:
                break
        self._evaluate()
        return done

    def _evaluate(self) -> None:
        problem, columns = self.problem, self.problem.columns
        self._evaluations += 1
        sums, self._working = np.zeros((2, len(self.coef))), np.empty(len(problem.y))
        self.gradient = _writable(bytes(self.coef.nbytes), self.coef.shape)
        loss, outputs = problem.loss, (sums, self._working, self.gradient)
        for span in self._slabs:
            slab = columns, span.start, self._every, self.weights
            y, offset, saturated = problem.y[span], problem.offset[span], self._saturated[span]
            if loss.kind is not None:
                row_kernels.evaluate(*slab, self.coef, loss.kind, y, offset, saturated, *outputs)
                continue
            eta = np.empty((len(self.coef), len(y)))
            row_kernels.predict(columns, span.start, self.coef, offset, eta)
            row_kernels.accumulate(*slab, *loss.terms(eta, y, saturated), *outputs)
        self.deviance, self.held_out = sums

    def _update_hessian(self, start: Array, by_column: Array, limit: float, drift: float) -> None:
        """Cover the columns that `start` uses, and the worst whose violation is above `limit`.

        If the working weights have changed by more than `drift`, the Hessian is dropped first, and
        with it the columns that were admitted in vain.
        """
        if kernels.drift(self._working, self._hessian_weights) > drift:
            self._known, self._hessian_weights = 0, self._working
        factors, members = self.problem.factors, np.empty_like(self._every)
        size = kernels.admit(
            self.coef, start, factors, by_column, limit, self._set, self._known, members
        )
        self._set = members[:size]
        self._extend_hessian()

    def _extend_hessian(self) -> None:
        known, size = self._known, len(self._set)
        if size > len(self._hessian):
            room = min(max(2 * size, 256), len(self._every))
            self._hessian, old = np.empty((room, room)), self._hessian
            self._hessian[:known, :known] = old[:known, :known]
        if size > known:
            # The margin keeps rounding from making nearly dependent columns look indefinite.
            columns, weights = self.problem.columns, self._hessian_weights
            row_kernels.extend(columns, self._set, known, weights, self._rounding, self._hessian)
            self._known = size

    def _objective(self, l1: Array, l2: Array) -> Array:
        total = self.deviance.copy()
        kernels.add_penalties(self.coef, l1, l2, total)
        return total

    def _step(
        self, start: Point, l1: Array, l2: Array, tolerance: float, most_halvings: int
    ) -> bool:
        """Take Newton's step from `start` in every fit, and tell whether any has moved.

        A fit whose objective rises is drawn halfway back each time, and in the end all the way.
        """
        before, origin = self._objective(l1, l2), self.coef
        bound = before + (self._rounding + 1e-10) * np.abs(before)
        self.coef = _writable(start.coef.tobytes(), origin.shape)
        kernels.minimise(self._hessian, self._set, start.gradient, l1, l2, tolerance, self.coef)
        for halvings in range(most_halvings + 2):
            self._evaluate()
            worse = ~(self._objective(l1, l2) <= bound)
            if not worse.any():
                break
            halfway = (origin[worse] + self.coef[worse]) / 2
            self.coef[worse] = halfway if halvings < most_halvings else origin[worse]
        return self.coef.tobytes() != origin.tobytes()


def _writable(content: bytes, shape: tuple[int, ...]) -> Array:
    """A new array. NumPy itself would give up the GIL to copy or to zero even a small one."""
    return np.frombuffer(bytearray(content)).reshape(shape)
