"""A covariance or degrees of freedom that are set after the fit count everywhere, and are saved."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.covtype import get_robustcov_results

from modac import DistributedGLM, DistributedGLMResults
from modac.errors import OptionError, PrecisionWarning, UnavailableError
from tests.helpers import pooled

SAMPLES = Path(__file__).parents[1] / "samples"
FORMULA = "poisson ~ x + z + g"


@pytest.fixture
def model(data):
    return DistributedGLM.from_formula(FORMULA, data, "poisson", partitions=3)


def saved_forms(results, folder):
    results.save(folder / "fit.json")
    return pickle.loads(pickle.dumps(results)), DistributedGLMResults.load(folder / "fit.json")


@pytest.mark.parametrize("kind", ["HC0", "HAC", "cluster"])
@pytest.mark.parametrize("first", ["nonrobust", "HC3", "cluster"])
def test_statsmodels_can_set_the_covariance(model, data, kind, first, tmp_path):
    options = {"HC0": {}, "HAC": {"maxlags": 3}, "cluster": {"groups": data.index // 10}}[kind]
    results = model.fit(
        cov_type=first, cov_kwds={"groups": "cluster"} if first == "cluster" else {}
    )
    get_robustcov_results(results, kind, use_t=True, use_self=True, **options)
    oracle = pooled(
        FORMULA, data, "poisson", {"cov_type": kind, "cov_kwds": options, "use_t": True}
    )
    for one in (results, *saved_forms(results, tmp_path)):
        assert one.cov_type == kind and kind in str(one.summary())
        assert_allclose(one.pvalues, oracle.pvalues, rtol=1e-4)
        assert_allclose(
            one.wald_test("g").pvalue,
            oracle.wald_test(np.eye(5)[1:3], scalar=True).pvalue,
            rtol=1e-4,
        )
        assert_allclose(one.get_prediction(data[:2]).se, oracle.get_prediction(data[:2]).se, 1e-5)
        assert ("clusters" in str(one.summary())) == (kind == "cluster")


def test_the_covariance_reaches_effects_and_statsmodels(model):
    results, plain = model.fit(), model.fit()
    results.cov_params_default = 4 * results.cov_params().iloc[::-1, ::-1]
    assert results.cov_type == "given"
    assert_allclose(results.marginal_effects().se, 2 * plain.marginal_effects().se)
    assert_allclose(results.get_margeff().margeff_se, 2 * plain.get_margeff().margeff_se)
    assert_allclose(results.to_statsmodels().bse, 2 * plain.bse)
    assert_allclose(results.simultaneous().se, 2 * plain.simultaneous().se)
    results.cov_params_default = None
    assert results.cov_type == "nonrobust" and results.bse.equals(plain.bse)


def test_a_fit_gets_its_own_clusters_back(model):
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"}, use_t=True)
    expected = results.pvalues
    get_robustcov_results(results, "HAC", maxlags=2, use_self=True)
    results.cov_params_default = None
    assert (results.cov_type, results.n_groups) == ("cluster", 40)
    assert_allclose(results.pvalues, expected)


def test_setting_cov_type_computes_it_or_waits_for_it(model, tmp_path):
    results = model.fit()
    results.cov_type = "HC3"
    assert_allclose(results.bse, model.fit(cov_type="HC3").bse)
    loaded, _ = saved_forms(results, tmp_path)
    with pytest.raises(UnavailableError, match="needs a pass"):
        loaded.cov_type = "HC1"
    loaded.cov_type = "nonrobust"
    assert_allclose(loaded.bse, model.fit().bse)
    results.cov_type = "bootstrap"
    for ask in (results.summary, lambda: results.bse, lambda: results.save(tmp_path / "a.json")):
        with pytest.raises(UnavailableError, match="no covariance came with it"):
            ask()
    results.cov_params_default = np.eye(5)
    assert (results.cov_type, list(results.bse)) == ("bootstrap", [1.0] * 5)


def test_a_given_covariance_is_never_mended(model, tmp_path):
    results = model.fit()
    cov = np.diag([1.0, 1.0, 1.0, 4.0, -1.0])
    cov[1, 2] = cov[2, 1] = 1.5
    cov[0, 3] = cov[3, 0] = np.nan
    assert_allclose(results.t_test(np.eye(5)[:4], cov_p=cov).sd, [1, 1, 1, 2])
    with pytest.warns(PrecisionWarning, match="'z'.*no positive variance"):
        results.cov_params_default = cov
    for one in (results, *saved_forms(results, tmp_path)):
        assert_allclose(one.cov_params(), cov)
        assert_allclose(one.bse, [1, 1, 1, 2, np.nan])
        assert_allclose(one.t_test("g[T.b] + g[T.c]").sd, np.sqrt(5))
        with pytest.warns(PrecisionWarning, match="no positive variance"):
            assert np.isnan(one.wald_test("g").pvalue)
        with pytest.warns(PrecisionWarning, match="lacks an entry"):
            assert np.isnan(one.t_test("Intercept + x").pvalue)
    with pytest.raises(OptionError, match="symmetric"):
        results.t_test("x", cov_p=np.triu(np.ones((5, 5))))


def test_degrees_of_freedom_may_be_any_positive_number(model, tmp_path):
    results = model.fit(use_t=True)
    results.df_resid_inference = 7.6
    for one in (results, *saved_forms(results, tmp_path)):
        assert_allclose(one.pvalues, 2 * stats.t.sf(one.tvalues.abs(), 7.6))
        assert one.wald_test("g").df_denom == 7.6
        assert "clusters" not in str(one.summary()) and not hasattr(one, "n_groups")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 3
    with pytest.raises(OptionError, match="positive"):
        results.df_resid_inference = 0


def test_a_stored_covariance_of_version_3_opens():
    results = DistributedGLMResults.load(SAMPLES / "v3" / "covariance.json")
    assert (results.cov_type, results.n_groups) == ("cluster", 4)
    assert_allclose(results.pvalues, 2 * stats.t.sf(results.params.abs() / [0.2, 0.3], 2.5))
    assert (results._estimate.effective_clusters < 4).all()


def test_degrees_of_freedom_that_an_earlier_release_stored_are_not_clusters():
    results = DistributedGLMResults.load(SAMPLES / "v2" / "fits" / "set-df.json")
    assert results.df_resid_inference == 2 and "clusters" not in str(results.summary())
    assert results.wald_test("Age").df_num == 3 and results.wald_test("Age").pvalue > 0
