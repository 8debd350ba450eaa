"""Results behave as those of statsmodels' GLM."""

import copy
import csv
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.summary2 import summary_col

from modac import ConfidenceDensity, DistributedGLM, combine
from modac.errors import AliasWarning, DataError, OptionError, UnavailableError
from tests import datasets
from tests.helpers import FAMILIES, R, pooled, r_data

TERMS = "x + z * h + g"


@pytest.fixture(scope="module", params=[(f, t) for f in FAMILIES for t in (False, True)], ids=str)
def pair(request):
    family, use_t = request.param
    data, formula = datasets.mixed(), f"{family} ~ {TERMS}"
    roles = {"offset": "o", "freq_weights": "f", "var_weights": "w"}
    model = DistributedGLM.from_formula(formula, data, family, partitions="site", **roles)
    return model.fit(method="mle", use_t=use_t), pooled(
        formula, data, family, {"use_t": use_t}, **roles
    )


def close(ours, theirs):
    assert_allclose(
        np.squeeze(ours).astype(float), np.squeeze(theirs).astype(float), rtol=2e-6, atol=1e-12
    )


def test_attributes(pair):
    ours, theirs = pair
    assert isinstance(ours.model, Model)
    assert isinstance(ours._results, LikelihoodModelResults)
    for name in (
        "params",
        "bse",
        "tvalues",
        "pvalues",
        "normalized_cov_params",
        "fittedvalues",
        "resid_response",
        "resid_pearson",
        "resid_deviance",
    ):
        assert getattr(ours, name).index.equals(getattr(theirs, name).index)
        close(getattr(ours, name), getattr(theirs, name))
    for name in (
        "llf",
        "deviance",
        "null_deviance",
        "llnull",
        "aic",
        "bic_llf",
        "bic_deviance",
        "pearson_chi2",
        "scale",
        "nobs",
        "df_model",
        "df_resid",
    ):
        close(getattr(ours, name), getattr(theirs, name))
    close(ours.bic, theirs.bic_llf)
    close(ours.info_criteria("aic", dk_params=1), theirs.aic + 2)
    close(ours.pseudo_rsquared("mcf"), theirs.pseudo_rsquared("mcf"))
    pd.testing.assert_frame_equal(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-6)
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params(), rtol=1e-6)
    matrix = np.arange(14.0).reshape(2, 7) % 3
    close(ours.cov_params(matrix), theirs._results.cov_params(matrix))
    labelled = pd.DataFrame(matrix, columns=ours.params.index).iloc[:, ::-1]
    close(ours.cov_params(labelled), ours.cov_params(matrix))
    close(ours.cov_params(column=[1, 2]), theirs._results.cov_params(column=[1, 2]))
    close(ours.cov_params(scale=2.0), theirs.cov_params(scale=2.0))


H = np.array([[0, 1.0, -1, 0, 0, 0, 0], [0, 0, 0, 0, 2, 1, 0]])


@pytest.mark.parametrize(
    "hypothesis", [H, H[0], (H, [0.1, 0.5]), "x = z + 0.5, g[T.b] = 2 * g[T.c]", ["x", "z = 1"]]
)
def test_tests(pair, hypothesis):
    ours, theirs = pair
    close(ours.t_test(hypothesis).summary_frame(), theirs.t_test(hypothesis).summary_frame())
    doubled = 2 * theirs.cov_params().to_numpy()
    for run in (
        lambda r: r.wald_test(hypothesis, scalar=True),
        lambda r: r.wald_test(hypothesis, cov_p=doubled, scalar=True),
        lambda r: r.f_test(hypothesis),
    ):
        a, b = run(ours), run(theirs)
        assert (a.distribution, a.df_denom) == (b.distribution, b.df_denom)
        close([a.statistic, a.pvalue], [b.statistic, b.pvalue])
        assert "test" in str(a)


