"""A column's type is understood, or refused by name. A column that is not used is not judged."""

import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from pyarrow import feather

from modac import DistributedGLM
from modac.errors import DataError, ModacError, OptionError
from modac.sources import opening
from modac.sources.engines import workers
from tests import datasets
from tests.helpers import assert_same, pooled

ROWS = datasets.mixed(90)[["gaussian", "x"]].rename(columns={"gaussian": "y"})
ROWS["k"] = np.arange(90) % 3


def fit(source, formula, **options):
    return DistributedGLM.from_formula(formula, source, file_options=options).fit()


def table_with(values, **metadata):
    column = values.take(ROWS.k.to_numpy())
    field = pa.field("g", column.type, metadata=metadata or None)
    return pa.Table.from_pandas(ROWS).append_column(field, column)


UNKNOWN = {
    "opaque": table_with(
        pa.opaque(pa.int64(), "money", "a vendor").wrap_array(pa.array([1, 2, 3]))
    ),
    "unregistered": table_with(pa.array([1, 2, 3]), **{"ARROW:extension:name": "some.units"}),
    "an endless date": table_with(pa.array([0, 1, 2**31 - 1], pa.date32())),
    "a time of 33 hours": table_with(
        pa.array([0, 9 * 3600, 33 * 3600]).cast("int32").view("time32[s]")
    ),
    "months": table_with(pa.array([(k, 0, 0) for k in range(3)], pa.month_day_nano_interval())),
    "lists": table_with(pa.array([[1], [2], [3]])),
}


@pytest.mark.parametrize("kind", UNKNOWN)
@pytest.mark.parametrize("route", ["table", "function", "file", "dataset"])
def test_an_unknown_type_is_refused_only_where_it_is_used(kind, route, tmp_path):
    table, path = UNKNOWN[kind], tmp_path / "a.arrow"
    with pa.ipc.new_file(path, table.schema) as out:
        out.write_table(table)
    sources = {"table": table, "function": lambda: iter([table]), "file": path}
    source = sources[route] if route in sources else ds.dataset(path, format="ipc")
    results = fit(source, "y ~ x")
    assert_same(results, pooled("y ~ x", ROWS))
    assert_allclose(results.predict(table), pooled("y ~ x", ROWS).fittedvalues)
    with pytest.raises(ModacError, match="'g'"):
        fit(source, "y ~ x + g")


def test_a_nested_column_beside_a_dotted_name(tmp_path):
    table = table_with(pa.array([{"a": k} for k in range(3)])).append_column(
        "g.a", pa.array(ROWS.x)
    )
    pq.write_table(table, tmp_path / "a.parquet")
    assert_allclose(fit(tmp_path, "y ~ Q('g.a')").params, pooled("y ~ x", ROWS).params)
    assert_allclose(fit(tmp_path, "y ~ I(g.str['a'])").params, pooled("y ~ k", ROWS).params)
    with pytest.raises(DataError, match="'g' holds lists or objects"):
        DistributedGLM.from_formula("y ~ x", tmp_path, partitions="g").fit()


def test_new_rows_of_an_unknown_type_are_refused():
    results = fit(ROWS.assign(g=ROWS.k), "y ~ g")
    with pytest.raises(ModacError, match=r"'g'.*some\.units"):
        results.predict(UNKNOWN["unregistered"])


def test_periods_and_intervals_in_a_process_that_never_wrote_one(tmp_path):
    months, bands = pd.period_range("2024-01", periods=3, freq="M"), pd.interval_range(0, 2)
    ROWS.assign(g=months[ROWS.k], h=bands[ROWS.index % 2]).to_parquet(tmp_path / "a.parquet")
    script = "import modac; print(modac.DistributedGLM.from_formula('y ~ g + h', '.').exog_names)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (done.stdout.count(b"Period"), done.stdout.count(b"Interval")) == (2, 1), done.stderr


