"""Random effects on Gaussian densities: the linear mixed model, and the meta-analysis.

Write group k's ``Z'WZ = R'R``, ``Z'WX = R'C`` and ``Z'r = R'c``. The effects touch only c, whose
covariance they raise from phi I to phi V, with ``V = I + R S R'`` and ``S = L L' / phi``. What is
left of the sums of squares lies within the groups, and is the same for every S. So::

    -2 log L = sum log|V| + rss / phi + df log(2 pi phi)   [+ log|X'V^-1 X| for REML]
    rss = within + min over beta of   |a - D beta|^2 + sum (c - C beta)' V^-1 (c - C beta)

The sums within groups are differences, which cancel where the groups lie far apart. They are
taken once, and turned so that D is diagonal, with exact zeros for what is constant within groups.
After that only squares are added, so a variance of any size costs no digits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from modac.glm import Array
from modac.mixed.densities import GroupDensities
from modac.mixed.model import filled, whitening
from modac.numerics.quadratic import ROUNDING
from modac.numerics.solution import triangular_root

# A sum of squares within groups that is this share of the total still has about five digits.
_RESOLVED = 1e-10
# The search is repeated in better units while the estimate is this far from those that it had.
_RESCALE, _MOST_RESCALINGS = 30.0, 8
# With a pivot below this share of its column's squares, the normal equations have lost too many
# digits, and the slower QR decomposition is used. That takes effects of very different sizes.
_WEAKEST_PIVOT = 1e-6
# Values of -2 log L that are this close count as equal.
_TIE = 1e-9


class NormalFit(NamedTuple):
    """The best beta for one L. Its covariance is ``phi factor factor'``.

    `criterion` is -2 log L less `NormalModel.constant`, and `slope` is its derivative by S in the
    units of `NormalModel.unit`.
    """

    coef: Array
    factor: Array
    root: Array
    phi: float
    rss: float
    criterion: float
    slope: Array


class _Parts(NamedTuple):
    """R, ``[C c]``, the diagonal of D, a, and the least sum of squares within the groups.

    The columns of C and D are those of ``X @ basis``.
    """

    roots: Array
    between: Array
    diagonal: Array
    target: Array
    within: float
    basis: Array


class Weighted(NamedTuple):
    """For one S: ``V^-1/2 R`` and ``V^-1/2 [C c]`` by group, and ``sum log|V|``.

    `factor` is a triangular root of ``(X'V^-1 X)^-1``, and `step` leads to the best beta.
    """

    roots: Array
    between: Array
    log_determinant: float
    factor: Array
    step: Array


@dataclass(frozen=True)
class NormalModel:
    """The likelihood of densities with random effects.

    `basis` is a root of beta's covariance without effects, in which the sums are well conditioned;
    beta moves from the densities' point along its columns only. `size` counts the observations.
    The dispersion is estimated if `phi` is None. `measured` is the least sum of squares within
    groups, if that is known better than the densities tell it.
    """

    densities: GroupDensities
    basis: Array
    free: Array
    size: float
    reml: bool
    phi: float | None
    measured: float | None = None

    @cached_property
    def unit(self) -> Array:
        return whitening(self.densities.typical, self.free)

    @property
    def df(self) -> float:
        return self.size - self.reml * self.basis.shape[1]

    @cached_property
    def _parts(self) -> _Parts:
        densities, total, unit = self.densities, self.densities.total, self.unit
        basis = total.to_centered(self.basis)
        values, vectors = np.linalg.eigh(unit.T @ densities.zz @ unit)
        roots = np.sqrt(np.where(values > 1e-11 * values[:, -1:], values, 0.0))[..., None]
        sums = np.concatenate([densities.zx @ basis, densities.zr[..., None]], axis=2)
        turned = vectors.transpose(0, 2, 1)
        between = turned @ unit.T @ sums / np.where(roots > 0, roots, np.inf)

        explained = _cross(between, between)
        squares, turn = np.linalg.eigh(basis.T @ total.gram @ basis - explained[:-1, :-1])
        varies = squares > total.noise @ np.square(basis @ turn) + ROUNDING
        diagonal = np.sqrt(np.where(varies, squares, 0.0))
        score = turn.T @ (basis.T @ total.score - explained[:-1, -1])
        target = score / np.where(varies, diagonal, np.inf)
        within = float(total.deviance - explained[-1, -1] - target @ target)
        between[..., :-1] = between[..., :-1] @ turn
        return _Parts(roots * turned, between, diagonal, target, within, self.basis @ turn)

    @property
    def within(self) -> float:
        """The least sum of squares within groups, and never less than its rounding error."""
        if self.measured is not None:
            return self.measured
        return max(self._parts.within, ROUNDING * abs(self.densities.total.deviance))

    @property
    def resolves_within(self) -> bool:
        """Whether the densities tell the sum of squares within groups from rounding error."""
        return bool(self._parts.within > _RESOLVED * abs(self.densities.total.deviance))

    @property
    def constant(self) -> float:
        """With a known dispersion, the part of -2 log L that no parameter changes."""
        return 0.0 if self.phi is None else self.within / self.phi

    @cached_property
    def _volume(self) -> float:
        """What turns ``log|X'V^-1 X|`` from the basis back to X, without its aliased columns."""
        return -2 * np.linalg.slogdet(self.basis[self.basis.any(axis=1)])[1]

    def weighted(self, relative: Array) -> Weighted:
        """`relative` is a root of S in the units of `unit`."""
        parts = self._parts
        lower = _root_with_identity(parts.roots @ relative)
        roots, between = (_forward(lower, part) for part in (parts.roots, parts.between))
        factor, step = _least_squares(parts, between.reshape(-1, between.shape[-1]))
        log_determinant = 2 * np.log(np.diagonal(lower, axis1=1, axis2=2)).sum()
        return Weighted(roots, between, log_determinant, factor, step)

    def _at(self, relative: Array, phi: float | None, scale: Array | None = None) -> NormalFit:
        """With `scale`, both `relative` and the slope are in the units of ``unit @ scale``."""
        parts = self._parts
        relative = relative if scale is None else scale @ relative
        roots, between, criterion, factor, step = self.weighted(relative)
        roots = roots if scale is None else roots @ scale
        columns, response = between[..., :-1], between[..., -1:]
        residuals = response - (columns @ step)[..., None]
        varying = np.square(residuals).sum() + np.square(parts.target - parts.diagonal * step).sum()
        rss = self.within + varying
        phi = phi or max(rss / self.df, 1e-300)

        criterion += (rss if self.phi is None else varying) / phi
        criterion += self.df * np.log(2 * np.pi * phi)
        pulls = residuals.transpose(0, 2, 1) @ roots
        slope = _cross(roots, roots) - _cross(pulls, pulls) / phi
        if self.reml:
            criterion += self._volume - 2 * np.log(np.abs(np.diag(factor))).sum()
            leverage = (columns @ factor).transpose(0, 2, 1) @ roots
            slope -= _cross(leverage, leverage)
        coef = self.densities.total.point + parts.basis @ step
        root = self.unit @ relative * np.sqrt(phi)
        return NormalFit(coef, parts.basis @ factor, root, phi, rss, float(criterion), slope)

    def at(self, root: Array, phi: float) -> NormalFit:
        """The fit for any root of the effects' covariance."""
        return self._at(np.linalg.solve(self.unit, root) / np.sqrt(phi), phi)

    def without_effects(self) -> NormalFit:
        return self._at(np.zeros(self.free.shape), self.phi)

    def _objective(self, theta: Array, scale: Array) -> tuple[float, Array]:
        relative = filled(self.free, theta)
        try:
            found = self._at(relative, self.phi, scale)
        except np.linalg.LinAlgError:  # so large a variance that rounding is all that is left
            return np.inf, np.zeros(len(theta))
        return found.criterion, 2 * (found.slope @ relative)[self.free]

    def _hessian(self, theta: Array, scale: Array) -> Array:
        width = 1e-5 * max(np.abs(theta).max(), 1.0)
        rows = [
            self._objective(theta + step, scale)[1] - self._objective(theta - step, scale)[1]
            for step in width * np.eye(len(theta))
        ]
        return (np.array(rows) + np.array(rows).T) / (4 * width)

    def _descend(self, theta: Array, scale: Array) -> Array:
        options = {"gtol": 1e-8, "max_trust_radius": 1e9, "maxiter": 100}
        options["initial_trust_radius"] = np.linalg.norm(theta) / 2
        theta = optimize.minimize(
            self._objective,
            theta,
            args=(scale,),
            jac=True,
            hess=self._hessian,
            method="trust-exact",
            options=options,
        ).x
        # The criterion's rounding ends that search sooner than its slope's would.
        values, vectors = np.linalg.eigh(self._hessian(theta, scale))
        firm = values > 1e-9 * max(np.abs(values).max(), 1.0)
        pull = vectors[:, firm].T @ self._objective(theta, scale)[1]
        if pull @ (pull / values[firm]) < 1e-4:
            theta = theta - vectors[:, firm] @ (pull / values[firm])
        return theta

    def _fit_from(self, size: float) -> NormalFit:
        """Descend from ``S = size^2 I``, in units in which ``I + S`` is about the identity."""
        identity = np.eye(len(self.free))
        scale = np.hypot(size, 1.0) * identity
        start = size / np.hypot(size, 1.0) * identity[self.free]
        for _ in range(_MOST_RESCALINGS):
            relative = filled(self.free, self._descend(start, scale))
            better = _root_with_identity((scale @ relative)[None])[0]
            if np.abs(np.log(np.diag(better) / np.diag(scale))).max() < np.log(_RESCALE):
                break
            relative, scale = np.linalg.solve(better, scale @ relative), better
            start = identity[self.free]
        return self._at(np.where(np.abs(relative) < 1e-4, 0.0, relative), self.phi, scale)

    def _sizes(self) -> Array:
        """Half-decades of the effects' size, up to well beyond every group's own estimate."""
        parts = self._parts
        precision = np.linalg.norm(parts.roots, axis=2)
        own = np.abs(parts.between[..., -1]) / np.where(precision > 0, precision, np.inf)
        largest = own.max() / np.sqrt(self.phi or max(self.within / self.df, 1e-300))
        return 10 ** np.arange(-1.5, np.log10(np.clip(largest, 10.0, 1e30)) + 2, 0.5)

    def fit(self) -> NormalFit:
        """Maximise over L. The likelihood can have two modes, so each dip on a grid is followed.

        Where the likelihood is flat, the smaller variance is taken.
        """
        identity, sizes = np.eye(len(self.free)), self._sizes()
        values = [self._objective(size * identity[self.free], identity)[0] for size in sizes]
        rises = np.diff([np.inf, *np.nan_to_num(values, posinf=1e300), np.inf]) > -_TIE
        best = self.without_effects()
        for size in sizes[rises[1:] & ~rises[:-1]]:
            found = self._fit_from(size)
            best = found if found.criterion < best.criterion - _TIE else best
        return best


def _cross(left: Array, right: Array) -> Array:
    """The sum over groups of ``left' right``."""
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


def _least_squares(parts: _Parts, between: Array) -> tuple[Array, Array]:
    """`Weighted.factor` and `Weighted.step`, from the rows ``[D a]`` and those of `between`."""
    sums = between.T @ between
    information = np.diag(parts.diagonal**2) + sums[:-1, :-1]
    upper, failed = linalg.lapack.dpotrf(information, clean=True)
    if not failed and (np.diag(upper) ** 2 > _WEAKEST_PIVOT * np.diag(information)).all():
        factor = linalg.lapack.dtrtri(upper)[0]
        return factor, factor @ (factor.T @ (parts.diagonal * parts.target + sums[:-1, -1]))
    rows = np.vstack([np.column_stack([np.diag(parts.diagonal), parts.target]), between])
    upper = triangular_root(rows.T).T
    factor = np.linalg.inv(upper[:-1, :-1])
    return factor, factor @ upper[:-1, -1]


def _root_with_identity(spread: Array) -> Array:
    """For each M in `spread`, the Cholesky factor of ``I + M M'``.

    Givens rotations take M's columns in one at a time. Forming ``M M'`` would round I away.
    """
    size = spread.shape[1]
    lower = np.tile(np.eye(size), (len(spread), 1, 1))
    for column in spread.transpose(2, 0, 1):
        for j in range(size):
            length = np.hypot(lower[:, j, j], column[:, j])
            cos, sin = (lower[:, j, j] / length)[:, None], (column[:, j] / length)[:, None]
            own = lower[:, :, j]
            lower[:, :, j], column = cos * own + sin * column, cos * column - sin * own
    return np.tril(lower)


def _forward(lower: Array, values: Array) -> Array:
    """``lower^-1 values`` for each group, by forward substitution."""
    solved = np.empty(values.shape)
    for j in range(lower.shape[1]):
        known = (lower[:, j, None, :j] @ solved[:, :j])[:, 0]
        solved[:, j] = (values[:, j] - known) / lower[:, j, j, None]
    return solved
