"""A rough estimate from some rows, which is a good point at which to expand all of them."""

from dataclasses import dataclass, replace

import numpy as np

from modac.glm import Array, Loss, Partition, Quadratic, Rows, Totals, solve, sums
from modac.numerics.matrix import RowMatrix

# With so many rows for each column, a quasi-Newton step on their information gains about a digit.
_ROWS_PER_COLUMN = 12
# The fit of this share of the rows costs little beside one pass over all.
_CHEAP_SHARE = 1 / 60
# So many rows estimate a level's effect well enough for Newton's steps to be safe from there.
_ROWS_PER_LEVEL = 300
# The cells of a subsample that is to save costly passes. The first number, 8 MB, costs next to
# nothing to fetch, and the second is the most.
_FREE_CELLS, _MOST_CELLS = 2**20, 2**22
# With m rows of n, the second round's step is about ``sqrt(n) (p / m)^1.5`` standard errors long.
# One of this length makes it all but sure that the third round is the last.
_SECOND_STEP = 0.05
# A start need only be within its own sampling error, which takes far fewer steps than this.
_MAX_STEPS = 16
# A column is rare if its mean square is below this share of its largest square.
_RARE = 0.01
# The most that a step may change the predictor through a rare column.
_LONGEST_STEP = 2.5
# A step that fails has as a rule overshot by far, so only this share of it is tried next.
_SHORTENING = 0.25
# A subsample of more than this share of the rows would cost more than it saves.
_LARGEST_SHARE = 1 / 4


def subsample_size(n: int, p: int, allowed: int, has_cheap_passes: bool) -> int:
    """How many of n rows to fit first; 0 if too few are `allowed` to be of use."""
    least = _ROWS_PER_COLUMN * p
    if has_cheap_passes:
        size = min(max(least, int(_CHEAP_SHARE * n)), int(_LARGEST_SHARE * n))
    else:
        enough = int(p * (np.sqrt(n) / _SECOND_STEP) ** (2 / 3))
        size = min(max(least, _FREE_CELLS // p, min(enough, _MOST_CELLS // p)), n)
    if size <= allowed:
        return size
    return allowed if allowed >= least else 0


@dataclass(frozen=True)
class DrawSubsample:
    """A systematic sample of about `size` of all n rows, weighted to stand for that many.

    A row of a rare level has a greater chance, so that every dummy gets a fair start.
    """

    size: int
    n: int

    def __call__(self, partition: Partition) -> list[Rows]:
        return list(map(self._drawn, partition.blocks))

    def _drawn(self, rows: Rows) -> Rows:
        share = self.size / self.n
        copies = np.ones(len(rows)) if rows.copies is None else rows.copies
        # The levels together must not take much more than the sample's size.
        per_level = min(_ROWS_PER_LEVEL, self.size / rows.x.width)
        per_level_here = per_level * rows.represented / self.n
        chance = np.maximum(per_level_here / rows.x.rarest_counts(copies), share)
        chance = np.minimum(chance * copies, 1.0)
        places, hits = _systematic_sample(chance)
        drawn = rows.take(places)
        weights = drawn.weights * hits * share / chance[places]
        return Rows(drawn.x, drawn.y, weights, drawn.offset)


def _systematic_sample(chance: Array) -> tuple[Array, Array]:
    """The positions that are drawn, and how often each is.

    One point falls at random in each unit of the running sum of the chances, so that no period in
    the rows is picked out.
    """
    running = np.append(0.0, np.cumsum(chance))
    count = int(np.ceil(running[-1]))
    points = np.arange(count) + np.random.default_rng(len(chance)).random(count)
    hit = np.searchsorted(running, points[points < running[-1]], "right") - 1
    return np.unique(hit, return_counts=True)


def fit_subsample(
    rows: Rows, loss: Loss, constant_coef: Array, before: Quadratic | None = None
) -> tuple[Array, Array]:
    """Give an estimate and a factor of its covariance. `before` stands for earlier rows.

    One row's worth of ridge, and short steps, keep a rare level from running away.
    """
    totals = Totals.of([rows], loss)
    p, n = len(constant_coef), max(totals.rows, 1)
    point = constant_coef * totals.intercept(loss) if before is None else before.point
    center = sums.column_means(rows, constant_coef)
    quadratic = sums.expand([rows], loss, point, constant_coef, center)[0]
    ridge, longest = _restraints(quadratic, rows.x, n, loss)
    best, least, factor = point, np.inf, np.zeros((p, 0))
    for _ in range(_MAX_STEPS):
        if before is not None:
            quadratic += before
        penalised = quadratic.deviance + float(ridge @ point**2)
        if penalised < least:
            gram, score = quadratic.gram + np.diag(ridge), quadratic.score - ridge * point
            solution = solve(replace(quadratic, gram=gram, score=score))
            best, least, factor = point, penalised, solution.factor
            point = best + (solution.coef - best).clip(-longest, longest)
            # Sampling error alone lowers the deviance by about p times the dispersion.
            dispersion = 1.0 if loss.unit_scale else abs(least) / n
            if solution.decrement < 2 * p * dispersion:
                return point, factor
        else:
            point = best + _SHORTENING * (point - best)
        quadratic = sums.expand([rows], loss, point, constant_coef, center)[0]
    return best, factor


def _restraints(quadratic: Quadratic, x: RowMatrix, n: int, loss: Loss) -> tuple[Array, Array]:
    """Each coefficient's ridge, and its longest step.

    The ridge is the information of one typical row; for a rare column, of its most extreme row.
    """
    largest = np.zeros(x.width)  # each column's largest distance from its centre
    for _, slab in x.dense_slabs():
        above, below = slab.max(axis=0) - quadratic.center, quadratic.center - slab.min(axis=0)
        largest = np.maximum(largest, np.maximum(above, below))
    is_constant = np.diag(quadratic.gram) <= quadratic.floor
    largest = np.where(is_constant, 1.0, largest)
    of_typical_row = np.diag(quadratic.gram) / n
    of_extreme_row = quadratic.weight / n * largest**2

    is_slope = quadratic.constant_coef == 0
    is_rare = (of_typical_row < _RARE * of_extreme_row) & (not loss.quadratic)
    ridge = is_slope * np.where(is_rare, of_extreme_row, of_typical_row)
    return ridge, np.where(is_rare & is_slope, _LONGEST_STEP / largest, np.inf)
