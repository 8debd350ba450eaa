"""Variances that are huge, not identified or poorly known, and the interval for a new group."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, stats

from modac import ConfidenceDensity, DistributedGLM, DistributedGLMResults, combine
from modac.errors import AliasWarning, ModacWarning, PrecisionWarning, SeparationWarning
from tests.helpers import MIXED

GROUPS, SIZE = 20, 8


@pytest.fixture(scope="module")
def data():
    """w, arm and the effects u and v belong to the groups. All groups have the same values of x."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(GROUPS), SIZE)
    w, u, v = rng.normal(size=(3, GROUPS))[:, g]
    x, e = np.tile(np.linspace(-2, 2, SIZE), GROUPS), rng.normal(size=len(g))
    columns = {"g": g, "x": x, "w": w, "arm": g % 2, "u": u, "v": v, "e": e, "y": x + u + e}
    return pd.DataFrame(columns).assign(count=rng.poisson(np.exp(2 + u / 2)), row=range(len(g)))


def fit(formula, data, family=None, **options):
    return DistributedGLM.from_formula(formula, data, family).fit(**options)


def studies(means, variances):
    pairs = zip(means, np.broadcast_to(variances, len(means)), strict=True)
    return [ConfidenceDensity.from_estimate(mean, variance, names="x") for mean, variance in pairs]


@pytest.mark.parametrize(("sd", "lazily"), [(1e4, False), (1e6, True), (1e9, False)])
def test_groups_far_apart_give_the_analysis_of_variance(data, sd, lazily, tmp_path):
    data = data.assign(y=data.x + sd * data.u + data.e)
    results = fit("y ~ x + w + (1 | g)", (lambda: iter([data])) if lazily else data)
    within = smf.ols("I(x + e) ~ x + C(g)", data).fit()
    between = smf.ols("y ~ w", data.groupby("g").mean()).fit()
    assert results.converged
    assert_allclose(results.scale, within.scale, rtol=1e-5)
    assert_allclose(results.cov_re.iloc[0, 0], between.scale - within.scale / SIZE, rtol=1e-6)
    assert_allclose(results.tvalues[["x", "w"]], [within.tvalues["x"], between.tvalues["w"]], 1e-5)
    results.save(tmp_path / "fit.json")
    limits = DistributedGLMResults.load(tmp_path / "fit.json").conf_int_re().loc["residual sd"]
    assert_allclose(limits / limits.estimate, [1, 0.893, 1.130], atol=1e-3)


def test_a_huge_intercept_leaves_the_slopes_as_they_are(data):
    data = data.assign(x=data.x + 3)
    near, far = (
        fit("y ~ x + (x | g)", data.assign(y=sd * data.u + data.v * data.x + data.e))
        for sd in (1e4, 1e8)
    )
    assert_allclose(np.diag(far.cov_re), np.diag(near.cov_re) * [1e8, 1], rtol=1e-3)
    assert_allclose([far.scale, far.tvalues["x"]], [near.scale, near.tvalues["x"]], rtol=1e-4)


@pytest.mark.parametrize("variance", [1e-10, 1e-24])
def test_very_precise_studies_give_the_t_test_of_their_estimates(variance):
    means = np.random.default_rng(1).normal(100, 1, 9)
    results = combine(studies(means, variance * np.arange(1, 10)), random=True, use_t=True)
    assert_allclose(results.cov_re.iloc[0, 0], means.var(ddof=1), rtol=1e-7)
    assert_allclose(results.conf_int().iloc[0], stats.ttest_1samp(means, 0).confidence_interval())
    reach = stats.t.isf(0.025, 8) * means.std(ddof=1) * np.sqrt(1 + 1 / 9)
    assert_allclose(results.prediction_interval().upper, means.mean() + reach, rtol=1e-6)


def test_one_very_precise_study_costs_no_digits():
    means = np.sin(np.arange(12))
    near, far = (
        combine(studies(means, np.r_[least, np.full(11, 0.1)]), random=True, use_t=True)
        for least in (1e-8, 1e-22)
    )
    for summary in (lambda r: r.bse, lambda r: r.conf_int_re(), lambda r: r.prediction_interval()):
        assert_allclose(summary(far), summary(near), rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"rounds": 1}])
@pytest.mark.parametrize("formula", ["u ~ x + (1 | g)", "I(u + v * x) ~ x + (x | g)"])
def test_a_response_without_variation_within_groups(data, formula, options):
    with pytest.warns(PrecisionWarning, match="one row for each partition"):
        results = fit(formula, data, **options)
    once = data.groupby("g").u.first()
    assert not results.converged
    assert_allclose([results.params.iloc[0], results.bse.iloc[0]], [once.mean(), once.sem()], 1e-5)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x + C(g) + (1 | g)", None, r"Not identified: 'sd\(Intercept\)'\."),
        ("count ~ x + C(g) + (1 | g)", "poisson", r"Not identified: 'sd\(Intercept\)'\."),
        ("y ~ x + C(g) + (x | g)", None, r"'sd\(Intercept\)', 'corr\(Intercept, x\)'\."),
        ("y ~ x * C(g) + (0 + x | g)", None, r"Not identified: 'sd\(x\)'\."),
        ("y ~ arm + (1 + arm | g)", None, r"'corr\(Intercept, arm\)', 'sd\(arm\)'\."),
        ("y ~ w + (w | g)", None, "'w' is a fixed multiple of 'Intercept'"),
        ("count ~ w + (w || g)", "poisson", "'w' is a fixed multiple of 'Intercept'"),
        ("count ~ x + (1 | row)", "negative_binomial", "too few rows.*or the Poisson family"),
    ],
)
def test_what_is_not_identified_is_named_also_after_loading(
    data, formula, family, message, tmp_path
):
    with pytest.warns(AliasWarning, match=message) as caught:
        results = fit(formula, data, family)
    results.save(tmp_path / "fit.json")
    shown = str(DistributedGLMResults.load(tmp_path / "fit.json").summary())
    (warning,) = caught
    assert "".join(str(warning.message).split()) in "".join(shown.split())


