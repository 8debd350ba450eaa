"""What is particular to Dask and Spark."""

import gc
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
from distributed import futures_of

from modac import DistributedGLM
from modac.errors import ModacWarning
from modac.method.densities import CombinedDensity
from modac.sources.engines import workers
from tests.engines import dask_frame, spark_frame
from tests.helpers import assert_same

FORMULA = "binomial ~ x + g"


def noting(log):
    """A function for a formula, which leaves a mark in the file whenever it has many rows."""

    def noted(values):
        with open(log, "a") as out:
            out.write("." * (values.size > 50))
        return values

    return noted


def test_a_killed_worker_leaves_the_result_unchanged(client, data, tmp_path):
    noted = noting(log := tmp_path / "seen")  # noqa: F841
    frame = dd.from_pandas(data, npartitions=8)
    model = DistributedGLM.from_formula("binomial ~ noted(x) + g", frame, "binomial")
    calm, before = model.fit(), len(log.read_text())
    assert model.fit().params.equals(calm.params) and len(log.read_text()) == before
    held = client.who_has(futures_of(list(model._source._kept.blocks.parts)))
    os.kill(client.run(os.getpid)[next(iter(held.values()))[0]], signal.SIGTERM)
    assert model.fit().params.equals(calm.params)
    assert len(log.read_text()) > before
    client.wait_for_workers(2)


@pytest.mark.parametrize("engine", ["dask", "dask client", "spark"])
def test_an_engine_encodes_once_and_lets_go_with_the_model(engine, request, data, tmp_path):
    def count_kept():
        if engine == "spark":
            return spark.sparkContext._jsc.getPersistentRDDs().size()
        return sum("modac" in str(key) for key in client.who_has()) if "client" in engine else 0

    noted, pieces = noting(log := tmp_path / "seen"), [data[:500], data[500:]]  # noqa: F841
    client = request.getfixturevalue("client") if "client" in engine else None
    spark = request.getfixturevalue("spark") if engine == "spark" else None
    frame = spark_frame(spark, pieces, tmp_path) if spark else dask_frame(pieces)
    expected = DistributedGLM.from_formula("poisson ~ x + g", data, "poisson", partitions="site")
    gc.collect()
    others = count_kept()
    model = DistributedGLM.from_formula(
        "poisson ~ noted(x) + g", frame, "poisson", partitions="site"
    )
    model.fit(rounds=1)
    before, own = log.read_text(), model.fit(varying="Intercept", rounds=2)
    assert log.read_text() == before and (count_kept() > others or engine == "dask")
    np.testing.assert_allclose(own.bse, expected.fit(varying="Intercept", rounds=2).bse, rtol=1e-8)
    del model, own
    gc.collect()
    for _ in range(100):  # Dask's scheduler hears of it a moment later
        time.sleep(0.05 * (count_kept() > others))
    assert count_kept() == others


def test_dask_reads_again_where_there_is_no_room(data, no_room):
    ours, expected = (
        DistributedGLM.from_formula(FORMULA, rows, "binomial").fit(cov_type="HC1")
        for rows in (dd.from_pandas(data, npartitions=3), data)
    )
    assert_same(ours, expected, 1e-6)


@pytest.mark.parametrize("engine", ["dask", "spark"])
def test_rows_stay_on_the_workers_and_sums_go_up_a_tree(
    engine, request, data, tmp_path, monkeypatch
):
    driver = os.getpid()

    def elsewhere(values):
        if os.getpid() == driver:
            raise RuntimeError("rows reached the driver")
        return values

    pieces = [data[start : start + 60] for start in range(0, len(data), 60)]
    assert len(pieces) > workers.FAN_IN
    expected = DistributedGLM.from_formula(FORMULA, pieces, "binomial").fit(rounds=1)
    if engine == "dask":
        request.getfixturevalue("client")
        frame = dask_frame(pieces)
    else:
        frame = spark_frame(request.getfixturevalue("spark"), pieces, tmp_path)
    added, add = [], CombinedDensity.__add__
    monkeypatch.setattr(CombinedDensity, "__add__", lambda a, b: added.append(1) or add(a, b))
    model = DistributedGLM.from_formula("binomial ~ elsewhere(x) + g", frame, "binomial")
    results = model.fit(rounds=1, progress=True)
    np.testing.assert_allclose(results.params, expected.params, rtol=1e-8)
    assert len(added) <= 1


@pytest.mark.parametrize("engine", ["dask", "spark"])
def test_odd_names_empty_partitions_and_missing_labels(engine, request, data, tmp_path):
    data = data.assign(site=data.site.where(data.index % 100 != 0)).rename(columns={"x": "a.b c"})
    pieces, formula = [data[:0], data[:700], data[700:]], "poisson ~ Q('a.b c') + g"
    frame = (
        dask_frame(pieces)
        if engine == "dask"
        else spark_frame(request.getfixturevalue("spark"), pieces, tmp_path)
    )
    ours, expected = (
        DistributedGLM.from_formula(formula, d, "poisson", partitions="site").fit(rounds=1)
        for d in (frame, data)
    )
    assert_same(ours, expected)
    assert list(ours.partitions.label) == list(expected.partitions.label)
    assert ours.partitions.dropped.sum() == 12


