"""Files as people save them give the clean file's result, or an error that names the cause."""

import codecs
import csv
import os
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.errors import DataError, FormulaError, ModacWarning, OptionError
from modac.sources.blocks import sizes
from modac.sources.files.text import delimited
from tests import datasets
from tests.helpers import assert_close_to, assert_same, pooled
from tests.sources.test_sources import WRITERS

FORMULA = "binomial ~ x + big + town + flag + C(code)"
# A file of a few rows shows how it is read, but is too small for tests of its coefficients.
few_rows = pytest.mark.filterwarnings("ignore::modac.errors.PrecisionWarning")


def clean():
    data = datasets.mixed(300).round(3)
    return pd.DataFrame(
        {
            "binomial": data.binomial,
            "x": data.x.where(data.index % 40 != 3),
            "big": (1000 * data.z + 0.5).round(1),
            "town": data.g.map({"a": "Zürich", "b": "Genève; GE", "c": 'Basel, "Stadt"'}),
            "flag": data.h == "yes",
            "code": data.k.map({1: "007", 2: "07", 3: "700", 4: "7"}),
            "note": "5' 11\" tall\nand more",
        }
    )


CLEAN = clean()


def fit(source, formula=FORMULA, **arguments):
    return DistributedGLM.from_formula(formula, source, **arguments).fit()


def text(frame=CLEAN, **options):
    return frame.to_csv(**{"index": False, **options})


def padded(frame):
    frame = frame.drop(columns="note").map(lambda v: "" if pd.isna(v) else f"  {v} ")
    return text(frame.rename(columns=" {} ".format))


SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + text().encode(),
    "UTF-16": text(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-be"),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "thousands": text(CLEAN.assign(big=CLEAN.big.map("{:,.1f}".format))),
    "dotted thousands": text(
        CLEAN.assign(big=CLEAN.big.map(lambda v: f"{v:_.1f}".replace(".", ",").replace("_", "."))),
        sep=";",
        decimal=",",
    ),
    "spaces between": text(sep=" "),
    "tabs": text(sep="\t"),
    "sep hint": "sep=|\n" + text(sep="|"),
    "CRLF": text(lineterminator="\r\n"),
    "CR": text(lineterminator="\r"),
    "empty rows": text(CLEAN.drop(columns="note")).replace("\n", "\n\n,,,,,\n  \n", 7),
    "title": "Visits by town, with x\n\nExported 1 May,,,,,,\n" + text(),
    "spaces": padded(CLEAN),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "R write.csv": text(
        CLEAN.assign(flag=CLEAN.flag.map({True: "TRUE", False: "FALSE"})), index=True, na_rep="NA"
    ),
    "R write.table": text(index=True, index_label=False, sep="\t", na_rep="NA"),
    "Stata": text(na_rep="."),
    "mixed booleans": text(
        CLEAN.assign(
            flag=[[str.upper, str.lower, str][i % 3](str(v)) for i, v in enumerate(CLEAN.flag)]
        )
    ),
    "no last line break": text().rstrip("\n"),
    "one stray byte": text().encode().replace("ü".encode(), b"\xfc", 1),
    "inch signs": text(CLEAN.assign(note="@")).replace("@", '5" disk', 1),
    "NUL padding": text().replace("True", "True\0", 2),
}


