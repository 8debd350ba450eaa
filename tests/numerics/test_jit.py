"""When kernels are compiled, their cache, and that they give the same numbers uncompiled."""

import collections
import importlib
import io
import math
import multiprocessing
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from statsmodels.genmod import families

import modac
from modac import DistributedGLM
from modac.design.columns.text import text_keys
from modac.design.functions.piecewise import piecewise_cubic
from modac.glm import kernels as glm_kernels
from modac.inference.tests import maxz
from modac.numerics import elementary, equal_rows, jit
from modac.numerics.matrix import RowMatrix


def add_roots(values, out):
    for i in range(len(values)):
        out[0] += math.sqrt(values[i])
    return out[0]


def new_kernel():
    """As a new process would find it."""
    return jit.kernel("vec Vec")(add_roots)


def runs_compiled(kernel, size=3):
    total = kernel(np.full(size, 4.0), np.zeros(1))
    assert type(total) is float
    assert total == 2 * size
    return any(kernel._code.values())


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def restart(monkeypatch, tmp_path):
    """Begin as a new user does. Calling this forgets all but the cache."""
    monkeypatch.delenv(jit.ALWAYS_COMPILE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def forget():
        monkeypatch.setattr(jit, "_process", jit._Process())

    forget()
    return forget


def test_the_other_tests_run_compiled_code(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "_process", jit._Process())
    assert runs_compiled(new_kernel())


def test_a_large_array_is_compiled_for_at_once_and_then_the_cache_serves_small_ones(restart):
    kernel = new_kernel()
    assert not runs_compiled(kernel)
    assert runs_compiled(kernel, jit.LARGE_ARRAY + 1)
    restart()
    assert runs_compiled(new_kernel())
    assert jit._process.uncompiled_seconds == 0


def test_many_small_calls_end_in_compiled_code(restart, monkeypatch):
    ticks = iter(np.arange(100) * jit.UNCOMPILED_SECONDS / 4)
    monkeypatch.setattr(jit.time, "thread_time", lambda: next(ticks))
    kernel = new_kernel()
    assert [runs_compiled(kernel) for _ in range(6)] == [False] * 4 + [True] * 2


def test_where_python_raises_the_compiled_answer_is_given(restart):
    @jit.kernel("vec Vec")
    def count_and_take_root(values, out):
        out[0] += 1.0
        out[1] = math.sqrt(values[0])

    out = np.zeros(2)
    count_and_take_root(-np.ones(1), out)
    np.testing.assert_array_equal(out, [1, np.nan])


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_is_made_anew(ending, restart, tmp_path):
    runs_compiled(new_kernel(), jit.LARGE_ARRAY + 1)
    (file,) = tmp_path.rglob(f"*.{ending}")
    for is_large in (False, True):
        file.write_bytes(b"")
        restart()
        assert runs_compiled(new_kernel(), 3 + is_large * jit.LARGE_ARRAY) == is_large
    assert file.stat().st_size


def test_code_for_another_precision_does_not_count_as_cached(restart):
    def first(numbers):
        return numbers[0, 0]

    assert jit.kernel("real")(first)(np.ones((jit.LARGE_ARRAY, 2))) == 1
    restart()
    kernel = jit.kernel("real")(first)
    assert kernel(np.ones((1, 1), np.float32)) == 1
    assert not any(kernel._code.values())


@pytest.mark.parametrize("place", ["terminal", "file", "worker"])
def test_compiling_is_announced_once_and_only_at_a_terminal(place, restart, monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO() if place == "file" else Terminal())
    if place == "worker":
        monkeypatch.setattr(multiprocessing, "parent_process", multiprocessing.current_process)
    runs_compiled(new_kernel())
    assert not sys.stderr.getvalue()
    runs_compiled(new_kernel(), jit.LARGE_ARRAY + 1)
    assert jit.kernel("int")(lambda number: number)(1) == 1
    restart()
    runs_compiled(new_kernel(), jit.LARGE_ARRAY + 1)  # from the cache
    assert sys.stderr.getvalue().count("compiling") == (place == "terminal")


def small_table(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{j}": rng.normal(size=n) for j in range(9)})
    data = data.assign(a=rng.choice(list("pqrstu"), n), b=rng.choice(list("vwxyz"), n))
    counts = rng.poisson(np.exp(0.5 * data.x0))
    return data.assign(group=rng.integers(12, size=n), count=counts, event=1 * (counts > 0))


FIRST_FITS = """
import sys
from modac.cli import main
from modac.numerics import elementary, equal_rows, jit
from modac.numerics.matrix import RowMatrix
jit.UNCOMPILED_SECONDS = 1e9  # so that a busy machine does not decide
formula = "count ~ cr(x0, df=4) + x1 * a + x2 + I(x1 + x2)"
for family in ("poisson", "gaussian"):
    assert not main(["fit", formula, sys.argv[1], "--family", family, "--cluster", "group"])
"""


def test_a_small_first_fit_compiles_nothing(tmp_path):
    small_table(300).to_csv(tmp_path / "rows.csv", index=False)
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), jit.ALWAYS_COMPILE: ""}
    command = [sys.executable, "-c", FIRST_FITS, tmp_path / "rows.csv"]
    assert subprocess.check_output(command, env=env, text=True).count("Intercept") >= 2
    assert not list(tmp_path.rglob("*.nb?"))


