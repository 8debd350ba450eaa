"""A statsmodels family as a loss: the deviance, and its derivatives by the linear predictor.

A loss is evaluated in one of three ways:

1. The linear, logistic and Poisson models have compiled loops, in `modac.glm.kernels`.
2. statsmodels' other binomial links, and its log link, have `modac.glm.formulas`.
3. Any other pair, and whatever a user has written, goes through the family's own methods.

The first two are exact however badly a row is fitted. The third knows only the mean, so it cannot
follow a probability or a rate beyond the point where that rounds to 0 or 1.
"""

import copy
from typing import Any

import numpy as np
from scipy.special import gammaln
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from modac.glm import custom, kernels
from modac.glm.edges import Edge, edges_of
from modac.glm.families import FAMILIES, Family, builtin_arguments
from modac.glm.formulas import (
    Formulas,
    NegativeBinomialLog,
    Terms,
    binomial_saturated,
    formulas_for,
)
from modac.glm.rows import Rows
from modac.numerics.arrays import Array, filled
from modac.numerics.elementary import exp, log, of_counts

# The deviance of a row whose mean is outside the family's range. Unlike infinity, it survives
# multiplication by a weight of zero.
_OUT_OF_RANGE = 1e200
# A total deviance this large shows such a row, however small its weight.
INFEASIBLE = 1e100
_EPS = float(np.finfo(float).eps)
# Stands in for 0 under a logarithm.
_TINY = 1e-300
# A response that every family allows, at which a user's deviance is compared with its variance.
_ANY_RESPONSE = 0.6
# How far inside an edge a predictor on it is evaluated. Probabilities and counts need a distance
# that shows beside 1. Other responses have units, and may be very small themselves.
_INSIDE_UNITLESS, _INSIDE_WITH_UNITS = 1e-15, 1e-40
# Within this of 0 or 1, a mean has too few digits left for the formula of the observed curvature.
_NEARLY_CLIPPED = 1e-12
# The step of central differences. It leaves an error of about 1e-10.
_DIFFERENCE_STEP = 1e-5
# A mean of proportions this near to 1 is 1, but for the rounding of its sums.
_ALL_SUCCESSES = 1 - 1e-13
# exp of an offset is bounded, so that its sum over rows cannot overflow.
_LARGEST_OFFSET = 300