@pytest.mark.parametrize("block", [2**22, 2000])
@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it(name, block, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", block)
    path, content = tmp_path / "data.csv", SAVED[name]
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    results = fit(path)
    assert_same(results, fit(CLEAN), 1e-10)
    assert results.partitions.dropped.sum() == CLEAN.x.isna().sum()


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", ["Zürich", "Genève", "São João"]),
        ("cp1250", ["Łódź", "Białystok", "Gdańsk"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург"]),
    ],
)
def test_windows_code_pages(encoding, towns, tmp_path):
    data = CLEAN.assign(town=np.resize(towns, len(CLEAN)))
    data.to_csv(tmp_path / "a.csv", index=False, encoding=encoding)
    with pytest.warns(ModacWarning, match=f"'a.csv'.*'town' was read as {encoding}"):
        assert_same(fit(tmp_path), fit(data))
    assert_same(fit(tmp_path, file_options={"encoding": encoding}), fit(data))
    assert fit(tmp_path, "binomial ~ x").nobs == data.x.count()


@pytest.mark.parametrize("ending", ["csv.gz", "csv.bz2", "csv.xz", "csv.zip"])
def test_compressed(ending, tmp_path):
    CLEAN.to_csv(tmp_path / f"a.{ending}", index=False)
    assert_same(fit(tmp_path), fit(CLEAN))


@few_rows
def test_files_that_differ_in_order_and_in_types(tmp_path):
    parts = [
        pd.DataFrame({"y": [1, 2, 4, 3], "v": [1, 2, 3, 5], "id": ["1", "2", "1", "2"]}),
        pd.DataFrame({"id": ["A", "1", "A"], "v": [0.5, 2.25, 4.0], "y": [2, 7, 1]}),
        pd.DataFrame({"v": [np.nan, np.nan], "y": [1, 1], "id": ["2", "A"]}),
    ]
    for index, part in enumerate(parts):
        part.to_csv(tmp_path / f"{index}.csv", index=False)
    for source in (tmp_path, str(tmp_path / "*.csv"), sorted(tmp_path.iterdir())):
        results = fit(source, "y ~ v + C(id)")
        assert_same(results, pooled("y ~ v + C(id)", pd.concat(parts, ignore_index=True)))
        assert list(results.partitions.label) == ["0.csv", "1.csv", "2.csv"]


@given(
    st.lists(st.floats(-1e15, 1e15) | st.integers(-(10**9), 10**9), min_size=1, max_size=8),
    st.sampled_from([",.", ";,", "\t."]),
)
def test_numbers_are_read_to_the_last_bit(tmp_path_factory, values, dialect):
    path = tmp_path_factory.mktemp("numbers") / "a.csv"
    lines = [f"0{dialect[1]}5{dialect[0]}{str(value).replace('.', dialect[1])}" for value in values]
    path.write_text("\n".join([f"y{dialect[0]}v", *lines]))
    source = DistributedGLM.from_formula("y ~ v", path)._source
    frame = pd.concat(source.data.pieces(["v"], source.data._execution)[0].frames)
    assert list(frame.v) == [float(value) for value in values]


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (
            "y,v\n1,2.5\n2,about 3\n3,4\n5,5\n",
            "'v' holds numbers, but row 2 has 'about 3'",
            {"na_values": ["about 3"]},
        ),
        ("y,v\n1,0\n2,1\n3,?\n2,1\n", r"'v' holds numbers, but row 3 has '\?'", {"na_values": "?"}),
        ("y,v\n1,10%\n2,20%\n3,5%\n", "'v' holds numbers, but row 1 has '10%'", None),
        ('y,v\n1,"1,234"\n2,"2,500"\n4,7\n', "'v' has '1,234', whose mark may", {"decimal": "."}),
        ("y;v\n1;1.234\n2;2.500\n4;7\n", "'v' has '1.234', whose mark may", {"decimal": ","}),
        ("y,v,w\n1,2,3\n4,5", "row 2 has 2 fields where the header has 3.*truncated", None),
        ('y,v,w\n1,2,a\n4,5,"cut\n6,7,b\n', "quotation mark is never closed", None),
        ('y,v,w\n1,2,"about\n2,3,b\n4,5,"see\n6,7,b\n', "joins 3 lines that look like rows", None),
        ("y,v\n" + "1,2\n3,5\n" * 40 + "\0" * 20, "zero bytes", None),
        ("y,v,v\n1,2,3\n", "two columns are called 'v'", None),
        ("", "it is empty", None),
        ("y,v\n1,007\n2,1.5\n3,2\n", None, None),
    ],
)
@few_rows
def test_an_ambiguous_file_is_refused_by_name(content, message, remedy, tmp_path):
    (tmp_path / "odd.csv").write_text(content)
    if message is None:
        assert_allclose(fit(tmp_path, "v ~ 1").params, 3.5)
        return
    with pytest.raises(DataError, match=f"odd.csv: .*{message}"):
        fit(tmp_path, "y ~ v")
    if remedy:
        assert list(fit(tmp_path, "y ~ v", file_options=remedy).params.index) == ["Intercept", "v"]


@few_rows
def test_leading_zeros_are_codes_unless_declared_numbers(tmp_path):
    (tmp_path / "a.csv").write_text("y,v\n1,01\n2,02\n4,01\n3,10\n")
    with pytest.warns(ModacWarning, match=r"a.csv: the column 'v' has leading zeros.*C\(v\)"):
        assert list(fit(tmp_path, "y ~ v").params.index) == ["Intercept", "v[T.02]", "v[T.10]"]
    assert list(fit(tmp_path, "y ~ 1", partitions="v").partitions.label) == ["01", "02", "10"]
    (tmp_path / "b.csv").write_text("y,v\n1,1\n2,2\n")
    with pytest.raises(DataError, match=r"b.csv: the column 'v' holds plain numbers, but a.csv"):
        fit(tmp_path, "y ~ C(v)")
    assert fit(tmp_path, "y ~ C(v)", file_options={"types": {"v": "number"}}).df_model == 2


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "csv"])
def test_a_truncated_file_stops_the_fit_by_name(kind, data, tmp_path):
    for name in ("good", "cut"):
        WRITERS[kind](data[["gaussian", "x", "z"]], tmp_path / f"{name}.{kind}")
    path = tmp_path / f"cut.{kind}"
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 - 7])
    with pytest.raises(DataError, match=f"cut.{kind}: it is truncated or cannot be read"):
        fit(tmp_path, "gaussian ~ x")


