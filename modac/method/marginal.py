"""Equation 5: the density of a contrast ``H beta``, with all else integrated out."""

import numpy as np
from scipy import linalg

from modac.glm import Array, Quadratic, Solution
from modac.numerics.solution import triangular_root, without_noise

# In the search for determined mixtures of contrasts: the share of the largest singular value that
# counts as zero, and the size below which an entry of a mixture is rounding error.
_RANK_TOLERANCE, _NEGLIGIBLE = 1e-7, 1e-10


def marginal(full: Quadratic, fit: Solution, contrasts: Array) -> tuple[Quadratic, int]:
    """The quadratic with mean ``H b_c`` and information ``(H J^-1 H')^-1``, and its rank.

    H is `contrasts`, and `fit` the solution of `full`. Where the partition leaves a contrast
    undetermined, the result is flat along it.
    """
    root = contrasts @ fit.factor
    known = _estimable(contrasts, fit.null, np.linalg.norm(root, axis=1))
    whiten = np.zeros((0, len(contrasts)))
    if known.shape[1]:
        whiten = linalg.solve_triangular(triangular_root(known.T @ root), known.T, lower=True)
    least = full.deviance - fit.decrement
    return Quadratic.plain(whiten.T @ whiten, contrasts @ fit.coef, least), len(whiten)


def _estimable(contrasts: Array, null: Array, errors: Array) -> Array:
    """Columns that span the mixtures of contrasts which no direction in `null` changes.

    Each contrast is taken in units of its standard error in `errors`, so that ranks are judged on
    a common scale.
    """
    units = np.where(errors == 0, 1.0, errors)
    change = without_noise(contrasts @ null, np.abs(contrasts) @ np.abs(null))
    is_undetermined = change.any(axis=1)
    identity = np.eye(len(contrasts))
    known = identity[:, ~is_undetermined]
    if is_undetermined.any():
        change = change[np.ix_(is_undetermined, change.any(axis=0))] / units[is_undetermined, None]
        change = change / np.linalg.norm(change, axis=0)
        mixtures = linalg.null_space(change.T, rcond=_RANK_TOLERANCE)
        mixtures[np.abs(mixtures) < _NEGLIGIBLE] = 0.0
        known = np.hstack([known, identity[:, is_undetermined] @ mixtures])
    return known / units[:, None]
