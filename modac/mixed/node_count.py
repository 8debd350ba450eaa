"""How many quadrature nodes a batch of groups needs. A large group's integrand is nearly normal.

In units t of the quadrature's width, the log of the integrand has the series::

    h(t) = h(0) - t^2 / 2 + k2 t^2 / 2 + k3 t^3 / 6 + k4 t^4 / 24 + ...

where k2 is 0 under a canonical link. In a group of n rows, k3 is of the order ``kappa = n^(-1/2)``
and k4 of ``kappa^2``. So the integrand's terms in ``kappa^(2 r)`` have a degree of up to 6 r in t,
and j nodes are exact below the degree 2 j. Thus 4 nodes leave an error of the order ``kappa^4`` in
log L, 7 leave ``kappa^6``, and so on. Here kappa is measured, from h at a point in each tail.
"""

from collections.abc import Iterable

import numpy as np

from modac.glm import Array
from modac.mixed.batches import GroupedRows, sum_over
from modac.mixed.model import Parameters
from modac.mixed.modes import Modes

_FEWEST = 4
# The distance of those two points from the mode, in widths.
_REACH = 3.0
# The error is taken to be this multiple of ``kappa^(2 r)``. For a Poisson group, whose integrand
# is the most skewed one of the usual families, it is 0.02 to 0.07.
_ERROR_FACTOR = 0.1
# The error that is allowed, as a share of the group's deviance. Newton's method takes as much for
# rounding error, so it does not notice when a group's nodes change between two rounds.
_TOLERANCE = 1e-11


def nodes_needed(parts: Iterable[GroupedRows], modes: Modes, at: Parameters, most: int) -> int:
    """The fewest nodes, up to `most`, that give every group's log L to within rounding error."""
    if most <= _FEWEST:
        return most
    kappa = _departure_from_normal(parts, modes, at)
    allowed = _TOLERANCE * (1 + np.abs(modes.penalised_deviance))
    for count in range(_FEWEST, most, 3):
        order = (count + 2) // 3
        if (_ERROR_FACTOR * kappa ** (2 * order) <= allowed).all():
            return count
    return most


def _departure_from_normal(parts: Iterable[GroupedRows], modes: Modes, at: Parameters) -> Array:
    """Each group's kappa: the largest of ``|k2|``, ``|k3|`` and ``sqrt|k4|``."""
    observed, expected = modes.observed[:, 0, 0], modes.expected[:, 0, 0]
    u = modes.u + np.outer(expected**-0.5, [-_REACH, _REACH])
    effects = u[..., None] @ at.root.T

    def measure(part: GroupedRows) -> tuple[Array]:
        terms = at.loss.terms(part.predictor(effects), part.rows.y, part.saturated)
        return (part.totals(terms.deviance),)

    (deviances,) = sum_over(parts, measure)
    below, above = (modes.penalised_deviance - (deviances + u**2).T) / 2  # h(t) - h(0)
    k2 = 1 - observed / expected
    k3 = (above - below) / 2 * 6 / _REACH**3
    k4 = ((above + below) / 2 + (1 - k2) * _REACH**2 / 2) * 24 / _REACH**4
    return np.max([np.abs(k2), np.abs(k3), np.sqrt(np.abs(k4))], axis=0)
