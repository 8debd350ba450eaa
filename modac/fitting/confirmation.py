"""What a pass near the MLE brings along, so that it can be the last.

For the logistic and Poisson losses, a change of t in a row's predictor changes its working weight
by at most a factor of ``exp(t)``. So if a Newton step of d standard errors moves no predictor by
more than t, it ends within about ``d t / 2`` of the MLE, and no standard error changes by more than
a factor of ``exp(t / 2)``.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from modac.fitting.measures import FitMeasures
from modac.glm import Array, Loss, Partition, Quadratic, Rows, Solution
from modac.glm.convergence import CLOSE, SWING, is_precise
from modac.glm.rows import MappedPartition
from modac.glm.sparse import SparseRows, column_sums
from modac.method.densities import CombinedDensity
from modac.method.steps import NextRound
from modac.numerics.jit import kernel


@dataclass(frozen=True)
class Yardstick:
    """Measures a centred row by its columns' `spread`, and less along their main `directions`.

    That comes close to its leverage at a small part of the cost. `shares` are those by which the
    squared length along each direction counts.
    """

    center: Array
    spread: Array
    directions: Array
    shares: Array

    @classmethod
    def of(cls, quadratic: Quadratic, count: int = 4) -> "Yardstick":
        spread = np.sqrt(np.maximum(np.diag(quadratic.gram), 1e-100))
        p, scaled = len(spread), quadratic.gram / np.outer(spread, spread)
        if not (count and count < p and np.isfinite(scaled).all()):
            return cls(quadratic.center, spread, np.zeros((0, p)), np.zeros(0))
        values, vectors = linalg.eigh(scaled, subset_by_index=(p - count - 1, p - 1))
        shares = np.clip(values[0] / np.maximum(values[1:], 1e-100), 1e-4, 1.0)
        return cls(quadratic.center, spread, vectors[:, 1:].T, shares)

    def dual(self, step: Array) -> float:
        """The squared length of a step, in the norm that Cauchy and Schwarz pair with this one."""
        step = step * self.spread
        return float(step @ step + (1 / self.shares - 1) @ (self.directions @ step) ** 2)


@dataclass(frozen=True)
class Extent:
    """How far the rows reach from the centre.

    `largest[k, j]` is the largest size of a row's k-th entry where that is in column j; dense rows
    need only the diagonal. `radius` is the largest squared length of a row.
    """

    yardstick: Yardstick
    largest: Array
    radius: float

    @classmethod
    def of(cls, x: Array | SparseRows, yardstick: Yardstick) -> "Extent":
        center, scales = yardstick.center, 1 / yardstick.spread
        if isinstance(x, SparseRows):
            center = center * x.full
            return cls(replace(yardstick, center=center), x.largest(center), np.inf)
        strip, largest, squares = np.ascontiguousarray(x.T), np.zeros(len(center)), np.zeros(len(x))
        _dense_extent(strip, center, scales, largest, squares)
        directions = yardstick.directions * scales
        along = directions @ strip - (directions @ center)[:, None]
        squares -= (1 - yardstick.shares) @ np.square(along)
        return cls(yardstick, largest, float(squares.max(initial=0.0)))

    def __add__(self, other: "Extent") -> "Extent":
        largest, radius = np.maximum(self.largest, other.largest), max(self.radius, other.radius)
        return replace(self, largest=largest, radius=radius)

    def swing(self, step: Array, constant_coef: Array) -> float:
        """A bound on ``|x'step|`` over all rows: entry by entry, or by the lengths of both."""
        step = step + constant_coef * (self.yardstick.center @ step)
        terms = self.largest * np.abs(step)
        if terms.ndim == 2:
            return float(terms.max(axis=1).sum())
        return float(min(terms.sum(), np.sqrt(self.radius * self.yardstick.dual(step))))


