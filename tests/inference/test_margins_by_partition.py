"""Marginal means and effects with own intercepts, and with random effects."""

import pickle
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from modac import DistributedGLM
from modac.errors import AliasWarning, DataError, ModacWarning, PrecisionWarning, UnavailableError
from modac.glm import Loss
from modac.inference.effects.expected import expected_response
from tests import datasets
from tests.inference.test_marginal_means import BOTH, R, fit

OWN = {"varying": "Intercept"}
SITES = {"partitions": "site"}


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def test_own_intercepts_give_what_dummies_give_in_r(anywhere):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModacWarning)  # one site has no event
        results = fit(
            "outcome ~ rx + age + risk", anywhere(datasets.trial()), "binomial", SITES, **OWN
        )
    means, ratio = results.marginal_means("rx"), results.marginal_effects("rx", ratio=True).iloc[0]
    log_ratio = [np.log(ratio.estimate), ratio.se / ratio.estimate]
    found = np.vstack([means[BOTH], results.marginal_effects("rx")[BOTH], log_ratio])
    assert_allclose(found, R["own_intercepts"], rtol=1e-5)
    assert means.attrs["partition_effects"] == "conditional"


@pytest.mark.parametrize(
    ("response", "family", "sites", "options"),
    [
        ("binomial", "binomial", 40, {}),
        ("gaussian", "gaussian", 6, {"use_t": True}),
        ("poisson", "poisson", 40, {"cov_type": "HC1"}),
        ("wins + losses", sm.families.Binomial(sm.families.links.Probit()), 6, {"cov_type": "HC3"}),
        ("positive", sm.families.Gamma(sm.families.links.Log()), 40, clustered("cluster")),
        ("poisson", "poisson", 3, clustered(["cluster", "second"])),
    ],
)
def test_own_intercepts_give_what_dummies_give_under_any_covariance(
    response, family, sites, options
):
    data, roles = datasets.mixed(2000, sites=sites), {"freq_weights": "f"}
    data["second"] = data.index % 90
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PrecisionWarning)  # of the dummies' own errors
        dummies = fit(f"{response} ~ x * g + C(site)", data, family, roles, **options)
    own = fit(f"{response} ~ x * g", data, family, roles | SITES, **OWN, **options)
    for ask in (
        lambda one: one.marginal_means("g", by="h"),
        lambda one: one.marginal_means(by="site", data=data[:500]),
        lambda one: one.marginal_effects(["x", "g"], by="h"),
    ):
        assert_frame_equal(ask(own), ask(dummies), rtol=1e-4)


def test_thousands_of_own_intercepts_give_the_error_of_the_mean_count():
    rng, n = np.random.default_rng(0), 30_000
    data = datasets.mixed(n, sites=5000).assign(y=lambda d: rng.poisson(1 + d.site % 3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModacWarning)  # some sites have no event
        results = fit("y ~ x", data, "poisson", SITES, **OWN)
    assert_allclose(results.marginal_means()[BOTH], [[data.y.mean(), np.sqrt(data.y.sum()) / n]])


def test_own_intercepts_absorb_a_variable_of_the_sites_and_a_site_without_events():
    data = datasets.mixed(2000).assign(size=lambda d: np.sqrt(d.site))
    data["binomial"] *= data.site != 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModacWarning)
        plain, wider = (
            fit(f"binomial ~ g + x{more}", data, "binomial", SITES, **OWN)
            for more in ("", " + size")
        )
    assert_frame_equal(wider.marginal_effects(["g", "x"]), plain.marginal_effects())
    with pytest.warns(AliasWarning, match="NaN: 'size'"):
        assert wider.marginal_effects("size").estimate.isna().all()
    with pytest.warns(PrecisionWarning, match="errors of 2 are NaN.*one outcome alone"):
        table = plain.marginal_means(by="site")
    assert_allclose(table.estimate, data.groupby("site").binomial.mean(), atol=1e-7)
    assert list(table.index[table.se.isna()]) == [2]


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog", "Log"])
@pytest.mark.parametrize("s", [0.2, 0.5, 1.0, 2.0, 4.0])
def test_the_average_over_a_normal_effect_has_six_digits(link, s):
    family = sm.families.Poisson if link == "Log" else sm.families.Binomial
    loss, eta = Loss(family(getattr(sm.families.links, link)())), np.linspace(-4, 3, 8)
    t = np.linspace(-12, 12, 4801)
    exact = loss.mean(eta[:, None] + s * t) @ stats.norm.pdf(t) * (t[1] - t[0])
    with np.errstate(all="ignore"):
        assert_allclose(expected_response(loss, eta, np.full(8, s), False).mean, exact, rtol=1e-6)


