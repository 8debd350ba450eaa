"""How close one round comes to the pooled MLE: ``python -m benchmarks.one_pass``."""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.real_data import DEVELOPMENT, HELD_OUT
from benchmarks.reporting import RESULTS, publish
from modac import DistributedGLM, simulate

# A coefficient that is further than this from the pooled MLE, in standard errors, is a miss.
MISS = 0.25


def gaps(results, pooled):
    return ((results.params - pooled.params) / pooled.bse).abs()


def verdicts(title, pairs):
    """How the check's doubts match the misses, from (distances, doubted names) for each fit."""
    missed = np.concatenate([gap > MISS for gap, _ in pairs])
    doubted = np.concatenate([gap.index.isin(names) for gap, names in pairs])
    return [title, *(f"{doubted[part].sum()} of {part.sum()}" for part in (missed, ~missed))]


def real():
    rows, checks, summary = [], [], []
    for title, cases in (("development", DEVELOPMENT), ("held out", HELD_OUT)):
        pairs = []
        for name, case in cases.items():
            model = case.model()
            pooled, paper = model.fit(method="mle"), model.fit(rounds=1)
            corrected = model.fit(rounds=1, curvature=True)
            doubted = getattr(corrected, "doubtful", list(pooled.params.index))
            pairs.append((gaps(corrected, pooled), doubted))
            row = {"data": name, "set": title, "source": case.source, "family": case.family}
            row |= {"N": pooled.nobs, "p": len(pooled.params), "K": len(pooled.partitions)}
            row |= {"paper": gaps(paper, pooled).max(), "corrected": pairs[-1][0].max()}
            row |= {"se_error": (corrected.bse / pooled.bse - 1).abs().max()}
            rows.append(row | {"doubted": len(doubted)})
        part = pd.DataFrame(rows[-len(cases) :])
        distances = (f"{d.median():.2f} ({d.max():.2f})" for d in (part.paper, part.corrected))
        errors = f"{part.se_error.median():.1%} ({part.se_error.max():.0%})"
        summary.append(
            [f"{len(cases)}, {title}", *distances, (part.corrected > MISS).sum(), errors]
        )
        checks.append(verdicts(title, pairs))
    pd.DataFrame(rows).to_csv(RESULTS / "one_pass.csv", index=False, float_format="%.3g")
    header = ["data sets", "paper's distance", "corrected", "misses", "error in the SEs"]
    publish("curvature.md", "real", header, summary)
    publish("curvature.md", "check", ["data sets", "misses named", "others named"], checks)


def simulated(replications):
    rows, z = [], stats.norm.isf(0.025)
    for family in ("binomial", "poisson"):
        found = {count: [] for count in (10, 50, 100)}
        for rho, seed in itertools.product((0.0, 0.4, 0.8), range(replications)):
            data, truth = simulate(family=family, rho=rho, seed=seed)
            x, truth = np.ascontiguousarray(data.assign(y=1.0)), np.r_[0, truth]
            pooled = DistributedGLM(data.y, x, family).fit()
            for count, runs in found.items():
                model = DistributedGLM(data.y, x, family, partitions=count)
                fit = model.fit(rounds=1, curvature=True)
                covers = [(np.abs(r.params - truth) < z * r.bse)[truth != 0] for r in (fit, pooled)]
                error = (fit.bse / pooled.bse - 1).abs().max()
                runs.append([gaps(fit, pooled).max(), error, *np.mean(covers, axis=1)])
        for count, runs in found.items():
            mean, worst = np.mean(runs, axis=0), np.max(runs, axis=0)
            cells = f"{mean[0]:.2f}", f"{worst[0]:.2f}", f"{worst[1]:.1%}"
            rows.append([family, count, *cells, f"{mean[2]:.2f} ({mean[3]:.2f})"])
    header = ["family", "K", "mean distance", "largest", "largest SE error", "coverage of signals"]
    publish("curvature.md", "simulated", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["real", "simulated"])
    parser.add_argument("--replications", type=int, default=4)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.only != "simulated":
        real()
    if arguments.only != "real":
        simulated(arguments.replications)
