import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.errors import AliasWarning, DataError, OptionError, PrecisionWarning, SeparationWarning
from tests import datasets
from tests.helpers import assert_same, pooled


def test_a_linear_update_is_least_squares_on_all_rows(data):
    first = DistributedGLM.from_formula(
        "gaussian ~ x + g", data[:400], partitions=2, var_weights="w"
    ).fit()
    before = first.params.copy()
    results = (
        pickle.loads(pickle.dumps(first)).update(data[400:900], partitions=2).update([data[900:]])
    )
    oracle = pooled("gaussian ~ x + g", data, var_weights="w")
    assert_same(results, oracle)
    assert_allclose([results.llf, results.null_deviance], [oracle.llf, oracle.null_deviance])
    assert list(results.partitions.label) == [0, 1, 2, 3, 4]
    assert results.converged
    assert first.params.equals(before)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "meta"},
        {"varying": ["Intercept"]},
        {"scale": "partition"},
        {"method": "vote"},
    ],
    ids=str,
)
def test_a_one_round_update_equals_one_round_on_all_partitions(data, options):
    def fit(rows):
        return DistributedGLM.from_formula(
            "poisson ~ x + g", rows, "poisson", partitions="site", exposure="time"
        ).fit(rounds=1, **options)

    updated, whole = fit(data[data.site < 4]).update(data[data.site >= 4]), fit(data)
    assert_allclose(updated.params, whole.params, atol=1e-12)
    assert updated.partitions.equals(whole.partitions)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.filterwarnings("ignore:The robust standard errors are provisional")
def test_many_refined_updates_stay_near_the_pooled_mle(cov_type):
    data = datasets.mixed(6000)
    results = DistributedGLM.from_formula("binomial ~ x + z + g", data[:500], "binomial").fit(
        cov_type=cov_type
    )
    for start in range(500, 6000, 500):
        results = results.update(data[start : start + 500])
    oracle = pooled("binomial ~ x + z + g", data, "binomial", {"cov_type": cov_type})
    assert np.abs((results.params - oracle.params) / oracle.bse).max() < 0.1
    assert_allclose(results.bse, oracle.bse, rtol=0.02)
    assert not results.converged
    assert "Updated in 12 batches" in str(results.summary())
    assert not hasattr(results, "llf")


def test_a_batch_can_bring_a_declared_level(data):
    formula = "gaussian ~ C(g, levels=['a', 'b', 'c'])"
    with pytest.warns(AliasWarning):
        first = DistributedGLM.from_formula(formula, data[data.g != "c"]).fit()
    results = first.update(data[data.g == "c"])
    assert_allclose(results.predict(data), pooled(formula, data).predict(data))
    undeclared = DistributedGLM.from_formula("gaussian ~ g", data[data.g != "c"]).fit()
    with pytest.raises(DataError, match="unknown level 'c'"):
        undeclared.update(data)


def test_arrays_update(data):
    x = sm.add_constant(data[["x", "z"]])
    first = DistributedGLM(data.gaussian[:600], x[:600], offset=data.o[:600]).fit()
    batch = data.gaussian[600:], x[600:][["z", "x", "const"]]
    with pytest.raises(OptionError, match="update needs it"):
        first.update(batch)
    assert_allclose(
        first.update(batch, offset=data.o[600:]).params,
        pooled("gaussian ~ x + z", data, offset="o").params,
    )


def test_updates_that_would_be_wrong_are_refused(data):
    model = DistributedGLM.from_formula("poisson ~ x", data, "poisson", partitions="site")
    with pytest.raises(OptionError, match="are in the fit already"):
        model.fit(varying=["Intercept"]).update(data[:50])
    with pytest.raises(OptionError, match="cluster"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"}).update(data)


def test_an_update_says_what_it_cannot_keep(data):
    old, new = data[:600], data[600:]
    with pytest.warns(PrecisionWarning, match="provisional"):
        robust = (
            DistributedGLM.from_formula("gaussian ~ x", old, partitions="k")
            .fit(cov_type="HC0")
            .update(new)
        )
    assert not robust.converged
    assert list(robust.partitions.label[3:5]) == [4, "1 (batch 2)"]
    with pytest.warns(SeparationWarning):
        separated = DistributedGLM.from_formula(
            "I(binomial * (g != 'c')) ~ g", old, "binomial"
        ).fit()
    with pytest.raises(OptionError, match=r"g\[T.c\].*Fit all rows anew"):
        separated.update(new)
