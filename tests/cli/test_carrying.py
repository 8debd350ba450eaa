"""`modac predict` copies the columns that the model does not use, whatever they hold."""

import csv
import datetime
import decimal
import gzip
import json
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from pandas.io.stata import StataMissingValue
from pyarrow import feather

from modac import DistributedGLM
from modac.cli import main
from modac.sources.files import carried

X = [0.5, -1.5, 2.0]
TEXTS = {
    "code": ["250.10", "007", "1E5"],
    "country": ["NA", "null", "."],
    "padded": ["  a", "b  ", "e\u0301"],
    "note": ['said, "no"', "one\r\n\r\ntwo", "tab\tand\rreturn"],
    "signed": ["-1,5", "-", "+5%"],
}


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    """Its prediction is 1 + 2 x."""
    monkeypatch.chdir(tmp_path)
    rows = pd.DataFrame({"x": [0.0, 0, 1, 1], "y": [0.0, 2, 2, 4]})
    DistributedGLM.from_formula("y ~ x", pd.concat([rows] * 50)).fit().save("model.json")


def scored(source, out, *flags, x=X):
    """The output's columns besides the predictions, which are checked here."""
    assert main(["predict", "model.json", source, "-o", out, *flags]) == 0
    if out.endswith(".parquet"):
        table = pq.read_table(out)
        columns = list(zip(table.column_names, (c.to_pylist() for c in table.columns), strict=True))
    else:
        with open(out, newline="", encoding="utf-8") as file:
            rows = csv.reader(file, delimiter="\t" if out.endswith(".tsv") else ",")
            columns = [(name, cells) for name, *cells in zip(*rows, strict=True)]
    name, predictions = columns.pop()
    assert name == "prediction"
    found = [np.nan if value in ("", None) else float(value) for value in predictions]
    assert_allclose(found, 1 + 2 * np.array(x), atol=1e-12)
    return dict(columns) if len(dict(columns)) == len(columns) else columns


def write_csv(frame, path, **options):
    frame.to_csv(path, index=False, lineterminator="\r\n", **options)


WRITERS = {
    "a.csv": write_csv,
    "b.csv": lambda frame, path: write_csv(frame, path, sep=";", decimal=",", encoding="utf-16"),
    "a.tsv.gz": lambda frame, path: write_csv(frame, path, sep="\t"),
    "a.parquet": pd.DataFrame.to_parquet,
    "a.feather": pd.DataFrame.to_feather,
    "a.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "a.dta": lambda frame, path: frame.to_stata(path, version=118, write_index=False),
    "a.sav": pyreadstat.write_sav,
}


@pytest.mark.parametrize("out", ["out.csv", "out.tsv", "out.parquet"])
@pytest.mark.parametrize("name", WRITERS)
def test_text_stays_as_it_was_written(name, out):
    texts = dict(TEXTS)
    if name.endswith("xlsx"):  # whose XML evens out line breaks
        texts["note"] = ['said, "no"', "one\n\ntwo", "a\tb"]
    if name.endswith("sav"):  # which pads all text
        texts["padded"] = ["  a", "b", "e\u0301"]
    WRITERS[name](pd.DataFrame({"x": X, **texts}), name)
    found = scored(name, out, "--na", "007")
    assert list(map(float, found.pop("x"))) == X
    assert found == texts


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.jsonl", "a.dta"])
def test_text_that_a_spreadsheet_would_run_is_marked_in_text_files_alone(name):
    risky = ["=1+1", " @SUM(A1)", "-1+cmd|' /C calc'!A0"]
    WRITERS[name](pd.DataFrame({"x": X, "note": risky}), name)
    assert scored(name, "out.csv")["note"] == ["'" + text for text in risky]
    assert scored(name, "out.parquet")["note"] == risky