def test_terms_and_pairs(pair):
    ours, theirs = pair
    options = {
        "skip_single": True,
        "combine_terms": ["h"],
        "extra_constraints": [("mine", H)],
        "scalar": True,
    }
    for given in ({"scalar": True}, options):
        a, b = (results.wald_test_terms(**given).summary_frame() for results in pair)
        assert (list(a.index), list(a.columns)) == (list(b.index), list(b.columns))
        close(a, b)
    a, b = (r.t_test_pairwise("g", ["hs", "bonferroni"]).result_frame for r in (ours, theirs))
    pd.testing.assert_frame_equal(a, b, rtol=1e-5)


def test_predictions(pair):
    ours, theirs = pair
    new = datasets.mixed(9, seed=4).set_index(pd.Index(list("abcdefghi")))
    pd.testing.assert_series_equal(
        ours.predict(new), theirs.predict(new, offset=new.o.to_numpy()), rtol=1e-6
    )
    close(ours.predict(new, offset=0, which="linear"), theirs.predict(new, which="linear"))
    for which in (None, "mean", "linear"):
        a = ours.get_prediction(new, which=which).summary_frame(0.1)
        b = theirs.get_prediction(new, offset=new.o.to_numpy(), which=which).summary_frame(0.1)
        assert list(a.columns) == list(b.columns)
        assert a.index.equals(new.index)
        # With `which`, statsmodels overlooks use_t.
        shown = 2 if which and ours.use_t else 4
        close(a.iloc[:, :shown], b.iloc[:, :shown])
    close(ours.predict(new.iloc[0]), ours.predict(new).iloc[0])
    close(ours.predict(new.iloc[0].to_dict()), ours.predict(new).iloc[0])


def test_summaries(pair):
    ours, theirs = pair
    assert ours.summary().tables[1].as_text() == theirs.summary().tables[1].as_text()
    pd.testing.assert_frame_equal(ours.summary2().tables[1], theirs.summary2().tables[1], rtol=1e-5)
    for text in (str(ours.summary()), str(ours.summary2()), ours._repr_html_()):
        assert all(
            part in text for part in ("Rounds:", "mle", "No. Partitions:", f"{theirs.deviance:.7g}")
        )
    assert "1,200 rows in 6 partitions" in repr(ours)


def test_table_packages_accept_results(pair):
    ours, theirs = pair
    table = summary_col([ours, theirs], stars=True).tables[0]
    assert list(table.iloc[:, 0]) == list(table.iloc[:, 1])
    assert f"{theirs.params['x']:.3f}" in Stargazer([ours]).render_html()


def test_a_rank_deficient_hypothesis_is_refused(pair):
    with pytest.raises(OptionError, match="rank-deficient: its 3 rows have rank 2"):
        pair[0].wald_test("x = 0, z = 0, x + z = 0")
    with pytest.raises(OptionError, match="7 columns"):
        pair[0].wald_test(np.eye(3))
    with pytest.raises(OptionError, match=r"Cannot read.*The coefficients are"):
        pair[0].t_test("age = 0")


@pytest.mark.skipif(
    not hasattr(statsmodels.formula, "options"), reason="statsmodels 0.14 has one engine"
)
def test_the_global_formula_engine_does_not_matter(data, monkeypatch):
    def run():
        results = DistributedGLM.from_formula("gaussian ~ x + g", data).fit()
        pairs, terms = results.t_test_pairwise("g").result_frame, results.wald_test_terms().table
        return [
            *results.predict(data[:3]),
            *pairs.coef,
            *terms.statistic,
            results.wald_test("g[T.b] = x").statistic,
        ]

    expected = run()
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    assert run() == expected


def test_predict_takes_exposure_from_the_new_data(data):
    results = DistributedGLM.from_formula("poisson ~ x", data, "poisson", exposure="time").fit()
    oracle = pooled("poisson ~ x", data, "poisson", exposure="time")
    close(results.predict(data), oracle.fittedvalues)
    close(results.predict(data[["x"]], exposure=1), oracle.predict(data))
    close(results.null_deviance, oracle.null_deviance)
    with pytest.raises(DataError, match="add the column 'time' or pass exposure="):
        results.predict(data[["x"]])
    from_array = DistributedGLM.from_formula(
        "poisson ~ x", data, "poisson", exposure=data.time
    ).fit()
    with pytest.raises(DataError, match="pass exposure="):
        from_array.predict(data)


