"""The second-order expansion of a deviance, which is all that a partition sends.

The paper's ``J`` and ``h`` are kept for the centred columns ``Z = X - center``. Centring costs
nothing and saves the digits that a raw year and its square would take from ``X'WX``.
"""

from dataclasses import dataclass, replace

import numpy as np

from modac.core.rows import Array

# Rounding error of a computed cross-product, relative to its diagonal, with a safety margin.
ROUNDING = 100 * float(np.finfo(float).eps)
# R's glm calls a column aliased when its residual is below 1e-11 of its norm.
RESOLUTION = 1e-22


@dataclass(frozen=True)
class Quadratic:
    """``deviance - 2 score'd + d' gram d`` at unit dispersion, for a step d from `point`.

    Attributes
    ----------
    gram, score
        ``Z'WZ`` and ``Z'r``.
    point
        The coefficients of ``X`` at which the expansion was made.
    unit
        Coefficients with ``X @ unit == 1``, or zeros for a model that holds no constant.
    center
        Zero wherever `unit` is not, and everywhere if there is no constant.
    floor
        For each column, a sum of squares too small to be told from nothing.
    """

    gram: Array
    score: Array
    deviance: float
    point: Array
    unit: Array
    center: Array
    floor: Array

    @classmethod
    def plain(cls, gram: Array, point: Array, deviance: float) -> "Quadratic":
        """A quadratic about its minimum, with no centring."""
        zero = np.zeros(len(point))
        return cls(gram, zero, deviance, point, zero, zero, zero)

    @property
    def noise(self) -> Array:
        """The uncertainty of each diagonal entry of `gram`."""
        return self.floor + ROUNDING * np.abs(np.diag(self.gram))

    @property
    def weight(self) -> float:
        """The sum of the working weights, or 0 without a constant."""
        held = np.flatnonzero(self.unit)
        return float(self.unit[held] @ self.gram[np.ix_(held, held)] @ self.unit[held])

    @property
    def means(self) -> Array:
        """The best centre: the columns' means under the working weights."""
        weight = self.weight
        if weight <= 0:
            return self.center
        return self.center + (self.unit == 0) * (self.gram @ self.unit) / weight

    def to_raw(self, theta: Array) -> Array:
        """Turn coefficients of Z (a vector, or the columns of a matrix) into those of X."""
        return theta - np.multiply.outer(self.unit, self.center @ theta)

    def to_centered(self, beta: Array) -> Array:
        """The inverse of `to_raw`."""
        return beta + np.multiply.outer(self.unit, self.center @ beta)

    def at(self, point: Array) -> "Quadratic":
        """The same function, expanded about another point."""
        step = point - self.point
        if not step.any():
            return self
        step = self.to_centered(step)
        pull = self.gram @ step
        deviance = self.deviance + float(step @ (pull - 2 * self.score))
        return replace(self, score=self.score - pull, deviance=deviance, point=point)

    def centered(self, center: Array) -> "Quadratic":
        """The same function, with the columns centred elsewhere."""
        shift = self.center - center
        if not shift.any():
            return self
        sums = self.gram @ self.unit + 0.5 * self.weight * shift
        gram = np.column_stack([sums, shift]) @ np.vstack([shift, sums])
        gram += self.gram
        score = self.score + shift * (self.unit @ self.score)
        floor = self.floor + ROUNDING * np.maximum(np.diag(self.gram) - np.diag(gram), 0)
        return replace(self, gram=gram, score=score, center=center, floor=floor)

    def uncentered(self) -> "Quadratic":
        """The same function in terms of ``X'WX`` itself."""
        zero = np.zeros_like(self.center)
        return replace(self.centered(zero), unit=zero)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        if not np.array_equal(self.unit, other.unit):
            return self.uncentered() + other.uncentered()
        mine, theirs = self.weight, other.weight
        center = self.center
        if theirs > 0:
            center = center + (other.center - center) * (theirs / (mine + theirs))
        # The anchor that carries more weight is the nearer to the sum's minimum.
        point = self.point if mine >= theirs else other.point
        a, b = self.at(point).centered(center), other.at(point).centered(center)
        return replace(
            a,
            gram=a.gram + b.gram,
            score=a.score + b.score,
            deviance=a.deviance + b.deviance,
            floor=a.floor + b.floor,
        )

    def scaled(self, factor: float) -> "Quadratic":
        """The function times a positive number."""
        return replace(
            self,
            gram=self.gram * factor,
            score=self.score * factor,
            deviance=self.deviance * factor,
            floor=self.floor * factor,
        )

    def with_ridge(self, amount: float) -> "Quadratic":
        """Add `amount` to the diagonal of ``X'WX``, leaving the score as it is."""
        raw = self.to_raw(np.eye(len(self.point)))
        return replace(self, gram=self.gram + amount * (raw.T @ raw))

    def select(self, index: Array) -> "Quadratic":
        """Reorder the coefficients, or keep some and hold the others at `point`."""
        vectors = ("score", "point", "unit", "center", "floor")
        parts = {name: getattr(self, name)[index] for name in vectors}
        return Quadratic(gram=self.gram[np.ix_(index, index)], deviance=self.deviance, **parts)

    def in_basis(self, basis: Array) -> "Quadratic":
        """The function of the coefficients of ``X @ basis``, which keeps the constant's columns."""
        return replace(
            self,
            gram=basis.T @ self.gram @ basis,
            score=basis.T @ self.score,
            point=np.linalg.solve(basis, self.point),
            center=basis.T @ self.center,
            floor=(basis**2).T @ self.noise,
        )
