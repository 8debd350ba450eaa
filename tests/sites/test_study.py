"""A study from the first scan to the pooled MLE."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from modac import ConfidenceDensity, DistributedGLM, DistributedGLMResults, combine, sites
from modac.cli import main
from modac.errors import (
    ConvergenceWarning,
    DataError,
    FormatError,
    ModacWarning,
    PrecisionWarning,
    SeparationWarning,
)
from modac.sites.coordinator import Exchange
from tests import datasets
from tests.helpers import assert_close_to, assert_same, pooled

LEVELS = {"g": ["a", "b", "c"]}


def answers(plan, data, **options):
    return [
        sites.site(plan, rows, name=f"s{site}", **options) for site, rows in data.groupby("site")
    ]


def to_the_end(plan, data, **options):
    for _ in range(30):
        summaries = answers(plan, data, **options)
        results = sites.combine(summaries)
        if results.converged:
            return results
        plan = sites.next_plan(summaries)
    raise AssertionError("no convergence")


# Each unit gets a process of its own, forked once modac is imported, with only its file in reach.
AT_EACH_UNIT = """
import os, sys
import modac.sites.notice, modac.sources.files.pieces, modac.storage.documents
from modac.cli import main
from numba.core.registry import cpu_target
cpu_target.target_context.refresh()
for unit in sorted(os.listdir("units")):
    if not os.fork():
        os.chdir(f"units/{unit}")
        os._exit(main([word.replace("UNIT", unit) for word in sys.argv[1:]]))
    assert os.wait()[1] == 0, unit
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_crashes_with_one_process_for_each_unit(crashes, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for unit, rows in crashes.groupby("unit"):
        (tmp_path / f"units/unit{unit}").mkdir(parents=True)
        rows.to_csv(f"units/unit{unit}/unit{unit}.csv", index=False)

    def at_each_unit(command, given, prefix):
        arguments = [
            command,
            given,
            "UNIT.csv",
            "-o",
            f"../../{prefix}-UNIT.json",
            "--min-count",
            "1",
            "--max-ratio",
            "1",
        ]
        subprocess.run(
            [sys.executable, "-c", AT_EACH_UNIT, *arguments], check=True, capture_output=True
        )
        return sorted(map(str, tmp_path.glob(f"{prefix}-*.json")))

    scans = at_each_unit("scan", datasets.CRASH, "scan")
    assert main(["plan", datasets.CRASH, *scans, "--family", "binomial", "-o", "plan1.json"]) == 0
    found = []
    while not found or found[-1]["another_round"]:
        count = len(found) + 1
        summaries = at_each_unit("site", f"../../plan{count}.json", f"round{count}")
        capsys.readouterr()
        assert (
            main(["combine", *summaries, "--next", f"plan{count + 1}.json", "--format", "json"])
            == 0
        )
        out, err = capsys.readouterr()
        found.append(json.loads(out))
        assert ("is worth it" in err) == found[-1]["another_round"]

    once = DistributedGLM.from_formula(datasets.CRASH, crashes, "binomial", partitions="unit").fit(
        rounds=1
    )
    assert list(found[0]["params"]) == list(once.params.index)
    assert_allclose(list(found[0]["params"].values()), once.params, rtol=0, atol=1e-10)
    assert_allclose(list(found[0]["bse"].values()), once.bse, rtol=1e-10)
    assert len(found) <= 4
    assert_close_to(sites.combine(summaries), pooled(datasets.CRASH, crashes, "binomial"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"curvature": True},
        {"varying": "Intercept"},
        {"varying": "Intercept", "curvature": True},
        {"scale": "partition"},
        {"method": "meta"},
        {"scale": "X2", "adaptive": True, "seed": 3},
    ],
    ids=str,
)
def test_one_exchange_equals_one_round_in_memory(data, options, tmp_path):
    data = data[(data.site != 2) | (data.g != "a")]
    formula, roles = (
        "poisson ~ x + g + I(z > 2) + log(w)",
        {"exposure": "time", "freq_weights": "f"},
    )
    sites.plan(formula, family="poisson", levels=LEVELS, **roles, **options).save(
        tmp_path / "plan.json"
    )
    paths = [tmp_path / f"{k}.json" for k in range(6)]
    for summary, path in zip(answers(tmp_path / "plan.json", data), paths, strict=True):
        summary.save(path)
    results = sites.combine(paths)
    expected = DistributedGLM.from_formula(
        formula, data, "poisson", partitions="site", **roles
    ).fit(rounds=1, **options)
    assert_same(results, expected, 1e-10)
    assert results.params.equals(sites.combine(paths[::-1]).params)
    assert_same(combine(map(ConfidenceDensity.load, paths)), expected, 1e-10)
    assert_allclose(results.heterogeneity().terms, expected.heterogeneity().terms, rtol=1e-7)
    assert_allclose(results.wald_test("g").statistic, expected.wald_test("g").statistic)


