"""The deviance of one row and its derivatives, written to stay exact far out in both tails.

statsmodels and R compute the mean mu first, and clip it near the ends of its range. A row that is
fitted very badly then stops pulling on the estimate, which can end far from the MLE. The formulas
here go from the linear predictor eta straight to what a fit needs. With the variance function V::

    score                =  (y - mu) mu' / V(mu)  =  -deviance' / 2
    expected curvature   =  mu'^2 / V(mu)
    observed curvature   =  -score'

A prime is a derivative by eta. All is at unit weight and dispersion, and eta may hold one fit in
each row. The three canonical models are compiled, in `modac.glm.kernels`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from modac.glm.kernels import MIN_CURVATURE
from modac.numerics.arrays import Array, filled
from modac.numerics.elementary import erfcx, exp, log, log1p, of_counts

# exp(300) is 2e130, so its square and the square of its inverse can still be represented.
_LARGEST_EXPONENT = 300.0
# The argument of log1p that is nearest to -1 and has a finite result.
_ABOVE_MINUS_ONE = float(np.nextafter(-1.0, 0.0))
# Where each series takes over from a difference that cancels. Both are good to 1e-11 there.
_MILLS_SERIES_ABOVE = 100.0
_HAZARD_SERIES_BELOW = 0.01
_STIRLING_SERIES_ABOVE = 15.0


class Terms(NamedTuple):
    """Per row, at unit weight and dispersion: deviance, score and expected curvature."""

    deviance: Array
    score: Array
    curvature: Array

    @property
    def pearson(self) -> Array:
        """Squared Pearson residuals."""
        return self.score**2 / self.curvature


class Formulas(ABC):
    """The formulas of one family with one link."""

    @abstractmethod
    def terms(self, eta: Array, y: Array) -> Terms:
        """The deviance, the score and the expected curvature, which is positive."""

    @abstractmethod
    def observed_curvature(self, eta: Array, y: Array) -> Array:
        """Minus the derivative of the score. It may be negative."""


def formulas_for(family: str, link: str, parameter: float | None) -> Formulas | None:
    """Look up a family and link by their names in `modac.glm.families`; None if there are none.

    `parameter` is the negative binomial's alpha, or Tweedie's power.
    """
    if family == "binomial":
        return _BINOMIAL_LINKS.get(link)
    if link != "log":
        return None
    if family == "negativebinomial":
        return NegativeBinomialLog(parameter) if parameter and parameter > 0 else None
    power = parameter if family == "tweedie" else _VARIANCE_POWERS[family]
    assert power is not None
    return _WHOLE_POWERS.get(power) or TweedieLog(power)


def _bounded_exp(exponent: Array) -> Array:
    return exp(np.clip(exponent, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


class _OfExponential(Formulas):
    """Formulas in ``t = exp(eta)``, which would overflow or vanish for a very large ``|eta|``.

    Out there the deviance is continued along its tangent. That is exact to rounding error, since
    by then it is a straight line, or constant, or too large for any fit to accept.
    """

    @abstractmethod
    def _terms(self, t: Array, y: Array) -> Terms: ...

    @abstractmethod
    def _observed_curvature(self, t: Array, y: Array) -> Array: ...

    def terms(self, eta: Array, y: Array) -> Terms:
        if max(eta.max(initial=0.0), -eta.min(initial=0.0)) <= _LARGEST_EXPONENT:
            return self._terms(exp(eta), y)
        inside = np.clip(eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        deviance, score, curvature = self._terms(np.exp(inside), y)
        return Terms(deviance - 2 * score * (eta - inside), score, curvature)

    def observed_curvature(self, eta: Array, y: Array) -> Array:
        return self._observed_curvature(_bounded_exp(eta), y)


# The binomial family


def binomial_saturated(y: Array) -> Array:
    """``y log y + (1 - y) log(1 - y)``, which is zero unless y is a proper fraction."""
    if ((y > 0) & (y < 1)).any():
        return special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)
    return filled(y.shape, 0.0)


def _binomial_terms(y: Array, log_mu: Array, log_rest: Array, rise: Array, fall: Array) -> Terms:
    """From ``log(mu)``, ``log(1 - mu)``, ``rise = mu' / mu`` and ``fall = mu' / (1 - mu)``."""
    failures = 1 - y
    deviance = 2 * (binomial_saturated(y) - y * log_mu - failures * log_rest)
    score = y * rise - failures * fall
    return Terms(deviance, score, np.maximum(rise * fall, MIN_CURVATURE))


class _SymmetricLink(Formulas):
    """A link with ``mu(-eta) = 1 - mu(eta)``.

    Where eta is positive, successes and failures change places. So only the lower tail is needed,
    in which mu is small and keeps all its digits.
    """

    @abstractmethod
    def _lower_tail(self, depth: Array) -> tuple[Array, Array, Array]:
        """mu, ``log(mu)`` and ``mu' / mu`` at ``eta = -depth``."""

    @abstractmethod
    def _log_slopes(self, depth: Array, rise: Array) -> tuple[Array, Array]:
        """The derivatives of ``log(mu')`` and of ``log(mu' / mu)`` there."""

    def terms(self, eta: Array, y: Array) -> Terms:
        mu, log_mu, rise = self._lower_tail(np.abs(eta))
        fall = rise * mu / (1 - mu)
        sign, rarer = self._exchanged(eta, y)
        deviance, score, curvature = _binomial_terms(rarer, log_mu, log1p(-mu), rise, fall)
        return Terms(deviance, sign * score, curvature)

    def observed_curvature(self, eta: Array, y: Array) -> Array:
        depth = np.abs(eta)
        mu, _, rise = self._lower_tail(depth)
        fall = rise * mu / (1 - mu)
        of_density, of_rise = self._log_slopes(depth, rise)
        rarer = self._exchanged(eta, y)[1]
        return (1 - rarer) * fall * (of_density + fall) - rarer * rise * of_rise

    @staticmethod
    def _exchanged(eta: Array, y: Array) -> tuple[Array, Array]:
        """-1 where the outcomes change places, else 1; and the share of the less likely outcome."""
        is_exchanged = eta > 0
        sign = 1.0 - 2.0 * is_exchanged
        return sign, is_exchanged + sign * y


