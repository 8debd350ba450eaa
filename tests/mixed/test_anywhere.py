"""Mixed models on every source, from the shell, and across sites."""

import json

import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from modac import DistributedGLM, combine, sites
from modac.cli import main
from modac.errors import ConvergenceWarning, DataError, FormatError, ModacWarning, OptionError
from modac.storage import files
from tests import datasets
from tests.mixed.cases import CASES, assert_same_mixed, clustered, model_of

LAX = {"min_count": 0, "max_ratio": 10}


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_every_source(anywhere, family):
    data, formula = clustered(0, 10, 40), f"{family} ~ x + g + (x | site)"
    expected = DistributedGLM.from_formula(formula, data, family).fit()
    results = DistributedGLM.from_formula(formula, anywhere(data), family).fit()
    assert_same_mixed(results, expected, 1e-4)
    assert_allclose(results.random_effects, expected.random_effects, atol=1e-4)
    assert_allclose(results.variance_test(), expected.variance_test(), rtol=1e-4)


def test_a_linear_model_takes_one_pass():
    data, calls = clustered(), []
    pieces = [rows for _, rows in data.groupby("site")]
    expected = DistributedGLM.from_formula("gaussian ~ x + (x | site)", data).fit()
    once = DistributedGLM.from_formula("gaussian ~ x", iter(pieces)).fit(random="1 + x")
    assert_same_mixed(once, expected, 1e-8)
    model = DistributedGLM.from_formula("gaussian ~ x", lambda: calls.append(1) or iter(pieces))
    calls.clear()
    results = model.fit(random="1 + x")
    results.summary(), results.conf_int_re()
    assert (len(calls), results.converged) == (1, True)
    assert_same_mixed(combine(model.confidence_densities(), random=True), expected, 1e-8)


def test_one_round_combines_the_densities():
    pieces = [rows for _, rows in clustered(0, 10, 200).groupby("site")]
    model = DistributedGLM.from_formula("binomial ~ x", pieces, "binomial")
    once, stream = model.fit(random="Intercept", rounds=1), iter(pieces)
    assert_allclose(once.bse, combine(model.confidence_densities(), random="Intercept").bse)
    assert not once.converged
    assert "Further rounds reach" in str(once.summary())
    with pytest.warns(ConvergenceWarning, match="one-time iterator"):
        streamed = DistributedGLM.from_formula("binomial ~ x", stream, "binomial").fit(random="1")
    assert_allclose(streamed.params, once.params)
    assert_same_mixed(model.fit(random="1", rounds=4), model.fit(random="1"))


def study(formula, data, group, family, folder, **options):
    """Each round's results until they converge, with everything sent as files."""
    pieces = {str(name): rows for name, rows in data.groupby(group)}
    scans = [sites.scan(formula, rows, name=name, **LAX) for name, rows in pieces.items()]
    plan, found = sites.plan(formula, scans, family, **options), []
    while len(found) < 10 and not (found and found[-1].converged):
        plan.save(folder / "plan.json")
        paths = [folder / f"{name}.json" for name in pieces]
        for path, rows in zip(paths, pieces.values(), strict=True):
            sites.site(folder / "plan.json", rows, name=path.stem, **LAX).save(path)
        found.append(sites.combine(paths))
        plan = sites.next_plan(paths)
    return found


@pytest.mark.filterwarnings("ignore:Only 9 partitions", "ignore:.*single outcome")
@pytest.mark.parametrize(
    ("name", "group", "most"),
    [("sleep slope", "Subject", 1), ("herds", "herd", 5), ("melanoma", "nation", 4)],
)
def test_sites_reach_the_pooled_mixed_model(name, group, most, tmp_path):
    formula, data, family = CASES[name]
    data, expected = getattr(datasets, data)(), model_of(name).fit()
    *earlier, results = study(formula, data, group, family, tmp_path)
    assert len(earlier) < most
    assert_same_mixed(results, expected, 1e-4)
    assert_allclose(results.variance_test(), expected.variance_test(), rtol=1e-4)
    assert_allclose(results.conf_int_re(), expected.conf_int_re(), rtol=2e-3, atol=1e-3)
    assert_allclose(results.predict(data), expected.fittedvalues, rtol=1e-3)


def test_sites_estimate_a_dispersion(tmp_path):
    data, family = clustered(0, 10, 40), sm.families.Gamma(sm.families.links.Log())
    expected = DistributedGLM.from_formula("positive ~ x + (1 | site)", data, family).fit(nodes=5)
    results = study("positive ~ x", data, "site", family, tmp_path, random="Intercept", nodes=5)[-1]
    assert_same_mixed(results, expected, 1e-4)
    assert_allclose(results.scale, expected.scale, rtol=1e-5)
    assert_allclose(results.variance_test().statistic, expected.variance_test().statistic, 1e-4)