@pytest.mark.parametrize(
    ("planned", "fitted"),
    [
        ({"varying": "Intercept"}, {}),
        ({"cov_type": "HC1"}, {}),
        ({"scale": "partition"}, {}),
        ({"cov_type": "cluster"}, {"cov_kwds": {"groups": "site"}}),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "ward"}, "varying": "Intercept"}, {}),
    ],
    ids=str,
)
@pytest.mark.parametrize("family", ["binomial", "gaussian"])
@pytest.mark.filterwarnings("ignore:The robust standard errors are provisional")
@pytest.mark.filterwarnings("ignore:P-values may be too small.* only 6 clusters")
def test_further_rounds_reach_the_pooled_fit(data, family, planned, fitted):
    data["ward"] = 100 * data.site + data.cluster
    plan = sites.plan(f"{family} ~ x + g", family=family, levels=LEVELS, **planned)
    expected = DistributedGLM.from_formula(plan.formula, data, family, partitions="site").fit(
        **planned, **fitted
    )
    assert_close_to(to_the_end(plan, data), expected)
    assert_allclose(sites.combine(answers(plan, data)).bse, expected.bse, rtol=0.08)


@pytest.mark.filterwarnings("ignore::modac.errors.ConvergenceWarning")
def test_step_control_works_across_exchanges(data):
    data["y"] = np.random.default_rng(0).poisson(np.exp(2 * data.x))
    plan = sites.next_plan(answers(sites.plan("y ~ x", family="poisson"), data))
    wild = type(plan)(
        plan._spec, plan._options, replace(plan._study_round, point=np.array([-40.0, 0.0]))
    )
    with pytest.warns(ConvergenceWarning, match="'Intercept', 'x'"):
        sites.combine(answers(wild, data))
    assert_close_to(to_the_end(wild, data), pooled("y ~ x", data, "poisson"))


def test_a_study_does_not_pass_as_converged_where_rounding_limits_it(data):
    data["twin"] = data.x + 4e-6 * data.z
    plan = sites.plan("binomial ~ x + twin", family="binomial")
    for _ in range(5):
        plan = sites.next_plan(summaries := answers(plan, data))
    with pytest.warns(PrecisionWarning, match="'twin': so nearly aliased"):
        exchange = Exchange(summaries)
    assert not exchange.estimate.convergence.converged
    assert exchange.advice()[0] is False


@pytest.mark.filterwarnings("ignore::modac.errors.ConvergenceWarning")
def test_a_study_allows_for_slow_convergence():
    # Under the cauchit, steps shrink by a steady factor, so the last understates what is left.
    rng = np.random.default_rng(38)
    data = pd.DataFrame({"x": rng.standard_t(1, 60), "site": np.arange(60) % 2})
    data["y"] = 1 * (rng.random(60) < np.where(data.x > 0, 0.75, 0.25))
    family = sm.families.Binomial(sm.families.links.Cauchy())
    results = to_the_end(sites.plan("y ~ x", family=family, alpha=0.05), data)
    assert_close_to(results, pooled("y ~ x", data, family))


