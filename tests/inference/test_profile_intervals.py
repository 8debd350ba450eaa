"""Profile-likelihood intervals, against MASS and against the equation that defines them."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

from modac import DistributedGLM
from modac.errors import (
    AliasWarning,
    ConvergenceWarning,
    ModacWarning,
    OptionError,
    SeparationWarning,
    UnavailableError,
)
from modac.fitting.problem import FitProblem
from tests import datasets
from tests.fitting.test_firth import LINKS, R, binomial

LOW = "low ~ C(race) + smoke + ht + lwt"
CRITICAL = stats.chi2.isf(0.05, 1)
# Each has the formula, the data, the family, the model's arguments and those of the fit.
CASES = {
    "logistic": (LOW, datasets.births, "binomial", {}, {}),
    "cloglog": (LOW, datasets.births, binomial(LINKS.CLogLog), {}, {}),
    "counts": (
        "cbind(incidence, size - incidence) ~ C(period) + size",
        datasets.herds,
        "binomial",
        {},
        {},
    ),
    "rate": ("Claims ~ Group + Age", datasets.claims, "poisson", {"exposure": "Holders"}, {}),
    "quasi": ("Days ~ Eth + Age", datasets.absences, "poisson", {}, {"scale": "X2"}),
    "identity": (
        "Days ~ Eth + Age",
        datasets.absences,
        sm.families.Poisson(LINKS.Identity()),
        {},
        {},
    ),
    "gamma": ("bwt ~ smoke + lwt", datasets.births, "gamma", {}, {}),
    "linear": ("bwt ~ smoke + lwt", datasets.births, "gaussian", {}, {}),
    "negative_binomial": ("Days ~ Eth + Age", datasets.absences, "negative_binomial", {}, {}),
}


def profile(results, alpha=0.05):
    return results.conf_int(alpha, method="profile")


@pytest.mark.parametrize("name", CASES)
def test_it_equals_mass(name):
    formula, data, family, arguments, options = CASES[name]
    results = DistributedGLM.from_formula(formula, data(), family, **arguments).fit(**options)
    in_errors = (profile(results) - np.array(R["profile"][name])).div(results.bse, axis=0)
    assert_allclose(in_errors, 0, atol=3e-4)  # MASS interpolates


def rises(results, y, x, family, alpha=0.05):
    """By statsmodels: how far the deviance rises with a coefficient held at each finite limit."""
    found = []
    for j, limits in enumerate(profile(results, alpha).to_numpy()):
        for limit in limits[np.isfinite(limits)]:
            held = sm.GLM(y, np.delete(x, j, axis=1), family, offset=limit * x[:, j])
            found.append(held.fit(tol=1e-12).deviance - results.deviance)
    return found


def test_each_limit_solves_the_equation_at_any_level():
    y, x = map(np.asarray, patsy.dmatrices(LOW, datasets.births()))
    results = DistributedGLM(y[:, 0], x, "binomial").fit()
    found = rises(results, y, x, sm.families.Binomial(), alpha=0.001)
    assert_allclose(found, np.full(12, stats.chi2.isf(0.001, 1)), atol=1e-5)


@pytest.mark.parametrize("baseline", ["1_UM", "4_Case"])
def test_a_level_without_events_has_a_one_sided_interval(baseline):
    formula = f"I(1.0 * (outcome == '1_yes')) ~ C(site, Treatment('{baseline}')) + rx + age"
    y, x = map(np.asarray, patsy.dmatrices(formula, datasets.trial()))
    with pytest.warns(SeparationWarning):
        results = DistributedGLM(y[:, 0], x, "binomial").fit()
    limits = profile(results).to_numpy()
    infinite = {(j, limits[j, k]) for j, k in np.argwhere(~np.isfinite(limits))}
    of_baseline = {(0, -np.inf), (1, np.inf), (2, np.inf), (3, np.inf)}
    assert infinite == ({(3, -np.inf)} if baseline == "1_UM" else of_baseline)
    assert_allclose(rises(results, y, x, sm.families.Binomial()), CRITICAL, atol=1e-4)


def test_complete_separation_leaves_an_idle_coefficient_unbounded_both_ways():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.r_[-np.arange(1, 16), np.arange(1, 16)], "z": rng.normal(size=30)})
    with pytest.warns(SeparationWarning):
        results = DistributedGLM.from_formula("I(x > 0) ~ x + z", data, "binomial").fit()
    limits = profile(results)
    assert 0 < limits.loc["x", 0] < limits.loc["x", 1] == np.inf
    assert limits.loc["z"].tolist() == [-np.inf, np.inf]


def test_a_single_rate_without_events_ends_at_half_the_critical_value():
    model = DistributedGLM(np.zeros(10), np.ones((10, 1)), "poisson")
    with pytest.warns(SeparationWarning):
        results = model.fit()
    assert_allclose(np.exp(profile(results)), [[0, CRITICAL / 2 / 10]], rtol=1e-5)


@pytest.mark.parametrize("link", [LINKS.Logit, LINKS.Probit])
def test_after_firth_every_fit_keeps_the_penalty_of_the_whole_model(link):
    formula, family = "low ~ I(bwt / 1000 - 2.5) + smoke", binomial(link)  # complete separation
    y, x = map(np.asarray, patsy.dmatrices(formula, datasets.births()[::4]))
    results = DistributedGLM(y[:, 0], x, family).fit(method="firth")
    law = stats.logistic if link is LINKS.Logit else stats.norm

    def penalised(coef):
        eta = x @ coef
        weights = np.exp(2 * law.logpdf(eta) - law.logcdf(eta) - law.logsf(eta))
        deviance = -2 * law.logcdf((2 * y[:, 0] - 1) * eta).sum()
        return deviance - np.linalg.slogdet(x.T * weights @ x)[1]

    def least(j, value):
        starts = np.outer([0, 1, 2, 3], np.delete(results.params.to_numpy(), j))
        fits = (optimize.minimize(lambda b: penalised(np.insert(b, j, value)), s) for s in starts)
        return min(one.fun for one in fits)  # the penalty can have several minima

    found = [least(j, limit) for j, row in enumerate(profile(results).to_numpy()) for limit in row]
    assert_allclose(np.array(found) - penalised(results.params.to_numpy()), CRITICAL, atol=1e-3)


def test_own_intercepts_are_profiled_out_as_dummies_are():
    data = datasets.births()
    own = DistributedGLM.from_formula("low ~ smoke + ht", data, "binomial", partitions="race")
    dummies = DistributedGLM.from_formula("low ~ C(race) + smoke + ht", data, "binomial")
    assert_allclose(profile(own.fit(varying="Intercept")), profile(dummies.fit())[3:], atol=1e-5)


def test_an_aliased_coefficient_has_no_limits_and_changes_no_others():
    data = datasets.births()
    with pytest.warns(AliasWarning):
        results = DistributedGLM.from_formula(f"{LOW} + I(2 * lwt)", data, "binomial").fit()
    limits = profile(results).to_numpy()
    assert np.isnan(limits[-1]).all()
    assert_allclose(limits[:-1], R["profile"]["logistic"], atol=2e-4)


def test_a_limit_may_be_the_edge_of_the_links_range():
    data = pd.DataFrame({"y": [1] * 6 + [0] * 3 + [1], "g": list("aaaaaabbbb")})
    with pytest.warns(ConvergenceWarning, match="boundary"):
        results = DistributedGLM.from_formula("y ~ 0 + g", data, binomial(LINKS.Log)).fit()
    assert_allclose(profile(results).iloc[0], [-CRITICAL / 2 / 6, 0], atol=1e-5)


def test_use_t_gives_a_linear_model_the_exact_intervals_without_rows():
    data = datasets.births()
    results = DistributedGLM.from_formula("bwt ~ smoke + lwt", data).fit(use_t=True)
    results.remove_data()
    assert_allclose(
        profile(results), sm.OLS.from_formula("bwt ~ smoke + lwt", data).fit().conf_int()
    )


def test_another_covariance_does_not_enter():
    results = DistributedGLM.from_formula(LOW, datasets.births(), "binomial").fit()
    results.cov_params_default = 4 * results.cov_params()
    with pytest.warns(ModacWarning, match="cov_type does not enter"):
        assert_allclose(profile(results), R["profile"]["logistic"], atol=2e-4)


def test_all_limits_share_a_few_passes(monkeypatch):
    results = DistributedGLM.from_formula(LOW, datasets.births(), "binomial").fit()
    reduce_rows, passes = FitProblem.reduce_rows, []
    monkeypatch.setattr(FitProblem, "reduce_rows", lambda *a: passes.append(1) or reduce_rows(*a))
    assert np.isfinite(profile(results)).all(axis=None)
    assert len(passes) <= 12  # for all 12 limits


def test_it_needs_the_rows_the_maximum_and_a_known_method():
    model = DistributedGLM.from_formula(LOW, datasets.births(), "binomial")
    with pytest.raises(UnavailableError, match="needs the pooled maximum"):
        profile(model.fit(rounds=1, alpha=0.01))
    results = model.fit()
    with pytest.raises(OptionError, match="method"):
        results.conf_int(method="score")
    results.remove_data()
    with pytest.raises(UnavailableError, match="A profile interval needs a pass over the rows"):
        profile(results)
