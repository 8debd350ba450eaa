"""Plots with one row for each partition: the forest and the caterpillar."""

import re
import textwrap
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from modac.errors import OptionError, listing
from modac.fitting.estimate import Estimate
from modac.glm import Array
from modac.inference.effects.ratios import ratio_name
from modac.inference.partitions import random_effects
from modac.inference.partitions.heterogeneity import between_variance, inconsistency
from modac.inference.partitions.own_estimates import Comparison, OwnEstimates, cochran_single
from modac.inference.plots import figures as plots
from modac.inference.plots.figures import GUIDE, PART, WHOLE
from modac.method.arguments import check_level

_MOST_ROWS = 150


def natural_order(labels: Sequence[Hashable]) -> list[int]:
    """Site 2 before site 10. Labels without digits keep their order, which may be declared."""
    parts = [re.split(r"(\d+)", label) if isinstance(label, str) else [""] for label in labels]
    if not all(isinstance(label, str) for label in labels) or max(map(len, parts)) == 1:
        return list(range(len(labels)))
    keys = [[int(p) if i % 2 else p.casefold() for i, p in enumerate(one)] for one in parts]
    return sorted(range(len(labels)), key=keys.__getitem__)


@dataclass(frozen=True)
class _Numbers:
    """Writes all of a figure's estimates to the same number of decimals."""

    is_ratio: bool
    decimals: int

    @classmethod
    def of(cls, is_ratio: bool, mean: float, error: float) -> "_Numbers":
        spread = error * (np.exp(np.clip(mean, -20, 20)) if is_ratio else 1.0)
        return cls(is_ratio, int(np.clip(np.ceil(-np.log10(spread or 1.0)), 2, 12)))

    def one(self, value: float) -> str:
        value = np.exp(min(value, 700)) if self.is_ratio else value
        text = f"{value:.{self.decimals}f}" if abs(value) < 1e7 else f"{value:.2g}"
        return text.replace("-", "\N{MINUS SIGN}")

    def interval(self, mean: float, reach: float) -> str:
        return f"[{self.one(mean - reach)}, {self.one(mean + reach)}]"


def _percent(share: float) -> str:
    return "" if np.isnan(share) else f"{share:.1%}"


def _margin(ax: Any) -> Any:
    """Invisible axes at the right edge, which hold the text that is no part of the drawing."""
    margin = ax.inset_axes([1, 0, 1e-6, 1], ylim=ax.get_ylim())
    margin.set_axis_off()
    return margin


def _columns(ax: Any, header: Sequence[str], rows: Sequence[Sequence[str]], size: float) -> None:
    """Right-aligned text in the margin, in line with the rows."""
    right = 4.0
    for title, *cells in zip(header, *rows, strict=True):
        right += 0.6 * size * max(len(title) + 1, *map(len, cells)) + 8
        style = {"xytext": (right, 0), "textcoords": "offset points", "ha": "right", "size": size}
        ax.annotate(title, (1, 1), xycoords="axes fraction", va="bottom", weight="bold", **style)
        for row, cell in enumerate(cells):
            ax.annotate(cell, (1, row), xycoords=ax.get_yaxis_transform(), va="center", **style)


def _draw_partitions(ax: Any, means: Array, reach: Array, weights: Array, span: Array) -> None:
    rows, known, (low, high) = np.arange(len(means)), ~np.isnan(means), span
    ax.hlines(rows, means - reach, means + reach, PART, linewidth=1.1)
    if known.any():
        area = (60 if len(rows) < 40 else 22) * weights / np.nanmax(weights)
        ax.scatter(means, rows, np.maximum(np.nan_to_num(area), 4), PART, marker="s", zorder=3)
        # A few uninformative partitions must not squeeze all the others into a line.
        informative = reach <= 4 * np.nanmedian(reach)
        low = min(low, (means - reach)[informative].min())
        high = max(high, (means + reach)[informative].max())
    margin = 0.05 * (high - low)
    ax.set_xlim(low - margin, high + margin)
    for beyond, edge, mark in (
        (means - reach < low - margin, low - 0.8 * margin, "<"),
        (means + reach > high + margin, high + 0.8 * margin, ">"),
    ):
        ax.plot(np.full(beyond.sum(), edge), rows[beyond], mark, color=PART, markersize=4)
    for row in rows[~known] if len(rows) <= _MOST_ROWS else ():
        ax.text(low, row, "not identified", color="0.4", fontsize=7, va="center")


def _caption(means: Array, errors: Array, variance: float | None, what: str) -> str:
    parts, (df,) = cochran_single(means[:, None], errors[:, None])
    text = ""
    if df:
        q = float(np.nansum(parts))
        if variance is None:
            variance = between_variance(means[:, None], errors[:, None])[0]
        p = stats.chi2.sf(q, df)
        text = (
            f"Heterogeneity: I² = {inconsistency(q, df):.0%}, τ² = {variance:.3g}; Q = {q:.1f} on "
            f"{df} df, p {'< 0.001' if p < 0.001 else f'= {p:.2g}'}.\n"
        )
    return text + textwrap.fill(f"Each row shows {what}.", 90)