def test_names_that_are_missing_repeated_or_risky():
    Path("a.csv").write_text(",x,note,note,=A1,\nP1,0.5,a,b,c,\nP2,-1.5,d,e,f,\nP3,2.0,g,h,i,\n")
    found = scored("a.csv", "out.csv")
    assert [name for name, _ in found] == ["", "x", "note", "note", "'=A1"]
    assert [cells[0] for _, cells in found] == ["P1", "0.5", "a", "b", "c"]
    assert list(scored("a.csv", "out.parquet")) == ["", "x", "note", "note.1", "=A1"]


@pytest.mark.parametrize(
    "text",
    [
        '"x" "note"\n"P1" 0.5 "a \\"b\\" c"\n"P2" -1.5 "NA"\n"P3" 2 "007"\n',  # R's write.table
        '     x     note\nP1   0.5   "a ""b"" c"\nP2  -1.5   NA\nP3   2     007\n',
        'Exported today\n\n,x,note\nP1, 0.5, "a ""b"" c"\n\n,,\nP2,-1.5,NA\nP3,2,007\n\x1a',
        ',x,note\rP1,0.5,"a ""b"" c"\rP2,-1.5,NA\rP3,2,007',
    ],
)
def test_row_names_and_odd_dialects(text):
    Path("a.txt").write_bytes(text.encode())
    found = scored("a.txt", "out.csv")
    assert (found[""], found["note"]) == (["P1", "P2", "P3"], ['a "b" c', "NA", "007"])


def test_a_code_page_is_decoded():
    Path("a.csv").write_bytes("x;town\n0,5;Köln\n-1,5;Málaga\n2;Århus\n".encode("cp1252"))
    assert scored("a.csv", "out.csv") == {
        "x": ["0.5", "-1.5", "2"],
        "town": ["Köln", "Málaga", "Århus"],
    }


def test_the_models_own_cells_change_only_where_they_would_be_misread():
    Path("a.csv").write_text("x,other\n0.50,999\n999,999\nNA,1\n")
    found = scored("a.csv", "out.csv", "--na", "999", x=[0.5, np.nan, np.nan])
    assert found == {"x": ["0.50", "999", "NA"], "other": ["999", "999", "1"]}
    Path("a.csv").write_text("x;other\n1.000;1.000\n0,5;-0,5\n")
    found = scored("a.csv", "out.csv", x=[1000, 0.5])
    assert found == {"x": ["1000.0", "0.5"], "other": ["1.000", "-0,5"]}


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "NA", "-30"], [1, None, -30]),
        (["1", "", "2.5"], [1.0, None, 2.5]),
        (["1.0", "1e-07", "0.30000000000000004"], [1.0, 1e-7, 0.1 + 0.2]),
        (["123456789012345678", "1", "2"], [123456789012345678, 1, 2]),
        (["TRUE", "false", ""], [True, False, None]),
        (["1.10", "1.1", "2"], None),
        (["250", "250.0", "1"], None),
        (["007", "8", "9"], None),
        (["1E5", "2E5", "1"], None),
        (["123456789012345678", "0.5", "1"], None),
        (["12345678901234567890123", "1", "2"], None),
        (["0.12345678901234567891", "1", "2"], None),
        (["NA", "NA", "NA"], None),
    ],
)
def test_in_parquet_cells_become_numbers_only_if_nothing_is_lost(cells, expected, monkeypatch):
    monkeypatch.setattr(carried, "_BLOCK_CELLS", 1)  # so that no block alone can tell
    write_csv(pd.DataFrame({"x": X, "other": cells}), "a.csv")
    found = scored("a.csv", "out.parquet")["other"]
    assert list(map(repr, found)) == list(map(repr, expected or cells))


def test_the_user_may_say_what_a_column_is():
    Path("a.csv").write_text("x,price,zip\n0.5,1.10,1\n-1.5,2.50,2\n2,3.00,3\n")
    found = scored("a.csv", "out.parquet", "--number", "price", "--text", "zip")
    assert (found["price"], found["zip"]) == ([1.1, 2.5, 3.0], ["1", "2", "3"])


