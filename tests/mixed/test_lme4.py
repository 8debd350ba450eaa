"""Mixed models against lme4's values in reference/mixed.json."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM
from tests import datasets
from tests.helpers import MIXED
from tests.mixed.cases import CASES, SLEEP, in_our_order, model_of

pytestmark = pytest.mark.filterwarnings("ignore:Only 9 partitions")
FITS = [key for key in MIXED if key.rpartition(" ")[0] in CASES and "estimated" not in key]


def fitted(key):
    name, _, how = key.rpartition(" ")
    options = {"reml": how == "reml"} if how.endswith("ml") else {"nodes": int(how)}
    return model_of(name).fit(**options)


def assert_as_in_r(results, expected, tolerance):
    assert results.converged
    gaps = (results.params - in_our_order(expected["coef"], results)) / results.bse
    assert np.abs(gaps).max() < 0.01 * tolerance
    assert_allclose(results.bse, in_our_order(expected["se"], results), rtol=0.01 * tolerance)
    cov = np.atleast_2d(expected["cov_re"])
    sd = np.sqrt(np.diag(cov))
    assert_allclose(np.sqrt(np.diag(results.cov_re)), sd, rtol=0.005 * tolerance)
    assert_allclose(
        results.cov_re / np.outer(sd, sd), cov / np.outer(sd, sd), atol=0.01 * tolerance
    )


@pytest.mark.parametrize("key", FITS)
def test_estimates_effects_and_predictions(key):
    results, expected = fitted(key), MIXED[key]
    assert_as_in_r(results, expected, 1e-3 if key.endswith("ml") else 0.5)
    effects = results.random_effects.rename(index=str).loc[expected["labels"]]
    assert_allclose(effects, expected["effects"], rtol=1e-3, atol=1e-3)
    if "effects_se" in expected:
        errors = results.random_effects_se.rename(index=str).loc[expected["labels"]]
        assert_allclose(errors.iloc[:, 0], expected["effects_se"], rtol=1e-3)
    assert_allclose(results.fittedvalues[:5], expected["fitted"], rtol=1e-3)
    assert_allclose(results.predict(random=False)[:5], expected["typical"], rtol=1e-3)
    # With several nodes, lme4 leaves a constant out of the likelihood.
    if key.endswith(("ml", " 1")) and "binomial" not in key:
        measures = [results.llf, results.aic, results.bic]
        assert_allclose(measures, [expected[name] for name in ("llf", "aic", "bic")], atol=1e-4)


def test_variance_weights():
    data = datasets.sleep().eval("w = 1 + Days")
    results = DistributedGLM.from_formula(SLEEP, data, var_weights="w").fit()
    expected = MIXED["sleep weighted"]
    assert_as_in_r(results, expected, 1e-3)
    assert_allclose([results.llf, results.scale], [expected["llf"], expected["sigma"] ** 2])


def test_an_estimated_negative_binomial():
    results, expected = model_of("seizures estimated").fit(nodes=1), MIXED["seizures estimated"]
    assert_as_in_r(results, expected, 1)
    assert_allclose([results.family.alpha, results.llf], [expected["alpha"], expected["llf"]], 2e-3)
    assert_allclose(results.aic, expected["aic"], atol=1e-3)
    assert 0 < results.alpha_se < results.family.alpha


@pytest.mark.parametrize("key", [key for key in FITS if "profile" in MIXED[key]])
def test_intervals_of_the_variance_components(key):
    ours, theirs = fitted(key).conf_int_re(), np.array(MIXED[key]["profile"])
    if ours.index.str.startswith("corr").any():  # lme4 has it between the two SDs
        theirs[[1, 2]] = theirs[[2, 1]]
    gaps = np.abs(ours[["lower", "upper"]] - theirs) / np.diff(theirs)
    assert gaps.to_numpy().max() < (1e-3 if key.endswith("ml") else 0.03)
