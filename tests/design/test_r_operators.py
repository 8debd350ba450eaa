"""R's operators and names, against R's model matrices from ``reference/matrices.R``."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM, sites
from modac.cli import main
from modac.errors import DataError, FormulaError, ModacWarning, OptionError
from tests.design.helpers import reloaded, response_and_matrix
from tests.helpers import assert_same, pooled

R = json.loads((Path(__file__).parents[1] / "reference" / "matrices.json").read_text())
ROWS = pd.DataFrame(R["data"]).astype({"gap": "boolean"})
each_case = pytest.mark.parametrize("case", R["cases"], ids=lambda case: case["formula"])
NO_LIMITS = {"min_count": 0, "max_ratio": 1}


def by_columns(x):
    """patsy puts factors before numbers, where R keeps the formula's order."""
    return x[:, np.lexsort(np.round(x, 6))]


def least_squares(case):
    x, y = np.transpose(case["x"]), np.array(case["y"])
    return x @ np.linalg.lstsq(x, y, rcond=None)[0]


@each_case
def test_the_response_and_the_matrix_are_rs(case):
    y, x = response_and_matrix(case["formula"], [ROWS[:5], ROWS[5:]])
    assert_allclose(y, case["y"], atol=1e-9)
    assert_allclose(by_columns(x), by_columns(np.transpose(case["x"])), atol=1e-9)


@each_case
def test_from_files_and_after_saving(case, tmp_path):
    ROWS[:5].to_csv(tmp_path / "a.csv", index=False)
    ROWS[5:].to_csv(tmp_path / "b.csv", index=False)
    results = DistributedGLM.from_formula(case["formula"], tmp_path / "*.csv").fit()
    loaded = reloaded(results, tmp_path)[0]
    assert_allclose(loaded.predict(ROWS).dropna(), least_squares(case), atol=1e-7)


@each_case
@pytest.mark.filterwarnings("ignore::modac.errors.DisclosureWarning")
@pytest.mark.filterwarnings("ignore::modac.errors.AliasWarning")
def test_in_a_study(case, tmp_path):
    formula = case["formula"]
    if formula.endswith(("cut(age, 4)", "3, right = FALSE)")):
        for step in (lambda: sites.scan(formula, ROWS, name="a"), lambda: sites.plan(formula)):
            with pytest.raises(FormulaError, match="write the breaks out"):
                step()
        return
    scan = sites.scan(formula, ROWS, name="a", **NO_LIMITS)
    needs_scan = "~ ." in formula or "factor" in formula
    sites.plan(formula, [scan] if needs_scan else []).save(tmp_path / "plan.json")
    summary = sites.site(tmp_path / "plan.json", ROWS, name="a", record=False, **NO_LIMITS)
    predicted = sites.combine([summary]).predict(ROWS)
    assert_allclose(predicted.dropna(), least_squares(case), atol=1e-7)


@pytest.mark.parametrize("case", [case for case in R["cases"] if "cut" in case["formula"]])
def test_bands_have_rs_names(case):
    design = DistributedGLM.from_formula(case["formula"], ROWS).data._spec.design
    assert list(design.factors[design.predictors[0]].levels or ()) == case["levels"]


@pytest.mark.parametrize("env", [{}, {"pd": pd}])
def test_pandas_bands_predict_from_json_and_need_no_scans(data, env, tmp_path):
    formula = "gaussian ~ pd.cut(z, [0, 1.5, 2, np.inf], right=False)"
    expected = data.groupby(np.digitize(data.z, [1.5, 2])).gaussian.transform("mean")
    results = DistributedGLM.from_formula(formula, data, eval_env=env).fit()
    assert_allclose(reloaded(results, tmp_path)[0].predict(data), expected)
    for scans in ([], [sites.scan(formula, data, name="a")]):
        sites.plan(formula, scans).save(tmp_path / "plan.json")
        summary = sites.site(tmp_path / "plan.json", data, name="a")
        assert_allclose(summary.mean, results.params)
    with pytest.raises(FormulaError, match="a list of breaks"):
        sites.plan("y ~ pd.cut(z, 3)")


