"""Cross-products of a matrix in Fortran's order, which is how columns come from a file."""

import numpy as np

from modac.glm.rows import Array
from modac.numerics.jit import kernel

# Up to this many columns, one compiled loop is quicker than weighing them for BLAS.
_NARROW, _TILE = 120, 256


def cross(x: Array, center: Array, weights: Array, residuals: Array) -> tuple[Array, Array]:
    """``Z'WZ`` and ``Z'r``, for ``Z = x - center``."""
    strip, roots, (n, p) = np.ascontiguousarray(x.T), np.sqrt(weights), x.shape
    padded, score = -(-p // 3) * 3, np.zeros(p)
    if p <= _NARROW:
        upper = np.zeros((padded, padded))
        _cross(strip, center, roots, residuals, np.zeros((padded, _TILE + 8)), upper, score)
        return np.triu(upper[:p, :p]) + np.triu(upper[:p, :p], 1).T, score
    gram = np.zeros((p, p))
    for span in (slice(top, top + 2048) for top in range(0, n, 2048)):
        z = strip[:, span] - center[:, None]
        score += z @ residuals[span]
        z *= roots[span]
        gram += z @ z.T
    return gram, score


@kernel("mat vec vec vec Mat Mat Vec")
def _cross(
    strip: Array,
    center: Array,
    roots: Array,
    residuals: Array,
    z: Array,
    upper: Array,
    score: Array,
) -> None:
    """A tile of rows is weighed into `z`, whose products are summed three by three columns."""
    for top in range(0, strip.shape[1], _TILE):
        n, root, pull = min(_TILE, strip.shape[1] - top), roots[top:], residuals[top:]
        for j in range(strip.shape[0]):
            column, target, total = strip[j, top:], z[j], 0.0
            for i in range(n):
                value = column[i] - center[j]
                target[i] = value * root[i]
                total += value * pull[i]
            score[j] += total
        for a in range(0, len(z), 3):
            a0, a1, a2 = z[a], z[a + 1], z[a + 2]
            for b in range(a, len(z), 3):
                b0, b1, b2 = z[b], z[b + 1], z[b + 2]
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
                for i in range(n):
                    s0, s1, s2 = s0 + a0[i] * b0[i], s1 + a0[i] * b1[i], s2 + a0[i] * b2[i]
                    s3, s4, s5 = s3 + a1[i] * b0[i], s4 + a1[i] * b1[i], s5 + a1[i] * b2[i]
                    s6, s7, s8 = s6 + a2[i] * b0[i], s7 + a2[i] * b1[i], s8 + a2[i] * b2[i]
                sums = (s0, s1, s2, s3, s4, s5, s6, s7, s8)
                for k in range(9):
                    upper[a + k // 3, b + k % 3] += sums[k]