def test_mistakes_in_paths(data, tmp_path):
    with pytest.raises(DataError, match="No such file"):
        fit(tmp_path / "none.csv")
    with pytest.raises(DataError, match="holds no data files"):
        fit(tmp_path)
    data.to_parquet(tmp_path / "a.parquet")
    with pytest.raises(DataError, match="given twice"):
        fit([tmp_path, tmp_path / "a.parquet"], "gaussian ~ x")
    with pytest.raises(
        FormulaError, match=r"a.parquet: The data have no column 'X'. Did you mean 'x'"
    ):
        fit(tmp_path, "gaussian ~ X")
    with pytest.raises(OptionError, match="'decimal' does not apply"):
        fit(tmp_path, "gaussian ~ x", file_options={"decimal": ","})
    with pytest.raises(OptionError, match="only where data is a path"):
        fit(data, "gaussian ~ x", file_options={"decimal": ","})
    model = DistributedGLM.from_formula("gaussian ~ x", tmp_path)
    data.drop(columns="x").to_parquet(tmp_path / "b.parquet")
    with pytest.raises(DataError, match=r"b.parquet: The data have no column 'x'"):
        fit(tmp_path, "gaussian ~ x")
    data[:9].to_parquet(tmp_path / "a.parquet")
    with pytest.raises(DataError, match=r"a.parquet: it has changed"):
        model.fit()
    (tmp_path / "notes.md").touch()
    with pytest.warns(ModacWarning, match="'notes.md'"):
        fit(tmp_path, "gaussian ~ z")


def test_hive_folders_are_partitions_and_columns(data, tmp_path):
    data["h"] = data.h.replace("no", "no / never")
    for half in (data[:600], data[600:]):
        half.to_parquet(tmp_path, partition_cols=["k", "h"], index=False)
    (tmp_path / "_SUCCESS").touch()
    results = fit(tmp_path, "gaussian ~ x + k + h")
    assert_same(results, pooled("gaussian ~ x + k + h", data))
    assert len(results.partitions) == 8
    assert results.partitions.label[1] == "k=1/h=yes"
    assert list(fit(tmp_path, "gaussian ~ x", partitions="k").partitions.label) == [1, 2, 3, 4]


def test_stata_labels_keep_their_order_without_unused_ones(data, tmp_path):
    data["g"] = pd.Categorical(data.g, ["unused", "c", "a", "b"])
    data["age"] = data.cluster.astype("int32")
    data[["gaussian", "g", "age"]].to_stata(
        tmp_path / "a.dta", value_labels={"age": {39: "unknown"}}
    )
    assert list(fit(tmp_path, "gaussian ~ g").params.index) == ["Intercept", "g[T.a]", "g[T.b]"]
    with pytest.raises(
        DataError, match=r"a.dta: the column 'age' holds numbers, but also the label 'unknown'"
    ):
        fit(tmp_path, "gaussian ~ age")


def test_a_workbook_with_a_title_and_several_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Visits"]}).to_excel(book, sheet_name="Notes")
        CLEAN.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
        book.sheets["Data"]["A1"] = "Visits by town"
    assert_same(fit(tmp_path), fit(CLEAN))
    with pd.ExcelWriter(tmp_path / "a.xlsx", mode="a") as book:
        CLEAN[:100].to_excel(book, sheet_name="More")
    with pytest.raises(DataError, match="sheets 'Data', 'More' all have"):
        fit(tmp_path)
    assert_same(fit(tmp_path, file_options={"sheet": "More"}), fit(CLEAN[:100]))


def test_text_is_parsed_once_and_only_needed_columns_are_read(data, tmp_path, monkeypatch):
    data.to_csv(tmp_path / "a.csv")
    data.to_parquet(tmp_path / "b.parquet")
    asked = []
    cells, batches = delimited.Delimited.cells, pq.ParquetFile.iter_batches
    monkeypatch.setattr(
        delimited.Delimited, "cells", lambda s, c: asked.append(("csv", *c)) or cells(s, c)
    )
    monkeypatch.setattr(
        pq.ParquetFile,
        "iter_batches",
        lambda s, *a, **k: asked.append(("parquet", *a[2])) or batches(s, *a, **k),
    )
    model = DistributedGLM.from_formula("binomial ~ center(x) + g", tmp_path, "binomial")
    results = model.fit(rounds=3)
    results.summary()
    assert results.rounds > 2
    assert asked.count(("csv", "binomial", "x", "g")) == 1
    scanned = ("parquet", "x", "g")
    assert set(asked) == {("csv", "binomial", "x", "g"), scanned, (*scanned, "binomial")}
    assert_same(pickle.loads(pickle.dumps(model)).fit(rounds=3), results)