TYPED = {
    "tags": (pa.array([[("a", 1)], [], None], pa.map_(pa.string(), pa.int8())), '[["a", 1]]'),
    "visits": (pa.array([[{"day": 1}], None, []]), '[{"day": 1}]'),
    "amount": (pa.array([decimal.Decimal("-1.10"), None, None]), "-1.10"),
    "big": (pa.array([2**64 - 1, None, 1], pa.uint64()), "18446744073709551615"),
    "single": (pa.array([0.1, None, 1], pa.float32()), "0.1"),
    "end": (pa.array([datetime.datetime(9999, 12, 31, 1), None, None]), "9999-12-31 01:00:00"),
    "zoned": (
        pa.array([1, None, 2], pa.timestamp("ns", "UTC")),
        "1970-01-01 00:00:00.000000001+00:00",
    ),
    "day": (pa.array([datetime.date(2024, 2, 29), None, None]), "2024-02-29"),
    "month": (pa.array(pd.period_range("2024-01", periods=3, freq="M").array), "2024-01"),
    "bytes": (pa.array([b"\xff\x00", b"a", None]), "ff00"),
    "level": (pa.array(pd.Categorical(["b", None, "b"], ["c", "b"], ordered=True)), "b"),
    "empty": (pa.nulls(3, pa.int16()), ""),
}


@pytest.mark.parametrize("write", [pq.write_table, feather.write_feather])
def test_arrows_types(write):
    table = pa.table({"x": X, **{name: values for name, (values, _) in TYPED.items()}})
    write(table, name := "a.parquet" if write is pq.write_table else "a.feather")
    scored(name, "out.parquet")
    pq.write_table(table, "expected.parquet")
    assert (
        pq.read_table("out.parquet").drop(["prediction"]).equals(pq.read_table("expected.parquet"))
    )
    first = {name: cells[0] for name, cells in scored(name, "out.csv").items()}
    assert first == {"x": "0.5", **{name: text for name, (_, text) in TYPED.items()}}


def test_a_type_that_parquet_lacks_becomes_text():
    union = pa.UnionArray.from_sparse(
        pa.array([0, 1, 0], pa.int8()), [pa.array([1, 2, 3]), pa.array(list("abc"))]
    )
    feather.write_feather(pa.table({"x": X, "either": union}), "a.feather")
    assert scored("a.feather", "out.parquet")["either"] == ["1", "b", "3"]


