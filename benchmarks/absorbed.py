"""Absorbed fixed effects, beside fereg and pyfixest: ``python -m benchmarks.absorbed``.

Each fit is timed from a data frame to the printed summary, and checked against the peers'.
"""

import functools
import logging
import warnings

import fereg
import numpy as np
import pandas as pd
import pyfixest

from benchmarks.analyses import flights
from benchmarks.reporting import publish, quietly_timed
from modac import DistributedGLM

# A worker is seen so often, and a firm has so many. This share of the rows are at another firm.
YEARS, STAFF, AWAY = 4, 20, 0.1


@functools.cache
def panel(workers):
    """Simulated workers at firms, in random order."""
    rng, firms = np.random.default_rng(0), workers // STAFF
    worker = rng.permutation(np.repeat(np.arange(workers), YEARS))
    rows = len(worker)
    firm = np.where(rng.random(rows) < AWAY, rng.integers(firms, size=rows), worker % firms)
    x, z = rng.normal(size=(2, rows))
    eta = 0.3 * x + rng.normal(0, 0.5, workers)[worker] + rng.normal(0, 0.3, firms)[firm]
    responses = {"wage": eta + rng.normal(size=rows), "count": rng.poisson(np.exp(1 + eta))}
    responses["event"] = 1 * (rng.logistic(size=rows) < eta)
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "z": z, **responses})


def by_modac(formula, family, absorb, data):
    results = DistributedGLM.from_formula(formula, data, family, absorb=absorb).fit()
    print(results.summary())
    return results.params, results.bse


def by_peer(package, formula, family, absorb, data):
    logit = functools.partial(package.feglm, family="logit")
    estimate = {"gaussian": package.feols, "poisson": package.fepois, "binomial": logit}[family]
    # By default they allow for the number of coefficients even where the dispersion is known.
    correction = package.ssc(k_adj=family == "gaussian")
    results = estimate(f"{formula} | {' + '.join(absorb)}", data, vcov="iid", ssc=correction)
    results.summary()
    return results.coef(), results.se()


def compared(formula, family, absorb, data, peers):
    """modac's seconds, and each peer's over those."""
    time, (params, errors) = quietly_timed(by_modac, formula, family, absorb, data)
    ratios = []
    for package in peers:
        other, theirs = quietly_timed(by_peer, package, formula, family, absorb, data)
        assert np.max(np.abs(params - theirs[0]) / errors) < 0.01, (formula, package.__name__)
        assert np.allclose(errors, theirs[1], rtol=2e-3), (formula, package.__name__)
        ratios.append(f"{other / time:.2g}")
    return time, ratios


def on_flights():
    data, table = flights(2_000_000), []
    for title, response, family, absorb in (
        ("Poisson; date and destination", "delay", "poisson", ["date", "dest"]),
        ("Logistic; date and destination", "late", "binomial", ["date", "dest"]),
        ("Linear; date and destination", "air_time", "gaussian", ["date", "dest"]),
        ("Poisson; those and 4,000 planes", "delay", "poisson", ["date", "dest", "tailnum"]),
    ):
        formula = f"{response} ~ ld + hour"
        time, ratios = compared(formula, family, absorb, data, (fereg, pyfixest))
        table.append([title, f"{time:.2f}", *ratios])
        print(table[-1], flush=True)
    return table


def on_panels():
    table = []
    for title, response, family, absorb, workers in (
        ("Linear; 1,000,000 workers", "wage", "gaussian", ["worker"], 10**6),
        ("Poisson; 1,000,000 workers", "count", "poisson", ["worker"], 10**6),
        ("Linear; those and 50,000 firms", "wage", "gaussian", ["worker", "firm"], 10**6),
        (
            "Logistic; 100,000 workers and 5,000 firms",
            "event",
            "binomial",
            ["worker", "firm"],
            10**5,
        ),
    ):
        model = f"{response} ~ x + z", family, absorb
        tenth, _ = quietly_timed(by_modac, *model, panel(workers // 10))
        time, ratios = compared(*model, panel(workers), (fereg,))
        table.append([title, f"{time:.2f}", f"{time / tenth:.1f}", *ratios])
        print(table[-1], flush=True)
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)  # a peer turns it on for all packages
    header = ["model; absorbed factors", "modac, seconds"]
    publish(
        "performance.md", "absorbed", [*header, "fereg / modac", "pyfixest / modac"], on_flights()
    )
    publish("performance.md", "panels", [*header, "growth", "fereg / modac"], on_panels())
