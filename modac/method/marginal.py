"""Equation 5: the density of a contrast ``H beta``, with all else integrated out."""

import numpy as np
from scipy import linalg

from modac.glm import Array, Quadratic, Solution
from modac.numerics.solution import triangular_root, without_noise


def marginal(full: Quadratic, fit: Solution, contrasts: Array) -> tuple[Quadratic, int]:
    """The quadratic with mean ``H b_c`` and information ``(H J^-1 H')^-1``, and its rank.

    H is `contrasts`, and `fit` the solution of `full`. Where the partition leaves a contrast
    undetermined, the result is flat along it.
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
    least = full.deviance - fit.decrement
    return Quadratic.plain(whiten.T @ whiten, contrasts @ fit.coef, least), len(whiten)
