import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.genmod import families

from modac import DistributedGLM, DistributedGLMResults
from modac.errors import ModacWarning, OptionError
from tests import datasets
from tests.helpers import ANALYSIS, assert_same

FORMULA, R = "Days ~ Eth + Sex + Age + Lrn", ANALYSIS["negbin"]


def model(formula=FORMULA, data=None, family="negative_binomial", **options):
    return DistributedGLM.from_formula(
        formula, datasets.absences() if data is None else data, family, **options
    )


def assert_as_in_r(results, expected, rtol):
    names = [
        name.replace("[T.", "").rstrip("]").replace("Intercept", "(Intercept)")
        for name in results.params.index
    ]
    assert_allclose(results.params, [expected["coef"][name] for name in names], atol=rtol)
    assert_allclose(results.bse, [expected["se"][name] for name in names], rtol=rtol)
    assert_allclose(1 / results.family.alpha, expected["theta"], rtol=rtol)
    assert_allclose(
        results.alpha_se * expected["theta"] ** 2, expected["theta_se"], rtol=max(rtol, 1e-4)
    )
    for name in ("llf", "aic", "deviance", "null_deviance"):
        assert_allclose(getattr(results, name), expected[name], rtol=rtol)
    assert results.converged


def test_it_is_glm_nb_on_every_source(anywhere):
    results = model(data=anywhere(datasets.absences())).fit()
    assert_as_in_r(results, R["plain"], 1e-6 if anywhere.kind == "memory" else 2e-4)
    assert "alpha estimated as 0.784" in " ".join(str(results.summary()).split())


def test_weights_and_an_exposure():
    data = datasets.absences()
    data = data.assign(w=1 + (data.index + 1) % 3, t=1 + (data.index + 1) % 4)
    assert_as_in_r(model(data=data, var_weights="w", exposure="t").fit(), R["weighted"], 1e-6)


def test_likelihood_ratios_estimate_alpha_in_each_model_and_drop1_holds_it():
    full, (df, statistic, pvalue) = model().fit(), R["lr"]
    assert_allclose(
        full.compare_lr_test(model("Days ~ Eth + Sex").fit()), (statistic, pvalue, df), 1e-6
    )
    assert_allclose(full.drop1().statistic, R["drop1"], rtol=1e-5)


def test_poisson_lies_on_the_boundary(data):
    data["y"] = np.random.default_rng(0).poisson(data.positive / 2)
    full, small = (
        model("y ~ x", data, family).fit() for family in ("negative_binomial", "poisson")
    )
    statistic = 2 * (full.llf - small.llf)
    assert_allclose(full.compare_lr_test(small), (statistic, stats.chi2.sf(statistic, 1) / 2, 1))


def test_without_overdispersion_it_says_so_and_is_poisson(data, tmp_path):
    with pytest.warns(ModacWarning, match="no overdispersion"):
        results = model("wins ~ x + k", data).fit()
    assert_same(results, model("wins ~ x + k", data, "poisson").fit())
    results.save(tmp_path / "results.json")
    for one in (results, DistributedGLMResults.load(tmp_path / "results.json")):
        assert one.family.alpha == 0
        assert np.isnan(one.alpha_se)
        assert "no overdispersion" in str(one.summary())


@pytest.mark.parametrize("seed", range(12))
def test_alpha_maximises_the_likelihood(seed):
    rng = np.random.default_rng(seed)
    alpha, size, n = 10.0 ** rng.uniform(-3, 1.5), 10.0 ** rng.uniform(0, 5), 300
    x = rng.normal(size=n)
    y = rng.poisson(size * np.exp(0.3 * x) * rng.gamma(1 / (alpha + 1 / size), alpha + 1 / size, n))
    results = model("y ~ x", pd.DataFrame({"y": y, "x": x})).fit()

    def loss(point):
        theta, mu = np.exp(-point[2]), np.exp(point[0] + point[1] * x)
        return -stats.nbinom.logpmf(y, theta, theta / (theta + mu)).sum()

    point = np.append(results.params, np.log(results.family.alpha))
    assert results.converged
    assert_allclose(-loss(point), results.llf, rtol=1e-8)
    assert optimize.minimize(loss, point, method="Nelder-Mead").fun > loss(point) - 1e-6


def test_varying_intercepts_and_constraints():
    data = datasets.absences()
    oracle = smf.negativebinomial("Days ~ Eth + Sex + Age", data).fit(
        method="bfgs", gtol=1e-9, maxiter=500, disp=0
    )
    for results in (
        model("Days ~ Eth + Sex", partitions="Age").fit(varying="Intercept"),
        model().fit_constrained("Lrn[T.SL] = 0"),
    ):
        assert_allclose(results.family.alpha, oracle.params["alpha"], rtol=1e-4)
        assert_allclose(results.params["Eth[T.N]"], oracle.params["Eth[T.N]"], rtol=1e-4)
        assert_allclose(results.aic, oracle.aic, rtol=1e-8)