def test_what_is_not_known_of_own_intercepts_is_said():
    data = datasets.mixed(2000, sites=60)
    results = fit("poisson ~ x + h", data, "poisson", SITES, **OWN)
    loaded = pickle.loads(pickle.dumps(results))
    with pytest.warns(PrecisionWarning, match="'no', 'yes' are NaN.*own intercepts"):
        table = loaded.marginal_means("h", data=data)
    assert_allclose(table.estimate, results.marginal_means("h").estimate)
    assert table.se.isna().all()
    # A ratio of rates does not depend on them.
    assert_frame_equal(
        loaded.marginal_effects(data=data, ratio=True), results.marginal_effects(ratio=True)
    )
    with pytest.raises(DataError, match="no rows of the partition 99"):
        results.marginal_means("h", data=data.assign(site=99))
    by_site = fit("poisson ~ x + h", data, "poisson", SITES, **OWN, **clustered("site"))
    with pytest.warns(PrecisionWarning, match="leave out the uncertainty of the own intercepts"):
        by_site.marginal_means("h")
    with pytest.raises(UnavailableError, match="not for other varying terms"):
        fit("poisson ~ x + h", data, "poisson", SITES, varying="x").marginal_means("h")


def test_means_over_a_random_intercept_are_those_from_lme4():
    formula = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
    results = DistributedGLM.from_formula(
        formula, lambda: iter([datasets.herds()]), "binomial"
    ).fit(nodes=25)
    means = results.marginal_means("period")
    found = np.vstack([means[BOTH], results.marginal_effects()[BOTH]])
    assert_allclose(found, R["random_intercept"], rtol=2e-4)
    assert means.attrs["partition_effects"] == "averaged"


def test_means_and_derivatives_over_a_random_slope_are_those_from_lme4():
    formula = "y ~ trt + lbase + period + (1 + period | subject)"
    results = DistributedGLM.from_formula(formula, datasets.seizures(), "poisson").fit()
    found = np.vstack(
        [results.marginal_means("trt")[BOTH], results.marginal_effects("period")[BOTH]]
    )
    assert_allclose(found, R["random_slope"], rtol=1e-3)


def test_mixed_results_without_rows_allow_for_the_variance_too():
    data = datasets.mixed(3000, sites=15)
    data["y"] = np.random.default_rng(0).poisson(np.exp(2 + 0.3 * data.x + np.sin(data.site)))
    model = DistributedGLM.from_formula("y ~ x + h + (1 | site)", data, "poisson")
    results = model.fit()
    expected = results.marginal_means("h")
    for other in (results, model.fit(rounds=1, reml=False)):
        loaded = pickle.loads(pickle.dumps(other))
        assert_allclose(loaded.marginal_means("h", data=data[["x"]]), expected, rtol=0.02)


def test_in_a_linear_model_random_effects_average_to_zero():
    results = DistributedGLM.from_formula(
        "Reaction ~ Days + (Days | Subject)", datasets.sleep()
    ).fit()
    assert_allclose(results.marginal_effects()[BOTH], [[10.467286, 1.545790]], rtol=1e-4)  # lme4's