def test_pandas_reads_back_its_index_and_sparks_times_keep_their_year():
    frame = pd.DataFrame(
        {"x": X, "n": pd.array([1, None, 3], "Int8")}, pd.Index(list("abc"), name="id")
    )
    frame.to_parquet("a.parquet")
    scored("a.parquet", "out.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet").drop(columns="prediction"), frame)
    table = pa.table({"x": X, "end": TYPED["end"][0]})
    pq.write_table(table, "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert scored("a.parquet", "out.parquet")["end"] == table["end"].to_pylist()


def test_files_that_disagree():
    Path("in").mkdir()
    first = {"x": X[:1], "n": [1], "id": [2**60 + 1], "mixed": [1], "own": ["a"]}
    pq.write_table(pa.table(first), "in/1.parquet")
    pq.write_table(pa.table({"id": [0.5], "n": [2.5], "mixed": [[1]], "x": X[1:2]}), "in/2.parquet")
    Path("in/3.csv").write_text("x,n\n")
    Path("in/4.csv").write_text("x,n,mixed\n2,3,07\n")
    assert scored("in", "out.parquet") == {
        "x": X,
        "n": [1.0, 2.5, 3.0],
        "id": [str(2**60 + 1), "0.5", None],
        "mixed": ["1", "[1]", "07"],
        "own": ["a", None, None],
    }


@pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
def test_folder_keys_stay_as_they_are_spelled(out):
    for x, key in zip(X, ["250.10", "NA", "a%2Fb"], strict=True):
        Path(f"in/key={key}").mkdir(parents=True)
        Path(f"in/key={key}/a.csv").write_text(f"x\n{x}\n")
    assert scored("in", out)["key"] == ["250.10", "NA", "a/b"]


def test_json_values_of_any_kind(monkeypatch):
    monkeypatch.setattr("modac.sources.files.text.json_lines._ROWS_SEARCHED", 1)
    lines = [
        '{"x": 0.5, "n": 1.10, "id": "12", "inner": {"a": [1]}, "any": true}',
        '{"x": -1.5, "n": 2, "id": "13", "any": 1.50}',
        '{"x": 2, "late": "=A1"}',
    ]
    Path("a.jsonl.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    found = scored("a.jsonl.gz", "out.csv")
    assert (found["n"], found["late"]) == (["1.10", "2", ""], ["", "", "'=A1"])
    assert json.loads(found["inner"][0]) == {"a": [1]}
    found = scored("a.jsonl.gz", "out.parquet")
    assert (found["n"], found["id"]) == ([1.1, 2, None], ["12", "13", None])
    assert (found["inner"], found["any"]) == ([{"a": [1]}, None, None], ["true", "1.50", None])


def test_a_workbooks_cells_keep_their_types():
    times = [datetime.datetime(2024, 1, 2), datetime.datetime(2024, 1, 2, 3), None]
    frame = pd.DataFrame(
        {"x": X, "id": [1, 2, 3], "zip": list("123"), "at": times, "any": [1, "a", 2.5]}
    )
    frame.set_axis(["P1", "P2", "P3"]).to_excel("a.xlsx", startcol=1, startrow=2)
    found = scored("a.xlsx", "out.parquet")
    assert list(found) == ["", *frame.columns]
    assert (found["id"], found["zip"], found["at"]) == ([1, 2, 3], ["1", "2", "3"], times)
    assert found["any"] == ["1", "a", "2.5"]


def test_labels_and_reasons_for_missing_values():
    frame = pd.DataFrame({"x": X, "age": [40.0, 99, np.nan], "sex": [1.0, 2, 3]})
    labels = {"sex": {1: "f", 2: "m"}}
    pyreadstat.write_sav(frame, "a.sav", variable_value_labels=labels, missing_ranges={"age": [99]})
    found = scored("a.sav", "out.csv")
    assert (found["age"], found["sex"]) == (["40", "99", ""], ["f", "m", "3"])

    codes = StataMissingValue.BASE_MISSING_VALUES
    frame = pd.DataFrame({"x": X, "age": np.array([40, 77, 78], "i1"), "day": pd.NaT})
    labels = {"age": {codes["int32"] + 2: "refused"}}
    frame.to_stata("a.dta", version=118, write_index=False, value_labels=labels)
    stored = Path("a.dta").read_bytes()
    for x, age, reason in ((X[1], 77, 1), (X[2], 78, 2)):  # pandas cannot write .a and .b
        row = np.float64(x).tobytes()
        stored = stored.replace(row + bytes([age]), row + bytes([codes["int8"] + reason]))
    Path("a.dta").write_bytes(stored)
    found = scored("a.dta", "out.csv")
    assert (found["age"], found["day"]) == (["40", ".a", "refused"], [""] * 3)


@pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
def test_a_file_without_rows_keeps_its_columns(out):
    Path("a.csv").write_text("x,note\n")
    assert scored("a.csv", out, x=[]) == {"x": [], "note": []}


def test_random_text_stays_in_its_row(monkeypatch):
    monkeypatch.setattr(carried, "_BLOCK_CELLS", 20)
    rng, letters = random.Random(0), ["a", "é", " ", ",", ";", '"', "\r", "\n", "\r\n", "\t", "1"]
    for _ in range(25):
        notes = ["n" + "".join(rng.choices(letters, k=rng.randrange(6))) for _ in range(30)]
        frame = pd.DataFrame({"first": "a", "x": np.arange(30) / 4, "note": notes, "last": "z"})
        write_csv(frame, "a.csv", sep=rng.choice(",;\t"))
        assert scored("a.csv", rng.choice(["out.csv", "out.parquet"]), x=frame.x)["note"] == notes
