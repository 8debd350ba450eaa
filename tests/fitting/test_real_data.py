import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.errors import AliasWarning
from tests import datasets
from tests.helpers import R, assert_close_to, pooled

CASES = {
    "crashes": (
        datasets.CRASH,
        "binomial",
        "unit",
        {},
        "airbag[T.none] = 0, frontal - sex[T.m] = 0.1",
    ),
    "trial": (datasets.TRIAL, "binomial", "site", {}, "rx[T.1_indomethacin] = 0, age = 0"),
    "claims": (
        datasets.CLAIMS,
        "poisson",
        "District",
        {"exposure": "Holders"},
        "C(District)[T.2], C(District)[T.3], C(District)[T.4]",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_default_fit_agrees_with_statsmodels_and_r(name):
    formula, family, partitions, roles, hypothesis = CASES[name]
    data = getattr(datasets, name)()
    results = DistributedGLM.from_formula(
        formula, data, family, partitions=partitions, **roles
    ).fit()
    if name == "trial":
        data["outcome"] = 1 * (data.outcome == "1_yes")
        assert "The event is outcome = 1_yes." in str(results.summary())
    oracle = pooled(formula, data, family, **roles)
    assert_close_to(results, oracle)
    assert results.converged
    assert results.rounds <= 6
    assert results.nobs == oracle.nobs == results.partitions.nobs.sum()
    assert results.nobs + results.partitions.dropped.sum() == len(data)

    test, r = results.wald_test(hypothesis), R["wald"][name]
    assert_allclose(test.statistic, oracle.wald_test(hypothesis, scalar=True).statistic, rtol=1e-3)
    assert_allclose(
        [test.statistic, test.pvalue, test.df_denom], [r["chi2"], r["p"], r["df"]], rtol=1e-3
    )
    for measure in ("deviance", "null_deviance", "aic"):
        assert_allclose(getattr(results, measure), r[measure], rtol=1e-9)


def test_deaths_with_a_unit_that_has_none(crashes):
    formula = datasets.CRASH.replace("severe", "died")
    results = DistributedGLM.from_formula(formula, crashes, "binomial", partitions="unit").fit()
    assert "no events" in set(results.partitions.status)
    assert_close_to(results, pooled(formula, crashes, "binomial"))


@pytest.mark.parametrize("rounds", [1, "auto"])
def test_gaussian_is_least_squares_in_one_round(crashes, rounds):
    formula = "ageOFocc ~ dvcat + seatbelt * sex + yearVeh"
    results = DistributedGLM.from_formula(formula, crashes, partitions="unit").fit(
        rounds=rounds, use_t=True
    )
    ols = smf.ols(formula, crashes).fit(method="qr")
    assert (results.rounds, results.converged) == (1, True)
    for name in ("params", "bse", "scale", "llf", "aic", "bic", "df_resid"):
        assert_allclose(getattr(results, name), getattr(ols, name), rtol=1e-8)
    assert_allclose(results.conf_int(), ols.conf_int(), rtol=1e-7)


def test_aliased_terms_are_nan_where_r_has_na(crashes):
    model = DistributedGLM.from_formula(
        "severe ~ airbag + C(deploy) + abcat + sex", crashes, "binomial", partitions="unit"
    )
    with pytest.warns(AliasWarning, match=r"'abcat\[T.nodeploy\]', 'abcat\[T.unavail\]'") as caught:
        results = model.fit()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert list(results.params.isna()) == R["aliased"]["which"]
    assert_allclose(results.params.dropna(), R["aliased"]["params"], rtol=1e-6)
    assert_allclose(results.bse.dropna(), R["aliased"]["bse"], rtol=1e-4)

    reduced = pooled("severe ~ airbag + C(deploy) + sex", crashes, "binomial")
    assert_allclose(results.t_test("sex[T.m]").pvalue, reduced.pvalues["sex[T.m]"], rtol=1e-2)
    terms = results.wald_test_terms().table
    assert_allclose(
        terms.statistic.drop("abcat"),
        reduced.wald_test_terms(scalar=True).table.statistic,
        rtol=1e-3,
    )
    assert terms.df_constraint["abcat"] == 0
    assert_allclose(results.predict(crashes.head(50)), reduced.predict(crashes.head(50)), rtol=1e-6)
    with pytest.warns(AliasWarning, match="Not testable"):
        assert np.isnan(results.t_test("abcat[T.unavail]").effect).all()
    with pytest.warns(AliasWarning, match=r"abcat\[T.unavail\].*aliased"):
        assert np.isnan(results.wald_test("abcat[T.unavail], sex[T.m]").pvalue)


def test_randhie_from_arrays():
    data = sm.datasets.randhie.load_pandas()
    exog = sm.add_constant(data.exog, prepend=False)
    results = DistributedGLM(data.endog, exog, sm.families.Poisson(), partitions=40).fit()
    assert_close_to(results, sm.GLM(data.endog, exog, sm.families.Poisson()).fit(tol=1e-12))
    assert results.model.endog_names == "mdvis"
