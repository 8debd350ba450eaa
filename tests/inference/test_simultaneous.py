"""Joint regions, adjusted p-values, and the test of heterogeneity."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.stats.multitest import multipletests

from modac import DistributedGLM, combine, simulate
from modac.errors import ModacWarning, OptionError, UnavailableError
from modac.inference.tests.maxz import MaxZ
from modac.method import densities
from tests.helpers import pooled


@pytest.fixture
def results(data):
    return DistributedGLM.from_formula(
        "binomial ~ x + z + g + w", data, "binomial", partitions="site"
    ).fit()


@pytest.mark.parametrize("use_t", [False, True])
def test_the_region_is_what_the_wald_test_does_not_reject(data, use_t):
    results = DistributedGLM.from_formula("gaussian ~ x + g", data[:25]).fit(use_t=use_t)
    region, matrix = results.conf_region("g", alpha=0.1), np.eye(4)[1:3]
    edge = region.boundary(9).to_numpy()
    assert_allclose([results.wald_test((matrix, point)).pvalue for point in edge], 0.1)
    center = region.center.to_numpy()
    assert region.contains(center + 0.99 * (edge - center)).all()
    assert not region.contains(center + 1.01 * (edge - center)).any()
    assert region.contains(region.center[::-1]) is True
    assert_allclose(region.bounds(), results.simultaneous("g", "scheffe", 0.1)[["lower", "upper"]])
    assert_allclose(region.cov, results.cov_params().iloc[1:3, 1:3])


@pytest.mark.parametrize("method", ["holm", "bonferroni"])
def test_classic_adjustments(results, method):
    table = results.simultaneous(method=method)
    assert list(table.index) == list(results.params.index[1:])
    assert_allclose(table.pvalue_adjusted, multipletests(results.pvalues[1:], method=method)[1])
    assert_allclose(table[["lower", "upper"]], results.conf_int(0.05 / 5)[1:])


@pytest.mark.parametrize(("q", "rho"), [(1, 0.0), (5, 0.0), (8, 0.5), (30, 0.9)])
def test_max_z_equals_the_integral_for_equal_correlations(q, rho):
    def exact(c):
        def beyond(u):
            ends = (np.array([-c, c]) - np.sqrt(rho) * u) / np.sqrt(1 - rho)
            outside = min(stats.norm.cdf(ends[0]) + stats.norm.sf(ends[1]), 1 - 1e-16)
            return stats.norm.pdf(u) * -np.expm1(q * np.log1p(-outside))

        return integrate.quad(beyond, -12, 12, epsabs=0, points=[-c, 0, c])[0]

    law = MaxZ(np.linalg.cholesky(rho + (1 - rho) * np.eye(q)), np.inf, 0)
    thresholds = np.array([0.5, 1.3, 2.1, 3.3, 6.5])
    assert_allclose(law.sf(thresholds), [exact(c) for c in thresholds], rtol=0.02)
    assert_allclose(exact(law.isf(0.05)), 0.05, rtol=0.02)


def test_max_t_over_all_pairs_is_tukeys_test(data):
    balanced = data.groupby("k").head(4)
    results = DistributedGLM.from_formula("gaussian ~ 0 + C(k)", balanced).fit(use_t=True)
    table = results.simultaneous(results.t_test_pairwise("C(k)").contrasts)
    tukey = stats.tukey_hsd(*(group.gaussian for _, group in balanced.groupby("k")))
    pairs = np.triu_indices(4, 1)[::-1]
    assert_allclose(table.pvalue_adjusted, tukey.pvalue[pairs], rtol=0.015)
    assert_allclose(
        table.upper - table.estimate,
        (tukey.confidence_interval().high - tukey.statistic)[pairs],
        rtol=0.005,
    )


def test_max_z_is_the_shortest_and_agrees_with_its_intervals(results):
    tables = {
        method: results.simultaneous(["x", "z", "g"], method)
        for method in ("maxz", "bonferroni", "scheffe")
    }
    widths = [table.upper - table.lower for table in tables.values()]
    assert ((widths[0] < widths[1]) & (widths[1] < widths[2])).all()
    for method, table in tables.items():
        at_limit = results.simultaneous((list(table.index), table.upper), method)
        assert_allclose(at_limit.pvalue_adjusted, 0.05, rtol=1e-6)
    with pytest.raises(OptionError, match="method must be"):
        results.simultaneous(method="sidak")


def test_linear_heterogeneity_is_the_fall_in_rss_from_letting_sites_differ(data):
    data = data[(data.site != 1) | (data.g != "a")]
    results = DistributedGLM.from_formula("gaussian ~ x + g", data, partitions="site").fit()
    test, apart = results.heterogeneity(), pooled("gaussian ~ C(site) * (x + g)", data)

    def fall(formula, to):
        held = pooled(formula, data)
        return [(held.deviance - to.deviance) / results.scale, held.df_resid - to.df_resid]

    assert_allclose([test.statistic, test.df], fall("gaussian ~ x + g", apart))
    assert_allclose(
        test.terms.loc["x", ["statistic", "df"]], fall("gaussian ~ C(site) * g + x", apart)
    )
    assert_allclose(
        test.terms.loc["g", ["statistic", "df"]], fall("gaussian ~ C(site) * x + g", apart)
    )
    alone = pooled("gaussian ~ I(site == 1) * (x + g)", data)
    assert_allclose(test.partitions.loc[1, ["statistic", "df"]], fall("gaussian ~ x + g", alone))
    assert_allclose(test.partitions.contribution.sum(), test.statistic)
    assert_allclose(test.contributions.sum(), test.terms.statistic)


def test_heterogeneity_after_refinement_is_the_score_test(data):
    test = (
        DistributedGLM.from_formula("poisson ~ x + z", data, "poisson", partitions="site")
        .fit()
        .heterogeneity()
    )
    x = np.column_stack([np.ones(len(data)), data.x, data.z])
    extra = np.hstack([x * (data.site == site).to_numpy()[:, None] for site in range(1, 6)])
    null = pooled("poisson ~ x + z", data, "poisson")
    wider = sm.GLM(data.poisson, np.hstack([x, extra]), sm.families.Poisson())
    at = np.concatenate([null.params, np.zeros(15)])
    statistic = wider.score(at) @ np.linalg.solve(-wider.hessian(at), wider.score(at))
    assert_allclose([test.statistic, test.df], [statistic, 15], rtol=1e-4)


@pytest.mark.parametrize("rounds", ["auto", 1])
def test_heterogeneity_holds_its_level_and_finds_a_shifted_site(rounds):
    pvalues = []
    for seed in range(60):
        data, _ = simulate(2000, 3, rho=0.3, nonzeros=2, seed=seed)
        model = DistributedGLM.from_formula("y ~ x1 + x2 + x3", data, "binomial", partitions=4)
        pvalues.append(model.fit(rounds=rounds, n_jobs=1).heterogeneity().pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01

    sites = {
        name: simulate(800, 3, nonzeros=3, rho=0, seed=seed)[0] for seed, name in enumerate("ABCDE")
    }
    sites["D"]["x2"] *= -1
    test = (
        DistributedGLM.from_formula("y ~ x1 + x2 + x3", sites, "binomial")
        .fit(rounds=rounds)
        .heterogeneity()
    )
    assert test.pvalue < 1e-3
    assert (test.partitions.pvalue.idxmin(), test.terms.pvalue.idxmin()) == ("D", "x2")
    assert test.contributions["x2"].idxmax() == "D"
    assert "Q = " in repr(test)
    assert "<table" in test._repr_html_()


@pytest.mark.parametrize(
    "options", [{}, {"rounds": 1}, {"varying": ["Intercept"]}, {"scale": "partition"}], ids=str
)
def test_heterogeneity_is_the_same_when_densities_are_not_kept(data, options, monkeypatch):
    model = DistributedGLM.from_formula("poisson ~ x + g", data, "poisson", partitions="site")
    kept = model.fit(**options)
    assert (
        pickle.loads(pickle.dumps(kept)).heterogeneity().statistic == kept.heterogeneity().statistic
    )
    monkeypatch.setattr(densities, "KEPT_BYTES", 0)
    lean = model.fit(**options)
    with pytest.raises(UnavailableError, match="not kept"):
        pickle.loads(pickle.dumps(lean)).heterogeneity()
    assert_allclose(lean.heterogeneity().terms, kept.heterogeneity().terms, rtol=1e-7)


def test_heterogeneity_says_when_it_does_not_apply(data):
    model = DistributedGLM.from_formula("poisson ~ x", data, "poisson", partitions="site")
    with pytest.raises(UnavailableError, match="two partitions"):
        combine(model.confidence_densities()[:1]).heterogeneity()
    with pytest.warns(ModacWarning, match="trusts the model's variance"):
        model.fit(cov_type="HC0").heterogeneity()