def estimates_of_small_fits():
    data, numbers = small_table(150), " + ".join(f"x{j}" for j in range(9))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "group"}}
    probit = families.Binomial(families.links.Probit())
    fits = [
        (f"event ~ {numbers} + I(x0 + x1)", "binomial", {}),
        ("count ~ cr(x0, df=3) + a + b", "poisson", clustered),
        ("x1 ~ x0 * a + b", "gaussian", {"cov_type": "HC1"}),
        ("event ~ x0 + x1", "binomial", {"rounds": 1, "curvature": True}),
        ("event ~ x0 + x1", probit, {"rounds": 1, "alpha": 0.02}),
        ("x1 ~ x0 + (1 | group)", "gaussian", {}),
    ]
    for formula, family, options in fits:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", modac.errors.ModacWarning)
            results = DistributedGLM.from_formula(formula, data, family).fit(**options)
            assert str(results.summary())
            yield np.concatenate([results.params, results.bse])


def call_the_other_kernels():
    """Those that only many rows need, or no fit does."""
    rng = np.random.default_rng(0)
    x, y, ones = rng.normal(size=(100, 9)), 1.0 * rng.integers(2, size=100), np.ones(100)
    maxz._count_beyond(x.astype(np.float32), x[:50], x[50:], np.zeros((50, 9)))
    piecewise_cubic(lambda at: np.vander(at, 4), np.array([-1.0, 0.0, 2.0]), x[:, 0])
    for numbers in (x, x.astype(np.float32)):
        matrix = RowMatrix(numbers, np.arange(9), 9, ())
        matrix.rmatvec(matrix @ x[0], x[1])
        matrix.gram(ones, x[1])
    for kind in (glm_kernels.GAUSSIAN, glm_kernels.LOGISTIC, glm_kernels.POISSON):
        vectors = (y, ones, ones / 2, ones / 3, ones, x[0], x[1], np.zeros(9), np.zeros(100))
        glm_kernels.add_score(kind, x, *vectors)
    elementary._exp(30 * x[:, 0], np.zeros(100))
    elementary._erfcx(np.abs(x[:, 0]), np.zeros(100))
    for shift in (0.0, 1.0):
        elementary._log(np.abs(x[:, 0]), shift, np.zeros(100))
    equal_rows.count_codes(y.astype(np.int32), 2)
    text_keys(pa.chunked_array([["", "a", None, "more than eight bytes", "é"]], pa.large_string()))


def every_kernel():
    root = Path(modac.__file__).parent
    for file in root.rglob("*.py"):
        if "kernel(" in file.read_text(encoding="utf-8"):
            parts = file.relative_to(root).with_suffix("").parts
            module = importlib.import_module(".".join(["modac", *parts]))
            yield from (each for each in vars(module).values() if isinstance(each, jit.Kernel))


def test_every_kernel_gives_the_same_uncompiled(monkeypatch):
    """On the first few calls of each, in each precision."""
    compiled, calls = jit.Kernel.__call__, collections.Counter()

    def both_ways(kernel, *args):
        is_single = kernel.kinds[0] == "real" and args[0].dtype == np.float32
        calls[kernel, is_single] += 1
        if calls[kernel, is_single] > 4:
            return compiled(kernel, *args)
        copies = [arg.copy() if isinstance(arg, np.ndarray) else arg for arg in args]
        found, expected = kernel.uncompiled(*copies), compiled(kernel, *args)
        assert type(found) is type(expected)
        written = [k for k, kind in enumerate(kernel.kinds) if not kind.islower()]
        pairs = [(copies[k], args[k]) for k in written] + [(found or 0, expected or 0)]
        tolerance = 1e-5 if is_single else 1e-10
        for one, other in pairs:
            np.testing.assert_allclose(one, other, tolerance, tolerance, err_msg=kernel.__name__)
        return expected

    monkeypatch.setattr(jit.Kernel, "__call__", both_ways)
    list(estimates_of_small_fits())
    call_the_other_kernels()
    missed = set(every_kernel()) - {kernel for kernel, _ in calls}
    assert not [kernel.__name__ for kernel in missed], "call these kernels in one of the two above"


def test_whole_fits_give_the_same_uncompiled(monkeypatch):
    compiled = list(estimates_of_small_fits())
    monkeypatch.setattr(jit.Kernel, "__call__", jit.Kernel.uncompiled)
    for found, expected in zip(estimates_of_small_fits(), compiled, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def test_compilation_can_be_turned_off(restart, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    runs_compiled(new_kernel(), jit.LARGE_ARRAY + 1)
    assert not list(tmp_path.rglob("*.nb?"))