def test_a_step_that_overshoots_costs_one_round(tmp_path):
    data, formula = clustered(1, 10, 60), "poisson ~ x + (1 | site)"
    pieces, plan = dict(iter(data.groupby("site"))), sites.plan(formula, family="poisson")

    def answers(plan):
        return [sites.site(plan, rows, name=str(k), **LAX) for k, rows in pieces.items()]

    sites.next_plan(answers(plan)).save(tmp_path / "plan.json")
    document = json.loads((tmp_path / "plan.json").read_text())
    document["stage"]["mixed"]["point"][1] += 3
    files.write(tmp_path / "plan.json", document)
    summaries = answers(tmp_path / "plan.json")
    with pytest.warns(ConvergenceWarning):
        assert not sites.combine(summaries).converged
    for _ in range(7):
        summaries = answers(sites.next_plan(summaries))
    expected = DistributedGLM.from_formula(formula, data, "poisson").fit()
    assert_same_mixed(sites.combine(summaries), expected)
    with pytest.raises(OptionError, match="already"):
        combine(summaries, random="x")
    document["stage"]["mixed"]["point"].pop()
    files.write(tmp_path / "plan.json", document)
    with pytest.raises(FormatError, match="do not suit"):
        sites.Plan.load(tmp_path / "plan.json")


def test_a_site_is_one_group():
    data, plan = clustered(), sites.plan("gaussian ~ x + (1 | site)")
    assert plan.formula == "gaussian ~ x + (1 | site)"
    assert sites.site(plan, data.drop(columns="site"), name="all").nobs == 600
    with pytest.raises(DataError, match=r"'all'.*30 values here"):
        sites.site(plan, data, name="all")


def test_plain_summaries_give_the_linear_mixed_model_too():
    data, plan = clustered(0, 6, 50), sites.plan("gaussian ~ x")
    summaries = [sites.site(plan, rows, name=str(k)) for k, rows in data.groupby("site")]
    with pytest.warns(ModacWarning, match="Only 6"):
        expected = DistributedGLM.from_formula("gaussian ~ x + (x | site)", data).fit()
    with pytest.warns(ModacWarning, match="Only 6"):
        assert_same_mixed(combine(summaries, random=["Intercept", "x"]), expected, 1e-6)


def test_the_shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data, formula = clustered(0, 10, 60), "binomial ~ x + (1 | site)"
    expected = DistributedGLM.from_formula(formula, data, "binomial").fit(nodes=7)
    names = [f"{k}.csv" for k in range(10)]
    for name, (_, rows) in zip(names, data.groupby("site"), strict=True):
        rows.to_csv(name, index=False)

    def run(*words):
        assert main(words) == 0, capsys.readouterr().err
        return capsys.readouterr().out

    def check(text):
        found = json.loads(text)
        assert_allclose(list(found["bse"].values()), expected.bse, rtol=1e-3)
        assert_allclose(pd.DataFrame(found["cov_re"]), expected.cov_re, rtol=1e-3)
        assert_allclose(found["variance_test"]["pvalue"], expected.variance_test().pvalue, 1e-3)
        assert_allclose(
            found["variance_components"][0]["upper"], expected.conf_int_re().upper, 1e-3
        )
        assert len(found["random_effects"]) == 10

    model = ("--family", "binomial", "--nodes", "7")
    check(run("fit", formula, *names, *model, "--format", "json", "--save", "fit.json"))
    check(run("fit", "binomial ~ x", *names, *model, "--random", "Intercept", "--format", "json"))
    for style in ("text", "csv", "html", "latex"):
        assert "sd(Intercept)" in run("fit", formula, *names, *model, "--format", style)
    assert "ML " in run("fit", "gaussian ~ x + (1 | site)", *names, "--ml").replace("REML", "")
    for flags, random in (((), True), (("--no-random",), False)):
        run("predict", "fit.json", "3.csv", "-o", "out.csv", *flags)
        scored = pd.read_csv("out.csv")
        assert_allclose(scored.prediction, expected.predict(scored, random=random))

    run("plan", formula, *model, "-o", "plan.json")
    for _ in range(4):
        for name in names:
            run("site", "plan.json", name, "-o", f"{name}.json")
        summaries = [f"{name}.json" for name in names]
        text = run("combine", *summaries, "--next", "plan.json", "--format", "json")
    check(text)
