"""Random effects on Gaussian densities: the linear mixed model, and the meta-analysis.

Write group k's ``Z'WZ = R'R``, ``Z'WX = R'C`` and ``Z'r = R'c``. The effects touch only c, whose
covariance they raise from phi I to phi V, with ``V = I + R S R'`` and ``S = L L' / phi``. What is
left of the sums of squares lies within the groups, and is the same for every S. So::

    -2 log L = sum log|V| + rss / phi + df log(2 pi phi)   [+ log|X'V^-1 X| for REML]
    rss = within + min over beta of   |a - D beta|^2 + sum (c - C beta)' V^-1 (c - C beta)

Here ``|a - D beta|^2`` is the part of the sum of squares within groups that depends on beta. As in
lme4 (Bates, Maechler, Bolker and Walker, 2015), beta and phi are profiled out, and the search is
over a root of the relative covariance S, which the code calls `relative`.

The sums within groups are differences, which cancel where the groups lie far apart. They are
taken once, and rotated so that D is diagonal, with exact zeros for what is constant within groups.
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

# An eigenvalue of a group's Z'WZ below this share of its largest is rounding error.
_ZERO_EIGENVALUE = 1e-11
# A sum of squares within groups that is this share of the total still has about five digits.
_RESOLVED = 1e-10
# With a pivot below this share of its column's squares, the normal equations have lost too many
# digits, and the slower QR decomposition is used. That takes effects of very different sizes.
_WEAKEST_PIVOT = 1e-6

# The grid of the effects' sizes, as powers of 10 in the units of `NormalModel.unit`: its start, its
# spacing, and how far it goes beyond the largest own estimate, which is kept within these bounds.
_GRID_START, _GRID_SPACING, _GRID_BEYOND = -1.5, 0.5, 2
_LARGEST_ESTIMATE = (10.0, 1e30)
# Values of -2 log L that are this close count as equal.
_TIE = 1e-9
# The search is repeated in better units while the estimate is this far from those that it had.
_RESCALE, _MOST_RESCALINGS = 30.0, 8
# In those units, an entry of the root below this is zero but for the error of the search.
_ZERO_ENTRY = 1e-4
_TRUST_REGION = {"gtol": 1e-8, "max_trust_radius": 1e9, "maxiter": 100}
# The relative step of central differences of the gradient.
_DIFFERENCE_STEP = 1e-5
# A last Newton step leaves out directions with less than this share of the largest curvature. It
# is not checked, so it is taken only if it promises less than the second number.
_FLAT, _SAFE_DECREMENT = 1e-9, 1e-4


class NormalFit(NamedTuple):
    """The best beta for one L, which is `root`. Its covariance is ``phi factor factor'``.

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


class _Decomposition(NamedTuple):
    """The sums of squares, split into those between and within groups.

    The columns of C and D are those of ``X @ basis``.
    """

    roots: Array  # R, by group
    between: Array  # [C c], by group
    diagonal: Array  # the diagonal of D
    target: Array  # a
    within: float  # the least sum of squares within groups
    basis: Array


class Weighted(NamedTuple):
    """Generalised least squares for one S."""

    roots: Array  # V^-1/2 R, by group
    between: Array  # V^-1/2 [C c], by group
    log_determinant: float  # sum log|V|
    factor: Array  # a triangular root of (X'V^-1 X)^-1
    step: Array  # from the densities' point to the best beta


