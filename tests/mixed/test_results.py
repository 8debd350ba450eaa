"""What a mixed model's results offer, and what they refuse."""

import copy
import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation import mice

from modac import DistributedGLM, DistributedGLMResults
from modac.errors import (
    AliasWarning,
    DataError,
    FormatError,
    FormulaError,
    ModacWarning,
    OptionError,
    SeparationWarning,
    UnavailableError,
)
from modac.storage import files
from tests import datasets
from tests.helpers import MIXED, assert_same, pooled
from tests.mixed.cases import assert_same_mixed, clustered, model_of


@pytest.fixture(scope="module")
def data():
    return clustered()


def fit(formula, data, family=None, **options):
    return DistributedGLM.from_formula(formula, data, family).fit(**options)


@pytest.mark.parametrize(
    ("formula", "random"),
    [
        ("x + (1 | site)", "Intercept"),
        ("(1|site) + x", ["Intercept"]),
        ("x + (1 | C(site))", "1"),
        ('x + (x | Q("site"))', ["Intercept", "x"]),
        ("x + (1 + x | factor(site))", "~x"),
        ("x + (x - 1 | site)", "x"),
        ("x + (0 + x | site)", "0 + x"),
        ("(1 + x | site) + x + z - z", True),
    ],
)
def test_the_formula_and_the_argument_agree(data, formula, random):
    model = DistributedGLM.from_formula("gaussian ~ x", data, partitions="site")
    assert_same_mixed(fit(f"gaussian ~ {formula}", data), model.fit(random=random), 1e-9)


def test_other_ways_to_write_one_model(data):
    expected = fit("poisson ~ g + (1 | site)", data, "poisson")
    dummies = fit("poisson ~ 0 + g + (1 | site)", data, "poisson")
    assert_allclose(
        [dummies.llf, *dummies.cov_re.iloc[0]], [expected.llf, *expected.cov_re.iloc[0]]
    )
    assert len(dummies.prediction_interval()) == 3
    assert list(fit("poisson ~ (1 | site)", data, "poisson").params.index) == ["Intercept"]
    apart = fit("gaussian ~ x + (1 | site) + (0 + x | site)", data)
    assert_same_mixed(apart, fit("gaussian ~ x + (x || site)", data))
    assert apart.cov_re.iloc[0, 1] == 0
    exog = pd.DataFrame({"const": 1.0, "x": data.x})
    arrays = DistributedGLM(data.gaussian, exog, partitions=data.site).fit(random="Intercept")
    assert_allclose(arrays.llf, fit("gaussian ~ x + (1 | site)", data).llf)
    assert list(arrays.cov_re) == ["const"]


def test_or_between_truth_values_is_still_or(data):
    data = data.assign(a=data.x > 0, b=data.z > 2)
    for formula in ("gaussian ~ (a | b)", "gaussian ~ a + (a | b)"):
        assert_same(fit(formula, data), pooled(formula, data))


