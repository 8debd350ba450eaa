"""Large tables beside the time it takes to read them: ``python -m benchmarks.files``.

It writes about 11 GB to a temporary folder. Nothing else should run meanwhile.
"""

import argparse
import functools
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import statsmodels.api as sm
import statsmodels.formula.api as smf

from benchmarks.reporting import publish, side_by_side
from modac import DistributedGLM
from tests import datasets

PAGE, FLIGHTS = "large-data.md", datasets.FLIGHTS
NAMES = [f"x{j}" for j in range(50)]
NUMBERS = "y ~ " + " + ".join(NAMES)
OTHER = "late ~ C(month) * origin + carrier + cr(distance, df=5, constraints='center')"
_PEAK = """
import sys
from modac import DistributedGLM
paths = sys.argv[3:]
exec(sys.argv[2])
str(DistributedGLM.from_formula(sys.argv[1], data, "binomial").fit().summary())
print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1])
"""


@functools.cache
def _flights():
    return datasets.flights()[["arr_delay", "month", "carrier", "origin", "distance", "hour"]]


def flights(seed, rows=500_000):
    return _flights().sample(rows, replace=True, random_state=seed, ignore_index=True)


def jittered(seed):
    data = flights(seed)
    return data.assign(distance=data.distance + np.random.default_rng(seed).random(len(data)))


def worded(seed):
    data = jittered(seed).dropna()
    return data.assign(late=np.where(data.pop("arr_delay") > 15, "yes", "no"))


def numbers(seed, rows=250_000):
    rng, truth = np.random.default_rng(seed), np.random.default_rng(0).normal(0, 0.15, len(NAMES))
    x = 0.8 * rng.normal(size=(rows, len(NAMES))) + 0.6 * rng.normal(size=(rows, 1))
    return pd.DataFrame(x, columns=NAMES).assign(y=1 * (rng.logistic(size=rows) < x @ truth))


def tiny(seed):
    return flights(seed, 100)


def written(folder, make, count, ending="parquet"):
    paths = [Path(folder, f"{make.__name__}-{ending}", f"{k}.{ending}") for k in range(count)]
    paths[0].parent.mkdir(exist_ok=True)
    for seed, path in enumerate(paths):
        if not path.exists():
            getattr(make(seed), f"to_{ending}")(path, index=False)
    return list(map(str, paths))


def summarised(formula, data, **options):
    results = DistributedGLM.from_formula(formula, data, "binomial").fit(**options)
    assert results.converged and str(results.summary())
    return results


def check(params, errors, ours):
    assert np.max(np.abs(params - ours.params[params.index]) / errors) < 1e-3
    assert np.allclose(errors, ours.bse[params.index], rtol=1e-3)


def rows_in(paths, ending):
    return len(ds.dataset(paths, format=ending).to_table())


def reads(folder):
    workloads = {
        "Parquet, 4 million rows of 50 numbers": (NUMBERS, numbers, 16, "parquet"),
        "Parquet, 6 million flights": (FLIGHTS, flights, 12, "parquet"),
        "The same, with no two rows equal": (FLIGHTS, jittered, 12, "parquet"),
        "The same, with an interaction, `cr` and a text response": (OTHER, worded, 12, "parquet"),
        "CSV, the flights": (FLIGHTS, flights, 12, "csv"),
        "5,000 Parquet files of 100 flights": (FLIGHTS, tiny, 5000, "parquet"),
    }
    table = []
    for title, (formula, make, count, ending) in workloads.items():
        paths = written(folder, make, count, ending)
        fit = functools.partial(summarised, formula, paths)
        scan = functools.partial(rows_in, paths, ending)
        # The first of two reads pays for the memory that the fit has just given back.
        (time, ours), _, (read, _) = side_by_side([fit, scan, scan])
        # Plain Newton steps to 1e-7, with no sample and no bound, check the quick way.
        exact = fit(method="mle", sample_rows=0)
        check(exact.params, exact.bse, ours)
        table.append([title, f"{read:.2f}", f"{time:.2f}", f"{time / read:.1f}"])
        print(table[-1], ours.rounds, flush=True)
    publish(PAGE, "reads", ["data", "a read, seconds", "modac, seconds", "reads"], table)


