"""Every loss passes the same checks, and statsmodels' own stay exact far out in the tails."""

import copy
import decimal
import itertools
import math
import warnings
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.genmod import families as F
from statsmodels.genmod.families import links as L

from modac import DistributedGLM
from modac.errors import SeparationWarning
from modac.glm import Loss, Rows, sums
from modac.glm.families import as_family
from modac.glm.kernels import MIN_CURVATURE
from modac.numerics.matrix import RowMatrix
from tests.glm.test_custom_families import Guessing, Softplus, SquaredBinomial, with_variance


def name_of(family):
    parameter = getattr(family, "alpha", getattr(family, "var_power", ""))
    return f"{type(family).__name__}{parameter}-{type(family.link).__name__}"


BINOMIAL_LINKS = [L.Logit(), L.Probit(), L.CLogLog(), L.LogLog(), L.Cauchy()]
STOCK = [
    *map(F.Binomial, [*BINOMIAL_LINKS, L.Log(), L.LogC(), L.Identity()]),
    *map(F.Poisson, [L.Log(), L.Identity(), L.Sqrt()]),
    *map(F.Gaussian, [L.Identity(), L.Log(), L.InversePower()]),
    *map(F.Gamma, [L.InversePower(), L.Log(), L.Identity()]),
    *map(F.InverseGaussian, [L.InverseSquared(), L.InversePower(), L.Identity(), L.Log()]),
    *(
        F.NegativeBinomial(link, alpha=0.7)
        for link in (L.Log(), L.CLogLog(), L.Identity(), L.NegativeBinomial(0.7), L.Power(0.5))
    ),
    *(F.Tweedie(L.Log(), var_power=power) for power in (0, 1, 1.3, 2, 2.5, 3)),
    F.Tweedie(L.Power(0.5), var_power=1.5),
]
LOSSES = {name_of(family): family for family in STOCK} | {
    "quasi": with_variance(F.Binomial(), SquaredBinomial()),
    "own probability link": F.Binomial(Guessing()),
    "own link for counts": F.Poisson(Softplus()),
    "any distribution": F.Binomial(L.CDFLink(stats.logistic)),
}


@pytest.fixture(params=LOSSES)
def case(request):
    """A loss, and rows whose offsets are valid predictors."""
    family = as_family(LOSSES[request.param])
    loss, rng, n = Loss(family), np.random.default_rng(0), 60
    eta = family.link(rng.uniform(0.25, 0.9, n))
    trials = rng.integers(1, 6, n).astype(float) if loss.binomial else None
    if loss.binomial:
        y = rng.binomial(trials.astype(int), 0.5) / trials
    elif loss.zero_is_boundary:
        y = rng.poisson(1.5, n).astype(float)
    else:
        y = rng.gamma(3, 0.3, n)
    weights = rng.uniform(0.5, 2, n) * (1 if trials is None else trials)
    x = RowMatrix.of(np.column_stack([np.ones(n), rng.normal(size=n)]))
    return loss, Rows(x, y, weights, eta, trials=trials)


def derivative(function, eta, step=1e-5):
    return (function(eta + step) - function(eta - step)) / (2 * step)


def test_the_score_is_the_derivative_of_the_deviance(case):
    loss, rows = case
    slope = derivative(lambda eta: loss.deviance(eta, rows.y), rows.offset)
    assert_allclose(loss.terms(rows.offset, rows.y).score, -slope / 2, rtol=1e-5, atol=1e-7)


def test_the_observed_curvature_is_the_derivative_of_the_score(case):
    loss, rows = case
    slope = derivative(lambda eta: loss.terms(eta, rows.y).score, rows.offset)
    assert_allclose(loss.observed_curvature(rows.offset, rows.y), -slope, rtol=1e-5, atol=1e-7)


def test_the_expected_curvature_is_the_mean_of_the_observed_one(case):
    """Each response is half its mean's distance to 0 or 1 below or above it, with equal chances."""
    loss, rows = case
    eta, mu = rows.offset, loss.mean(rows.offset)
    responses = [mu + side * np.minimum(mu, 1 - mu) / 2 for side in (-1, 1)]
    observed = np.mean([loss.observed_curvature(eta, y) for y in responses], axis=0)
    terms = loss.terms(eta, rows.y)
    assert_allclose(terms.curvature, observed, rtol=1e-5)
    assert_allclose(terms.pearson, (rows.y - mu) ** 2 / loss.family.variance(mu), rtol=1e-9)


