"""Densities from any fit, and their combination with random effects, against metafor."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

from modac import ConfidenceDensity, DistributedGLM, DistributedGLMResults, combine, sites
from modac.cli import main
from modac.errors import DataError, FormatError, OptionError, UnavailableError
from tests import datasets
from tests.helpers import MIXED, assert_same, pooled

pytestmark = pytest.mark.filterwarnings("ignore:Only [2-9] partitions")
from_estimate, from_results = ConfidenceDensity.from_estimate, ConfidenceDensity.from_results


def vaccine():
    trials = zip(MIXED["vaccine"]["mean"], MIXED["vaccine"]["variance"], strict=True)
    return [
        from_estimate(mean, variance, names="bcg", label=f"trial {k + 1}", ratio="risk ratio")
        for k, (mean, variance) in enumerate(trials)
    ]


def gums():
    for trial, rows in pd.DataFrame(MIXED["gums"]).groupby("trial"):
        cov = pd.DataFrame(rows[["v1i", "v2i"]].to_numpy(), rows.outcome, rows.outcome)
        mean = rows.set_index("outcome").yi.sort_index(ascending=trial % 2 == 1)
        yield from_estimate(mean, cov, label=trial)


def texts(figure):
    found = [text.get_text() for text in figure.findobj(Text)]
    pyplot.close(figure)
    return found


@pytest.mark.parametrize("method", ["REML", "ML"])
@pytest.mark.parametrize("test", ["z", "knha"])
def test_one_coefficient_as_rma(method, test):
    expected = MIXED[f"vaccine {method} {test}"]
    results = combine(vaccine(), random="bcg", reml=method == "REML", use_t=test == "knha")
    ours = [results.params, results.bse, results.pvalues, results.cov_re.iloc[0]]
    theirs = [expected[name] for name in ("coef", "se", "pvalue", "tau2")]
    assert_allclose(np.ravel(ours), theirs, rtol=1e-7)
    assert_allclose(results.conf_int().iloc[0], expected["limits"], rtol=1e-7)
    # metafor's interval for a new trial takes the variance between trials as known.
    new, critical = (
        results.prediction_interval().iloc[0],
        np.diff(expected["limits"]) / 2 / theirs[1],
    )
    assert_allclose(new.estimate + critical * new.sd * np.array([-1, 1]), expected["new"], 1e-7)
    assert_allclose(results.random_effects.bcg, expected["effects"], rtol=1e-6)
    assert_allclose(results.heterogeneity().statistic, expected["q"])
    shown = texts(results.plot_forest("bcg", eform=True))
    assert [text for text in shown if text[-1:] == "%"][:13] == [
        f"{weight:.1f}%" for weight in expected["weights"]
    ]
    assert "Risk ratio" in shown


def test_heterogeneity_and_the_interval_of_tau():
    test = combine(vaccine()).heterogeneity()
    assert_allclose([test.i2, test.terms.i2.bcg], MIXED["vaccine_i2"])
    assert_allclose([test.tau2.bcg, test.terms.tau2.bcg], MIXED["vaccine REML z"]["tau2"])
    limits = combine(vaccine(), random=True).conf_int_re().iloc[0, 1:]
    assert_allclose(limits, MIXED["vaccine_profile"], rtol=1e-3)
    same = combine([from_estimate(1.0, 0.5) for _ in range(3)], random=True)
    assert (same.cov_re.iloc[0, 0], same.heterogeneity().i2, same.heterogeneity().tau2.x1) == (
        0,
        0,
        0,
    )
    assert list(same.partitions.label) == [0, 1, 2]


def test_a_linear_models_tau2_is_not_hidden_in_its_dispersion():
    model = DistributedGLM.from_formula("Reaction ~ Days", datasets.sleep(), partitions="Subject")
    expected = np.diag(MIXED["sleep slope reml"]["cov_re"])  # which balanced data make equal
    assert_allclose(model.fit().heterogeneity().tau2, expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_several_coefficients_as_rma_mv(method):
    expected = MIXED[f"gums {method}"]
    results = combine(gums(), random=True, reml=method == "REML")
    assert list(results.params.index) == ["AL", "PD"]
    assert_allclose([results.params, results.bse], [expected["coef"], expected["se"]], rtol=1e-5)
    assert_allclose(results.cov_re, expected["cov_re"], rtol=1e-4)
    knapp = combine(gums(), random=True, reml=method == "REML", use_t=True)
    assert_allclose(knapp.bse, results.bse * np.sqrt(expected["knapp"]), rtol=1e-4)
    assert knapp.df_resid_inference == 8


def test_one_of_several_coefficients_at_random():
    results, expected = combine(gums(), random="AL"), MIXED["gums one"]
    assert_allclose([results.params, results.bse], [expected["coef"], expected["se"]], rtol=1e-5)
    assert_allclose(results.cov_re, expected["tau2"], rtol=1e-4)


def test_a_density_is_its_mean_and_information(tmp_path):
    mean, cov = pd.Series({"a": 1.0, "b": -2e6}), np.array([[0.5, 1e5], [1e5, 3e12]])
    given = from_estimate(mean, cov, label="north", nobs=40)
    given.save(tmp_path / "north.json")
    inverse = from_estimate(dict(mean), information=np.linalg.inv(cov))
    stored = ConfidenceDensity.load(tmp_path / "north.json"), pickle.loads(pickle.dumps(given))
    for density in (given, inverse, *stored):
        assert_allclose(density.mean, mean)
        assert_allclose(density.cov, cov)
        assert_allclose(density.logpdf(mean), -np.log(np.linalg.det(2 * np.pi * cov)) / 2)
    assert (given.label, given.nobs, given.scale) == ("north", 40, 1)
    flat = from_estimate({"b": 0.0, "a": 3.0}, information=np.diag([0, 2.0]))
    assert flat.mean.isna().tolist() == [True, False]
    assert_allclose(combine([given, flat]).params["a"], 2.0)


@pytest.mark.parametrize(
    ("mean", "cov", "message"),
    [
        ([1, 2], [[1, 2], [2, 1]], "not positive definite"),
        ([1, 2], [[1, 1], [1, 1]], "not positive definite"),
        ([1, 2], [[1, 0.5], [0, 1]], "not symmetric"),
        ([1, 2], [[1, 0], [0, -1]], "not positive for 'x2'"),
        (1, 0, "not positive"),
        ([1, 2], [1, 1], "2 by 2 matrix"),
        ([1, np.nan], np.eye(2), "'x2' is missing"),
        ([1, 2], [[1, np.inf], [np.inf, 1]], "missing or infinite"),
        (["a", "b"], np.eye(2), "numbers only"),
        ({"a": 1, "b": 2}, pd.DataFrame(np.eye(2), ["a", "c"], ["a", "c"]), "the coefficients are"),
    ],
)
def test_what_is_no_estimate_is_refused(mean, cov, message):
    with pytest.raises(DataError, match=f"Partition 'north'.*{message}"):
        from_estimate(mean, cov, label="north")


@pytest.mark.parametrize(
    ("fit", "ratio"),
    [
        (lambda d: smf.logit("binomial ~ x + g", d).fit(disp=0), "odds ratio"),
        (lambda d: smf.ols("gaussian ~ x + g", d).fit(cov_type="HC1"), None),
        (lambda d: smf.phreg("positive ~ x + g", d, status=d.binomial).fit(), "hazard ratio"),
        (
            lambda d: smf.gee("poisson ~ x", "cluster", d, family=sm.families.Poisson()).fit(),
            "rate",
        ),
        (lambda d: smf.mixedlm("I(gaussian + k) ~ x", d, groups="k").fit(), None),
        (lambda d: DistributedGLM.from_formula("poisson ~ x", d, "poisson").fit(), "rate ratio"),
    ],
)
def test_any_statsmodels_fit(data, fit, ratio, tmp_path):
    fits = {label: fit(rows) for label, rows in data.groupby("h")}
    results = combine([from_results(one, label=label) for label, one in fits.items()])
    p = len(results.params)
    weights = [np.linalg.inv(np.asarray(one.cov_params())[:p, :p]) for one in fits.values()]
    pull = sum(
        w @ np.asarray(one.params)[:p] for w, one in zip(weights, fits.values(), strict=True)
    )
    assert_allclose(results.params, np.linalg.solve(sum(weights), pull))
    assert_allclose(results.cov_params(), np.linalg.inv(sum(weights)))
    assert (results.nobs, "x" in results.params) == (len(data), True)
    results.save(tmp_path / "fit.json")
    loaded = DistributedGLMResults.load(tmp_path / "fit.json")
    assert (ratio or "made elsewhere") in str(loaded.summary(eform=bool(ratio)))
    with pytest.raises(UnavailableError, match="made elsewhere"):
        loaded.predict(data)


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_a_site_that_runs_r_takes_part(data, family):
    formula, options = f"{family} ~ x + C(g)", {"method": "meta"}
    options |= {"scale": "partition"} if family == "gaussian" else {}
    model = DistributedGLM.from_formula(formula, data, family, partitions="site")
    theirs = pooled(formula, data[data.site == 0], family)
    names = ["(Intercept)", "factor(g)b", "factor(g)c", "x"]
    foreign = from_estimate(theirs.params[::-1], theirs.cov_params(), names=names[::-1], label=0)
    results = combine([foreign, *model.confidence_densities(**options)[1:]])
    expected = model.fit(**options)
    assert_allclose([results.params, results.bse], [expected.params, expected.bse], rtol=1e-5)
    assert_allclose(results.wald_test("C(g)").statistic, expected.wald_test("C(g)").statistic, 1e-4)
    assert_allclose(results.predict(data), expected.predict(data), rtol=1e-4, atol=1e-6)
    with pytest.raises(OptionError, match="pass a list"):
        combine(iter([*model.confidence_densities(**options)[1:], foreign]))


def test_other_covariates_need_a_contrast(data):
    formulas = ["binomial ~ x + g", "binomial ~ z + g + x", "binomial ~ g + x + k"]
    parts = [(formula, data[data.site == k]) for k, formula in enumerate(formulas)]
    fits = [pooled(formula, rows, "binomial") for formula, rows in parts]
    own = [
        DistributedGLM.from_formula(formula, {k: rows}, "binomial").confidence_densities(
            method="meta"
        )[0]
        for k, (formula, rows) in enumerate(parts)
    ]
    foreign = [from_results(fit, label=k) for k, fit in enumerate(fits)]
    weights = np.array([fit.bse.x**-2 for fit in fits])
    for densities in (own, foreign, [foreign[0], *own[1:]]):
        with pytest.raises(DataError, match=r"only one has the coefficients.*contrast="):
            combine(densities)
        results = combine(densities, "x")
        assert_allclose(
            results.params, weights @ [fit.params.x for fit in fits] / weights.sum(), 1e-5
        )
        assert_allclose(results.bse, weights.sum() ** -0.5, rtol=1e-5)
    with pytest.raises(OptionError, match="must name"):
        combine(own, np.eye(4)[1])
    assert_same(combine([own[0], *foreign[1:]], "g"), combine(own, "g"), 1e-5)
    assert combine(own, "g", random="g").cov_re.shape == (2, 2)
    with pytest.raises(DataError, match="Partition 0 has no coefficient 'z'"):
        combine([own[1], own[0]], "z")


def test_estimates_that_do_not_belong_together(data):
    fits = [pooled("binomial ~ x", data, family) for family in ("binomial", "gaussian")]
    with pytest.raises(DataError, match="means another thing"):
        combine([from_results(fit, label=k) for k, fit in enumerate(fits)])
    one = from_estimate(1.0, 1.0)
    for twice in ([one, one], [from_estimate(1.0, 1.0, label="a") for _ in range(2)]):
        with pytest.raises(DataError, match="given twice"):
            combine(twice)
    with pytest.raises(OptionError, match="nobs"):
        combine(vaccine(), use_t=True)
    with pytest.raises(OptionError, match="either cov or information"):
        from_estimate(1.0)
    with pytest.raises(OptionError, match="results of a fit"):
        from_results(fits[0].model)


@pytest.mark.parametrize(
    "text",
    [
        '"","estimate","(Intercept)","x"\n"(Intercept)",1.5,0.25,-0.1\n"x",2,-0.1,1\n',
        '"";"estimate";"(Intercept)";"x"\r\n"(Intercept)";1,5;0,25;-0,1\r\n"x";2;-0,1;1\r\n',
        "coef\t(Intercept)\tx\n(Intercept)\t1.5\t0.25\t-0.1\nx\t2\t-0.1\t1\n",
        "\ufeffterm,x,(Intercept),b\n(Intercept),-1e-1,.25,1.5\n\nx,1,-0.1,2\n",
    ],
)
def test_a_plain_csv(text, tmp_path):
    (tmp_path / "north.csv").write_text(text, "utf-8", newline="")
    density = ConfidenceDensity.load(tmp_path / "north.csv")
    assert (density.label, dict(density.mean)) == ("north", {"(Intercept)": 1.5, "x": 2})
    assert_allclose(density.cov, [[0.25, -0.1], [-0.1, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("term,estimate,se\na,1,1\nb,2,1\n", "one column of the covariance"),
        ("y,x\n1,2\n3,4\n", "one row for each coefficient"),
        ("", "one row for each coefficient"),
        (",estimate,a,b\na,1,1,2\nb,1,2,1\n", "not positive definite"),
        (",estimate,a,b\na,1,1,NA\nb,NA,NA,NA\n", "'b' is missing"),
        (",estimate,a\na,high,1\n", "numbers only"),
        ("term,estimate,se\na,1,-1\n", "not positive"),
    ],
)
def test_a_csv_that_is_no_estimate(text, message, tmp_path):
    (tmp_path / "north.csv").write_text(text)
    with pytest.raises(FormatError, match=rf"north\.csv: .*{message}"):
        ConfidenceDensity.load(tmp_path / "north.csv")


def test_the_shell_combines_csv_files_with_summaries(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        assert main(["combine", *words, "--format", "json"]) == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    names = [f"{k}.csv" for k in range(13)]
    for name, trial in zip(names, vaccine(), strict=True):
        row = f"bcg,{trial.mean.bcg},{np.sqrt(trial.cov.bcg.bcg)}"
        (tmp_path / name).write_text(f"term,estimate,Std. Error\n{row}\n")
    found = run(*names, "--random", "bcg", "--use-t", "--heterogeneity", "--forest", "bcg", "f.png")
    assert_allclose(found["pvalues"]["bcg"], MIXED["vaccine REML knha"]["pvalue"])
    assert_allclose(found["heterogeneity"][0]["i2"], MIXED["vaccine_i2"])

    plan = sites.plan("binomial ~ x", family="binomial", method="meta")
    sites.site(plan, data[data.h == "no"], name="no").save("no.json")
    fit = pooled("binomial ~ x + z", data[data.h == "yes"], "binomial")
    pd.concat([fit.params.rename("estimate"), fit.cov_params()], axis=1).to_csv("yes.csv")
    expected = combine([ConfidenceDensity.load("no.json"), from_results(fit)], "x")
    assert_allclose(run("no.json", "yes.csv", "--contrast", "x")["bse"]["x"], expected.bse)
    for more, message in (
        ((), "contrast"),
        (("no.json",), "twice"),
        (("--contrast", "x", "--next", "p.json"), "--next"),
    ):
        assert main(["combine", "no.json", "yes.csv", *more]) == 2
        assert message in capsys.readouterr().err


def test_the_forest_shows_the_partitions_own_estimates_or_says_otherwise():
    data = datasets.melanoma()
    formula = "deaths ~ uvb"
    options = {"partitions": "nation", "exposure": "expected"}
    results = DistributedGLM.from_formula(formula, data, "poisson", **options).fit()
    own = [
        pooled(formula, rows, "poisson", exposure="expected") for _, rows in data.groupby("nation")
    ]
    figure = results.plot_forest("uvb")
    points = figure.axes[0].collections[1].get_offsets()[:, 0]
    assert_allclose(points, [fit.params.uvb for fit in own], atol=1e-5)
    shown = "\n".join(texts(figure)).replace("\N{MINUS SIGN}", "-")
    low, high = own[2].params.uvb + stats.norm.ppf([0.025, 0.975]) * own[2].bse.uvb
    assert f"[{low:.3f}, {high:.3f}]" in shown
    assert "the partition's own estimate." in shown
    assert "one Newton step" in "".join(
        texts(pickle.loads(pickle.dumps(results)).plot_forest("uvb"))
    )


def test_a_density_that_was_saved_under_a_tables_name_still_opens(tmp_path):
    density = ConfidenceDensity.from_estimate({"x": 1.5}, 0.04, label="north")
    density.save(tmp_path / "a.csv")
    loaded = ConfidenceDensity.load(tmp_path / "a.csv")
    assert (loaded.label, loaded.mean["x"]) == ("north", 1.5)