def test_separation_is_named_in_every_round(data):
    data.loc[data.g == "c", "binomial"] = 0
    plan = sites.plan("binomial ~ x + g", family="binomial", levels=LEVELS)
    for _ in range(2):
        summaries = answers(plan, data)
        with pytest.warns(SeparationWarning, match=r"g\[T.c\]"):
            sites.combine(summaries)
        plan = sites.next_plan(summaries)


def test_scans_give_the_pooled_design(data):
    data = data[(data.site != 0) | (data.g != "a")].assign(
        y=lambda d: d.binomial.map({0: "no", 1: "yes"})
    )
    formula = (
        "y ~ C(g, Sum) * center(x) + standardize(w) + C(k) + h + bs(z, df=4, lower_bound=1, "
        "upper_bound=3)"
    )
    scans = [sites.scan(formula, rows, name=f"s{site}") for site, rows in data.groupby("site")]
    assert scans[0].levels["C(g, Sum)"] == ["b", "c"]
    plan = sites.plan(formula, scans, "binomial")
    assert plan._checksum == sites.plan(formula, scans[::-1], "binomial")._checksum
    (knot,) = next(
        state["knots"] for state in plan._spec.design.states.values() if "knots" in state
    )
    assert abs(knot - data.z.median()) < 0.03
    fixed = formula.replace("df=4", f"knots=[{knot}]")
    expected = DistributedGLM.from_formula(fixed, data, "binomial").fit(method="mle")
    results = to_the_end(plan, data)
    assert_allclose(results.params, expected.params, atol=1e-6)
    assert_allclose(results.predict(data), expected.predict(data), atol=1e-6)


def test_what_a_plan_cannot_know_is_refused(data):
    for formula, message in (
        ("y ~ C(g)", "levels of 'C.g.' are not known"),
        ("y ~ center(x)", "must be learned"),
    ):
        with pytest.raises(DataError, match=message):
            sites.plan(formula)
    scan = sites.scan("gaussian ~ g", data, name="north")
    with pytest.raises(DataError, match=r"north: 'g' has the level 'c', which is not declared"):
        sites.plan("gaussian ~ g", [scan], levels={"g": ["a", "b"]})
    with pytest.raises(FormatError, match="another formula"):
        sites.plan("gaussian ~ h", [scan])
    with pytest.raises(DataError, match=r"'north'.*unknown level 'c'.*'a', 'b'"):
        sites.site(sites.plan("gaussian ~ g", levels={"g": ["a", "b"]}), data, name="north")
    with pytest.raises(DataError, match=r"'g' is numeric in the model.*levels"):
        sites.site(sites.plan("gaussian ~ g"), data, name="north")