def test_what_needs_a_fixed_alpha_is_refused():
    data = datasets.absences()
    for attempt in (
        lambda: model().fit(rounds=1),
        lambda: model("Days ~ rownames", iter([data])).fit(),
        model().confidence_densities,
        model().fit_regularized,
        lambda: model().fit().update(data),
    ):
        with pytest.raises(OptionError, match=r"NegativeBinomial\(alpha="):
            attempt()


def test_a_summary_notes_strong_overdispersion(data):
    def is_noted(formula, rows, family, fit=None, **roles):
        return "Overdispersion" in str(
            model(formula, rows, family, **roles).fit(**fit or {}).summary()
        )

    herds = datasets.herds().eval("share = incidence / size")
    assert is_noted(FORMULA, None, "poisson")
    assert is_noted("cbind(incidence, size - incidence) ~ C(period)", herds, "binomial")
    assert is_noted("share ~ C(period)", herds, "binomial", var_weights="size")
    assert not is_noted(FORMULA, None, "poisson", {"scale": "X2"})
    assert not is_noted(FORMULA, None, "poisson", {"cov_type": "HC0"})
    assert not is_noted("poisson ~ x + z + g", data, "poisson")
    assert not is_noted("binomial ~ x", data, "binomial", var_weights="k")


def profile_maximum(formula, data):
    """The highest point of the profile likelihood on a fine grid, by statsmodels' fits."""
    alphas = np.geomspace(1e-4, 20, 40)
    fits = (smf.glm(formula, data, family=families.NegativeBinomial(alpha=a)).fit() for a in alphas)
    return max(fit.llf for fit in fits)


@pytest.mark.parametrize("seed", [3, 21, 77, 104])
def test_alpha_is_the_global_maximum_with_a_skewed_covariate(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 0.8, 40)
    data = pd.DataFrame({"x": x, "y": rng.negative_binomial(2, 2 / (2 + np.exp(0.3 + 0.6 * x)))})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert model("y ~ x", data).fit().llf >= profile_maximum("y ~ x", data) - 1e-6


def test_two_huge_counts_do_not_hide_the_overdispersion():
    counts = np.random.default_rng(11).negative_binomial(1, 0.2, 60)
    towns = np.repeat(["a", "b", "c"], [30, 30, 2])
    data = pd.DataFrame({"town": towns, "y": [*counts, 19700, 20300]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = model("y ~ town", data).fit()
    assert results.family.alpha == pytest.approx(0.9148255, rel=1e-3)  # MASS::glm.nb


@pytest.mark.parametrize("seed", range(3))
def test_alpha_is_at_its_best_on_the_edge_of_the_identity_link(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=300)
    data = pd.DataFrame({"x": x, "y": rng.poisson(10 * np.exp(x) * rng.gamma(0.05, 20, 300))})
    free = model("y ~ x", data)
    free.family.link = families.links.Identity()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = free.fit()
        for alpha in results.family.alpha * np.array([0.9, 1.1]):
            fixed = families.NegativeBinomial(families.links.Identity(), alpha)
            assert results.llf > model("y ~ x", data, fixed).fit().llf
    assert results.llf > results.llnull


@pytest.mark.parametrize("alpha, is_from_subsample", [(0.8, True), (0.02, False)])
@pytest.mark.parametrize("exposure", [None, "t"])
def test_much_data_give_the_same_maximum_by_a_subsample(alpha, is_from_subsample, exposure, caplog):
    rng, n = np.random.default_rng(0), 60_000
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.integers(40, size=n)})
    data = data.assign(t=rng.uniform(1, 2, n), w=rng.integers(3, size=n))
    mean = np.exp(0.3 * data.x + data.g / 40) * data.t
    data["y"] = rng.poisson(mean * rng.gamma(1 / alpha, alpha, n))
    with caplog.at_level("INFO", "modac"):
        results = model("y ~ x + C(g)", data, freq_weights="w", exposure=exposure).fit()
    assert ("alpha is far from Poisson's" in caplog.text) == is_from_subsample

    def loglike(mu, alpha):
        return data.w @ stats.nbinom.logpmf(data.y, 1 / alpha, 1 / (1 + alpha * mu))

    # At a maximum, the likelihood is the same a short step to either side, to second order.
    mu, found, step = results.predict(data), results.family.alpha, results.alpha_se / 10
    assert_allclose(results.llf, loglike(mu, found), rtol=1e-9)
    assert abs(loglike(mu, found + step) - loglike(mu, found - step)) < 2e-4
    score = (data.w * (data.y - mu) / (1 + found * mu)).to_numpy()
    assert np.abs([score @ data.x, *np.bincount(data.g, score)]).max() < 0.01

    times = data.t if exposure else 1.0
    null = optimize.minimize(
        lambda point: -loglike(np.exp(point[0]) * times, np.exp(point[1])) / n, [0.5, -0.5]
    )
    assert_allclose(results.llnull, -n * null.fun, rtol=1e-8)
