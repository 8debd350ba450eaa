"""A statsmodels family as a loss: deviance, score and curvature of the linear predictor."""

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from modac.glm import custom, kernels
from modac.glm.edges import Edge, edges_of
from modac.glm.families import FAMILIES, is_stock
from modac.glm.rows import Rows
from modac.numerics.arrays import Array

# A mean outside the family's range costs a huge deviance. Unlike infinity, that survives
# multiplication by a weight of zero.
_BARRIER = 1e200
INFEASIBLE = 1e100
_EPS = float(np.finfo(float).eps)


class Terms(NamedTuple):
    """Per row, at unit weight and dispersion: deviance, score and expected curvature."""

    deviance: Array
    score: Array
    curvature: Array

    @property
    def pearson(self) -> Array:
        """Squared Pearson residuals."""
        return self.score**2 / self.curvature


class Loss:
    """What the solvers need of a family and its link.

    Attributes
    ----------
    is_stock
        Whether the family is as statsmodels builds it.
    is_quasi
        Whether its variance function is not that of its deviance, as when the user has replaced it.
        The deviance is then the variance's own quasi-deviance, and there is no likelihood.
    """

    def __init__(self, family: Any) -> None:
        self.family, self.link = family, family.link
        self.is_stock = is_stock(family)
        self.is_quasi = not (self.is_stock or custom.deviance_suits_variance(family, 0.6))
        self.binomial = isinstance(family, families.Binomial)
        self.is_poisson = isinstance(family, families.Poisson) and not self.is_quasi
        counts = isinstance(family, families.Poisson | families.NegativeBinomial)
        self.unit_scale = self.binomial or counts
        self._is_known_family = isinstance(family, tuple(FAMILIES.values())) and not self.is_quasi
        self.real_valued, self.zero_is_boundary, ends_at_one = self._range()
        self._ends = not self.real_valued, ends_at_one
        self.kind = _canonical_kind(family) if self.is_stock else None
        self.quadratic = self.kind == kernels.GAUSSIAN
        # A user's link may derive from one of statsmodels' only so that the family accepts it.
        self._is_known_link = self.is_stock or custom.keeps_its_form(self.link)
        self.log_link = isinstance(self.link, links.Log) and self._is_known_link
        self._is_probability = isinstance(self.link, links.Logit) and (
            self._is_known_link or self.binomial
        )
        onto = self._is_probability or (self.log_link and not ends_at_one)
        # Whether some linear predictors give a mean outside the family's range.
        self.bounded = not (onto or self.quadratic)
        self.edges = self._edges()
        # Whether a mean of 0, or a probability of 1, takes an infinite predictor.
        finite = {edge.mean for edge in self.edges}
        self.separates = (
            self.zero_is_boundary and 0 not in finite,
            ends_at_one and 1 not in finite,
        )
        power = getattr(family, "var_power", 0) if self.is_stock else 0
        self._decay = 2 - power if 1 < power < 2 and self.log_link else None
        # Fisher scoring crawls towards an edge, and towards the zeros of a Tweedie model.
        self.may_crawl = bool(self.edges or self._decay)

    def _range(self) -> tuple[bool, bool, bool]:
        """Whether the response may be negative; if not, whether it may be 0; if it ends at 1."""
        family = self.family
        if self.unit_scale:
            return False, True, self.binomial
        if self._is_known_family:
            power = getattr(family, "var_power", None)
            real_valued = isinstance(family, families.Gaussian) or power == 0
            return real_valued, power is not None and 1 <= power < 2, False
        if not custom.variance_vanishes(family, 0.0):
            return True, False, False
        takes_zero = self.is_quasi or custom.deviance_suits_variance(family, 0.0)
        return False, takes_zero, custom.variance_vanishes(family, 1.0)

    def _edges(self) -> tuple[Edge, ...]:
        """A user's family has the edges of one of statsmodels' with the same range."""
        if not self._is_known_link:
            return ()
        if self._is_known_family:
            return edges_of(self.family)
        by_ends = {(False, False): families.Gaussian, (True, True): families.Binomial}
        return edges_of(by_ends.get(self._ends, families.Poisson)(self.link, check_link=False))

    def saturated(self, y: Array) -> Array:
        """The part of the deviance that depends on `y` alone, for callers that reuse it."""
        if self.kind == kernels.POISSON:
            return y * (np.log(np.maximum(y, 1e-300)) - 1)
        if self.kind == kernels.LOGISTIC and ((y > 0) & (y < 1)).any():
            return xlogy(y, y) + xlogy(1 - y, 1 - y)
        return np.zeros_like(y)

    def terms(self, eta: Array, y: Array, saturated: Array | None = None) -> Terms:
        """Evaluate one linear predictor, or a matrix with one in each row."""
        if self.kind is None:
            return self._general_terms(eta, y)
        if saturated is None:
            saturated = self.saturated(y)
        stacked = np.atleast_2d(eta)
        out = np.empty((3, *stacked.shape))
        kernels.canonical_terms(self.kind, stacked, y, saturated, *out)
        return Terms(*out.reshape(3, *eta.shape))

    def deviance(self, eta: Array, y: Array) -> Array:
        """The unit deviances alone."""
        return self.terms(eta, y).deviance

    def mean(self, eta: Array) -> Array:
        """The inverse link, which overflows quietly."""
        with np.errstate(all="ignore"):
            return self.link.inverse(eta)

    def _general_terms(self, eta: Array, y: Array) -> Terms:
        with np.errstate(all="ignore"):
            valid, eta = self._off_the_edges(eta, y)
            mu, slope = self.link.inverse(eta), self.link.inverse_deriv(eta)
            valid &= np.isfinite(mu) & np.isfinite(slope)
            # Links that cannot leave the range may still round to its edge.
            if self._is_probability or (self.log_link and self.zero_is_boundary):
                mu, slope = np.maximum(mu, _EPS), np.where(np.abs(slope) < _EPS, _EPS, slope)
                if self._is_probability:
                    mu = np.minimum(mu, 1 - _EPS)
            if not self.real_valued:
                valid &= (mu > 0) & ((mu < 1) | (not self._ends[1]))
            variance = self.family.variance(mu)
            if self.is_quasi:
                deviance = custom.quasi_deviance(self.family.variance, y, mu, self._ends)
            else:
                deviance = self.family.resid_dev(y, mu) ** 2
            score, curvature = (y - mu) * slope / variance, slope**2 / variance
            if self._decay:
                # mu^(2 - p) falls so slowly that it still counts where mu itself has rounded to 0.
                zero, weight = y == 0, np.exp(self._decay * eta)
                deviance = np.where(zero, 2 * weight / self._decay, deviance)
                score = np.where(zero, -weight, score)
                curvature = np.where(zero, np.maximum(weight, 1e-100), curvature)
            valid &= np.isfinite(deviance) & np.isfinite(score) & (curvature > 0)
        return Terms(
            np.where(valid, deviance, _BARRIER),
            np.where(valid, score, 0.0),
            np.where(valid, curvature, kernels.MIN_CURVATURE),
        )

    def _off_the_edges(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Which predictors are valid; and all of them, with those on an edge moved just inside."""
        valid, hair = np.ones(eta.shape, dtype=bool), 1e-15 if self.unit_scale else 1e-40
        for edge in self.edges:
            distance = edge.distance(eta)
            valid &= (distance > 0) | ((distance == 0) & (y == edge.mean))
            eta = np.where(distance < hair, edge.at + edge.side * hair, eta)
        return valid, eta

    def observed_curvature(self, eta: Array, y: Array) -> Array:
        """Minus the score's slope. Central differences serve where the formula may not."""
        if self.kind is not None:
            return self.terms(eta, y).curvature
        # A difference could step over an edge, and a user's link need not have a second derivative.
        if self._is_known_link:
            terms, inside = self._general_terms(eta, y), self._off_the_edges(eta, y)[1]
            with np.errstate(all="ignore"):
                mu, slope = self.link.inverse(inside), self.link.inverse_deriv(inside)
                spread = slope * self._variance_deriv(mu) / self.family.variance(mu)
                bend = self.link.inverse_deriv2(inside) / slope - spread
                exact = terms.curvature - terms.score * bend
            is_clipped = ((mu < 1e-12) | (self.binomial & (mu > 1 - 1e-12))) & self.zero_is_boundary
            if self.edges or (np.isfinite(exact).all() and not is_clipped.any()):
                return np.nan_to_num(exact)
        # A power of the mean has units, so the step must follow its size.
        relative = isinstance(self.link, links.Power) and self._is_known_link
        step = 1e-5 * (np.maximum(np.abs(eta), 1e-100) if relative else 1.0)
        below, above = (self._general_terms(eta + side, y).score for side in (-step, step))
        return (below - above) / (2 * step)

    def variance_slope(self, eta: Array, y: Array, terms: Terms) -> Array | float:
        """The derivative of the log of the variance function, by the predictor."""
        if self.kind is not None:
            return 1 - 2 * (y - terms.score) if self.binomial else float(not self.quadratic)
        with np.errstate(all="ignore"):
            mu, slope = self.mean(eta), self.link.inverse_deriv(eta)
            return np.nan_to_num(self._variance_deriv(mu) * slope / self.family.variance(mu))

    def _variance_deriv(self, mu: Array) -> Array:
        """A user's variance function may lack `deriv`, or inherit that of another function."""
        variance = self.family.variance
        return variance.deriv(mu) if self.is_stock else custom.slope(variance, mu)

    def on_boundary(self, mean: float | Array) -> Any:
        """Whether responses with this mean are all at one edge, so that no intercept fits them."""
        return (self.zero_is_boundary & (mean <= 0)) | (self.binomial & (mean >= 1 - 1e-13))

    def intercept(self, weight: float, response: float, offset: float) -> float:
        """A finite intercept near the null model's, from the sums of w, w y and `offset_term`."""
        if weight <= 0:
            return 0.0
        mean = response / weight
        if self.on_boundary(mean):
            mean = (response + 0.5) / (weight + 1.0)
        shift = np.log(offset / weight) if self.log_link else offset / weight
        with np.errstate(all="ignore"):
            value = float(self.link(np.array([mean]))[0] - shift)
        return value if np.isfinite(value) else 0.0

    def offset_term(self, rows: Rows) -> float:
        """The sum over rows through which `intercept` allows for the offset."""
        if not rows.offset.any():
            return float(rows.weights.sum()) * self.log_link
        offset = np.exp(np.clip(rows.offset, -300, 300)) if self.log_link else rows.offset
        return float(rows.weights @ offset)

    def loglike(self, rows: Rows, eta: Array, scale: float) -> float:
        """The log-likelihood as statsmodels defines it, over the rows of positive weight."""
        if self.is_quasi:
            return np.nan
        if self.kind in (kernels.LOGISTIC, kernels.POISSON):
            deviance = float(np.dot(rows.weights, self.deviance(eta, rows.y)))
            return self.loglike_of_deviance(rows, deviance, scale)
        used, family = rows.weights > 0, copy.copy(self.family)
        freq = 1.0 if rows.freq is None else rows.freq[used]
        variance_weights = rows.weights[used] / freq
        if rows.trials is not None:
            family.n = rows.trials[used]
            variance_weights = variance_weights / family.n
        with np.errstate(all="ignore"):
            mu = self.mean(eta[used])
            try:
                return float(family.loglike(rows.y[used], mu, variance_weights, freq, scale))
            except NotImplementedError:  # a user's family need not have a likelihood
                return np.nan

    def loglike_of_deviance(self, rows: Rows, deviance: float, scale: float) -> float:
        """The same for a logistic or Poisson model: that of a perfect fit, less half the deviance.

        As in statsmodels, only Poisson's is divided by the dispersion.
        """
        y, perfect = rows.y, self.saturated(rows.y)
        if not self.binomial:
            return float(np.dot(rows.weights, perfect - gammaln(y + 1)) - deviance / 2) / scale
        if rows.trials is not None or perfect.any():
            n = 1.0 if rows.trials is None else np.where(rows.trials > 0, rows.trials, 1.0)
            perfect = perfect + (gammaln(n + 1) - gammaln(n * y + 1) - gammaln(n - n * y + 1)) / n
        return float(np.dot(rows.weights, perfect) - deviance / 2)


def _canonical_kind(family: Any) -> int | None:
    """Which compiled loss applies. Exact types only: Probit, for one, subclasses Logit."""
    pair = type(family), type(family.link)
    if pair[0] is families.Gaussian and getattr(family.link, "power", None) == 1:
        return kernels.GAUSSIAN
    known = {
        (families.Binomial, links.Logit): kernels.LOGISTIC,
        (families.Poisson, links.Log): kernels.POISSON,
    }
    return known.get(pair)