@dataclass(frozen=True)
class NormalModel:
    """The likelihood of densities with random effects.

    Attributes
    ----------
    basis
        A root of beta's covariance without effects, in which the sums are well conditioned. Beta
        moves from the densities' point along its columns only.
    free
        The mask of L's entries that are estimated.
    size
        The number of observations.
    phi
        The dispersion, or None if it is estimated.
    measured
        The least sum of squares within groups, if that is known better than the densities tell it.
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
        """The units of the effects: see `whitening`."""
        return whitening(self.densities.typical, self.free)

    @property
    def df(self) -> float:
        """The divisor of the residual sum of squares in the estimate of phi."""
        return self.size - self.basis.shape[1] if self.reml else self.size

    @cached_property
    def _decomposition(self) -> _Decomposition:
        total = self.densities.total
        basis = total.to_centered(self.basis)
        roots, between = _between_groups(self.densities, basis, self.unit)

        # The sums within groups are the totals less those between groups.
        explained = _cross(between, between)
        gram = basis.T @ total.gram @ basis - explained[:-1, :-1]
        score = basis.T @ total.score - explained[:-1, -1]
        squares, rotation = np.linalg.eigh(gram)
        varies = squares > total.noise @ np.square(basis @ rotation) + ROUNDING
        diagonal = np.sqrt(np.where(varies, squares, 0.0))
        target = rotation.T @ score / np.where(varies, diagonal, np.inf)
        within = float(total.deviance - explained[-1, -1] - target @ target)
        between[..., :-1] = between[..., :-1] @ rotation
        return _Decomposition(roots, between, diagonal, target, within, self.basis @ rotation)

    @property
    def within(self) -> float:
        """The least sum of squares within groups, and never less than its rounding error."""
        if self.measured is not None:
            return self.measured
        return max(self._decomposition.within, ROUNDING * abs(self.densities.total.deviance))

    @property
    def resolves_within(self) -> bool:
        """Whether the densities tell the sum of squares within groups from rounding error."""
        return bool(self._decomposition.within > _RESOLVED * abs(self.densities.total.deviance))

    @property
    def constant(self) -> float:
        """With a known dispersion, the part of -2 log L that no parameter changes."""
        return 0.0 if self.phi is None else self.within / self.phi

    @cached_property
    def _log_jacobian(self) -> float:
        """What turns ``log|X'V^-1 X|`` from the basis back to X, without its aliased columns."""
        return -2 * np.linalg.slogdet(self.basis[self.basis.any(axis=1)])[1]

    # The likelihood at one S

    def weighted(self, relative: Array) -> Weighted:
        """Weigh the groups' sums by ``V^-1/2``. `relative` is a root of S, in `unit`."""
        sums = self._decomposition
        v_root = _root_with_identity(sums.roots @ relative)
        roots = _forward_substitution(v_root, sums.roots)
        between = _forward_substitution(v_root, sums.between)
        factor, step = _least_squares(sums, between.reshape(-1, between.shape[-1]))
        log_determinant = 2 * np.log(np.diagonal(v_root, axis1=1, axis2=2)).sum()
        return Weighted(roots, between, log_determinant, factor, step)

    def _at(self, relative: Array, phi: float | None, scale: Array | None = None) -> NormalFit:
        """The fit for a root of S, at the dispersion `phi` or else at its best.

        With `scale`, both `relative` and the slope are in the units of ``unit @ scale``. With the
        residuals ``e = c - C beta``, the slope is the sum over groups of::

            R'V^-1 R - R'V^-1 e e'V^-1 R / phi   [- R'V^-1 C (X'V^-1 X)^-1 C'V^-1 R for REML]
        """
        sums = self._decomposition
        if scale is not None:
            relative = scale @ relative
        roots, between, log_determinant, factor, step = self.weighted(relative)
        if scale is not None:
            roots = roots @ scale
        columns, response = between[..., :-1], between[..., -1:]
        residuals = response - (columns @ step)[..., None]
        excess = np.square(residuals).sum() + np.square(sums.target - sums.diagonal * step).sum()
        rss = self.within + excess
        phi = phi or max(rss / self.df, 1e-300)

        # With a known dispersion, the sum within groups is left to `constant`.
        criterion = log_determinant + (rss if self.phi is None else excess) / phi
        criterion += self.df * np.log(2 * np.pi * phi)
        scores = residuals.transpose(0, 2, 1) @ roots
        slope = _cross(roots, roots) - _cross(scores, scores) / phi
        if self.reml:
            criterion += self._log_jacobian - 2 * np.log(np.abs(np.diag(factor))).sum()
            leverage = (columns @ factor).transpose(0, 2, 1) @ roots
            slope -= _cross(leverage, leverage)
        coef = self.densities.total.point + sums.basis @ step
        root = self.unit @ relative * np.sqrt(phi)
        return NormalFit(coef, sums.basis @ factor, root, phi, rss, float(criterion), slope)

    def at(self, root: Array, phi: float) -> NormalFit:
        """The fit for any root of the effects' covariance."""
        return self._at(np.linalg.solve(self.unit, root) / np.sqrt(phi), phi)

    def without_effects(self) -> NormalFit:
        """The fit at ``L = 0``."""
        return self._at(np.zeros(self.free.shape), self.phi)

    # The search for the best S

    def fit(self) -> NormalFit:
        """Maximise over L. The likelihood can have two modes, so each dip on a grid is followed.

        Where the likelihood is flat, the smaller variance is taken.
        """
        identity, sizes = np.eye(len(self.free)), self._grid()
        values = [self._objective(size * identity[self.free], identity)[0] for size in sizes]
        rises = np.diff([np.inf, *np.nan_to_num(values, posinf=1e300), np.inf]) > -_TIE
        is_dip = ~rises[:-1] & rises[1:]
        best = self.without_effects()
        for size in sizes[is_dip]:
            found = self._fit_from(size)
            if found.criterion < best.criterion - _TIE:
                best = found
        return best

    def _grid(self) -> Array:
        """Sizes of the effects, up to well beyond every group's own estimate."""
        sums = self._decomposition
        precision = np.linalg.norm(sums.roots, axis=2)
        own = np.abs(sums.between[..., -1]) / np.where(precision > 0, precision, np.inf)
        residual_sd = np.sqrt(self.phi or max(self.within / self.df, 1e-300))
        largest = np.clip(own.max() / residual_sd, *_LARGEST_ESTIMATE)
        return 10 ** np.arange(_GRID_START, np.log10(largest) + _GRID_BEYOND, _GRID_SPACING)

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
            relative = np.linalg.solve(better, scale @ relative)
            scale, start = better, identity[self.free]
        return self._at(np.where(np.abs(relative) < _ZERO_ENTRY, 0.0, relative), self.phi, scale)

    def _descend(self, theta: Array, scale: Array) -> Array:
        """The nearest minimum, by Newton's method in a trust region."""
        theta = optimize.minimize(
            self._objective,
            theta,
            args=(scale,),
            jac=True,
            hess=self._hessian,
            method="trust-exact",
            options={**_TRUST_REGION, "initial_trust_radius": np.linalg.norm(theta) / 2},
        ).x
        # That search ends when rounding hides the criterion's fall. The gradient has more digits.
        values, vectors = np.linalg.eigh(self._hessian(theta, scale))
        is_curved = values > _FLAT * max(np.abs(values).max(), 1.0)
        gradient = vectors[:, is_curved].T @ self._objective(theta, scale)[1]
        step = gradient / values[is_curved]
        if gradient @ step < _SAFE_DECREMENT:
            theta = theta - vectors[:, is_curved] @ step
        return theta

    def _objective(self, theta: Array, scale: Array) -> tuple[float, Array]:
        """The criterion and its gradient, for the free entries of a root in ``unit @ scale``."""
        relative = filled(self.free, theta)
        try:
            found = self._at(relative, self.phi, scale)
        except np.linalg.LinAlgError:  # so large a variance that rounding is all that is left
            return np.inf, np.zeros(len(theta))
        return found.criterion, 2 * (found.slope @ relative)[self.free]

    def _hessian(self, theta: Array, scale: Array) -> Array:
        """Central differences of the gradient, made symmetric."""
        width = _DIFFERENCE_STEP * max(np.abs(theta).max(), 1.0)
        differences = np.array(
            [
                self._objective(theta + step, scale)[1] - self._objective(theta - step, scale)[1]
                for step in width * np.eye(len(theta))
            ]
        )
        return (differences + differences.T) / (4 * width)