def test_groups_that_are_fixed_too_give_the_fit_without_effects(data):
    with pytest.warns(AliasWarning):
        results = fit("y ~ x + C(g) + (1 | g)", data)
    assert_allclose(results.bse, smf.ols("y ~ x + C(g)", data).fit().bse)
    assert results.prediction_interval().upper.isna().all()
    pyplot.close(results.plot_forest("Intercept"))


def test_a_variance_that_only_the_weights_tell_from_the_dispersion(data):
    twice = pd.concat([data, data.assign(x=data.x + 1, y=data.y + data.v)])
    model = DistributedGLM.from_formula("y ~ x + C(row % 2) + (1 | row)", twice)
    assert model.fit().converged
    # A fixed term takes the only contrast within a group.
    lone = pd.concat([data, twice.tail(1)]).assign(extra=[0] * len(data) + [1])
    with pytest.warns(AliasWarning, match="too few rows"):
        fit("y ~ x + extra + (1 | row)", lone)


@pytest.mark.parametrize(
    ("formula", "link", "nodes"),
    [
        ("I(x + u > 0) ~ x + (1 | g)", "Logit", None),
        ("I(x + u > 0) ~ x + (1 | g)", "Logit", 1),
        ("I(x + u > 0) ~ x + (1 | g)", "Probit", None),
        ("I(x * (1 + v) + u > 0) ~ x + (x | g)", "Logit", None),
    ],
)
def test_separation_within_groups(data, formula, link, nodes):
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    with pytest.warns(SeparationWarning) as caught:
        results = fit(formula, data.assign(x=data.e), family, nodes=nodes)
    assert [str(one.message)[:28] for one in caught] == ["Separation within partitions"]
    assert not results.converged


def test_rows_of_many_trials_that_are_fitted_closely_are_not_separated(data):
    wins = np.random.default_rng(0).binomial(500, stats.logistic.cdf(2 * data.e))
    assert fit("wins + I(500 - wins) ~ x + (1 | row)", data.assign(wins=wins), "binomial").converged


def test_terms_of_the_groups_take_degrees_of_freedom(data):
    formula, between = "y ~ w + C(g % 6)", data.groupby("g", as_index=False).mean()
    with pytest.warns(ModacWarning, match=r"about 13 degrees of freedom.*use_t=True"):
        fit(f"{formula} + x + (1 | g)", data)
    results, exact = fit(f"{formula} + x + (1 | g)", data, use_t=True), smf.ols(formula, between)
    assert_allclose(results.pvalues.drop("x"), exact.fit().pvalues, rtol=1e-6)


def test_the_interval_for_a_new_trial_is_the_integral_over_the_variance():
    means, variances = (np.array(MIXED["vaccine"][name]) for name in ("mean", "variance"))
    new = combine(studies(means, variances), random=True).prediction_interval(0.1).iloc[0]

    def integrand(log_total):
        tau2 = np.exp(log_total) - np.median(variances)
        w = 1 / (variances + tau2)
        mean, sd = w @ means / w.sum(), np.sqrt(tau2 + 1 / w.sum())
        restricted = np.exp((np.log(w).sum() - np.log(w.sum()) - w @ (means - mean) ** 2) / 2)
        inside = np.diff(stats.norm.cdf([new.lower, new.upper], mean, sd))[0]
        return restricted * np.array([inside, 1])

    inside, total = integrate.quad_vec(integrand, np.log(np.median(variances)), 10)[0]
    assert_allclose(inside / total, 0.9, rtol=1e-5)


def test_a_new_groups_slope_has_students_interval_where_slopes_are_well_known(data):
    results = fit("I(u + v * x + e / 1000) ~ x + (x | g)", data)
    slopes = data.groupby("g").v.first()
    reach = stats.t.isf(0.025, GROUPS - 1) * slopes.std() * np.sqrt(1 + 1 / GROUPS)
    new = results.prediction_interval().loc["x", ["lower", "upper"]]
    assert_allclose(new, slopes.mean() + np.array([-reach, reach]), rtol=1e-3)


def test_a_variance_estimated_at_zero_still_widens_the_interval():
    results = combine(studies(np.linspace(-0.2, 0.2, 10), 0.1), random=True)
    assert results.cov_re.iloc[0, 0] == 0
    assert results.prediction_interval().upper["x"] > 1.5 * results.conf_int().iloc[0, 1]


@pytest.mark.parametrize("least", [1e-3, 1e-20])
def test_a_few_studies_that_hold_most_of_the_information(least):
    with pytest.warns(ModacWarning, match=r"only about 1(\.\d)? degrees of freedom.*use_t=True"):
        combine(
            studies(np.linspace(0, 0.01, 12) * (np.arange(12) > 1), [least] * 2 + [1] * 10),
            random=True,
        )