@pytest.mark.parametrize("last", [2030, 9999, 1500])
@pytest.mark.parametrize("store_schema", [False, True])
def test_int96_timestamps_keep_their_years(last, store_schema, tmp_path):
    years = np.array([2020, 2024, last])[ROWS.k]
    data = ROWS.assign(year=years, end=(years - 1970).astype("M8[Y]").astype("M8[us]"))
    for k, part in data.groupby(data.k == 2):
        options = {"use_deprecated_int96_timestamps": True, "store_schema": store_schema}
        pq.write_table(pa.Table.from_pandas(part), tmp_path / f"{k}.parquet", **options)
    formula, expected = "y ~ I(end.dt.year)", pooled("y ~ year", data).params
    assert_allclose(fit(tmp_path, formula).params, expected)
    coarse = ds.ParquetFileFormat(coerce_int96_timestamp_unit="us")
    assert_allclose(fit(ds.dataset(tmp_path, format=coarse), formula).params, expected)
    for dataset in (ds.dataset(tmp_path), ds.dataset(tmp_path).filter(ds.field("k") >= 0)):
        if last == 2030:
            assert_allclose(fit(dataset, formula).params, expected)
        else:
            with pytest.raises(DataError, match=r"True\.parquet: the column 'end' has a time"):
                fit(dataset, formula)


def test_duckdbs_own_types(tmp_path):
    rows = duckdb.connect().from_df(ROWS)
    for kind in ("varint", "hugeint", "uhugeint"):
        assert_same(fit(rows.select(f"y, k::{kind} as k"), "y ~ k"), pooled("y ~ k", ROWS))
    with pytest.raises(DataError, match=r"'k'.*over 38 digits"):
        fit(rows.select("y, k::uhugeint << 126 as k"), "y ~ k")
    stays = rows.select("y, to_hours(33 * k) as stay")
    ours = fit(stays, "y ~ I(stay.dt.total_seconds() / 3600)")
    assert_allclose(ours.params, pooled("y ~ I(33 * k)", ROWS).params)
    assert fit(rows.select("y, ('09:00:00+0' || k)::timetz as t"), "y ~ t").df_model == 2
    stays.write_parquet(str(tmp_path / "a.parquet"))
    for source in (tmp_path, ds.dataset(tmp_path)):
        with pytest.raises(DataError, match=r"a\.parquet: .*'stay'.*INTERVAL"):
            fit(source, "y ~ stay")


@pytest.mark.parametrize("streamed", [False, True])
def test_polars_own_types(streamed, monkeypatch):
    monkeypatch.setattr(opening, "_HELD_CELLS", 10 if streamed else 10**6)
    wide = pl.col("k").cast(pl.Int128)
    frame = pl.from_pandas(ROWS).with_columns(wide, huge=wide * pl.lit(2**126 - 1, pl.Int128) + 3)
    frame = frame.lazy() if streamed else frame.with_columns(o=pl.Series([object()] * 90))
    results = fit(frame, "y ~ k")
    assert_same(results, pooled("y ~ k", ROWS))
    assert_allclose(results.predict(frame), pooled("y ~ k", ROWS).fittedvalues)
    for name in ["huge"] if streamed else ["huge", "o"]:
        with pytest.raises(DataError, match=f"'{name}' has a type"):
            fit(frame, f"y ~ {name}")


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_parquet_text_in_delta_encodings_beside_plain_text(encoding, tmp_path):
    data = ROWS.assign(g=np.array(["a", "b", "c"])[ROWS.k])
    data[:45].to_parquet(
        tmp_path / "a.parquet", use_dictionary=False, column_encoding={"g": encoding}
    )
    data[45:].to_parquet(tmp_path / "b.parquet")
    assert_same(fit(tmp_path, "y ~ g"), pooled("y ~ g", data))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_the_first_version_of_feather_keeps_its_factors(tmp_path):
    data = ROWS.assign(g=pd.Categorical.from_codes(ROWS.k, ["low", "mid", "high"]))
    feather.write_feather(data, tmp_path / "a.feather", version=1)
    assert_same(fit(tmp_path, "y ~ x + g"), pooled("y ~ x + g", data))


@pytest.mark.parametrize("key", ["k", "g"])
def test_a_datasets_keys_as_dictionaries(key, tmp_path):
    data = ROWS.assign(g=np.array(["a", "b", "c"])[ROWS.k])
    data.to_parquet(tmp_path, partition_cols=[key])
    dataset = ds.dataset(tmp_path, partitioning=ds.HivePartitioning.discover(infer_dictionary=True))
    assert_same(fit(dataset, f"y ~ x + C({key})"), pooled(f"y ~ x + C({key})", data))


