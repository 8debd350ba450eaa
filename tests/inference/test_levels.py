"""A test holds its level, or says that it may not. ``benchmarks/levels.py`` measures the rest."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from modac import DistributedGLM, DistributedGLMResults, combine, simulate
from modac.errors import ConvergenceWarning, PrecisionWarning
from modac.inference.partitions.heterogeneity import between_variance
from modac.method import densities
from tests import datasets
from tests.helpers import pooled

model = DistributedGLM.from_formula
GAMMA, TWEEDIE = sm.families.Gamma(sm.families.links.Log()), sm.families.Tweedie(var_power=1.5)


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def costs(n, rate, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(list("abcde"), n)})
    return data.assign(y=rng.gamma(rng.poisson(rate, n), 1000.0))


def test_drop1_divides_by_pearsons_dispersion_where_most_costs_are_zero():
    data = costs(4000, 0.05)
    full, small = (pooled(formula, data, TWEEDIE) for formula in ("y ~ x + g", "y ~ x"))
    fall, built = (small.deviance - full.deviance) / 4, model("y ~ x + g", data, TWEEDIE)
    assert_allclose(built.fit().drop1("g").statistic, fall / full.scale, rtol=1e-4)
    as_in_r = fall / (full.deviance / full.df_resid)
    assert_allclose(built.fit(scale="dev").drop1("g").statistic, as_in_r, rtol=1e-4)


def test_few_events_are_warned_of_by_each_test_that_they_spoil():
    built, sparse = model("y ~ x + g", costs(400, 0.04), TWEEDIE), "too sparse or too skewed"
    with pytest.warns(PrecisionWarning, match=sparse):
        results = built.fit()
    for test in (results.wald_test, results.drop1, results.simultaneous, results.conf_region):
        with pytest.warns(PrecisionWarning, match=sparse):
            test("g")
    with warnings.catch_warnings(action="ignore"):
        restricted = built.fit_constrained("g")
    assert restricted.score_test(observed=False)[1] > 0  # the remedy draws no warning


def test_few_clusters_are_warned_of_by_a_fit_and_by_a_joint_test(data, tmp_path):
    built = model("gaussian ~ x + z + g", data.assign(few=data.index % 3, some=data.index % 16))
    with pytest.warns(PrecisionWarning, match="only 3 clusters.*use_t=True"):
        built.fit(**clustered("few"))
    results = built.fit(**clustered("some"), use_t=True)
    results.save(tmp_path / "fit.json")
    for one in (results, DistributedGLMResults.load(tmp_path / "fit.json")):
        with pytest.warns(PrecisionWarning, match="only 16 clusters.*fewer constraints"):
            one.wald_test(["x", "z", "g"])


def test_only_the_coefficient_that_few_clusters_inform_is_named(anywhere, data):
    data = data.assign(ward=data.index % 100).eval("treated = 1.0 * (ward < 2)")
    with pytest.warns(PrecisionWarning, match=r"for 'treated'\. There are only 100") as caught:
        results = model("gaussian ~ x + treated", anywhere(data)).fit(**clustered("ward"))
    assert sum(one.category is PrecisionWarning for one in caught) == 1
    assert "too small for 'treated'" in str(results.summary())


@pytest.mark.filterwarnings("ignore::modac.errors.SeparationWarning")
def test_a_separated_term_does_not_hide_few_clusters(data):
    built = model("binomial ~ x + z + I(binomial * (k == 1))", data, "binomial")
    with pytest.warns(PrecisionWarning, match="'x', 'z'. There are only 5 clusters"):
        built.fit(**clustered(data.index % 5))


def test_a_joint_test_with_six_clusters_never_rejects_in_silence():
    rejected = silent = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = sm.add_constant(rng.normal(size=(120, 3)))
        with warnings.catch_warnings(action="ignore"):
            results = DistributedGLM(rng.normal(size=120), x).fit(**clustered(np.arange(120) % 6))
        with warnings.catch_warnings(record=True, action="always") as caught:
            rejects = results.wald_test(np.eye(4)[1:]).pvalue < 0.05
        rejected, silent = rejected + rejects, silent + (rejects and not caught)
    assert rejected > 5 and silent == 0


def test_z_tests_on_few_degrees_of_freedom(data):
    built = model("gaussian ~ x + z", data[:8])
    with pytest.warns(PrecisionWarning, match="only 5 degrees of freedom"):
        built.fit()
    assert built.fit(use_t=True).wald_test("x, z").pvalue > 0


def test_many_small_intercepts_bias_a_logistic_slope():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x1": rng.normal(size=4000)})
    data["y"] = rng.random(4000) < stats.logistic.cdf(1.5 * data.x1)
    built = model("y ~ x1", data, "binomial", partitions=np.arange(4000) % 400)
    with pytest.warns(PrecisionWarning, match="'x1' are too far from zero"):
        results = built.fit(varying="Intercept")
    assert results.params["x1"] > 1.5 + results.bse["x1"]


def test_one_round_on_small_partitions_biases_the_intercept():
    data, _ = simulate(3000, 3, "poisson", nonzeros=1)
    built = model("y ~ .", data, "poisson", partitions=60)
    with pytest.warns(ConvergenceWarning, match="one round biases 'Intercept'"):
        results = built.fit(rounds=1)
    assert abs(results.params - built.fit().params)["Intercept"] > results.bse["Intercept"]


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}, clustered("unit")], ids=str)
def test_an_ordinary_analysis_draws_no_warning(options):
    data = datasets.crashes().assign(unit=lambda d: d.index // 100)
    results = model("severe ~ dvcat + seatbelt + ageOFocc", data, "binomial").fit(**options)
    assert results.wald_test_terms().table.pvalue.notna().all()
    assert results.t_test_pairwise("dvcat").result_frame["pvalue-hs"].notna().all()


@pytest.mark.filterwarnings("ignore:With 100 parameters")
def test_random_splits_of_a_wide_logistic_model_are_not_heterogeneous():
    """Uncorrected, Q is too large by p / n, which here is 1.1 of its standard deviations."""
    scores = []
    for seed in range(8):
        data, _ = simulate(1000, 100, rho=0, nonzeros=2, seed=seed)
        results = DistributedGLM(data.y, data.drop(columns="y"), "binomial", partitions=4).fit()
        test = results.heterogeneity()
        scores.append((test.statistic - test.df) / np.sqrt(2 * test.df))
    assert abs(np.mean(scores)) < 0.6
    assert "multiplied by 0.9," in repr(test)


@pytest.mark.parametrize(
    ("formula", "family", "reason"),
    [
        ("gaussian ~ x + z + g", "gaussian", "few rows"),
        ("I(1.0 * (x > 2)) ~ z", "poisson", "few events"),
    ],
)
def test_heterogeneity_of_small_partitions_says_so(data, formula, family, reason):
    data = data.assign(unit=data.index % (200 if family == "gaussian" else 40))
    results = model(formula, data, family, partitions="unit")
    with pytest.warns(PrecisionWarning, match=reason):
        assert reason in repr(results.fit().heterogeneity())


def test_tau2_is_that_of_the_partitions_own_estimates():
    data, formula = datasets.melanoma(), "deaths ~ uvb"
    results = model(formula, data, "poisson", exposure="expected", partitions="nation").fit()
    own = [
        pooled(formula, rows, "poisson", exposure="expected") for _, rows in data.groupby("nation")
    ]
    means, errors = (np.array([getattr(one, name) for one in own]) for name in ("params", "bse"))
    assert_allclose(results.heterogeneity().tau2, between_variance(means, errors), rtol=1e-3)
    assert_allclose(results.heterogeneity().tau2["uvb"], 0.0071, atol=5e-5)


def test_combine_tests_the_densities_that_are_at_hand(data, monkeypatch, tmp_path):
    built = model("poisson ~ x + g", data, "poisson", partitions="site")
    expected = built.fit(rounds=1).heterogeneity().statistic
    monkeypatch.setattr(densities, "KEPT_BYTES", 0)
    results = combine(built.confidence_densities())
    results.save(tmp_path / "fit.json")
    assert_allclose(results.heterogeneity().statistic, expected)
    assert '"gram"' in (text := (tmp_path / "fit.json").read_text()) and text.count('"gram"') == 1


def test_the_forest_weighs_a_site_whose_own_estimate_is_infinite():
    pytest.importorskip("matplotlib").use("Agg")
    cells = {"A": (5, 0), "B": (2, 2), "C": (6, 3)}  # the events among 100 rows in each arm
    rows = [
        (site, arm, int(k < events))
        for site, arms in cells.items()
        for arm, events in enumerate(arms)
        for k in range(100)
    ]
    data = pd.DataFrame(rows, columns=["site", "arm", "y"])
    figure = model("y ~ arm", data, "binomial", partitions="site").fit().plot_forest("arm")
    texts = [one.get_text() for one in figure.findobj(lambda one: hasattr(one, "get_text"))]
    assert [text for text in texts if re.fullmatch(r"\d+\.\d%", text)] == ["33.3%"] * 3