def test_predict_refuses_what_it_has_not_seen(data):
    data["declared"] = pd.Categorical(data.h, ["no", "yes", "maybe"])
    with pytest.warns(AliasWarning, match="maybe"):
        results = DistributedGLM.from_formula("gaussian ~ g + declared + bs(z, df=4)", data).fit()
    new = data.head(3)
    with pytest.raises(DataError, match=r"'g' has the unknown level 'q'.*'a', 'b', 'c'"):
        results.predict(new.assign(g="q"))
    with pytest.raises(DataError, match="unknown level 'maybe'"):
        results.predict(new.assign(declared="maybe"))
    with pytest.raises(ValueError, match="outside the spline's range"):
        results.predict(new.assign(z=9.0))
    with pytest.raises(ValueError, match="no column 'g'"):
        results.predict(new.drop(columns="g"))
    holed = new.assign(g=[None, "a", "b"], z=[2, np.nan, 2])
    assert list(results.predict(holed).isna()) == [True, True, False]


def test_a_prediction_that_needs_an_aliased_coefficient_is_nan(data):
    cells = data[(data.g != "c") | (data.h != "yes")]
    with pytest.warns(AliasWarning):
        results = DistributedGLM.from_formula("gaussian ~ g * h", cells).fit()
    with pytest.warns(AliasWarning, match="1 predictions are NaN"):
        predicted = results.predict({"g": ["c", "c"], "h": ["no", "yes"]})
    close(predicted[0], cells.gaussian[cells.g == "c"].mean())
    assert np.isnan(predicted[1])


def test_arrays_are_named_and_matched(data):
    x = sm.add_constant(data[["x", "z"]].to_numpy())
    results = DistributedGLM(data.gaussian.to_numpy(), x).fit()
    assert list(results.params.index) == ["const", "x1", "x2"]
    close(results.predict(x[:4]), sm.OLS(data.gaussian, x).fit().predict(x[:4]))
    frame = sm.add_constant(data[["x", "z"]])
    close(
        DistributedGLM(data.gaussian, frame).fit().predict(frame[["z", "const", "x"]]),
        results.predict(x),
    )


def test_measures_are_exact_after_one_round_or_absent(data):
    model = DistributedGLM.from_formula("binomial ~ x + g", data, "binomial", partitions="site")
    results, oracle = model.fit(rounds=1), pooled("binomial ~ x + g", data, "binomial")
    close(results.llf, oracle.model.loglike(results.params.to_numpy()))
    assert "take more rounds" in " ".join(str(results.summary()).split())
    combined = combine(model.confidence_densities())
    for name in ("llf", "deviance", "null_deviance", "aic", "bic"):
        assert not hasattr(combined, name)
        with pytest.raises(UnavailableError, match=f"{name} needs a pass over the rows"):
            getattr(combined, name)
    assert "needs rows" in str(combined.summary())

    linear = combine(
        DistributedGLM.from_formula(
            "gaussian ~ x", data, partitions=4, offset="o"
        ).confidence_densities()
    )
    oracle = pooled("gaussian ~ x", data, offset="o")
    close(
        [linear.llf, linear.null_deviance, linear.llnull],
        [oracle.llf, oracle.null_deviance, oracle.llnull],
    )


def test_rows_of_zero_weight_take_no_degree_of_freedom_as_in_r():
    data = r_data()
    results = DistributedGLM.from_formula(
        "gaussian ~ x1 + x2", data, var_weights=data.w * (data.x3 > -1), partitions="site"
    ).fit()
    expected = R["zero_weights"]
    close(
        [*results.bse, results.df_resid, results.llf],
        [*expected["bse"], expected["df"], expected["llf"]],
    )


