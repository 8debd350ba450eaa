"""What is particular to Dask and Spark."""

import os
import subprocess
import sys
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
from distributed import futures_of

from modac import DistributedGLM
from modac.errors import ModacWarning
from modac.method.densities import CombinedDensity
from modac.sources.engines import workers as engines
from tests.engines import dask_frame, spark_frame
from tests.helpers import assert_same

FORMULA = "binomial ~ x + g"


def test_a_killed_worker_leaves_the_result_unchanged(client, data, tmp_path):
    marker, driver = str(tmp_path / "killed"), os.getpid()

    def fatal(values):
        if os.getpid() != driver and os.path.exists(marker + "?") and values.size > 50:
            try:
                os.rename(marker + "?", marker)
            except OSError:
                return values
            os._exit(1)
        return values

    model = DistributedGLM.from_formula(
        "binomial ~ fatal(x) + g", dd.from_pandas(data, npartitions=8), "binomial"
    )
    calm = model.fit()
    (tmp_path / "killed?").touch()
    assert model.fit().params.equals(calm.params)
    assert os.path.exists(marker)
    client.wait_for_workers(2)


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
    assert len(pieces) > engines.FAN_IN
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
    first, second = ({f.key for f in futures_of(m._source._regrouped("site", 0))} for m in models)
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
assert ", 3)" in models[0]._source._regrouped(0)._explain_string()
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
