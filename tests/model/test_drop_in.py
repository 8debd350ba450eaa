"""What a script for statsmodels' GLM uses gives the same here."""

import inspect
import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.base.covtype import get_robustcov_results
from statsmodels.graphics import regressionplots
from statsmodels.imputation import mice

from modac import DistributedGLM, DistributedGLMResults
from modac.errors import (
    AliasWarning,
    ConvergenceWarning,
    DataError,
    ModacWarning,
    OptionError,
    PrecisionWarning,
    SeparationWarning,
    UnavailableError,
)
from tests import datasets
from tests.helpers import ANALYSIS, assert_close_to, assert_same, pooled

links = sm.families.links
PROBIT, GAMMA = sm.families.Binomial(links.Probit()), sm.families.Gamma(links.Log())
model = DistributedGLM.from_formula


@pytest.mark.parametrize(
    ("response", "family"), [("binomial", PROBIT), ("poisson", "poisson"), ("positive", "gamma")]
)
def test_small_data_converge_to_rounding_error(data, response, family):
    formula = f"{response} ~ x + z + g"
    results = model(formula, data, family, partitions=5).fit()
    assert np.abs(results.model.score(results.params) * results.bse).max() < 1e-10


@pytest.mark.parametrize("method", ["IRLS", "newton", "bfgs"])
def test_an_optimisers_name_gives_its_estimates_and_errors(data, method):
    options = {"method": method, "maxiter": 200, "disp": 0, "tol": 1e-12, "gtol": 1e-10}
    oracle = smf.glm("binomial ~ x + z", data, family=PROBIT).fit(**options)
    assert_close_to(model("binomial ~ x + z", data, PROBIT).fit(**options), oracle, 1e-5)


def test_a_tolerance_is_met_on_every_source(anywhere, data):
    results = model("positive ~ x + g", anywhere(data), GAMMA).fit(
        atol=1e-9, tol_criterion="params"
    )
    assert_allclose(
        results.params, pooled("positive ~ x + g", data, GAMMA).params, atol=1e-9, rtol=0
    )
    assert np.abs(np.subtract(*results.fit_history["params"][-2:])).max() < 1e-9


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_maxiter_counts_newton_steps_from_start_params(data, steps):
    options = {"start_params": np.array([0.3, 0.1]), "maxiter": steps}
    oracle = smf.glm("poisson ~ x", data, family=sm.families.Poisson()).fit(**options)
    with pytest.warns(ConvergenceWarning, match="If you set maxiter"):
        results = model("poisson ~ x", data, "poisson").fit(**options)
    assert_allclose([*results.params, results.llf], [*oracle.params, oracle.llf])
    assert not results.converged


@given(
    st.lists(st.floats(-200, 200), min_size=2, max_size=2),
    st.sampled_from(["binomial", "poisson", "gamma"]),
)
def test_any_start_reaches_the_same_estimate(start, family):
    response = "positive" if family == "gamma" else family
    built = model(f"{response} ~ x", datasets.mixed(200), family)
    assert_same(built.fit(start_params=start), built.fit())


@pytest.mark.parametrize("far", [-20, -60])
def test_a_start_far_along_a_separation_does_not_hide_it(data, far):
    data.loc[data.g == "c", "binomial"] = 0
    start = [*pooled("binomial ~ g", data.query("g != 'c'"), "binomial").params, far]
    with pytest.warns(SeparationWarning):
        assert not model("binomial ~ g", data, "binomial").fit(start_params=start).converged


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"maxiter": 5, "rounds": 1}, OptionError, "needs rounds='auto'"),
        ({"start_params": [0]}, OptionError, "needs 2 finite values"),
        ({"start_params": [0, 0], "alpha": 0.1}, OptionError, "take the place of the first round"),
        ({"cov_type": "HAC"}, OptionError, "needs an order of the rows"),
        ({"cov_tpye": "HC0"}, TypeError, "unexpected keyword argument 'cov_tpye'"),
        ({"scaletype": "X2"}, ModacWarning, "ignored, as it is in statsmodels"),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": ["g", "h", "k"]}},
            OptionError,
            "one or two ways",
        ),
    ],
)
def test_an_option_that_cannot_apply(data, options, error, message):
    with pytest.raises(error, match=message):
        model("poisson ~ x", data, "poisson").fit(**options)


