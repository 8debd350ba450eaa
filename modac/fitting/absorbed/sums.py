"""The sums of a model with absorbed effects, over rows in any order.

The linear predictor is ``X b + D a + offset``, where D has the factors' dummies. With the working
weights W and the weighted score residuals r, one pass sums X'WX and X'r, and by level D'WD, D'WX
and D'r. Taking the Schur complement of D'WD leaves::

    M = (D'WD)^-1 D'WX        the regression of X on the dummies; for one factor, its levels' means
    J = X'WX - X'WD M         the information of b, with the effects profiled out
    s = X'r  - M'D'r          and its score

At fixed b, Newton's step for the effects is ``(D'WD)^-1 D'r``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from modac.glm import Array, Loss, Partition, Quadratic, Rows
from modac.glm.absorbed import LevelIndex, by_row, has_all
from modac.glm.observed import positive_observed
from modac.glm.rows import in_runs
from modac.glm.sums import Additive, Several
from modac.numerics.codes import Codes, NumberedTotals, sums_by_code
from modac.numerics.dummies import CrossWeights, DummyGram, factor_pairs
from modac.numerics.matrix import RowMatrix
from modac.numerics.quadratic import RESOLUTION, ROUNDING
from modac.numerics.solution import ROUNDING_LIMIT
from modac.sources.execution import add_up

# The share of a column's sum of squares that the regression on the dummies may leave unsolved. Its
# square root is the error of M, and J's own error is of this order: far below its rounding error.
UNSOLVED = 1e-18
# The same for a step of the effects in a nonlinear model, where the next pass corrects it.
_UNSOLVED_STEP = 1e-8
# The share of Pearson's statistic that is rounding error in the levels' sums of residuals.
_RESIDUAL_ROUNDING = 1e-28
# A column has lost too many digits if the dummies leave less than this share of it.
_LEAST_LEFT = 100 * ROUNDING / ROUNDING_LIMIT


@dataclass(frozen=True)
class SumsByLevel(Additive):
    """What a block of rows adds to a pass.

    `by_level` has D'W1, D'r and D'WX, and `cross` the weights of each pair of factors.
    """

    gram: Array
    score: Array
    deviance: float
    pearson: float
    by_level: NumberedTotals
    cross: Several


@dataclass(frozen=True)
class SumWithEffects:
    """The task that gives `SumsByLevel`.

    Attributes
    ----------
    is_observed
        Whether W is the observed curvature, as far as that is positive, or else the expected one.
    used, effects
        Whether each level's rows count, and its effect a.
    point, basis
        The coefficients b. If there is a basis, they and all else are for ``X @ basis``.
    center
        What is taken from each column before it is multiplied. The dummies make up for it.
    explained, fitted
        The positions of any columns that the dummies explain all but wholly, and M of those as an
        earlier pass found it. Taking ``D M`` off row by row, and not from the sums, keeps their
        digits.
    """

    loss: Loss
    is_observed: bool
    index: LevelIndex
    used: Array
    effects: Array
    point: Array
    basis: Array | None
    center: Array
    explained: Array
    fitted: Array

    def __call__(self, partition: Partition) -> SumsByLevel:
        return add_up(map(self._sum_block, in_runs(partition.blocks)))

    def _sum_block(self, rows: Rows) -> SumsByLevel:
        placed = self.index.placed(rows.absorbed)
        x = rows.x if self.basis is None else rows.x.times(self.basis)
        eta = x @ self.point
        eta += rows.offset
        eta += by_row(placed, self.effects)
        terms, is_used = self.loss.terms(eta, rows.y), has_all(placed, self.used)
        prior = rows.weights if is_used is None else rows.weights * is_used
        curvature = terms.curvature
        if self.is_observed:
            curvature = positive_observed(self.loss, eta, rows.y, curvature)
        with np.errstate(all="ignore"):  # a point that is far off may overflow
            weights, residuals = prior * curvature, prior * terms.score
            x, order = self._with_digits_kept(x, placed)
            center, back = self.center[order], np.argsort(order)
            by_level = []
            for one in placed:
                sums = np.empty((len(one.keys), 2 + x.width))
                sums[:, 0], sums[:, 1] = one.sums(weights), one.sums(residuals)
                sums[:, 2 + order] = x.sums_by(one, weights, center)
                by_level.append(sums)
            return SumsByLevel(
                gram=x.gram(weights, center)[np.ix_(back, back)],
                score=x.rmatvec(residuals, center)[back],
                deviance=float(np.dot(prior, terms.deviance)),
                pearson=float(np.dot(residuals, terms.score / terms.curvature)),
                by_level=self.index.totals(placed, by_level),
                cross=Several(
                    self._cross(placed, pair, weights) for pair in factor_pairs(len(placed))
                ),
            )

    def _with_digits_kept(self, x: RowMatrix, placed: Sequence[Codes]) -> tuple[RowMatrix, Array]:
        """Give X with the `explained` columns' residuals, and the new order of its columns."""
        is_explained = np.isin(np.arange(x.width), self.explained)
        if not is_explained.any():
            return x, np.arange(x.width)
        residuals = RowMatrix.of(x.select(is_explained).dense() - by_row(placed, self.fitted))
        return x.select(~is_explained).beside(residuals), np.argsort(is_explained, kind="stable")

    def _cross(
        self, placed: Sequence[Codes], pair: tuple[int, int], weights: Array
    ) -> CrossWeights:
        """Sum the weights by pairs of levels, unless the possible pairs outnumber the rows."""
        one, other = (placed[k] for k in pair)
        first, second, width = one.codes, other.codes, len(other.keys)
        if (cells := len(one.keys) * width) <= len(weights):
            table = sums_by_code(first * width + second, cells, weights)
            filled = np.flatnonzero(table)
            (first, second), weights = np.divmod(filled, width), table[filled]
        rows, columns = (self.index.spans[k] for k in pair)
        part = (
            (one.keys - rows.start).astype(np.int32).take(first),
            (other.keys - columns.start).astype(np.int32).take(second),
            weights,
        )
        return CrossWeights((rows.stop - rows.start, columns.stop - columns.start), (part,))


