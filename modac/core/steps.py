"""What a partition does in a round: choose a pilot, and expand its deviance there.

Each step is a frozen, picklable function of a partition, whose results add up.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from modac.core import newton, separation, sums
from modac.core.loss import INFEASIBLE, Loss
from modac.core.nuisance import eliminate
from modac.core.quadratic import Quadratic
from modac.core.rows import Array, Partition, Rows, Tap, mapped
from modac.core.sandwich import Robust
from modac.core.shares import Ballot, Pool, Report, Share
from modac.curvature.sketch import Sketcher
from modac.errors import DataError, listing
from modac.lasso import Penalty, fit_lasso


@dataclass(frozen=True)
class Setting:
    """The model as a partition needs it.

    `local` marks the columns whose coefficients each partition keeps for itself, and `scales`
    holds each partition's own dispersion, by label, once the first round has found it.
    """

    loss: Loss
    unit: Array
    local: Array | None = None
    scales: Mapping[Hashable, float] | None = None

    def divisor(self, partition: Partition) -> float:
        return 1.0 if self.scales is None else self.scales[partition.label]

    def widen(self, shared: Array) -> Array:
        """Spread a vector over all columns, with zeros at the local ones."""
        if self.local is None:
            return shared
        full = np.zeros(len(self.unit))
        full[~self.local] = shared
        return full

    def coefficients(
        self, partition: Partition, shared: Array, basis: Array | None = None
    ) -> tuple[Array, Array | None]:
        """A partition's coefficients: the shared ones, and its own at their best given those.

        Also gives the mask of its own that are infinite.
        """
        full, local = self.widen(shared), self.local
        if local is None:
            return full, None
        fixed = full if basis is None else basis @ full

        def own_part(rows: Rows) -> Rows:
            x = np.ascontiguousarray(rows.x[:, local])
            return replace(rows, x=x, offset=rows.offset + rows.x @ fixed)

        own = mapped(own_part, partition.blocks)
        outcome = fit_alone(own, self.loss, self.unit[local])
        full[local] = outcome.solution.coef
        return full, outcome.separated


def fit_alone(
    blocks: Iterable[Rows], loss: Loss, unit: Array, start: Array | None = None
) -> newton.Outcome[newton.Expansion]:
    """The maximum likelihood estimate on blocks that can be read many times."""
    tally = sums.tally(blocks, loss)
    start = unit * tally.intercept(loss) if start is None else start
    objective = newton.LocalObjective(blocks, loss, unit, tally.size)
    return newton.refine(objective, start, fallback=start, tolerance=newton.EXACT)


@dataclass(frozen=True)
class FirstRound:
    """The paper's step one. The pilot is a lasso, the partition's MLE, or its null model."""

    setting: Setting
    pilot: Penalty | Literal["mle", "null"]
    ridge: float = 0.0
    own_scale: bool = False
    survey: bool = False
    ballot: bool = False
    robust: Robust | None = None
    sketcher: Sketcher | None = None
    keep: bool = False

    def __call__(self, partition: Partition) -> Pool:
        loss, unit, local = self.setting.loss, self.setting.unit, self.setting.local
        pilot, report = self._pilot(partition)
        if loss.bounded:
            pilot = self._inside(partition, pilot)
        counted = blocks = Tap(partition.blocks, lambda rows: sums.tally([rows], loss))
        surveyed = self.survey and loss.zero_is_boundary
        if surveyed:
            blocks = Tap(counted, separation.Survey.of)
        full, pearson = sums.expand(blocks, loss, pilot, unit)
        tally = counted.total
        report = replace(
            report, nobs=tally.rows, dropped=partition.dropped, status=self._status(report, tally)
        )
        if full.deviance >= INFEASIBLE:
            raise DataError(
                f"Partition {listing([partition.label])}: no coefficients were found that keep "
                "every mean within the family's range. Check the offset, or use a log or logit "
                "link."
            )
        if tally.size > report.fitted:
            report = replace(report, scale=max(full.deviance, 0.0) / (tally.size - report.fitted))
        divisor = self._own_scale(report, full, tally) if self.own_scale and tally.size else 1.0

        cells, ranges = (blocks.total.cells, blocks.total.ranges) if surveyed else (None, None)
        sandwich = sketch = ballot = None
        if self.robust is not None:
            sandwich = self.robust.sums(partition.blocks, loss, full, local, divisor)
        if self.sketcher is not None:
            sketch = self.sketcher(partition, loss, full, tally, local is not None)
        if self.ridge:
            full = full.with_ridge(self.ridge * tally.weight)
        quadratic, report = _reduced(full, local, report, None)
        if self.ballot:
            information = quadratic.uncentered().gram / divisor
            ballot = Ballot(1 * (quadratic.point != 0), information * quadratic.point)
        share = Share(quadratic, tally, pearson, report, divisor, cells, sandwich, sketch)
        return Pool.of(share, keep=self.keep, ranges=ranges, ballot=ballot)

    def _pilot(self, partition: Partition) -> tuple[Array, Report]:
        loss, unit = self.setting.loss, self.setting.unit
        sample = partition.sample()
        tally, constant = sums.tally([sample], loss), int(unit.any())
        report = Report(partition.label, tally.rows, 0, fitted=constant * (tally.size > 0))
        # Where no finite intercept fits, this is the one that half an event more would give.
        start = unit * tally.intercept(loss)
        if not tally.size:
            return start, report
        if loss.bounded:
            start = _feasible(sample, loss, start)

        if self.pilot == "mle":
            outcome = fit_alone(partition.blocks, loss, unit, start)
            if not outcome.converged:
                status = "separated" if outcome.separated.any() else "not converged"
                report = replace(report, status=status)
            rank = outcome.solution.rank
            # Where the estimate is infinite, one more step could overflow; the last point cannot.
            pilot = outcome.solution.coef if outcome.converged else outcome.last.point
            return pilot, replace(report, alpha=0.0, nonzeros=rank - constant, fitted=rank)
        if not isinstance(self.pilot, Penalty):
            return start, report
        if constant and loss.on_boundary(tally.response / tally.weight):
            return start, replace(report, nonzeros=0)
        fit = fit_lasso(sample, loss, unit, start, self.pilot)
        return fit.coef, replace(
            report,
            status="ok" if fit.converged else "not converged",
            alpha=fit.alpha,
            nonzeros=fit.nonzeros,
            fitted=fit.nonzeros + constant,
            curve=fit.curve,
        )

    def _inside(self, partition: Partition, pilot: Array) -> Array:
        """Draw back a pilot that leaves the link's range by rounding, or in rows it did not see."""
        loss = self.setting.loss
        start = self.setting.unit * sums.tally(partition.blocks, loss).intercept(loss)
        points = np.vstack([pilot, start + np.outer([0.99, 0.9, 0.5, 0.0], pilot - start)])
        # Try a little further out: on the very edge, the order of a sum decides what is inside.
        beyond = points + 1e-8 * (points - start)
        return points[np.argmax(sums.deviances(partition.blocks, loss, beyond) < INFEASIBLE)]

    def _status(self, pilot: Report, tally: sums.Tally) -> str:
        if (status := outcome_status(self.setting.loss, tally.weight, tally.response)) != "ok":
            return status
        sampled = pilot.nobs < tally.rows and isinstance(self.pilot, Penalty)
        return "sampled" if sampled and pilot.status == "ok" else pilot.status

    def _own_scale(self, report: Report, full: Quadratic, tally: sums.Tally) -> float:
        rounding = 1e-24 * tally.response**2 / tally.weight * self.setting.loss.quadratic
        if not report.scale > 0 or full.deviance <= rounding or report.status.endswith("events"):
            raise DataError(
                f"Partition {listing([report.label])}: its {report.nobs} rows leave no variation "
                "to estimate a dispersion from. Merge it with another, or use scale=None."
            )
        return report.scale