@pytest.mark.parametrize("function", ["cut", "pd.cut"])
@pytest.mark.parametrize(
    ("written", "breaks"),
    [
        ("edges", [-np.inf, 40, 70, np.inf]),
        ("edges", np.array([10, 40, 70, 100])),
        ("edges, labels=names", (10, 40, 70, 100)),
        ("range(10, 101, 30)", None),
        ("np.arange(10, 101, step=30)", None),
    ],
)
def test_breaks_in_a_variable_or_a_range_are_saved_too(function, written, breaks, tmp_path):
    env = {"edges": breaks, "names": ("young", "middle", "old")}
    formula = f"post ~ {function}(age, {written})"
    results = DistributedGLM.from_formula(formula, ROWS, eval_env=env).fit()
    twice = reloaded(reloaded(results, tmp_path)[0], tmp_path)[0]
    expected = ROWS.groupby([ROWS.age > 40, ROWS.age > 70]).post.transform("mean")
    assert_allclose(twice.predict(ROWS), expected)


@pytest.mark.parametrize("term", ["cut(age, c(17, 40, Inf))", "pd.cut(age, [17, 40, 99])"])
def test_bands_at_the_shell(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    assert not main(["fit", f"post - pre ~ {term}", "rows.csv", "--save", "fit.json"])
    assert not main(["predict", "fit.json", "rows.csv", "-o", "scored.csv"])
    expected = (ROWS.post - ROWS.pre).groupby(ROWS.age > 40).transform("mean")
    assert_allclose(pd.read_csv("scored.csv").iloc[:, ROWS.shape[1]], expected)


def test_a_column_or_a_function_of_the_users_comes_before_cut_and_pd(data):
    rows = data.assign(cut=data.g, pd=data.z)
    formula = "gaussian ~ cut + pd + cut(x, c(-Inf, 0, Inf))"
    expected = pooled("gaussian ~ g + z + I(x > 0)", data).params
    assert_allclose(DistributedGLM.from_formula(formula, rows).fit().params, expected)
    own = DistributedGLM.from_formula("gaussian ~ cut(x, 3)", data, eval_env={"cut": np.minimum})
    assert_allclose(own.fit().params, pooled("gaussian ~ np.minimum(x, 3)", data).params)


def test_a_plus_between_two_counts_is_still_successes_and_failures(data):
    data["trials"] = data.wins + data.losses
    expected = DistributedGLM.from_formula("cbind(wins, losses) ~ x", data, "binomial").fit()
    for response in ("wins + losses", "(wins + losses)", "`wins` + (trials - wins)"):
        results = DistributedGLM.from_formula(f"{response} ~ x", data, "binomial").fit()
        assert_same(results, expected)
    with pytest.raises(DataError, match=r"write a sum as I\(a \+ b\)"):
        DistributedGLM.from_formula("wins + losses ~ x", data)


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        ("x - z", "removes nothing: 'z'"),
        ("x + z - x:z", "removes nothing: 'x:z'"),
        ("x + z - (z + w)", "removes nothing: 'w'"),
        ("x - offset(z)", "removes nothing"),
        ("x * x", r"write I\(x \* x\)"),
        ("z + x:x", "interaction with itself"),
        ("z + (x - 1)", "keeps its intercept"),
        ("(0 + x) * z", "keeps its intercept"),
        ("I(~k)", "For 'not'"),
        ("I(k & f)", "For 'and'"),
        ("I(k & 2 > 0)", "as in Python and unlike in R"),
        ("I((x > 0) | binomial == 0)", "as in R and unlike in Python"),
    ],
)
def test_an_operator_that_may_not_do_what_was_meant_gets_one_warning(data, terms, said):
    with pytest.warns(ModacWarning, match=said) as caught:
        DistributedGLM.from_formula(f"gaussian ~ {terms}", [data[:600], data[600:]])
    assert len(caught) == 1


@pytest.mark.parametrize(
    "terms",
    ["x - gaussian", "(x - 1) + z", "(x + z) * (x + w)", "I((k & 2) > 0)", "I((k & 1) & (x > 0))"],
)
def test_what_patsy_reads_rightly_stays_as_it_is(data, terms):
    formula = f"gaussian ~ {terms}"
    assert_same(DistributedGLM.from_formula(formula, data).fit(), pooled(formula, data))


