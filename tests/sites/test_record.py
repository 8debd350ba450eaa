"""What a site gives away: rare values, near-equal releases, and the notice of what is sent."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from modac import sites
from modac.cli import main
from modac.errors import DisclosureError, DisclosureWarning, FormatError, OptionError
from modac.sites.notice import every_field, notice

CRUDE, ADJUSTED = sites.plan("gaussian ~ x"), sites.plan("gaussian ~ x + z")


@pytest.mark.parametrize("values", [[7], [7, 20], [-3, 20]])
@pytest.mark.parametrize("rows", [[0, 1], [500, 1199]])
@pytest.mark.parametrize(
    "term",
    [
        "log(c + 4.5)",
        "I(c + 1)",
        "exp(-c)",
        "x:I(c + 1)",
        "I(x + c)",
        "bs(c, knots=[], lower_bound=-9, upper_bound=30)",
    ],
)
def test_no_transform_hides_a_rare_value(data, term, rows, values):
    data["c"] = 0
    data.loc[rows[: len(values)], "c"] = values
    plan = sites.plan(f"gaussian ~ x + {term}")
    with pytest.raises(DisclosureError, match="fewer than 3 rows: a value of the column"):
        sites.site(plan, data, name="a")
    data.loc[[2, 3, 4, 5, 6, 7], "c"] = [1, 2, 3, 1, 2, 3]
    assert sites.site(plan, data, name="a").nobs == len(data)


def test_a_scan_and_a_response_follow_the_same_rule(data):
    data["c"] = np.r_[7, 20, np.ones(len(data) - 2)]
    with pytest.raises(DisclosureError, match="fewer than 3 rows"):
        sites.scan("gaussian ~ center(c)", data, name="a")
    with pytest.raises(DisclosureError, match="the outcome 'c'"):
        sites.site(sites.plan("c ~ x"), data, name="a")


@pytest.fixture(params=["frame", "csv", "parquet"])
def held(request, tmp_path):
    def put(rows, name="rows"):
        if request.param == "frame":
            return rows
        path = tmp_path / f"{name}.{request.param}"
        getattr(rows, f"to_{request.param}")(path)
        return path

    return put


def test_complete_cases_that_differ_by_a_row(data, held):
    data.loc[17, "z"] = np.nan
    given = held(data)
    sites.site(CRUDE, given, name="a")
    for _ in range(2):  # a refusal is no release
        with pytest.raises(DisclosureError, match=r"'gaussian ~ x' of \d{4}-.*only 1 row,.*--also"):
            sites.site(ADJUSTED, given, name="a", strict=True)
    sites.site(ADJUSTED, given, name="a", record=False)
    with pytest.warns(DisclosureWarning, match="only 1 row"):
        sites.site(ADJUSTED, given, name="b")
    sites.site(ADJUSTED, given, name="a", strict=True)  # which gives nothing more away


def test_what_is_safe_passes(data, held):
    data.loc[[17, 18, 900], "z"], data.loc[5, "w"] = np.nan, np.nan
    given = held(data)
    for plan in (CRUDE, ADJUSTED, CRUDE, sites.plan("gaussian ~ time")):
        sites.site(plan, given, name="a", strict=True)
    both = sites.plan("gaussian ~ x", also="gaussian ~ x + w")
    assert sites.site(both, data.copy(), name="a", strict=True).nobs == len(data) - 1


def test_subsets_that_differ_by_too_few(data, held):
    given, top = held(data), np.sort(data.x)

    def release(subset):
        return sites.site(sites.plan("gaussian ~ z", subset=subset), given, name="a", strict=True)

    release(None), release(f"x < {top[600] - 1e-9}")
    with pytest.raises(DisclosureError, match="only 2 rows"):
        release(f"x < {top[-2] - 1e-9}")
    with pytest.raises(
        DisclosureError, match=r"'gaussian ~ z' of .* and 'gaussian ~ z where.*1 row"
    ):
        release(f"x > {top[600] + 1e-9}")
    assert release(f"x > {top[600] - 1e-9}").nobs == 600


@pytest.mark.parametrize(
    "change",
    [lambda d: d[1:], lambda d: d.assign(x=d.x + (d.index == 9)), lambda d: d.drop(700)[::-1]],
)
def test_a_new_export_that_differs_by_a_row(data, change, tmp_path):
    data.to_csv(tmp_path / "may.csv")
    change(data).to_parquet(tmp_path / "june.parquet")
    sites.site(CRUDE, tmp_path / "may.csv")
    with pytest.warns(DisclosureWarning, match="only 1 row"):
        sites.site(CRUDE, tmp_path / "june.parquet")


def test_a_record_of_ones_own(data, tmp_path):
    record = tmp_path / "record.jsonl"
    for _ in range(2):
        sites.site(CRUDE, data.copy(), name="a", record=record)
    assert len(record.read_text().splitlines()) == 1
    with pytest.warns(DisclosureWarning, match="only 1 row"):
        sites.site(CRUDE, data[1:], name="a", record=record)
    with pytest.warns(DisclosureWarning, match="could not be recorded"):
        sites.site(CRUDE, data, name="a", record=record / "below")
    record.write_text("notes\n")
    with pytest.raises(FormatError, match=r"record\.jsonl.*--record"):
        sites.site(CRUDE, data, name="a", record=record)
    assert record.read_text() == "notes\n"


def test_a_record_of_version_1_is_read():
    record = Path(__file__).parents[1] / "samples" / "record" / "v1.jsonl"
    rows = pd.DataFrame({"x": np.arange(49.0), "gaussian": np.arange(49) % 7})
    with pytest.raises(DisclosureError, match="only 1 row"):
        sites.site(CRUDE, rows, name="a", record=record, strict=True)


def keys_of(value):
    if isinstance(value, list):
        return set().union(*map(keys_of, value))
    if not isinstance(value, dict):
        return set()
    opened = (item for key, item in value.items() if key not in ("model", "options"))
    return {key for key, item in value.items() if item not in (None, [])}.union(
        *map(keys_of, opened)
    )


@pytest.mark.parametrize(
    "options",
    [
        {"curvature": True, "varying": "Intercept", "cov_type": "HC1", "also": "poisson ~ z + w"},
        {"random": "Intercept", "exposure": "time"},
        {"family": "negative_binomial", "scale": "X2", "subset": "k > 1"},
    ],
)
def test_the_notice_and_the_docs_name_every_field(data, options, tmp_path):
    plan = sites.plan("poisson ~ x", **{"family": "poisson"} | options)
    for k, rows in data.groupby("h"):
        rows.to_csv(tmp_path / f"{k}.csv")
    for _ in range(2):
        summaries = [sites.site(plan, tmp_path / f"{k}.csv") for k in ("no", "yes")]
        summaries[0].save(tmp_path / "a.json")
        sent = keys_of(json.loads((tmp_path / "a.json").read_text())) - {
            "format",
            "version",
            "checksum",
        }
        assert sent <= set(re.findall(r"^ +(\w+): ", notice(summaries[0]), re.MULTILINE))
        assert sent <= set(re.findall(r"- `(\w+)`: ", every_field()))
        assert ("sketch:" in notice(summaries[0])) == ("sketch" in sent)
        plan = sites.next_plan(summaries)
    assert every_field() in (Path(__file__).parents[2] / "docs" / "formats.md").read_text("utf-8")


def test_checks_have_not_passed_after_a_warning(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.assign(z=data.z.mask(data.index == 3), w=data.w.mask(data.index < 9, 999)).to_csv("a.csv")
    for formula, words, warning in (
        ("gaussian ~ x", "Checks passed", ""),
        ("gaussian ~ x + w", "Read the 1 warning", "--na"),
        ("gaussian ~ z", "Read the 1 warning", "earlier release"),
    ):
        sites.plan(formula).save("plan.json")
        assert main(["site", "plan.json", "a.csv", "-o", "a.json", "--record", "log.jsonl"]) == 0
        out, err = capsys.readouterr()
        assert words in out
        assert warning in err
        assert ("Checks passed" in out) == (not err)


def test_a_list_of_files_is_recorded_like_one_file(data, tmp_path):
    paths = [tmp_path / "a.parquet", tmp_path / "b.parquet"]
    data.loc[3, "z"] = np.nan
    data[:500].to_parquet(paths[0])
    data[500:].to_parquet(paths[1])
    assert sites.site(sites.plan("gaussian ~ x"), paths, name="a").nobs == len(data)
    with pytest.raises(DisclosureError, match="by only 1 row"):
        sites.site(sites.plan("gaussian ~ x + z"), list(paths), name="a", strict=True)


@pytest.mark.parametrize("given", [lambda d: [d, d], lambda d: {"a": d}, lambda d: iter([d])])
def test_several_tables_are_refused_with_the_remedy(data, given):
    with pytest.raises(OptionError, match="one table, or a path"):
        sites.site(sites.plan("gaussian ~ x"), given(data), name="a")
