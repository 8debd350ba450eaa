"""Formulas as R users write them, against R's own fits from ``reference/idioms.R``."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM, DistributedGLMResults, combine, sites
from modac.errors import DataError, FormulaError, ModacWarning, OptionError
from tests.helpers import assert_same, pooled, r_data

R = json.loads((Path(__file__).parents[1] / "reference" / "idioms.json").read_text())
each_case = pytest.mark.parametrize("case", R["cases"], ids=lambda case: case["formula"])


def pieces():
    d = r_data()
    d["k"] = 4 + 2 * (d.x3 > -0.5) + 2 * (d.x3 > 0.5)
    d["g"] = np.array(["low", "mid", "high"])[1 * (d.x4 > -0.5) + (d.x4 > 0.5)]
    d = d.assign(year=2000 + 5 * d.x5, t=np.exp(d.x6 / 4), n=d.poisson + 2)
    d["x2"] = (d.x2 - d.x2.mean()) / d.x2.std()
    d.loc[[4, 199], "x2"] = np.nan
    d = d[["gaussian", "binomial", "poisson", "x1", "x2", "k", "g", "year", "t", "n"]]
    d = d.sort_values("year")
    return [d[:100], d[100:300], d[300:]]


def assert_is_rs(results, case, within):
    assert np.abs((results.params - case["params"]) / case["bse"]).max() < within
    assert_allclose(results.bse, case["bse"], rtol=max(within, 1e-5))


@each_case
def test_the_fit_and_its_predictions_are_rs(case, tmp_path):
    model = DistributedGLM.from_formula(case["formula"], lambda: iter(pieces()), case["family"])
    results = model.fit(method="mle")
    assert_is_rs(results, case, 1e-6)
    assert_allclose(results.deviance, case["deviance"], rtol=1e-9)
    if "0 +" not in case["formula"]:
        assert_allclose(results.null_deviance, case["null_deviance"], rtol=1e-9)
    results.save(tmp_path / "fit.json")
    predicted = DistributedGLMResults.load(tmp_path / "fit.json").predict(
        pd.DataFrame(R["new"]), which="linear"
    )
    assert_allclose(predicted, case["predicted"], rtol=1e-6)


@each_case
@pytest.mark.filterwarnings("ignore::modac.errors.DisclosureWarning")
def test_in_a_study(case, tmp_path):
    formula, limits = case["formula"], {"min_count": 1}
    for k, rows in enumerate(pieces()):
        scan = sites.scan(formula, rows, name=str(k), allow_extremes=True, **limits)
        scan.save(tmp_path / f"scan{k}.json")
    plan = sites.plan(formula, tmp_path.glob("scan*"), case["family"])
    for _ in range(5):
        plan.save(tmp_path / "plan.json")
        summaries = [
            sites.site(tmp_path / "plan.json", rows, name=str(k), **limits)
            for k, rows in enumerate(pieces())
        ]
        plan = sites.next_plan(summaries)
    results = sites.combine(summaries)
    assert results.converged
    if "ns(" in formula and "df" in formula:  # a scan sends only approximate quantiles
        exact = DistributedGLM.from_formula(formula, pieces(), case["family"]).fit()
        rows = pd.concat(pieces())
        gap = results.predict(rows) - exact.predict(rows)
        assert (gap.abs() / exact.get_prediction(rows).se_mean).max() < 0.25
    else:
        assert_is_rs(results, case, 1e-3)


def test_only_files_that_use_rs_functions_need_version_2(data, tmp_path):
    for formula, version in (("y ~ x", 1), ("y ~ x + offset(z)", 2)):
        scan = sites.scan(formula, data.assign(y=data.gaussian), name="a")
        scan.save(tmp_path / "scan.json")
        assert json.loads((tmp_path / "scan.json").read_text())["version"] == version
    sites.plan("y ~ x", compatible=True).save(tmp_path / "plan.json")
    assert json.loads((tmp_path / "plan.json").read_text())["version"] == 1
    with pytest.raises(OptionError, match=r"0\.1\.0"):
        sites.plan("y ~ x + offset(z)", compatible=True)


def test_a_users_own_function_keeps_its_meaning(data):
    env = {"offset": lambda v: v + 1, "poly": lambda v: v**2, "factor": lambda v: 2 * v}
    formula = "gaussian ~ offset(x) + poly(z) + factor(k)"
    results = DistributedGLM.from_formula(formula, data, eval_env=env).fit()
    oracle = pooled("gaussian ~ I(x + 1) + I(z**2) + I(2 * k)", data)
    assert_allclose(results.params, oracle.params)
    assert pickle.loads(pickle.dumps(results)).predict(data).equals(results.predict(data))


def test_an_offset_in_the_formula_is_an_offset_everywhere(data):
    data = data.assign(time=data.time.where(data.index != 3))
    written, named = (
        DistributedGLM.from_formula(f"poisson ~ x{term}", data, "poisson", **more)
        for term, more in ((" + offset(log(time))", {}), ("", {"exposure": "time"}))
    )
    assert_same(written.fit().update(data), named.fit().update(data))
    with pytest.raises(DataError, match="Pass offset="):
        written.fit().predict([[1.0, 0.0]], transform=False)
    plain = DistributedGLM.from_formula("poisson ~ x", data, "poisson")
    with pytest.raises(DataError, match="their offsets differ"):
        combine(written.confidence_densities() + plain.confidence_densities())
    with pytest.raises(FormulaError, match="offset in an interaction"):
        DistributedGLM.from_formula("poisson ~ x:offset(z)", data)


def test_factor_drops_unused_levels_and_keeps_a_declared_order(data):
    data["g"] = pd.Categorical(data.g, ["unused", "c", "a", "b"])
    names = DistributedGLM.from_formula("gaussian ~ factor(g)", data).exog_names
    assert names == ["Intercept", "factor(g)[T.a]", "factor(g)[T.b]"]
    with pytest.raises(FormulaError, match="'d' is not a level"):
        DistributedGLM.from_formula("gaussian ~ relevel(g, 'd')", data)


def test_a_dot_quotes_odd_names_and_says_if_it_takes_in_the_weights(data):
    data = data[["gaussian", "x", "w", "z"]].rename(columns={"x": 'a."b" c', "z": "class"})
    with pytest.warns(ModacWarning, match=r"includes 'w'.*var_weights.*'\. - w'"):
        DistributedGLM.from_formula("gaussian ~ .", data, var_weights="w")
    model = DistributedGLM.from_formula("I(2 * gaussian) ~ (. - w)^2", data, var_weights="w")
    assert len(model.exog_names) == 4
    with pytest.raises(DataError, match="needs the sites' columns"):
        sites.plan("y ~ .")


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(k^2)", r"I\(x\*\*2\)"),
        ("k^2", r"I\(x\*\*2\)"),
        ("np.log((k + 8)^2)", r"I\(x\*\*2\)"),
        ("(k | site)", "beside its fixed part"),
        ("I(k | f)", "each in brackets"),
        ("z**3", r"write I\(z\*\*3\)"),
        ("(z)^2", r"write I\("),
    ],
)
def test_what_an_r_user_never_means_gets_one_warning(data, term, advice):
    with pytest.warns(ModacWarning, match=advice) as caught:
        DistributedGLM.from_formula(f"gaussian ~ x + {term}", [data[:600], data[600:]]).fit()
    assert len(caught) == 1


def test_logic_on_booleans_is_not_warned_of(data):
    data["flag"] = data.h == "yes"
    formula = "gaussian ~ I(flag | (x > 0)) + I((k == 1) ^ ~flag) + I(g.isin(['a']) | flag)"
    assert_same(DistributedGLM.from_formula(formula, data).fit(), pooled(formula, data))


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(x^2)", r"write \*\* inside I"),
        ("(z | g)", "beside its fixed part"),
        ("z * (1 + x | site)", "beside its fixed part"),
        ("ifelse(x > 0, 1, 0)", "Use np.where"),
        ("is.na(x)", r"x\.isna\(\)"),
        ("horse power", r'Q\("horse power"\)'),
        ("Intercept", r"Q\('Intercept'\)"),
        ("poly(k, 4)", "more than 4 distinct values"),
    ],
)
def test_a_refusal_says_what_to_write(data, term, advice):
    data = data.assign(**{"horse power": 1.0, "Intercept": 1.0})
    with pytest.raises(FormulaError, match=advice):
        DistributedGLM.from_formula(f"gaussian ~ x + {term}", data)


def test_a_plan_takes_a_long_flat_sum_and_a_comparison_with_text():
    items = [f"q{j}" for j in range(150)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 151)), columns=["y", *items])
    data["g"] = ["a", "b"] * 25
    plan = sites.plan(f"y ~ I({' + '.join(items)}) + I(g == 'a')")
    expected = pooled("y ~ total + I(g == 'a')", data.assign(total=data[items].sum(axis=1)))
    assert_allclose(sites.site(plan, data, name="a").mean, expected.params)
    with pytest.warns(ModacWarning, match=r"I\(x\*\*2\)"):
        sites.plan("y ~ x**2")