@dataclass(frozen=True)
class ProfileExpansion:
    """What a whole pass tells of the coefficients, and of the effects.

    Attributes
    ----------
    quadratic
        J and s, with the deviance of the pass, which is before the effects take their steps.
    effects, steps
        Those of the pass, and Newton's step from there.
    dummies, residuals
        D'WD and D'r.
    means
        M.
    explained
        The positions of the columns that lose too many digits to the dummies.
    """

    quadratic: Quadratic
    pearson: float
    effects: Array
    steps: Array
    dummies: DummyGram
    residuals: Array
    means: Array
    explained: Array

    @classmethod
    def of(cls, task: SumWithEffects, sums: SumsByLevel, guess: Array | None) -> "ProfileExpansion":
        """Solve the total of `task` over all rows. `guess` is an earlier M, to start from."""
        index, p, by_level = task.index, len(task.point), sums.by_level.sums
        weights, residuals, of_columns = by_level[:, 0], by_level[:, 1], by_level[:, 2:]
        dummies = DummyGram(index.spans, weights, [cross.table for cross in sums.cross])

        # What the task has taken off the columns is part of M. The first factor holds the centre.
        taken = np.zeros((len(index), p))
        taken[index.spans[0]] = task.center
        taken[:, task.explained] += task.fitted
        squares = np.abs(np.diag(sums.gram))
        rest = dummies.solve(
            of_columns, UNSOLVED * squares, None if guess is None else guess - taken
        )
        means = taken + rest
        # In this form an error in M enters J only as its square.
        between = rest.T @ (2 * of_columns - dummies @ rest)
        gram = sums.gram - (between + between.T) / 2

        # An aliased column leaves only rounding error, which grows with the raw column's size.
        raw_squares = np.abs(np.diag(gram)) + weights @ means**2
        quadratic = Quadratic(
            gram=gram,
            score=sums.score - rest.T @ residuals,
            deviance=sums.deviance,
            point=task.point,
            constant_coef=np.zeros(p),
            center=np.zeros(p),
            floor=RESOLUTION * raw_squares + ROUNDING * squares,
        )
        explained = np.union1d(
            task.explained, np.flatnonzero(np.diag(gram) < _LEAST_LEFT * squares)
        )
        steps = _step(dummies, residuals, sums.pearson, is_exact=task.loss.quadratic)
        return cls(
            quadratic, sums.pearson, task.effects, steps, dummies, residuals, means, explained
        )

    @property
    def gain(self) -> float:
        """The fall in deviance that the steps promise."""
        return float(self.residuals @ self.steps)

    def damped_steps(self, limit: float) -> Array:
        """Give steps that go downhill, and are each no longer than about `limit`.

        As in Levenberg's method, a level's weight is raised by ``|D'r| / limit``. That shortens the
        long steps, where the likelihood is flat, and hardly changes the others.
        """
        if np.abs(self.steps).max() <= limit:
            return self.steps
        weights = self.dummies.weights + np.abs(self.residuals) / limit
        return _step(replace(self.dummies, weights=weights), self.residuals, self.pearson)


def _step(dummies: DummyGram, residuals: Array, pearson: float, is_exact: bool = False) -> Array:
    has_weight = dummies.weights > 0
    size = np.sum(residuals[has_weight] ** 2 / dummies.weights[has_weight])
    allowed = (UNSOLVED if is_exact else _UNSOLVED_STEP) * size + _RESIDUAL_ROUNDING * pearson
    return dummies.solve(residuals[:, None], np.array([allowed]))[:, 0]
