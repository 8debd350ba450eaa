"""A bounded sample of rows, which estimates what the densities' quadratics leave out.

Row i was expanded at the predictor e_i. At other coefficients, its part of the deviance differs
from its quadratic by a remainder of third order in ``x_i'beta - e_i``. That is small and smooth, so
a weighted sample estimates the sum of all remainders well.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from modac.glm import Array, Loss, Quadratic, Rows, Solution, solve
from modac.glm.loss import Terms


def sample_size(allowed: int, p: int) -> int:
    """As many rows as fit in 64 MB, or for a wide model in 256 MB. Under 10p would not help."""
    size = min(max(2**23 // (p + 2), min(20 * p, 2**25 // (p + 2))), allowed)
    return size if size >= 10 * p else 0


@dataclass(frozen=True)
class Drawn:
    """Rows, the predictors at which they were expanded, and the inverses of their chances.

    A row's chance is in proportion to its `importance`.
    """

    rows: Rows
    eta: Array
    importance: Array
    inflation: Array

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: Array) -> "Drawn":
        vectors = (self.eta, self.importance, self.inflation)
        return Drawn(self.rows.take(index), *(vector[index] for vector in vectors))

    def choose(self, size: int, order: Array | None = None) -> tuple[Array, Array]:
        """A systematic sample of so many, and each row's chance. The most important are certain.

        An `order` in which similar rows are neighbours makes it a stratified one.
        """
        mass = np.nan_to_num(self.importance * self.inflation, nan=0.0, posinf=1e200) + 1e-200
        chance = np.zeros(len(mass))
        for _ in range(20):
            certain = chance >= 1
            chance = np.minimum(mass * ((size - certain.sum()) / mass[~certain].sum()), 1.0)
            chance[certain] = 1.0
            if chance.sum() > 0.98 * size:
                break
        running = np.cumsum(chance if order is None else chance[order])
        chosen = np.flatnonzero(np.diff(np.floor(running + 0.5), prepend=0.0))
        return chosen if order is None else np.sort(order[chosen]), chance

    @classmethod
    def joined(cls, parts: Sequence["Drawn"]) -> "Drawn":
        names = ("eta", "importance", "inflation")
        vectors = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        return cls(Rows.stack([part.rows for part in parts]), *vectors)


class Remainder:
    """The sample's estimate of the deviance of all rows, less their `quadratic`.

    A sample that stands `alone` makes no use of the quadratic, which can be too far off to help.
    """

    def __init__(self, quadratic: Quadratic, drawn: Drawn, loss: Loss, alone: bool = False) -> None:
        rows = drawn.rows
        self._quadratic, self._drawn, self._loss = quadratic, drawn, loss
        self._then, self._weights = loss.terms(drawn.eta, rows.y), rows.weights * drawn.inflation
        self._aliased, self._is_alone = solve(quadratic).aliased, alone
        if alone:
            self._quadratic = replace(quadratic.scaled(0.0), floor=quadratic.floor)
            self._then = Terms(*np.zeros((3, len(rows))))

    def predictors(self, point: Array) -> Array:
        return self._drawn.rows.predictor(point)

    def _by_row(self, point: Array) -> tuple[Array, Array, Array]:
        """With t = x'beta - e, a row's quadratic is ``d - 2 r t + w t^2``."""
        eta = self.predictors(point)
        now, (d, r, w), t = (
            self._loss.terms(eta, self._drawn.rows.y),
            self._then,
            eta - self._drawn.eta,
        )
        return now.deviance - (d - 2 * r * t + w * t**2), now.score - (r - w * t), now.curvature - w

    def _cross(self, weights: Array, residuals: Array) -> tuple[Array, Array]:
        x, center = self._drawn.rows.x, self._quadratic.center
        return x.gram(weights, center), x.rmatvec(residuals, center)

    def corrected(self, point: Array) -> Quadratic:
        """The expansion at `point` of the quadratic plus this remainder."""
        deviance, residuals, curvature = (self._weights * part for part in self._by_row(point))
        gram, score = self._cross(curvature, residuals)
        plain = self._quadratic.at(point)
        deviance = plain.deviance + float(deviance.sum())
        return replace(plain, gram=plain.gram + gram, score=plain.score + score, deviance=deviance)

    def minimum(
        self, start: Array, phi: float, steps: int, swing: float = np.inf
    ) -> tuple[Quadratic, Solution, bool]:
        """Newton's method with step control. Also says if it has settled, to within `swing`."""
        aliased, here = self._aliased, self.corrected(start)
        solution = solve(here)
        for _ in range(steps):
            # Sampling error can leave the information indefinite, which looks like aliasing.
            if (solution.aliased & ~aliased).any() or not np.isfinite(solution.coef).all():
                break
            step = solution.coef - here.point
            if solution.decrement < 1e-4 * phi and np.abs(self._drawn.rows.x @ step).max() < swing:
                return here, solution, True
            trials = (self.corrected(here.point + step / 4**k) for k in range(6))
            better = next((one for one in trials if one.deviance <= here.deviance), None)
            if better is None:
                break
            here, solution = better, solve(better)
        return here, solution, False

    def pearson_change(self, point: Array) -> float:
        """What Pearson's statistic gains from the rows' own predictors to those at `point`."""
        now = self._loss.terms(self.predictors(point), self._drawn.rows.y).pearson
        return float(self._weights @ (now if self._is_alone else now - self._then.pearson))

    def errors(self, solution: Solution) -> Array:
        """The standard deviations that sampling gives the coefficients, by Horvitz and Thompson."""
        residuals, inflation = self._weights * self._by_row(solution.coef)[1], self._drawn.inflation
        variance = self._cross(residuals**2 * (1 - 1 / inflation), residuals)[0]
        influence = solution.factor @ self._quadratic.to_centered(solution.factor).T
        return np.sqrt(np.maximum(np.einsum("ij,ij->i", influence @ variance, influence), 0.0))
