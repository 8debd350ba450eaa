"""Mixed models: ``python -m benchmarks.mixed [--only PART...]``. `speed` needs R with lme4."""

import argparse
import json
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.reporting import publish, timed
from modac import ConfidenceDensity, DistributedGLM, combine, sites
from tests import datasets
from tests.helpers import MIXED
from tests.mixed.cases import CASES, HERDS, in_our_order, model_of

PAGE, REPLICATIONS = "random-effects.md", 500
# A replication gives the exact chance of covering a new site, so fewer are needed.
NEW_SITES = 300
GLMER = """
suppressMessages(library(lme4)); rows <- read.csv(commandArgs(TRUE)[1])
once <- function() system.time(shown <<- summary(glmer(FORMULA, rows, binomial)))[["elapsed"]]
seconds <- median(replicate(3, once()))
cat(jsonlite::toJSON(list(seconds = seconds, table = unname(coef(shown))), digits = 10))
"""


def logistic(n, groups, p=10, sd=0.7, seed=0):
    rng = np.random.default_rng(seed)
    x, site = rng.normal(size=(n, p)), rng.integers(groups, size=n)
    eta = -1 + x @ np.linspace(0.5, -0.5, p) + sd * rng.normal(size=groups)[site]
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)])
    formula = f"y ~ {' + '.join(data)} + (1 | site)"
    return formula, data.assign(site=site, y=rng.binomial(1, special.expit(eta)))


def agreement():
    names = {"sleep": "sleepstudy", "herds": "cbpp", "verbal": "VerbAgg", "children": "guImmun"}
    names |= {"seizures": "epil", "melanoma": "Mmmec"}
    gaps = {name: [] for name in names.values()}
    for key, theirs in MIXED.items():
        case, _, how = key.rpartition(" ")
        if case not in CASES or how == "estimated":
            continue
        options = {"reml": how == "reml"} if how.endswith("ml") else {"nodes": int(how)}
        ours = model_of(case).fit(**options)
        limits = np.nan
        if "profile" in theirs:
            found, expected = ours.conf_int_re(), np.array(theirs["profile"])
            if found.index.str.startswith("corr").any():
                expected[[1, 2]] = expected[[2, 1]]
            limits = (np.abs(found[["lower", "upper"]] - expected) / np.diff(expected)).max().max()
        variances = np.diag(ours.cov_re) / np.diag(np.atleast_2d(theirs["cov_re"]))
        gaps[names[CASES[case][1]]].append(
            [
                np.abs((ours.params - in_our_order(theirs["coef"], ours)) / ours.bse).max(),
                np.abs(ours.bse / in_our_order(theirs["se"], ours) - 1).max(),
                np.abs(np.sqrt(variances) - 1).max(),
                limits,
            ]
        )
    rows = [
        [name, len(found), *("" if np.isnan(v) else f"{v:.0e}" for v in np.nanmax(found, axis=0))]
        for name, found in gaps.items()
    ]
    header = ["data", "models", "estimates, in SEs", "SEs", "SDs", "limits of `conf_int_re`"]
    publish(PAGE, "lme4", header, rows)


def speed():
    def ours(formula, data, **options):
        results = DistributedGLM.from_formula(formula, data, "binomial").fit(**options)
        return results.summary().as_text() and results

    small, large = logistic(100_000, 500), logistic(1_000_000, 5_000)
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        small[1].to_csv(file.name, index=False)
        command = ["Rscript", "-e", GLMER.replace("FORMULA", small[0]), file.name]
        theirs = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    (peer,), table, rows = theirs["seconds"], np.array(theirs["table"]), []
    for title, nodes in (("Laplace, as `glmer`", 1), ("25 nodes, the default", None)):
        ours(*small, nodes=nodes)
        seconds, results = timed(lambda nodes=nodes: ours(*small, nodes=nodes), 5)
        assert np.abs((results.params - table[:, 0]) / table[:, 1]).max() < 0.01
        assert np.allclose(results.bse, table[:, 1], rtol=0.01)
        tenfold = timed(lambda nodes=nodes: ours(*large, nodes=nodes), 3)[0] / seconds
        rows.append(
            [title, f"{seconds:.2f}", f"{peer:.0f}", f"{peer / seconds:.0f}", f"{tenfold:.1f}"]
        )
    header = [
        "modac",
        "seconds",
        "`glmer`, seconds",
        "`glmer` / modac",
        "ten times the size / this",
    ]
    publish(PAGE, "speed", header, rows)


