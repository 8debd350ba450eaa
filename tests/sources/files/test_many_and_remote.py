"""Thousands of tiny files, paths with a scheme, and lazy frames too large to hold."""

import fsspec
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.errors import DataError
from modac.sources import opening
from modac.sources.blocks.reading import Bundle
from modac.sources.files import tiny
from tests import datasets
from tests.helpers import assert_same

DATA = datasets.mixed(3000, sites=50)
FORMULA = "binomial ~ center(x) + g + C(k)"


def fit(data, formula=FORMULA, **options):
    return DistributedGLM.from_formula(formula, data, "binomial", **options).fit()


def written(data, folder, layout):
    for site, rows in data.groupby("site"):
        path = folder / layout.format(site)
        path.parent.mkdir(exist_ok=True)
        rows = rows.drop(columns="site") if "=" in layout else rows
        (rows.to_csv if layout.endswith("csv") else rows.to_parquet)(path, index=False)
    return folder


@pytest.mark.parametrize("layout", ["{}.parquet", "{}.csv", "site={}/part.parquet"])
def test_tiny_files_are_joined_and_stay_partitions(layout, tmp_path, monkeypatch):
    data = DATA.assign(
        x=DATA.x.mask(DATA.index % 40 == 0), binomial=DATA.binomial * (DATA.site != 7)
    )
    folder, formula = written(data, tmp_path, layout), FORMULA + " + site"
    joined = fit(folder, formula)
    assert any(isinstance(one, Bundle) for one in joined._problem.source.data._bundles)
    monkeypatch.setattr(tiny, "_LEAST_PIECES", 10**9)
    apart = fit(folder, formula)
    assert_same(joined, apart, 1e-6)
    assert joined.partitions.equals(apart.partitions) and joined.partitions.status[7] == "no events"
    assert_allclose(joined.heterogeneity().statistic, apart.heterogeneity().statistic, rtol=1e-4)


def test_a_fault_among_tiny_files_names_its_file_and_row(tmp_path):
    data = DATA.copy()
    data.loc[data.index[data.site == 31][4], "binomial"] = 2
    with pytest.raises(DataError, match=r"Partition '31.parquet'.* in row 5\."):
        fit(written(data, tmp_path, "{}.parquet"))


@pytest.fixture
def store():
    system = fsspec.filesystem("memory")
    system.mkdir("/bucket")
    yield system
    system.rm("/bucket", recursive=True)


@pytest.mark.parametrize(
    ("layout", "given"),
    [("{}.parquet", ""), ("{}.parquet", "/*.parquet"), ("{}.csv", "/"), ("site={}/a.parquet", "")],
)
def test_an_object_store_gives_what_the_disk_gives(layout, given, store, tmp_path):
    folder = written(DATA[DATA.site < 5], tmp_path, layout)
    store.put(f"{folder}/", "/bucket/data", recursive=True)
    store.pipe("/bucket/data/_SUCCESS", b"")
    remote, local = (
        fit(at, FORMULA + " + site") for at in (f"memory://bucket/data{given}", folder)
    )
    assert_same(remote, local)
    assert remote.partitions.equals(local.partitions)


def test_faults_in_an_object_store_name_the_address(store):
    store.pipe("/bucket/a.parquet", DATA.to_parquet(row_group_size=500))
    model = DistributedGLM.from_formula(FORMULA, "memory://bucket/a.parquet", "binomial")
    assert_same(model.fit(), fit(DATA), 1e-4)
    store.pipe("/bucket/a.parquet", DATA[1:].to_parquet())
    with pytest.raises(DataError, match=r"memory:///?bucket/a.parquet: it has changed"):
        model.fit()
    with pytest.raises(DataError, match="No such file: memory://bucket/none"):
        fit("memory://bucket/none")
    with pytest.raises(DataError, match="nosuch://a cannot be read"):
        fit("nosuch://a")
    store.pipe("/bucket/_delta_log/0.json", b"{}")
    with pytest.raises(DataError, match=r"is a table \(Delta\)"):
        fit("memory://bucket/*.parquet")


def test_a_large_lazy_frame_is_streamed_and_keeps_all_that_a_table_offers(monkeypatch):
    monkeypatch.setattr(opening, "_HELD_CELLS", 1000)
    lazy = pl.from_pandas(DATA).lazy().with_columns(pl.col("g").cast(pl.Categorical))
    streamed, held = fit(lazy), fit(DATA)
    assert type(streamed._problem.source.data).__name__ == "Query"
    assert_same(streamed, held, 1e-4)
    assert_allclose(streamed.resid_response, held.resid_response, atol=1e-5)
    assert_same(fit(lazy, offset=np.asarray(DATA.o)), fit(DATA, offset="o"))
    for groups in ("cluster", DATA.cluster.to_numpy()):
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
        assert_same(streamed.model.fit(**options), held.model.fit(**options), 1e-4)
