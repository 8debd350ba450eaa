"""Files as statistics packages, surveys and engines export them."""

import json
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.errors import DataError, ModacWarning
from modac.sources.blocks import sizes
from tests import datasets
from tests.helpers import assert_same, pooled
from tests.sources.test_sources import WRITERS

ROWS = datasets.mixed(60).round(2)[["gaussian", "x", "k", "g"]].rename(columns={"gaussian": "y"})


def fit(source, formula="y ~ x", **options):
    return DistributedGLM.from_formula(formula, source, file_options=options).fit()


def lines(form, header):
    return header + "\n" + "".join(form.format(**row) + "\n" for row in ROWS.to_dict("records"))


LAYOUTS = {
    "aligned": ROWS.to_string(index=False) + "\n",
    "aligned, with row names": ROWS.to_string() + "\n",
    "wrapped header": lines("{k},{y},{x}", '"Number of\nvisits",y,x'),
    "Qualtrics": lines(
        "{y},{x}", 'y,x\nHow old?,"Say,\nplease"\n"{""ImportId"":""Q1""}","{""ImportId"":""Q2""}"'
    ),
    "Spark's quotes": lines('{y},{x},{k},"{{\\"g\\":\\"{g}\\",\\"k\\":{k}}}"', "y,x,k,meta"),
    "write.table's quotes": '"y" "x" "note"\n'
    + "".join(f'"{i}" {r.y} {r.x} "said \\"ok\\" twice"\n' for i, r in ROWS.iterrows()),
    "Windows paths": lines('"C:\\data\\",{y},"D:\\",{x}', "a,y,b,x"),
    "a huge header": lines(
        "{y}," + "0," * 20_000 + "{x}", f"y,{','.join(f'gene{j:05}' for j in range(20_000))},x"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_clean_fit(layout, tmp_path):
    (tmp_path / "a.txt").write_text(LAYOUTS[layout])
    assert_same(fit(tmp_path / "a.txt"), pooled("y ~ x", ROWS))


def test_an_extra_field_in_every_row_does_not_shift_the_columns(tmp_path):
    (tmp_path / "a.csv").write_text(lines("{y},{x},{k},Smith, J", "y,x,k,name"))
    with pytest.raises(DataError, match="row 1 has 5 fields where the header has 4") as caught:
        fit(tmp_path)
    assert "truncated" not in str(caught.value)


def test_text_under_a_workbooks_ending_and_rows_under_the_header(tmp_path):
    (tmp_path / "a.xls").write_text(lines("{y}\t{x}", "y\tx\nkg\tcm"))
    with pytest.raises(DataError, match="--skip-rows"):
        fit(tmp_path)
    assert_same(fit(tmp_path, skip_rows=1), pooled("y ~ x", ROWS))


def test_other_columns_show_the_decimal_mark(tmp_path):
    data = ROWS.assign(y=ROWS.k, cost=np.arange(60) * 1357 + 10_001)
    rows = (f"{r.y}\t{str(r.x).replace('.', ',')}\t{r.cost:_}\n" for r in data.itertuples())
    (tmp_path / "a.tsv").write_text("y\tx\tcost\n" + "".join(rows).replace("_", "."))
    assert_same(fit(tmp_path, "y ~ cost"), pooled("y ~ cost", data))


@pytest.mark.parametrize("form", ["{}%", "{} %", "${}", '"{} €"'])
def test_percentages_and_money_get_advice_that_works(form, tmp_path):
    (tmp_path / "a.csv").write_text(lines("{y}," + form.replace("{}", "{x}"), "y,x"))
    with pytest.raises(DataError, match=r"percentages or money.*--number"):
        fit(tmp_path)
    assert_same(fit(tmp_path, types={"x": "number"}), pooled("y ~ x", ROWS))


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("label", "summary", "message"),
    [
        ("Total", "sum", "row 61 is labelled 'Total'"),
        ("Mean", "mean", "row 61 is labelled 'Mean'"),
        (None, "sum", "row 61, the last, is the sum of the others"),
    ],
)
def test_a_row_of_totals_is_named(kind, label, summary, message, tmp_path):
    data = ROWS.assign(id=range(60))[["id", "y", "x"]]
    last = pd.DataFrame([{**data.agg(summary), "id": label}])
    WRITERS[kind](pd.concat([data.astype({"id": object}), last]), tmp_path / f"a.{kind}")
    with pytest.warns(ModacWarning, match=f"a.{kind}: {message}.*totals"):
        fit(tmp_path)


def test_a_level_called_total_is_no_row_of_totals(tmp_path):
    data = ROWS.assign(g=ROWS.g.map({"a": "Total", "b": "Subtotal", "c": "None done"}))
    data[["g", "y", "x"]].to_csv(tmp_path / "a.csv", index=False)
    assert fit(tmp_path).nobs == 60


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_keeps_its_blank_last_rows_and_its_letters(version, tmp_path):
    data = ROWS.assign(g=ROWS.g.map({"a": "Zürich", "b": "Łódź", "c": "Bern"}), note="text")
    data.loc[55:, "note"] = ""
    pyreadstat.write_xport(data, tmp_path / "a.xpt", file_format_version=version)
    assert_same(fit(tmp_path, "y ~ x + g"), pooled("y ~ x + g", data))


def test_a_transport_file_in_latin_1_or_cut_at_a_record(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(ROWS.assign(g=ROWS.g + "#"), path, file_format_version=5)
    whole = path.read_bytes()
    path.write_bytes(whole.replace(b"b#", b"b\xe9"))
    assert "g[T.bé]" in fit(tmp_path, "y ~ g").params
    path.write_bytes(whole[:-160])
    with pytest.raises(DataError, match="truncated"):
        fit(tmp_path)


@pytest.mark.parametrize("kind", ["xpt", "sav", "sas7bdat", "dta"])
def test_a_long_file_is_read_in_runs(kind, data, tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "BLOCK_CELLS", 64 * 30)
    WRITERS[kind](data[["gaussian", "x"]], tmp_path / f"a.{kind}")
    assert_same(fit(tmp_path, "gaussian ~ x"), pooled("gaussian ~ x", data))


LABELS = {
    "smk": {0: "no", 1: "yes"},
    "k": {1: "none", 4: "worst"},
    "dup": {1: "low", 2: "low", 3: "mid", 4: "high"},
    "age": {99: "refused"},
}
CODED = ROWS.assign(smk=ROWS.k % 2, dup=ROWS.k, age=np.resize([30, 41, 57, 99, 62], 60))


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    for k, part in enumerate((CODED[CODED.k < 3], CODED[CODED.k >= 3])):
        write = getattr(pyreadstat, f"write_{request.param}")
        write(part, tmp_path / f"{k}.{request.param}", variable_value_labels=LABELS)
    return tmp_path


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("I((smk == 1) | (x > 1))", None),
        ("I(smk == 'yes')", "I(smk == 1)"),
        ("smk + I(smk * x)", None),
        ("I(dup >= 3)", None),
        ("dup.isin([1, 4])", None),
        ("np.log(dup)", None),
        ("C(dup)", None),
        ("k", None),
        ("C(k)", None),
    ],
)
def test_value_labels_never_hide_their_codes(labelled, term, plain):
    ours, expected = fit(labelled, f"y ~ {term}"), pooled(f"y ~ {plain or term}", CODED)
    assert_allclose(ours.params, expected.params)


