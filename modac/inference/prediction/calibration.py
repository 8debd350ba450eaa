"""Observed against predicted, from sums over rows with equal or nearly equal predictions."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from modac.errors import DataError, ModacWarning, warn
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.glm import Array, Loss, Partition, Rows
from modac.inference.plots import figures as plots
from modac.inference.prediction.predictor import Predictor
from modac.method.arguments import whole_number
from modac.sources.execution import total_of

_MOST_CELLS = 2**16
# A predictor this near 0 is 0 but for rounding, so its sign says nothing.
_TIED = 1e-12


def calibration_sums(loss: Loss, mu: Array, y: Array) -> Array:
    """For each row: 1, the response, the prediction, its variance and its Brier loss."""
    brier = y * (1 - mu) ** 2 + (1 - y) * mu**2 if loss.binomial else 0 * y
    return np.column_stack([np.ones(len(y)), y, mu, loss.family.variance(mu), brier])


@dataclass(frozen=True)
class _Cells:
    """Predictions share a cell if they agree in all but their last `shift` bits.

    `sums` holds each cell's weight, and its weighted response, prediction, variance and Brier loss.
    """

    keys: Array
    sums: Array
    shift: int
    lost: int

    @classmethod
    def of(cls, keys: Array, sums: Array, shift: int, lost: int) -> "_Cells":
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        while np.count_nonzero(np.diff(keys)) >= _MOST_CELLS:
            keys, shift = keys >> 1, shift + 1
        starts = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))
        return cls(
            keys[starts], np.add.reduceat(sums[order], starts) if len(keys) else sums, shift, lost
        )

    def __add__(self, other: "_Cells") -> "_Cells":
        shift = max(self.shift, other.shift)
        keys = np.concatenate([one.keys >> (shift - one.shift) for one in (self, other)])
        return _Cells.of(keys, np.vstack([self.sums, other.sums]), shift, self.lost + other.lost)


@dataclass(frozen=True)
class _Tally:
    predictor: Predictor
    fitted: bool

    def __call__(self, partition: Partition) -> _Cells:
        cells = total_of(self._of(rows, partition.label) for rows in partition.blocks)
        return replace(cells, lost=cells.lost + partition.dropped * (not self.fitted))

    def _of(self, rows: Rows, label: Hashable) -> _Cells:
        loss, eta = self.predictor.spec.loss, self.predictor.in_partition(rows, label, self.fitted)
        known = ~np.isnan(eta) & (rows.weights > 0)
        mu, y = loss.mean(eta[known]), rows.y[known]
        parts = calibration_sums(loss, mu, y)
        order = _in_order(loss, eta[known], mu)
        # The bits of a float's size are in the order of the sizes. The last 20 are rounding error.
        keys = np.where(order < 0, -1, 1) * np.abs(order).view(np.int64) >> 20
        return _Cells.of(keys, parts * rows.weights[known, None], 20, int(np.isnan(eta).sum()))


def _in_order(loss: Loss, eta: Array, mu: Array) -> Array:
    """Numbers in the order of the predictions, whose leading digits tell those apart.

    A probability near 1 has no such digits, and near 0 some links cut it off. Its predictor has
    them. That is moved away from 0, where its own leading digits would be rounding error.
    """
    if not loss.binomial:
        return mu
    if loss.bounded:
        return _odds(mu)
    return eta + np.where(eta < -_TIED, -1.0, 1.0 + _TIED)


def _odds(mu: Array) -> Array:
    """They rise with the probability, also where a link lets that pass 0 or 1."""
    return mu / np.maximum(1 - mu, np.finfo(float).epsneg)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """How well the predictions agree with the response.

    Attributes
    ----------
    table : DataFrame
        For each bin of the predictions, its `weight` (the number of observations, if there are no
        weights), the mean `predicted` and `observed`, and the `se` that the latter has if the
        model is right.
    auc, brier : float
        For a binomial model, the area under the ROC curve and the mean squared error of the
        predicted probability. Otherwise NaN.
    """

    table: pd.DataFrame
    auc: float
    brier: float

    def plot(self, ax: Any = None) -> Any:
        """Plot observed against predicted on `ax` or on new axes, and give the figure."""
        return plots.plot_calibration(self.table, self._headline(), ax)

    def _headline(self) -> str:
        scores = f": AUC {self.auc:.3f}, Brier score {self.brier:.4f}"
        return "Calibration" + scores * bool(np.isfinite(self.brier))

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.table.to_string(float_format='{:.5g}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p><b>{self._headline()}</b></p>{self.table.to_html(float_format='{:.5g}'.format)}"


def calibration(estimate: Estimate, problem: FitProblem, bins: int, fitted: bool) -> Calibration:
    """`fitted` says that the problem's rows are those of the fit."""
    bins = whole_number("bins", bins, "a whole number, 1 or more", 1)
    task = _Tally(Predictor.of(estimate), fitted)
    cells = (
        problem.reduce_rows(task, "calibration") if fitted else problem.reduce(task, "calibration")
    )
    if not len(cells.sums):
        raise DataError("No row has both a response and a prediction. Check the new data.")
    if cells.lost:
        warn(
            f"{cells.lost:,} rows lack a value or a prediction, and are left out of the "
            "calibration.",
            ModacWarning,
        )
    return _from_sums(estimate, cells.sums, bins)


def site_calibration(estimate: Estimate, bins: int) -> Calibration:
    """From the sites' own groups, in the order of their mean predictions."""
    sums = np.vstack([info.calibration for info in estimate.combined.infos])  # type: ignore[misc]
    # Rounded, so that equal predictions at different sites stay together.
    means = sums[:, 2] / sums[:, 0]
    means = (_odds(means) if estimate.spec.loss.binomial else means).astype(np.float32)
    joined = pd.DataFrame(sums).groupby(means).sum().to_numpy()
    return _from_sums(estimate, joined, whole_number("bins", bins, "a whole number, 1 or more", 1))


def _from_sums(estimate: Estimate, sums: Array, bins: int) -> Calibration:
    """`sums` has one row of `calibration_sums` for each cell, in the order of the predictions."""
    weight, events, _, _, brier = sums.T
    # The bins end at the quantiles that R's cut(p, quantile(p)) would take, and ties stay together.
    before, unit = np.cumsum(weight) - weight, min(1.0, weight.min())
    places = np.ceil(before * bins / max(weight.sum() - unit, unit) - 1e-9).clip(1, bins)
    total, observed, predicted, variance, _ = pd.DataFrame(sums).groupby(places).sum().to_numpy().T
    columns = {"weight": total, "predicted": predicted / total, "observed": observed / total}
    se = np.sqrt((np.nan if estimate.options.own_scale else estimate.scale) * variance) / total
    table = pd.DataFrame(columns | {"se": se}, pd.RangeIndex(1, len(total) + 1, name="bin"))
    if not estimate.spec.loss.binomial:
        return Calibration(table, np.nan, np.nan)
    # The chance that an event has a higher prediction than a non-event, with ties counting half.
    others = weight - events
    pairs = events.sum() * others.sum()
    auc = events @ (np.cumsum(others) - others / 2) / pairs if pairs > 0 else np.nan
    return Calibration(table, float(auc), float(brier.sum() / weight.sum()))
