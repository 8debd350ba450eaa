"""Firth's penalty, against R's brglm2 and against its definition."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

import modac
from modac import DistributedGLM
from modac.errors import (
    AliasWarning,
    ConvergenceWarning,
    DataError,
    ModacError,
    SeparationWarning,
)
from tests import datasets

R = json.loads((Path(__file__).parents[1] / "reference" / "rare_events.json").read_text())
LINKS = sm.families.links
BY_SITE = "outcome ~ site + rx + age + risk"  # the fourth site has no event


def binomial(link):
    return sm.families.Binomial(link())


# Each has the formula, the data, the family, and any further arguments.
CASES = {
    "logit": (BY_SITE, datasets.trial, "binomial", {}),
    "probit": (BY_SITE, datasets.trial, binomial(LINKS.Probit), {}),
    "cloglog": (BY_SITE, datasets.trial, binomial(LINKS.CLogLog), {}),
    "cauchit": ("low ~ C(race) + smoke + ht + lwt", datasets.births, binomial(LINKS.Cauchy), {}),
    "log": (BY_SITE, datasets.trial, binomial(LINKS.Log), {}),
    "complete": ("low ~ I(bwt / 1000) + smoke", datasets.births, "binomial", {}),
    "counts": (
        "cbind(incidence, size - incidence) ~ C(herd) + C(period)",
        datasets.herds,
        "binomial",
        {},
    ),
    "rate": (datasets.CLAIMS, datasets.claims, "poisson", {"exposure": "Holders"}),
    "zeros": ("ptl ~ C(ftv) + smoke + lwt", datasets.births, "poisson", {}),
    "root": ("Days ~ Eth + Age", datasets.absences, sm.families.Poisson(LINKS.Sqrt()), {}),
    "identity": ("Days ~ Eth + Age", datasets.absences, sm.families.Poisson(LINKS.Identity()), {}),
    "weighted": (
        "low ~ C(ftv) + smoke + lwt",
        datasets.births,
        "binomial",
        {"var_weights": "race"},
    ),
}


def fit(name, **changes):
    formula, data, family, arguments = CASES[name]
    model = DistributedGLM.from_formula(formula, data(), family, **(changes or arguments))
    return model.fit(method="firth")


def assert_as_brglm2(results, name, tolerance=1e-5):
    """R orders the columns in another way, so they are matched by the rank of their estimates."""
    expected, ours = R["firth"][name], results.params.dropna().sort_values().index
    params, bse = (
        np.array(expected[key])[np.argsort(expected["params"])] for key in ("params", "bse")
    )
    assert results.converged
    assert_allclose(results.params[ours] / bse, params / bse, atol=tolerance, rtol=0)
    assert_allclose(results.bse[ours], bse, rtol=tolerance)


@pytest.mark.parametrize("name", CASES)
def test_it_equals_brglm2_and_warns_of_nothing(name):
    results = fit(name)
    assert_as_brglm2(results, name)
    assert_allclose(results.deviance, R["firth"][name]["deviance"], rtol=1e-6)
    assert_allclose(results.aic, R["firth"][name]["aic"], rtol=1e-6)


def test_frequency_weights_count_as_their_rows():
    assert_as_brglm2(fit("weighted", freq_weights="race"), "weighted")


def test_an_aliased_column_is_left_out_of_the_penalty():
    model = DistributedGLM.from_formula("Days ~ Age * Lrn", datasets.absences(), "poisson")
    with pytest.warns(AliasWarning):
        results = model.fit(method="firth")
    assert results.params.isna().sum() == 1
    assert_as_brglm2(results, "aliased")


def test_every_source_gives_the_same_fit_and_profile(anywhere):
    if anywhere.kind == "spark":
        pytest.skip("each of the many passes would be a job of its own")
    data = datasets.trial()[["outcome", "rx"]]
    here, there = (
        DistributedGLM.from_formula("outcome ~ rx", rows, "binomial").fit(method="firth")
        for rows in (data, anywhere(data))
    )
    assert there.converged
    assert_allclose(there.params, here.params, atol=1e-5)
    assert_allclose(there.bse, here.bse, rtol=1e-5)
    assert_allclose(*(one.conf_int(method="profile") for one in (here, there)), atol=1e-5)


def test_a_table_gets_half_an_event_and_half_a_failure_in_each_cell():
    data = pd.DataFrame({"arm": ["a", "b", "c"], "events": [0, 1, 4], "rest": [9, 0, 5]})
    model = DistributedGLM.from_formula("events + rest ~ 0 + arm", data, "binomial")
    expected = np.log((data.events + 0.5) / (data.rest + 0.5))
    assert_allclose(model.fit(method="firth").params, expected, atol=1e-7)


@pytest.mark.parametrize("link", [LINKS.Logit, LINKS.Probit, LINKS.CLogLog, LINKS.Cauchy])
def test_a_first_step_that_is_far_too_long_does_not_hide_the_penalty(link):
    """In a model of cells the penalty is a sum over them, so each has a fit of its own."""
    data = pd.DataFrame({"g": list("abc"), "events": [20, 12, 0], "rest": [1e5, 0, 3]})
    family = binomial(link)
    results = DistributedGLM.from_formula("events + rest ~ g", data, family).fit(method="firth")

    def penalised(eta, row):
        mu, slope = family.link.inverse(eta), family.link.inverse_deriv(eta)
        loglike = row.events * np.log(mu) + row.rest * np.log1p(-mu)
        return -loglike - np.log(slope**2 / (mu * (1 - mu))) / 2

    for row in data[1:].itertuples():
        bounds = family.link(np.array([0.01, 0.99]))
        best = optimize.minimize_scalar(penalised, bounds=bounds, args=(row,))
        assert_allclose(results.params.iloc[[0, row.Index]].sum(), best.x, atol=1e-4)


def test_no_event_at_all_gives_half_of_one():
    model = DistributedGLM(np.zeros(8), np.ones((8, 1)), "poisson", exposure=np.full(8, 5.0))
    assert_allclose(np.exp(model.fit(method="firth").params), 0.5 / 40)


@pytest.mark.parametrize("seed", range(12))
def test_the_adjusted_score_is_zero_in_small_separated_samples(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(8, 40), rng.integers(2, 6)
    x = np.column_stack([np.ones(n), rng.standard_t(3, (n, p - 1))])
    y = 1.0 * (x @ rng.normal(size=p) > 0)
    results = DistributedGLM(y, x, "binomial").fit(method="firth")
    mu = special.expit(x @ results.params.to_numpy())
    cov = np.linalg.inv(x.T * (mu * (1 - mu)) @ x)
    leverages = mu * (1 - mu) * np.einsum("ij,jk,ik->i", x, cov, x)
    assert results.converged
    assert_allclose(x.T @ (y - mu + leverages * (0.5 - mu)), 0, atol=1e-6)
    assert_allclose(results.cov_params(), cov, rtol=1e-8)


def test_nearly_aliased_columns_change_nothing():
    data = datasets.births().assign(year=lambda rows: rows.age + 1950.0)
    raw, centred = (
        DistributedGLM.from_formula(f"low ~ C(ftv) + {x} + I({x}**2) + I({x}**3)", data, "binomial")
        .fit(method="firth")
        .predict(data)
        for x in ("year", "age")
    )
    assert_allclose(raw, centred, atol=1e-4)


def test_a_start_is_used_and_too_few_steps_are_reported():
    model, whole = DistributedGLM.from_formula(BY_SITE, datasets.trial(), "binomial"), fit("logit")
    assert model.fit(whole.params, method="firth").rounds < whole.rounds
    assert_as_brglm2(model.fit(np.full(7, 30.0), method="firth"), "logit")
    with pytest.warns(ConvergenceWarning, match="penalised likelihood is not at a maximum"):
        assert not model.fit(method="firth", maxiter=2).converged


def test_a_penalty_that_grows_without_bound_at_an_edge_is_no_convergence():
    data = pd.DataFrame({"y": [1, 1, 1, 1, 0, 1, 0, 0], "g": list("aaaabbbb")})
    model = DistributedGLM.from_formula("y ~ g", data, binomial(LINKS.Log))
    with pytest.warns(ConvergenceWarning, match="edge of the link's range"):
        assert not model.fit(method="firth", maxiter=40).converged


def test_no_rows_are_an_error():
    model = DistributedGLM(np.zeros(3), np.ones((3, 1)), "binomial", freq_weights=np.zeros(3))
    with pytest.raises(DataError, match="No rows are left"):
        model.fit(method="firth")


def test_separation_names_the_penalty_only_where_it_may_be_used():
    model = DistributedGLM.from_formula(BY_SITE, datasets.trial(), "binomial")
    with pytest.warns(SeparationWarning, match="Or use method='firth'"):
        model.fit()
    with pytest.warns(SeparationWarning, match=r"drop the terms\.$"):
        model.fit(scale="X2")


@pytest.mark.parametrize("name", ["results.json", "results.pickle"])
def test_stored_results_keep_the_method(name, tmp_path):
    results = fit("logit")
    results.save(tmp_path / name)
    loaded = modac.DistributedGLMResults.load(tmp_path / name)
    assert_as_brglm2(loaded, "logit")
    assert str(loaded.summary()) == str(results.summary())
    assert "Firth's penalty" in str(loaded.summary())


def test_no_likelihood_ratio_takes_a_penalised_fit_for_the_smaller_model():
    data, response = datasets.herds(), "cbind(incidence, size - incidence)"
    small = DistributedGLM.from_formula(f"{response} ~ 1", data, "binomial").fit(method="firth")
    for terms in ("period", "period + (1 | herd)"):
        large = DistributedGLM.from_formula(f"{response} ~ {terms}", data, "binomial").fit()
        with pytest.raises(ModacError, match=r"firth|penalty"):
            large.compare_lr_test(small)


def test_heterogeneity_is_cochrans_q_of_the_partitions_densities():
    data = datasets.births()
    model = DistributedGLM.from_formula("low ~ smoke + lwt", data, "binomial", partitions="race")
    results = model.fit(method="firth")
    x, mu = sm.add_constant(data[["smoke", "lwt"]]).to_numpy(), results.predict(data).to_numpy()

    def rao(rows):
        score = x[rows].T @ (data.low.to_numpy() - mu)[rows]
        return score @ np.linalg.solve(x[rows].T * (mu * (1 - mu))[rows] @ x[rows], score)

    expected = sum(rao(data.race == k) for k in (1, 2, 3)) - rao(data.race > 0)
    assert_allclose(results.heterogeneity().statistic, expected)
