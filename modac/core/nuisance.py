"""Integrate coefficients out of a quadratic: the marginal densities of the paper's eq. 5."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from modac.core.quadratic import Quadratic
from modac.core.rows import Array
from modac.core.solution import Solution, solve, triangular_root, without_noise


@dataclass(frozen=True)
class LocalFit:
    """A partition's own coefficients as a function of the shared ones: ``base - slope @ b``."""

    base: Array
    slope: Array
    identified: Array
    rank: int

    def at(self, shared: Array) -> Array:
        return np.where(self.identified, self.base - self.slope @ shared, np.nan)


def eliminate(full: Quadratic, local: Array) -> tuple[Quadratic, LocalFit]:
    """Minimise over the coefficients in the mask `local`, leaving a function of the rest."""
    own, shared = np.flatnonzero(local), np.flatnonzero(~local)
    if not full.unit[own].any():
        # With a shared constant, a partition's own slope turns about zero, not about its mean.
        full = full.centered(np.where(local, 0.0, full.center))
    inner = full.select(own)
    fit = solve(replace(inner, center=np.zeros(len(own))))
    cross = fit.factor.T @ full.gram[np.ix_(own, shared)]
    outer = full.select(shared)
    slope, base = fit.factor @ cross, fit.coef
    center = outer.center
    if inner.unit.any():
        # The partition's own constant has absorbed the centring.
        slope = inner.to_raw(slope) + np.outer(inner.unit, center)
        base = inner.point + inner.to_raw(base - inner.point)
        center = np.zeros(len(shared))
    else:
        slope = slope + np.outer(slope @ outer.unit, center)
    reduced = replace(
        outer,
        gram=outer.gram - cross.T @ cross,
        score=outer.score - cross.T @ (fit.factor.T @ inner.score),
        deviance=outer.deviance - fit.decrement,
        center=center,
        floor=outer.floor + ((fit.factor @ cross) ** 2).T @ inner.noise,
    )
    return reduced, LocalFit(base + slope @ outer.point, slope, solve(inner).identified, fit.rank)


def marginal(full: Quadratic, fit: Solution, contrasts: Array) -> tuple[Quadratic, int]:
    """The quadratic of ``contrasts @ beta`` and its rank, from `full` and its solution.

    Where the partition leaves a contrast undetermined, the result is flat along it.
    """
    root = contrasts @ fit.factor
    leak = without_noise(contrasts @ fit.null, np.abs(contrasts) @ np.abs(fit.null))
    # Ranks are judged with each contrast on a common scale.
    size = np.linalg.norm(root, axis=1)
    size[size == 0] = 1.0
    loose = leak.any(axis=1)
    known = np.eye(len(contrasts))[:, ~loose]
    if loose.any():
        flat = leak[np.ix_(loose, leak.any(axis=0))] / size[loose, None]
        mixtures = linalg.null_space((flat / np.linalg.norm(flat, axis=0)).T, rcond=1e-7)
        mixtures[np.abs(mixtures) < 1e-10] = 0.0
        known = np.hstack([known, np.eye(len(contrasts))[:, loose] @ mixtures])
    known = known / size[:, None]
    whiten = np.zeros((0, len(contrasts)))
    if known.shape[1]:
        whiten = linalg.solve_triangular(triangular_root(known.T @ root), known.T, lower=True)
    reduced = Quadratic.plain(
        whiten.T @ whiten, contrasts @ fit.coef, full.deviance - fit.decrement
    )
    return reduced, len(whiten)