def test_no_engine_is_imported_unless_used():
    script = (
        "import sys, pandas, modac\n"
        "modac.DistributedGLM.from_formula('y ~ 1', pandas.DataFrame({'y': [1.0, "
        "2.0]})).fit().summary()\n"
        "print([m for m in ('dask', 'distributed', 'pyspark', 'matplotlib', 'pydantic') if m in "
        "sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_dask_keeps_the_partitions_of_files_with_many_columns(data, tmp_path):
    for site, rows in data.groupby("site"):
        rows.to_parquet(tmp_path / f"{site}.parquet")
    ours, expected = (
        DistributedGLM.from_formula("gaussian ~ x", source).fit(varying="Intercept")
        for source in (dd.read_parquet(tmp_path), tmp_path)
    )
    assert_same(ours, expected)
    assert len(ours.partitions) == 6


@pytest.mark.parametrize("engine", ["Dask", "Spark"])
def test_partitions_that_an_engine_chose_are_no_groups(engine, request, data):
    if engine == "Dask":
        frame = dd.from_pandas(data, npartitions=3)
    else:
        frame = request.getfixturevalue("spark").createDataFrame(data)
    model = DistributedGLM.from_formula("gaussian ~ x", frame)
    with pytest.warns(ModacWarning, match=f"varying.*{engine} chose the partitions"):
        model.fit(varying="Intercept")
    with pytest.warns(ModacWarning, match=f"heterogeneity.*{engine} chose the partitions"):
        model.fit().heterogeneity()


def test_two_models_share_nothing_that_they_persist(client, data):
    frame = dd.from_pandas(data, npartitions=4)
    models = [DistributedGLM.from_formula("gaussian ~ x", frame, partitions="site") for _ in "ab"]
    assert_same(*(model.fit() for model in models))
    first, second = (
        {f.key for f in futures_of(list(m._source._kept.blocks.parts))} for m in models
    )
    assert first and not first & second


def test_spark_jobs_keep_the_callers_pool_group_and_tags(spark, data, tmp_path):
    log, context = tmp_path / "seen", spark.sparkContext

    def noted(values):
        from pyspark import TaskContext

        if task := TaskContext.get():
            keys = ("spark.scheduler.pool", "spark.jobGroup.id", "spark.job.tags")
            with open(log, "a") as out:
                print(*map(task.getLocalProperty, keys), file=out)
        return values

    context.setLocalProperty("spark.scheduler.pool", "etl")
    context.setJobGroup("nightly", "a test")
    context.addJobTag("mine")
    try:
        DistributedGLM.from_formula("gaussian ~ noted(x)", spark.createDataFrame(data)).fit()
        assert list(context.getJobTags()) == ["mine"]
    finally:
        context.setLocalProperty("spark.scheduler.pool", None)
        context.clearJobTags()
    seen = log.read_text().splitlines()
    assert seen and all(line.startswith("etl nightly ") and "mine" in line for line in seen)


ON_CONNECT = """
import sys
from pyspark.sql import SparkSession
from pyspark.errors import PySparkException
from modac import DistributedGLM
from tests import datasets
from tests.helpers import assert_same

data = datasets.mixed()
frame = SparkSession.builder.remote(sys.argv[1]).getOrCreate().createDataFrame(data).repartition(3)

def refuse(self):
    raise PySparkException("PERSIST TABLE is not supported on serverless compute")

type(frame).persist = refuse
for partitions in (None, "site"):
    models = [
        DistributedGLM.from_formula("gaussian ~ x + g", rows, partitions=partitions)
        for rows in (frame, data)
    ]
    assert_same(*(model.fit() for model in models))
assert models[0]._source._kept.blocks.width == 3
"""


def test_spark_connect_even_where_nothing_can_be_cached(spark):
    port = spark.sparkContext.getConf().get("spark.connect.grpc.binding.port")
    command = [sys.executable, "-c", ON_CONNECT, f"sc://127.0.0.1:{port}"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr.partition("JVM stacktrace")[0][-2000:]


FORKED = """
import multiprocessing, sys
from modac import DistributedGLM

model = DistributedGLM.from_formula("gaussian ~ x", sys.argv[1])
def slope(_):
    return model.fit(n_jobs=1).params["x"]
expected = slope(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(slope, range(8), 1).get(120) == [expected] * 8
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_forked_children_share_a_model_of_text_files(data, tmp_path):
    for cluster, rows in data.groupby("cluster"):
        rows.to_csv(tmp_path / f"{cluster}.csv")
    done = subprocess.run([sys.executable, "-c", FORKED, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr.partition("JVM stacktrace")[0][-2000:]