@pytest.mark.parametrize("partitions", [None, "h"])
def test_partitions_larger_than_a_block(data, partitions, tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "BLOCK_CELLS", 70 * 100)
    data = data.sort_values("binomial")
    data.loc[::50, "x"] = np.nan
    data[::2].to_parquet(tmp_path / "a.parquet")
    data[1::2].to_csv(tmp_path / "b.csv")
    model = DistributedGLM.from_formula(
        "binomial ~ x + g", tmp_path, "binomial", partitions=partitions
    )
    oracle = pooled("binomial ~ x + g", data, "binomial")
    assert_close_to(model.fit(), oracle)
    once = model.fit(rounds=1)
    assert set(once.partitions.status) == {"sampled"}
    assert (once.nobs, once.partitions.dropped.sum()) == (oracle.nobs, 24)
    assert np.abs((once.params - oracle.params) / oracle.bse).max() < 1.5
    if partitions:
        by_site = pooled("binomial ~ x + g + h", data, "binomial")
        assert_allclose(model.fit(varying="Intercept").params["x"], by_site.params["x"], rtol=1e-5)


def test_a_lone_file_is_cut_into_partitions(data, tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "BLOCK_CELLS", 64 * 400)
    data.to_parquet(tmp_path / "a.parquet", row_group_size=100)
    table = fit(tmp_path / "a.parquet", "gaussian ~ x").partitions
    assert list(zip(table.label, table.nobs, strict=True)) == [
        (f"a.parquet[{k}]", 400) for k in range(3)
    ]


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_stops_a_fit_and_leaves_no_temporary_file(data, tmp_path):
    data.to_csv(tmp_path / "a.csv")
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    script = (
        "import sys, time, modac\n"
        "def slow(x):\n"
        "    if len(x) == 2 and fitting: print(flush=True); time.sleep(0.01)\n"
        "    return x\n"
        "fitting = False\n"
        "model = modac.DistributedGLM.from_formula('poisson ~ slow(x)', sys.argv[1], 'poisson', "
        "partitions=600)\n"
        "fitting = True\n"
        "model.fit(rounds=10_000)\n"
    )
    command, pipes = [sys.executable, "-c", script, tmp_path / "a.csv"], subprocess.PIPE
    with subprocess.Popen(
        command, stdout=pipes, stderr=pipes, env={**os.environ, "TMPDIR": str(scratch)}
    ) as run:
        run.stdout.readline()
        time.sleep(0.2)
        assert not list(scratch.iterdir())
        run.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in run.communicate(timeout=60)[1]
    assert not list(scratch.iterdir())


@few_rows
def test_missing_codes_match_by_value_and_text_keeps_its_na(tmp_path):
    (tmp_path / "a.csv").write_text("y,v,c\n1,-99.0,NA\n2,-99,NO\n3,1.5,NA\n4,-99.5,NO\n6,2,NA\n")
    assert fit(tmp_path, "y ~ v", file_options={"na_values": [-99]}).nobs == 3
    assert fit(tmp_path, "y ~ c", file_options={"types": {"c": "text"}}).nobs == 5


@few_rows
def test_codes_that_are_one_number(tmp_path):
    (tmp_path / "a.csv").write_text("y,v\n1,250.1\n2,250.10\n3,250.2\n5,250.2\n")
    with pytest.raises(DataError, match=r"'250\.1' and '250\.10'"):
        fit(tmp_path, "y ~ C(v)")
    assert fit(tmp_path, "y ~ C(v)", file_options={"types": {"v": "text"}}).df_model == 2


def test_a_spreadsheets_numbers_do_not_depend_on_the_decimal_mark(tmp_path):
    CLEAN.to_excel(tmp_path / "a.xlsx")
    assert_same(fit(tmp_path, file_options={"decimal": ","}), fit(CLEAN))


@pytest.mark.parametrize("version", [114, 118])
def test_a_stata_file_that_has_lost_its_labels(data, version, tmp_path):
    path = tmp_path / "a.dta"
    data[["gaussian", "g"]].astype({"g": "category"}).to_stata(path, version=version)
    whole = path.read_bytes()
    for cut in (3, 78):
        path.write_bytes(whole[:-cut])
        with pytest.raises(DataError, match="truncated"):
            fit(path, "gaussian ~ g")


def test_only_bookkeeping_is_passed_over(data, tmp_path):
    (tmp_path / "_temporary").mkdir()
    for name in ("a.csv", "_b.csv", "_temporary/a.csv"):
        data[:50].to_csv(tmp_path / name)
    for source in (tmp_path, str(tmp_path / "**" / "*.csv")):
        assert sorted(fit(source, "gaussian ~ x").partitions.label) == ["_b.csv", "a.csv"]
