"""Our simulation's averages beside the paper's figures (Tang, Zhou and Song, 2020)."""

import itertools

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.reporting import DOCS, RESULTS, publish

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


def printed():
    """The paper's figures, by cell and measure. Its MV rows stand beside both forms of voting."""
    found = {}
    for measure, figures in (("coverage_signal", SIGNALS), ("coverage_zero", ZEROS)):
        for (family, count), values in figures.items():
            cells = itertools.product(("MODAC", "META"), RHOS)
            for (method, rho), value in zip(cells, values, strict=True):
                found[family, rho, method, count, measure] = value
    for family, table in TABLE_1.items():
        for measure, values in table.items():
            for (method, count), value in zip(COLUMNS, values, strict=True):
                for name in [method, *["MV unshrunk"] * (method == "MV")]:
                    found[family, 0.8, name, count, measure] = value
    return pd.Series(found, dtype=float).unstack().rename_axis(KEYS).add_suffix("_paper")


def report(records):
    groups = records.drop(columns="replication").groupby(KEYS)
    fresh = groups.mean().join(groups.sem(), rsuffix="_error").assign(replications=groups.size())
    stored = pd.read_csv(RESULTS / "paper.csv", index_col=KEYS)[fresh.columns]
    means = pd.concat([stored.drop(fresh.index, errors="ignore"), fresh]).sort_index()
    means = means.join(printed())
    means.to_csv(RESULTS / "paper.csv", float_format="%.5g")
    _publish_table(means)
    _draw(means).savefig(DOCS / "images" / "coverage.png", dpi=130, metadata={"Software": None})
    _check_default(records)


def _publish_table(means):
    def cell(family, method, count, measure):
        row = means.loc[family, 0.8, method, count]
        ours, error, paper = (row[measure + part] for part in ("", "_error", "_paper"))
        digits = 0 if ours > 20 else 2
        text = f"{ours:.{digits}f} ± {error:.{digits}f}" * pd.notna(ours)
        return text + f" ({paper:.{digits}f})" * pd.notna(paper)

    fits = [("CMLE", 1), ("MODAC", 25), ("MODAC", 100), ("META", 25), ("META", 100)]
    fits += [("MV", 100), ("MV unshrunk", 100)]
    columns = [*((family, "coverage_signal") for family in NAMES), ("binomial", "mse_signal")]
    rows = [
        [f"{method}, K = {count}", *(cell(family, method, count, m) for family, m in columns)]
        for method, count in fits
    ]
    header = ["method", *(f"coverage, {name}" for name in NAMES.values()), "100 MSE, logistic"]
    publish("paper.md", "table 1", header, rows)


def _draw(means):
    figure = Figure((9, 3.3), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    styles = {"default": "C2", "MODAC": "C0", "META": "C1"}
    for ax, (family, name) in zip(axes, NAMES.items(), strict=True):
        ax.axhline(0.95, color="0.6", linewidth=0.8, linestyle=":")
        for (method, color), shift in zip(styles.items(), (-0.015, 0, 0.015), strict=True):
            rows = means.xs((family, method, 25), level=["family", "method", "K"])
            x, y = rows.index + shift, rows.coverage_signal
            ax.errorbar(x, y, rows.coverage_signal_error, color=color, marker=".", label=method)
            ax.plot(x, rows.coverage_signal_paper, "o", color=color, fillstyle="none", markersize=9)
        ax.set(title=name[0].upper() + name[1:], xlabel="Correlation of the columns", xticks=RHOS)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].plot([], "o", color="0.3", fillstyle="none", markersize=9, label="in the paper")
    axes[0].set_ylabel("Coverage of the signals")
    axes[0].legend(frameon=False, loc="lower left")
    return figure


def _check_default(records):
    """The docs say that the default fit covers as the pooled MLE does, on the same data."""
    default, pooled = (records[records.method == method] for method in ("default", "CMLE"))
    paired = default.merge(pooled, on=["family", "rho", "replication"], suffixes=("", "_pooled"))
    for measure in ("coverage_signal", "coverage_zero"):
        gaps = paired.assign(gap=paired[measure] - paired[f"{measure}_pooled"]).groupby(KEYS).gap
        assert (gaps.mean().abs() < 0.001).all(), measure