def outcome_status(loss: Loss, weight: float, response: float) -> str:
    if not weight:
        return "empty"
    if loss.on_boundary(response / weight):
        return "only events" if response > 0 else "no events"
    return "ok"


def _feasible(rows: Rows, loss: Loss, start: Array) -> Array:
    """Replace a start whose means leave the family's range, as zero does for an inverse link."""
    if sums.deviances([rows], loss, start[None])[0] < INFEASIBLE:
        return start
    with np.errstate(all="ignore"):
        eta = np.nan_to_num(loss.link(loss.family.starting_mu(rows.y)), posinf=0.0, neginf=0.0)
    return np.linalg.lstsq(rows.x, eta - rows.offset, rcond=None)[0]


def _reduced(
    full: Quadratic, local: Array | None, report: Report, infinite: Array | None
) -> tuple[Quadratic, Report]:
    """Integrate out the partition's own coefficients."""
    if local is None:
        return full, report
    quadratic, fit = eliminate(full, local)
    if infinite is not None:
        fit = replace(fit, identified=fit.identified & ~infinite)
    return quadratic, replace(report, nuisance=fit.rank, local=fit)


@dataclass(frozen=True)
class NextRound:
    """Expand at a pilot that all partitions share. See `newton.Objective.expand`."""

    setting: Setting
    point: Array
    center: Array | None = None
    basis: Array | None = None
    robust: Robust | None = None
    keep: bool = False

    def __call__(self, partition: Partition) -> Pool:
        setting, basis = self.setting, self.basis
        local, center = setting.local, self.center
        if local is not None:
            center = None
            if basis is not None:
                basis = np.eye(len(local))
                basis[np.ix_(~local, ~local)] = self.basis
        point, infinite = setting.coefficients(partition, self.point, basis)
        blocks = newton.rebased(partition.blocks, basis)
        counted = Tap(blocks, lambda rows: sums.tally([rows], setting.loss))
        full, pearson = sums.expand(counted, setting.loss, point, setting.unit, center)
        tally = counted.total
        full, divisor = newton.rebased_floor(full, basis), setting.divisor(partition)
        sandwich = None
        if self.robust is not None:
            sandwich = self.robust.sums(blocks, setting.loss, full, local, divisor)
        report = Report(partition.label, tally.rows, partition.dropped)
        quadratic, report = _reduced(full, local, report, infinite)
        share = Share(quadratic, tally, pearson, report, divisor, sandwich=sandwich)
        return Pool.of(share, keep=self.keep)


@dataclass(frozen=True)
class Deviances:
    """The deviance at each of several shared points."""

    setting: Setting
    points: Array

    def __call__(self, partition: Partition) -> Array:
        points = np.array([self.setting.coefficients(partition, point)[0] for point in self.points])
        total = sums.deviances(partition.blocks, self.setting.loss, points)
        return total / self.setting.divisor(partition)


@dataclass(frozen=True)
class Statistics(sums.Additive):
    """Exact measures of fit. `llf` is at the dispersion that was asked for."""

    rows: int
    deviance: float
    pearson: float
    llf: float


@dataclass(frozen=True)
class Measure:
    setting: Setting
    point: Array
    scale: float

    def __call__(self, partition: Partition) -> Statistics:
        loss, point = self.setting.loss, self.setting.coefficients(partition, self.point)[0]
        total = Statistics(0, 0.0, 0.0, 0.0)
        for rows in partition.blocks:
            eta = rows.x @ point + rows.offset
            terms = loss.terms(eta, rows.y)
            llf = loss.loglike(rows, eta, self.scale * self.setting.divisor(partition))
            total += Statistics(
                len(rows),
                float(rows.weights @ terms.deviance),
                float(rows.weights @ terms.pearson),
                llf,
            )
        return total
