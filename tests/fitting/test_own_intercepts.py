"""An intercept for each of many partitions, against the pooled model and the plain path."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.errors import AliasWarning, SeparationWarning
from modac.fitting.absorbed import own_intercepts
from tests import datasets
from tests.helpers import assert_same, pooled

DATA = datasets.mixed(2400, sites=40)
GAMMA = sm.families.Gamma(sm.families.links.Log())


def fit(formula, data, family, **roles):
    model = DistributedGLM.from_formula(formula, data, family, partitions="site", **roles)
    return model.fit(varying="Intercept")


@pytest.mark.parametrize("response", ["gaussian", "binomial", "poisson", "positive"])
def test_it_is_the_pooled_model_with_a_term_for_each_site(response):
    family, roles = (
        GAMMA if response == "positive" else response,
        {"offset": "o", "freq_weights": "f"},
    )
    results = fit(f"{response} ~ x + z + g", DATA, family, **roles)
    oracle = pooled(f"{response} ~ 0 + C(site) + x + z + g", DATA, family, **roles)
    names = results.params.index
    assert results.converged and results.partitions.alpha.isna().all()
    assert np.max(np.abs(results.params - oracle.params[names]) / results.bse) < 1e-3
    assert_allclose(results.bse, oracle.bse[names], rtol=1e-3)
    assert_allclose(results.varying_params.Intercept, oracle.params[:40], atol=1e-4)
    assert_allclose(results.fittedvalues, oracle.fittedvalues, rtol=1e-3, atol=1e-4)
    for name in ("deviance", "pearson_chi2", "df_resid", "null_deviance"):
        assert_allclose(getattr(results, name), getattr(oracle, name), rtol=1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_hard_sites_are_treated_as_on_the_plain_path(family, monkeypatch):
    data = DATA.assign(y=DATA[family], o=DATA.o + 30 * (DATA.site == 5))
    data.loc[data.site == 1, "y"] = 0
    data.loc[data.site == 2, "y"] = 1
    data.loc[data.site == 3, "x"] = np.nan
    data.loc[data.index[data.site == 4][1:], "site"] = 6
    data["level"] = 2000.0 + data.site
    with pytest.warns(AliasWarning, match="level"):
        quick = fit("y ~ x + level", data, family, offset="o")
        monkeypatch.setattr(own_intercepts, "LEAST_PARTITIONS", 10**9)
        plain = fit("y ~ x + level", data, family, offset="o")
    assert_same(quick, plain, 1e-4)
    assert_allclose(quick.varying_params, plain.varying_params, atol=1e-4)
    columns = ["label", "nobs", "dropped", "status"]
    assert quick.partitions[columns].equals(plain.partitions[columns])
    assert_allclose([quick.llf, quick.df_resid], [plain.llf, plain.df_resid], rtol=1e-8)
    assert_allclose(quick.heterogeneity().statistic, plain.heterogeneity().statistic, rtol=1e-3)


def test_separation_in_a_shared_term_is_named():
    data = DATA.assign(binomial=DATA.binomial.where(DATA.g != "c", 0))
    with pytest.warns(SeparationWarning, match=r"g\[T.c\]"):
        assert not fit("binomial ~ x + g", data, "binomial").converged
