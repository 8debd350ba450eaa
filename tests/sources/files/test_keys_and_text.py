"""What is stored as text, in a folder's name or in a typed format, is neither merged nor lost."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM, DistributedGLMResults
from modac.errors import DataError, ModacWarning
from modac.sources.files.text import json_lines
from tests import datasets
from tests.helpers import assert_same, pooled
from tests.sources.test_sources import WRITERS

ROWS = datasets.mixed(90).round(3)[["gaussian", "x"]].rename(columns={"gaussian": "y"})


def coded(*levels):
    return ROWS.assign(g=pd.Series(np.resize(np.array(levels, object), len(ROWS)), dtype=object))


def fit(source, formula, **options):
    return DistributedGLM.from_formula(formula, source, file_options=options).fit()


def in_folders(data, folder):
    for level, rows in data.groupby("g"):
        (folder / f"g={level}").mkdir(parents=True)
        rows[["y", "x"]].to_parquet(folder / f"g={level}" / "a.parquet")
    return folder


@pytest.mark.parametrize("term", ["g", "C(g)"])
@pytest.mark.parametrize(
    "levels",
    [
        ("EU", "NA", "SA"),
        ("NULL", "nan", "x"),
        ("%E4", "%F6", "a"),
        ("9" * 19, "9" * 18 + "8", "1"),
    ],
)
def test_keys_that_are_words_are_levels(levels, term, tmp_path):
    data = coded(*levels)
    ours = fit(in_folders(data, tmp_path), f"y ~ x + {term}")
    assert ours.nobs == 90
    assert_allclose(ours.deviance, pooled("y ~ x + g", data.assign(g=data.g + "_")).deviance)


@pytest.mark.parametrize("term", ["g", "C(g)"])
@pytest.mark.parametrize("levels", [("250.1", "250.10", "401.9"), ("1e3", "1000", "2")])
def test_keys_that_are_one_number_stay_apart(levels, term, tmp_path):
    data, formula = coded(*levels), f"y ~ x + {term}"
    with pytest.warns(ModacWarning, match="one number.*--text"):
        assert_same(fit(in_folders(data, tmp_path), formula), pooled(formula, data))
    assert_same(fit(tmp_path, formula, types={"g": "text"}), pooled(formula, data))
    numbers = data.astype({"g": float})
    assert_same(fit(tmp_path, "y ~ g", types={"g": "number"}), pooled("y ~ g", numbers))


def test_a_key_of_numbers_with_gaps(tmp_path):
    data = coded("1", "1.0", "3", "NA", "__HIVE_DEFAULT_PARTITION__")
    numbers = data.assign(g=pd.to_numeric(data.g, "coerce"))
    assert_same(fit(in_folders(data, tmp_path / "a"), "y ~ g"), pooled("y ~ g", numbers))
    folder = in_folders(coded("1", "2", "NA"), tmp_path / "b")
    with pytest.warns(ModacWarning, match="'NA' among numbers.*--na"):
        assert fit(folder, "y ~ C(g)").nobs == 90
    without = fit(folder, "y ~ C(g)", na_values="NA")
    assert without.nobs == 60 and np.isnan(without.predict(folder)).sum() == 30


def test_a_key_at_two_depths(tmp_path):
    for outer in "12":
        in_folders(coded("a", "b"), tmp_path / f"g={outer}")
    assert fit(tmp_path / "g=1", "y ~ g").df_model == 1
    with pytest.raises(DataError, match="'g' is at two depths"):
        fit(tmp_path, "y ~ g")


@pytest.mark.parametrize("kind", ["parquet", "feather", "dta", "sav", "xpt", "jsonl", "xlsx"])
def test_the_text_na_is_a_level_in_every_typed_format(kind, tmp_path):
    data = coded("EU", "NA", "SA")
    WRITERS[kind](data, tmp_path / f"a.{kind}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModacWarning)
        assert_same(fit(tmp_path, "y ~ x + g"), pooled("y ~ x + g", data))
    assert sum("not taken for missing" in str(one.message) for one in caught) == (kind == "xlsx")
    without = fit(tmp_path, "y ~ x + g", na_values="NA")
    assert_same(without, pooled("y ~ x + g", data[data.g != "NA"]))


@pytest.fixture(params=["jsonl", "xlsx"])
def saved(request, tmp_path):
    def save(data, name="a"):
        WRITERS[request.param](data, path := tmp_path / f"{name}.{request.param}")
        return path

    return save


def test_na_among_numbers_is_missing(saved):
    data = coded(1.5, "NA", 2, 7)
    expected = pooled("y ~ g", data.assign(g=pd.to_numeric(data.g, "coerce")))
    assert_same(fit(saved(data), "y ~ g"), expected)


@pytest.mark.parametrize("saved", ["xlsx"], indirect=True)
def test_a_spreadsheets_numbers_that_are_stored_as_text_stay_numbers(saved):
    data = coded("18", "40", "65")
    with pytest.warns(ModacWarning, match=r"stored as text, and is read as numbers.*C\(g\)"):
        assert_same(fit(saved(data), "y ~ g"), pooled("y ~ g", data.astype({"g": int})))
    assert_same(fit(saved(data), "y ~ C(g)"), pooled("y ~ C(g)", data))


@pytest.mark.parametrize("saved", ["jsonl"], indirect=True)
def test_codes_that_are_stored_as_text_are_a_factor(saved, tmp_path):
    data = coded("10115", "20095", "80331")
    with pytest.warns(ModacWarning, match=r"stored as text, and is read as codes.*C\(g\)"):
        results = fit(saved(data), "y ~ x + g")
    expected = pooled("y ~ x + g", data)
    assert_same(results, expected)
    assert_same(fit(saved(data), "y ~ C(g)"), pooled("y ~ C(g)", data))
    results.save(tmp_path / "model.json")
    loaded = DistributedGLMResults.load(tmp_path / "model.json")
    assert_allclose(loaded.predict(saved(data[:2], "new")), expected.fittedvalues[:2])


@pytest.mark.parametrize(
    "term", ["I(g == '9')", "g.isin(['9', '10'])", "C(g.str[0])", "C(g, Treatment('9'))"]
)
def test_a_formula_may_treat_stored_codes_as_text(term, saved, tmp_path):
    data = coded("9", "10", "21")
    expected = pooled(f"y ~ {term}", data)
    for source in (saved(data), in_folders(data, tmp_path / "keys")):
        assert_same(fit(source, f"y ~ {term}"), expected)


@pytest.mark.parametrize("saved", ["jsonl"], indirect=True)
def test_stored_codes_under_a_dot_are_named_once(saved):
    data = coded("9", "10", "21").assign(c=np.arange(90) % 40)
    with pytest.warns(ModacWarning, match="read as codes") as caught:
        model = DistributedGLM.from_formula("y ~ . - c", saved(data))
        results = model.fit(cov_type="cluster", cov_kwds={"groups": "c"})
    assert len(caught) == 1
    assert_allclose(results.params, pooled("y ~ x + g", data).params)


def test_a_json_key_that_first_appears_late(tmp_path, monkeypatch):
    monkeypatch.setattr(json_lines, "_ROWS_SEARCHED", 10)
    parts = (part.to_json(orient="records", lines=True) for part in (ROWS[["y"]][:30], ROWS[30:]))
    (tmp_path / "a.jsonl").write_text("".join(parts))
    assert_same(fit(tmp_path, "y ~ x"), pooled("y ~ x", ROWS[30:]))


def test_an_export_that_quotes_every_number(saved):
    data = coded(1, 2, 5)
    path = saved(data.astype(str))
    assert_same(fit(path, "y ~ I(x * g)"), pooled("y ~ I(x * g)", data.astype(float)))
    with pytest.warns(ModacWarning, match="'x' has numbers .* is read as numbers"):
        assert_same(fit(path, "y ~ x"), pooled("y ~ x", data))
    results = fit(path, "y ~ g", types={"g": "number"})
    assert_allclose(results.predict(path), pooled("y ~ g", data.astype(float)).fittedvalues)
    assert results.update(path).nobs == 180


def test_two_spellings_in_different_files(saved, tmp_path):
    parts = coded("250.1", "401.9"), coded("250.10", "401.9")
    paths = [saved(part, name) for part, name in zip(parts, "ab", strict=True)]
    assert_same(fit(paths, "y ~ C(g)"), pooled("y ~ C(g)", pd.concat(parts, ignore_index=True)))
    for part, name in zip(parts, "ab", strict=True):
        part.to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.raises(DataError, match=r"b\.csv: .*'250\.1' and '250\.10'"):
        fit(str(tmp_path / "*.csv"), "y ~ C(g)")


def test_numbers_with_a_trailing_minus_are_no_factor(tmp_path):
    coded("1.5-", "2-", "3").to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(DataError, match=r"holds numbers, but row 1 has '1\.5-'"):
        fit(tmp_path, "y ~ g")


def test_a_spreadsheets_durations_and_dates(tmp_path):
    import openpyxl

    hours, book = coded(9, 33, 50), openpyxl.Workbook()
    book.active.append(["y", "stay", "day"])
    for y, hour in zip(hours.y, hours.g, strict=True):
        day = datetime.date(2024, 1, 1) + datetime.timedelta(hour)
        book.active.append([y, datetime.timedelta(hours=hour), day])
    book.save(tmp_path / "a.xlsx")
    numbers = hours.assign(stay=hours.g.astype(int) / 24, day=hours.g.astype(int) + 45292)
    assert_same(fit(tmp_path, "y ~ stay"), pooled("y ~ stay", numbers))
    assert_same(fit(tmp_path, "y ~ day", types={"day": "number"}), pooled("y ~ day", numbers), 1e-6)
    assert fit(tmp_path, "y ~ C(day)").df_model == 2


@pytest.mark.parametrize("level", ['a\\"b', "a\n\nb", 'a, "b"', "a\n,,\nb"])
def test_what_is_within_quotes_stays_as_it_is(level, tmp_path):
    coded(level, "A", "c\nd").to_csv(tmp_path / "a.csv", index=False)
    assert f"g[T.{level}]" in fit(tmp_path, "y ~ g").params
