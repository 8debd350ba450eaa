"""Integrate a partition's own coefficients out of a quadratic, by a Schur complement."""

from dataclasses import dataclass, replace

import numpy as np

from modac.numerics.arrays import Array
from modac.numerics.quadratic import Quadratic
from modac.numerics.solution import solve


@dataclass(frozen=True)
class VaryingFit:
    """A partition's own coefficients as a function of the shared ones: ``base - slope @ b``."""

    base: Array
    slope: Array
    identified: Array
    rank: int

    def at(self, shared: Array) -> Array:
        return np.where(self.identified, self.base - self.slope @ shared, np.nan)


def eliminate(full: Quadratic, varying: Array) -> tuple[Quadratic, VaryingFit]:
    """Minimise over the coefficients in the mask `varying`, leaving a function of the rest.

    With o for those own coefficients and s for the shared ones, what is left has::

        gram  = J_ss - J_so J_oo^-1 J_os
        score = s_s  - J_so J_oo^-1 s_o
    """
    own, shared = np.flatnonzero(varying), np.flatnonzero(~varying)
    if not full.constant_coef[own].any():
        # With a shared constant, a partition's own slope turns about zero, not about its mean.
        full = full.centered(np.where(varying, 0.0, full.center))
    inner = full.select(own)
    fit = solve(replace(inner, center=np.zeros(len(own))))
    cross = fit.factor.T @ full.gram[np.ix_(own, shared)]  # cross' cross is J_so J_oo^-1 J_os
    outer = full.select(shared)
    slope, base = fit.factor @ cross, fit.coef
    center = outer.center
    if inner.constant_coef.any():
        # The partition's own constant has absorbed the centring.
        slope = inner.to_raw(slope) + np.outer(inner.constant_coef, center)
        base = inner.point + inner.to_raw(base - inner.point)
        center = np.zeros(len(shared))
    else:
        slope = slope + np.outer(slope @ outer.constant_coef, center)
    reduced = replace(
        outer,
        gram=outer.gram - cross.T @ cross,
        score=outer.score - cross.T @ (fit.factor.T @ inner.score),
        deviance=outer.deviance - fit.decrement,
        center=center,
        floor=outer.floor + ((fit.factor @ cross) ** 2).T @ inner.noise,
    )
    at_zero = base + slope @ outer.point
    return reduced, VaryingFit(at_zero, slope, solve(inner).identified, fit.rank)
