"""Choose the penalty, and fit the lasso to one partition's rows."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from modac.glm import Array, Loss, Rows
from modac.lasso import kernels, row_kernels
from modac.lasso.adaptive import adaptive_problem
from modac.lasso.path import Fits, LassoProblem, Point

FOLDS = 10
# A coarse grid that stops early: glmnet spends most of its time on values that are never chosen.
_GRID_RATIO, _PATIENCE = 0.8, 3
# KKT tolerances as shares of alpha. Only the pilot that is returned needs to be exact.
_LOOSE, _TIGHT = 0.1, 1e-8
# On the grid, the next value of a polynomial in alpha is a weighted sum of its last few, newest
# first. These are the weights for a line and for a parabola, by Lagrange's formula.
_SUM = 1 + _GRID_RATIO + _GRID_RATIO**2
_LINE = np.array([1 + _GRID_RATIO, -_GRID_RATIO, 0.0])
_PARABOLA = np.array([_SUM, -_GRID_RATIO * _SUM, _GRID_RATIO**3])


@dataclass(frozen=True)
class Penalty:
    """`alpha` is a number, ``"cv"``, or ``"rule"`` for a value of order sqrt(log p / n)."""

    alpha: float | Literal["cv", "rule"] = "cv"
    l1_wt: float = 1.0
    adaptive: bool = False
    seed: int = 0


@dataclass(frozen=True)
class Curve:
    """Mean held-out deviance along the path, with its standard error over the folds."""

    alphas: Array
    deviance: Array
    error: Array


@dataclass(frozen=True)
class LassoFit:
    """Coefficients of the original columns; `nonzeros` leaves out the intercept."""

    coef: Array
    alpha: float
    nonzeros: int
    converged: bool = True
    curve: Curve | None = None


def fit_lasso(
    rows: Rows, loss: Loss, constant_coef: Array, start: Array, penalty: Penalty
) -> LassoFit:
    """Fit the lasso, with a free intercept if the model holds a constant.

    `start` is the null model, or some other point at which the deviance is finite.
    """
    rows = rows.with_weight()
    weights = rows.weights / rows.weights.sum()
    n, p = rows.x.shape
    mean, sd, columns = np.zeros(p), np.zeros(p), np.empty((p + 1, n))
    row_kernels.standardise(rows.x.dense(), weights, mean, sd, columns[1:])
    scale = np.divide(1.0, sd, out=np.zeros(p), where=sd > 0)
    constant = bool(constant_coef.any())
    columns[0] = constant
    if not constant:
        columns[1:] += (mean * scale)[:, None]
        mean[:] = 0.0

    # The intercept's row is all zero in a model without one, and a penalty keeps it out.
    factors = np.concatenate([[not constant], np.ones(p)])
    problem = LassoProblem(columns, rows.y, rows.offset, factors, penalty.l1_wt, loss)
    first = np.concatenate([[mean @ start], start * sd])
    fit = _tuned(problem, weights, first, penalty, int((sd > 0).sum()))
    if penalty.adaptive and fit.nonzeros:
        reduced, kept = adaptive_problem(problem, fit.coef)
        fit, coef = _tuned(reduced, weights, first[kept], penalty, len(kept) - 1), np.zeros(p + 1)
        coef[kept] = fit.coef
        fit = replace(fit, coef=coef)
    slopes = fit.coef[1:] * scale
    return replace(fit, coef=slopes + constant_coef * (fit.coef[0] - mean @ slopes))


def _tuned(
    problem: LassoProblem, weights: Array, start: Array, penalty: Penalty, p: int
) -> LassoFit:
    fits = Fits(problem, weights[None], start)
    # The size of a gradient's terms sets what is small, whatever the response's units.
    eta = start @ problem.columns + problem.offset
    noise = float(np.sqrt(weights @ problem.loss.terms(eta, problem.y).score ** 2))
    rounding = 1e-11 * noise
    if isinstance(penalty.alpha, str) or problem.factors[0] == 0 or not problem.loss.bounded:
        fits.descend(1e100, 1e3 * rounding)  # to the null model, where that is sure to be valid

    curve, alpha = None, penalty.alpha
    if alpha == "cv":
        curve, best = _cross_validate(fits, penalty.seed, p, 1e4 * rounding)
        if curve is not None:
            alpha = float(curve.alphas[np.argmin(curve.deviance)])
            fits = Fits(problem, weights[None], best)
    if isinstance(alpha, str):
        alpha = 0.5 * noise * float(np.sqrt(np.log(max(p, 2)) / len(weights)))
    share = _LOOSE if penalty.alpha == "rule" else _TIGHT
    converged = fits.descend(alpha, max(share * alpha * max(problem.l1_wt, 0.01), rounding))
    coef = fits.coef[0]
    return LassoFit(coef, alpha, int(np.count_nonzero(coef[1:])), converged, curve)


def fold_labels(n: int, seed: int) -> Array:
    """Balanced folds that depend on nothing but the number of rows and the seed."""
    return np.random.default_rng(seed).permutation(n) % FOLDS


def _cross_validate(null: Fits, seed: int, p: int, negligible: float) -> tuple[Curve | None, Array]:
    """Walk all folds down the path; give the curve and the full-data fit at its minimum.

    There is no curve where the rows are too few, or leave nothing to explain.
    """
    problem, weights = null.problem, null.weights[0]
    n = len(weights)
    penalised = problem.factors > 0
    steepest = np.max(np.abs(null.gradient[0, penalised]) / problem.factors[penalised])
    if n < 3 or steepest <= negligible:
        return None, null.coef[0]
    held = (fold_labels(n, seed) == np.arange(min(FOLDS, n))[:, None]) * weights
    train = weights - held
    train /= train.sum(axis=1, keepdims=True)
    # A fold that holds out the only events leaves nothing to fit.
    usable = ~problem.loss.on_boundary(train @ problem.y)
    held = held[usable]
    if len(held) < 2:
        return None, null.coef[0]
    shares = held.sum(axis=1)
    # Single precision halves the cost of the products, and is ample for loose fits once the null
    # model's intercept, which may dwarf all else, has moved into the offset.
    level = np.where(penalised, 0.0, null.coef[0])
    problem = replace(
        problem,
        columns=problem.columns.astype(np.float32 if 1e-9 < steepest < 1e9 else float, copy=False),
        offset=problem.offset + level[0] * problem.columns[0],
    )
    fits = Fits(problem, np.vstack([train[usable], weights]), null.coef[0] - level)

    mix = max(problem.l1_wt, 1e-3)
    smallest = (1e-4 if n > p else 1e-2) * mix
    alphas = (
        steepest / mix * _GRID_RATIO ** np.arange(1 + int(np.log(smallest) / np.log(_GRID_RATIO)))
    )
    losses: list[Array] = []
    best, at, lowest = null.coef[0], 0, np.inf
    recent: deque[Point] = deque(maxlen=3)
    for index, alpha in enumerate(alphas):
        converged = fits.descend(alpha, _LOOSE * alpha * mix, _next_on_path(recent))
        if not converged and problem.loss.scoring_may_stall and losses:
            break  # the path has met an edge, which would block it from here on
        recent.appendleft(fits.point)
        losses.append(fits.held_out[:-1] / shares)
        if losses[-1] @ shares < lowest:
            best, at, lowest = fits.coef[-1] + level, index, losses[-1] @ shares
        if index - at >= _PATIENCE or fits.deviance[-1] < 1e-3 * null.deviance[0]:
            break
    table, shares = np.minimum(losses, 1e100), shares / shares.sum()
    mean = table @ shares
    error = np.sqrt((table - mean[:, None]) ** 2 @ shares / (len(shares) - 1))
    return Curve(alphas[: len(mean)], mean, error), best


def _next_on_path(recent: Sequence[Point]) -> Point | None:
    """Extrapolate the latest fits, which come newest first, to the next penalty of the grid.

    The gradient is extrapolated with the coefficients. That shows which columns are about to
    enter, and leaves Newton's method so little to correct that one step is usually enough.
    """
    if len(recent) < 2:
        return None
    weights = _LINE if len(recent) == 2 else _PARABOLA
    new, old, oldest = recent[0], recent[1], recent[-1]
    guess = Point(np.empty_like(new.coef), np.empty_like(new.gradient))
    kernels.combine(weights, new.coef, old.coef, oldest.coef, guess.coef)
    kernels.combine(weights, new.gradient, old.gradient, oldest.gradient, guess.gradient)
    return guess
