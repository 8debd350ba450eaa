"""Effects through the exposure, of binomial trials, through steps, and on awkward scales."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from modac import DistributedGLM
from modac.errors import ModacWarning
from tests import datasets


def fit(formula, data, family=None, **roles):
    return DistributedGLM.from_formula(formula, data, family, **roles).fit()


@pytest.mark.parametrize("values", [None, [1.0, 2.0]])
@pytest.mark.parametrize(("role", "term"), [("exposure", "log(time)"), ("offset", "time")])
def test_an_offset_changes_with_its_variable(data, role, term, values):
    named = fit("poisson ~ x + time", lambda: iter([data]), "poisson", **{role: "time"})
    written = fit(f"poisson ~ x + time + offset({term})", data, "poisson")
    table, expected = (one.marginal_effects({"time": values}) for one in (named, written))
    assert_allclose(table[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-4)
    low, high = values or (data.time - 1e-6, data.time + 1e-6)
    change = named.predict(data.assign(time=high)) - named.predict(data.assign(time=low))
    assert_allclose(table.estimate, (change / (high - low)).mean(), rtol=1e-5)
    with pytest.warns(ModacWarning, match="'time' enter several columns, or the offset"):
        named.get_margeff()


def test_an_exposure_that_came_as_an_array_is_said_to_stay_fixed(data):
    for roles in ({"exposure": data.time}, {"offset": np.log(data.time)}):
        results = fit("poisson ~ x + time", data, "poisson", **roles)
        with pytest.warns(ModacWarning, match="made from 'time', but came as an array"):
            results.marginal_effects()
        results.marginal_effects("x")


def test_trials_count_however_they_are_given(data):
    data = data[data.k > 0]
    single = data.loc[data.index.repeat(data.k)]
    single = single.assign(y=1 * (single.groupby(level=0).cumcount() < single.wins))
    weighted = fit("I(wins / k) ~ x + g", data, "binomial", var_weights="k")
    apart = fit("y ~ x + g", single, "binomial")
    for summary in (
        lambda one: one.marginal_effects()[["estimate", "se"]],
        lambda one: one.get_margeff(dummy=True).summary_frame(),
        lambda one: one.get_margeff(at="mean").margeff,
        lambda one: one.get_margeff(at="median").margeff,
        lambda one: one.get_prediction(average=True).predicted,
    ):
        assert_allclose(summary(weighted), summary(apart), rtol=1e-4)


@pytest.mark.parametrize(
    "term",
    [
        "np.where(z > 2, 1, 0)",
        "I(1.0 * (z > 2))",
        "I(z * (z > 2))",
        "I(z**2 + 0.001 * (z > 2))",
        "np.sign(z - 2)",
        "np.round(1000 * z)",
        "I(z % 1)",
        "np.where(z > x + 2, 1, 0)",
        "np.where(z > 2, 1, 0):g",
        "bs(z, df=3, degree=0)",
        "offset(np.where(z > 2, 1, 0))",
    ],
)
def test_a_step_between_the_values_is_seen(data, term):
    data = data.sort_values("z")
    pieces = [data[data.z <= 2], data[data.z > 2]]
    results = fit(f"gaussian ~ z + {term}", lambda: iter(pieces))
    with pytest.warns(ModacWarning, match="effects of 'z' are NaN"):
        assert results.marginal_effects("z").estimate.isna().all()


@pytest.mark.parametrize("step", ["k > 2.5", "k == 3", "k >= 2"])
def test_a_numeric_step_is_a_boolean_one(data, step):
    number, truth = (
        fit(f"gaussian ~ k + {term}", data).marginal_effects()
        for term in (f"np.where({step}, 1, 0)", f"I({step})")
    )
    pd.testing.assert_frame_equal(number, truth)


@pytest.mark.parametrize(
    ("term", "slope", "scale", "shift"),
    [
        ("log(v + 1)", lambda v: 1 / (v + 1), 1e12, 0),
        ("log(v + 1)", lambda v: 1 / (v + 1), 1e-4, 0),
        ("np.arcsinh(v)", lambda v: 1 / np.hypot(v, 1), 1e9, -1e9),
        ("log(v - 999.999)", lambda v: 1 / (v - 999.999), 1e4, 1000),
        ("np.sin(v - 1e9)", lambda v: np.cos(v - 1e9), 0.1, 1e9),
        ("I(v**1.5)", lambda v: 1.5 * v**0.5, 1e-9, 0),
        ("I(v**2 - 6 * v + 9)", lambda v: 2 * v - 6, 1, 3),
        ("np.where(v > 2, v - 2, 0)", lambda v: 1.0 * (v > 2), 1, 0),
        ("np.abs(v - 2)", lambda v: np.sign(v - 2), 1, 0),
    ],
)
def test_the_step_of_a_derivative_follows_the_formula(data, term, slope, scale, shift):
    data["v"] = shift + scale * np.exp(2 * data.x) * (data.index % 5 > 0)
    results = fit(f"gaussian ~ {term}", data)
    expected = results.params.iloc[1] * slope(data.v).mean()
    assert_allclose(results.marginal_effects().estimate, expected, rtol=1e-4)


def test_an_infinite_derivative_is_not_reported(data):
    results = fit("gaussian ~ np.sqrt(v)", data.assign(v=data.x.clip(0)))
    with pytest.warns(ModacWarning, match="effects of 'v' are NaN"):
        assert results.marginal_effects().estimate.isna().all()


@pytest.mark.parametrize("shift", [-3000, -400, 0, 400, 3000])
@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog"])
def test_the_auc_does_not_change_as_predictions_near_0_or_1(link, shift):
    data, family = datasets.births(), sm.families.Binomial(getattr(sm.families.links, link)())
    results = fit("low ~ age + lwt", data, family)
    eta = results.predict(data, which="linear").round(9)
    events, others = eta[data.low == 1], eta[data.low == 0]
    expected = stats.mannwhitneyu(events, others).statistic / len(events) / len(others)
    assert_allclose(results.calibration(data.assign(age=data.age + shift)).auc, expected, 1e-12)
