"""A spline basis at many points, from its polynomial in each interval between knots."""

from collections.abc import Callable

import numpy as np

from modac.glm import Array
from modac.numerics.jit import kernel

_NODES = np.array([1, 3, 5, 7]) / 8


def piecewise_cubic(basis: Callable[[Array], Array], knots: Array, x: Array) -> Array:
    """``basis(x)`` to rounding, if that is cubic between the `knots`, which include the bounds."""
    knots = np.unique(knots)
    nodes = knots[:-1, None] + np.diff(knots)[:, None] * _NODES
    values = basis(nodes.ravel()).reshape(*nodes.shape, -1)
    powers = ((nodes - knots[:-1, None]) / np.diff(knots)[:, None])[:, :, None] ** np.arange(4)
    terms = np.linalg.solve(powers, values).reshape(nodes.size, -1)
    out = np.empty((len(x), values.shape[2]))
    _evaluate(knots, terms, np.ascontiguousarray(x), out)
    # On a knot a column may be exactly 0, and beyond the bounds another rule holds.
    if len(odd := np.flatnonzero(np.isnan(out[:, 0]))):
        distinct, places = np.unique(x[odd], return_inverse=True)
        out[odd] = basis(distinct)[places]
    return out


@kernel("vec mat vec Mat")
def _evaluate(knots: Array, terms: Array, x: Array, out: Array) -> None:
    for i in range(len(x)):
        k = 0
        for m in range(1, len(knots) - 1):
            k += x[i] >= knots[m]
        t = (x[i] - knots[k]) / (knots[k + 1] - knots[k])
        t = t if 0.0 < t < 1.0 else np.nan
        a, b, c, d = terms[4 * k], terms[4 * k + 1], terms[4 * k + 2], terms[4 * k + 3]
        for j in range(out.shape[1]):
            out[i, j] = a[j] + t * (b[j] + t * (c[j] + t * d[j]))