class Probit(_SymmetricLink):
    """``mu = Phi(eta)``, through the scaled error function ``erfcx(x) = exp(x^2) erfc(x)``."""

    def _lower_tail(self, depth: Array) -> tuple[Array, Array, Array]:
        scaled = 0.5 * erfcx(depth * np.sqrt(0.5))
        exponent = -0.5 * depth**2
        inverse_mills_ratio = (2 * np.pi) ** -0.5 / scaled
        return scaled * exp(exponent), log(scaled) + exponent, inverse_mills_ratio

    def _log_slopes(self, depth: Array, rise: Array) -> tuple[Array, Array]:
        of_rise = depth - rise
        is_far = depth > _MILLS_SERIES_ABOVE
        if is_far.any():  # the asymptotic series of the inverse Mills ratio
            x = depth[is_far]
            of_rise[is_far] = -1 / x + 2 / x**3 - 10 / x**5 + 74 / x**7
        return depth, of_rise


class Cauchit(_SymmetricLink):
    """``mu = 1/2 + arctan(eta) / pi``."""

    def _lower_tail(self, depth: Array) -> tuple[Array, Array, Array]:
        angle = np.arctan(1 / depth)
        mu = angle / np.pi
        return mu, log(mu), 1 / (angle * (1 + depth**2))

    def _log_slopes(self, depth: Array, rise: Array) -> tuple[Array, Array]:
        of_density = 2 * depth / (1 + depth**2)
        return of_density, of_density - rise


class CLogLog(_OfExponential):
    """``mu = 1 - exp(-t)``, where ``t = exp(eta)`` is the cumulative hazard."""

    def _terms(self, t: Array, y: Array) -> Terms:
        odds_against = 1 / np.expm1(t)
        return _binomial_terms(y, -log1p(odds_against), -t, t * odds_against, t)

    def _observed_curvature(self, t: Array, y: Array) -> Array:
        rise = t / np.expm1(t)
        square = t * t
        series = t / 2 + square / 12 - square * square / 720
        excess = np.where(t < _HAZARD_SERIES_BELOW, series, t + rise - 1)
        return y * rise * excess + (1 - y) * t


class BinomialLog(Formulas):
    """``mu = exp(eta)``, for a negative eta."""

    def terms(self, eta: Array, y: Array) -> Terms:
        odds = 1 / np.expm1(-eta)
        return _binomial_terms(y, eta, -log1p(odds), np.ones_like(eta), odds)

    def observed_curvature(self, eta: Array, y: Array) -> Array:
        odds = 1 / np.expm1(-eta)
        return (1 - y) * odds * (1 + odds)


@dataclass(frozen=True)
class Complement(Formulas):
    """The link under which the failures follow the link `inner`, at ``sign * eta``."""

    inner: Formulas
    sign: float

    def terms(self, eta: Array, y: Array) -> Terms:
        deviance, score, curvature = self.inner.terms(self.sign * eta, 1 - y)
        return Terms(deviance, self.sign * score, curvature)

    def observed_curvature(self, eta: Array, y: Array) -> Array:
        return self.inner.observed_curvature(self.sign * eta, 1 - y)


# The log link of the other families, for which t is the mean


class GaussianLog(_OfExponential):
    """``V = 1``."""

    def _terms(self, mu: Array, y: Array) -> Terms:
        residual = y - mu
        return Terms(residual**2, residual * mu, mu**2)

    def _observed_curvature(self, mu: Array, y: Array) -> Array:
        return mu * (2 * mu - y)