def _between_groups(densities: GroupDensities, basis: Array, unit: Array) -> tuple[Array, Array]:
    """R and ``[C c]`` for each group, for the columns ``Z @ unit`` and ``X @ basis``.

    R comes from the eigenvectors of ``Z'WZ``, which is singular in a group with few rows.
    """
    values, vectors = np.linalg.eigh(unit.T @ densities.zz @ unit)
    is_positive = values > _ZERO_EIGENVALUE * values[:, -1:]
    lengths = np.sqrt(np.where(is_positive, values, 0.0))[..., None]
    rotation = vectors.transpose(0, 2, 1)
    sums = np.concatenate([densities.zx @ basis, densities.zr[..., None]], axis=2)
    return lengths * rotation, rotation @ unit.T @ sums / np.where(lengths > 0, lengths, np.inf)


def _cross(left: Array, right: Array) -> Array:
    """The sum over groups of ``left' right``."""
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


def _least_squares(sums: _Decomposition, between: Array) -> tuple[Array, Array]:
    """`Weighted.factor` and `Weighted.step`, from the rows ``[D a]`` and those of `between`."""
    products = between.T @ between
    information = np.diag(sums.diagonal**2) + products[:-1, :-1]
    upper, failed = linalg.lapack.dpotrf(information, clean=True)  # Cholesky
    if not failed and (np.diag(upper) ** 2 > _WEAKEST_PIVOT * np.diag(information)).all():
        factor = linalg.lapack.dtrtri(upper)[0]  # its inverse
        score = sums.diagonal * sums.target + products[:-1, -1]
        return factor, factor @ (factor.T @ score)
    rows = np.vstack([np.column_stack([np.diag(sums.diagonal), sums.target]), between])
    upper = triangular_root(rows.T).T
    factor = np.linalg.inv(upper[:-1, :-1])
    return factor, factor @ upper[:-1, -1]


def _root_with_identity(matrices: Array) -> Array:
    """For each M in `matrices`, the Cholesky factor of ``I + M M'``.

    Each column of M is a rank-one update, by Givens rotations. Forming ``M M'`` would round I away.
    """
    size = matrices.shape[1]
    lower = np.tile(np.eye(size), (len(matrices), 1, 1))
    for column in matrices.transpose(2, 0, 1):
        for j in range(size):
            length = np.hypot(lower[:, j, j], column[:, j])
            cos, sin = (lower[:, j, j] / length)[:, None], (column[:, j] / length)[:, None]
            own = lower[:, :, j]
            lower[:, :, j], column = cos * own + sin * column, cos * column - sin * own
    return np.tril(lower)


def _forward_substitution(lower: Array, values: Array) -> Array:
    """``lower^-1 values`` for each group."""
    solved = np.empty(values.shape)
    for j in range(lower.shape[1]):
        known = (lower[:, j, None, :j] @ solved[:, :j])[:, 0]
        solved[:, j] = (values[:, j] - known) / lower[:, j, j, None]
    return solved
