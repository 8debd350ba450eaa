"""The second-order expansion of a deviance, which is all that a partition sends.

The information J (`gram`) and the score s (`score`) at the pilot b (`point`) are kept for the
centred columns ``Z = X - center``. Centring costs nothing and saves the digits that a raw year and
its square would take from ``X'WX``.
"""

from dataclasses import dataclass, replace

import numpy as np

from modac.numerics.arrays import Array

# Rounding error of a computed cross-product, relative to its diagonal, with a safety margin.
ROUNDING = 100 * float(np.finfo(float).eps)
# R's glm calls a column aliased when its residual is below 1e-11 of its norm.
RESOLUTION = 1e-22


@dataclass(frozen=True)
class Quadratic:
    """``deviance - 2 s'd + d'Jd`` at unit dispersion, for a step d from `point`.

    Attributes
    ----------
    gram, score
        ``J = Z'WZ`` and ``s = Z'r``.
    point
        b, the coefficients of ``X`` at which the expansion was made.
    constant_coef
        Coefficients with ``X @ constant_coef == 1``, or zeros for a model that holds no constant.
    center
        Zero wherever `constant_coef` is not, and everywhere if there is no constant.
    floor
        For each column, a sum of squares too small to be told from nothing.
    """

    gram: Array
    score: Array
    deviance: float
    point: Array
    constant_coef: Array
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
        held = np.flatnonzero(self.constant_coef)
        return float(
            self.constant_coef[held] @ self.gram[np.ix_(held, held)] @ self.constant_coef[held]
        )

    @property
    def means(self) -> Array:
        """The best centre: the columns' means under the working weights."""
        weight = self.weight
        if weight <= 0:
            return self.center
        return self.center + (self.constant_coef == 0) * (self.gram @ self.constant_coef) / weight

    def to_raw(self, theta: Array) -> Array:
        """Turn coefficients of Z (a vector, or the columns of a matrix) into those of X."""
        raw, held = np.array(theta, dtype=float, order="C"), np.flatnonzero(self.constant_coef)
        raw[held] -= np.multiply.outer(self.constant_coef[held], self.center @ theta)
        return raw

    def to_centered(self, beta: Array) -> Array:
        """The inverse of `to_raw`."""
        return beta + np.multiply.outer(self.constant_coef, self.center @ beta)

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
        sums = self.gram @ self.constant_coef + 0.5 * self.weight * shift
        gram = np.column_stack([sums, shift]) @ np.vstack([shift, sums])
        gram += self.gram
        score = self.score + shift * (self.constant_coef @ self.score)
        floor = self.floor + ROUNDING * np.maximum(np.diag(self.gram) - np.diag(gram), 0)
        return replace(self, gram=gram, score=score, center=center, floor=floor)

    def uncentered(self) -> "Quadratic":
        """The same function in terms of ``X'WX`` itself."""
        zero = np.zeros_like(self.center)
        return replace(self.centered(zero), constant_coef=zero)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        if not np.array_equal(self.constant_coef, other.constant_coef):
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

    def select(self, index: Array) -> "Quadratic":
        """Reorder the coefficients, or keep some and hold the others at `point`."""
        vectors = ("score", "point", "constant_coef", "center", "floor")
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