def test_subset_takes_a_mask_or_labels(data):
    chosen, formula = data.z > 2, "gaussian ~ center(x) + g"
    oracle = pooled(formula, data[chosen], var_weights="w")
    for subset, weights in (
        (chosen, "w"),
        (data.index[chosen], data.w),
        (chosen.to_numpy(), data.w[chosen]),
    ):
        results = model(formula, data, subset=subset, var_weights=weights).fit()
        assert_same(results, oracle)
        assert results.fittedvalues.index.equals(oracle.fittedvalues.index)
    with pytest.raises(OptionError, match="write a condition as text"):
        model(formula, [data], subset=chosen)
    with pytest.raises(DataError, match="each of the 1,200 rows"):
        model(formula, data, subset=[True, False])


@pytest.mark.parametrize("dropped", [["Intercept"], ["g[T.b]", "bs(z, df=4)[1]"]])
def test_drop_cols(anywhere, data, dropped, tmp_path):
    formula = "poisson ~ g * x + bs(z, df=4) + C(cluster)"
    oracle = smf.glm(formula, data, family=sm.families.Poisson(), drop_cols=dropped).fit()
    results = model(formula, anywhere(data), "poisson", drop_cols=dropped).fit()
    assert_close_to(results, oracle)
    results.save(tmp_path / "results.json")
    assert_allclose(
        DistributedGLMResults.load(tmp_path / "results.json").predict(data), oracle.mu, rtol=1e-3
    )


def test_arrays_in_and_arrays_out(data):
    y, x = data.poisson.to_numpy(), sm.add_constant(data[["x", "z"]].to_numpy())
    built = DistributedGLM(
        y,
        x,
        sm.families.Poisson(),
        data.o.to_numpy(),
        missing="none",
        hasconst=True,
        labelled=False,
    )
    built.exog_names[:] = ["one", "a", "b"]
    results, oracle = built.fit(), sm.GLM(y, x, sm.families.Poisson(), data.o.to_numpy()).fit()
    for one in (results, pickle.loads(pickle.dumps(results))):
        for ours, theirs in (
            (one.params, oracle.params),
            (one.conf_int(), oracle.conf_int()),
            (one.cov_params(), oracle.cov_params()),
        ):
            assert type(ours) is np.ndarray
            assert_allclose(ours, theirs, rtol=1e-6)
    assert type(results.resid_deviance) is type(results.predict()) is np.ndarray
    assert results.wald_test("a = b").pvalue < 0.01
    assert_allclose(results.predict(offset=0), np.exp(x @ oracle.params))
    with pytest.raises(DataError, match="missing value"):
        DistributedGLM(np.where(y, y, np.nan), x, missing="none")


def test_the_likelihood_on_every_source(anywhere, data):
    roles, point = (
        {"freq_weights": "f", "var_weights": "w", "offset": "o"},
        np.array([1.0, 0.1, 0, 0.2]),
    )
    ours, theirs = (
        model("positive ~ g + x", anywhere(data), GAMMA, **roles),
        pooled("positive ~ g + x", data, GAMMA, **roles).model,
    )
    for name in ("loglike", "score", "hessian", "information"):
        assert_allclose(getattr(ours, name)(point), getattr(theirs, name)(point), rtol=1e-9)
    for name in ("nobs", "wnobs", "df_model", "df_resid"):
        assert getattr(ours, name) == getattr(theirs, name)
    assert_allclose(ours.score_test(point, 2), np.hstack(theirs.score_test(point, 2)), rtol=1e-8)


def test_asking_does_not_use_up_a_one_time_iterator(data):
    built = model("poisson ~ x", iter([data]), "poisson")
    assert not any(hasattr(built, name) for name in ("nobs", "df_resid", "endog", "exog", "offset"))
    assert built.fit().nobs == len(data)


