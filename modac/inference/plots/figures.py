"""Plots of an estimate, which `DistributedGLMResults` documents. matplotlib loads on first use."""

import textwrap
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from modac.errors import OptionError, UnavailableError, listing
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.testability import standard_errors, untestable_warning
from modac.glm import Array
from modac.inference.effects.ratios import ratio_name
from modac.inference.partitions.own_estimates import Comparison
from modac.inference.tests.region import conf_region
from modac.inference.tests.simultaneous import simultaneous, single_table
from modac.method.arguments import check_level

PART, WHOLE, GUIDE = "tab:blue", "tab:red", "0.6"


def _axes(ax: Any, height: float = 4.2, width: float = 6.8) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: install it, or modac's 'plot' extra.") from None
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def plain_text(label: object, width: int = 48) -> str:
    """Shorten in the middle, since a long name's end tells its level; keep $ from being math."""
    text = str(label)
    if len(text) > width:
        text = f"{text[: width // 2 - 1]}…{text[-(width // 2) :]}"
    return text.replace("$", r"\$")


def wrapped_title(text: str) -> str:
    return "\n".join(textwrap.wrap(plain_text(text, 120), 46))


def labelled_rows(
    ax: Any, labels: Sequence[object], most: int = 150, room: tuple[float, float] = (0, 0)
) -> Any:
    """Axes with one labelled row for each item, from the top down; and `room` for text."""
    count = len(labels)
    texts = [plain_text(label) for label in labels]
    pitch, size = (0.26, 10) if count <= 40 else (0.14, 7)
    width = 5.5 + room[0] + 0.0075 * size * max(map(len, texts))
    ax = _axes(ax, 1.3 + room[1] + pitch * min(max(count, 4), most), width)
    shown = sorted({*range(0, count, -(-count // most)), count - 1})
    ax.set_yticks(shown, [texts[i] for i in shown], fontsize=size)
    ax.set_ylim(count - 0.3, -0.7)
    ax.tick_params(axis="x", top=count > 40, labeltop=count > 40)
    return ax


def position_of(estimate: Estimate, name: str) -> int:
    if name not in (usable := estimate.spec.pick(~estimate.solution.aliased)):
        raise OptionError(
            f"{name!r} is not an estimated coefficient. Choose from {listing(usable, 20)}."
        )
    return estimate.spec.names.index(name)


def combined_error(estimate: Estimate, position: int) -> float:
    """A coefficient's standard error, for a plot that cannot do without it."""
    errors, names = standard_errors(estimate), estimate.spec.names
    only = errors.obstacles[position : position + 1]
    if warning := untestable_warning(estimate, [names[position]], only):
        raise UnavailableError(f"There is no interval to draw. {warning}")
    return float(errors.values[position])


def label_estimates(ax: Any, ratio: str | None, alpha: float) -> None:
    """With a `ratio`, the estimates are its logarithms, and the axis is marked in the ratio."""
    what = plain_text(ratio).capitalize() if ratio else "Estimate"
    ax.set_xlabel(f"{what} and {100 * (1 - alpha):g}% confidence interval")
    if ratio:
        from matplotlib.ticker import MaxNLocator

        ends = np.exp(np.clip(ax.get_xlim(), -300, 300))
        locator = MaxNLocator(8, steps=[1, 2, 5, 10]) if ends[1] < 5 * ends[0] else _log_ticks(ends)
        ticks = [tick for tick in locator.tick_values(*ends) if ends[0] <= tick <= ends[1]]
        ax.set_xticks(np.log(ticks), [f"{tick:g}" for tick in ticks])


def plot_coefficients(
    estimate: Estimate, contrast: Any, alpha: float, method: str | None, ax: Any, eform: bool
) -> Any:
    ratio = ratio_name(estimate.spec) if eform else None
    if method:
        table = simultaneous(estimate, contrast, method, alpha)
    else:
        table, _ = single_table(estimate, contrast)
    ax, rows = labelled_rows(ax, list(table.index)), np.arange(len(table))
    reach = estimate.distribution.isf(check_level(alpha) / 2) * table["se"]
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    if method:
        label = f"together ({method})"
        ax.hlines(rows, table["lower"], table["upper"], PART, linewidth=0.8, label=label)
    low, high = table["estimate"] - reach, table["estimate"] + reach
    ax.hlines(rows, low, high, PART, linewidth=2.4, label="singly")
    ax.plot(table["estimate"], rows, "o", color="black", markersize=3.5)
    label_estimates(ax, ratio, alpha)
    if method:
        ax.legend(fontsize="small")
    return ax.figure


def plot_densities(
    estimate: Estimate, comparisons: Sequence[Comparison], name: str, ax: Any
) -> Any:
    j = position_of(estimate, name)
    means, errors = np.array([(one.mean[j], one.error[j]) for one in comparisons]).T
    mean, error = estimate.solution.coef[j], combined_error(estimate, j)
    known = ~np.isnan(means)
    means, errors = means[known], errors[known]
    typical = 4 * error
    if known.any():
        typical = max(typical, 3.5 * np.median(errors), np.quantile(np.abs(means - mean), 0.95))
    wide, narrow = np.linspace(-typical, typical, 400), np.linspace(-5 * error, 5 * error, 101)
    grid = np.sort(mean + np.concatenate([wide, narrow]))
    ax = _axes(ax)
    opacity = float(np.clip(3 / np.sqrt(len(means) + 1), 0.05, 0.8))
    heights = stats.norm.pdf(grid[:, None], means, errors)
    if lines := ax.plot(grid, heights, color=PART, alpha=opacity, linewidth=0.9):
        lines[0].set_label(f"{len(means)}{'' if known.all() else f' of {len(known)}'} partitions")
    ax.plot(grid, stats.norm.pdf(grid, mean, error), color=WHOLE, linewidth=2, label="combined")
    ax.set(
        xlabel=wrapped_title(name),
        ylabel="Confidence density",
        xlim=(mean - typical, mean + typical),
    )
    ax.set_ylim(bottom=0)
    ax.legend(fontsize="small")
    return ax.figure


def plot_ellipse(estimate: Estimate, contrast: Any, alpha: float, ax: Any) -> Any:
    region = conf_region(estimate, contrast, alpha)
    edge, center = region.boundary().to_numpy(), region.center.to_numpy()
    reach = estimate.distribution.isf(alpha / 2) * np.sqrt(np.diag(region.cov))
    ax = _axes(ax, 5.2, 6.0)
    ax.fill(*edge.T, color=PART, alpha=0.2)
    ax.plot(*edge.T, color=PART, label=f"joint {100 * (1 - alpha):g}% region")
    corners = center + reach * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
    ax.plot(*corners.T, color="0.4", linestyle="--", linewidth=0.9, label="separate intervals")
    ax.plot(*center, "o", color="black", markersize=4)
    ax.margins(0.12)
    ax.set_xlim(ax.get_xlim()), ax.set_ylim(ax.get_ylim())
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    ax.set(
        xlabel=wrapped_title(region.center.index[0]), ylabel=wrapped_title(region.center.index[1])
    )
    ax.legend(fontsize="small")
    return ax.figure


def plot_cv(estimate: Estimate, partition: Hashable, ax: Any) -> Any:
    infos = [info for info in estimate.combined.infos if info.curve]
    if not infos:
        raise UnavailableError("No partition was cross-validated. Fit with rounds=1 or alpha='cv'.")
    info = next((r for r in infos if partition is None or r.label == partition), None)
    if info is None or info.curve is None:
        raise OptionError(
            f"Partition {partition!r} has no curve. These have: {listing(r.label for r in infos)}."
        )
    curve, ax = info.curve, _axes(ax)
    style = {"fmt": "o-", "color": PART, "ecolor": "0.7", "markersize": 4, "capsize": 2}
    ax.errorbar(curve.alphas, curve.deviance, curve.error, **style)
    label = f"chosen: {info.alpha:.3g}, with {info.nonzeros} non-zeros"
    ax.axvline(info.alpha, color=WHOLE, linestyle="--", label=label)
    ax.set(xscale="log", xlabel="alpha", ylabel="Mean held-out deviance")
    ax.xaxis.set_major_locator(_log_ticks(curve.alphas))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_title(wrapped_title(f"Partition {info.label}"))
    ax.legend(fontsize="small")
    return ax.figure


def plot_calibration(table: pd.DataFrame, title: str, ax: Any) -> Any:
    ax = _axes(ax, 5.2, 5.6)
    style = {"fmt": "o", "color": PART, "ecolor": "0.6", "markersize": 5, "capsize": 2}
    ax.errorbar(
        table["predicted"],
        table["observed"],
        1.96 * table["se"],
        **style,
        label="bins, with 95% error bars",
    )
    ends = [min(*ax.get_xlim(), *ax.get_ylim()), max(*ax.get_xlim(), *ax.get_ylim())]
    ax.plot(ends, ends, color=GUIDE, linestyle="--", linewidth=0.9, label="perfect calibration")
    ax.set(xlim=ends, ylim=ends, xlabel="Mean prediction", ylabel="Mean response", title=title)
    ax.legend(fontsize="small")
    return ax.figure


def _log_ticks(values: Array) -> Any:
    from matplotlib.ticker import LogLocator

    return LogLocator(subs=(1, 2, 5) if values.max() < 300 * values.min() else (1,))
