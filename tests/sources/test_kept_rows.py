"""A model reads and encodes its rows once, keeps them, and lets go of them with itself."""

import errno
import gc
import os
import pickle
import tempfile
import tracemalloc
import weakref

import numpy as np
import pandas as pd
import pyarrow.dataset as ds
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.errors import DataError, ModacError
from modac.sources.blocks import sizes, store
from tests import datasets
from tests.helpers import assert_close_to, assert_same, pooled

DATA = datasets.mixed(15_000, sites=40)
DATA.loc[::41, "x"] = np.nan
COMPLETE = DATA.dropna(subset="x")
PIECES = [DATA[:5000], DATA[5000:10_000], DATA[10_000:]]
FORMULA = "poisson ~ x + g * h + np.log(w)"
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}


def written(folder, kind="parquet", pieces=PIECES):
    for k, piece in enumerate(pieces):
        getattr(piece, f"to_{kind}")(folder / f"{k}.{kind}", index=False)
    return folder


def assert_clustered(results, formula=FORMULA):
    groups = {"cov_type": "cluster", "cov_kwds": {"groups": COMPLETE.cluster}}
    assert_close_to(results, pooled(formula, COMPLETE, "poisson", groups))


@pytest.fixture
def temporary_files(monkeypatch):
    """The temporary files that are opened, with no room in memory."""
    opened, open_file = [], tempfile.TemporaryFile
    monkeypatch.setattr(store, "MEMORY_BUDGET", 0)
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **how: opened.append(open_file(**how)) or opened[-1]
    )
    return opened


@pytest.mark.parametrize("kind", ["parquet", "csv", "function", "dataset"])
def test_the_formula_is_evaluated_once_whatever_follows(kind, tmp_path):
    seen, calls = [], []

    def noted(values):
        seen.append(len(values))
        return values

    def function():
        calls.append(1)
        return iter(PIECES)

    source = (
        function if kind == "function" else written(tmp_path, kind.replace("dataset", "parquet"))
    )
    source = ds.dataset(source) if kind == "dataset" else source
    model = DistributedGLM.from_formula(
        FORMULA.replace("x", "noted(x)"), source, "poisson", partitions="site"
    )
    results = model.fit()
    assert sum(seen) >= len(COMPLETE)
    seen.clear(), calls.clear()
    for options in ({"cov_type": "HC3"}, {"varying": "Intercept"}, {"random": "1"}, {"rounds": 1}):
        assert "needs rows" not in str(model.fit(**options).summary())
    results.drop1(), results.heterogeneity(), results.get_prediction(average=True)
    model.fit_constrained("g[T.b] = 0"), model.loglike(results.params)
    assert not seen and not calls
    clustered = model.fit(**CLUSTERED)
    assert not seen and len(calls) == (kind == "function")
    effects = results.marginal_effects()
    assert len(calls) == (kind == "function")

    held = DistributedGLM.from_formula(FORMULA, DATA, "poisson")
    assert_allclose(clustered.bse, held.fit(**CLUSTERED).bse, rtol=1e-6)
    columns = ["estimate", "se"]
    assert_allclose(effects[columns], held.fit().marginal_effects()[columns], rtol=1e-6)


@pytest.mark.parametrize("partitions", [None, "site", 7])
@pytest.mark.parametrize("room", ["file", "forbidden", "full"])
def test_where_the_rows_are_kept_changes_no_result(
    room, partitions, tmp_path, request, monkeypatch
):
    def analyses():
        model = DistributedGLM.from_formula(FORMULA, folder, "poisson", partitions=partitions)
        options = [{}, CLUSTERED]
        if room != "full" or partitions is None:  # sorting has no other way than a file
            options += [{"rounds": 1, "alpha": 0.01}, {"varying": "Intercept"}]
        return [model.fit(**one, n_jobs=1 + k % 2) for k, one in enumerate(options)]

    folder = written(tmp_path)
    monkeypatch.setattr(sizes, "BLOCK_CELLS", 80 * 1500)
    expected, files = analyses(), request.getfixturevalue("temporary_files")
    if room == "forbidden":
        monkeypatch.setenv("MODAC_NO_TEMPORARY_FILES", "1")
    if room == "full":
        write, count = store.Store._write, iter(range(10**6))

        def fill_up(self, parts):
            if next(count) > 10:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return write(self, parts)

        monkeypatch.setattr(store.Store, "_write", fill_up)
    for found, wanted in zip(analyses(), expected, strict=True):
        assert_same(found, wanted, 1e-6)
        columns = ["label", "nobs", "dropped"]
        assert found.partitions[columns].equals(wanted.partitions[columns])
    assert bool(files) == (room != "forbidden")


def test_text_and_queries_stay_out_of_a_forbidden_folder(tmp_path, temporary_files, monkeypatch):
    monkeypatch.setenv("MODAC_NO_TEMPORARY_FILES", "1")
    for source in (
        written(tmp_path, "csv"),
        ds.dataset(tmp_path, format="csv").filter(ds.field("k") > -9),
    ):
        results = DistributedGLM.from_formula(FORMULA, source, "poisson").fit()
        assert_close_to(results, pooled(FORMULA, DATA, "poisson"))
    assert not temporary_files


