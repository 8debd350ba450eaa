"""modac beside its peers, on the same data and cores: ``python -m benchmarks.speed``.

Nothing else should run meanwhile. Every peer's answer is checked against modac's.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from statsmodels.base.distributed_estimation import (
    DistributedModel,
    _est_unregularized_naive,
    _join_naive,
)
from threadpoolctl import threadpool_limits

from benchmarks.reporting import publish, side_by_side, timed
from modac import DistributedGLM, simulate
from modac.numerics.jit import ALWAYS_COMPILE

HERE, PAGE = Path(__file__).parent, "performance.md"
WORKLOADS = {"A": (50_000, 300, 100), "B": (1_000_000, 100, 20)}
FAMILIES = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}


def arrays(n, p, family):
    data, _ = simulate(n, p, family)
    x = np.ascontiguousarray(data)
    y, x[:, 0] = x[:, 0].copy(), 1.0
    return y, x


def fit(y, x, family, count, **options):
    results = DistributedGLM(y, x, family, partitions=count).fit(**options)
    assert str(results.summary())
    return results.params.to_numpy(), results.bse.to_numpy()


def glum(y, x, family, **options):
    model = GeneralizedLinearRegressor(family=family, alpha=0, gradient_tol=1e-6, **options).fit(
        x, y
    )
    errors = model.std_errors(x, y, robust=False, expected_information=True, dispersion=1.0)
    return np.r_[model.intercept_, model.coef_], errors


def scikit_learn(y, x, family):
    options = {"solver": "newton-cholesky", "tol": 1e-6}
    model = (
        LogisticRegression(C=np.inf, **options)
        if family == "binomial"
        else PoissonRegressor(alpha=0, **options)
    )
    model.fit(x, y)
    return np.r_[model.intercept_, model.coef_.ravel()], None


def statsmodels(y, x, family):
    results = sm.GLM(y, x, FAMILIES[family]()).fit()
    assert str(results.summary())
    return results.params, results.bse


def distributed_model(y, x, family, count):
    """Its quickest form, the mean of the partitions' MLEs; the debiased one takes hours here."""
    model = DistributedModel(
        count,
        sm.GLM,
        {"family": FAMILIES[family]()},
        _est_unregularized_naive,
        join_method=_join_naive,
    )
    return model.fit(
        zip(np.array_split(y, count), np.array_split(x, count), strict=True),
        fit_kwds={"maxiter": 10},
    ).params, None


def check(name, theirs, ours):
    distance = np.max(np.abs(theirs[0] - ours[0]) / ours[1])
    assert distance < 0.01, f"{name} is {distance} standard errors away"
    assert theirs[1] is None or np.allclose(theirs[1], ours[1], rtol=0.01), (
        f"{name} has other errors"
    )


def table(name, columns):
    """Publish a dict of columns, each a dict of rows."""
    frame = pd.DataFrame(columns).reindex(
        list(dict.fromkeys(k for c in columns.values() for k in c))
    )
    publish(PAGE, name, ["", *frame.columns], list(frame.fillna("").itertuples()))


def peers():
    seconds, ratios = {}, {}
    for (load, (n, p, count)), family in ((w, f) for w in WORKLOADS.items() for f in FAMILIES):
        y, x = arrays(n, p, family)
        seconds[f"{load}, {family}"], ratios[f"{load}, {family}"] = _against_peers(
            y, x, family, count
        )
    table("peers", seconds)
    table("ratios", ratios)


def _against_peers(y, x, family, count):
    slopes = np.ascontiguousarray(x[:, 1:])
    # Column by column, as a reader of files would make it.
    frame = pd.DataFrame({"y": y} | {f"x{j}": x[:, j] for j in range(1, x.shape[1])})
    formula = "y ~ " + " + ".join(frame.columns[1:])
    for warm_up in (glum, scikit_learn):
        warm_up(y[:5000], slopes[:5000, :5], family)
    t = {"X'X": timed(lambda: x.T @ x, 5)[0]}
    t["modac"], ours = timed(lambda: fit(y, x, family, count), 5)
    t["modac from a formula"] = timed(
        lambda: str(
            DistributedGLM.from_formula(formula, frame, family, partitions=count).fit().summary()
        ),
        5,
    )[0]
    with threadpool_limits(1):
        t["modac on one core"] = timed(lambda: fit(y, x, family, count, n_jobs=1), 4)[0]
    repeats = 3 if len(y) < 10**5 else 1
    fit(y[:3000], x[:3000], family, 2, rounds=1, curvature=True)
    both = [lambda: fit(y, x, family, count, rounds=1), lambda: glum(y, slopes, family)]
    (t["modac, `rounds=1`"], _), (by_glum, theirs) = side_by_side(both, repeats)
    check("glum", theirs, ours)
    t["modac, `rounds=1`, `curvature=True`"] = timed(
        lambda: fit(y, x, family, count, rounds=1, curvature=True), repeats
    )[0]
    t["glum"] = by_glum
    others = {
        "scikit-learn (no SEs)": (lambda: scikit_learn(y, slopes, family), repeats),
        "statsmodels GLM": (lambda: statsmodels(y, x, family), 1),
    }
    for name, (peer, times) in others.items():
        t[name], theirs = timed(peer, times)
        check(name, theirs, ours)
    t["statsmodels DistributedModel (no SEs)"], theirs = timed(
        lambda: distributed_model(y, x, family, count)
    )
    shown = {name: f"{time:.2f}" for name, time in t.items()}
    shown["DistributedModel's distance from the MLE, in SEs"] = (
        f"{np.max(np.abs(theirs[0] - ours[0]) / ours[1]):.2g}"
    )
    once, fastest = t["modac, `rounds=1`"], min(time for name, time in t.items() if name[0] in "gs")
    ratios = {
        "glum / modac": t["glum"] / t["modac"],
        "statsmodels GLM / modac": t["statsmodels GLM"] / t["modac"],
        "fastest peer / modac": fastest / t["modac"],
        "modac / X'X": t["modac"] / t["X'X"],
        "formula / arrays": t["modac from a formula"] / t["modac"],
        "one core / two": t["modac on one core"] / t["modac"],
        "glum / `rounds=1`": t["glum"] / once,
        "statsmodels GLM / `rounds=1`": t["statsmodels GLM"] / once,
        "`curvature=True` / plain `rounds=1`": t["modac, `rounds=1`, `curvature=True`"] / once,
    }
    print(shown, flush=True)
    return shown, {
        name: f"{ratio:.1f}" if ratio > 3 else f"{ratio:.2f}" for name, ratio in ratios.items()
    }


