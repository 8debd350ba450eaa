"""Other families and links, dispersions, robust covariances and marginal effects."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from modac import DistributedGLM
from modac.errors import DataError, ModacWarning, OptionError, PrecisionWarning
from tests.helpers import R, assert_close_to, assert_same, pooled, r_data

F, L = sm.families, sm.families.links
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    MODELS = [
        *(
            ("binomial", F.Binomial(link))
            for link in (L.Probit(), L.CLogLog(), L.LogLog(), L.Cauchy())
        ),
        ("binomial", F.Binomial(L.CDFLink(stats.laplace))),
        ("wins + losses", F.Binomial(L.Probit())),
        *(("rare", F.Binomial(link)) for link in (L.Log(), L.LogC(), L.Identity())),
        *(("I(poisson + 3)", F.Poisson(link)) for link in (L.Identity(), L.Sqrt())),
        *(("positive", F.Gamma(link)) for link in (L.InversePower(), L.Log(), L.Identity())),
        *(("positive", F.InverseGaussian(link)) for link in (L.InverseSquared(), L.Log())),
        *(("positive", F.Gaussian(link)) for link in (L.Log(), L.InversePower())),
        ("poisson", F.NegativeBinomial(alpha=0.4)),
        ("I(poisson + 3)", F.NegativeBinomial(L.Power(0.5), alpha=0.4)),
        ("I(poisson * positive)", F.Tweedie(var_power=1.5)),
    ]
each_model = pytest.mark.parametrize(
    ("response", "family"),
    MODELS,
    ids=[f"{type(f).__name__}-{type(f.link).__name__}" for _, f in MODELS],
)


@each_model
def test_every_family_and_link(data, response, family):
    formula = f"{response} ~ np.tanh(x) + z + g"
    model = DistributedGLM.from_formula(formula, data, family, partitions="site", var_weights="w")
    oracle = pooled(formula, data, family, var_weights="w")
    assert_close_to(model.fit(), oracle)
    exact = model.fit(method="mle")
    assert_same(exact, oracle, 1e-6)
    for name in ("llf", "deviance", "null_deviance", "pearson_chi2", "scale"):
        assert_allclose(getattr(exact, name), getattr(oracle, name), rtol=1e-6)
    robust = pooled(formula, data, family, {"cov_type": "HC0"}, var_weights="w")
    assert_allclose(model.fit(cov_type="HC0").bse, robust.bse, rtol=1e-3)


@pytest.mark.parametrize("method", ["modac", "meta"])
@pytest.mark.parametrize(
    ("response", "family"), [MODELS[0], MODELS[11], MODELS[12], MODELS[18], MODELS[20]]
)
def test_one_round_is_near_the_pooled_fit(data, response, family, method):
    formula = f"{response} ~ x + z + g"
    results = DistributedGLM.from_formula(formula, data, family, partitions=3).fit(
        method=method, rounds=1
    )
    oracle = pooled(formula, data, family)
    assert np.abs((results.params - oracle.params) / oracle.bse).max() < 0.7
    assert_allclose(results.bse, oracle.bse, rtol=0.06)


def test_an_inverse_link_without_an_intercept_finds_a_start(data):
    results = DistributedGLM.from_formula("positive ~ 0 + z + w", data, "gamma", partitions=3).fit()
    assert_close_to(results, pooled("positive ~ 0 + z + w", data, F.Gamma()))


@pytest.mark.parametrize("scale", ["X2", "dev", 2.5])
@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_quasi_likelihood(data, family, scale):
    formula = f"{family} ~ x + g"
    results = DistributedGLM.from_formula(formula, data, family, partitions=4).fit(scale=scale)
    oracle = pooled(formula, data, family, {"scale": scale})
    assert_close_to(results, oracle)
    assert_allclose(results.scale, oracle.scale, rtol=1e-4)


def test_the_pearson_scale_of_binomial_counts_uses_the_trials(data):
    results = DistributedGLM.from_formula("wins + losses ~ x", data, "binomial").fit(scale="X2")
    oracle = pooled("wins + losses ~ x", data, "binomial")
    assert_allclose(results.scale, oracle.pearson_chi2 / oracle.df_resid, rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "cluster"])
@pytest.mark.parametrize("link", [L.Logit(), L.Probit()])
def test_sandwiches_equal_rs(link, cov_type):
    model = DistributedGLM.from_formula(
        "binomial ~ x1 + x2 + x8", r_data(), F.Binomial(link), partitions="site"
    )
    keywords = {"bread": "expected", **({"groups": "cluster"} if cov_type == "cluster" else {})}
    results = model.fit(method="mle", cov_type=cov_type, cov_kwds=keywords)
    assert_allclose(results.bse, R["sandwich"][type(link).__name__.lower()][cov_type], rtol=1e-6)


@pytest.mark.parametrize("correction", [True, False])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_clusters_that_span_partitions(data, family, correction):
    data.loc[::17, "x"] = np.nan
    pieces = [data[:500], data[500:].astype({"cluster": float})]
    complete, formula = data.dropna(), f"{family} ~ x + g"
    fit = {"cov_type": "cluster", "use_t": True}
    oracle = pooled(
        formula,
        complete,
        family,
        fit | {"cov_kwds": {"groups": complete.cluster, "use_correction": correction}},
    )
    for given, groups in (
        (pieces, "cluster"),
        (data, "c" + data.cluster.astype(str)),
        (lambda: iter(pieces), "cluster"),
    ):
        model = DistributedGLM.from_formula(formula, given, family)
        results = model.fit(
            method="mle", cov_kwds={"groups": groups, "use_correction": correction}, **fit
        )
        assert_same(results, oracle, 1e-6)
        assert_allclose(results.pvalues, oracle.pvalues, rtol=1e-4)
        assert results.n_groups == 40


def test_cluster_mistakes(data):
    data["holed"] = data.cluster.where(data.index != 3)
    model = DistributedGLM.from_formula(
        "gaussian ~ x + z + g", data.assign(one=1), partitions="site"
    )
    with pytest.raises(DataError, match="cluster label 'holed' is missing in row 3 of partition"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "holed"})
    with pytest.raises(DataError, match="at least two clusters"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "one"})
    with pytest.warns(PrecisionWarning, match="only 4 clusters"):
        results = model.fit(cov_type="cluster", cov_kwds={"groups": "k"})
    with pytest.warns(PrecisionWarning, match="With 4 clusters, test at most 3"):
        assert np.isnan(results.wald_test(np.eye(5)).pvalue)


@pytest.mark.parametrize(
    "fit", [{"cov_type": "HC1"}, {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}]
)
def test_frequency_weights_are_repeated_rows(data, fit):
    repeated = data.loc[data.index.repeat(data.f)]
    weighted = DistributedGLM.from_formula(
        "poisson ~ x + g", data, "poisson", freq_weights="f"
    ).fit(method="mle", **fit)
    plain = DistributedGLM.from_formula("poisson ~ x + g", repeated, "poisson").fit(
        method="mle", **fit
    )
    assert_allclose(weighted.bse, plain.bse, rtol=1e-7)
    assert_allclose(weighted.get_margeff().margeff_se, plain.get_margeff().margeff_se, rtol=1e-7)


@pytest.mark.parametrize("family", [F.Binomial(), F.Binomial(L.Probit())])
@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_sandwiches_with_site_intercepts(data, family, cov_type):
    fit = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": data.cluster} if cov_type == "cluster" else None,
    }
    results = DistributedGLM.from_formula("binomial ~ x + g", data, family, partitions="site").fit(
        varying=["Intercept"], **fit
    )
    oracle = pooled("binomial ~ x + g + C(site)", data, family, fit)
    assert_allclose(results.bse, oracle.bse[results.bse.index], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"method": method, "at": at}
            for method in ("dydx", "eyex", "dyex", "eydx")
            for at in ("overall", "mean")
        ),
        {"dummy": True},
        {"dummy": True, "at": "mean"},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    ("response", "family"), [("binomial", "binomial"), ("poisson", "poisson"), MODELS[0]]
)
def test_marginal_effects_equal_statsmodels(data, response, family, options):
    formula = f"{response} ~ x + z + h"
    ours = (
        DistributedGLM.from_formula(formula, data, family, partitions=4)
        .fit(method="mle")
        .get_margeff(**options)
    )
    theirs = pooled(formula, data, family).get_margeff(**options)
    a, b = ours.summary_frame(), theirs.summary_frame()
    assert (list(a.index), list(a.columns)) == (list(b.index), list(b.columns))
    assert_allclose(a, b, rtol=1e-4, atol=1e-9)
    assert "h[T.yes]" in str(ours.summary())


def test_a_levels_effect_is_the_change_from_the_baseline(data):
    results = DistributedGLM.from_formula("poisson ~ g + x", data, "poisson", exposure="time").fit()
    effects = results.get_margeff(dummy=True)
    design = [
        sm.add_constant(np.column_stack([np.full((len(data), 2), row), data.x]), has_constant="add")
        for row in ([0, 0], [0, 1])
    ]

    def change(b):
        return (data.time * (np.exp(design[1] @ b) - np.exp(design[0] @ b))).mean()

    b = results.params.to_numpy()
    gradient = np.array([change(b + step) - change(b - step) for step in 1e-6 * np.eye(4)]) / 2e-6
    assert_allclose(effects.margeff[1], change(b))
    assert_allclose(
        effects.margeff_se[1] ** 2, gradient @ results.cov_params() @ gradient, rtol=1e-6
    )


def test_marginal_effects_warn_of_a_variable_in_several_columns(data):
    results = DistributedGLM.from_formula("poisson ~ x + I(x**2) + z", data, "poisson").fit()
    with pytest.warns(ModacWarning, match="'x' enter several columns"):
        results.get_margeff()
    with pytest.raises(OptionError, match="at must be"):
        results.get_margeff(at="mode")