def test_a_fixed_intercept_for_each_site_beside_a_random_slope(data):
    results = fit("gaussian ~ C(site) + x + (0 + x | site)", data)
    theirs = smf.mixedlm("gaussian ~ C(site) + x", data, re_formula="0 + x", groups="site").fit()
    assert_allclose([results.llf, results.params["x"]], [theirs.llf, theirs.fe_params["x"]], 1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_variance_of_zero_is_an_answer(family):
    rows = datasets.mixed(80)
    data = pd.concat([rows.assign(site=k) for k in range(12)])
    results, plain = (
        fit(f"{family} ~ x + (x | site)", data, family),
        fit(f"{family} ~ x", data, family),
    )
    assert results.converged
    assert not results.cov_re.to_numpy().any()
    assert not results.random_effects.to_numpy().any()
    assert_allclose([*results.params, *results.bse], [*plain.params, *plain.bse], rtol=1e-4)
    assert results.variance_test() == (0, 1, 3)
    limits = results.conf_int_re().loc["sd(Intercept)"]
    assert limits.lower == 0 < limits.upper < 0.5
    assert "on the boundary" in str(results.summary())


def test_no_overdispersion_beside_the_effects_gives_the_poisson_model():
    data = clustered(3)
    data["y"] = np.random.default_rng(0).binomial(8, stats.norm.cdf(data.site / 15 - 1))
    with pytest.warns(ModacWarning, match="no overdispersion"):
        results = fit("y ~ x + (1 | site)", data, "negative_binomial")
    assert_same_mixed(results, fit("y ~ x + (1 | site)", data, "poisson"))
    assert results.family.alpha == 0


def test_sites_with_no_event_one_row_or_none_count(data):
    extra = data.head(22).assign(site=[100] * 20 + [101, 102], binomial=0)
    extra.loc[extra.site == 102, "x"] = np.nan
    formula = "binomial ~ x + (1 | site)"
    results = fit(formula, pd.concat([data, extra]), "binomial")
    assert (results.nobs, len(results.partitions), len(results.random_effects)) == (621, 33, 32)
    assert results.random_effects.Intercept.idxmin() == 100
    assert results.random_effects_se.Intercept.idxmax() == 101
    assert results.cov_re.iloc[0, 0] > fit(formula, data, "binomial").cov_re.iloc[0, 0]


def test_few_sites_get_one_warning():
    with pytest.warns(ModacWarning, match="Only 4 partitions") as caught:
        results = fit(f"{datasets.TRIAL} + (1 | site)", datasets.trial(), "binomial")
    assert (len(caught), results.converged) == (1, True)
    assert "Only 4" in str(results.summary())


def test_aliasing_and_separation_are_reported(data):
    data = data.assign(twice=2 * data.x, sure=1 * (data.binomial * data.k == 1))
    with pytest.warns(AliasWarning, match="twice"):
        results = fit("poisson ~ x + twice + (1 | site)", data, "poisson")
    assert_allclose(
        results.bse.dropna(), fit("poisson ~ x + (1 | site)", data, "poisson").bse, 1e-4
    )
    with pytest.warns(SeparationWarning, match="sure"):
        assert not fit("binomial ~ x + sure + (1 | site)", data, "binomial").converged
    with pytest.warns(ModacWarning) as caught:
        fit("I(site > 10) ~ x + (1 | site)", data, "binomial")
    assert any("single outcome" in str(one.message) for one in caught)


def test_wald_tests_allow_for_the_effects(data):
    results = fit("poisson ~ x + g + (x | site)", data, "poisson", use_t=True)
    assert results.df_resid_inference == 29
    span = ["g[T.b]", "g[T.c]"]
    b, cov = results.params[span], results.cov_params().loc[span, span]
    assert_allclose(results.wald_test("g").statistic, b @ np.linalg.solve(cov, b) / 2)
    assert_allclose(results.simultaneous().se, results.bse[1:])
    assert results.bse["x"] > 2 * fit("poisson ~ x + g", data, "poisson").bse["x"]


def test_likelihood_ratios():
    slope, intercept = (model_of(f"sleep {n}").fit() for n in ("slope", "intercept"))
    gain = 2 * (MIXED["sleep slope reml"]["llf"] - MIXED["sleep intercept reml"]["llf"])
    tail = (stats.chi2.sf(gain, 1) + stats.chi2.sf(gain, 2)) / 2
    assert_allclose(slope.compare_lr_test(intercept), [gain, tail, 2], rtol=1e-5)
    statistic, pvalue, df = slope.compare_lr_test(model_of("sleep apart").fit())
    assert_allclose([pvalue, df], [stats.chi2.sf(statistic, 1), 1])

    herds, data = model_of("herds").fit(nodes=1), datasets.herds()
    plain = pooled("incidence + I(size - incidence) ~ C(period)", data, "binomial")
    gain = 2 * (MIXED["herds 1"]["llf"] - plain.llf)
    assert_allclose(herds.variance_test(), [gain, stats.chi2.sf(gain, 1) / 2, 1], rtol=1e-5)
    fewer = fit("cbind(incidence, size - incidence) ~ (1 | herd)", data, "binomial", nodes=1)
    gain = 2 * (herds.llf - fewer.llf)
    assert_allclose(herds.compare_lr_test(fewer), [gain, stats.chi2.sf(gain, 3), 3])
    with pytest.raises(OptionError, match="nodes=1"):
        model_of("herds").fit().compare_lr_test(fewer)
    with pytest.raises(OptionError, match="reml=False"):
        intercept.compare_lr_test(fit("Reaction ~ (1 | Subject)", datasets.sleep()))
    with pytest.raises(OptionError, match="not nested"):
        intercept.compare_lr_test(slope)
    with pytest.raises(DataError, match="different rows"):
        slope.compare_lr_test(fit("Reaction ~ Days + (1 | Subject)", datasets.sleep()[1:]))


def test_predictions_with_and_without_a_sites_effect(data):
    results, new = fit("poisson ~ x + (x | site)", data, "poisson"), data.head(6)
    own = (results.params + results.random_effects).loc[new.site].to_numpy()
    assert_allclose(results.predict(new), np.exp(own[:, 0] + own[:, 1] * new.x))
    typical = np.exp(results.params.iloc[0] + results.params.iloc[1] * new.x)
    for given in (new, [new[:2], new[2:]], new.assign(site=999)):
        assert_allclose(results.predict(given, random=False), typical)
    for given in (new[["x"]], [new[["x"]]]):
        assert_allclose(results.predict(given), typical)
    assert_allclose(results.predict([new[:2], new[2:]]), results.fittedvalues[:6])
    assert_allclose(results.resid_response, data.poisson - results.fittedvalues)
    assert results.predict(new.assign(site=np.nan)).isna().all()
    with pytest.raises(DataError, match=r"no partition 999.*random=False"):
        results.predict(new.assign(site=999))
    table = results.calibration(bins=1).table
    assert_allclose(table.predicted, results.fittedvalues.mean())
    assert_allclose(results.calibration(data, bins=1).table, table)


def test_a_predictions_error_is_that_of_hendersons_equations(data):
    results = fit("gaussian ~ x + (x | site)", data)
    x = np.column_stack([np.ones(len(data)), data.x])
    both = np.hstack([x, (np.eye(30)[data.site][:, :, None] * x[:, None]).reshape(len(x), -1)])
    information = both.T @ both / results.scale
    information[2:, 2:] += np.kron(np.eye(30), np.linalg.inv(results.cov_re))
    variances = np.einsum("ij,ji->i", both, np.linalg.solve(information, both.T))
    assert_allclose(results.get_prediction(data).se_mean, np.sqrt(variances), rtol=1e-6)
    fixed = np.einsum("ij,jk,ik->i", x, results.cov_params(), x)
    assert_allclose(results.get_prediction(data, random=False).se_mean, np.sqrt(fixed))


@pytest.mark.parametrize("name", ["sleep slope", "herds", "seizures estimated"])
def test_results_are_stored_whole(name, tmp_path):
    results = model_of(name).fit()
    results.save(tmp_path / "fit.json")
    loaded = DistributedGLMResults.load(tmp_path / "fit.json")
    for other in (loaded, pickle.loads(pickle.dumps(results)), copy.deepcopy(results)):
        assert other.summary().as_text() == results.summary().as_text()
        assert other.model.formula == results.model.formula
        pd.testing.assert_frame_equal(other.random_effects_se, results.random_effects_se)
    pd.testing.assert_frame_equal(loaded.conf_int_re(), results.conf_int_re())
    document = json.loads((tmp_path / "fit.json").read_text())
    assert document["version"] == 2
    document["random"]["densities"]["zr"].pop()
    files.write(tmp_path / "fit.json", document)
    with pytest.raises(FormatError, match="do not suit its random terms"):
        DistributedGLMResults.load(tmp_path / "fit.json")


def test_plots_and_tables(data):
    data = data.assign(site=[f"<b>$site {k}$" for k in data.site], **{"x<y": data.x})
    results = fit('poisson ~ Q("x<y") + (Q("x<y") | site)', data, "poisson")
    name = results.params.index[1]
    ax = results.plot_random_effects(name).axes[0]
    assert_allclose(ax.lines[-1].get_xdata(), results.random_effects[name].sort_values()[::-1])
    figure = results.plot_forest(name, eform=True)
    labels = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert labels == [
        *(rf"<b>\$site {k}\$" for k in range(30)),
        "Random effects",
        "Prediction interval",
    ]
    low, high = np.exp(results.prediction_interval().loc[name, ["lower", "upper"]])
    assert f"[{low:.2f}, {high:.2f}]" in [text.get_text() for text in figure.findobj(Text)]
    for one in (figure, ax.figure):
        one.savefig(io.BytesIO(), dpi=40)
    pyplot.close("all")
    for summary in (results.summary(), results.summary2()):
        assert "corr(Intercept, Q(" in summary.as_text()
        assert "x<y" not in summary.as_html()
    assert_allclose(results.heterogeneity().tau2, np.diag(results.cov_re))


def test_what_assumes_independent_rows_is_refused(data):
    results = fit("poisson ~ x + (1 | site)", data, "poisson")
    for name in ("deviance", "llnull", "score_test", "get_margeff", "to_statsmodels"):
        assert not hasattr(results, name)
    for call in (results.drop1, results.anova, results.get_influence, results.pseudo_rsquared):
        with pytest.raises(UnavailableError, match="not offered with random effects"):
            call()
    with pytest.raises(UnavailableError, match="random terms"):
        results.model.loglike(results.params)
    for call in (lambda: results.update(data), results.model.fit_regularized):
        with pytest.raises(OptionError, match="random"):
            call()
    with pytest.raises(OptionError, match="random"):
        results.model.fit_constrained("x = 0")
    assert not hasattr(fit("poisson ~ x", data, "poisson"), "cov_re")


@pytest.mark.parametrize(
    ("terms", "options", "error", "message"),
    [
        ("(1 | site) + (1 | cluster)", {}, FormulaError, "neither crossed nor nested"),
        ("(1 | site/cluster)", {}, FormulaError, "neither crossed nor nested"),
        ("(1 | site:g)", {}, FormulaError, "join them into one column"),
        ("(1 | sight)", {}, FormulaError, "sight"),
        ("(1 + z | site)", {}, OptionError, "'z' is not a term"),
        ("(z | site)", {}, FormulaError, "beside its fixed part"),
        ("(1 | site) + (x | site)", {}, OptionError, "repeat one another"),
        ("(1 | row)", {}, DataError, "too few"),
        ("(1 | one)", {}, DataError, "at least two"),
        ("one + (1 + one | site)", {}, DataError, "'one' is constant"),
        ("(1 | site)", {"random": "x"}, OptionError, "already"),
        ("(1 | site)", {"reml": True}, OptionError, "REML is for linear"),
        ("(x | site)", {"nodes": 5}, OptionError, "Laplace"),
        ("(1 | site)", {"nodes": 0}, OptionError, "from 1 to 100"),
        ("(1 | site)", {"cov_type": "HC1"}, OptionError, "cov_type does not apply"),
        ("(1 | site)", {"varying": "x"}, OptionError, "varying"),
        ("(1 | site)", {"scale": "X2"}, OptionError, "scale='X2'"),
        ("(1 | site)", {"curvature": True}, OptionError, "curvature"),
        ("(1 | site)", {"maxiter": 0}, OptionError, "must take steps"),
        ("z", {"nodes": 5}, OptionError, "only to a model with random terms"),
        ("z", {"random": "(1 | site)"}, OptionError, "terms alone"),
        ("z", {"random": []}, OptionError, "must name terms"),
    ],
)
def test_refusals(data, terms, options, error, message):
    data = data.assign(row=np.arange(len(data)), one=1.0)
    with pytest.raises(error, match=message):
        fit(f"binomial ~ x + {terms}", data, "binomial", **options)


def test_the_groups_are_the_partitions(data):
    with pytest.raises(OptionError, match="Leave out partitions"):
        DistributedGLM.from_formula("gaussian ~ x + (1 | site)", data, partitions="cluster")
    with pytest.warns(ModacWarning, match="No convergence after 2 rounds"):
        assert not fit("binomial ~ x + (1 | site)", data, "binomial", maxiter=1).converged


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_multiple_imputation_passes_on_its_start(data, family):
    data, formula = data[[family, "x", "z", "site"]] * 1.0, f"{family} ~ x + (1 | site)"
    expected = fit(formula, data, family)
    # Only a variable outside the model is imputed, so every fit is the same.
    gaps = mice.MICEData(data.assign(z=data.z.where(data.index > 5)))
    found = mice.MICE(formula, DistributedGLM, gaps, 0, {"family": family}).fit(0, 2)
    assert_allclose([*found.params, *found.bse], [*expected.params, *expected.bse], rtol=1e-4)