def test_a_term_is_removed_however_it_is_spelt(data):
    formula = """gaussian ~ x + z + C(g, Treatment("b")) - Q('z') - C(g,Treatment('b'))"""
    assert DistributedGLM.from_formula(formula, data).exog_names == ["Intercept", "x"]


@pytest.mark.parametrize("dtype", ["boolean", "bool[pyarrow]", object])
def test_booleans_with_gaps_stay_booleans_where_an_expression_sees_the_gaps(data, dtype):
    truth, gaps = data.z > 2, data.index % 7 == 0
    data["v"] = truth.astype(dtype).mask(gaps, None)
    terms = "I(~v.fillna(False) * x) + I(v.fillna(True) + v.isna()) + I((~v | v.isna()) * z)"
    x = response_and_matrix(f"gaussian ~ 0 + {terms}", [data[:1], data[1:]])[1]
    negated = ~truth | gaps
    assert_allclose(x.T, [negated * data.x, 1 * (truth | gaps) + gaps, negated * data.z])


@pytest.mark.parametrize(("fitted", "new"), [(int, bool), (bool, int)])
def test_new_rows_may_hold_as_booleans_what_was_fitted_as_numbers(fitted, new, tmp_path):
    rows = ROWS.astype({"a": fitted, "b": fitted})
    results = DistributedGLM.from_formula("post ~ I(a + b)", rows).fit()
    for one in (results, reloaded(results, tmp_path)[0]):
        assert_allclose(one.predict(rows.astype({"a": new, "b": new})), results.fittedvalues)


@pytest.mark.parametrize(
    ("subset", "chosen"),
    [
        ("a + b == 2", ROWS.a & ROWS.b),
        ("(x > 0) + (k > 1) + a >= 2", 1 * (ROWS.x > 0) + (ROWS.k > 1) + ROWS.a >= 2),
        ("k & !a", (ROWS.k != 0) & ~ROWS.a),
        ("`horse power` > 99 & wk.37 < 5", (ROWS["horse power"] > 99) & (ROWS["wk.37"] < 5)),
    ],
)
def test_a_subset_is_read_as_in_r(subset, chosen):
    summary = sites.site(sites.plan("post ~ 1", subset=subset), ROWS, name="a", record=False)
    assert summary.nobs == chosen.sum()
    assert_allclose(summary.mean, ROWS.post[chosen].mean())


def test_rs_names_can_vary_between_partitions(data):
    rows = data.rename(columns={"x": "x.raw"})
    ours = DistributedGLM.from_formula("gaussian ~ x.raw + z", rows, partitions="site")
    plain = DistributedGLM.from_formula("gaussian ~ x + z", data, partitions="site")
    assert_allclose(ours.fit(varying="x.raw").params, plain.fit(varying="x").params)
    with pytest.raises(OptionError, match=r"'x\.rav'"):
        ours.fit(varying="x.rav")


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("post ~ Infant.Mortalty", r"no column 'Infant.Mortalty'. Did you mean 'Infant.Mortality'"),
        ("post ~ `horse power", "lacks its closing quote"),
        ("post ~ log(x", "never closed"),
        ("post ~ !a + x", r"as in I\(!a\)"),
        ("post ~ I(x > 0 & )", "not a Python expression"),
        (". ~ x", "cannot be the response"),
        ("post ~ np.log(age, pre)", r"write log\(x, 2\)"),
        ("post ~ log(age, 1)", "base of a logarithm"),
        ("post ~ cut(age, c(1, 1, 99))", "must be different"),
        ("post ~ cut(age, c(0, 50, 99), labels = c('a'))", "each of the 2 bands"),
        ("post ~ cut(age, seq(0, 1e12, 10))", "written out"),
        ("post ~ cut(age, np.quantile(age, [0, 0.5, 1]))", "depends on other rows"),
        ("post ~ cut(age, 1000000000)", "from 2 to 5,000"),
        ("post ~ as.numeric(a)", r"I\(1 \* x\)"),
    ],
)
def test_a_refusal_says_what_is_wrong(formula, said):
    with pytest.raises(FormulaError, match=said):
        DistributedGLM.from_formula(formula, ROWS)
