"""Families, links and variance functions that a user has written or changed.

The type of such an object does not tell what it computes, so it is tried on a few numbers.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from modac.errors import OptionError
from modac.numerics.arrays import Array

# Predictors of both signs, since some links allow only one; and means that any family allows.
_PREDICTORS = np.array([-1.3, -0.4, 0.3, 0.8])
_MEANS = np.array([0.2, 0.45, 0.8])
# Central differences with this relative step are good to about 1e-9, well within the tolerance.
_STEP, _TOLERANCE = 1e-5, 1e-5
# A relative step takes a value of 0 to be this large.
SMALLEST_SIZE = 1e-100
# A variance below this share of the one at a mean of 1/2 is 0, but for statsmodels' clipping.
_VANISHING = 1e-7
# Where a variance function is 0 or infinite, integrals stop this far from the end of the range.
_MARGIN = 1e-10
# Gauss-Legendre nodes. These many integrate exp(t) to rounding error over a range of 50.
_NODES, _NODE_WEIGHTS = special.roots_sh_legendre(32)


def slope(function: Callable[[Array], Array], at: Array, least: float = SMALLEST_SIZE) -> Array:
    """Differentiate by central differences. The step follows the size of `at`, down to `least`."""
    step = _STEP * np.maximum(np.abs(at), least)
    return (function(at + step) - function(at - step)) / (2 * step)


def _agree(one: Array, other: Array) -> bool:
    return np.allclose(one, other, _TOLERANCE, 1e-12, equal_nan=True)


@np.errstate(all="ignore")
def keeps_its_form(link: links.Link) -> bool:
    """Whether a link is the same function as the link of statsmodels that it derives from."""
    parent: Any = next(k for k in type(link).__mro__ if k.__module__.startswith("statsmodels."))
    if getattr(link.inverse, "__func__", None) is parent.inverse:
        return True
    try:
        return _agree(link.inverse(_PREDICTORS), parent.inverse(link, _PREDICTORS))
    except (AttributeError, TypeError):  # the parent is abstract, or lacks its parameter
        return False


@np.errstate(all="ignore")
def deviance_suits_variance(family: families.Family, response: float) -> bool:
    """Whether the deviance at this response has the slope ``-2 (y - mu) / V(mu)``."""
    y, family = np.full(len(_MEANS), response), copy.copy(family)
    if isinstance(family, families.Binomial):
        family.n = 1  # statsmodels leaves each row's trials here
    found = slope(lambda mu: family.resid_dev(y, mu) ** 2, _MEANS)
    return bool(np.isfinite(found).all()) and _agree(
        found, -2 * (y - _MEANS) / family.variance(_MEANS)
    )


@np.errstate(all="ignore")
def variance_vanishes(family: families.Family, mean: float) -> bool:
    """Whether the variance is 0 at this mean, so that the range of the mean ends there."""
    at_end, inside = family.variance(np.array([mean, 0.5])) + np.zeros(2)
    return not at_end > _VANISHING * inside


@np.errstate(all="ignore")
def fingerprint(family: families.Family) -> tuple[tuple[str, ...], ...]:
    """Some values of the inverse link, and of the variance, which tell families apart."""
    parts = family.link.inverse(_PREDICTORS), family.variance(_MEANS) + 0 * _MEANS
    return tuple(tuple(f"{value:.9g}" for value in part) for part in parts)


@np.errstate(all="ignore")
def quasi_deviance(
    variance: Callable[[Array], Array], y: Array, mu: Array, ends: tuple[bool, bool]
) -> Array:
    """Wedderburn's (1974) unit deviance, ``2 * integral from mu to y of (y - t) / V(t) dt``.

    `ends` says whether the range of the mean ends at 0, and at 1. The integral may diverge there,
    and stopping just short changes it only by a term that is free of `mu`. It is taken over the
    logit or the logarithm of t, in which the usual variance functions make it smooth.
    """
    ends_at_zero, ends_at_one = ends
    end = np.where(ends_at_zero & (y == 0), _MARGIN, y)
    end = np.where(ends_at_one & (y == 1), 1 - _MARGIN, end)
    if ends_at_zero and ends_at_one:
        transform, inverse, jacobian = special.logit, special.expit, lambda t: t * (1 - t)
    elif ends_at_zero:
        transform, inverse, jacobian = np.log, np.exp, lambda t: t
    else:
        transform, inverse, jacobian = np.arcsinh, np.sinh, lambda t: np.hypot(1, t)
    start = transform(mu)
    length = transform(end) - start
    total = np.zeros(np.shape(mu))
    for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
        t = inverse(start + node * length)
        total += weight * (y - t) / variance(t) * jacobian(t)
    return 2 * length * total


def make_consistent(family: families.Family) -> None:
    """Complete the link of our copy of a user's family, and refuse one that contradicts itself.

    statsmodels and modac call different methods of these objects. Only if those agree with each
    other is the model that is fitted the one that the user meant.
    """
    name, link = type(family).__name__, family.link
    try:
        with np.errstate(all="ignore"):
            # A subclass need only define `deriv` for statsmodels, and inherits wrong formulas.
            if not _has_right_slope(link):
                link.inverse_deriv = functools.partial(links.Link.inverse_deriv, link)
            if not keeps_its_form(link):
                link.inverse_deriv2 = functools.partial(slope, link.inverse_deriv, least=0.1)
            clash = _contradiction(family)
    except (ArithmeticError, AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise OptionError(
            f"The {name} family cannot be evaluated: {error!r}. Its link, variance and _resid_dev "
            "must take arrays of any length, since each partition has other rows."
        ) from error
    if clash:
        raise OptionError(f"In the {name} family, {clash}. Correct or remove that method.")


def _valid_predictors(link: links.Link) -> Array:
    """Those of our predictors that the link gives back from their means."""
    return _PREDICTORS[np.isclose(link(link.inverse(_PREDICTORS)), _PREDICTORS, _TOLERANCE)]


def _has_right_slope(link: links.Link) -> bool:
    at = _valid_predictors(link)
    return _agree(link.inverse_deriv(at), slope(link.inverse, at))


def _contradiction(family: families.Family) -> str | None:
    """The first method that contradicts the link's inverse, the variance or the unit deviance."""
    link, base, y = family.link, families.Family, _MEANS[::-1]
    if not len(_valid_predictors(link)):
        return "the link's inverse does not undo the link"
    if not _has_right_slope(link):
        return "the link's deriv is not its derivative"
    if not _agree(family.fitted(_PREDICTORS), link.inverse(_PREDICTORS)):
        return "fitted is not the link's inverse"
    if not _agree(family.weights(_MEANS), base.weights(family, _MEANS)):
        return "weights does not follow from the link and the variance"
    if not _agree(family.deviance(y, _MEANS), np.sum(family.resid_dev(y, _MEANS) ** 2)):
        return "deviance is not the sum of the squares of resid_dev"
    return None