def test_the_rows_go_with_the_model_and_its_results(tmp_path, temporary_files):
    model = DistributedGLM.from_formula(FORMULA, written(tmp_path), "poisson")
    results, source = model.fit(), weakref.ref(model._source)
    assert [file.closed for file in temporary_files] == [False]
    copy = pickle.loads(pickle.dumps(model))
    del model
    assert results.drop1().statistic.notna().any()
    del results
    gc.collect()
    assert source() is None and temporary_files[0].closed
    assert_close_to(copy.fit(), pooled(FORMULA, DATA, "poisson"))


@pytest.mark.parametrize("fault", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("fitted_before", [False, True])
def test_an_interrupted_reading_leaves_the_model_whole(fault, fitted_before):
    faults = []

    def pieces():
        yield from PIECES[:2]
        if faults:
            raise faults.pop()
        yield PIECES[2]

    model = DistributedGLM.from_formula(FORMULA, pieces, "poisson")
    if fitted_before:
        model.fit()
    faults.append(fault)
    with pytest.raises(fault):
        model.fit(**CLUSTERED)
    assert model.fit().nobs == len(COMPLETE)
    assert_clustered(model.fit(**CLUSTERED))


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize("fitted_before", [False, True])
def test_clusters_that_one_file_lacks_leave_the_model_whole(kind, fitted_before, tmp_path):
    pieces = [PIECES[0], PIECES[1].drop(columns="cluster"), PIECES[2].assign(k=np.nan)]
    model = DistributedGLM.from_formula(FORMULA, written(tmp_path, kind, pieces), "poisson")
    if fitted_before:
        model.fit()
    with pytest.raises(ModacError, match=rf"1\.{kind}.*no column 'cluster'"):
        model.fit(**CLUSTERED)
    with pytest.raises(DataError, match=rf"2\.{kind}.*cluster label 'k' is missing in row 1,"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "k"})
    assert model.fit(varying="Intercept").nobs == model.fit().nobs == len(COMPLETE)


def test_labels_that_come_later_reach_their_own_rows_in_any_order():
    rng = np.random.default_rng(0)
    model = DistributedGLM.from_formula(
        FORMULA, lambda: [DATA.iloc[rng.permutation(len(DATA))]], "poisson"
    )
    model.fit()
    assert_clustered(model.fit(**CLUSTERED))


@pytest.mark.parametrize("kind", ["parquet", "csv", "dataset"])
def test_a_changed_file_is_refused_though_its_old_rows_are_kept(kind, tmp_path):
    ending = kind.replace("dataset", "parquet")
    folder = written(tmp_path, ending)
    source = ds.dataset(folder) if kind == "dataset" else folder
    model = DistributedGLM.from_formula(FORMULA, source, "poisson")
    results = model.fit()
    before = str(results.summary().tables[1])
    written(tmp_path, ending, [DATA[:4000]])
    for work in (model.fit, results.drop1, results.marginal_effects):
        with pytest.raises(DataError, match=rf"0\.{ending}: it has changed"):
            work()
    assert str(results.summary().tables[1]) == before and np.isfinite(results.aic)


def test_a_frame_that_the_function_fills_anew_is_copied():
    frame = PIECES[0][["poisson", "z"]].astype(float).copy()

    def pieces():
        for piece in PIECES:
            frame.iloc[:, :] = piece[["poisson", "z"]].to_numpy(float)
            yield frame

    results = DistributedGLM.from_formula("poisson ~ z", pieces, "poisson").fit(n_jobs=1)
    assert_close_to(results, pooled("poisson ~ z", DATA, "poisson"))


def test_no_analysis_makes_a_dense_copy_of_a_sparse_design():
    rng, n, levels = np.random.default_rng(0), 60_000, 300
    data = pd.DataFrame({"a": rng.integers(levels, size=n), "x": rng.normal(size=n)})
    data = data.assign(id=rng.integers(3000, size=n), site=rng.integers(40, size=n))
    data["y"] = rng.poisson(np.exp(1 + 0.1 * data.x + 0.2 * np.sin(data.site)))
    model = DistributedGLM.from_formula("y ~ x + C(a)", data, "poisson", partitions="site")
    results = model.fit()
    works = {
        "HC3": lambda: model.fit(cov_type="HC3"),
        "clusters": lambda: model.fit(cov_type="cluster", cov_kwds={"groups": "site"}),
        "constraints": lambda: model.fit_constrained("C(a)[T.1] + C(a)[T.2] = x"),
        "own intercepts": lambda: model.fit(varying="Intercept", cov_type="HC1"),
        "random": lambda: model.fit(random="1", nodes=1),
        "prediction": lambda: results.get_prediction(data).se_mean,
        "effects": lambda: results.marginal_effects("x"),
        "margeff": lambda: results.get_margeff(),
    }
    for name, work in works.items():
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * n * levels / 2, name
