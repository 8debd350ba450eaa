"""Regress each column of a cross-product matrix on the independent columns before it.

This is Cholesky's factorisation, except that it passes over a column whose residual sum of squares
is no larger than its rounding error. For the residual ``X c``, that error is ``sum c_k^2 noise_k``,
where ``noise_k`` is the uncertainty of column k's own sum of squares.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from modac.numerics.arrays import Array, runs
from modac.numerics.jit import kernel

# So many columns are swept one by one. The work between such blocks is done by BLAS.
BLOCK = 64


class Swept(NamedTuple):
    """What is left of each column.

    Attributes
    ----------
    residuals
        Column j is the combination of columns that is j's residual. It is scaled to a sum of
        squares of 1, or to a coefficient of 1 for j itself if j is aliased.
    rounding_share
        The share of a residual's sum of squares that may be rounding error, and 1 if it is aliased.
    """

    residuals: Array
    rounding_share: Array

    @property
    def aliased(self) -> Array:
        return self.rounding_share >= 1


def sweep(gram: Array, noise: Array) -> Swept:
    """Try LAPACK first, which is the fastest but cannot pass over a column."""
    low, failed = lapack.dpotrf(gram.T, lower=True, clean=True)
    if not failed:
        residuals = lapack.dtrtri(low, lower=True, overwrite_c=True)[0].T
        with np.errstate(all="ignore"):
            rounding_share = np.einsum("k,kj,kj->j", noise, residuals, residuals)
        if (rounding_share < 1).all():
            return Swept(residuals, rounding_share)
    with np.errstate(all="ignore"):  # the information at a point that is far off may be infinite
        return _sweep_in_blocks(gram, noise)


def _sweep_in_blocks(gram: Array, noise: Array) -> Swept:
    """Regress each block on the independent columns before it, and sweep what is left of it."""
    p = len(gram)
    residuals, rounding_share = np.zeros((p, p)), np.zeros(p)
    # The independent columns so far, and the Cholesky factor L of their cross-products.
    kept, low = np.arange(0), np.zeros((0, 0))
    for block in runs(p, BLOCK):
        size = block.stop - block.start
        # With A = L^-1 gram[kept, block], the slopes are L'^-1 A, and A'A is explained.
        explained = slopes = gram[block, kept].T
        if len(kept):
            explained = solve_triangular(low, explained, lower=True, check_finite=False)
            slopes = solve_triangular(low, explained, trans="T", lower=True, check_finite=False)
        left = gram[block, block] - explained.T @ explained
        left_noise = np.diag(noise[block]) + (slopes.T * noise[kept]) @ slopes

        own_low, mixes = np.zeros((size, size)), np.zeros((size, size))
        _sweep_one_by_one(left, left_noise, own_low, mixes, rounding_share[block])
        is_kept = rounding_share[block] < 1
        residuals[block, block] = mixes.T / np.where(is_kept, np.diag(own_low), 1.0)
        residuals[kept, block] = -slopes @ residuals[block, block]

        new_rows = np.hstack([explained.T, own_low[:, is_kept]])[is_kept]
        low = np.vstack([np.pad(low, ((0, 0), (0, len(new_rows)))), new_rows])
        kept = np.append(kept, block.start + np.flatnonzero(is_kept))
    return Swept(residuals, rounding_share)


@kernel("mat mat Mat Mat Vec")
def _sweep_one_by_one(
    gram: Array, noise: Array, low: Array, mixes: Array, rounding_share: Array
) -> None:
    """Fill in the Cholesky factor `low`, whose diagonal stays 0 for an aliased column.

    Row j of `mixes` receives the combination c of columns that is column j's residual, whose sum
    of squares has the rounding error ``c' noise c``. The outputs come zeroed.
    """
    for j in range(gram.shape[0]):
        row, mix = low[j], mixes[j]
        left = gram[j, j]
        for k in range(j):
            known = low[k]
            if known[k] > 0.0:
                total = gram[j, k]
                for i in range(k):
                    total -= row[i] * known[i]
                row[k] = total / known[k]
                left -= row[k] * row[k]
                mix[k] = -row[k]
        mix[j] = 1.0
        for k in range(j - 1, -1, -1):
            known = low[k]
            if known[k] > 0.0:
                share = mix[k] / known[k]
                mix[k] = share
                for i in range(k):
                    mix[i] -= share * known[i]
        error = 0.0
        for k in range(j + 1):
            if mix[k] != 0.0:
                earlier = 0.0
                for i in range(k):
                    earlier += noise[k, i] * mix[i]
                error += mix[k] * (noise[k, k] * mix[k] + 2.0 * earlier)
        if left > error:
            rounding_share[j], row[j] = error / left, math.sqrt(left)
        else:
            rounding_share[j] = 1.0
