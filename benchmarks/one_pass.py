"""How close one round comes to the pooled MLE: ``python -m benchmarks.one_pass``."""

import argparse
import itertools
import warnings

import numpy as np
from scipy import stats

from benchmarks.real_data import DEVELOPMENT, HELD_OUT
from benchmarks.reporting import publish
from modac import DistributedGLM, simulate

GOAL = 0.25


def gaps(results, pooled):
    return ((results.params - pooled.params) / pooled.bse).abs()


def verdicts(title, pairs):
    """How the check's doubts match the misses, from (distances, doubted names) for each fit."""
    missed = np.concatenate([gap > GOAL for gap, _ in pairs])
    doubted = np.concatenate([gap.index.isin(names) for gap, names in pairs])
    fits = np.array([(gap.max() > GOAL, bool(names)) for gap, names in pairs]).T
    return [
        [
            title,
            unit,
            f"{(bad & flag).sum()} of {bad.sum()}",
            f"{(~bad & flag).sum()} of {(~bad).sum()}",
            f"{np.mean(bad == flag):.0%}",
        ]
        for unit, (bad, flag) in (("fits", fits), ("coefficients", (missed, doubted)))
    ]


def real():
    rows, checks = [], []
    for title, cases in (("development", DEVELOPMENT), ("held out", HELD_OUT)):
        pairs, both = [], []
        for name, case in cases.items():
            model = case.model()
            pooled, paper, corrected = (
                model.fit(**o)
                for o in ({"method": "mle"}, {"rounds": 1}, {"rounds": 1, "curvature": True})
            )
            pairs.append(
                (gaps(corrected, pooled), getattr(corrected, "doubtful", list(pooled.params.index)))
            )
            both.append((gaps(paper, pooled).max(), pairs[-1][0].max()))
            shape = f"{pooled.nobs:,} / {len(pooled.params)} / {len(pooled.partitions)}"
            mark = "**" * int(both[-1][1] > GOAL)
            error = f"{(corrected.bse / pooled.bse - 1).abs().max():.1%}"
            rows.append(
                [
                    name,
                    case.source,
                    case.family,
                    shape,
                    f"{both[-1][0]:.2f}",
                    f"{mark}{both[-1][1]:.2f}{mark}",
                    error,
                    len(pairs[-1][1]),
                ]
            )
        rows.append(
            [
                f"*median, {title}*",
                "",
                "",
                "",
                *(f"*{m:.2f}*" for m in np.median(both, axis=0)),
                "",
                "",
            ]
        )
        checks += verdicts(f"real, {title}", pairs)
    publish(
        "curvature.md",
        "real",
        [
            "data",
            "source",
            "family",
            "N / p / K",
            "paper",
            "corrected",
            "largest SE error",
            "doubted",
        ],
        rows,
    )
    publish(
        "curvature.md",
        "check real",
        ["cases", "unit", "misses doubted", "others doubted", "right"],
        checks,
    )


def simulated(replications):
    rows, pairs, z = [], [], stats.norm.isf(0.025)
    for family, rho in itertools.product(("binomial", "poisson"), (0.0, 0.4, 0.8)):
        found = {count: [] for count in (10, 50, 100)}
        for seed in range(replications):
            data, truth = simulate(family=family, rho=rho, seed=seed)
            x, truth = np.ascontiguousarray(data.assign(y=1.0)), np.r_[0, truth]
            pooled = DistributedGLM(data.y, x, family).fit()
            for count, runs in found.items():
                fit = DistributedGLM(data.y, x, family, partitions=count).fit(
                    rounds=1, curvature=True
                )
                pairs.append((gaps(fit, pooled), fit.doubtful))
                covers = [(np.abs(r.params - truth) < z * r.bse).to_numpy() for r in (fit, pooled)]
                coverage = [c[part].mean() for part in (truth != 0, slice(None)) for c in covers]
                runs.append([pairs[-1][0].max(), (fit.bse / pooled.bse - 1).abs().max(), *coverage])
        for count, runs in found.items():
            mean, worst = np.mean(runs, axis=0), np.max(runs, axis=0)
            rows.append(
                [
                    family,
                    f"{rho:g}",
                    count,
                    f"{mean[0]:.2f}",
                    f"{worst[0]:.2f}",
                    f"{worst[1]:.1%}",
                    f"{mean[2]:.2f} ({mean[3]:.2f})",
                    f"{mean[4]:.3f} ({mean[5]:.3f})",
                ]
            )
    header = [
        "family",
        "rho",
        "K",
        "mean distance",
        "largest",
        "largest SE error",
        "coverage, signals",
        "coverage, all",
    ]
    publish("curvature.md", "simulated", header, rows)
    publish(
        "curvature.md",
        "check simulated",
        ["cases", "unit", "misses doubted", "others doubted", "right"],
        verdicts("simulated", pairs),
    )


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