@kernel("mat vec vec Vec Vec")
def _dense_extent(
    strip: Array, center: Array, scales: Array, largest: Array, squares: Array
) -> None:
    for j in range(strip.shape[0]):
        column, top = strip[j], np.int64(0)
        for i in range(len(column)):
            size = abs(column[i] - center[j])
            squares[i] += (size * scales[j]) * (size * scales[j])
            bits = np.float64(size).view(np.int64)  # whose maximum vectorises
            top = bits if bits > top else top
        largest[j] = np.int64(top).view(np.float64)


@dataclass(frozen=True)
class Confirmation:
    """`pearson_slope` is the gradient of Pearson's statistic, and `saturated` the log-likelihood of
    a perfect fit. `null` holds the null model's deviance and Pearson's statistic, or NaN.
    """

    extent: Extent
    pearson_slope: Array
    saturated: float
    null: Array

    def __add__(self, other: "Confirmation") -> "Confirmation":
        theirs = vars(other)
        return Confirmation(**{name: mine + theirs[name] for name, mine in vars(self).items()})

    def proves(self, quadratic: Quadratic, solution: Solution, phi: float) -> bool:
        swing = self.extent.swing(solution.coef - quadratic.point, quadratic.constant_coef)
        near = swing * np.sqrt(solution.decrement / phi) <= CLOSE
        return bool(swing <= SWING and near and is_precise(solution))

    def measures(
        self, loss: Loss, combined: CombinedDensity, solution: Solution, scale: float
    ) -> dict[str, FitMeasures]:
        """At the end of the last step, over which the quadratic is exact to rounding."""
        # Other likelihoods depend on a dispersion that was not known, or are the user's own.
        if not (loss.unit_scale and loss.is_stock):
            return {}
        quadratic, rows = combined.quadratic, combined.totals.rows
        pearson = combined.pearson + float(self.pearson_slope @ (solution.coef - quadratic.point))
        found = {
            "fitted": np.array([quadratic.deviance - solution.decrement, pearson]),
            "null": self.null,
        }
        # statsmodels divides by the dispersion, except in the binomial family.
        divisor = 1.0 if loss.binomial else scale
        return {
            name: FitMeasures(
                rows, float(deviance), float(x2), float(self.saturated - deviance / 2) / divisor
            )
            for name, (deviance, x2) in found.items()
            if np.isfinite(deviance)
        }


@dataclass(frozen=True)
class Confirming:
    """A round that also sums a `Confirmation`. `intercept` is the null model's, if it is known."""

    step: NextRound
    yardstick: Yardstick
    intercept: float | None

    def __call__(self, partition: Partition) -> CombinedDensity:
        found: list[Confirmation] = []

        def see(rows: Rows) -> Rows:
            found[:] = [found[0] + self._of(rows) if found else self._of(rows)]
            return rows

        density = self.step(MappedPartition(partition, see))
        return replace(density, aside=found[0])

    def _of(self, rows: Rows) -> Confirmation:
        loss, extent = self.step.model.loss, Extent.of(rows.x, self.yardstick)
        if not loss.unit_scale:
            return Confirmation(extent, 0 * self.yardstick.center, 0.0, np.zeros(2))
        eta = rows.x @ self.step.point + rows.offset
        terms = loss.terms(eta, rows.y)
        # d/d eta of (y - mu)^2 / V is -2 r - (y - mu)^2 V' mu' / V^2.
        slope = -2 * terms.score - terms.pearson * loss.variance_slope(eta, rows.y, terms)
        saturated, null = 0.0, np.full(2, np.nan)
        if not loss.binomial or rows.trials is not None or ((rows.y > 0) & (rows.y < 1)).any():
            saturated = loss.loglike(rows, eta, 1.0) + float(rows.weights @ terms.deviance) / 2
        if self.intercept is not None:
            terms = loss.terms(rows.offset + self.intercept, rows.y)
            null = np.array([rows.weights @ terms.deviance, rows.weights @ terms.pearson])
        return Confirmation(extent, column_sums(rows.x, rows.weights * slope), saturated, null)
