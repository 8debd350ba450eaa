import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from modac import ConfidenceDensity, DistributedGLM, combine, simulate
from modac.curvature import correction
from modac.curvature.remainder import Cumulant
from modac.errors import AliasWarning, ConvergenceWarning, OptionError
from tests import datasets
from tests.helpers import assert_close_to, assert_same, pooled


def distance(results, oracle):
    return np.abs((results.params - oracle.params) / oracle.bse).max()


def cumulant_sum(groups, factors, logistic, beta):
    """M from its definition, with each group's covariance written out in full."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    t = np.append(beta, 1.0) if logistic else np.append(beta - groups.anchor, 0.0)
    total = 0.0
    for n, mean, sd in zip(groups.weight, groups.mean, groups.sd, strict=True):
        cov = groups.correlation * np.outer(sd, sd)
        for span in factors:
            cov[np.ix_(span, span)] = np.diag(mean[span]) - np.outer(mean[span], mean[span])
        eta = mean @ t + np.sqrt(t @ cov @ t) * nodes
        total += n * (np.logaddexp(0, eta) if logistic else np.exp(eta)) @ weights / weights.sum()
    return total


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_gradient_and_hessian_equal_numerical_derivatives(data, family):
    model = DistributedGLM.from_formula(
        f"{family} ~ x + z + g + h", data, family, partitions=2, offset="o"
    )
    parts = [
        d._sums.sketch.groups[0] for d in model.confidence_densities(curvature=True, min_group=150)
    ]
    factors, logistic = model._spec.indicator_sets, family == "binomial"
    cumulant, beta = (
        Cumulant(parts, factors, logistic, np.zeros(6)),
        np.array([0.3, -0.5, 0.8, 0.4, 0.6, -0.3]),
    )

    def derivative(function):
        return (
            np.array([function(beta + step) - function(beta - step) for step in 1e-5 * np.eye(6)])
            / 2e-5
        )

    at = cumulant.at(beta)
    assert_allclose(
        at.gradient,
        derivative(lambda b: sum(cumulant_sum(g, factors, logistic, b) for g in parts)),
        rtol=1e-6,
    )
    assert_allclose(at.hessian, derivative(lambda b: cumulant.at(b).gradient), rtol=1e-6, atol=1e-6)
    pulls = [
        Cumulant([g], factors, logistic, np.zeros(6)).at(g.anchor).hessian @ (beta - g.anchor)
        for g in parts
    ]
    assert_allclose(cumulant.at(None).pull_from_anchors(beta), sum(pulls), rtol=1e-9)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_one_pass_is_close_where_the_papers_estimate_is_not(family):
    data, _ = simulate(15_000, 60, family, rho=0, seed=2)
    model = DistributedGLM(data.y, sm.add_constant(data.drop(columns="y")), family, partitions=40)
    oracle, corrected = model.fit(method="mle"), model.fit(rounds=1, curvature=True)
    with pytest.warns(ConvergenceWarning, match="one round biases"):
        assert distance(model.fit(rounds=1), oracle) > 1
    assert distance(corrected, oracle) < 0.2
    assert_allclose(corrected.bse, oracle.bse, rtol=0.02)


@pytest.mark.parametrize("response", ["severe", "died"])
def test_crashes_by_sampling_unit(crashes, response):
    formula = datasets.CRASH.replace("severe", response)
    model = DistributedGLM.from_formula(formula, crashes, "binomial", partitions="unit")
    assert (
        distance(model.fit(rounds=1, curvature=True), pooled(formula, crashes, "binomial")) < 0.25
    )


@pytest.mark.parametrize(
    ("formula", "family", "roles"),
    [
        ("wins + losses ~ x + z + g", "binomial", {"offset": "shift"}),
        ("binomial ~ 0 + g + x", "binomial", {"freq_weights": "f"}),
        ("poisson ~ x + z + g", "poisson", {"exposure": "time", "var_weights": "w"}),
        ("poisson ~ year + I(year**2)", "poisson", {}),
    ],
)
def test_offsets_weights_and_counts(data, formula, family, roles):
    data = data.assign(shift=5 * data.o, year=1990 + data.cluster)
    model = DistributedGLM.from_formula(formula, data, family, partitions=12, **roles)
    results, oracle = model.fit(rounds=1, curvature=True), model.fit(method="mle")
    assert distance(results, oracle) < min(0.1, distance(model.fit(rounds=1), oracle) / 2)
    assert_same(combine(model.confidence_densities(curvature=True)), results, 1e-12)
    assert_close_to(model.fit(curvature=True), oracle)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_with_site_intercepts_and_a_site_without_events(data, family):
    data.loc[data.cluster == 3, family] = 0
    model = DistributedGLM.from_formula(f"{family} ~ x + z + g", data, family, partitions="cluster")
    results, oracle = (
        model.fit(rounds=1, curvature=True, varying="Intercept"),
        model.fit(varying="Intercept"),
    )
    assert distance(results, oracle) < min(
        0.15, distance(model.fit(rounds=1, varying="Intercept"), oracle) / 2
    )
    assert_allclose(results.varying_params, oracle.varying_params, atol=0.1)


def test_an_aliased_column_stays_out(data):
    model = DistributedGLM.from_formula(
        "poisson ~ x + z + I(x + z)", data, "poisson", partitions=12
    )
    with pytest.warns(AliasWarning):
        results = model.fit(rounds=1, curvature=True)
    assert distance(results, pooled("poisson ~ x + z", data, "poisson")) < 0.1
    assert np.isnan(results.params["I(x + z)"])


@pytest.mark.parametrize(("n", "least"), [(4, 5), (9, 5), (300, 5), (300, 40), (20_000, 5)])
def test_groups_are_bounded_in_number_and_never_small(n, least, tmp_path):
    model = DistributedGLM.from_formula(
        "poisson ~ x + z", datasets.mixed(n), "poisson", partitions=1
    )
    (density,) = model.confidence_densities(curvature=True, min_group=least)
    density.save(tmp_path / "a.json")
    sizes = ConfidenceDensity.load(tmp_path / "a.json")._sums.sketch.groups[0].rows
    assert len(sizes) <= 64
    assert (sizes >= least).all()
    assert sizes.sum() == (n if n >= least else 0)
    assert density.mean.equals(model.confidence_densities()[0].mean)


def test_a_failed_solve_warns_and_gives_the_papers_estimate(data, monkeypatch):
    model = DistributedGLM.from_formula("binomial ~ x + g", data, "binomial", partitions="site")
    hessian = correction._Batch._missed.func
    monkeypatch.setattr(
        correction._Batch, "_missed", property(lambda batch: hessian(batch) - 1e6 * np.eye(4))
    )
    with pytest.warns(ConvergenceWarning, match="paper's uncorrected estimate"):
        results = model.fit(rounds=1, curvature=True)
    assert_same(results, model.fit(rounds=1), 1e-13)
    assert not hasattr(results, "doubtful")


def test_the_summary_says_when_to_doubt_it(data):
    model = DistributedGLM.from_formula("poisson ~ x + z", data, "poisson", partitions=4)
    trusted = model.fit(rounds=1, curvature=True)
    assert trusted.doubtful == []
    assert "doubts no coefficient" in " ".join(str(trusted.summary()).split())
    assert_allclose(
        trusted.heterogeneity().statistic, model.fit(rounds=1).heterogeneity().statistic
    )

    data["skewed"] = np.exp(2.5 * data.x)
    model = DistributedGLM.from_formula("poisson ~ skewed + z", data, "poisson", partitions=30)
    doubted = model.fit(rounds=1, curvature=True, min_group=10)
    assert doubted.doubtful
    assert distance(doubted, model.fit()) > 0.25
    assert "Another round is advisable for" in " ".join(str(doubted.summary()).split())


def test_where_it_does_not_apply(data):
    linear = DistributedGLM.from_formula("gaussian ~ x", data, partitions=3)
    assert_same(linear.fit(rounds=1, curvature=True), pooled("gaussian ~ x", data))
    with pytest.raises(OptionError, match="logistic and Poisson"):
        DistributedGLM.from_formula("positive ~ x", data, "gamma").fit(rounds=1, curvature=True)
    model = DistributedGLM.from_formula("poisson ~ x", data, "poisson", partitions=3)
    for options, message in (
        ({"min_group": 9}, "only with"),
        ({"curvature": True, "min_group": 1}, "3 or more"),
        ({"curvature": True, "method": "meta"}, "corrects method='modac'"),
    ):
        with pytest.raises(OptionError, match=message):
            model.fit(rounds=1, **options)
    with pytest.raises(OptionError, match="would lose"):
        combine(model.confidence_densities(curvature=True), contrast="x")