def test_labels_name_the_levels_and_options_apply(labelled):
    names = list(fit(labelled, "y ~ dup").params.index)
    assert names == ["Intercept", "dup[T.low (2)]", "dup[T.mid]", "dup[T.high]"]
    assert_same(fit(labelled, "y ~ dup", types={"dup": "number"}), pooled("y ~ dup", CODED))
    with pytest.raises(DataError, match=r"also the label 'refused'.*--na.*--number"):
        fit(labelled, "y ~ age")
    for missing in ("refused", 99):
        expected = pooled("y ~ age", CODED[CODED.age < 99])
        assert_same(fit(labelled, "y ~ age", na_values=missing), expected)


@pytest.mark.parametrize("kind", WRITERS)
def test_number_and_na_work_on_every_format(kind, tmp_path):
    data = ROWS.assign(x=ROWS.x.astype(str).mask(ROWS.index == 3, "?"))
    data.loc[7, "k"] = -9
    WRITERS[kind](data, tmp_path / f"a.{kind}")
    results = fit(tmp_path, "y ~ x + k", types={"x": "number"}, na_values=["?", -9])
    assert_same(results, pooled("y ~ x + k", ROWS.drop([3, 7])))


def test_reading_stata_in_threads_leaves_the_warning_filters_alone(tmp_path):
    for k in range(12):
        ROWS.astype({"g": "category"}).to_stata(tmp_path / f"{k}.dta")
    fit(tmp_path, "y ~ g")
    before = list(warnings.filters)
    fit(tmp_path, "y ~ g")
    assert warnings.filters == before


