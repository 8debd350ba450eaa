"""What is assigned on a model or its results takes effect everywhere, or is refused."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.base._penalized import PenalizedMixin
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs

from modac import DistributedGLM, DistributedGLMResults
from modac.errors import ModacWarning, OptionError, UnavailableError
from tests.helpers import assert_close_to, pooled

SAMPLES = Path(__file__).parents[1] / "samples" / "v3"


def model(data, formula="poisson ~ x + g", family="poisson", **options):
    return DistributedGLM.from_formula(formula, data, family, **options)


def reloaded(results, folder):
    results.save(folder / "fit.json")
    return DistributedGLMResults.load(folder / "fit.json")


def test_an_assigned_family_is_fitted_on_every_source(anywhere, data):
    built = model(anywhere(data), exposure="time")
    before = built.fit()
    built.family = families.Tweedie(var_power=1.3)
    assert_close_to(built.fit(), pooled("poisson ~ x + g", data, built.family, exposure="time"))
    assert type(before.family) is families.Poisson


def test_a_link_or_variance_that_is_changed_in_place_reaches_only_later_calls(data):
    built = model(data, "binomial ~ x", "binomial")
    before, point = built.fit(), [0.1, 0.2]
    means = before.predict(data)
    built.predict(point)
    built.family.link = links.Probit()
    oracle = pooled("binomial ~ x", data, families.Binomial(links.Probit()))
    assert_close_to(built.fit(), oracle)
    assert_allclose(built.predict(point), oracle.model.predict(point))
    assert_allclose(built.loglike(point), oracle.model.loglike(point))
    assert_allclose(pickle.loads(pickle.dumps(before)).predict(data), means)

    built = model(data)
    built.family.variance = varfuncs.NegativeBinomial(0.4)
    assert_close_to(built.fit(), pooled(built.formula, data, families.NegativeBinomial(alpha=0.4)))


def test_an_assigned_family_fixes_an_open_alpha(data):
    built = model(data, family="negative_binomial")
    built.family.alpha = 0.4
    with pytest.raises(OptionError, match="assign a new family"):
        built.fit()
    built.family = families.NegativeBinomial(alpha=0.4)
    assert_close_to(built.fit(), pooled(built.formula, data, built.family))


@pytest.mark.parametrize("family", ["gamma", "binomial", families.Poisson(links.Sqrt())])
def test_a_family_for_which_the_rows_were_not_checked_is_refused(data, family):
    built = model(data, exposure="time")
    built.family = family
    with pytest.raises(OptionError, match="Build the model again"):
        built.fit()


@pytest.mark.parametrize(
    ("formula", "options"),
    [("", {}), ("", {"varying": "Intercept"}), (" + (1 | site)", {})],
    ids=["plain", "varying", "random"],
)
@pytest.mark.filterwarnings("ignore:Only")
def test_new_names_hold_everywhere_and_are_saved(data, formula, options, tmp_path):
    built = model(data, "gaussian ~ x + z" + formula, None, partitions="site")
    expected = built.fit(**options).predict(data)
    built.exog_names[:] = ["one", "age", "dose"]
    built.data.ynames = "cost"
    results = built.fit(**options)
    for one in (results, reloaded(results, tmp_path)):
        assert list(one.params.index)[-2:] == ["age", "dose"]
        assert list(one.summary2().tables[1].index) == list(one.params.index)
        assert "cost" in str(one.summary())
        assert_allclose(one.t_test("age = 0").effect, one.params["age"])
        assert_allclose(one.predict(data), expected)


def test_a_stored_fit_with_new_names_and_a_long_seed_opens():
    results = DistributedGLMResults.load(SAMPLES / "renamed.json")
    assert list(results.params.index) == ["one", "age"]
    assert_allclose(results.predict({"x": [2.0]}), results.params @ [1, 2])


def test_only_new_names_and_long_seeds_need_version_3(data):
    built = model(data, partitions=2)
    versions = [built.fit(seed=seed)._document().version for seed in (2**63 - 1, 2**127 + 1)]
    built.exog_names[0] = "one"
    assert [*versions, built.fit()._document().version] == [1, 3, 3]


@pytest.mark.parametrize(
    "name", ["endog", "exog", "offset", "exposure", "freq_weights", "iweights"]
)
def test_the_models_rows_cannot_be_changed_in_place(data, name):
    values = getattr(model(data, offset="o", exposure="time"), name)
    with pytest.raises(ValueError, match="read-only"):
        values[0] = 1.0


def test_the_models_methods_match_labelled_coefficients_by_name(data):
    built, oracle = model(data), pooled("poisson ~ x + g", data, "poisson")
    point = oracle.params + 0.01
    for name in ("predict", "score_obs", "score_factor", "hessian_factor"):
        expected = getattr(oracle.model, name)(point.to_numpy())
        assert_allclose(getattr(built, name)(point[::-1]), expected)
        assert_allclose(getattr(built, name)(params=point[::-1]), expected)
    assert_allclose(built.get_distribution(point[::-1]).mean(), oracle.model.predict(point))
    assert np.isnan(built.loglike_mu(np.full(len(data), np.nan)))


def test_the_names_of_the_roles(data):
    built = model(data, offset="o", var_weights=data.w.to_numpy())
    names = built.offset_name, built.exposure_name, built.var_weights_name
    assert names == ("o", None, "var_weights")
    with pytest.raises(UnavailableError, match=r"results\.scale"):
        built.scale  # noqa: B018


def test_a_subclass_cannot_change_the_likelihood_unnoticed(data):
    class Penalised(PenalizedMixin, DistributedGLM):
        pass

    class Rounding(DistributedGLM):
        def predict(self, *args, **kwargs):
            return super().predict(*args, **kwargs).round()

    with pytest.raises(OptionError, match="its own 'loglike', 'score', 'hessian'"):
        Penalised.from_formula("poisson ~ x", data, "poisson").fit(method="bfgs")
    with pytest.warns(ModacWarning, match="own predict"):
        Rounding(data.poisson, sm.add_constant(data.x), "poisson").fit()


def test_solver_options_that_a_user_would_notice(data):
    built = model(data)
    assert not built.fit(start_params=np.zeros(4), maxiter=1, warn_convergence=False).converged
    with pytest.warns(ModacWarning, match="never called"):
        built.fit(method="bfgs", callback=print)
    whole = built.fit_regularized(alpha=1e-4).params
    least = whole.abs().median()
    for options in (
        {"zero_tol": least},
        {"method": "l1_slsqp", "trim_mode": "size", "size_trim_tol": least},
    ):
        trimmed = built.fit_regularized(alpha=1e-4, **options).params
        assert_allclose(trimmed, whole.where(whole.abs() > least, 0.0))


@pytest.mark.parametrize("options", [{}, {"varying": "Intercept"}, {"random": "x"}], ids=str)
@pytest.mark.filterwarnings("ignore:Only")
def test_names_that_are_given_after_the_fit_hold_everywhere(data, options, tmp_path):
    results = model(data, "gaussian ~ x + z", None, partitions="site").fit(**options)
    expected = results.predict(data)
    results.model.data.xnames = [*results.model.exog_names[:-2], "age", "dose"]
    for one in (pickle.loads(pickle.dumps(results)), results, reloaded(results, tmp_path)):
        assert list(one.summary2().tables[1].index) == list(one.params.index)
        assert_allclose(one.t_test("dose = 0").effect, one.params["dose"])
        assert_allclose(one.predict(data), expected)


def test_results_of_arrays_still_predict_from_the_frame_after_new_names(data):
    x = sm.add_constant(data[["x"]])
    results = DistributedGLM(data.poisson, x, "poisson").fit()
    results.model.exog_names[:] = ["one", "age"]
    assert list(results.params.index) == ["one", "age"]
    assert_allclose(results.predict(x), np.exp(x.to_numpy() @ results.params))


def test_the_estimates_and_the_family_of_results_cannot_be_changed_in_place(data):
    results = model(data, "binomial ~ x", "binomial", labelled=False).fit()
    expected = results.predict(data)
    for one in (results, copy.copy(results), pickle.loads(pickle.dumps(results))):
        for array in (one.params, one.normalized_cov_params):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0.0
        one.family.link = links.Probit()
        with pytest.raises(OptionError, match="has been undone"):
            one.predict(data)
        assert_allclose(one.predict(data), expected)


def test_a_series_of_estimates_is_the_users_own(data):
    results = model(data).fit()
    start = results.params
    start["x"] = 0.0
    assert results.params["x"] != 0