def _simulated(family, groups, size, use_t, sd, seed):
    """A fit with random slopes of mean 0.4, and a function that fits the model without them."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    intercepts, slopes = rng.normal([[-0.5], [0.4]], [[0.6], [sd]], (2, groups + 1))
    if family == "estimates":
        variances = rng.uniform(0.01, 0.1, groups)
        means = rng.normal(slopes[:-1], np.sqrt(variances))
        studies = [
            ConfidenceDensity.from_estimate(m, v, names="x")
            for m, v in zip(means, variances, strict=True)
        ]
        return combine(studies, random="x", use_t=use_t), lambda: combine(studies)
    site, x = np.arange(groups * size) // size, rng.normal(size=groups * size)
    eta = intercepts[site] + slopes[site] * x
    draw = {
        "gaussian": lambda: rng.normal(eta),
        "binomial": lambda: rng.binomial(1, special.expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
    }
    data = pd.DataFrame({"y": draw[family](), "x": x, "site": site})
    mixed = DistributedGLM.from_formula("y ~ x + (x | site)", data, family)
    return (
        mixed.fit(use_t=use_t, n_jobs=1),
        lambda: DistributedGLM.from_formula("y ~ x", data, family).fit(n_jobs=1),
    )


def _covers(family, groups, size, use_t, seed):
    results, plain = _simulated(family, groups, size, use_t, 0.3, seed)
    limits = [
        (plain().conf_int().loc["x"], 0.4),
        (results.conf_int().loc["x"], 0.4),
        (results.conf_int_re().loc["sd(x)", "lower":], 0.3),
    ]
    return [low <= truth <= high for (low, high), truth in limits] + [
        results.converged or family == "estimates"
    ]


def _covers_a_new_site(family, groups, size, sd, seed):
    """The chance that a new slope is in the interval, and in one that takes the SD as known."""
    new = _simulated(family, groups, size, False, sd, seed)[0].prediction_interval().loc["x"]
    reaches = np.array([new.upper - new.estimate, stats.norm.isf(0.025) * new.sd])
    slope = stats.norm(0.4, sd)
    return slope.cdf(new.estimate + reaches) - slope.cdf(new.estimate - reaches)


def _title(family, groups, size):
    return f"{family}, {groups} sites of {size}" if size else f"{groups} estimates"


def new_site():
    settings = [(family, 30, 50, 0.3) for family in ("gaussian", "binomial", "poisson")]
    settings += [("binomial", 8, 200, 0.3), ("gaussian", 10, 5, 0.6)]
    settings += [("estimates", groups, 0, 0.3) for groups in (3, 8, 30)]
    settings += [("estimates", 8, 0, 0.1), ("estimates", 8, 0, 1.0)]
    rows = []
    for setting in settings:
        shares = np.array([_covers_a_new_site(*setting, seed) for seed in range(NEW_SITES)])
        print(setting, shares.mean(axis=0), "error:", stats.sem(shares), flush=True)
        rows.append([_title(*setting[:3]), setting[3], *(f"{v:.3f}" for v in shares.mean(axis=0))])
    header = ["data", "SD of the slopes", "`prediction_interval`", "with the SD taken as known"]
    publish(PAGE, "new site", header, rows)


def _rejects(family, seed):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=1500), "site": np.arange(1500) % 30})
    data["y"] = (
        rng.normal(data.x) if family == "gaussian" else rng.binomial(1, special.expit(data.x))
    )
    results = DistributedGLM.from_formula("y ~ x + (1 | site)", data, family).fit(n_jobs=1)
    return results.variance_test().pvalue < 0.05


def coverage():
    settings = [(family, 30, 50, False) for family in ("gaussian", "binomial", "poisson")]
    settings += [("binomial", 8, 200, False), ("binomial", 8, 200, True)]
    settings += [("estimates", 8, 0, False), ("estimates", 8, 0, True)]
    rows, seeds = [], range(REPLICATIONS)
    with ProcessPoolExecutor() as pool:
        for setting in settings:
            each = ([value] * REPLICATIONS for value in setting)
            *shares, converged = np.mean(
                list(pool.map(_covers, *each, seeds, chunksize=20)), axis=0
            )
            print(setting, "converged:", converged, flush=True)
            what = _title(*setting[:3]) + ", `use_t`" * setting[3]
            rows.append([what, *(f"{share:.3f}" for share in shares)])
        families = ("gaussian", "binomial")
        levels = [
            list(pool.map(_rejects, [f] * REPLICATIONS, seeds, chunksize=20)) for f in families
        ]
    header = ["data", "mean slope, without effects", "mean slope", "its SD"]
    publish(PAGE, "coverage", header, rows)
    publish(PAGE, "level", families, [[f"{np.mean(found):.3f}" for found in levels]])


def exchanges():
    crashes = datasets.crashes()
    studies = {
        "Simulated: 10 sites of 2,000, 10 columns": (*logistic(20_000, 10), "site"),
        "nassCDS: 27 sampling units": (f"{datasets.CRASH} + (1 | unit)", crashes, "unit"),
        "The same, with a random slope": (f"{datasets.CRASH} + (seatbelt | unit)", crashes, "unit"),
        "indo_rct: 4 sites of 3 to 413": (
            f"{datasets.TRIAL} + (1 | site)",
            datasets.trial(),
            "site",
        ),
        "cbpp: 15 herds of 1 to 4 rows": (HERDS, datasets.herds(), "herd"),
    }
    rows, lax = [], {"min_count": 0, "max_ratio": np.inf}
    for title, (formula, data, group) in studies.items():
        pooled = DistributedGLM.from_formula(formula, data, "binomial").fit()
        pieces = {str(name): part for name, part in data.groupby(group)}
        scans = [sites.scan(formula, part, name=name, **lax) for name, part in pieces.items()]
        plan, gaps = sites.plan(formula, scans, "binomial"), []
        for _ in range(12):
            summaries = [sites.site(plan, part, name=name, **lax) for name, part in pieces.items()]
            results, plan = sites.combine(summaries), sites.next_plan(summaries)
            sds = np.sqrt(np.diag(results.cov_re) / np.diag(pooled.cov_re))
            estimates = np.abs((results.params - pooled.params) / pooled.bse).max()
            gaps.append(
                [estimates, np.abs(results.bse / pooled.bse - 1).max(), np.abs(sds - 1).max()]
            )
            if results.converged:
                break
        enough = 1 + np.flatnonzero((np.array(gaps) < [0.01, 0.01, 0.005]).all(axis=1))[0]
        rows.append([title, *(f"{gap[0]:.1g}" for gap in gaps[:3]), enough, len(gaps)])
    header = ["study", "after 1", "after 2", "after 3", "exchanges needed", "until `converged`"]
    publish(PAGE, "exchanges", header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (agreement, speed, coverage, new_site, exchanges)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().only:
        parts[name]()