def test_json_lines_with_gaps_and_under_another_ending(tmp_path):
    records = ROWS.to_dict("records")
    del records[0]["x"]
    records[5]["x"], records[9]["nested"] = None, {"a": [1]}
    (tmp_path / "a.json").write_text("".join(json.dumps(one) + "\n" for one in records))
    assert_same(fit(tmp_path / "a.json", "y ~ x + g"), pooled("y ~ x + g", ROWS.drop([0, 5])))
    with pytest.raises(DataError, match="'nested' holds lists or objects"):
        fit(tmp_path / "a.json", "y ~ nested")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.rds", b"\x1f\x8b\x08", "an R data file.*write_parquet"),
        ("a.RData", b"RDX3", "an R data file"),
        ("a.json", b'[{"y": 1}]', "JSON document.*lines=True"),
        ("a.sqlite", b"SQLite format 3\0", "a database"),
        ("a.xls", b"<html><table>", "a web page"),
        ("a.parquet", b"y,x\n1,2\n3,4\n", "cannot be read as Parquet"),
        ("a.sav", b"y,x\n1,2\n3,4\n" * 30, "cannot be read as SPSS"),
    ],
)
def test_another_format_is_named_and_not_called_truncated(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(DataError, match=message) as caught:
        fit(tmp_path / name)
    assert "is truncated" not in str(caught.value)


def test_an_arrow_stream_a_url_and_a_shells_list(tmp_path):
    table, folder = pa.Table.from_pandas(ROWS), tmp_path / "a b"
    folder.mkdir()
    with pa.ipc.new_stream(str(folder / "data.arrow"), table.schema) as out:
        out.write_table(table, max_chunksize=7)
    for marker in ("_metadata", "_SUCCESS"):
        (folder / marker).write_bytes(b"PAR1")
    for source in (folder, folder.as_uri(), sorted(folder.iterdir())):
        assert_same(fit(source), pooled("y ~ x", ROWS))


@pytest.mark.parametrize("name", ["README.txt", "about the data.txt"])
def test_a_note_in_a_folder_is_passed_over_with_a_warning(name, tmp_path):
    ROWS.to_parquet(tmp_path / "a.parquet")
    (tmp_path / name).write_text("Visits in 2020\n\nAsk the registry before use.\n")
    with pytest.warns(ModacWarning, match=f"look like notes.*{name}"):
        assert fit(tmp_path).nobs == 60


def test_hive_values_that_are_padded_or_look_missing(tmp_path):
    data = ROWS.assign(month=ROWS.k + 7, area=ROWS.g.replace("a", "NA"))
    for (month, area), part in data.groupby(["month", "area"]):
        (folder := tmp_path / f"month={month:02}" / f"area={area}").mkdir(parents=True)
        part[["y", "x"]].to_parquet(folder / "a.parquet")
    assert fit(tmp_path, "y ~ area", types={"area": "text"}).nobs == 60
    with pytest.warns(ModacWarning, match="'month' has leading zeros.*--number"):
        fit(tmp_path, "y ~ month")
    assert_same(fit(tmp_path, "y ~ month", types={"month": "number"}), pooled("y ~ month", data))


def test_whole_numbers_that_one_file_lacks(tmp_path):
    data = ROWS.assign(k=ROWS.k.astype("Int64").where(ROWS.index >= 20))
    for k in range(3):
        data[20 * k : 20 * k + 20].to_parquet(tmp_path / f"{k}.parquet")
    assert_same(fit(tmp_path, "y ~ C(k)"), pooled("y ~ C(k)", ROWS[20:]))


def test_one_long_row_group_is_cut_into_partitions(data, tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "BLOCK_CELLS", 64 * 400)
    data.to_parquet(tmp_path / "a.parquet")
    results = fit(tmp_path, "gaussian ~ x")
    assert list(results.partitions.nobs) == [400] * 3
    assert_same(results, pooled("gaussian ~ x", data))
