"""Random effects on Gaussian densities: the linear mixed model, and the meta-analysis.

Write group k's ``Z'WZ = R'R``, ``Z'WX = R'C`` and ``Z'r = R'c``. The effects touch only c, whose
covariance they raise from phi I to phi V, with ``V = I + R S R'`` and ``S = L L' / phi``. What is
left of the sums of squares lies within the groups, and is the same for every S. So::

    -2 log L = sum log|V| + rss / phi + df log(2 pi phi)   [+ log|X'V^-1 X| for REML]
    rss = min over beta of   within(beta) + sum (c - C beta)' V^-1 (c - C beta)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from modac.glm import Array
from modac.mixed.densities import GroupDensities
from modac.mixed.model import filled, whitening


class NormalFit(NamedTuple):
    """The best beta for one L. Its covariance is ``phi factor factor'``.

    `criterion` is -2 log L, and `slope` its derivative by S in the units of `NormalModel.unit`.
    """

    coef: Array
    factor: Array
    root: Array
    phi: float
    rss: float
    criterion: float
    slope: Array


@dataclass(frozen=True)
class NormalModel:
    """The likelihood of densities with random effects.

    `basis` is a root of beta's covariance, in which the sums are well conditioned; beta moves from
    the densities' point along its columns only. `size` counts the observations. The dispersion is
    estimated if `phi` is None.
    """

    densities: GroupDensities
    basis: Array
    free: Array
    size: float
    reml: bool
    phi: float | None

    @cached_property
    def unit(self) -> Array:
        return whitening(self.densities.typical, self.free)

    @property
    def df(self) -> float:
        return self.size - self.reml * self.basis.shape[1]

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """Each group's R and ``[C c]``, and the sums of squares and products within groups."""
        densities, total, unit = self.densities, self.densities.total, self.unit
        basis = total.to_centered(self.basis)
        values, vectors = np.linalg.eigh(unit.T @ densities.zz @ unit)
        roots = np.sqrt(np.where(values > 1e-11 * values[:, -1:], values, 0.0))[..., None]
        sums = np.concatenate([densities.zx @ basis, densities.zr[..., None]], axis=2)
        turned = vectors.transpose(0, 2, 1)
        between = turned @ unit.T @ sums / np.where(roots > 0, roots, np.inf)
        score = basis.T @ total.score
        whole = np.block([[basis.T @ total.gram @ basis, score[:, None]], [score, total.deviance]])
        return roots * turned, between, whole - _cross(between, between)

    @cached_property
    def _volume(self) -> float:
        """What turns ``log|X'V^-1 X|`` from the basis back to X, without its aliased columns."""
        return -2 * np.linalg.slogdet(self.basis[self.basis.any(axis=1)])[1]

    def _at(self, relative: Array, phi: float | None) -> NormalFit:
        """`relative` is a root of S in the units of `unit`."""
        roots, between, within = self._parts
        spread = roots @ relative
        lower = np.linalg.cholesky(np.eye(len(relative)) + spread @ spread.transpose(0, 2, 1))
        inverse = np.linalg.inv(lower)
        roots, between = inverse @ roots, inverse @ between
        sums = within + _cross(between, between)
        factor = linalg.lapack.dtrtri(linalg.cholesky(sums[:-1, :-1]))[0]
        whitened = factor.T @ sums[:-1, -1]
        step, rss = factor @ whitened, max(sums[-1, -1] - whitened @ whitened, 0.0)
        phi = phi or max(rss / self.df, 1e-300)

        criterion = 2 * np.log(np.diagonal(lower, axis1=1, axis2=2)).sum() + rss / phi
        criterion += self.df * np.log(2 * np.pi * phi)
        pulls = roots.transpose(0, 2, 1) @ between
        residuals = pulls[..., -1] - pulls[..., :-1] @ step
        slope = _cross(roots, roots) - residuals.T @ residuals / phi
        if self.reml:
            criterion += self._volume - 2 * np.log(np.diag(factor)).sum()
            leverage = (pulls[..., :-1] @ factor).transpose(0, 2, 1)
            slope -= _cross(leverage, leverage)
        coef, root = self.densities.total.point + self.basis @ step, self.unit @ relative
        return NormalFit(
            coef, self.basis @ factor, root * np.sqrt(phi), phi, rss, float(criterion), slope
        )

    def at(self, root: Array, phi: float) -> NormalFit:
        """The fit for any root of the effects' covariance."""
        return self._at(np.linalg.solve(self.unit, root) / np.sqrt(phi), phi)

    def without_effects(self) -> NormalFit:
        return self._at(np.zeros(self.free.shape), self.phi)

    def _objective(self, theta: Array) -> tuple[float, Array]:
        relative = filled(self.free, theta)
        try:
            found = self._at(relative, self.phi)
        except np.linalg.LinAlgError:  # so large a variance that rounding is all that is left
            return np.inf, np.zeros(len(theta))
        return found.criterion, 2 * (found.slope @ relative)[self.free]

    def _hessian(self, theta: Array) -> Array:
        width = 1e-5 * max(np.abs(theta).max(), 1.0)
        rows = [
            self._objective(theta + step)[1] - self._objective(theta - step)[1]
            for step in width * np.eye(len(theta))
        ]
        return (np.array(rows) + np.array(rows).T) / (4 * width)

    def _descend(self, theta: Array) -> Array:
        options = {"gtol": 1e-8, "max_trust_radius": 1e9, "maxiter": 500}
        options["initial_trust_radius"] = np.linalg.norm(theta) / 2
        theta = optimize.minimize(
            self._objective,
            theta,
            jac=True,
            hess=self._hessian,
            method="trust-exact",
            options=options,
        ).x
        # The criterion's rounding ends that search sooner than its slope's would.
        values, vectors = np.linalg.eigh(self._hessian(theta))
        firm = values > 1e-9 * np.abs(values).max()
        pull = vectors[:, firm].T @ self._objective(theta)[1]
        if pull @ (pull / values[firm]) < 1e-4:
            theta = theta - vectors[:, firm] @ (pull / values[firm])
        return theta

    def fit(self) -> NormalFit:
        """Maximise over L. The likelihood can have two modes, so each dip on a grid is followed."""
        identity = np.eye(len(self.free))[self.free]
        starts = [size * identity for size in 10 ** np.arange(-1.5, 5, 0.5)]
        values = np.array([np.inf, *(self._objective(start)[0] for start in starts), np.inf])
        dips = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
        theta = min((self._descend(starts[k]) for k in dips), key=lambda t: self._objective(t)[0])
        return self._at(filled(self.free, np.where(np.abs(theta) < 1e-4, 0.0, theta)), self.phi)


def _cross(left: Array, right: Array) -> Array:
    """The sum over groups of ``left' right``."""
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])