@pytest.mark.parametrize(
    ("kind", "time", "date"), [("sav", "DTIME11", "DATE11"), ("xport", "TIME8.", "DATE9.")]
)
def test_times_of_spss_and_sas_are_seconds_beside_dates(kind, time, date, tmp_path):
    day = 86_400 if kind == "sav" else 1
    data = ROWS.assign(
        stay=np.array([9.0, 33, 50])[ROWS.k] * 3600, seen=day * 400.0 * (ROWS.index % 4)
    )
    data["seen"] += 150_000 * day * (kind == "sav")
    path = tmp_path / ("a.sav" if kind == "sav" else "a.xpt")
    getattr(pyreadstat, f"write_{kind}")(data, path, variable_format={"stay": time, "seen": date})
    ours = fit(path, "y ~ stay + C(seen.dt.year)")
    assert_allclose(ours.params, pooled("y ~ stay + C(seen)", data).params)
    ours = fit(path, "y ~ stay + seen", types={"seen": "number"})
    assert_allclose(ours.deviance, pooled("y ~ stay + center(seen)", data).deviance)


@pytest.mark.parametrize("form", ["%ty", "%td", "%tm", "%tC"])
def test_a_stata_date_is_a_number_once_it_is_declared_one(form, tmp_path):
    data = ROWS.assign(t=(2000.0 + ROWS.k).mask(ROWS.index == 4), other=366.0 * (ROWS.index % 2))
    pyreadstat.write_dta(data, tmp_path / "a.dta", variable_format={"t": form, "other": "%td"})
    ours = fit(
        tmp_path, "y ~ t + I(other.dt.year - 1960)", types={"t": "number"} if form != "%tC" else {}
    )
    assert_allclose(ours.params, pooled("y ~ t + I(other / 366)", data).params, 1e-6)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_a_blank_value_label_stands_for_its_code(version, tmp_path):
    labels = {"k": {0: "none", 1: "some", 2: ""}}
    ROWS.to_stata(tmp_path / "a.dta", version=version, value_labels=labels)
    results = fit(tmp_path, "y ~ k")
    assert list(results.params.index[1:]) == ["k[T.some]", "k[T.2]"]
    assert_allclose(results.params, pooled("y ~ C(k)", ROWS).params)


@pytest.mark.parametrize(
    ("text", "encoding", "declared"),
    [("5 €…", "cp1252", None), ("Zoë à", "utf-8", None), ("Łódź", "cp1250", "cp1250")],
)
def test_letters_in_an_old_stata_file(text, encoding, declared, tmp_path):
    path, stored = tmp_path / "a.dta", text.encode(encoding).decode("latin-1")
    data = ROWS.assign(g=np.array(["0", stored])[ROWS.index % 2])
    data.to_stata(path, version=114, value_labels={"k": {0: "a", 1: "b", 2: stored}})
    names = fit(path, "y ~ g + k", encoding=declared).params.index
    assert {f"g[T.{text}]", f"k[T.{text}]"} <= set(names)


def test_a_model_that_learned_garbled_letters_still_predicts(tmp_path):
    data = ROWS.assign(g=np.array(["a", "45\x9664"])[ROWS.index % 2])
    data.to_stata(tmp_path / "a.dta", version=114)
    assert_allclose(fit(data, "y ~ g").predict(tmp_path), pooled("y ~ g", data).fittedvalues)


@pytest.mark.parametrize("encoding", ["latin-1", "L1", "cp1252", "utf_8", "euc_kr", "mac_roman"])
def test_pythons_names_of_encodings_serve_for_spss(encoding, tmp_path):
    pyreadstat.write_sav(ROWS, tmp_path / "a.sav")
    assert_same(fit(tmp_path, "y ~ x", encoding=encoding), pooled("y ~ x", ROWS))


def test_a_codec_that_is_no_encoding(tmp_path):
    with pytest.raises(OptionError, match="Unknown encoding"):
        fit(tmp_path, "y ~ x", encoding="hex")


def test_spark_with_large_types_unknown_ones_and_too_many_partitions(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "FAN_IN", 2)  # so that three partitions are summed in a tree
    ROWS.to_parquet(tmp_path / "a.parquet")
    frame = spark.read.parquet(str(tmp_path / "a.parquet"))
    frame = frame.selectExpr("*", "make_ym_interval(0, int(k)) as g")
    setting = "spark.sql.execution.arrow.useLargeVarTypes"
    spark.conf.set(setting, "true")
    try:
        assert_same(fit(frame.repartition(3), "y ~ x"), pooled("y ~ x", ROWS))
    finally:
        spark.conf.unset(setting)
    with pytest.raises(DataError, match="'g' has a type"):
        fit(frame, "y ~ g")
    with pytest.raises(OptionError, match="more than the 90 rows"):
        DistributedGLM.from_formula("y ~ x", frame, partitions=10**8).fit(rounds=1)
