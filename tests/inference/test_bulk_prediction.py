import tracemalloc

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.dataset as ds
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.cli import main
from modac.errors import AliasWarning, DataError, FormulaError, OptionError
from modac.numerics import matrix
from tests.helpers import pooled

FORMULA = "poisson ~ bs(x, df=4) + g"


@pytest.fixture
def results(data):
    return DistributedGLM.from_formula(FORMULA, data, "poisson", exposure="time").fit()


def test_every_source_gives_the_same_predictions(results, data, anywhere):
    expected = pooled(FORMULA, data, "poisson", exposure="time").mu.copy()
    data.loc[5, "x"], expected[5] = np.nan, np.nan
    found = results.predict(anywhere(data.drop(columns="poisson")))
    if anywhere.kind == "spark":
        assert found.columns == [*data.columns.drop("poisson"), "prediction"]
        found = found.toPandas().prediction
    found = found.compute() if anywhere.kind == "dask" else found
    assert_allclose(found, expected, rtol=1e-7)
    assert found.index.equals(data.index)


def test_queries_and_one_time_iterators(results, data, tmp_path):
    data.to_parquet(tmp_path / "rows.parquet")
    for source in (
        iter([data[:0], data[:9], data[9:]]),
        pl.from_pandas(data).lazy(),
        ds.dataset(tmp_path),
        duckdb.read_parquet(str(tmp_path / "rows.parquet")),
    ):
        assert_allclose(
            results.predict(source, which="linear"), results.predict(data, which="linear")
        )


def test_faults_name_their_piece(results, data):
    with pytest.raises(DataError, match="Partition 'south': 'g' has the unknown level 'q'"):
        results.predict({"north": data, "south": data.assign(g="q")})
    with pytest.raises(FormulaError, match="no column 'time'"):
        results.predict(iter([data.drop(columns="time")]))
    with pytest.raises(OptionError, match="exposure must be a column's name"):
        results.predict(iter([data]), exposure=data.time)


def test_open_predictions_are_warned_of_once(data):
    with pytest.warns(AliasWarning):
        results = DistributedGLM.from_formula("gaussian ~ x + twin", data.assign(twin=data.x)).fit()
    with pytest.warns(AliasWarning, match="2,400 predictions are NaN") as caught:
        results.predict([data.assign(twin=0.0)] * 2)
    assert len(caught) == 1


@pytest.mark.parametrize("options", [{}, {"varying": "Intercept"}, {"random": "Intercept"}])
@pytest.mark.filterwarnings("ignore:Only 6 partitions")
def test_the_size_of_a_block_changes_no_prediction(data, options, monkeypatch):
    model = DistributedGLM.from_formula("gaussian ~ x * g", data, partitions="site")
    results, new = model.fit(**options), data.assign(x=data.x.mask(data.index == 7))
    expected = results.fittedvalues.mask(data.index == 7)
    monkeypatch.setattr(matrix, "slab_rows", lambda _: 80)
    assert_allclose(results.predict(new), expected, rtol=1e-10)
    with pytest.raises(DataError, match="'x' has an infinite value"):
        results.predict(data.assign(x=data.x.mask(data.index == 1100, np.inf)))


def test_predictions_never_hold_the_whole_design():
    rows, levels = 50_000, 200
    data = pd.DataFrame({"g": np.arange(rows) % levels, "y": np.arange(rows) % 7})
    results = DistributedGLM.from_formula("y ~ C(g)", data).fit()
    results.predict(data[:9])
    tracemalloc.start()
    found = results.predict(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(found, data.groupby("g").y.transform("mean"))
    assert peak < 8 * rows * levels / 2


@pytest.fixture
def folder(results, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results.save("model.json")
    data = data.assign(code=[f"{k:05}" for k in data.index], remark="NA", mixed=data.k.astype(str))
    data.loc[700, ["x", "remark", "mixed"]] = np.nan, "=1+1", "few"
    (tmp_path / "in").mkdir()
    data[:600].to_csv("in/a.csv", index=False)
    data[600:].to_csv("in/b.csv", index=False)
    return data


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.parquet"])
def test_the_command_keeps_every_row_and_column(results, folder, name, capsys):
    for _ in range(2):  # its own output may be replaced
        assert main(["predict", "model.json", "in", "-o", name]) == 0
    assert capsys.readouterr() == (
        2 * f"Wrote 1,200 rows to {name}. 1 of them have no prediction.\n",
        "",
    )
    if name.endswith("parquet"):
        found = pd.read_parquet(name)
        assert (found.remark[700], found.k.dtype.kind) == ("=1+1", "i")
    else:
        found = pd.read_csv(name, sep=None, engine="python", dtype=str, keep_default_na=False)
        assert list(found.remark[699:701]) == ["NA", "'=1+1"]
    assert list(found.columns) == [*folder.columns, "prediction"]
    assert list(found.code) == list(folder.code)
    assert list(found.mixed) == list(folder.mixed)
    assert_allclose(pd.to_numeric(found.prediction), results.predict(folder))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model.json in -o in/a.csv --force", "would be overwritten"),
        ("model.json in/a.csv -o in/b.csv", "not a predictions file"),
        ("model.json in -o out.xlsx", "must end in"),
        ("in/a.csv in/b.csv -o out.csv", "holds no results"),
        ("model.json in bad.csv -o out.csv", "Partition 'bad.csv': 'g' has the unknown level"),
        ("model.json in -o nowhere/out.csv", "nowhere/out.csv: No such file"),
    ],
)
def test_a_mistake_writes_nothing(folder, tmp_path, line, message, capsys):
    folder.assign(g="q").to_csv("bad.csv", index=False)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert main(["predict", *line.split()]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before
