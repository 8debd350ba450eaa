"""Profile-likelihood intervals for the effects' standard deviations and correlations."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from modac.glm import Array, Quadratic
from modac.mixed.model import filled, lower_root, theta_basis, whitening
from modac.mixed.normal import NormalModel


@dataclass(frozen=True)
class Profile:
    """-2 log L about the estimates `root` and `phi`, with beta at its best.

    For Gaussian densities that is `model`'s own criterion. After quadrature, `model` has the
    densities at the groups' modes, and `shape` the true quadratic in theta. The criterion is then
    corrected so that its ML version has that slope and curvature, and it needs no rows.
    """

    model: NormalModel
    root: Array
    phi: float
    shape: Quadratic | None = None

    @property
    def _unit(self) -> Array:
        return self.model.unit * np.sqrt(self.phi)

    @functools.cached_property
    def _correction(self) -> Quadratic:
        """In the model's units, where differences lose no digits to the columns' centres."""
        assert self.shape is not None
        free, unit, model = self.model.free, self._unit, replace(self.model, reml=False)
        shape = self.shape.in_basis(theta_basis(unit, free))

        def slope(theta: Array) -> Array:
            relative = filled(free, theta)
            return (model.at(unit @ relative, self.phi).slope @ relative)[free]

        point, h = shape.point, 1e-5 * max(np.abs(shape.point).max(), 1.0)
        bend = np.array([slope(point + d) - slope(point - d) for d in h * np.eye(len(point))])
        gram, score = shape.gram - (bend + bend.T) / (4 * h), shape.score + slope(point)
        return replace(shape, gram=gram, score=score, deviance=0.0)

    def correction(self, root: Array) -> float:
        """What is added to the criterion of `model` at this root of the effects' covariance."""
        if self.shape is None:
            return 0.0
        free, relative = self.model.free, np.linalg.solve(self._unit, root)
        point = self._correction.point
        signs = np.where(np.diag(filled(free, point)) < 0, -1, 1)
        step = (lower_root(relative @ relative.T) * signs)[free] - point
        # Far away a quadratic would outgrow the likelihood, so there it levels off.
        step /= (1 + (step @ step / (4 + 4 * point @ point)) ** 2) ** 0.25
        return self._correction.at(point + step).deviance

    def _value(self, root: Array, phi: float) -> float:
        try:
            return self.model.at(root, phi).criterion + self.correction(root)
        except np.linalg.LinAlgError:
            return 1e100

    def _least(self, first: list[int], pin: Callable[[Array, Array, float], float]) -> float:
        """The minimum where `pin` sets an entry of the root, whose order begins with `first`."""
        model, size = self.model, len(self.root)
        order = [*first, *(j for j in range(size) if j not in first)]
        square, back = np.ix_(order, order), np.argsort(order)
        free = np.tril((model.free | model.free.T)[square])
        unit = whitening(model.densities.typical[square] / self.phi, free)
        start = np.linalg.solve(unit, lower_root((self.root @ self.root.T)[square]))[free]
        # In about their standard errors, the parameters suit the optimiser's first guess.
        sizes = np.hypot(np.linalg.norm(filled(free, start), axis=1), 1.0)
        errors = sizes[np.nonzero(free)[0]] / np.sqrt(2 * model.densities.count)

        def value(x: Array) -> float:
            root = unit @ filled(free, start + errors * x[:-1])
            phi = pin(root, unit, model.phi or self.phi * np.exp(x[-1] / np.sqrt(model.size)))
            return self._value(root[back], phi)

        # A little off the estimate, where a zero would be a saddle.
        x = np.full(len(start) + 1, 0.1)
        if size == 1 and first and model.phi:
            return value(x)
        return float(optimize.minimize(value, x, options={"gtol": 3e-3, "eps": 1e-4}).fun)

    def _limit(
        self, least: Callable[[float], float], points: Array, end: float, rise: float
    ) -> float:
        """Where `least` first rises by so much, along `points` that lead away from the estimate."""
        lowest = self._value(self.root, self.phi)

        @functools.cache
        def excess(c: float) -> float:
            """Nearly a straight line in c, so its zero is found in a few steps."""
            gap = 0.0 if c == points[0] else max(least(c) - lowest, 0.0)
            return np.sqrt(gap) - np.sqrt(rise)

        for inside, outside in itertools.pairwise(points):
            if excess(outside) > 0:
                return optimize.brentq(excess, inside, outside, xtol=1e-5 * abs(outside - inside))
        return end

    def sd(self, j: int, rise: float) -> tuple[float, float]:
        def least(sd: float) -> float:
            def pin(root: Array, unit: Array, phi: float) -> float:
                root[:, 0] += (sd - root[0, 0]) * unit[:, 0] / unit[0, 0]
                return phi

            return self._least([j], pin)

        sd = float(np.linalg.norm(self.root[j]))
        step = max(sd, np.linalg.norm(self.model.unit[j]) * np.sqrt(self.phi)) / 4
        below = self._limit(least, sd * np.array([1, 0.8, 0.5, 0.2, 0]), 0.0, rise) if sd else 0.0
        return below, self._limit(least, sd + step * (2.0 ** np.arange(16) - 1), np.inf, rise)

    def correlation(self, i: int, j: int, rise: float) -> tuple[float, float]:
        def least(rho: float) -> float:
            def pin(root: Array, unit: Array, phi: float) -> float:
                root[:, 0] *= np.copysign(1.0, root[0, 0])
                root[1, :2] = np.hypot(*root[1, :2]) * np.array([rho, np.sqrt(1 - rho * rho)])
                return phi

            return self._least([i, j], pin)

        cov = self.root @ self.root.T
        if not cov[i, i] * cov[j, j] > 0:
            return -1.0, 1.0
        rho = np.clip(cov[i, j] / np.sqrt(cov[i, i] * cov[j, j]), -1, 1)
        shares = np.array([0, 0.1, 0.3, 0.6, 1])
        below, above = (
            self._limit(least, np.clip(rho + shares * (end - rho), -1, 1), end, rise)
            for end in (-1.0, 1.0)
        )
        return below, above

    def residual_sd(self, rise: float) -> tuple[float, float]:
        def least(sd: float) -> float:
            return self._least([], lambda root, unit, phi: sd * sd)

        steps = (2.0 ** np.arange(8) - 1) / np.sqrt(self.model.size)
        below, above = (
            self._limit(least, np.sqrt(self.phi) * np.exp(side * steps), end, rise)
            for side, end in ((-1, 0.0), (1, np.inf))
        )
        return below, above