def _weights(
    estimate: Estimate,
    errors: Array,
    variance: float | None,
    last: Callable[[], Sequence[Comparison]],
    position: int,
) -> tuple[Array, bool]:
    """Each partition's weight, and whether these are the inverse variances of its own estimate.

    A partition counts in the combined estimate even if its own is infinite or not identified. The
    weights then come from the densities of the `last` round, which were combined.
    """
    has_rows = np.array([info.status != "empty" for info in estimate.combined.infos])
    are_own = not np.isnan(errors[has_rows]).any()
    if not are_own:
        errors = np.array([one.error[position] for one in last()])
    weights = 1 / (errors**2 + (variance or 0.0))
    if not (are_own or estimate.random):
        weights = np.array([one.share[position] for one in last()])
    return np.where(has_rows, weights, np.nan) / (np.nansum(weights) or 1.0), are_own


def plot_forest(
    estimate: Estimate,
    own: OwnEstimates,
    last_round: Callable[[], Sequence[Comparison]],
    name: str,
    alpha: float,
    ax: Any,
    eform: bool,
) -> Any:
    ratio = ratio_name(estimate.spec) if eform else None
    j = plots.position_of(estimate, name)
    labels = [info.label for info in estimate.combined.infos]
    order, count = natural_order(labels), len(labels)
    means, errors = own.means[order, j], own.errors[order, j]
    mean, error = estimate.solution.coef[j], plots.combined_error(estimate, j)
    is_random = bool(estimate.random and estimate.spec.random_directions[j].any())
    variance = random_effects.between_variances(estimate)[j] if is_random else None
    weights, are_own = _weights(estimate, own.errors[:, j], variance, last_round, j)
    weights = weights[order]
    reach = stats.norm.isf(check_level(alpha) / 2) * errors
    whole = estimate.distribution.isf(alpha / 2) * error
    new = random_effects.new_partition_reach(estimate, j, alpha) if is_random else whole

    last = ["Random effects", "Prediction interval"] if is_random else ["Combined"]
    ax = plots.labelled_rows(ax, [*(labels[k] for k in order), *last], _MOST_ROWS, (3.2, 0.5))
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    ax.axvline(mean, color=WHOLE, linewidth=0.8, linestyle="--")
    _draw_partitions(ax, means, reach, weights, mean + np.fmax(new, whole) * np.array([-1, 1]))
    ax.fill(
        mean + whole * np.array([-1, 0, 1, 0]), count + np.array([0, 0.4, 0, -0.4]), color=WHOLE
    )
    if is_random:
        ax.hlines(count + 1, mean - new, mean + new, WHOLE, linewidth=2.5)
    margin = _margin(ax)
    if count <= _MOST_ROWS:
        write = _Numbers.of(eform, mean, error)
        rows = [
            [*(["", ""] if np.isnan(m) else [write.one(m), write.interval(m, r)]), _percent(w)]
            for m, r, w in zip(means, reach, weights, strict=True)
        ]
        rows.append([write.one(mean), write.interval(mean, whole), "100%"])
        rows += [["", write.interval(mean, new), ""]] * is_random
        first = plots.plain_text((ratio or "estimate").capitalize())
        size = ax.get_yticklabels()[0].get_fontsize()
        _columns(margin, [first, f"{100 * (1 - alpha):g}% CI", "Weight"], rows, min(size, 9))
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.tick_params(axis="y", length=0)
    ax.set_title(plots.wrapped_title(name))
    plots.label_estimates(ax, ratio, alpha)
    below = {"xycoords": (ax, ax.xaxis.label), "textcoords": "offset points"}
    weighing = ". The weights are those at the combined estimate, where every partition counts"
    caption = _caption(means, errors, variance, own.what + weighing * (not are_own))
    margin.annotate(caption, (0, 0), (0, -6), va="top", size=8, color="0.3", **below)
    return ax.figure


def plot_caterpillar(estimate: Estimate, name: str | None, alpha: float, ax: Any) -> Any:
    names = estimate.spec.random_terms.names
    if name is not None and name not in names:
        raise OptionError(f"{name!r} has no random effect. Choose from {listing(names, 20)}.")
    j, found = names.index(name or names[0]), random_effects.effects(estimate)
    infos = estimate.combined.infos
    order = [k for k in np.argsort(-found.mode[:, j], kind="stable") if infos[k].status != "empty"]
    modes = found.mode[order, j]
    reach = stats.norm.isf(check_level(alpha) / 2) * np.sqrt(found.cov[order, j, j])
    ax, rows = plots.labelled_rows(ax, [infos[k].label for k in order], 60), np.arange(len(order))
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    ax.hlines(rows, modes - reach, modes + reach, PART, linewidth=1.1 if len(rows) <= 150 else 0.3)
    ax.plot(modes, rows, "o", color="black", markersize=3.5 if len(rows) <= 150 else 1)
    ax.set_title(plots.wrapped_title(names[j]))
    ax.set_xlabel(f"Random effect and {100 * (1 - alpha):g}% interval")
    return ax.figure
