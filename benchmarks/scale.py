"""Dask and Spark beside their own GLMs: ``python -m benchmarks.scale``.

It writes about 400 MB of Parquet to a temporary folder. Nothing else should run meanwhile.
"""

import argparse
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks.files import summarised
from benchmarks.reporting import publish, timed
from modac import DistributedGLM, simulate

P, FILE_ROWS, PAGE = 50, 250_000, "large-data.md"
NAMES = [f"x{j + 1}" for j in range(P)]
FORMULA = "y ~ " + " + ".join(NAMES)


def write(folder, rows):
    """Files with one model: the signals are moved to the front of each."""
    paths = [str(Path(folder) / f"{index:03}.parquet") for index in range(rows // FILE_ROWS)]
    for seed, path in enumerate(paths):
        if not os.path.exists(path):
            data, truth = simulate(FILE_ROWS, P, seed=seed)
            data = data[["y", *truth.sort_values(ascending=False, kind="stable").index]].set_axis(
                ["y", *NAMES], axis=1
            )
            data.astype("float32").to_parquet(path, use_dictionary=False)
    return paths


def on_dask(paths):
    import dask.dataframe as dd
    from dask_glm.algorithms import lbfgs, newton
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        frame = dd.read_parquet(paths).astype(float).repartition(npartitions=len(paths)).persist()
        x = frame.assign(y=1.0)[["y", *NAMES]].to_dask_array(lengths=True).persist()
        y = frame.y.to_dask_array(lengths=True).persist()
        x.sum().compute()
        time, ours = timed(lambda: summarised(FORMULA, frame), 3)
        solvers = {
            "newton": lambda: newton(x, y, tol=1e-5),
            "lbfgs": lambda: lbfgs(x, y, tol=1e-8),
        }
        return ours, [
            row("Dask", time, f"dask-glm, {name}", *timed(run, 3 if name == "newton" else 1), ours)
            for name, run in solvers.items()
        ]


def on_spark(paths):
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.regression import GeneralizedLinearRegression
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.driver.memory": "6g",
        "spark.ui.showConsoleProgress": "false",
    }
    with SparkSession.builder.master("local[2]").config(map=settings).getOrCreate() as spark:
        spark.sparkContext.setLogLevel("ERROR")
        frame = spark.read.parquet(*paths).cache()
        frame.count()
        assembler = VectorAssembler(inputCols=NAMES, outputCol="features")
        vectors = assembler.transform(frame).select("features", "y")

        def theirs():
            model = GeneralizedLinearRegression(family="binomial", labelCol="y").fit(vectors)
            assert len(model.summary.coefficientStandardErrors) == P + 1
            return np.r_[model.intercept, model.coefficients]

        def cache_vectors():
            vectors.unpersist(blocking=True).cache().count()

        time, ours = timed(lambda: summarised(FORMULA, frame), 3)
        # Caching the vectors first is the quickest way to run it.
        assembling, (fitting, params) = timed(cache_vectors, 3)[0], timed(theirs, 3)
        peer = "GeneralizedLinearRegression"
        return ours, [
            row("Spark", time, f"{peer}, from the same frame", assembling + fitting, params, ours),
            row("Spark", time, f"{peer}, its vectors already cached", fitting, params, ours),
        ]


def row(engine, time, peer, peer_time, params, ours):
    distance = np.max(np.abs(np.asarray(params) - ours.params) / ours.bse)
    return [
        engine,
        f"{time:.1f}",
        peer,
        f"{peer_time:.1f}",
        f"{peer_time / time:.1f}",
        f"{distance:.1g}",
    ]


def engines(folder):
    paths = write(folder, 2_000_000)
    local = DistributedGLM.from_formula(FORMULA, paths, "binomial").fit()
    table = []
    # Spark goes first: Dask leaves allocator settings in the environment, which slow its workers.
    for engine in (on_spark, on_dask):
        ours, rows = engine(paths)
        assert np.max(np.abs(ours.params - local.params) / local.bse) < 1e-3
        table += rows
    header = [
        "engine",
        "modac, seconds",
        "peer",
        "peer, seconds",
        "peer / modac",
        "peer's distance, in SEs",
    ]
    publish(PAGE, "engines", header, table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="keep the Parquet files here")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        engines(arguments.folder or scratch)
