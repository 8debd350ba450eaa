"""What is particular to Dask and Spark."""

import os
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pytest

from modac import DistributedGLM
from modac.method.densities import CombinedDensity
from modac.sources import engines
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