class PoissonLog(_OfExponential):
    """``V = mu``, as Tweedie's family has it at a power of 1."""

    def _terms(self, mu: Array, y: Array) -> Terms:
        residual = y - mu
        deviance = 2 * (special.xlogy(y, y / mu) - residual)
        return Terms(deviance, residual, np.maximum(mu, MIN_CURVATURE))

    def _observed_curvature(self, mu: Array, y: Array) -> Array:
        return mu


class GammaLog(_OfExponential):
    """``V = mu^2``."""

    def _terms(self, mu: Array, y: Array) -> Terms:
        ratio = y / mu
        score = ratio - 1
        return Terms(2 * (score - log(ratio)), score, np.ones_like(score))

    def _observed_curvature(self, mu: Array, y: Array) -> Array:
        return y / mu


class InverseGaussianLog(_OfExponential):
    """``V = mu^3``."""

    def _terms(self, mu: Array, y: Array) -> Terms:
        relative_error = y / mu - 1
        return Terms(relative_error**2 / y, relative_error / mu, 1 / mu)

    def _observed_curvature(self, mu: Array, y: Array) -> Array:
        return (2 * y / mu - 1) / mu


@dataclass(frozen=True)
class TweedieLog(Formulas):
    """``V = mu^p``, for a power p other than 1 and 2.

    Each power of mu is taken from eta. For p near 2, ``mu^(2 - p)`` falls so slowly that it still
    counts where mu itself has rounded to 0.
    """

    power: float

    def _powers(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """``y mu^(1 - p)`` and ``mu^(2 - p)``."""
        return y * _bounded_exp((1 - self.power) * eta), _bounded_exp((2 - self.power) * eta)

    def terms(self, eta: Array, y: Array) -> Terms:
        p = self.power
        observed, expected = self._powers(eta, y)
        deviance = y ** (2 - p) * (2 / ((1 - p) * (2 - p)))
        deviance = deviance - observed * (2 / (1 - p)) + expected * (2 / (2 - p))
        return Terms(deviance, observed - expected, expected)

    def observed_curvature(self, eta: Array, y: Array) -> Array:
        observed, expected = self._powers(eta, y)
        return (self.power - 1) * observed + (2 - self.power) * expected


@dataclass(frozen=True)
class NegativeBinomialLog(_OfExponential):
    """``V = mu + alpha mu^2``.

    The usual formulas subtract terms of the size of ``1 / alpha``. These do not, and so they
    pass smoothly into Poisson's as alpha falls to 0.
    """

    alpha: float

    def _terms(self, mu: Array, y: Array) -> Terms:
        # Half the deviance is  y log(y / mu) - (y + 1 / alpha) log((1 + alpha y) / (1 + alpha mu)).
        alpha, residual = self.alpha, y - mu
        shrunk = residual / (1 + alpha * y)
        of_counts = y * log1p(np.maximum(shrunk / mu, _ABOVE_MINUS_ONE))
        of_shape = log1p(np.maximum(-alpha * shrunk, _ABOVE_MINUS_ONE)) / alpha
        inflation = 1 + alpha * mu
        curvature = np.maximum(mu / inflation, MIN_CURVATURE)
        return Terms(2 * (of_counts + of_shape), residual / inflation, curvature)

    def _observed_curvature(self, mu: Array, y: Array) -> Array:
        return mu * (1 + self.alpha * y) / (1 + self.alpha * mu) ** 2

    def saturated_loglike(self, y: Array) -> Array:
        """The log-likelihood at ``mu = y``."""
        return of_counts(self._saturated_loglike, y)

    def _saturated_loglike(self, y: Array) -> Array:
        """Poisson's, plus what is left when Stirling's formula cancels the large terms."""
        shape = np.array([1 / self.alpha])
        poisson = special.xlogy(y, y) - y - special.gammaln(y + 1)
        stirling = _stirling_error(y + shape) - _stirling_error(shape)
        return poisson - np.log1p(self.alpha * y) / 2 + stirling


def _stirling_error(x: Array) -> Array:
    """``log Gamma(x)`` less Stirling's formula ``(x - 1/2) log x - x + log(2 pi) / 2``."""
    r = 1 / (x * x)
    error = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x
    is_small = x <= _STIRLING_SERIES_ABOVE
    small = x[is_small]
    stirling = (small - 0.5) * np.log(small) - small + np.log(2 * np.pi) / 2
    error[is_small] = special.gammaln(small) - stirling
    return error


_BINOMIAL_LINKS: dict[str, Formulas] = {
    "probit": Probit(),
    "cauchy": Cauchit(),
    "cloglog": CLogLog(),
    "loglog": Complement(CLogLog(), sign=-1.0),
    "log": BinomialLog(),
    "logc": Complement(BinomialLog(), sign=1.0),
}
_VARIANCE_POWERS = {"gaussian": 0.0, "poisson": 1.0, "gamma": 2.0, "inversegaussian": 3.0}
_WHOLE_POWERS: dict[float, Formulas] = {
    0.0: GaussianLog(),
    1.0: PoissonLog(),
    2.0: GammaLog(),
    3.0: InverseGaussianLog(),
}