@pytest.mark.parametrize("constraints", ["x = 0.3, g[T.b] = g[T.c]", "Intercept + x = 0.5"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_constraints(data, constraints, cov_type, tmp_path):
    formula = "positive ~ x + g + z"
    oracle = pooled(formula, data, GAMMA, offset="o").model.fit_constrained(
        constraints, cov_type=cov_type, tol=1e-13
    )
    results = model(formula, data, GAMMA, offset="o").fit_constrained(
        constraints, cov_type=cov_type
    )
    for name in ("params", "bse", "df_resid", "df_model", "scale", "llf", "null_deviance", "aic"):
        assert_allclose(
            getattr(results, name), getattr(oracle, name), rtol=1e-6, atol=1e-9, err_msg=name
        )
    assert list(results.pvalues.isna()) == list(results.bse == 0)
    fixes_x = constraints.startswith("x =")
    with pytest.warns(PrecisionWarning, match="'x'.*contradicts") if fixes_x else nullcontext():
        assert results.wald_test_terms().table.df_constraint["g"] == 2 - ("g[" in constraints)
    results.save(tmp_path / "results.json")
    loaded = DistributedGLMResults.load(tmp_path / "results.json")
    assert str(loaded.summary()) == str(results.summary())
    with pytest.raises(OptionError, match="constrained"):
        loaded.update(data)


def test_the_score_test_of_constraints_is_rs_on_every_source(anywhere):
    built = model("low ~ age * smoke + factor(race) + lwt", anywhere(datasets.births()), "binomial")
    test = built.fit_constrained("factor(race)", tol=1e-12).score_test()
    assert_allclose(np.hstack(tuple(test)[:2]), ANALYSIS["pairs"]["rao"][-2:], rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_the_score_test_of_further_columns(data, cov_type):
    extra = data[["z", "w"]].to_numpy()
    ours, theirs = model("positive ~ x", data, GAMMA).fit(), pooled("positive ~ x", data, GAMMA)
    assert_allclose(
        *(np.hstack(tuple(one.score_test(extra, cov_type=cov_type))) for one in (ours, theirs)),
        rtol=1e-7,
    )
    with pytest.raises(OptionError, match="needs a hypothesis"):
        ours.score_test()


def test_constraints_beside_varying_terms(data):
    results = model("poisson ~ x + z", data, "poisson", partitions="site").fit_constrained(
        "x + z = 0.1", varying="Intercept"
    )
    oracle = pooled("poisson ~ 0 + C(site) + x + z", data, "poisson").model.fit_constrained(
        "x + z = 0.1"
    )
    assert_allclose(results.bse, oracle.bse[-2:], rtol=1e-3)
    assert_allclose(results.varying_params["Intercept"], oracle.params[:6], atol=1e-4)
    assert_allclose(results.predict(data), oracle.mu, rtol=1e-4)


def test_the_elastic_net_is_glmnets_on_every_source(anywhere, tmp_path):
    built = model(
        "low ~ age + lwt + smoke + ptl + ht + ui + ftv", anywhere(datasets.births()), "binomial"
    )
    results = built.fit_regularized(alpha=[0] + [0.03] * 7, L1_wt=0.6)
    assert_allclose(results.params, ANALYSIS["elastic_net"], atol=1e-7)
    assert list(results.params == 0) == [value == 0 for value in ANALYSIS["elastic_net"]]
    results.save(tmp_path / "results.json")
    loaded = DistributedGLMResults.load(tmp_path / "results.json")
    assert "no standard errors" in str(loaded.summary())
    with pytest.raises(UnavailableError, match="fit_regularized gives no standard errors"):
        loaded.conf_int()


@given(
    st.integers(0, 999),
    st.floats(1e-4, 1),
    st.floats(0, 1),
    st.sampled_from(["gaussian", "binomial", "poisson", GAMMA]),
)
def test_the_elastic_net_meets_its_optimality_conditions(seed, alpha, share, family):
    data = datasets.mixed(150, seed).eval("twice = 2 * x").assign(year=lambda d: 2000 + d.k)
    built = model(
        f"{family if isinstance(family, str) else 'positive'} ~ x + twice + year + g * z",
        data,
        family,
    )
    coef = built.fit_regularized(alpha=alpha, L1_wt=share).params.to_numpy()
    pull = built.score(coef, scale=1) / 150 - alpha * (1 - share) * coef
    assert np.abs(pull - alpha * share * np.sign(coef))[coef != 0].max(initial=0) < 1e-4
    assert (np.abs(pull[coef == 0]) <= alpha * share + 1e-4).all()


def test_the_elastic_net_warns_where_it_has_no_minimum_or_stops_short(data):
    data.loc[data.g == "c", "binomial"] = 0
    built = model("binomial ~ g + x", data, "binomial")
    with pytest.warns(SeparationWarning, match=r"of 'g\[T.c\]'\."):
        assert not built.fit_regularized(alpha=[0, 0, 0, 0.01]).converged
    with pytest.warns(ConvergenceWarning):
        assert not built.fit_regularized(alpha=0.01, maxiter=1).converged
    assert built.fit_regularized(alpha=1e-4).converged


def test_the_model_of_varying_results_still_fits_the_plain_model(data):
    built = DistributedGLM(data.poisson, sm.add_constant(data.x), "poisson", partitions=data.site)
    assert_same(built.fit(varying="Intercept").model.fit(), built.fit())


def test_a_refit_is_the_plain_fit_of_the_chosen_columns(data):
    results = model("poisson ~ x + z + w + o", data, "poisson").fit_regularized(
        alpha=[0, 0.03, 0.03, 0.03, 0.03], refit=True
    )
    oracle = pooled("poisson ~ x + z", data, "poisson")
    assert_allclose(results.bse, [*oracle.bse, 0, 0])
    assert "An elastic net chose" in str(results.summary())


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [("linear", "y ~ x", None), ("logistic", "I(y > 0) ~ x", "binomial")],
)
def test_two_way_clusters_are_rs_on_every_source(anywhere, name, formula, family):
    results = model(formula, anywhere(datasets.firms()), family).fit(
        cov_type="cluster", cov_kwds={"groups": ["firm", "year"]}
    )
    assert_allclose(results.bse, ANALYSIS["two_way"][name], rtol=1e-5)
    assert (results.n_groups, results.df_resid_inference) == ((500, 10), 9)


def test_two_way_clusters_as_arrays_and_when_they_give_no_covariance():
    data = datasets.firms()
    for groups in (
        data[["firm", "year"]],
        data[["firm", "year"]].to_numpy(),
        (data.firm, data.year),
    ):
        options = {
            "cov_type": "cluster",
            "cov_kwds": {"groups": groups, "df_correction": False},
            "use_t": True,
        }
        assert_allclose(
            model("y ~ x", data).fit(**options).pvalues,
            pooled("y ~ x", data, fit=options).pvalues,
            1e-6,
        )
    with (
        pytest.warns(PrecisionWarning, match="P-values may be too small"),
        pytest.warns(PrecisionWarning, match="negative eigenvalues"),
    ):
        results = model("y ~ C(year) + x", data).fit(**options)
    assert_allclose(results.bse, ANALYSIS["two_way"]["repaired"], rtol=1e-6)


def test_hc3_counts_frequencies_and_a_partitions_own_terms(anywhere, data):
    built = model("gaussian ~ x + z", anywhere(data), partitions="cluster", freq_weights="f")
    oracle = smf.ols("gaussian ~ C(cluster) * z + x", data.loc[data.index.repeat(data.f)]).fit(
        cov_type="HC3"
    )
    assert_allclose(built.fit(cov_type="HC3", varying=["Intercept", "z"]).bse["x"], oracle.bse["x"])


def test_rows_in_memory_are_statsmodels(data):
    data.loc[::9, "x"] = np.nan
    roles = {"exposure": "time", "offset": "o", "var_weights": "w", "freq_weights": "f"}
    ours, theirs = (
        model("positive ~ x + g", data, GAMMA, partitions=3, **roles).fit(),
        pooled("positive ~ x + g", data, GAMMA, **roles),
    )
    for name in ("endog", "exog", "offset", "exposure", "var_weights", "freq_weights", "n_trials"):
        assert_allclose(getattr(ours.model, name), getattr(theirs.model, name), atol=1e-12)
    for name in ("mu", "null", "resid_working", "resid_anscombe", "resid_anscombe_unscaled"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)
    pd.testing.assert_frame_equal(ours.model.data.frame, data)
    pd.testing.assert_frame_equal(
        *(one.get_influence().summary_frame() for one in (ours, theirs)), atol=1e-7
    )
    assert_allclose(ours.get_distribution().ppf(0.9), theirs.get_distribution().ppf(0.9))
    assert len(pickle.dumps(ours)) < 10_000


def test_binomial_counts_have_rs_leverages_and_working_residuals():
    data = datasets.herds().eval("twin = size")
    with pytest.warns(AliasWarning):
        results = model(
            "cbind(incidence, size - incidence) ~ C(period) + size + twin", data, "binomial"
        ).fit()
    assert_allclose(
        results.get_influence().hat_matrix_diag, ANALYSIS["influence"]["hat"], rtol=1e-6
    )
    assert_allclose(results.resid_working, ANALYSIS["influence"]["working"], rtol=1e-6)


def test_elsewhere_rows_are_refused_with_the_reason(data):
    streamed = model("poisson ~ x", lambda: iter([data]), "poisson").fit()
    for results in (
        streamed,
        pickle.loads(pickle.dumps(model("poisson ~ x", data, "poisson").fit())),
    ):
        for wanted in (
            "model.endog",
            "model.exog",
            "model.data.frame",
            "mu",
            "resid_working",
            "get_influence()",
        ):
            with pytest.raises(UnavailableError, match="needs the rows in memory"):
                eval(f"results.{wanted}", {"results": results})
        assert results.get_distribution(data[:3]).mean().shape == (3,)


@pytest.mark.parametrize(
    "name", ["plot_added_variable", "plot_partial_residuals", "plot_ceres_residuals"]
)
def test_statsmodels_plots_draw_the_same_points(data, name):
    ours, theirs = (
        model("poisson ~ x + z", data[:200], "poisson").fit(),
        pooled("poisson ~ x + z", data[:200], "poisson"),
    )
    plain = model("poisson ~ x + z", data[:200], "poisson", labelled=False).fit()
    expected = getattr(theirs, name)("x").axes[0].lines[0].get_xydata()
    for figure in (getattr(ours, name)("x"), getattr(regressionplots, name)(plain, "x")):
        assert_allclose(figure.axes[0].lines[0].get_xydata(), expected, atol=1e-6)


def test_mice_takes_the_model(data):
    data = data.loc[:300, ["binomial", "x", "z"]].astype(float)
    data.loc[::5, "z"] = np.nan
    runs = []
    for kind in (DistributedGLM, sm.GLM):
        np.random.seed(0)
        seeded = {"rng": 0} if "rng" in inspect.signature(mice.MICEData).parameters else {}
        imputer = mice.MICE(
            "binomial ~ x + z",
            kind,
            mice.MICEData(data, **seeded),
            1,
            {"family": sm.families.Binomial()},
        )
        runs.append(imputer.fit(1, 3))
    assert_allclose([runs[0].params, runs[0].bse], [runs[1].params, runs[1].bse], rtol=1e-5)


def test_the_adapter_carries_the_covariance_the_formula_and_the_frame(data):
    results = model("poisson ~ x * g", data, "poisson").fit(
        cov_type="cluster", cov_kwds={"groups": "cluster"}, use_t=True
    )
    twin = results.to_statsmodels()
    assert_allclose([twin.bse, twin.pvalues], [results.bse, results.pvalues])
    assert_allclose(twin.predict(data), results.predict(data))
    assert (twin.model.formula, twin.model.data.frame.shape) == ("poisson ~ x * g", data.shape)
    assert list(twin.model.data.frame.g.cat.categories) == ["a", "b", "c"]


def test_inference_that_is_set_afterwards_takes_effect(data):
    ours, theirs = (
        model("poisson ~ x", data, "poisson").fit(),
        pooled("poisson ~ x", data, "poisson"),
    )
    for one in (ours, theirs):
        get_robustcov_results(
            one._results, "cluster", True, groups=data.site.to_numpy(), use_self=True
        )
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-7)
    with pytest.warns(PrecisionWarning, match="only 6 clusters"):
        ours.use_t = False
    assert "P>|z|" in str(ours.summary())
