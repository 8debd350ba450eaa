"""Profile-likelihood intervals for the effects' standard deviations and correlations.

An interval holds the values at which -2 log L, minimised over all other parameters, has risen by
less than `rise`, which is a quantile of chi-squared.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from modac.glm import Array, Quadratic
from modac.glm.loss import INFEASIBLE
from modac.mixed.model import filled, lower_root, theta_basis, whitening
from modac.mixed.normal import NormalModel

# Holds one parameter fixed. It is given a root, its units and phi. It changes the root in place,
# and returns the phi to use.
Constraint = Callable[[Array, Array, float], float]

# The relative step of central differences of the criterion's slope.
_DIFFERENCE_STEP = 1e-5
# The inner search is in standard errors, so this gradient leaves about 1e-5 of -2 log L.
_INNER_SEARCH = {"gtol": 3e-3, "eps": 1e-4}
# It starts so many standard errors off the estimate, where a zero would be a saddle.
_INNER_START = 0.1
# A limit is found to this share of the distance between the two points that bracket it.
_LIMIT_TOLERANCE = 1e-5
# The points that are tried for a bracket: shares of a standard deviation, shares of the way from a
# correlation to -1 or 1, and steps 0, 1, 3, 7, ... where there is no end.
_TOWARDS_ZERO = np.array([1, 0.8, 0.5, 0.2, 0])
_TOWARDS_ONE = np.array([0, 0.1, 0.3, 0.6, 1])
_DOUBLING_STEPS = 2.0 ** np.arange(16) - 1
# The residual's steps are in the logarithm, so that half as many reach far enough.
_DOUBLING_LOG_STEPS = _DOUBLING_STEPS[:8]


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
        """`shape` less the expansion of the densities' own ML criterion.

        It is in the model's units, where differences lose no digits to the columns' centres.
        """
        assert self.shape is not None
        free, unit, model = self.model.free, self._unit, replace(self.model, reml=False)
        shape = self.shape.in_basis(theta_basis(unit, free))

        def half_gradient(theta: Array) -> Array:
            relative = filled(free, theta)
            return (model.at(unit @ relative, self.phi).slope @ relative)[free]

        point = shape.point
        h = _DIFFERENCE_STEP * max(np.abs(point).max(), 1.0)
        steps = h * np.eye(len(point))
        changes = np.array([half_gradient(point + d) - half_gradient(point - d) for d in steps])
        gram = shape.gram - (changes + changes.T) / (4 * h)
        return replace(shape, gram=gram, score=shape.score + half_gradient(point), deviance=0.0)

    def correction(self, root: Array) -> float:
        """What is added to the criterion of `model` at this root of the effects' covariance."""
        if self.shape is None:
            return 0.0
        free, point = self.model.free, self._correction.point
        relative = np.linalg.solve(self._unit, root)
        # Of the triangular roots of this covariance, take the one with the estimate's signs.
        signs = np.where(np.diag(filled(free, point)) < 0, -1, 1)
        step = (lower_root(relative @ relative.T) * signs)[free] - point
        # Far away a quadratic would outgrow the likelihood. So the step's length levels off
        # smoothly, at twice the length of (1, point).
        squared_limit = 4 + 4 * point @ point
        step /= (1 + (step @ step / squared_limit) ** 2) ** 0.25
        return self._correction.at(point + step).deviance

    def _criterion(self, root: Array, phi: float) -> float:
        try:
            return self.model.at(root, phi).criterion + self.correction(root)
        except np.linalg.LinAlgError:  # so large a variance that rounding is all that is left
            return INFEASIBLE

    def _minimum(self, first: list[int], constrain: Constraint) -> float:
        """The least criterion under a constraint on the effects `first`, or else on phi.

        Those effects are put first, so that the leading entries of a triangular root decide their
        standard deviations and their correlation.
        """
        model, size = self.model, len(self.root)
        order = [*first, *(j for j in range(size) if j not in first)]
        reordered, back = np.ix_(order, order), np.argsort(order)
        free = np.tril((model.free | model.free.T)[reordered])
        unit = whitening(model.densities.typical[reordered] / self.phi, free)
        start = np.linalg.solve(unit, lower_root((self.root @ self.root.T)[reordered]))[free]
        # In about their standard errors, the parameters suit the optimiser's first guess.
        sizes = np.hypot(np.linalg.norm(filled(free, start), axis=1), 1.0)
        errors = sizes[np.nonzero(free)[0]] / np.sqrt(2 * model.densities.count)

        def criterion(x: Array) -> float:
            """At the changes x of the root's entries, and last of log phi."""
            root = unit @ filled(free, start + errors * x[:-1])
            phi = model.phi or self.phi * np.exp(x[-1] / np.sqrt(model.size))
            phi = constrain(root, unit, phi)
            return self._criterion(root[back], phi)

        x = np.full(len(start) + 1, _INNER_START)
        if size == 1 and first and model.phi:  # nothing is left to minimise over
            return criterion(x)
        return float(optimize.minimize(criterion, x, options=_INNER_SEARCH).fun)

    def _limit(
        self, profile: Callable[[float], float], points: Array, end: float, rise: float
    ) -> float:
        """Where `profile` has first risen by `rise`, along `points` that begin at the estimate.

        If it never has, the limit is the `end` of the parameter's range.
        """
        lowest = self._criterion(self.root, self.phi)

        @functools.cache
        def excess(value: float) -> float:
            """The root of the rise is nearly a straight line, so its zero takes few steps."""
            risen = 0.0 if value == points[0] else max(profile(value) - lowest, 0.0)
            return np.sqrt(risen) - np.sqrt(rise)

        for inside, outside in itertools.pairwise(points):
            if excess(outside) > 0:
                tolerance = _LIMIT_TOLERANCE * abs(outside - inside)
                return optimize.brentq(excess, inside, outside, xtol=tolerance)
        return end

    def sd(self, j: int, rise: float) -> tuple[float, float]:
        """The interval for the standard deviation of effect j."""

        def profile(sd: float) -> float:
            def constrain(root: Array, unit: Array, phi: float) -> float:
                root[:, 0] += (sd - root[0, 0]) * unit[:, 0] / unit[0, 0]
                return phi

            return self._minimum([j], constrain)

        sd = float(np.linalg.norm(self.root[j]))
        sampling_sd = np.linalg.norm(self.model.unit[j]) * np.sqrt(self.phi)
        first_step = max(sd, sampling_sd) / 4
        below = self._limit(profile, sd * _TOWARDS_ZERO, 0.0, rise) if sd else 0.0
        above = self._limit(profile, sd + first_step * _DOUBLING_STEPS, np.inf, rise)
        return below, above

    def correlation(self, i: int, j: int, rise: float) -> tuple[float, float]:
        """The interval for the correlation of effects i and j."""

        def profile(rho: float) -> float:
            def constrain(root: Array, unit: Array, phi: float) -> float:
                root[:, 0] *= np.copysign(1.0, root[0, 0])
                root[1, :2] = np.hypot(*root[1, :2]) * np.array([rho, np.sqrt(1 - rho * rho)])
                return phi

            return self._minimum([i, j], constrain)

        cov = self.root @ self.root.T
        if not cov[i, i] * cov[j, j] > 0:
            return -1.0, 1.0
        rho = np.clip(cov[i, j] / np.sqrt(cov[i, i] * cov[j, j]), -1, 1)
        below, above = (
            self._limit(profile, np.clip(rho + _TOWARDS_ONE * (end - rho), -1, 1), end, rise)
            for end in (-1.0, 1.0)
        )
        return below, above

    def residual_sd(self, rise: float) -> tuple[float, float]:
        """The interval for the square root of the dispersion."""

        def profile(sd: float) -> float:
            return self._minimum([], lambda root, unit, phi: sd * sd)

        sd, steps = np.sqrt(self.phi), _DOUBLING_LOG_STEPS / np.sqrt(self.model.size)
        below = self._limit(profile, sd * np.exp(-steps), 0.0, rise)
        above = self._limit(profile, sd * np.exp(steps), np.inf, rise)
        return below, above