def grouped(paths):
    """DuckDB counts the equal rows, and statsmodels fits them. The knot is the rows' median."""
    import duckdb

    query = f"""select (arr_delay > 15)::int as late, month, carrier, origin, distance, hour,
        count(*) as n from read_parquet({paths}) group by all"""
    cells = duckdb.sql(query).df()
    counts = cells.groupby("hour").n.sum()
    knot = counts.index[np.searchsorted(counts.cumsum(), counts.sum() / 2)]
    spline = f"bs(hour, knots=[{knot}], lower_bound={counts.index[0]})"
    formula = FLIGHTS.replace("I(arr_delay > 15)", "late").replace("bs(hour, df=4)", spline)
    cells = cells.dropna().astype({"late": int})
    results = smf.glm(formula, cells, family=sm.families.Binomial(), freq_weights=cells.n).fit()
    assert str(results.summary())
    return results.params[:-4], results.bse[:-4]


def by_hdfe_stream(paths):
    import polars as pl
    from hdfe_stream import feglm_stream

    late, length = (pl.col("arr_delay") > 15).cast(int), pl.col("distance").log()
    rows = pl.scan_parquet(paths).drop_nulls().with_columns(late=late, length=length)
    with tempfile.TemporaryDirectory() as scratch:
        found = feglm_stream(
            "late ~ length + hour | carrier + month + origin", rows, "logit", scratch
        )
        table = found.tidy()
    table = table.to_pandas() if hasattr(table, "to_pandas") else table
    names = ["np.log(distance)", "hour"]
    return (pd.Series(table[column].to_numpy(), names) for column in ("Estimate", "Std. Error"))


def by_glum(data):
    from glum import GeneralizedLinearRegressor

    knot, low, high = data.hour.median(), data.hour.min(), data.hour.max()
    data = data.dropna()
    spline = f"bs(hour, knots=[{knot}], lower_bound={low}, upper_bound={high})"
    formula = f"C(month) + carrier + origin + np.log(distance) + {spline}"
    options = {"alpha": 0, "gradient_tol": 1e-8, "drop_first": True, "formula": formula}
    model, y = GeneralizedLinearRegressor(family="binomial", **options), 1.0 * (data.arr_delay > 15)
    model.fit(data, y, context={"np": np})
    options = {"robust": False, "expected_information": True, "dispersion": 1.0}
    errors = model.std_errors(data, y, **options, context={"np": np})[1:]
    at = list(model.feature_names_).index("np.log(distance)")
    return (pd.Series(values[at], ["np.log(distance)"]) for values in (model.coef_, errors))


def peers(folder):
    paths, linear = written(folder, flights, 12), FLIGHTS.replace("bs(hour, df=4)", "hour")
    frame, table = pd.read_parquet(paths), []
    for title, formula, data, peer in (
        ("DuckDB's GROUP BY, then statsmodels", FLIGHTS, paths, grouped),
        ("hdfe-stream's `feglm_stream`, with `hour` as a line", linear, paths, by_hdfe_stream),
        ("glum, both from a DataFrame", FLIGHTS, frame, by_glum),
    ):
        both = [functools.partial(summarised, formula, data), functools.partial(peer, data)]
        (time, ours), (other, theirs) = side_by_side(both)
        check(*theirs, ours)
        table.append([title, f"{other:.2f}", f"{time:.2f}", f"{other / time:.1f}"])
        print(table[-1], flush=True)
    publish(PAGE, "flights", ["peer", "peer, seconds", "modac, seconds", "peer / modac"], table)


def one_row_group(paths):
    whole = Path(paths[0]).parents[1] / f"whole-{len(paths)}.parquet"
    if not whole.exists():
        pq.write_table(ds.dataset(paths).to_table(), whole, row_group_size=2**30)
    return [whole]


def memory(folder):
    dataset = "import pyarrow.dataset as ds; data = ds.dataset(paths)"
    sources = {
        "Parquet files": ("data = paths", list),
        "One file of one row group": ("data = paths", one_row_group),
        "That file as an Arrow dataset": (dataset, one_row_group),
        "A Polars lazy frame": ("import polars; data = polars.scan_parquet(paths)", list),
        "A DuckDB relation": ("import duckdb; data = duckdb.read_parquet(paths)", list),
    }
    table = []
    for title, (opening, arrange) in sources.items():
        table.append([title])
        for count in (16, 40):
            paths = arrange(written(folder, numbers, count))
            command = [sys.executable, "-c", _PEAK, NUMBERS, opening, *paths]
            peak = (
                np.median([int(subprocess.check_output(command).split()[-1]) for _ in range(3)])
                * 1024
            )
            table[-1].append(f"{peak / 1e6:,.0f}")
        print(table[-1], flush=True)
    publish(PAGE, "memory", ["source", "4 million rows, MB", "10 million rows, MB"], table)


if __name__ == "__main__":
    parts = {"reads": reads, "peers": peers, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(parts))
    parser.add_argument("--folder", help="keep the files here")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        for part in arguments.only:
            parts[part](arguments.folder or scratch)
