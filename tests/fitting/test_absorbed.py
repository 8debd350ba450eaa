"""Absorbed fixed effects, against pyfixest and against the model with dummies."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod.families import links

import modac
from modac import DistributedGLM, DistributedGLMResults
from modac.cli import main
from modac.errors import (
    AliasWarning,
    DataError,
    FormulaError,
    OptionError,
    PrecisionWarning,
    SeparationWarning,
    UnavailableError,
)
from tests import datasets
from tests.reference import absorbed as reference

PYFIXEST = json.loads(Path(reference.__file__).with_suffix(".json").read_text())
DATA = datasets.mixed(900, sites=25)
FAMILIES = {
    "gaussian": ("gaussian", sm.families.Gaussian()),
    "logit": ("binomial", sm.families.Binomial()),
    "cloglog": ("binomial", sm.families.Binomial(links.CLogLog())),
    "counts": ("wins + losses", sm.families.Binomial()),
    "poisson": ("poisson", sm.families.Poisson()),
    "gamma, log": ("positive", sm.families.Gamma(links.Log())),
    "gamma, inverse": ("positive", sm.families.Gamma()),
    "tweedie": ("poisson", sm.families.Tweedie(var_power=1.5)),
}


def fit(formula, data, family=None, absorb=("site", "k"), model=(), **options):
    model = DistributedGLM.from_formula(formula, data, family, absorb=absorb, **dict(model))
    return model.fit(**options)


def with_dummies(formula, data, family=None, absorb=("site", "k"), model=(), **options):
    dummies = " + ".join(f"C({name})" for name in absorb)
    formula = formula.replace("~", f"~ 0 + {dummies} +")
    return smf.glm(formula, data, family=family, **dict(model)).fit(tol=1e-13, **options)


def assert_equal_to(results, right, rtol=1e-6):
    names = results.params.dropna().index
    assert results.converged
    assert np.max(np.abs(results.params - right.params)[names] / right.bse[names]) < 10 * rtol
    assert_allclose(results.bse[names], right.bse[names], rtol)
    assert results.df_resid == right.df_resid


@pytest.mark.filterwarnings("ignore::modac.errors.PrecisionWarning")
@pytest.mark.parametrize("case", reference.CASES)
def test_standard_errors_are_pyfixests(case):
    estimator, response, absorb, arguments = reference.CASES[case]
    link = {"logit": links.Logit(), "probit": links.Probit()}.get(arguments.get("family"))
    family = sm.families.Binomial(link) if link else {"fepois": "poisson"}.get(estimator)
    model = DistributedGLM.from_formula(
        f"{response} ~ {reference.TERMS}",
        reference.flights(),
        family,
        absorb=absorb,
        var_weights=arguments.get("weights"),
    )
    right, plain = PYFIXEST[case], model.fit()
    assert plain.nobs == right["nobs"]
    names = list(right["coef"])
    assert_allclose(plain.params[names], list(right["coef"].values()), 1e-4)
    # Where the dispersion is 1, pyfixest by default enlarges even the model-based errors.
    found = {"iid" if estimator == "feols" else "iid, not adjusted": plain}
    found["hetero"] = model.fit(cov_type="HC1")
    for column in reference.CLUSTERS:
        found[column] = model.fit(cov_type="cluster", cov_kwds={"groups": column})
    for kind, results in found.items():
        assert_allclose(results.bse[names], list(right["se"][kind].values()), 2e-4, err_msg=kind)


@pytest.mark.filterwarnings("ignore:The InversePower link")
@pytest.mark.parametrize("absorb", [["site"], ["site", "k"], ["h", "site", "k"]], ids=len)
@pytest.mark.parametrize("name", FAMILIES)
def test_it_is_the_model_with_dummies(name, absorb):
    response, family = FAMILIES[name]
    formula, offset = f"{response} ~ x + z + g", DATA.o * (name != "gamma, inverse")
    arguments = formula, DATA, family, absorb, {"offset": offset, "freq_weights": DATA.f}
    results, right = fit(*arguments), with_dummies(*arguments)
    assert_equal_to(results, right, 1e-5)
    assert_allclose(results.fittedvalues, right.fittedvalues, 1e-5)
    assert_allclose(results.predict(DATA, offset=offset), right.fittedvalues, 1e-5)
    effects = pd.concat(
        [one[1:] if k else one for k, one in enumerate(results.fixed_effects.values())]
    )
    assert_allclose(effects, right.params.filter(like="C("), atol=1e-5)
    for measure in ("deviance", "null_deviance", "llf"):
        assert_allclose(getattr(results, measure), getattr(right, measure), 1e-6)


@pytest.mark.filterwarnings("ignore::modac.errors.PrecisionWarning")
@pytest.mark.parametrize(
    "link",
    [links.Probit(), links.CLogLog(), links.InversePower()],
    ids=lambda link: type(link).__name__,
)
def test_three_rows_for_each_level_under_other_links(link):
    """Fisher scoring would hardly converge here. At the MLE, every score is zero."""
    rng, person = np.random.default_rng(1), np.repeat(np.arange(1500), 3)
    data = pd.DataFrame(
        {"person": person, "t": rng.integers(6, size=4500), "x": rng.normal(size=4500)}
    )
    eta = 0.8 * data.x + rng.normal(size=1500)[person]
    if isinstance(link, links.Power):
        family, data["y"] = sm.families.Gamma(), rng.gamma(0.7, np.exp(eta))
    else:
        family, data["y"] = sm.families.Binomial(link), 1 * (rng.normal(size=4500) < eta)
    results = fit("y ~ x", data, family, ["person", "t"])
    assert results.converged and results.rounds < 25
    eta = results.predict(which="linear")
    data, eta = data[eta.abs() < 700], eta[eta.abs() < 700]
    mu = np.clip(link.inverse(eta), 1e-300, None if isinstance(link, links.Power) else 1 - 1e-16)
    scores = (data.y - mu) * link.inverse_deriv(eta) / family.variance(mu)
    sums = [scores @ data.x, *scores.groupby(data.person).sum(), *scores.groupby(data.t).sum()]
    assert np.abs(sums).max() < 1e-5


def test_an_estimated_alpha():
    data = DATA.assign(y=np.random.default_rng(0).negative_binomial(2, 2 / (2 + 3 * DATA.positive)))
    results = fit("y ~ x + g", data, "negative_binomial")
    right = DistributedGLM.from_formula(
        "y ~ C(site) + C(k) + x + g", data, "negative_binomial"
    ).fit()
    assert_equal_to(results, right, 1e-5)
    assert_allclose(
        [results.family.alpha, results.alpha_se], [right.family.alpha, right.alpha_se], 1e-5
    )
    assert results.aic == pytest.approx(right.aic)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_every_source_with_gaps_weights_and_clusters_and_after_saving(anywhere, tmp_path):
    data = DATA.assign(site="s" + DATA.site.astype(str), y=DATA.poisson * (DATA.site != 3))
    data.loc[::50, "site"], data.loc[7::60, "x"] = None, np.nan
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    roles = {"exposure": "time", "var_weights": "w"}
    results = fit("y ~ x + g", anywhere(data), "poisson", model=roles, **clustered)
    used = data.dropna().query("site != 's3'")
    clustered["cov_kwds"] = {"groups": used.cluster}
    roles = {role: used[name] for role, name in roles.items()}
    right = with_dummies("y ~ x + g", used, sm.families.Poisson(), model=roles, **clustered)
    assert_equal_to(results, right, 1e-3)
    assert results.null_deviance == pytest.approx(right.null_deviance)
    left = len(data.dropna()) - len(used)
    assert f"1 level with no finite effect, and its {left} rows" in " ".join(
        str(results.summary()).split()
    )

    results.save(tmp_path / "fit.json")
    for loaded in (
        DistributedGLMResults.load(tmp_path / "fit.json"),
        pickle.loads(pickle.dumps(results)),
    ):
        assert str(loaded.summary()) == str(results.summary())
        assert loaded.fixed_effects["site"]["s3"] == -np.inf
        predicted = loaded.predict(data)
        assert_allclose(predicted[used.index], right.fittedvalues, 1e-4)
        assert list(predicted.isna()) == list(data[["site", "x"]].isna().any(axis=1))
        assert predicted[data.site == "s3"].max() < 1e-300


def test_the_stored_sample_opens():
    results = DistributedGLMResults.load(Path(__file__).parents[1] / "samples/v3/absorbed.json")
    data = datasets.herds().query("period > 1")
    data = data[data.groupby("herd").incidence.transform("sum") > 0]
    right = with_dummies("incidence ~ size", data, sm.families.Poisson(), ["herd", "period"])
    assert_equal_to(results, right)
    assert_allclose(results.predict(data), right.fittedvalues, 1e-6)
    assert "where period > 1" in str(results.summary())


def test_levels_leave_in_turn():
    """Site 0 has only events. Without it, so has k = 4; and without that, site 1 has none."""
    data = DATA.assign(y=DATA.binomial)
    data.loc[data.site == 1, "y"] = 0
    data.loc[(data.site == 0) | (data.k == 4), "y"] = 1
    results = fit("y ~ x", data, "binomial")
    used = data[(data.site > 1) & (data.k < 4)]
    assert_equal_to(results, with_dummies("y ~ x", used, sm.families.Binomial()))
    assert list(results.fixed_effects["site"][:2]) == [np.inf, -np.inf]
    assert "k" in str(modac.regression_table(results))
    counts = modac.regression_table(fit("y ~ g", data, "binomial")).to_frame()
    assert str((used.g == "b").sum()) in counts.to_numpy().astype(str)


@pytest.mark.parametrize("seed", range(12))
def test_degrees_of_freedom_and_predictions_on_sparse_panels(seed):
    """So few workers move that the firms fall into several connected sets."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(60), 3)
    firm = np.where(rng.random(180) < 0.08, rng.integers(20, size=180), worker // 3)
    data = pd.DataFrame({"worker": worker, "firm": firm, "year": np.tile([1, 2, 3], 60)})
    data["x"], data["y"] = rng.normal(size=(2, 180))
    absorb = ["firm", "worker", "year"][: 2 + seed % 2]
    dummies = pd.get_dummies(data[absorb].astype(str), dtype=float)
    x = np.column_stack([data.x, dummies])
    results = fit("y ~ x", data, absorb=absorb, use_t=True)
    assert results.df_resid == 180 - np.linalg.matrix_rank(x)
    coef = np.linalg.lstsq(x, data.y)[0]
    assert results.params["x"] == pytest.approx(coef[0])

    moved = data.assign(firm=rng.permutation(firm))
    new = np.column_stack([data.x, pd.get_dummies(moved[absorb].astype(str), dtype=float)])
    is_determined = np.abs(new - new @ np.linalg.pinv(x) @ x).max(axis=1) < 1e-8
    with pytest.warns(AliasWarning, match="combination of fixed effects"):
        predicted = results.predict(moved)
    assert_allclose(predicted, np.where(is_determined, new @ coef, np.nan), atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_columns_that_the_effects_explain(family):
    """One is constant within sites, one a sum of both factors, and one varies in its 8th digit."""
    rng = np.random.default_rng(0)
    of_site = rng.normal(size=25)[DATA.site]
    data = DATA.assign(own=of_site, both=of_site**2 + DATA.k, fine=1e8 * of_site + DATA.x)
    with pytest.warns(AliasWarning, match="'own', 'both'"):
        results = fit(f"{family} ~ own + both + fine + z", data, family, cov_type="HC0")
    right = fit(f"{family} ~ x + z", data, family, cov_type="HC0")
    assert_allclose(results.params[2:], right.params, 1e-5)
    assert_allclose(results.bse[2:], right.bse, 1e-5)
    assert_allclose(results.predict(data), right.fittedvalues, atol=1e-4)
    with pytest.warns(AliasWarning, match="900 predictions are NaN"):
        results.predict(data.assign(own=data.own + 1))


def test_a_raw_polynomial_in_years():
    data = DATA.assign(year=2000 + 10 * DATA.z)
    raw = fit("poisson ~ year + I(year**2) + I(year**3) + x", data, "poisson")
    right = fit("poisson ~ z + I(z**2) + I(z**3) + x", data, "poisson")
    assert_allclose(raw.tvalues[2:], right.tvalues[2:], 1e-4)


def test_separation_by_a_combination_of_levels():
    """Two sets of levels are joined only by zeros, in one direction."""
    low, early = DATA.site < 10, DATA.k < 3
    data = DATA[low | ~early].assign(y=DATA.poisson * (low == early))
    with pytest.warns(SeparationWarning, match="combination of the fixed effects"):
        results = fit("y ~ x", data, "poisson")
    right = fit("y ~ x", data[(low == early)[data.index]], "poisson")
    assert_allclose([results.params, results.bse], [right.params, right.bse], 1e-5)
    with pytest.warns(SeparationWarning, match=r"g\[T.c\]"):
        fit("y ~ g", DATA.assign(y=DATA.poisson * (DATA.g != "c")), "poisson")


def test_the_biases_of_short_panels_are_warned_of():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"person": np.repeat(np.arange(500), 3), "x": rng.normal(size=1500)})
    data["y"] = 1 * (rng.logistic(size=1500) < data.x)
    with pytest.warns(PrecisionWarning) as caught:
        fit("y ~ x", data, "binomial", ["person"])
    assert any("too far from zero" in str(one.message) for one in caught)
    data["y"] = rng.negative_binomial(1, 0.2, 1500)
    with pytest.warns(PrecisionWarning) as caught:
        fit("y ~ x", data, "negative_binomial", ["person"])
    assert any("alpha is too small" in str(one.message) for one in caught)


