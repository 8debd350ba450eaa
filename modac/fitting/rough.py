"""A rough estimate from some rows, good enough to expand all rows at."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from modac.glm import Array, Loss, Quadratic, Rows, Totals, solve, sums
from modac.glm.sparse import SparseRows


def rough_fit(
    blocks: Sequence[Rows], loss: Loss, constant_coef: Array, before: Quadratic | None = None
) -> tuple[Array, Array]:
    """The estimate and a factor of its covariance. `before` stands for earlier rows."""
    totals = Totals.of(blocks, loss)
    p, n, null = len(constant_coef), max(totals.rows, 1), constant_coef * totals.intercept(loss)
    point = last = null if before is None else before.point
    center, least, penalty = sums.column_means(max(blocks, key=len), constant_coef), np.inf, None
    factor = np.zeros((p, 0))
    reach = np.max([_reach(rows.x, center) for rows in blocks], axis=0)
    for _ in range(16):
        quadratic = sums.expand(blocks, loss, point, constant_coef, center)[0]
        if penalty is None:
            # One row's worth of ridge, and short steps, keep a rare level from running away.
            squares, weight = np.diag(quadratic.gram) / n, quadratic.weight / n
            reach = np.where(n * squares <= quadratic.floor, 1.0, reach)
            is_rare = (squares < 0.01 * weight * reach**2) & (not loss.quadratic)
            penalty = (constant_coef == 0) * np.where(is_rare, weight * reach**2, squares)
            longest = np.where(is_rare & (constant_coef == 0), 2.5 / reach, np.inf)
        quadratic = quadratic if before is None else quadratic + before
        if not (value := quadratic.deviance + penalty @ point**2) < least:
            point = last + (point - last) / 4
            continue
        gram, score = quadratic.gram + np.diag(penalty), quadratic.score - penalty * point
        fit = solve(replace(quadratic, gram=gram, score=score))
        last, factor, least = point, fit.factor, value
        point = last + (fit.coef - last).clip(-longest, longest)
        if fit.decrement < 2 * p * (1.0 if loss.unit_scale else abs(least) / n):  # its own error
            return point, factor
    return last, factor


def _reach(x: Any, center: Array) -> Array:
    """How far each column gets from its centre."""
    if isinstance(x, SparseRows):
        return x.largest(center * x.full).max(axis=0)
    return np.maximum(
        x.max(axis=0, initial=-np.inf) - center, center - x.min(axis=0, initial=np.inf)
    ).clip(0)
