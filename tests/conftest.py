import itertools
import os

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

from modac.numerics import jit
from modac.sources.blocks import store
from tests import datasets
from tests.engines import client, dask_cluster, dask_frame, spark, spark_frame  # noqa: F401

# Most tests are small, and would otherwise run no compiled code, here or in their subprocesses.
os.environ[jit.ALWAYS_COMPILE] = "1"
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _own_record_of_releases(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture
def no_room(monkeypatch):
    """No rows can be kept, so every pass reads them again."""
    monkeypatch.setattr(store, "MEMORY_BUDGET", 0)
    monkeypatch.setenv(store.NO_TEMPORARY_FILES, "1")


@pytest.fixture
def data():
    return datasets.mixed()


@pytest.fixture(scope="session")
def crashes():
    return datasets.crashes()


@pytest.fixture(params=["memory", "pieces", "function", "parquet", "csv", "dask", "spark"])
def anywhere(request, tmp_path):
    """A function that gives a frame's rows, in three pieces, as each kind of source in turn."""
    kind, count = request.param, itertools.count()

    def put(frame):
        pieces = [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), 3)]
        folder = tmp_path / f"data{next(count)}"
        folder.mkdir()
        if kind in ("parquet", "csv"):
            for index, piece in enumerate(pieces):
                getattr(piece, f"to_{kind}")(folder / f"{index}.{kind}", index=False)
            return folder
        if kind == "spark":
            return spark_frame(request.getfixturevalue("spark"), pieces, folder)
        if kind == "dask":
            return dask_frame(pieces)
        return {"memory": frame, "pieces": pieces, "function": lambda: iter(pieces)}[kind]

    put.kind = kind
    return put