def test_tests_that_remain():
    formulas = "poisson ~ x + g * h", "poisson ~ x + g + h"
    ours = [fit(formula, DATA, "poisson") for formula in formulas]
    right = [
        DistributedGLM.from_formula(f"{formula} + C(site) + C(k)", DATA, "poisson").fit()
        for formula in formulas
    ]
    assert_allclose(ours[0].compare_lr_test(ours[1]), right[0].compare_lr_test(right[1]), 1e-6)
    for test in ("wald", "lr"):
        table = ours[0].anova(3, test)
        assert_allclose(table, right[0].anova(3, test).loc[table.index], 1e-5)
    for family in ("gaussian", "poisson"):
        whole = DistributedGLM.from_formula("poisson ~ x + C(site) + C(k)", DATA, family).fit()
        assert_allclose(fit("poisson ~ x", DATA, family).drop1(), whole.drop1("x"), 1e-5)
    assert_allclose(*(one[1].t_test_pairwise("g").result_frame.coef for one in (ours, right)), 1e-6)
    fewer = fit(formulas[1], DATA, "poisson", ["site"])
    assert ours[1].compare_lr_test(fewer)[2] == 3
    with pytest.raises(OptionError, match="only it absorbs 'k'"):
        fit(formulas[0], DATA, "poisson", ["site", "cluster"]).compare_lr_test(ours[1])
    ours[1].cov_type, right[1].cov_type = "HC1", "HC1"
    assert_allclose(ours[1].bse, right[1].bse[ours[1].bse.index], 1e-5)


