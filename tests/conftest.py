import matplotlib
import pytest
from hypothesis import settings

from tests import datasets
from tests.engines import client, dask_cluster, spark  # noqa: F401

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def data():
    return datasets.mixed()


@pytest.fixture(scope="session")
def crashes():
    return datasets.crashes()