def test_the_loglikelihood_falls_by_half_the_deviance(case):
    loss, rows = case
    scale, predictors = 1.0 if loss.unit_scale else 1.7, (rows.offset, rows.offset[::-1].copy())
    first, second = (loss.loglike(rows, eta, scale) for eta in predictors)
    power = getattr(loss.family, "var_power", 1)
    if loss.is_quasi or not 1 <= power <= 2:
        assert np.isnan(first)
        return
    deviances = [rows.weights @ loss.deviance(eta, rows.y) for eta in predictors]
    assert_allclose(first - second, (deviances[1] - deviances[0]) / (2 * scale), rtol=1e-9)


def test_the_loglikelihood_and_deviance_are_those_of_statsmodels(case):
    loss, rows = case
    if loss.is_quasi:
        return
    family, mu = copy.copy(loss.family), loss.mean(rows.offset)
    with np.errstate(all="ignore"):
        assert_allclose(loss.deviance(rows.offset, rows.y), family.resid_dev(rows.y, mu) ** 2)
    family.n = trials = 1 if rows.trials is None else rows.trials
    expected = family.loglike(rows.y, mu, var_weights=rows.weights / trials, scale=1.7)
    assert_allclose(loss.loglike(rows, rows.offset, 1.7), expected, rtol=1e-11)


def test_a_frequency_weight_is_repeated_rows(case):
    loss, rows = case
    freq = np.arange(len(rows)) % 4
    weighted = replace(rows, weights=rows.weights * freq, freq=freq.astype(float))
    repeated = rows.take(np.repeat(np.arange(len(rows)), freq))

    def measures(rows):
        quadratic, pearson = sums.expand([rows], loss, np.zeros(2), np.zeros(2))
        llf = loss.loglike(rows, rows.offset, 1.7)
        return [*quadratic.gram.ravel(), *quadratic.score, quadratic.deviance, pearson, llf]

    assert_allclose(measures(weighted), measures(repeated), rtol=1e-10)


def test_a_matrix_of_predictors_is_one_fit_in_each_row(case):
    loss, rows = case
    both = np.stack([rows.offset, rows.offset[::-1]])
    for together, alone in zip(loss.terms(both, rows.y), loss.terms(both[1], rows.y), strict=True):
        assert_allclose(together[1], alone)
    observed = loss.observed_curvature(both, rows.y)
    assert_allclose(observed[1], loss.observed_curvature(both[1], rows.y))


def test_a_dispersion_of_zero_has_no_finite_loglikelihood():
    """A perfect fit estimates it so."""
    rows = Rows(RowMatrix.of(np.ones((3, 1))), np.ones(3), np.ones(3), np.zeros(3))
    for family in (F.Gamma(L.Log()), F.Gaussian(L.Log()), F.InverseGaussian(L.Log())):
        assert not np.isfinite(Loss(family).loglike(rows, rows.offset, 0.0))


# The tails, against the textbook formulas in decimal arithmetic with many digits.


def decimal_arctan(x):
    """Halve the angle until Taylor's series is short."""
    for _ in range(12):
        x = x / (1 + (1 + x * x).sqrt())
    return 2**12 * sum((-1) ** k * x ** (2 * k + 1) / (2 * k + 1) for k in range(40))


def decimal_normal_tail(x):
    """By Laplace's continued fraction, for x of 3 or more."""
    fraction = x
    for k in range(400, 0, -1):
        fraction = x + k / fraction
    return (-x * x / 2).exp() / fraction / (8 * decimal_arctan(Decimal(1))).sqrt()


def decimal_probabilities(link, eta):
    """mu and 1 - mu."""
    if isinstance(link, L.Probit):
        tail = decimal_normal_tail(abs(eta))
        return (tail, 1 - tail) if eta < 0 else (1 - tail, tail)
    if isinstance(link, L.CLogLog | L.LogLog):
        is_cloglog = isinstance(link, L.CLogLog)
        survival = (-(eta if is_cloglog else -eta).exp()).exp()
        return (1 - survival, survival) if is_cloglog else (survival, 1 - survival)
    if isinstance(link, L.Cauchy):
        mu = Decimal("0.5") + decimal_arctan(eta) / (4 * decimal_arctan(Decimal(1)))
    else:
        mu = eta.exp() if isinstance(link, L.Log) else 1 / (1 + (-eta).exp())
    return mu, 1 - mu