def lasso(adelie_python):
    columns, count = {}, 5
    for family in FAMILIES:
        y, x = arrays(500 * count, 300, family)
        model = DistributedGLM(y, x, family, partitions=np.arange(len(y)) // 500)
        time, densities = timed(lambda model=model: model.confidence_densities(n_jobs=1), 5)
        ours, alpha = time / count, np.exp(np.mean([np.log(d.alpha) for d in densities]))
        column = columns[family] = {
            "modac, density included": f"{1e3 * ours:.0f} ms; alpha {alpha:.3f}"
        }
        commands = {
            "adelie": [adelie_python, HERE / "lasso_peers.py"],
            "cv.glmnet": [shutil.which("Rscript"), HERE / "lasso_peers.R"],
        }
        with tempfile.TemporaryDirectory() as folder:
            for index, rows in enumerate(np.split(np.column_stack([y, x[:, 1:]]), count)):
                np.savetxt(f"{folder}/{index}.csv", rows, delimiter=",")
            for name, command in commands.items():
                if command[0] is None:
                    column[name] = "not installed"
                    continue
                single = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
                output = subprocess.check_output(
                    [*command, folder, family, str(count)], text=True, env=single
                )
                time, theirs = map(float, output.split()[-2:])
                assert 0.6 < theirs / alpha < 1.6, f"{name} chose {theirs}, and modac {alpha}"
                column[name] = f"{1e3 * time:.0f} ms, {time / ours:.0f} times; alpha {theirs:.3f}"
    table("lasso", columns)


def factors():
    rng, n, columns = np.random.default_rng(0), 1_000_000, {}
    frame = pd.DataFrame({f"f{k}": pd.Categorical(rng.integers(51, size=n)) for k in range(10)})
    eta = sum(rng.normal(0, 0.2, 51)[frame[name].cat.codes] for name in frame)
    formula = "y ~ " + " + ".join(frame)
    for family in FAMILIES:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else 1 * (rng.logistic(size=n) < eta)

        def ours(data=frame.assign(y=y), family=family):  # noqa: B008
            results = DistributedGLM.from_formula(formula, data, family).fit()
            assert str(results.summary())
            return results.params.to_numpy(), results.bse.to_numpy()

        time, answer = timed(ours, 3)
        theirs, other = timed(lambda y=y, family=family: glum(y, frame, family, drop_first=True), 3)
        check("glum", other, answer)
        columns[family] = {
            "modac, seconds": f"{time:.2f}",
            "glum / modac": f"{theirs / time:.1f}",
            "modac's peak memory / a dense matrix": f"{peak(ours) / (n * 501 * 8):.2f}",
        }
    table("factors", columns)


def peak(function):
    tracemalloc.start()
    function()
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found


def scaling():
    rows = []
    for load, (n, p, count) in WORKLOADS.items():
        y, x = arrays(n, p, "gaussian")
        ratio = (
            timed(lambda y=y, x=x, count=count: fit(y, x, "gaussian", count), 5)[0]
            / timed(lambda x=x: x.T @ x, 5)[0]
        )
        rows.append([f"Linear model on {load} / X'X", f"{ratio:.2f}"])
    y, x = arrays(1_000_000, 100, "binomial")
    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        one, two = (
            timed(lambda m=m: list(m(lambda h: h.T @ h, np.split(x, 2))), 4)[0]
            for m in (map, pool.map)
        )
    rows.append(
        ["The machine's own gain from a second core: two halves of X'X on B", f"{one / two:.2f}"]
    )
    rows.append(
        [
            "Peak memory beyond the input on B / the input",
            f"{peak(lambda: fit(y, x, 'binomial', 20)) / x.nbytes:.2f}",
        ]
    )

    def series(title, sizes, run):
        rows.append(
            [
                f"Seconds for {title} = " + ", ".join(f"{size:,}" for size in sizes),
                ", ".join(f"{timed(lambda s=s: run(s), 3)[0]:.2f}" for s in sizes),
            ]
        )

    series(
        "the default fit, p = 100, N",
        (250_000, 500_000, 1_000_000),
        lambda n: fit(y[:n], x[:n], "binomial", 20),
    )
    series("the default fit on B, K", (20, 500, 5000), lambda k: fit(y, x, "binomial", k))
    narrow = np.ascontiguousarray(x[:, :21])
    series(
        "`rounds=1`, 200 rows a partition, p = 20, K",
        (50, 500, 5000),
        lambda k: fit(y[: 200 * k], narrow[: 200 * k], "binomial", k, rounds=1),
    )
    ten = np.ascontiguousarray(x[:, :11])
    series(
        '`varying="Intercept"`, a million rows, p = 10, K',
        (50, 500, 5000),
        lambda k: DistributedGLM(y, ten, "binomial", partitions=k).fit(varying="const").summary(),
    )
    y, x = arrays(50_000, 2000, "binomial")
    time = timed(lambda: fit(y, x, "binomial", 20))[0]
    rows.append(
        [
            "N = 50,000, p = 2,000: seconds, and / X'X",
            f"{time:.1f}, {time / timed(lambda: x.T @ x)[0]:.1f}",
        ]
    )
    publish(PAGE, "scaling", ["", "measured"], [*rows, width()])


def width():
    """Ten times the columns are a hundred times the work of X'X."""
    seconds = []
    for p, repeats in ((300, 7), (3000, 1)):
        y, x = arrays(20_000, p, "binomial")
        seconds.append(timed(lambda y=y, x=x: fit(y, x, "binomial", 20), repeats)[0])
    narrow, wide = seconds
    return [
        "N = 20,000: seconds for p = 300 and 3,000, and their ratio",
        f"{narrow:.2f}, {wide:.1f}, {wide / narrow:.0f}",
    ]


def one_round():
    """The line of `peers` for the paper's estimator, without the wait for the slow peers."""
    for (load, (n, p, count)), family in ((w, f) for w in WORKLOADS.items() for f in FAMILIES):
        y, x = arrays(n, p, family)
        slopes = np.ascontiguousarray(x[:, 1:])
        both = [partial(fit, y, x, family, count, rounds=1), partial(glum, y, slopes, family)]
        (ours, _), (theirs, _) = side_by_side(both)
        print(
            f"{load}, {family}: glum / rounds=1 = {theirs:.2f} / {ours:.2f} = {theirs / ours:.2f}"
        )


_FIRST_FIT = """
import time, statsmodels.api as sm
data = sm.datasets.randhie.load_pandas().data[::40]
start = time.perf_counter()
from modac import DistributedGLM
loaded = time.perf_counter()
model = DistributedGLM.from_formula("mdvis ~ lpi + C(idp) + bs(disea, df=4)", data, "poisson")
assert str(model.fit().summary())
print(loaded - start, time.perf_counter() - loaded)
"""


def start_up():
    def new_process(cache, always_compile=""):
        env = {**os.environ, "NUMBA_CACHE_DIR": cache, ALWAYS_COMPILE: always_compile}
        output = subprocess.check_output([sys.executable, "-c", _FIRST_FIT], env=env)
        return np.array(output.split(), float)

    with tempfile.TemporaryDirectory() as cache:
        uncompiled = np.median([new_process(cache) for _ in range(3)], axis=0)
        assert not list(Path(cache).rglob("*.nbi")), "a small fit compiled something"
        compiling = new_process(cache, always_compile="1")
        cached = np.median([new_process(cache) for _ in range(3)], axis=0)
    usage = timed(
        lambda: subprocess.check_output([Path(sys.executable).with_name("modac"), "--help"]), 5
    )[0]
    rows = [
        ["`from modac import DistributedGLM`, after `statsmodels.api`", cached[0]],
        ["A first fit of 500 rows, with an empty cache", uncompiled[1]],
        ["The same in a new process, with the kernels in the cache", cached[1]],
        ["Compiling those kernels, which a larger fit does once", compiling[1] - cached[1]],
        ["`modac --help`", usage],
    ]
    publish(PAGE, "start", ["", "seconds"], [[name, f"{time:.2f}"] for name, time in rows])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--adelie", metavar="PYTHON", help="an interpreter that has adelie")
    parser.add_argument(
        "--only", nargs="+", default=["peers", "lasso", "factors", "scaling", "start"]
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    parts = {
        "peers": peers,
        "lasso": lambda: lasso(arguments.adelie),
        "factors": factors,
        "scaling": scaling,
        "start": start_up,
        "one_round": one_round,
        "width": lambda: print(*width(), sep=": "),
    }
    for part in arguments.only:
        parts[part]()