class Loss:
    """What the solvers need of a family and its link.

    Attributes
    ----------
    is_builtin
        Whether the family is as statsmodels builds it.
    is_quasi
        Whether its variance function is not that of its deviance, as when the user has replaced it.
        The deviance is then the variance's own quasi-deviance, and there is no likelihood.
    binomial, is_poisson, log_link
        Whether it has that family or link.
    unit_scale
        Whether the dispersion is 1 unless the user asks otherwise.
    kind
        The compiled loss in `modac.glm.kernels`, for the three canonical models; else None.
    quadratic
        Whether this is the linear model, whose deviance is a quadratic in the coefficients.
    real_valued
        Whether the response may be negative.
    zero_is_boundary
        Whether the response may be 0, but not less.
    bounded
        Whether some linear predictors give a mean outside the family's range.
    edges
        The finite predictors at which the mean reaches an end of its range.
    separates
        Whether a mean of 0, and whether a probability of 1, takes an infinite predictor.
    scoring_may_stall
        Whether Fisher scoring can be very slow, as it is towards an edge, and towards the zeros
        of a Tweedie model.
    """

    def __init__(self, family: Family) -> None:
        self.family, self.link = family, family.link
        builtin = builtin_arguments(family)
        self.is_builtin = builtin is not None
        self.is_quasi = not (
            self.is_builtin or custom.deviance_suits_variance(family, _ANY_RESPONSE)
        )
        self._is_known_family = isinstance(family, tuple(FAMILIES.values())) and not self.is_quasi
        # A user's link may derive from one of statsmodels' only so that the family accepts it.
        self._is_known_link = self.is_builtin or custom.keeps_its_form(self.link)

        self.binomial = isinstance(family, families.Binomial)
        self.is_poisson = isinstance(family, families.Poisson) and not self.is_quasi
        is_count = isinstance(family, families.Poisson | families.NegativeBinomial)
        self.unit_scale = self.binomial or is_count
        self.log_link = isinstance(self.link, links.Log) and self._is_known_link
        # statsmodels derives all its links onto (0, 1) from Logit.
        self._gives_probability = isinstance(self.link, links.Logit) and (
            self._is_known_link or self.binomial
        )

        self.kind: int | None = None
        self._formulas: Formulas | None = None
        if builtin is not None:
            self.kind = _canonical_kind(builtin["name"], builtin["link"], self.link)
            if self.kind is None:
                self._formulas = formulas_for(
                    builtin["name"], builtin["link"], builtin["parameter"]
                )
        self.quadratic = self.kind == kernels.GAUSSIAN

        self.real_valued, self.zero_is_boundary, self._ends_at_one = self._range()
        stays_in_range = self._gives_probability or (self.log_link and not self._ends_at_one)
        self.bounded = not (stays_in_range or self.quadratic)
        self.edges = self._edges()
        means_on_edges = {edge.mean for edge in self.edges}
        self.separates = (
            self.zero_is_boundary and 0 not in means_on_edges,
            self._ends_at_one and 1 not in means_on_edges,
        )
        is_compound_poisson = self.is_builtin and 1 < getattr(family, "var_power", 0) < 2
        self.scoring_may_stall = bool(self.edges) or (is_compound_poisson and self.log_link)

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
        if self.real_valued:
            same_range = families.Gaussian
        else:
            same_range = families.Binomial if self._ends_at_one else families.Poisson
        return edges_of(same_range(self.link, check_link=False))

    @property
    def title(self) -> str:
        return type(self.family).__name__

    def outside(self, y: Array) -> tuple[Array, str]:
        """The mask of the responses that the family does not allow, and what to do about them."""
        if self.binomial:
            return (y < 0) | (y > 1), "Use 0 and 1, a proportion, or 'successes + failures ~ ...'."
        if self.real_valued:
            return np.zeros(len(y), dtype=bool), ""
        if self.zero_is_boundary:
            return y < 0, "It must be zero or more: correct it, or choose another family."
        return y <= 0, "It must be positive: correct it, or choose another family."

    def mean(self, eta: Array) -> Array:
        """The inverse link, which overflows quietly."""
        with np.errstate(all="ignore"):
            is_plain_log = self.is_builtin and self.log_link and type(eta) is np.ndarray
            return exp(eta) if is_plain_log else self.link.inverse(eta)

    # The deviance and its derivatives

    def saturated(self, y: Array) -> Array:
        """The part of a compiled deviance that depends on `y` alone, for callers that reuse it."""
        if self.kind == kernels.POISSON:
            return y * (log(np.maximum(y, _TINY)) - 1)
        if self.kind == kernels.LOGISTIC:
            return binomial_saturated(y)
        return filled(y.shape, 0.0)

    def terms(self, eta: Array, y: Array, saturated: Array | None = None) -> Terms:
        """Evaluate one linear predictor, or a matrix with one in each row.

        A row whose mean is out of range gets a deviance beyond `INFEASIBLE`, and a score of 0.
        """
        if self.kind is None:
            return self._uncompiled_terms(eta, y)
        if saturated is None:
            saturated = self.saturated(y)
        stacked = np.atleast_2d(eta)
        out = np.empty((3, *stacked.shape))
        kernels.canonical_terms(self.kind, stacked, y, saturated, *out)
        return Terms(*out.reshape(3, *eta.shape))

    def deviance(self, eta: Array, y: Array) -> Array:
        """The unit deviances alone."""
        return self.terms(eta, y).deviance

    @np.errstate(all="ignore")
    def _uncompiled_terms(self, eta: Array, y: Array) -> Terms:
        is_valid, eta = self._off_the_edges(eta, y)
        if self._formulas is None:
            in_range, terms = self._terms_from_mean(eta, y)
        else:
            terms = self._formulas.terms(eta, y)
            in_range = (terms.deviance < INFEASIBLE) & (terms.deviance > -INFEASIBLE)
        is_valid &= in_range
        if is_valid.all():
            return terms
        return Terms(
            np.where(is_valid, terms.deviance, _OUT_OF_RANGE),
            np.where(is_valid, terms.score, 0.0),
            np.where(is_valid, terms.curvature, kernels.MIN_CURVATURE),
        )

    def _terms_from_mean(self, eta: Array, y: Array) -> tuple[Array, Terms]:
        """Which rows' means are in range, and the terms by the family's own methods."""
        mu, slope = self.link.inverse(eta), self.link.inverse_deriv(eta)
        in_range = np.isfinite(mu) & np.isfinite(slope)
        # Links that cannot leave the range may still round to its end.
        if self._gives_probability or (self.log_link and self.zero_is_boundary):
            mu = np.clip(mu, _EPS, 1 - _EPS if self._gives_probability else np.inf)
            slope = np.where(np.abs(slope) < _EPS, _EPS, slope)
        if not self.real_valued:
            in_range &= mu > 0
        if self._ends_at_one:
            in_range &= mu < 1

        if self.is_quasi:
            ends = not self.real_valued, self._ends_at_one
            deviance = custom.quasi_deviance(self.family.variance, y, mu, ends)
        else:
            deviance = self.family.resid_dev(y, mu) ** 2
        variance = self.family.variance(mu)
        score = (y - mu) * slope / variance
        curvature = slope**2 / variance
        in_range &= np.isfinite(deviance) & np.isfinite(score) & (curvature > 0)
        return in_range, Terms(deviance, score, curvature)

    def _off_the_edges(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Which predictors are valid; and all of them, with those on an edge moved just inside."""
        is_valid = np.ones(eta.shape, dtype=bool)
        inside = _INSIDE_UNITLESS if self.unit_scale else _INSIDE_WITH_UNITS
        for edge in self.edges:
            distance = edge.distance(eta)
            is_valid &= (distance > 0) | ((distance == 0) & (y == edge.mean))
            eta = np.where(distance < inside, edge.at + edge.side * inside, eta)
        return is_valid, eta

    @np.errstate(all="ignore")
    def observed_curvature(self, eta: Array, y: Array) -> Array:
        """Minus the derivative of the score by the predictor."""
        if self.kind is not None:
            return self.terms(eta, y).curvature
        if self._formulas is not None:
            inside = self._off_the_edges(eta, y)[1]
            curvature = self._formulas.observed_curvature(inside, y)
            return curvature if np.isfinite(curvature).all() else np.nan_to_num(curvature)
        # A user's link need not have a second derivative.
        if self._is_known_link:
            curvature, mu = self._observed_from_mean(eta, y)
            is_clipped = (mu < _NEARLY_CLIPPED) | (self.binomial & (mu > 1 - _NEARLY_CLIPPED))
            is_exact = np.isfinite(curvature).all() and not (
                self.zero_is_boundary and is_clipped.any()
            )
            if is_exact or self.edges:  # a difference could step over an edge
                return np.nan_to_num(curvature)
        return self._observed_by_differences(eta, y)

    def _observed_from_mean(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """``expected curvature - score (mu'' / mu' - V' mu' / V)``, and the means."""
        terms = self._uncompiled_terms(eta, y)
        inside = self._off_the_edges(eta, y)[1]
        mu, slope = self.link.inverse(inside), self.link.inverse_deriv(inside)
        of_link = self.link.inverse_deriv2(inside) / slope
        of_variance = slope * self._variance_deriv(mu) / self.family.variance(mu)
        return terms.curvature - terms.score * (of_link - of_variance), mu

    def _observed_by_differences(self, eta: Array, y: Array) -> Array:
        step: Array | float = _DIFFERENCE_STEP
        if isinstance(self.link, links.Power) and self._is_known_link:
            # A power of the mean has units, so the step must follow its size.
            step = _DIFFERENCE_STEP * np.maximum(np.abs(eta), custom.SMALLEST_SIZE)
        below = self._uncompiled_terms(eta - step, y).score
        above = self._uncompiled_terms(eta + step, y).score
        return (below - above) / (2 * step)

    def variance_slope(self, eta: Array, y: Array, terms: Terms) -> Array | float:
        """The derivative of the log of the variance function, by the predictor."""
        if self.kind == kernels.LOGISTIC:
            mu = y - terms.score
            return 1 - 2 * mu
        if self.kind is not None:
            return 0.0 if self.quadratic else 1.0
        with np.errstate(all="ignore"):
            mu, slope = self.mean(eta), self.link.inverse_deriv(eta)
            return np.nan_to_num(self._variance_deriv(mu) * slope / self.family.variance(mu))

    def _variance_deriv(self, mu: Array) -> Array:
        """A user's variance function may lack `deriv`, or inherit that of another function."""
        variance = self.family.variance
        return variance.deriv(mu) if self.is_builtin else custom.slope(variance, mu)

    # The null model

    def on_boundary(self, mean: float | Array) -> Any:
        """Whether responses with this mean are all 0 or all 1, so that no intercept fits them.

        The result is a bool for one mean, and a mask for an array of them.
        """
        return (self.zero_is_boundary & (mean <= 0)) | (self.binomial & (mean >= _ALL_SUCCESSES))

    def inner_mean(self, weight: float, response: float) -> float:
        """The mean from the sums of w and w y. On the boundary, half an event is added."""
        mean = response / weight
        return (response + 0.5) / (weight + 1.0) if self.on_boundary(mean) else mean

    def intercept(self, weight: float, response: float, offset: float) -> float:
        """A finite intercept near the null model's, from the sums of w, w y and `offset_term`."""
        if weight <= 0:
            return 0.0
        mean = self.inner_mean(weight, response)
        shift = np.log(offset / weight) if self.log_link else offset / weight
        with np.errstate(all="ignore"):
            value = float(self.link(np.array([mean]))[0] - shift)
        return value if np.isfinite(value) else 0.0

    def offset_term(self, rows: Rows) -> float:
        """The weighted sum of the offsets, or under a log link of the exposures."""
        if (rows.offset == 0).all():
            return float(rows.weights.sum()) if self.log_link else 0.0
        if not self.log_link:
            return float(rows.weights @ rows.offset)
        exposure = np.exp(np.clip(rows.offset, -_LARGEST_OFFSET, _LARGEST_OFFSET))
        return float(rows.weights @ exposure)

    # The log-likelihood

    def loglike(self, rows: Rows, eta: Array, scale: float) -> float:
        """The log-likelihood as statsmodels defines it, over the rows of positive weight."""
        if self.is_quasi:
            return np.nan
        if self.kind in (kernels.LOGISTIC, kernels.POISSON):
            deviance = float(np.dot(rows.weights, self.deviance(eta, rows.y)))
            return self.loglike_of_deviance(rows, deviance, scale)
        if self._formulas is None:
            return self._family_loglike(rows, rows.weights > 0, self.mean(eta), scale)
        deviance = float(np.dot(rows.weights, self._uncompiled_terms(eta, rows.y).deviance))
        if deviance >= INFEASIBLE:
            return np.nan if self.bounded else -np.inf
        return self.loglike_of_deviance(rows, deviance, scale)

    def loglike_of_deviance(self, rows: Rows, deviance: float, scale: float) -> float:
        """The log-likelihood of a perfect fit, less half the rows' weighted `deviance`.

        As in statsmodels, the binomial's does not depend on the dispersion, and that of counts is
        divided by it.
        """
        y = rows.y
        if self.binomial:
            return float(np.dot(rows.weights, _binomial_saturated_loglike(rows)) - deviance / 2)
        if self.kind == kernels.POISSON:
            perfect = of_counts(lambda count: self.saturated(count) - gammaln(count + 1), y)
            return float(np.dot(rows.weights, perfect) - deviance / 2) / scale
        with np.errstate(all="ignore"):
            if isinstance(self._formulas, NegativeBinomialLog):
                perfect = self._formulas.saturated_loglike(y)
                return float((np.dot(rows.weights, perfect) - deviance / 2) / scale)
            used = rows.weights > 0
            if self.zero_is_boundary:
                # At a mean of 0 a zero is certain, and adds nothing to a true likelihood.
                used &= (y > 0) | getattr(self.family, "eql", False)
                y = np.maximum(y, _TINY)
            return float(
                self._family_loglike(rows, used, y, scale) - np.divide(deviance, 2 * scale)
            )

    @np.errstate(all="ignore")
    def _family_loglike(self, rows: Rows, used: Array, mu: Array, scale: float) -> float:
        """The family's own log-likelihood of the rows in the mask `used`, at the means `mu`."""
        family = copy.copy(self.family)
        freq = 1.0 if rows.freq is None else rows.freq[used]
        variance_weights: Array | float = rows.weights[used] / freq
        if rows.trials is not None:
            family.n = rows.trials[used]
            variance_weights = variance_weights / family.n
        if self._formulas is not None and np.all(variance_weights == 1):
            variance_weights = np.float64(1.0)  # its special functions are then evaluated once
        try:
            return float(family.loglike(rows.y[used], mu[used], variance_weights, freq, scale))
        except NotImplementedError:  # a user's family need not have a likelihood
            return np.nan


def _binomial_saturated_loglike(rows: Rows) -> Array:
    """The log-likelihood at ``mu = y``, for each trial. It is zero for single trials."""
    y = rows.y
    perfect = binomial_saturated(y)
    if rows.trials is None and (perfect == 0).all():
        return perfect
    n = 1.0 if rows.trials is None else np.where(rows.trials > 0, rows.trials, 1.0)
    log_choices = gammaln(n + 1) - gammaln(n * y + 1) - gammaln(n - n * y + 1)
    return perfect + log_choices / n


def _canonical_kind(family_name: str, link_name: str, link: links.Link) -> int | None:
    """Which compiled loss a family of statsmodels has, if any."""
    if family_name == "gaussian" and getattr(link, "power", None) == 1:
        return kernels.GAUSSIAN
    compiled = {("binomial", "logit"): kernels.LOGISTIC, ("poisson", "log"): kernels.POISSON}
    return compiled.get((family_name, link_name))