def decimal_half_deviance(family, eta, y):
    def xlog(x, ratio):
        return x * ratio.ln() if x else 0

    if isinstance(family, F.Binomial):
        mu, rest = decimal_probabilities(family.link, eta)
        return xlog(y, y / mu) + xlog(1 - y, (1 - y) / rest)
    mu = eta.exp()
    if isinstance(family, F.NegativeBinomial):
        k = 1 / Decimal(family.alpha)
        return xlog(y, y / mu) - xlog(y + k, (y + k) / (mu + k))
    p = Decimal(getattr(family.variance, "power", 0))
    if p in (1, 2):
        return xlog(y, y / mu) - y + mu if p == 1 else y / mu - 1 - (y / mu).ln()
    powers = [((q - p) * eta).exp() / (q - p) for q in (1, 2)]
    return y ** (2 - p) / ((1 - p) * (2 - p)) - y * powers[0] + powers[1]


PROPORTIONS, COUNTS, AMOUNTS = (0, 0.25, 1), (0, 1, 5000), (0.003, 70)
TAILS = [
    (F.Binomial(), (-100, -40, 40, 100), PROPORTIONS),
    (F.Binomial(L.Probit()), (-3000, -101, -40, -9, 4, 9, 99), PROPORTIONS),
    (F.Binomial(L.CLogLog()), (-320, -40, -4.7, -4.5, 4, 12), PROPORTIONS),
    (F.Binomial(L.LogLog()), (-12, -4, 40, 320), PROPORTIONS),
    (F.Binomial(L.Cauchy()), (-1e17, -1e4, 0, 1e4, 1e17), PROPORTIONS),
    (F.Binomial(L.Log()), (-320, -40, -1e-9), PROPORTIONS),
    *((F.NegativeBinomial(alpha=a), (-800, -40, 2, 40, 800), COUNTS) for a in (1e-10, 0.5, 1e4)),
    (F.Gamma(L.Log()), (-100, -40, 40, 800), AMOUNTS),
    (F.InverseGaussian(L.Log()), (-100, -40, 40, 800), AMOUNTS),
    (F.Gaussian(L.Log()), (-800, -200, -40, 40), (-2, 70)),
    (F.Tweedie(var_power=1), (-800, -40, 40), COUNTS),
    (F.Tweedie(var_power=1.5), (-200, -40, 40, 200), COUNTS),
    (F.Tweedie(var_power=1.99), (-2000, 2000), (0,)),
]


@pytest.mark.parametrize(
    ("family", "predictors", "responses"), TAILS, ids=[name_of(case[0]) for case in TAILS]
)
def test_the_tails_are_exact(family, predictors, responses):
    loss, h = Loss(family), Decimal("1e-12")
    for eta, y in itertools.product(predictors, responses):
        with decimal.localcontext(prec=220, Emin=-(10**9), Emax=10**9):
            step = h * (Decimal(abs(eta)) or 1)
            below, middle, above = (
                decimal_half_deviance(family, Decimal(eta) + side * step, Decimal(y))
                for side in (-1, 0, 1)
            )
            score = (below - above) / (2 * step)
            observed = (below - 2 * middle + above) / step**2
        at = np.array([eta], dtype=float), np.array([y], dtype=float)
        terms, where = loss.terms(*at), f"eta={eta}, y={y}"
        assert_allclose(terms.deviance, float(2 * middle), 1e-9, 1e-100, err_msg=where)
        assert_allclose(terms.score, float(score), 1e-9, 1e-100, err_msg=where)
        floor = 1e-50 if loss.kind is None else MIN_CURVATURE
        assert_allclose(loss.observed_curvature(*at), float(observed), 1e-9, floor, err_msg=where)