@pytest.fixture
def study(data, tmp_path, monkeypatch, capsys):
    """Three sites' files, a plan and their summaries, with a way to run commands among them."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return main(list(arguments)), *capsys.readouterr()

    run(
        "plan",
        "binomial ~ x + k + h",
        "--family",
        "binomial",
        "--levels",
        "k=4,1,2,3",
        "--levels",
        "h=no, yes",
        "-o",
        "plan.json",
    )
    for name, rows in zip(("north", "south", "west"), np.array_split(data.index, 3), strict=True):
        data.loc[rows].to_csv(f"{name}.csv", index=False)
        assert run("site", "plan.json", f"{name}.csv", "-o", f"{name}.json")[0] == 0
    return run


def test_the_commands(study, data, tmp_path):
    status, out, _ = study(
        "site", "plan.json", "north.csv", "-o", "north.json", "--max-ratio", "0.5"
    )
    assert status == 0
    assert all(part in out for part in ("will release", "400 rows", "6 by 6", "max-ratio 0.5"))
    recorded = json.loads((tmp_path / "north.json").read_text())["release"]
    assert (recorded["min_count"], recorded["max_ratio"]) == (3, 0.5)
    files = ("north.json", "south.json", "west.json")
    status, out, err = study(
        "combine",
        *files,
        "--test",
        "k",
        "--heterogeneity",
        "--forest",
        "x",
        "x.png",
        "--save",
        "fit.json",
        "--next",
        "plan2.json",
    )
    assert status == 0
    assert all(part in out for part in ("k[T.1]", "Wald test", "Heterogeneity"))
    assert "Another round is worth it" in err
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")
    assert DistributedGLMResults.load("fit.json").nobs == len(data)
    assert sites.Plan.load("plan2.json").sites == ["north", "south", "west"]
    assert "would be overwritten" in study("site", "plan.json", "north.csv", "-o", "north.csv")[2]


def test_combine_refuses_strays_and_repeats_by_name(study, data):
    study("combine", "north.json", "south.json", "west.json", "--next", "plan2.json")
    study("site", "plan2.json", "west.csv", "-o", "later.json")
    study("plan", "binomial ~ x", "--family", "binomial", "-o", "other.json")
    study("site", "other.json", "west.csv", "-o", "foreign.json")
    study("site", "plan.json", "north.csv", "-o", "alias.json", "--name", "east")
    data[:300].to_csv("north.csv", index=False)
    study("site", "plan.json", "north.csv", "-o", "again.json")
    for file, message in (
        ("later.json", "round 2, not round 1"),
        ("foreign.json", "another plan"),
        ("alias.json", "same data as north.json"),
        ("again.json", "same site, 'north'"),
        ("plan.json", "this is a plan file"),
    ):
        status, out, err = study("combine", "north.json", "south.json", file)
        assert (status, out, err.count("\n")) == (2, "", 1)
        assert f"{file}: " in err
        assert message in err


def test_sites_that_go_missing_or_change_are_named(study, data):
    study("combine", "north.json", "south.json", "west.json", "--next", "plan2.json")
    data[:300].to_csv("north.csv", index=False)
    for name in ("north", "south"):
        study("site", "plan2.json", f"{name}.csv", "-o", f"{name}2.json")
    status, _, err = study("combine", "north2.json", "south2.json")
    assert status == 0
    assert "now missing: 'west'" in err
    assert "data of 'north' have changed" in err


def test_sites_whose_files_have_one_name(data, tmp_path):
    plan, summaries = sites.plan("gaussian ~ x"), []
    for site, rows in data.groupby("site"):
        (tmp_path / str(site)).mkdir()
        rows.to_csv(tmp_path / str(site) / "data.csv")
        summaries.append(sites.site(plan, tmp_path / str(site) / "data.csv"))
    with pytest.warns(ModacWarning, match="files called 'data'"):
        results = sites.combine(summaries)
    assert_same(results, pooled("gaussian ~ x", data))
    assert results.partitions.label.is_unique


def test_codes_match_whether_a_file_holds_them_as_numbers_or_text(tmp_path):
    rows = pd.DataFrame({"y": np.arange(40.0) % 7, "code": ["1", "2"] * 20})
    rows.to_csv(tmp_path / "a.csv")
    plan = sites.plan("y ~ code", levels={"code": ["1", "2", "X"]})
    assert sites.site(plan, tmp_path / "a.csv").mean.equals(sites.site(plan, rows, name="a").mean)


def test_a_declared_level_is_never_taken_for_missing(data, tmp_path):
    data.replace({"g": {"c": "NA"}}).to_csv(tmp_path / "st.mary.csv")
    summary = sites.site(
        sites.plan("gaussian ~ g", levels={"g": ["a", "b", "NA"]}), tmp_path / "st.mary.csv"
    )
    assert (summary.label, summary.nobs) == ("st.mary", len(data))


def test_scans_count_once_and_their_sites_are_missed(data, tmp_path):
    paths = [tmp_path / name / "data.csv" for name in "ab"]
    for path, rows in zip(paths, (data[:600], data[600:]), strict=True):
        path.parent.mkdir()
        rows.to_csv(path)
    scans = [sites.scan("gaussian ~ g", path) for path in paths]
    with pytest.raises(FormatError, match="same site"):
        sites.plan("gaussian ~ g", [*scans, scans[0]])
    with pytest.warns(ModacWarning, match="now missing: 'data'"):
        sites.combine([sites.site(sites.plan("gaussian ~ g", scans), paths[0])])
