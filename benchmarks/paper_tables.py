"""Our simulation's averages beside the paper's figures (Tang, Zhou and Song, 2020)."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.reporting import publish

RESULTS = Path(__file__).parent / "results" / "paper.csv"
RHOS = (0.0, 0.3, 0.5, 0.8)
NAMES = {"gaussian": "linear", "binomial": "logistic", "poisson": "Poisson"}
N = None
# Table 1, in the order of COLUMNS. Its Poisson MSE rows contradict its own standard errors, so
# they are replaced by the two figures that the supplement gives.
COLUMNS = [
    ("CMLE", 1),
    ("META", 25),
    ("META", 100),
    ("MV", 1),
    ("MV", 25),
    ("MV", 100),
    ("MODAC", 1),
    ("MODAC", 25),
    ("MODAC", 100),
]
# Our rows, each with its place in COLUMNS. The paper's MV rows stand beside both forms of voting.
ROWS = [*enumerate(COLUMNS), (9, ("default", 25)), (10, ("default", 100))]
ROWS[6:6] = [(4, ("MV unshrunk", 25)), (5, ("MV unshrunk", 100))]
TABLE_1 = {
    "gaussian": {
        "sensitivity": [1] * 9,
        "specificity": [.95, .95, .95, .91, 1, 1, .95, .95, .95],
        "mse_signal": [.01, .01, .01, .03, .01, .01, .01, .01, .01],
        "mse_zero": [.01, .01, .01, 0, 0, 0, .01, .01, .01],
        "bias_signal": [.01] * 9,
        "bias_zero": [.01, .01, .01, 0, 0, 0, .01, .01, .01],
        "coverage_signal": [.95, .95, .95, N, N, N, .95, .95, .95],
        "coverage_zero": [.95, .95, .95, N, N, N, .95, .95, .95],
        "se_signal": [.01, .01, .01, N, N, N, .01, .01, .01],
    },
    "binomial": {
        "sensitivity": [1, 1, 0, 1, 1, 1, 1, 1, 1],
        "specificity": [.95, 1, 1, .89, 1, 1, .95, .95, .96],
        "mse_signal": [.08, .57, 189.38, .23, .20, .29, .08, .09, .10],
        "mse_zero": [.08, .05, 4.15, 0, 0, 0, .08, .08, .07],
        "bias_signal": [.02, .07, 1.36, .04, .04, .05, .02, .02, .02],
        "bias_zero": [.02, .02, .16, 0, 0, 0, .02, .02, .02],
        "coverage_signal": [.95, .36, 1, N, N, N, .95, .94, .92],
        "coverage_zero": [.95, 1, 1, N, N, N, .95, .95, .96],
        "se_signal": [.03, .03, 1895.12, N, N, N, .03, .03, .03],
    },
    "poisson": {
        "sensitivity": [1] * 9,
        "specificity": [.95, .94, .91, .91, 1, 1, .95, .95, .95],
        "mse_signal": [.01, N, N, N, N, N, N, N, .01],
        "mse_zero": [.01, N, N, N, N, N, N, N, .01],
        "bias_signal": [.01, .01, .01, .01, .01, 0, .01, .01, .01],
        "bias_zero": [.01, .01, .01, 0, 0, 0, .01, .01, .01],
        "coverage_signal": [.95, .93, .90, N, N, N, .95, .95, .95],
        "coverage_zero": [.95, .94, .91, N, N, N, .95, .95, .95],
        "se_signal": [.01, .01, .01, N, N, N, .01, .01, .01],
    },
}  # fmt: skip
# The supplement's coverage by (family, K), over RHOS: MODAC's, then META's.
SIGNALS = {
    ("gaussian", 50): [.96, .94, .94, .94, .96, .94, .94, .94],
    ("gaussian", 25): [.97, .96, .96, .95, .97, .96, .96, .95],
    ("gaussian", 10): [.95, .95, .95, .95, .94, .95, .95, .95],
    ("binomial", 50): [.48, .70, .82, .92, 0, 0, .36, 0],
    ("binomial", 25): [.77, .86, .87, .94, 0, .01, .04, .36],
    ("binomial", 10): [.92, .94, .93, .93, .72, .78, .82, .90],
    ("poisson", 50): [.91, .94, .94, .95, .63, .82, .87, .92],
    ("poisson", 25): [.92, .96, .95, .95, .79, .88, .92, .93],
    ("poisson", 10): [.96, .95, .95, .96, .92, .93, .94, .95],
}  # fmt: skip
ZEROS = {
    ("gaussian", 50): [.95] * 8,
    ("gaussian", 25): [.95] * 8,
    ("gaussian", 10): [.95] * 8,
    ("binomial", 50): [.96, .96, .96, .95, 1, 1, .94, .18],
    ("binomial", 25): [.96, .96, .95, .95, .99, .99, .99, 1],
    ("binomial", 10): [.95, .95, .95, .95, .97, .97, .97, .97],
    ("poisson", 50): [.95, .95, .95, .95, .92, .92, .93, .93],
    ("poisson", 25): [.95, .95, .95, .95, .93, .94, .94, .94],
    ("poisson", 10): [.95, .95, .95, .95, .94, .95, .95, .95],
}  # fmt: skip
KEYS = ["family", "rho", "method", "K"]


def report(records):
    groups = records.drop(columns="replication").groupby(KEYS)
    fresh = groups.mean().join(groups.sem(), rsuffix="_error").assign(replications=groups.size())
    stored = pd.read_csv(RESULTS, index_col=KEYS)
    means = pd.concat([stored.drop(fresh.index, errors="ignore"), fresh]).sort_index()
    means.to_csv(RESULTS, float_format="%.5g")
    counts = means["replications"]

    def cell(key, measure, paper=None):
        if key not in means.index or np.isnan(means.loc[key, measure]):
            return ""
        mean, error = means.loc[key, measure], means.loc[key, f"{measure}_error"]
        digits = 0 if mean > 20 else 3
        return f"{mean:.{digits}f} ± {error:.{digits}f}" + (
            "" if paper is None else f" ({paper:.2f})"
        )

    for family, paper in TABLE_1.items():
        rows = [
            [f"{method}, K={count}", counts.get((family, 0.8, method, count), 0)]
            + [cell((family, 0.8, method, count), m, [*paper[m], N, N][index]) for m in paper]
            for index, (method, count) in ROWS
        ]
        header = [
            "sensitivity",
            "specificity",
            *(
                f"{m}, {s}"
                for m in ("100 MSE", "abs. bias", "coverage")
                for s in ("signals", "zeros")
            ),
            "SE, signals",
        ]
        publish("paper.md", f"table 1 {family}", ["method", "runs", *header], rows)

    for measure, figures in (("coverage_signal", SIGNALS), ("coverage_zero", ZEROS)):
        rows = []
        for method, start in (("MODAC", 0), ("META", 4)):
            for (family, count), paper in figures.items():
                cells = [
                    cell((family, rho, method, count), measure, paper[start + i])
                    for i, rho in enumerate(RHOS)
                ]
                rows.append([method, NAMES[family], count, *cells])
        rows += [
            ["CMLE", NAMES[f], 1, *(cell((f, rho, "CMLE", 1), measure) for rho in RHOS)]
            for f in NAMES
        ]
        publish(
            "paper.md",
            measure,
            ["method", "family", "K", *(f"rho = {rho:g}" for rho in RHOS)],
            rows,
        )

    if {"default", "CMLE"} <= set(records.method):
        _publish_gaps(records)

    fits = [("CMLE", 1), ("default", 50), ("MODAC", 10), ("MODAC", 50), ("META", 50)]
    rows = [
        [
            NAMES[family],
            f"{rho:g}",
            f"{method}, K={count}",
            *(cell((family, rho, method, count), m) for m in ("size_zero", "size_signal", "power")),
        ]
        for family, rho in (
            ("gaussian", 0.8),
            ("binomial", 0.8),
            ("binomial", 0.0),
            ("poisson", 0.8),
            ("poisson", 0.0),
        )
        for method, count in fits
    ]
    publish(
        "paper.md",
        "wald",
        ["family", "rho", "method", "size, 10 zeros", "size, the 10 signals", "power"],
        rows,
    )


def _publish_gaps(records):
    default, pooled = (records[records.method == method] for method in ("default", "CMLE"))
    paired = default.merge(pooled, on=["family", "rho", "replication"], suffixes=("", "_pooled"))
    gaps = paired.assign(
        **{m: paired[m] - paired[f"{m}_pooled"] for m in ("coverage_signal", "coverage_zero")}
    ).groupby(KEYS)
    worst = gaps[["coverage_signal", "coverage_zero"]].mean().abs().max()
    row = [gaps.ngroups, len(paired), *(f"{gap:.4f}" for gap in worst)]
    publish(
        "paper.md",
        "default",
        ["cells", "fits", "largest gap in coverage, signals", "zeros"],
        [row],
    )
