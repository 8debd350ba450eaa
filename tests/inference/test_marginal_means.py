"""Marginal means and effects by subgroup, at chosen values, as ratios, and over other rows."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from modac import DistributedGLM, DistributedGLMResults
from modac.errors import (
    AliasWarning,
    DataError,
    FormulaError,
    ModacWarning,
    OptionError,
    PrecisionWarning,
    UnavailableError,
)
from tests import datasets

R = json.loads((Path(__file__).parents[1] / "reference" / "margins.json").read_text())
BIRTHS = "low ~ age * smoke + factor(race) * smoke + ns(lwt, df=3)"
BOTH = ["estimate", "se"]


def fit(formula, data, family="binomial", of_model=None, **options):
    model = DistributedGLM.from_formula(formula, data, family, **(of_model or {}))
    return model.fit(tol=1e-12, **options)


@pytest.fixture(scope="module")
def births():
    return fit(BIRTHS, datasets.births())


def test_means_and_their_ratios_are_those_of_emmeans(births):
    means = births.marginal_means("race")
    assert list(means.index) == [1, 2, 3] and means.index.name == "race"
    assert_allclose(means, R["emmeans"], rtol=1e-6)
    ratios = births.marginal_effects("race", ratio=True)
    assert_allclose(ratios.loc[:, "estimate":"upper"], R["emmeans_ratios"], rtol=1e-5)
    assert list(ratios.contrast) == ["2 / 1", "3 / 1"]


def test_subgroups_at_chosen_values_are_rs_on_every_source(anywhere):
    with pytest.warns(PrecisionWarning, match="too few rows"):
        results = fit(BIRTHS, anywhere(datasets.births()), cov_type="HC1")
    asked = {"by": "ui", "at": {"age": [20, 30]}}
    means = results.marginal_means("smoke", **asked)
    assert means.index.names == ["ui", "age", "smoke"] and means.index[1] == (0, 20, 1)
    assert_allclose(means[BOTH], R["by_and_at"], rtol=1e-6)
    reference = anywhere(datasets.births()[["race", "lwt", "ui"]])
    loaded = pickle.loads(pickle.dumps(results))
    assert_frame_equal(loaded.marginal_means({"smoke": [0, 1]}, data=reference, **asked), means)


def test_derivatives_by_subgroup_at_chosen_values_are_rs(births):
    table = births.marginal_effects("lwt", by="ui", at={"smoke": [0, 1]})
    assert_allclose(table[BOTH], R["slopes"], rtol=1e-5)


def test_each_mean_is_that_of_the_predictions_with_weights_offsets_and_gaps():
    data = datasets.mixed(9000)
    data.loc[::7, "x"] = np.nan
    data["band"] = pd.Categorical(np.where(data.o > 0, "up", "down"), ["up", "none", "down"])
    data.loc[::5, "band"] = np.nan
    formula = "poisson ~ g * h + g:x + cr(z, df=3):h + I(k * (h == 'yes')) + offset(log(z))"
    roles = {"freq_weights": "f", "exposure": "time"}
    with pytest.warns(AliasWarning):
        results = fit(formula, data, "poisson", roles, use_t=True)
    table = results.marginal_means(["g", "h"], by=["band", "k"], at={"z": 2, "time": 1})
    assert list(table.index.get_level_values("band")[::24].fillna("")) == ["up", "down", ""]
    used = data[data.x.notna()].assign(band=data.band.astype(object).fillna(""))
    for (band, k, g, h), found in table.iloc[::5].iterrows():
        rows = used[(used.band == ("" if pd.isna(band) else band)) & (used.k == k)]
        expected = results.get_prediction(
            rows.assign(g=g, h=h, z=2, time=1), average=True, agg_weights=rows.f / rows.f.mean()
        )
        assert_allclose(found[BOTH], [expected.predicted[0], expected.se[0]], rtol=1e-8)
    assert_allclose(table.upper - table.estimate, stats.t.isf(0.025, results.df_resid) * table.se)


def test_under_the_log_link_a_ratio_is_the_exponential_of_its_coefficient(data):
    results = fit("poisson ~ x + g", data, "poisson", {"exposure": "time"}, cov_type="HC0")
    table = results.marginal_effects(["g", "x"], ratio=True)
    assert_allclose(table[["lower", "upper"]], np.exp(results.conf_int()).loc[table.index])
    assert_allclose(table.pvalue, results.pvalues[table.index])
    assert_allclose(table.joint_statistic.iloc[0], results.wald_test("g").statistic)


def test_a_ratio_of_means_that_are_not_positive_is_not_given(data):
    with pytest.warns(ModacWarning, match="ratios of 'h.T.yes.' are NaN"):
        table = fit("gaussian ~ z + h", data, "gaussian").marginal_effects(
            "h", at={"z": [-9, 9]}, ratio=True
        )
    assert list(table.pvalue.isna()) == [False, True]


def test_results_without_rows_take_a_reference_population(data, tmp_path):
    results = fit("wins + losses ~ x + g", data, of_model={"freq_weights": "f"})
    results.save(tmp_path / "fit.json")
    loaded = DistributedGLMResults.load(tmp_path / "fit.json")
    with pytest.raises(UnavailableError, match="Pass a reference population in data="):
        loaded.marginal_means("g")
    assert_frame_equal(loaded.marginal_effects(data=iter([data])), results.marginal_effects())
    plain = loaded.marginal_means("g", data=data[["x"]]).estimate
    assert_allclose(plain, [results.predict(data.assign(g=g)).mean() for g in "abc"])
    with pytest.warns(ModacWarning, match="leave out 1 of the 3 rows"):
        loaded.marginal_means("g", data=pd.DataFrame({"x": [0, 1, np.nan]}))
    with pytest.raises(DataError, match="no row"):
        loaded.marginal_means("g", data=data[:0])
    with pytest.raises(FormulaError, match="no column 'x'"):
        loaded.marginal_means("g", data=data[["z"]])


def test_a_model_of_arrays_takes_the_same_arguments():
    data = datasets.births()
    x = sm.add_constant(data[["age", "smoke", "ui"]])
    of_arrays = DistributedGLM(data.low, x, "binomial").fit(tol=1e-12)
    expected = fit("low ~ age + smoke + ui", data).marginal_means("smoke", by="ui", at={"age": 20})
    for rows in (None, x):
        found = of_arrays.marginal_means("smoke", by="ui", at={"age": 20}, data=rows)
        assert_frame_equal(found, expected)


def test_a_mean_that_needs_an_empty_cell_is_left_open():
    with pytest.warns(AliasWarning):
        results = fit("Days ~ Eth + Age * Lrn", datasets.absences(), "poisson")
    with pytest.warns(AliasWarning, match=r"NaN: \('F3', 'SL'\)\."):
        table = results.marginal_means("Lrn", by="Age")
    assert list(table.estimate.isna()) == list(table.se.isna()) == [False] * 7 + [True]


def test_a_value_at_which_the_formula_has_none_is_said_to_be_nan(data):
    with pytest.warns(ModacWarning, match="means of -1 are NaN"):
        table = fit("binomial ~ log(z) * g", data).marginal_means({"z": [-1, 2]})
    assert list(table.se.isna()) == [True, False]


def test_a_stream_that_changes_before_its_subgroups_are_read_is_refused(data):
    results = fit("binomial ~ x", lambda: iter([data]))
    data["x"] += 1
    with pytest.raises(DataError, match="changed between passes"):
        results.marginal_means(by="g")


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ({"variables": "nope"}, OptionError, "no variable 'nope'"),
        ({"variables": {"g": ["a", "d"]}}, OptionError, "'g' has no level 'd'. Choose among 'a'"),
        ({"at": {"h": "maybe"}}, OptionError, "'h' has no level 'maybe'"),
        ({"at": {"site": 1}}, OptionError, "at has 'site'.*use by"),
        ({"at": {"x": []}}, OptionError, "needs a value"),
        ({"at": {"x": "old"}}, OptionError, "'x' must be set to finite numbers, not to 'old'"),
        ({"at": "x"}, OptionError, "at must be a dict"),
        ({"variables": "g", "at": {"g": "a"}}, OptionError, "cannot both vary and be fixed"),
        ({"variables": "x"}, OptionError, r"more than 12 values.*\{'x': \[a, b\]\}"),
        ({"by": "Site"}, FormulaError, "no column 'Site'. Did you mean 'site'"),
        ({"by": "site"}, DataError, "subgroup 2 of 'site' is empty"),
    ],
)
def test_mistakes_are_named(data, arguments, error, text):
    data["f"] *= data.site != 2
    results = fit(
        "binomial ~ x + g + I(h == 'yes')", lambda: iter([data]), "binomial", {"freq_weights": "f"}
    )
    with pytest.raises(error, match=text):
        results.marginal_means(**arguments)
