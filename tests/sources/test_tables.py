"""Tables with a log, and queries."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from deltalake import DeltaTable, write_deltalake

from modac import DistributedGLM
from modac.errors import DataError, ModacWarning
from modac.sources.blocks import sizes
from tests.helpers import assert_close_to, assert_same, pooled

FORMULA = "gaussian ~ x + g"


def fit(source, formula=FORMULA, **arguments):
    return DistributedGLM.from_formula(formula, source, **arguments).fit()


@pytest.mark.parametrize("partition_by", [None, ["g"]])
def test_a_delta_table_is_read_by_its_log(data, partition_by, tmp_path):
    data = data.assign(g=data.g.map({"a": "NA", "b": "007", "c": "x/y z"}))
    for site, part in data.groupby("site"):
        part = part.drop(columns="z") if site == 0 else part
        table = pa.Table.from_pandas(part, preserve_index=False)
        write_deltalake(
            tmp_path, table, mode="append", schema_mode="merge", partition_by=partition_by
        )
    if partition_by is None:
        assert_same(fit(tmp_path, "gaussian ~ z"), pooled("gaussian ~ z", data[data.site > 0]))
    DeltaTable(tmp_path).delete("k = 1")
    DeltaTable(tmp_path).optimize.compact()
    expected = pooled(FORMULA, data[data.k > 1])
    assert_same(fit(tmp_path), expected)
    with pytest.warns(ModacWarning, match="no longer holds them"):
        assert_same(fit(str(tmp_path / "**" / "*.parquet")), expected)
    (tmp_path / DeltaTable(tmp_path).to_pyarrow_dataset().files[0]).unlink()
    with pytest.raises(DataError, match="not in its folder"):
        fit(tmp_path)


@pytest.mark.parametrize(
    ("mark", "name"),
    [
        (".hoodie/hoodie.properties", "Hudi"),
        ("_spark_metadata/0", "streaming sink"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_other_tables_with_a_log_are_refused_by_name(data, mark, name, tmp_path):
    for folder in ((tmp_path / mark).parent, tmp_path / "data"):
        folder.mkdir()
    (tmp_path / mark).write_text("{}")
    data.to_parquet(tmp_path / "data" / "a.parquet")
    for source in (tmp_path, tmp_path / "data", str(tmp_path / "data" / "*.parquet")):
        with pytest.raises(DataError, match=name):
            fit(source)


def test_an_arrow_dataset_with_its_keys_and_its_filter(data, tmp_path):
    data.to_parquet(tmp_path, partition_cols=["g"])
    dataset = ds.dataset(tmp_path, partitioning="hive")
    results = fit(dataset)
    assert_same(results, pooled(FORMULA, data))
    assert list(results.partitions.label) == ["g=a", "g=b", "g=c"]
    assert_same(fit(dataset.filter(ds.field("k") > 1)), pooled(FORMULA, data[data.k > 1]))
    assert_same(fit(ds.dataset(pa.Table.from_pandas(data))), pooled(FORMULA, data))


def test_a_duckdb_relation_is_run_once_and_keeps_its_enum(data, monkeypatch):
    monkeypatch.setattr(sizes, "BLOCK_CELLS", 68 * 250)
    rows = duckdb.connect().from_df(data)
    relation = rows.select("* replace (g::enum('c', 'a', 'b') as g)").order("random()")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    ours = DistributedGLM.from_formula("binomial ~ x + g", relation, "binomial").fit(**options)
    data["g"] = pd.Categorical(data.g, ["c", "a", "b"])
    expected = DistributedGLM.from_formula("binomial ~ x + g", data, "binomial").fit(**options)
    assert len(ours.partitions) > 1
    assert_close_to(ours, expected)
    assert fit(rows.select("gaussian, random() as u"), "gaussian ~ u").deviance > 0


def test_rows_that_change_between_passes_are_blamed_and_not_the_link(data, no_room):
    rng = np.random.default_rng(0)
    model = DistributedGLM.from_formula(
        "binomial ~ x", lambda: [data.assign(x=rng.normal(size=len(data)))], "binomial"
    )
    with pytest.raises(DataError, match=r"changed between passes.*cache them"):
        model.fit()


@pytest.mark.parametrize("kind", ["frame", "file"])
def test_partitions_that_modac_chose_are_no_groups(kind, data, tmp_path):
    data.to_csv(tmp_path / "a.csv")
    model = DistributedGLM.from_formula(FORMULA, data if kind == "frame" else tmp_path)
    with pytest.warns(ModacWarning, match="modac chose the partitions"):
        model.fit(varying="Intercept")
