"""Members of statsmodels' results that rest on the likelihood, and the conversion to them."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod import families

from modac import DistributedGLM
from modac.errors import OptionError
from tests import datasets
from tests.helpers import pooled


@pytest.mark.parametrize(
    ("response", "family"),
    [("gaussian", "gaussian"), ("poisson", "poisson"), ("positive", families.Gamma())],
)
def test_the_likelihood_at_another_dispersion(data, response, family):
    formula = f"{response} ~ np.tanh(x)"
    results = DistributedGLM.from_formula(formula, data, family, var_weights="w").fit()
    oracle = pooled(formula, data, family, var_weights="w")
    for scale in (None, 1.0, 2.5):
        assert_allclose(results.llf_scaled(scale), oracle.llf_scaled(scale))
    with pytest.raises(OptionError, match="positive"):
        results.llf_scaled(0)


def test_the_negative_binomials_null_model_has_its_own_alpha_on_every_source(anywhere):
    data = datasets.absences()
    results = DistributedGLM.from_formula(
        "Days ~ Eth + Age", anywhere(data), "negative_binomial"
    ).fit()
    oracle = smf.negativebinomial("Days ~ Eth + Age", data).fit(disp=False)
    assert_allclose(pickle.loads(pickle.dumps(results)).llnull, oracle.llnull, rtol=1e-7)
    assert_allclose(results.pseudo_rsquared("mcf"), oracle.prsquared, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:There is no overdispersion")
@pytest.mark.parametrize("options", [{}, {"varying": "Intercept"}])
def test_the_null_model_is_overdispersed_where_the_fit_is_not(data, options):
    data["y"] = np.round(data.time * np.exp(1 + data.x))
    results = DistributedGLM.from_formula(
        "y ~ x", lambda: iter([data]), "negative_binomial", exposure="time", partitions="site"
    ).fit(**options)
    null = smf.negativebinomial("y ~ 1", data, exposure=data.time).fit(disp=False)
    assert results.family.alpha == 0
    assert_allclose(results.llnull, null.llf, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::modac.errors.AliasWarning")
@pytest.mark.parametrize(
    ("terms", "dropped"),
    [
        ("x + z", ["Intercept", "z"]),
        ("g * x", ["g[T.b]", "g[T.c]:x"]),
        ("x + bs(x, df=4) + z + I(2 * z)", None),
    ],
)
def test_statsmodels_results_predict_without_the_columns_left_out(data, terms, dropped):
    results = DistributedGLM.from_formula(
        f"poisson ~ {terms}", data, "poisson", drop_cols=dropped
    ).fit()
    converted, new = results.to_statsmodels(), data[5:25].copy()
    assert_allclose(converted.get_prediction(new).se_mean, results.get_prediction(new).se_mean)
    new.loc[7, "x"] = np.nan
    assert_allclose(converted.predict(new), results.predict(new))


def test_statsmodels_results_take_an_assigned_covariance(data):
    results = DistributedGLM.from_formula("poisson ~ x", data, "poisson").fit()
    expected = 2 * results.bse
    results.cov_params_default = 4 * results.cov_params()
    assert_allclose(results.to_statsmodels().bse, expected)
