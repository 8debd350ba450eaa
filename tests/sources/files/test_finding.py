"""Which files an address or a folder stands for, and whether they have changed."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from deltalake import write_deltalake
from fsspec.implementations.memory import MemoryFileSystem

from modac import DistributedGLM
from modac.errors import DataError, ModacWarning, OptionError
from tests import datasets
from tests.engines import dask_frame
from tests.helpers import assert_same, pooled

ROWS = datasets.mixed(90).round(6)[["gaussian", "x", "binomial"]].rename(columns={"gaussian": "y"})
THIRDS = [ROWS[k::3] for k in range(3)]


def model(source, formula="y ~ x", **options):
    return DistributedGLM.from_formula(formula, source, **options)


@pytest.fixture
def store():
    system = fsspec.filesystem("memory")
    system.mkdir("/finding")
    yield system
    system.rm("/finding", recursive=True)


@pytest.mark.parametrize("given", ["", "/*", "/*/*.csv", "/**/*.csv"])
def test_remote_names_keep_every_letter(given, store):
    levels = ["08:00", "08:30", "a\\b", "a\\c", "a%", "?*"]
    data = ROWS.assign(g=np.resize(levels, 90))
    for level, rows in data.groupby("g"):
        store.pipe(f"/finding/g={level}/T01:00.csv", rows[["y", "x"]].to_csv().encode())
    store.pipe("/finding/_temporary/g=0/a.csv", b"y,x\n1,2\n")
    results = model(f"memory://finding{given}", "y ~ x + g").fit()
    assert_same(results, pooled("y ~ x + g", data))
    assert set(results.partitions.label) == {f"g={level}" for level in levels}


def zipped(**members):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for ending, content in members.items():
            archive.writestr(f"data.{ending}", content)
    return out.getvalue()


@pytest.mark.parametrize("member", ["data.csv", "*.parquet"])
def test_members_of_several_archives(member, store):
    for k, rows in enumerate(THIRDS):
        store.pipe(f"/finding/k={k}/a.zip", zipped(csv=rows.to_csv(), parquet=rows.to_parquet()))
    urls = [f"zip://{member}::memory://finding/k={k}/a.zip" for k in range(3)]
    built = model(urls, "y ~ x + k")
    assert_same(built.fit(), pooled("y ~ x + k", ROWS.assign(k=ROWS.index % 3)))
    with pytest.raises(DataError, match=r"zip://data.*k=0/a\.zip' is given twice"):
        model([*urls, urls[0]])
    store.pipe("/finding/k=1/a.zip", zipped(csv=ROWS.to_csv()))
    with pytest.raises(DataError, match=r"k=1/a\.zip: it has changed"):
        built.fit()


@pytest.mark.parametrize("cache", ["simplecache", "filecache", "blockcache"])
def test_a_cache_never_gives_old_rows(cache, store):
    for rows in (ROWS, ROWS.assign(y=-ROWS.y)):
        store.pipe("/finding/a.parquet", rows.to_parquet())
        assert_same(model(f"{cache}::memory://finding/a.parquet").fit(), pooled("y ~ x", rows))


def test_no_message_names_a_copy(store):
    store.pipe("/finding/a.rds", b"x")
    for given in ("", "/a.rds", "/*.csv"):
        with pytest.raises(DataError, match="memory://") as caught:
            model(f"memory://finding{given}")
        assert "modac-" not in str(caught.value)
    store.pipe("/finding/a.parquet", ROWS.to_parquet())
    with pytest.warns(ModacWarning, match=r"from memory:///?finding, .*'a\.rds'"):
        model("memory://finding")


@pytest.mark.parametrize(
    "key", ["modificationTime", "LastModified", "last_modified", "updated", "md5Hash", "modify"]
)
def test_a_change_shows_in_any_stores_words(key, store):
    about = {key: 1, "accessTime": 0}

    class Store(MemoryFileSystem):
        protocol, cachable = "worded", False

        @classmethod
        def _strip_protocol(cls, path):
            return super()._strip_protocol(path.replace("worded://", "/"))

        def info(self, path, **options):
            about["accessTime"] += 1
            own = super().info(path, **options)
            return {name: own[name] for name in ("name", "size", "type")} | about

    fsspec.register_implementation("worded", Store, clobber=True)
    store.pipe("/finding/a.parquet", ROWS.to_parquet())
    built = model("worded://finding/a.parquet")
    assert built.fit().nobs == 90
    about[key] = 2
    with pytest.raises(DataError, match="has changed"):
        built.fit()


@pytest.mark.parametrize("ending", [".json", ".json.gz"])
def test_json_lines_as_spark_writes_them(ending, tmp_path):
    parts = [ROWS[:0], ROWS[:1], ROWS[1:80], ROWS[80:].drop(columns="x")]
    for k, rows in enumerate(parts):
        text = "".join(json.dumps(row) + "\n" for row in rows.to_dict("records")).encode()
        (tmp_path / f"part-0000{k}{ending}").write_bytes(
            gzip.compress(text) if "gz" in ending else text
        )
    results = model(tmp_path).fit()
    assert_same(results, pooled("y ~ x", ROWS[:80]))
    assert results.partitions.dropped.sum() == 10


def test_json_beside_other_data_is_not_counted_twice(tmp_path):
    ROWS.to_json(tmp_path / "a.json", orient="records", lines=True)
    assert model(tmp_path).fit().nobs == 90
    ROWS.to_csv(tmp_path / "a.csv")
    with pytest.warns(ModacWarning, match=r"JSON beside other data.*'a\.json'"):
        assert model(tmp_path).fit().nobs == 90


@pytest.mark.parametrize("name", ["a.parquet.gz", "a.gz", "a.parquet.zst", "a.csv", "a.dat"])
def test_parquet_under_any_ending(name, tmp_path):
    ROWS.to_parquet(tmp_path / name)
    assert_same(model(tmp_path).fit(), pooled("y ~ x", ROWS))


def test_text_that_starts_like_parquet_and_parquet_in_gzip(tmp_path):
    ROWS.rename(columns={"y": "PAR1"}).to_csv(tmp_path / "a.csv", index=False)
    assert model(tmp_path / "a.csv", "PAR1 ~ x").fit().nobs == 90
    (tmp_path / "a.parquet.gz").write_bytes(gzip.compress(ROWS.to_parquet()))
    with pytest.raises(DataError, match="Unpack it"):
        model(tmp_path / "a.parquet.gz")


def test_a_delta_table_is_refused_only_once_it_has_deletion_vectors(tmp_path):
    enabled = {"delta.enableDeletionVectors": "true"}
    if not hasattr(pytest.importorskip("deltalake").DeltaTable, "deletion_vectors"):
        pytest.skip("this deltalake cannot list deletion vectors")
    write_deltalake(tmp_path, pa.Table.from_pandas(ROWS[:40]), configuration=enabled)
    assert_same(model(tmp_path).fit(), pooled("y ~ x", ROWS[:40]))
    (log,) = Path(tmp_path, "_delta_log").glob("*.json")
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    # Six rows, as an inline vector in the protocol's encoding.
    inline = "^Bg9^0rr910000000000iXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L"
    vector = {"storageType": "i", "pathOrInlineDv": inline, "sizeInBytes": 44, "cardinality": 6}
    next(one for one in actions if "add" in one)["add"]["deletionVector"] = vector
    log.write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(DataError, match="deletion vectors hide some rows"):
        model(tmp_path)


@pytest.mark.parametrize("filtered", [False, True])
def test_a_damaged_file_of_an_arrow_dataset_is_named(filtered, tmp_path):
    for k, rows in enumerate(THIRDS):
        rows.to_parquet(tmp_path / f"{k}.parquet")
    dataset = ds.dataset(tmp_path)
    if filtered:
        dataset = dataset.filter(ds.field("x") < 9)
    else:
        model(dataset).fit()
    (tmp_path / "1.parquet").write_bytes((tmp_path / "1.parquet").read_bytes()[:500])
    with pytest.raises(DataError, match=r"1\.parquet: it is truncated"):
        model(dataset).fit()


@pytest.mark.parametrize("column", ["y", "x", "g", "w", "sign"])
def test_a_column_that_is_shuffled_between_passes(column, no_room):
    data, rng = (
        ROWS.assign(g=np.resize(list("abc"), 90), w=1 + ROWS.index % 4),
        np.random.default_rng(0),
    )
    pieces = [data]
    built = model(lambda: iter(pieces), "y ~ x + g", var_weights="w")
    first = built.fit()
    pieces[:] = [data.sample(frac=1, random_state=0)]
    assert_same(built.fit(), first)
    change = {"y": -data.y} if column == "sign" else {column: rng.permutation(data[column])}
    pieces[:] = [data.assign(**change)]
    with pytest.raises(DataError, match="changed between passes"):
        built.fit()


@pytest.mark.parametrize("kind", ["files", "function", "iterator", "dask"])
def test_more_partitions_than_rows_are_refused_before_they_are_made(kind, tmp_path):
    ROWS.to_parquet(tmp_path / "a.parquet")

    def source():
        sources = {"files": tmp_path, "function": lambda: iter(THIRDS), "iterator": iter(THIRDS)}
        return dask_frame(THIRDS) if kind == "dask" else sources[kind]

    with pytest.raises(OptionError, match="more than the 90 rows"):
        model(source(), partitions=10**12).fit()
    assert_same(model(source(), partitions=45).fit(), pooled("y ~ x", ROWS))