def test_a_seed_and_threads_change_nothing():
    data = datasets.mixed(40_000, sites=3000)
    one, two = (fit("poisson ~ x", data, "poisson", n_jobs=jobs) for jobs in (1, 2))
    assert (one.params == two.params).all() and (one.bse == two.bse).all()


@pytest.mark.parametrize(
    ("formula", "absorb", "error", "words"),
    [
        ("gaussian ~ x", ["stie"], FormulaError, "no column 'stie'"),
        ("gaussian ~ 1", ["site"], FormulaError, "a term beside the intercept"),
        ("gaussian ~ x", ["site", "k", "g", "h"], OptionError, "up to 3"),
        ("gaussian ~ x", ["site", "site"], OptionError, "different columns"),
        ("gaussian ~ x | site", None, FormulaError, r"absorb=\['site'\]"),
        ("gaussian ~ x + g | site + h", None, FormulaError, r"absorb=\['site', 'h'\]"),
    ],
)
def test_mistakes_are_named(formula, absorb, error, words):
    with pytest.raises(error, match=words):
        fit(formula, DATA, absorb=absorb)


def test_bad_data_are_named():
    pieces = [DATA[:400], DATA[400:].assign(site=lambda d: d.site.map("{:02}".format))]
    for data in (pieces, lambda: iter(pieces)):
        with pytest.raises(DataError, match="labels in 'site' are numbers in partition 0"):
            fit("gaussian ~ x", data)
    with pytest.raises(DataError, match="'site' has a missing value in row 0"):
        fit("gaussian ~ x", DATA.assign(site=DATA.site.shift()), model={"missing": "raise"})
    with pytest.raises(DataError, match="No row is left"):
        fit("y ~ x", DATA.assign(y=DATA.site % 2), "binomial")
    results = fit("gaussian ~ x", DATA)
    with pytest.raises(DataError, match="no level 99 of 'site'"):
        results.predict(DATA.assign(site=99))
    with pytest.raises(UnavailableError, match="absorb"):
        results.marginal_means("x")


def test_at_the_shell(tmp_path, monkeypatch, capsys):
    """Codes such as 1.10 and 1.1 stay two levels."""
    monkeypatch.chdir(tmp_path)
    DATA.assign(site="1." + DATA.site.astype(str)).to_csv("rows.csv", index=False)
    absorb = ["--absorb", "site", "--absorb", "k", "--text", "site"]
    assert main(["fit", "gaussian ~ x", "rows.csv", *absorb, "--save", "fit.json"]) == 0
    assert "site (25 levels) and k (4 levels)" in " ".join(capsys.readouterr().out.split())
    assert main(["predict", "fit.json", "rows.csv", "-o", "scored.csv", "--text", "site"]) == 0
    assert_allclose(
        pd.read_csv("scored.csv").prediction, with_dummies("gaussian ~ x", DATA).fittedvalues
    )
