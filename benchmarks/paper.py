"""Reproduce the paper's simulations: ``python -m benchmarks.paper``.

Each finished fit is appended to benchmarks/runs/paper.jsonl, so the command resumes where it
stopped. It ends by writing the averages to benchmarks/results/paper.csv and the docs' figure
and table. Cells that were not run keep their rows in that file.
"""

import argparse
import itertools
import json
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

from benchmarks import paper_tables
from modac import DistributedGLM, simulate

LOG = Path(__file__).parent / "runs" / "paper.jsonl"
FAMILIES = ("binomial", "poisson", "gaussian")
METHODS = ["MODAC", "default", "CMLE", "META", "MV", "MV unshrunk"]
# The paper's voting thresholds.
OMEGA = {
    "gaussian": {1: 0, 25: 12, 100: 50},
    "binomial": {1: 0, 25: 7, 100: 20},
    "poisson": {1: 0, 25: 7, 100: 26},
}
# The distance from the truth at which the Wald test's power is taken: about one standard error.
SHIFT = {"gaussian": 0.01, "binomial": 0.03, "poisson": 0.01}


def planned(multiple):
    """For each data set (family, rho, replication), the fits (method, K) that it gets."""
    table_1 = [
        (0.8, "MODAC", (1, 25, 100), 40),
        (0.8, "default", (25, 100), 40),
        (0.8, "CMLE", (1,), 40),
        (0.8, "META", (25,), 10),
        (0.8, "META", (100,), 5),
        (0.8, "MV", (1, 25, 100), 5),
        (0.8, "MV unshrunk", (25, 100), 5),
    ]
    cells = (("MODAC", (10, 25, 50), 20), ("default", (10, 25, 50), 20), ("CMLE", (1,), 20))
    supplement = [
        (rho, *cell) for rho in (0.0, 0.3, 0.5, 0.8) for cell in (*cells, ("META", (10, 25, 50), 3))
    ]
    plan = defaultdict(set)
    for family, (rho, method, counts, replications) in itertools.product(
        FAMILIES, table_1 + supplement
    ):
        for replication in range(round(replications * multiple)):
            plan[family, rho, replication] |= {(method, count) for count in counts}
    return plan


def options(family, method, count):
    if method == "MODAC":
        # A linear model's density is the same for every pilot, so tuning it would only cost time.
        return {"rounds": 1, "alpha": 1e3 if family == "gaussian" else "cv"}
    if method.startswith("MV"):
        return {"method": "vote", "votes": OMEGA[family][count], "unshrink": method != "MV"}
    return {"META": {"method": "meta"}, "CMLE": {"method": "mle"}, "default": {}}[method]


def score(results, truth, shift):
    """The paper's measures for the true signals and the true zeros, and three joint tests."""
    error, signal = results.params.to_numpy() - truth, truth != 0
    per_coefficient = {"mse": 100 * error**2, "bias": np.abs(error)}
    found = {}
    if results.method == "vote":
        chosen = results.params.to_numpy() != 0
    else:
        se, z = results.bse.to_numpy(), stats.norm.isf(0.025)
        chosen = results.pvalues.to_numpy() < 0.05
        per_coefficient |= {"coverage": np.abs(error) < z * se, "se": se}
        rows = np.eye(len(truth))

        def rejects(matrix, values):
            try:
                return float(results.wald_test((matrix, values)).pvalue < 0.05)
            except ValueError:  # separation everywhere can leave a coefficient without estimate
                return np.nan

        blocks = rows[~signal].reshape(-1, 10, len(truth))
        found = {
            "size_zero": np.mean([rejects(block, 0) for block in blocks]),
            "size_signal": rejects(rows[signal], truth[signal]),
            "power": np.mean([rejects(block, shift * (-1) ** np.arange(10)) for block in blocks]),
        }
    for name, values in per_coefficient.items():
        found |= {f"{name}_signal": values[signal].mean(), f"{name}_zero": values[~signal].mean()}
    return found | {"sensitivity": chosen[signal].mean(), "specificity": 1 - chosen[~signal].mean()}


def replicate(family, rho, replication, fits):
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    seed = [FAMILIES.index(family), round(10 * rho), replication]
    data, truth = simulate(family=family, rho=rho, seed=seed)
    # As in the paper, the model has no intercept.
    y, x = data["y"].to_numpy(), np.ascontiguousarray(data[truth.index])
    records = []
    for method, count in sorted(fits):
        model = DistributedGLM(y, x, family, partitions=np.arange(len(y)) * count // len(y))
        results = model.fit(n_jobs=1, **options(family, method, count))
        key = {
            "family": family,
            "rho": rho,
            "replication": replication,
            "method": method,
            "K": count,
        }
        records.append(key | score(results, truth.to_numpy(), SHIFT[family]))
    return records


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--multiple", type=float, default=1, help="scale the replications")
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--processes", type=int, default=None)
    arguments = parser.parse_args()

    LOG.parent.mkdir(exist_ok=True)
    lines = LOG.read_text().splitlines(keepends=True) if LOG.exists() else []
    lines = [line for line in lines if line.endswith("\n")]  # an interrupted write
    LOG.write_text("".join(lines))
    records, plan = [json.loads(line) for line in lines], planned(arguments.multiple)
    for record in records:
        plan[record["family"], record["rho"], record["replication"]].discard(
            (record["method"], record["K"])
        )
    work = {key: {fit for fit in fits if fit[0] in arguments.methods} for key, fits in plan.items()}

    with ProcessPoolExecutor(arguments.processes) as pool, LOG.open("a") as log:
        order = sorted(work, key=lambda key: key[2])
        futures = [pool.submit(replicate, *key, work[key]) for key in order if work[key]]
        try:
            for future in as_completed(futures):
                records += future.result()
                log.writelines(json.dumps(record) + "\n" for record in future.result())
                log.flush()
        finally:
            pool.shutdown(cancel_futures=True)
    paper_tables.report(pd.DataFrame(records))


if __name__ == "__main__":
    main()
