"""Table 1, and the coordinator's checks of honest mistakes."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM, DistributedGLMResults, sites
from modac.cli import main
from modac.errors import DataError, ModacWarning, PrecisionWarning, UnavailableError
from tests import datasets

FORMULA = "died ~ age + log(weight) + smoker + stage"
LEVELS = {"stage": ["I", "II", "III"]}


def clinics(names=("north", "south", "east", "west"), n=400, seed=0):
    rng, found = np.random.default_rng(seed), {}
    for name in names:
        rows = pd.DataFrame(
            {"age": rng.normal(55, 11, n).round(), "smoker": rng.binomial(1, 0.25, n)}
        )
        rows["weight"], rows["stage"] = (
            rng.normal(78, 13, n).round(1),
            rng.choice(LEVELS["stage"], n),
        )
        rows["treated"], rows["years"] = rng.binomial(1, 0.5, n), rng.uniform(1, 5, n)
        eta = -1.6 + 0.05 * (rows.age - 55) + 0.7 * rows.smoker
        rows["died"] = rng.binomial(1, 1 / (1 + np.exp(-eta)))
        rows["even"] = rng.binomial(
            1, 1 / (1 + np.exp(0.8 - 0.06 * (rows.age - 55) - 1.6 * rows.treated))
        )
        found[name] = rows
    return found


def plan_for(formula=FORMULA, **options):
    levels = LEVELS if "stage" in formula else None
    return sites.plan(formula, levels=levels, **{"family": "binomial", "alpha": 0.01} | options)


def answers(plan, frames, **options):
    return [sites.site(plan, rows, name=name, **options) for name, rows in frames.items()]


def warned(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return [str(one.message) for one in caught]


def test_table_1_is_that_of_the_rows(tmp_path):
    frames = clinics()
    frames["east"].loc[:19, "age"] = np.nan
    results = sites.combine(answers(plan_for(), frames))
    results.save(tmp_path / "fit.json")
    table = DistributedGLMResults.load(tmp_path / "fit.json").table1
    pd.testing.assert_frame_equal(table, results.table1)
    assert list(table["rows dropped"]) == [20, 0, 0, 0, 20]
    for site, rows in {**frames, "(all sites)": pd.concat(frames.values())}.items():
        rows = rows.dropna()
        expected = {"rows used": len(rows), "events": rows.died.sum()}
        expected |= {"weight: mean": rows.weight.mean(), "weight: SD": rows.weight.std()}
        expected |= {"stage = I": (rows.stage == "I").mean(), "smoker: mean": rows.smoker.mean()}
        assert_allclose(table.loc[site, list(expected)], list(expected.values()))
    assert "rest on 4 sites: 'east', 'north', 'south', 'west'" in " ".join(results._notes())
    with pytest.raises(UnavailableError, match="multi-site"):
        _ = DistributedGLM.from_formula(FORMULA, frames, "binomial").fit().table1


def test_table_1_keeps_to_the_count_rules(tmp_path):
    frames = clinics()
    frames["east"] = frames["east"].assign(w=np.r_[7.25, 7.25, np.ones(398)])
    frames["east"].loc[5, ["age", "weight"]] = np.nan, 70
    frames["east"].loc[6, "weight"] = 9999
    summary = sites.site(plan_for(var_weights="w"), frames["east"], name="east")
    age, weight, *_, w = summary._sums.info.description[1:]
    assert (age.missing, weight.has_code, weight.code, w.values) == (None, True, None, ())
    assert np.isnan([w.mean, w.sd]).all()
    summary.save(tmp_path / "east.json")
    assert "9999.0" not in (tmp_path / "east.json").read_text()


def every(rows, step):
    return rows.index % step == 0


@pytest.mark.parametrize("rounds", [1, 2])
@pytest.mark.parametrize(
    ("column", "change", "words"),
    [
        ("age", lambda d: d.age * 12, "units"),
        ("age", lambda d: d.age * 365.25, "units"),
        ("age", lambda d: d.age / 10, "units"),
        ("age", lambda d: 2020 - d.age, "units"),
        ("age", lambda d: (d.age - 55) / 11, "units"),
        ("weight", lambda d: d.weight * 2.2, "units"),
        ("weight", lambda d: d.weight.mask(every(d, 10), 999), "the value 999 looks like a code"),
        ("weight", lambda d: d.weight.mask(every(d, 400), 999.9), "a few rows hold a value"),
        ("age", lambda d: d.age.mask(every(d, 20), -9), "the value -9 looks"),
        ("age", lambda d: d.age.mask(every(d, 20), 0), "the value 0 looks"),
        ("age", lambda d: d.age.mask(every(d, 20), 998).mask(every(d, 7), 999), "the value 999"),
        ("smoker", lambda d: d.smoker + 1, "the values 1 and 2"),
        ("smoker", lambda d: 2 * d.smoker - 1, "the values -1 and 1"),
        ("smoker", lambda d: d.smoker.mask(every(d, 10), 9), "the value 9 looks"),
        ("smoker", lambda d: d.smoker.mask(every(d, 5), 2), "other values"),
        ("smoker", lambda d: 1 - d.smoker, "other way round"),
        ("smoker", lambda d: 0 * d.smoker, "0 in all 400 rows"),
        ("age", lambda d: 0 * d.age + 50, "50 in all 400 rows"),
        ("stage", lambda d: "I", "'I' in all 400 rows"),
        ("died", lambda d: 1 - d.died, "other way round"),
        ("died", lambda d: 0 * d.died, "0 in all 400 rows"),
        ("died", lambda d: d.died.mask(d.index < 200), "lost 50% of its rows"),
        ("age", lambda d: d.age.mask(every(d, 3)), "lost 34% of its rows"),
    ],
)
def test_a_mistake_is_named_once_by_site_and_column(column, change, words, rounds):
    frames, plan = clinics(), plan_for()
    plan = plan if rounds == 1 else sites.next_plan(answers(plan, frames))
    frames["east"] = frames["east"].assign(**{column: change})
    summaries = answers(plan, frames, min_count=2)
    (text,) = [text for text in warned(sites.combine, summaries) if text.startswith("Site")]
    assert all(part in text for part in ("'east'", f"'{column}'", words))


@pytest.mark.parametrize("column", ["even", "treated"])
def test_a_swap_of_equally_common_codes_shows_in_the_effects(column):
    frames = clinics()
    frames["east"][column] = 1 - frames["east"][column]
    (text,) = warned(sites.combine, answers(plan_for("even ~ age + treated"), frames))
    assert f"'east', column '{column}'" in text
    assert "opposite sign" in text


def test_an_exposure_or_a_linear_response_in_other_units():
    frames = clinics()
    frames["east"] = frames["east"].eval("years = years * 365").eval("weight = weight * 1000")
    for plan, column in (
        (plan_for("died ~ age", family="poisson", exposure="years"), "years"),
        (plan_for("weight ~ age", family=None), "weight"),
        (plan_for("died ~ weight", compatible=True), "weight"),
    ):
        (text,) = warned(sites.combine, answers(plan, frames))
        assert f"'east', column '{column}'" in text


def test_two_sites_are_both_named():
    frames = clinics(["north", "east"])
    frames["east"]["age"] *= 12
    assert len(warned(sites.combine, answers(plan_for(), frames))) == 2


@pytest.mark.parametrize("seed", range(5))
def test_differences_in_case_mix_set_nothing_off(seed):
    rng, frames = np.random.default_rng(seed), clinics("abcdefgh", 1500, seed)
    for name, rows in frames.items():
        taste = rng.normal(0, [0.08, 0.02, 0.8]) @ [rows.age - 55, rows.weight - 78, rows.smoker]
        frames[name] = rows.sample(
            rng.integers(80, 500), weights=1 / (1 + np.exp(-taste)), random_state=0
        )
    assert not warned(sites.combine, answers(plan_for(), frames, min_count=1))


def test_real_sites_set_nothing_off():
    data = datasets.crashes()
    plan = sites.plan(
        "severe ~ ageOFocc + frontal + deploy + yearVeh", family="binomial", alpha=0.01
    )
    assert not warned(sites.combine, answers(plan, dict(iter(data.groupby("unit")))))
    plan = sites.plan("Reaction ~ Days")
    assert not warned(sites.combine, answers(plan, dict(iter(datasets.sleep().groupby("Subject")))))


@pytest.mark.parametrize(
    "change", [lambda d: d.assign(age=d.age + (d.index == 0)), lambda d: d[3:], lambda d: d[:-8]]
)
def test_a_second_sending_under_another_name_is_questioned(change):
    frames, plan = clinics(), plan_for()
    again = frames | {"St Mary": change(frames["east"])}
    (text,) = warned(sites.combine, answers(plan, again))
    assert "'St Mary', 'east' have nearly the same" in text
    later = warned(sites.combine, answers(sites.next_plan(answers(plan, frames)), again))
    assert "new since the round before: 'St Mary'" in later[0]
    assert later[1:] == [text]


def test_nearly_equal_names_are_questioned():
    (text,) = warned(sites.combine, answers(plan_for(), clinics(["St Mary", "st_mary", "west"])))
    assert "'St Mary', 'st_mary' have nearly the same name" in text


def scans_of(*spellings):
    frames = clinics("abc"[: len(spellings)])
    return [
        sites.scan("died ~ s", rows.assign(s=np.resize(words, len(rows))), name=name)
        for (name, rows), words in zip(frames.items(), spellings, strict=True)
    ]


@pytest.mark.parametrize("other", ["Never Smoked", "never smoked ", "never_smoked", "néver-smoked"])
def test_clashing_spellings_stop_the_plan(other):
    scans = scans_of(["never smoked", "yes"], [other, "yes"])
    with pytest.raises(DataError, match=rf"'s' differently: .*'{other}' at 'b'"):
        sites.plan("died ~ s", scans, "binomial")
    declared = {"s": ["never smoked", other, "yes"]}
    assert len(sites.plan("died ~ s", scans, "binomial", levels=declared).names) == 3


def test_other_words_warn_and_real_levels_pass():
    with pytest.warns(ModacWarning, match="'c' and the other sites have no level of 's'"):
        sites.plan("died ~ s", scans_of(["F", "M"], ["F", "M"], ["female", "male"]), "binomial")
    for levels in (
        (["AA", "Aa"], ["Aa", "aa"]),
        (["ER+", "x"], ["ER-", "x"]),
        (["a1.5", "x"], ["a15", "x"]),
    ):
        assert len(sites.plan("died ~ s", scans_of(*levels), "binomial").names) == 3


def test_few_clusters_are_warned_of():
    frames = clinics()
    plan = sites.next_plan(answers(sites.plan("weight ~ age", cov_type="cluster"), frames))
    with pytest.warns(PrecisionWarning, match="only 4 clusters"):
        sites.combine(answers(plan, frames))


def test_the_shell_prints_table_1_and_each_sites_own_terms(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frames = clinics(["north", "=1+1", "east"])
    frames["east"]["age"] *= 12
    summaries = answers(plan_for(varying="Intercept"), frames)
    for k, summary in enumerate(summaries):
        summary.save(f"{k}.json")
    with pytest.warns(ModacWarning, match="units"):
        results = sites.combine(summaries)

    def run(*words):
        assert main(["combine", "0.json", "1.json", "2.json", *words]) == 0
        return capsys.readouterr()

    out, err = run()
    assert err.count("'east', column 'age'") == 1
    assert f"{frames['north'].age.mean():.1f} ({frames['north'].age.std():.1f})" in out
    assert f"{results.varying_params.Intercept.north:.5g}" in out
    found = json.loads(run("--format", "json").out)
    assert found["varying_params"] == results.varying_params.to_dict("index")
    assert found["sites"] == ["=1+1", "east", "north"]
    assert (found["table1"][-1]["rows used"], len(found["checks"])) == (1200, 1)
    assert "rows used" not in run("--format", "csv").out
    assert "\n'=1+1,400," in run("--format", "csv", "--table1").out
