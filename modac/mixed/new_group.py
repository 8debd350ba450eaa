"""The distribution of a new group's coefficient, with the uncertainty of its variance.

Let the coefficient have the variance t between groups. Given t, a new group's value is normal about
the estimate of the mean, with the variance ``t + se(t)^2``. That is averaged over t, with the
restricted likelihood for its weight, and with ``log(t + u)`` uniform beforehand. Here u is the
sampling variance of a typical group's own estimate.

For groups of one size this is Jeffreys' prior. As u falls to 0 it gives Student's exact interval,
with one degree of freedom less than the groups.
"""

import numpy as np
from scipy import optimize, special

from modac.glm import Array
from modac.mixed.identification import sampling_root
from modac.mixed.profile import Profile

# The nodes of the Gauss-Legendre rule over log(t + u).
_NODES = 48
# How far log(t + u) is followed above its estimate. Two groups leave exp(-_REACH / 2) beyond that.
_REACH = 24.0
# The log of the width is sought within this of the log of a new group's standard deviation.
_BRACKET = 50


def half_width(profile: Profile, column: int, direction: Array, alpha: float) -> float:
    """Half the width of the interval about the estimate of the coefficient in `column`.

    Its effect is ``direction @ b``. `profile` must be of the restricted likelihood.
    """
    model, cov = profile.model, profile.root @ profile.root.T
    own = model.unit @ sampling_root(model) * np.sqrt(profile.phi)
    variance = direction @ cov @ direction  # t
    sampling = np.square(direction @ own).sum()  # u
    # The other effects keep their regression on this one, and their variance about it. For groups
    # of one size, the estimates of those are independent of that of t.
    slopes = (cov + own @ own.T) @ direction / (variance + sampling)

    steps, weights = _rule(np.log1p(variance / sampling), np.sqrt(2 / model.densities.count))
    # At each node: -2 log L, and the mean and standard deviation of a new group's coefficient.
    criteria, centers, sds = np.full(_NODES, np.inf), np.zeros(_NODES), np.ones(_NODES)
    for k, step in enumerate(steps):
        change = (variance + sampling) * np.expm1(step)
        moved = np.where(model.free | model.free.T, cov + change * np.outer(slopes, slopes), 0.0)
        root = _nearest_root(moved, own)
        try:
            found = model.at(root, profile.phi)
        except np.linalg.LinAlgError:  # so large a variance that rounding is all that is left
            continue
        criteria[k] = found.criterion + profile.correction(root)
        centers[k] = found.coef[column]
        error = profile.phi * np.square(found.factor[column]).sum()
        sds[k] = np.sqrt(max(variance + change, 0.0) + error)
    shares = special.softmax(np.log(weights) - criteria / 2)
    # After quadrature the densities' own mean is only near the estimate, so only its changes count.
    centers -= model.at(profile.root, profile.phi).coef[column]

    def excess(log_width: float) -> float:
        """The mixture's probability outside an interval of this half width, less `alpha`."""
        below, above = (side * centers - np.exp(log_width) for side in (-1, 1))
        return shares @ (special.ndtr(below / sds) + special.ndtr(above / sds)) - alpha

    middle = np.log(variance + sampling) / 2
    return float(np.exp(optimize.brentq(excess, middle - _BRACKET, middle + _BRACKET)))


def _rule(depth: float, error: float) -> tuple[Array, Array]:
    """Nodes and weights from ``-depth`` to `_REACH`, closest within a few times `error` of 0."""
    low, high = np.arcsinh(np.array([-min(depth, _REACH), _REACH]) / error)
    nodes, weights = special.roots_legendre(_NODES)
    nodes = low + (high - low) * (nodes + 1) / 2
    return error * np.sinh(nodes), weights * np.cosh(nodes)


def _nearest_root(cov: Array, unit: Array) -> Array:
    """A root of `cov`, without its negative part in the units of `unit`."""
    inverse = np.linalg.inv(unit)
    values, vectors = np.linalg.eigh(inverse @ cov @ inverse.T)
    return unit @ vectors * np.sqrt(np.maximum(values, 0.0))