@pytest.mark.parametrize("alpha", [1e-10, 1e-6, 0.01, 0.07, 1, 1e4])
@pytest.mark.parametrize("largest", [9, 400])
def test_the_negative_binomial_loglikelihood_for_any_alpha(alpha, largest):
    """For whole counts, the ratio of gamma functions is a product."""
    rng = np.random.default_rng(1)
    y, eta = rng.integers(0, largest, 50), rng.normal(1, 2, 50)
    eta[:2] = -60, 60 if alpha >= 0.01 else 0
    expected = math.fsum(
        math.fsum(math.log1p(alpha * j) for j in range(count))
        - math.lgamma(count + 1)
        + count * value
        - (count + 1 / alpha) * math.log1p(alpha * math.exp(value))
        for count, value in zip(y, eta, strict=True)
    )
    rows = Rows(RowMatrix.of(np.ones((50, 1))), y.astype(float), np.ones(50), eta)
    assert_allclose(Loss(F.NegativeBinomial(alpha=alpha)).loglike(rows, eta, 1.0), expected, 1e-13)


def binomial_logpmf(log_cdf, log_sf):
    return lambda y, eta: np.where(y == 1, log_cdf(eta), log_sf(eta))


def negative_binomial_logpmf(y, eta):
    """At an alpha of 1/2."""
    log_odds = eta - np.log(2)
    return np.log(y + 1) + y * log_odds - (y + 2) * np.logaddexp(0, log_odds)


# The family; its log density at unit dispersion; and x and y of a row that is fitted very badly.
OUTLIERS = {
    "probit": (F.Binomial(L.Probit()), binomial_logpmf(stats.norm.logcdf, stats.norm.logsf), 25, 0),
    "cloglog": (
        F.Binomial(L.CLogLog()),
        binomial_logpmf(stats.gumbel_l.logcdf, stats.gumbel_l.logsf),
        -70,
        1,
    ),
    "loglog": (
        F.Binomial(L.LogLog()),
        binomial_logpmf(stats.gumbel_r.logcdf, stats.gumbel_r.logsf),
        7,
        0,
    ),
    "negative binomial": (F.NegativeBinomial(alpha=0.5), negative_binomial_logpmf, -70, 3),
    "gamma": (F.Gamma(L.Log()), lambda y, eta: -eta - y * np.exp(-eta), 70, 1),
}


@pytest.mark.parametrize("name", OUTLIERS)
def test_a_badly_fitted_row_keeps_pulling(name):
    (family, log_density, *outlier), rng = OUTLIERS[name], np.random.default_rng(2)
    x = rng.normal(size=4000)
    mu = family.link.inverse(x)
    draws = {F.Gamma: rng.exponential, F.NegativeBinomial: rng.poisson}
    y = draws.get(type(family), lambda p: rng.binomial(1, p))(mu).astype(float)
    x[0], y[0] = outlier
    data = pd.DataFrame({"x": x, "y": y})
    results = DistributedGLM.from_formula("y ~ x", data, family, partitions=3).fit(scale=1.0)

    def minus_llf(coef):
        return -log_density(y, coef[0] + coef[1] * x).sum()

    best = optimize.minimize(minus_llf, [0.1, 0.5], method="Nelder-Mead", options={"xatol": 1e-7})
    assert results.converged
    assert np.abs((results.params - best.x) / results.bse).max() < 0.005
    assert_allclose(results.llf, -best.fun, atol=1e-3)


SEPARABLE = [*map(F.Binomial, BINOMIAL_LINKS), F.NegativeBinomial(alpha=0.5), F.Tweedie(None, 1.5)]


@pytest.mark.parametrize("family", SEPARABLE, ids=name_of)
def test_separation_is_named_under_every_link(family):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(size=400), "rare": np.arange(400) % 20 == 0})
    data["y"] = np.where(data.rare, 0, rng.binomial(1, special.expit(data.x)))
    cases = [("y ~ x + rare", "rare")]
    if isinstance(family, F.Binomial):
        cases += [("I(1 - y) ~ x + rare", "rare"), ("I(1 * (x > 0.3)) ~ x", "'x'")]
    for formula, column in cases:
        with pytest.warns(SeparationWarning, match=column):
            results = DistributedGLM.from_formula(formula, data, family).fit()
        assert not results.converged


def test_an_older_spelling_of_a_link_is_the_same_loss():
    with warnings.catch_warnings(action="ignore"):
        older = [L.Logit, L.Probit], [getattr(L, "logit", L.Logit), getattr(L, "probit", L.Probit)]
        losses = [[Loss(F.Binomial(link())) for link in spelling] for spelling in older]
    for new, old in zip(*losses, strict=True):
        at = np.array([-50.0]), np.array([1.0])
        assert old.deviance(*at) == new.deviance(*at)
