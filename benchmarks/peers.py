"""The fastest peers, on flights in a data frame: ``python -m benchmarks.peers``.

Each fit is timed from the data to the printed summary, and checked against modac's.
"""

import argparse
import functools
import logging
import warnings
from typing import NamedTuple

import fereg
import numpy as np
import pandas as pd
import polars as pl
import pyfixest
import rustystats

from benchmarks.analyses import flights
from benchmarks.reporting import publish, quietly_timed
from modac import DistributedGLM

# Every model has these two numbers, whose estimates and standard errors are compared.
NUMBERS = ["ld", "hour"]
FACTORS = ("month", "carrier", "origin")


class Case(NamedTuple):
    """A model of the numbers and some factors. With `peers_absorb`, the peers absorb those."""

    response: str
    family: str
    factors: tuple[str, ...] = FACTORS
    clusters: str | None = None
    peers_absorb: bool = False
    rows: int = 2_000_000

    @property
    def formula(self):
        return f"{self.response} ~ {' + '.join([*NUMBERS, *(f'C({f})' for f in self.factors)])}"

    @property
    def absorbing_formula(self):
        return f"{self.response} ~ {' + '.join(NUMBERS)} | {' + '.join(self.factors)}"


CASES = {
    "Logistic": Case("late", "binomial"),
    "With 4,000 clusters": Case("late", "binomial", clusters="tailnum"),
    "Logistic; the peers absorb the factors": Case("late", "binomial", peers_absorb=True),
    "The same, with clusters": Case("late", "binomial", clusters="tailnum", peers_absorb=True),
    "Linear; the peers absorb the factors": Case("air_time", "gaussian", peers_absorb=True),
    "Poisson with dummies for date and destination, which the peers absorb": Case(
        "delay", "poisson", ("date", "dest"), peers_absorb=True
    ),
    "Logistic, 10,000 rows": Case("late", "binomial", rows=10_000),
}


def by_modac(case, data):
    options = {}
    if case.clusters:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": case.clusters}}
    results = DistributedGLM.from_formula(case.formula, data, case.family).fit(**options)
    print(results.summary())
    return results.params, results.bse


def by_fixest(package, case, data):
    """fereg takes pyfixest's arguments."""
    estimate = {
        "binomial": functools.partial(package.feglm, family="logit"),
        "poisson": package.fepois,
        "gaussian": package.feols,
    }[case.family]
    formula = case.absorbing_formula if case.peers_absorb else case.formula
    vcov = {"CRV1": case.clusters} if case.clusters else "iid"
    # By default they allow for the number of coefficients even where the dispersion is known.
    correction = package.ssc(k_adj=bool(case.clusters) or case.family == "gaussian")
    results = estimate(formula, data, vcov=vcov, ssc=correction)
    results.summary()
    return results.coef(), results.se()


def by_rustystats(case, data):
    terms = {name: {"type": "linear"} for name in NUMBERS}
    terms |= {name: {"type": "categorical"} for name in case.factors}
    results = rustystats.glm_dict(case.response, terms, data, family=case.family).fit()
    print(results.summary())
    return [pd.Series(values, results.feature_names) for values in (results.params, results.bse())]


def check(ours, theirs):
    (params, errors), (expected, expected_errors) = ours, theirs
    assert np.max(np.abs(params[NUMBERS] - expected[NUMBERS]) / errors[NUMBERS]) < 0.01
    assert np.allclose(errors[NUMBERS], expected_errors[NUMBERS], rtol=2e-3)


def compared(case):
    """modac's seconds, and each peer's over those."""
    data = flights(case.rows)
    time, ours = quietly_timed(by_modac, case, data)
    timings = [quietly_timed(by_fixest, package, case, data) for package in (fereg, pyfixest)]
    if not (case.clusters or case.peers_absorb):  # it has neither, and takes only Polars' frames
        timings.append(quietly_timed(by_rustystats, case, pl.from_pandas(data)))
    for _, theirs in timings:
        check(ours, theirs)
    ratios = [f"{other / time:.1f}" for other, _ in timings]
    return [f"{time:.2f}", *ratios, *[""] * (3 - len(ratios))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", help="parts of names; the docs are not written")
    parser.add_argument("--rows", type=int, help="for every model; nor with this")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)  # a peer turns it on for all packages
    table = []
    for title, case in CASES.items():
        if any(part in title for part in arguments.only or [""]):
            table.append([title, *compared(case._replace(rows=arguments.rows or case.rows))])
            print(table[-1], flush=True)
    if not (arguments.only or arguments.rows):
        ratios = [f"{peer} / modac" for peer in ("fereg", "pyfixest", "rustystats")]
        publish("performance.md", "fastest", ["model", "modac, seconds", *ratios], table)