def test_fit_leaves_the_model_and_the_data_as_they_were(data):
    before = data.copy()
    model = DistributedGLM.from_formula(
        "poisson ~ x + g", data, "poisson", partitions=3, offset=data.o
    )
    first = model.fit()
    model.fit(varying=["Intercept"], seed=3, cov_type="cluster", cov_kwds={"groups": "cluster"})
    assert model.fit().params.equals(first.params)
    assert model.exog_names == list(first.params.index)
    pd.testing.assert_frame_equal(data, before)


def test_users_text_stays_text(data):
    levels = {"a": "0", "b": "<script>alert(1)</script>", "c": r"\input{/x}_50% & $"}
    data = data.assign(g=data.g.map(levels), y=data.h.map({"no": "0", "yes": "<b>yes</b>"}))
    results = DistributedGLM.from_formula("y ~ g + x", data, "binomial").fit()
    for summary in (
        results.summary(title="<i>"),
        results.summary2(title="<i>"),
        results.get_margeff().summary(),
    ):
        assert not any(tag in summary.as_html() for tag in ("<script", "<b>", "<i>"))
        assert "&lt;script&gt;" in summary.as_html()
        assert r"\textbackslash{}input\{/x\}\_50\% \& \$" in summary.as_latex()
    assert "<script" not in results.summary().tables[1].as_html()
    names = ["=1+1", "@SUM(A1)", "-2+3", 'a,"b"']
    rows = list(csv.reader(io.StringIO(results.summary(xname=names).tables[1].as_csv())))
    assert [row[0] for row in rows[1:]] == ["'=1+1", "'@SUM(A1)", "'-2+3", 'a,"b"']
    assert_allclose([float(row[1]) for row in rows[1:]], results.params, atol=1e-4)


@pytest.mark.parametrize(
    "label", [lambda d: d.site > 2, lambda d: pd.PeriodIndex.from_ordinals(600 + d.site, freq="M")]
)
def test_predictions_with_varying_terms(data, label, tmp_path):
    data = data.assign(where=label(data), twice=2 * data.x)
    data["key"] = data["where"].astype(str)
    with pytest.warns(AliasWarning):
        results = DistributedGLM.from_formula("gaussian ~ x + twice", data, partitions="where").fit(
            varying="Intercept"
        )
    results.save(tmp_path / "fit.json")
    expected = pooled("gaussian ~ x + key", data).fittedvalues
    close(results.fittedvalues, expected)
    close(results.load(tmp_path / "fit.json").predict(data), expected)
    with pytest.warns(AliasWarning, match="'twice'"):
        assert results.predict(data[:2].assign(twice=100.0)).isna().all()


def test_sorting_the_frame_after_building_the_model_changes_nothing(data):
    model, fit = (
        DistributedGLM.from_formula("gaussian ~ x", data),
        {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}},
    )
    before = model.fit(**fit).bse
    with warnings.catch_warnings(action="ignore"):  # pandas is giving up inplace=
        data.sort_values("gaussian", inplace=True)
    assert model.fit(**fit).bse.equals(before)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_fitted_values(data, duplicate):
    results = DistributedGLM.from_formula("binomial ~ x", data, "binomial").fit()
    twin = duplicate(results)
    results.remove_data()
    assert_allclose(twin.fittedvalues, results.predict(data))


def test_dollar_signs_in_a_name_are_not_left_for_a_notebook_to_typeset(data):
    model = DistributedGLM.from_formula(
        "gaussian ~ Q('$x$')", data.rename(columns={"x": "$x$"}), partitions="site"
    )
    results = model.fit()
    shown = results, results.summary2(), results.heterogeneity(), model.confidence_densities()[0]
    for markup in (one._repr_html_() for one in shown):
        assert "$x$" not in markup and "<span>$</span>x<span>$</span>" in markup


@pytest.mark.filterwarnings("error")
def test_a_summary_of_published_estimates_with_random_effects_gives_no_warning():
    estimates = [
        ConfidenceDensity.from_estimate([0.4 * (-1) ** k], [[0.01]], names=["x"], label=k)
        for k in range(8)
    ]
    text = combine(estimates, random="x", use_t=True).summary().as_text()
    assert re.search(r"BIC: +needs rows", text)
