"""A rough estimate from some rows, good enough to expand all rows at."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from modac.glm import Array, Loss, Quadratic, Rows, Totals, solve, sums


def rough_fit(
    blocks: Sequence[Rows], loss: Loss, constant_coef: Array, before: Quadratic | None = None
) -> tuple[Array, Array]:
    """The estimate and a factor of its covariance. `before` stands for earlier rows."""
    totals = Totals.of(blocks, loss)
    p, n, null = len(constant_coef), max(totals.rows, 1), constant_coef * totals.intercept(loss)
    point = last = null if before is None else before.point
    center, least, penalty = sums.column_means(max(blocks, key=len), constant_coef), np.inf, None
    factor = np.zeros((p, 0))
    for _ in range(12):
        quadratic = sums.expand(blocks, loss, point, constant_coef, center)[0]
        quadratic = quadratic if before is None else quadratic + before
        if not quadratic.deviance < least:
            point = last + (point - last) / 4
            continue
        # One row's worth of ridge keeps a level that is rare in these rows from running away.
        if penalty is None:
            squares = np.diag(quadratic.gram)
            empty = squares <= quadratic.floor
            penalty = (constant_coef == 0) * squares / n + quadratic.weight / n * empty
        gram, score = quadratic.gram + np.diag(penalty), quadratic.score - penalty * point
        fit = solve(replace(quadratic, gram=gram, score=score))
        last, point, factor, least = point, fit.coef, fit.factor, quadratic.deviance
        if fit.decrement < 2 * p * (1.0 if loss.unit_scale else abs(least) / n):  # its own error
            return point, factor
    return last, factor
