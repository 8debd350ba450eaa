"""The paper's equations and remarks, against the same formulas computed in R with glmnet."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM, combine, simulate, sites
from modac.errors import OptionError, SeparationWarning, UnavailableError
from tests import datasets
from tests.helpers import FAMILIES, R_TERMS, R, assert_close_to, assert_same, pooled, r_data

each_family = pytest.mark.parametrize("family", FAMILIES)


def by_site(family, terms=R_TERMS):
    return DistributedGLM.from_formula(f"{family} ~ {terms}", r_data(), family, partitions="site")


def assert_equals_r(results, expected):
    assert_allclose(results.params, expected["params"], rtol=1e-6, atol=1e-7)
    assert_allclose(results.bse, expected["bse"], rtol=1e-6)


@each_family
def test_one_round_is_eq_3_and_6(family):
    model, expected = by_site(family), R["paper"][family]
    densities = model.confidence_densities(alpha=0.03, scale=1.0)
    assert_allclose([density.mean for density in densities], expected["means"], atol=1e-6)
    assert_equals_r(model.fit(rounds=1, alpha=0.03, scale=1.0), expected["combined"])
    assert_equals_r(combine(densities), expected["combined"])


@each_family
def test_each_partition_can_have_its_own_dispersion(family):
    results = by_site(family).fit(rounds=1, alpha=0.03, scale="partition")
    assert_equals_r(results, R["paper"][family]["own_scale"])
    assert_allclose(results.partitions.scale, R["paper"][family]["phi"], rtol=1e-6)


def test_further_rounds_keep_the_partitions_dispersions(data):
    results = DistributedGLM.from_formula("poisson ~ x", data, "poisson", partitions="site").fit(
        scale="partition"
    )
    weights = 1 / data.site.map(results.partitions.set_index("label").scale)
    assert_close_to(results, pooled("poisson ~ x", data, "poisson", var_weights=weights))


@each_family
def test_ridge_is_remark_2(family):
    model = by_site(family)
    assert_equals_r(
        model.fit(rounds=1, alpha=0.03, scale=1.0, ridge=0.01), R["paper"][family]["ridge"]
    )
    assert_close_to(model.fit(ridge=0.01), pooled(f"{family} ~ {R_TERMS}", r_data(), family))


@each_family
def test_a_contrast_is_eq_5(family):
    densities = by_site(family).confidence_densities(alpha=0.03, scale=1.0)
    for contrast in (
        R["H"],
        ["x1 - x3", "x8"],
        pd.DataFrame({"x8": [0, 1], "x3": [-1, 0], "x1": [1, 0]}),
    ):
        results = combine(densities, contrast=contrast)
        assert_equals_r(results, R["paper"][family]["contrast"])
        assert list(results.params.index) == ["x1 - x3", "x8"]


def test_a_linear_contrast_is_least_squares_with_all_else_by_site(data):
    data = data[(data.site != 2) | (data.g != "a")]
    model = DistributedGLM.from_formula("gaussian ~ x + z + g", data, partitions="site")
    results = combine(model.confidence_densities(), contrast="x")
    oracle = pooled("gaussian ~ x + C(site) * (z + g)", data)
    assert_allclose([results.params["x"], results.bse["x"]], [oracle.params["x"], oracle.bse["x"]])
    assert results.df_resid == oracle.df_resid


@each_family
def test_voting_is_remark_4(family):
    results = by_site(family).fit(method="vote", votes=1, alpha=0.03)
    assert list(results.votes) == R["paper"][family]["votes"]
    assert_allclose(results.params, R["paper"][family]["voted"], atol=1e-6)


@each_family
def test_unshrunk_voting_lets_all_of_each_lasso_into_the_sum(family):
    model, options = by_site(family), {"method": "vote", "votes": 1, "alpha": 0.03}
    results, plain = model.fit(unshrink=True, **options), model.fit(**options)
    densities, kept = model.confidence_densities(alpha=0.03, scale=1.0), plain.params != 0
    information = sum(density.information for density in densities).loc[kept, kept]
    target = sum(density.information @ density.pilot for density in densities)[kept]
    assert_allclose(results.params[kept], np.linalg.solve(information, target), rtol=1e-9)
    assert not results.params[~kept].any()
    assert results.votes.equals(plain.votes)
    assert "unshrunk" in str(results.summary())
    with pytest.raises(OptionError, match="unshrink applies only"):
        model.fit(unshrink=True)


def test_unshrunk_voting_reproduces_table_1():
    data, truth = simulate(family="gaussian", seed=1)
    model = DistributedGLM(data.y, data[truth.index], partitions=25)
    plain, unshrunk = (
        100
        * np.mean((model.fit(method="vote", votes=12, unshrink=u).params - truth)[truth != 0] ** 2)
        for u in (False, True)
    )
    assert unshrunk < 0.05 < 0.3 < plain


def test_the_papers_two_functions_lie_on_every_path(data):
    def called(work):
        names = set()
        sys.setprofile(lambda frame, *_: names.add(frame.f_code.co_name))
        try:
            work()
        finally:
            sys.setprofile(None)
        return {"bias_correct", "combine_densities"} <= names

    model = DistributedGLM.from_formula("gaussian ~ x", data, partitions="site")
    plan = sites.plan("gaussian ~ x")
    assert called(lambda: model.fit(n_jobs=1))
    assert called(lambda: combine(model.confidence_densities(n_jobs=1)))
    assert called(lambda: sites.combine([sites.site(plan, data, name="a")]))


def test_voting_refuses_inference():
    results = by_site("binomial").fit(method="vote")
    for ask in (
        *(lambda: results.pvalues, lambda: results.bse, results.conf_int, results.cov_params),
        *(lambda: results.wald_test("x1"), lambda: results.t_test("x1"), results.wald_test_terms),
        *(results.heterogeneity, results.simultaneous, results.get_margeff),
    ):
        with pytest.raises(UnavailableError, match="no standard errors, p-values"):
            ask()
    text = str(results.summary())
    assert "votes" in text
    assert "P>|z|" not in text
    assert results.predict(r_data()).between(0, 1).all()


def test_meta_is_a_fixed_effect_meta_analysis():
    model = by_site("binomial", "x1 + x2 + x8")
    results = model.fit(method="meta")
    assert_equals_r(results, R["meta"])
    assert_same(combine(model.confidence_densities(method="meta")), results)
    test = results.heterogeneity()
    assert_allclose([test.statistic, test.pvalue], [R["meta"]["Q"], R["meta"]["p"]], rtol=1e-6)
    assert_allclose(test.terms.statistic, R["meta"]["by_term"], rtol=1e-6)


def test_meta_reports_partitions_without_an_mle():
    model = DistributedGLM.from_formula(
        datasets.TRIAL, datasets.trial(), "binomial", partitions="site"
    )
    with pytest.warns(SeparationWarning, match=r"does not exist in 2 of 4 .*'3_UK'.*") as caught:
        results = model.fit(method="meta")
    assert len(caught) == 1
    assert list(results.partitions.status) == ["ok", "ok", "separated", "no events"]
    assert np.isfinite(results.params).all()


@each_family
def test_mle_equals_statsmodels(family):
    results = by_site(family).fit(method="mle")
    assert_same(results, pooled(f"{family} ~ {R_TERMS}", r_data(), family), 1e-7)
    assert results.converged


@pytest.mark.parametrize("varying", [["Intercept"], ["Intercept", "z"], ["z"], ["Intercept", "h"]])
@each_family
def test_varying_terms_equal_the_pooled_model_with_terms_by_site(data, family, varying):
    if family != "gaussian" and "Intercept" in varying:
        data.loc[data.site == 3, family] = 0
    data["yes"] = 1.0 * (data.h == "yes")
    model = DistributedGLM.from_formula(
        f"{family} ~ x + z + g + h", data, family, partitions="site"
    )
    results = model.fit(varying=varying)
    by_site_terms = {"Intercept": "C(site)", "z": "C(site):z", "h": "C(site):yes"}
    terms = [by_site_terms[t] if t in varying else t for t in ("x", "z", "g", "h")]
    oracle = pooled(
        f"{family} ~ {' + '.join(terms + ['C(site)'] * ('Intercept' in varying))}", data, family
    )
    names = results.params.index
    assert not set(names) & set(varying)
    assert np.abs((results.params - oracle.params[names]) / results.bse).max() < 1e-3
    assert_allclose(results.bse, oracle.bse[names], rtol=1e-3)
    assert results.df_resid == oracle.df_resid
    assert_allclose([results.deviance, results.aic], [oracle.deviance, oracle.aic], rtol=1e-7)
    others = data[data.site != 3]
    assert_allclose(results.predict(others), oracle.predict(others), atol=1e-5)
    if family != "gaussian" and "Intercept" in varying:
        assert np.isnan(results.varying_params.loc[3, "Intercept"])


def test_varying_in_one_round_is_the_contrast_of_the_shared_terms(data):
    model = DistributedGLM.from_formula("poisson ~ x + z + g", data, "poisson", partitions="site")
    results = model.fit(rounds=1, varying="Intercept")
    assert_same(results, combine(model.confidence_densities(), contrast=list(results.params.index)))
    assert_same(results, combine(model.confidence_densities(varying="Intercept")))


def test_a_site_level_column_is_aliased_with_site_intercepts(data):
    data["beds"] = 100.1 + 37.3 * data.site
    model = DistributedGLM.from_formula("binomial ~ beds + x", data, "binomial", partitions="site")
    with pytest.warns(UserWarning, match="Aliased.*'beds'"):
        results = model.fit(varying=["Intercept"])
    assert_allclose(
        results.params["x"],
        pooled("binomial ~ C(site) + x", data, "binomial").params["x"],
        rtol=1e-5,
    )


def test_the_simulator_draws_the_papers_data():
    data, truth = simulate(40_000, 12, "poisson", rho=0.3, seed=1)
    assert sorted(truth) == [0.0] * 2 + [0.1] * 10
    expected = 0.3 + 0.7 * np.eye(12)
    assert_allclose(data[truth.index].cov(), expected, atol=0.03)
    fit = pooled("y ~ " + " + ".join(truth.index), data, "poisson")
    assert np.abs((fit.params[truth.index] - truth) / fit.bse[truth.index]).max() < 3.5
    with pytest.raises(OptionError, match="rho"):
        simulate(rho=1)
