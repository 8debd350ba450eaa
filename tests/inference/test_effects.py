"""Marginal effects by variable and by column, averaged predictions, ratios and calibration."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from modac import DistributedGLM
from modac.errors import AliasWarning, DataError, ModacWarning, OptionError, UnavailableError
from modac.inference.effects.medians import column_medians
from tests import datasets
from tests.helpers import ANALYSIS, pooled

CURVED = "low ~ ns(age, df=3) + smoke * log(lwt) + factor(race) * smoke + I(lwt**2)"
LOGISTIC = "low ~ age * smoke + factor(race) + lwt"


def fit(formula, data, family="binomial", **roles):
    return DistributedGLM.from_formula(formula, data, family, **roles).fit(tol=1e-12)


def test_smoking_raises_the_risk():
    results = fit("low ~ age * smoke + lwt", datasets.births())
    assert round(results.marginal_effects("smoke").estimate["smoke"], 3) == 0.142


def test_effects_through_splines_powers_and_interactions_are_rs(anywhere):
    table = fit(CURVED, anywhere(datasets.births())).marginal_effects()
    assert list(table.index) == list(ANALYSIS["effects"])
    assert_allclose(table[["estimate", "se"]], list(ANALYSIS["effects"].values()), rtol=2e-5)
    assert_allclose(table.joint_statistic["race[T.3]"], ANALYSIS["race_jointly"], rtol=2e-5)
    assert list(table.joint_df) == [1, 1, 1, 2, 2]
    assert_allclose(table.joint_pvalue[:3], table.pvalue[:3])


def test_chosen_values_are_compared():
    table = fit(CURVED, datasets.births()).marginal_effects({"age": [20, 30]})
    assert_allclose(
        table.loc["age[T.30]", ["estimate", "se"]].astype(float), ANALYSIS["age_20_to_30"], 1e-6
    )


def test_every_kind_of_variable_gives_the_change_in_the_mean_prediction(data):
    data = data.assign(
        flag=data.o > 0, g=pd.Categorical(data.g, ["c", "a", "b"]), k=data.k.astype("int8")
    )
    data.loc[::7, "x"] = np.nan
    formula = "poisson ~ C(g, Treatment('b')) * x + I(h == 'yes') + flag + I(k**2) + bs(z, df=4)"
    results = fit(f"{formula} + log(time) + offset(log(time))", data, "poisson", freq_weights="f")
    table, rows = results.marginal_effects(), data.dropna()

    def mean(**values):
        return np.average(results.predict(rows.assign(**values)), weights=rows.f)

    expected = {
        "g[T.c]": mean(g="c") - mean(g="b"),
        "h[T.yes]": mean(h="yes") - mean(h="no"),
        "flag": mean(flag=True) - mean(flag=False),
        **{
            v: (mean(**{v: rows[v] + 1e-5}) - mean(**{v: rows[v] - 1e-5})) / 2e-5
            for v in ("x", "k", "time")
        },
    }
    assert_allclose(table.estimate[list(expected)], list(expected.values()), rtol=1e-5)
    assert np.isfinite(table.se).all()


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_the_derivative_of_a_skewed_variable_in_any_units(size, data):
    data["v"] = np.exp(3 * data.x) * size
    results = fit("gaussian ~ log(v)", data, "gaussian")
    expected = (results.params["log(v)"] / data.v).mean()
    assert_allclose(results.marginal_effects().estimate, expected, rtol=1e-4)


@pytest.mark.parametrize("term", ["I(age > 25)", "np.floor(age / 5)"])
def test_a_formula_that_jumps_has_no_derivative(term):
    results = fit(f"low ~ {term} + smoke", datasets.births())
    with pytest.warns(ModacWarning, match=r"effects of 'age' are NaN.*=\{'age': \[a, b\]\}\.$"):
        table = results.marginal_effects()
    assert list(table.estimate.isna()) == [True, False]
    assert results.marginal_effects({"age": [20, 30]}).estimate.notna().all()


def test_an_empty_cell_leaves_an_effect_open():
    with pytest.warns(AliasWarning):
        results = fit("Days ~ Eth + Age * Lrn", datasets.absences(), "poisson")
    with pytest.warns(AliasWarning, match=r"NaN: 'Age\[T.F3\]', 'Lrn\[T.SL\]'\. "):
        table = results.marginal_effects()
    assert list(table.estimate.isna()) == [False, False, False, True, True]
    with pytest.raises(OptionError, match="'Eth', 'Age', 'Lrn'"):
        results.marginal_effects("Age:Lrn")


def test_the_variables_of_arrays_are_their_columns():
    data = datasets.births()
    results = DistributedGLM(data.low, sm.add_constant(data[["age", "smoke"]]), "binomial").fit()
    pd.testing.assert_frame_equal(
        results.marginal_effects(), fit("low ~ age + smoke", data).marginal_effects()
    )


@pytest.mark.parametrize(
    "options",
    [
        {"at": "median"},
        {"at": "zero"},
        {"at": "mean", "atexog": {1: 30.0}},
        {"atexog": {2: 1.0}, "method": "eyex"},
        {"atexog": np.array([[1, 20, 0, 100], [1, 30, 1, 150.0]])},
        {"count": True, "dummy": True},
        {"count": True, "dummy": True, "at": "mean", "method": "eydx"},
    ],
    ids=str,
)
@pytest.mark.parametrize("lazily", [False, True])
def test_get_margeff_is_statsmodels(options, lazily):
    data, formula = datasets.births(), "low ~ age + smoke + lwt"
    ours = fit(formula, (lambda: iter([data[:70], data[70:]])) if lazily else data).get_margeff(
        **options
    )
    oracle = smf.logit(formula, data).fit(disp=0)
    theirs = oracle.get_margeff(**options)
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-6)
    assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-5)


def test_effects_for_every_row():
    data, formula, options = (
        datasets.births(),
        "low ~ age + smoke",
        {"at": "all", "dummy": True, "count": True},
    )
    ours = fit(formula, data).get_margeff(**options)
    assert_allclose(
        ours.margeff, smf.logit(formula, data).fit(disp=0).get_margeff(**options).margeff
    )
    with pytest.raises(UnavailableError, match="only margeff"):
        ours.summary()


@given(st.integers(0, 999), st.integers(4, 3000))
def test_medians_are_exact(seed, n):
    rng = np.random.default_rng(seed)
    x = np.column_stack(
        [rng.standard_cauchy(n) ** 5, rng.integers(3, size=n), 1 + 1e-15 * rng.normal(size=n)]
    )
    counts = rng.integers(1, 3, n)
    model = DistributedGLM(rng.normal(size=n), x, freq_weights=counts, partitions=2)
    assert list(column_medians(model._passes(""))) == [
        *np.median(np.repeat(x, counts, 0), axis=0),
        0,
    ]


def test_an_average_prediction_is_statsmodels(anywhere, data):
    formula, weights = "poisson ~ x + g", data.w[:50].to_numpy() / data.w[:50].mean()
    results, oracle = fit(formula, anywhere(data), "poisson"), pooled(formula, data, "poisson")
    for more in ({}, {"exog": data[:50], "agg_weights": weights}):
        ours, theirs = (
            one.get_prediction(which="mean", average=True, **more) for one in (results, oracle)
        )
        assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-6)


def test_odds_ratios_are_rs():
    results = fit(LOGISTIC, datasets.births())
    table = results.summary2(eform=True).tables[1]
    assert_allclose(table.loc["smoke"].iloc[[0, 4, 5]], ANALYSIS["odds"]["smoke"], rtol=1e-7)
    assert_allclose(table["P>|z|"], results.pvalues)
    assert "odds ratio" in str(results.summary(eform=True).tables[1])
    for figure in (results.plot_coefficients(eform=True), results.plot_forest("smoke", eform=True)):
        (ax,) = figure.axes
        assert ax.get_xlabel().startswith("Odds ratio")
        assert_allclose(
            np.exp(ax.get_xticks()), [float(t.get_text()) for t in ax.get_xticklabels()]
        )


def test_a_ratio_is_named_by_its_link(data):
    assert "rate ratio" in str(fit("poisson ~ x", data, "poisson").summary(eform=True))
    with pytest.raises(OptionError, match="Probit link"):
        fit("binomial ~ x", data, sm.families.Binomial(sm.families.links.Probit())).summary(
            eform=True
        )


def test_calibration_is_rs(anywhere):
    data, expected = datasets.births(), ANALYSIS["calibration"]
    for found in (
        fit(LOGISTIC, anywhere(data)).calibration(),
        fit(LOGISTIC, data).calibration(anywhere(data)),
    ):
        for name in ("weight", "predicted", "observed"):
            assert_allclose(found.table[name], expected[name], rtol=1e-6)
        assert_allclose([found.auc, found.brier], [expected["auc"], expected["brier"]], rtol=1e-8)
    assert "AUC 0.68" in found.plot().axes[0].get_title()


def test_the_auc_of_many_predictions_is_close_and_does_not_depend_on_the_pieces():
    data = datasets.mixed(200_000)
    results = fit("binomial ~ x + z", data)
    exact = stats.mannwhitneyu(*(results.mu[data.binomial == k] for k in (1, 0))).statistic
    auc = results.calibration().auc
    assert abs(auc - exact / data.binomial.sum() / (1 - data.binomial).sum()) < 1e-6
    assert_allclose(results.calibration([data[:999], data[999:]]).auc, auc, rtol=1e-12)


def test_counts_are_calibrated_as_their_single_trials(data):
    single = data.loc[data.index.repeat(data.k)]
    single = single.assign(y=1 * (single.groupby(level=0).cumcount() < single.wins))
    grouped, apart = (
        fit("wins + losses ~ g + h", data).calibration(),
        fit("y ~ g + h", single).calibration(),
    )
    assert_allclose([grouped.auc, grouped.brier], [apart.auc, apart.brier])
    assert_allclose(grouped.table, apart.table)


def test_calibration_of_counts_varying_terms_and_gaps(data):
    model = DistributedGLM.from_formula(
        "poisson ~ x", data, "poisson", partitions="site", exposure="time"
    )
    results = model.fit(varying="Intercept")
    found = results.calibration(bins=4)
    assert_allclose(
        found.table.predicted,
        results.fittedvalues.groupby(pd.qcut(results.mu, 4), observed=True).mean(),
    )
    assert np.isnan(found.auc)
    with pytest.warns(ModacWarning, match="3 rows lack a value"):
        results.calibration(data.assign(x=data.x.where(data.index > 2)))
    with pytest.raises(DataError, match="no partition 7"):
        results.calibration(data.assign(site=7))
