"""A row's expected response, and its derivatives.

With random effects b ~ N(0, L L'), the row's predictor is ``eta + s t``. Here t is standard normal,
and ``s = |L'z|`` for the row's random columns z. So with the inverse link h, the response has the
expectation ``M(eta, s) = E h(eta + s t)``. Without random effects, s is 0 and M is h.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from modac.glm import Array, Loss, kernels

# Gauss-Hermite nodes: so many, and so many more for each unit of s^2, up to a limit. Under the
# logit, probit, cloglog and log links that gives six digits, until s is 4.
_LEAST_NODES, _NODES_PER_VARIANCE, _MOST_NODES = 10, 16, 300


class Expected(NamedTuple):
    """M and its derivatives by eta and s. Those that were not asked for are 0."""

    mean: Array
    by_eta: Array
    by_eta_eta: Array | float = 0.0
    by_s: Array | float = 0.0
    by_eta_s: Array | float = 0.0
    by_s_s: Array | float = 0.0


def expected_response(loss: Loss, eta: Array, s: Array | None, second: bool) -> Expected:
    """M and its first derivatives; with `second`, those of the second order too."""
    if s is None:
        return Expected(*_inverse_link(loss, eta, second))
    variance = np.nan_to_num(s).max(initial=0.0) ** 2
    count = min(_LEAST_NODES + int(min(_NODES_PER_VARIANCE * variance, _MOST_NODES)), _MOST_NODES)
    sums = np.zeros((len(Expected._fields), len(eta)))
    mean, by_eta, by_eta_eta, by_s, by_eta_s, by_s_s = sums
    for t, weight in zip(*_normal_rule(count), strict=True):
        value, slope, bend = _inverse_link(loss, eta + s * t, second)
        mean += weight * value
        by_eta += weight * slope
        by_s += weight * t * slope
        if second:
            by_eta_eta += weight * bend
            by_eta_s += weight * t * bend
            by_s_s += weight * t * t * bend
    return Expected(*sums)


@functools.cache
def _normal_rule(count: int) -> tuple[Array, Array]:
    """The nodes and weights of an average over the standard normal distribution."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def _inverse_link(loss: Loss, eta: Array, second: bool) -> tuple[Array, Array, Array | float]:
    """h, h' and h''. Under the two commonest links, all three follow from one exponential."""
    if loss.log_link:
        mean = np.exp(eta)
        return mean, mean, mean
    if loss.kind == kernels.LOGISTIC:
        mean = 1 / (1 + np.exp(-eta))
        slope = mean * (1 - mean)
        return mean, slope, slope * (1 - 2 * mean) if second else 0.0
    link = loss.link
    return link.inverse(eta), link.inverse_deriv(eta), link.inverse_deriv2(eta) if second else 0.0
