"""What one partition sends in a round, and the sum of what all have sent."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from modac.core.nuisance import LocalFit
from modac.core.quadratic import Quadratic
from modac.core.rows import Array
from modac.core.sandwich import Sandwich
from modac.core.separation import Cells, Ranges
from modac.core.sums import Additive, Tally
from modac.curvature.sketch import Sketch
from modac.lasso import Curve

# Partitions' own matrices are kept up to this many bytes in all, unless they are asked for.
KEPT_BYTES = 2**24


@dataclass(frozen=True)
class Report:
    """One row of the partitions table.

    `scale` is the paper's phi_k, the pilot's deviance over its residual degrees of freedom.
    `fitted` counts the parameters that the pilot took from this partition alone, and `nuisance`
    those that were integrated out of its density.
    """

    label: Hashable
    nobs: int
    dropped: int
    status: str = "ok"
    alpha: float = np.nan
    nonzeros: int | None = None
    scale: float = np.nan
    fitted: int = 0
    nuisance: int = 0
    curve: Curve | None = None
    local: LocalFit | None = None


@dataclass(frozen=True)
class Share:
    """A confidence density at unit dispersion. `divisor` is phi_k where each has its own."""

    quadratic: Quadratic
    tally: Tally
    pearson: float
    report: Report
    divisor: float = 1.0
    cells: Cells | None = None
    sandwich: Sandwich | None = None
    sketch: Sketch | None = None


@dataclass(frozen=True)
class Ballot(Additive):
    """Remark 4's sums: how many lassos chose each column, and ``sum J_k diag(b_k)``."""

    votes: Array
    weighted: Array


@dataclass(frozen=True)
class Pool:
    """The product of densities (the paper's eq. 6), with the sums that go with it."""

    quadratic: Quadratic
    tally: Tally
    pearson: float
    pilot_deviance: float
    reports: tuple[Report, ...]
    shares: tuple[Share, ...] | None = None
    keep: bool = False
    cells: Cells | None = None
    ranges: Ranges | None = None
    ballot: Ballot | None = None
    sandwich: Sandwich | None = None
    sketch: Sketch | None = None

    @classmethod
    def of(cls, share: Share, **extras: Any) -> "Pool":
        quadratic = share.quadratic
        return cls(
            quadratic if share.divisor == 1 else quadratic.scaled(1 / share.divisor),
            share.tally,
            share.pearson,
            quadratic.deviance,
            (share.report,),
            (share,),
            cells=share.cells,
            sandwich=share.sandwich,
            sketch=share.sketch and share.sketch.scaled(1 / share.divisor),
            **extras,
        )

    def __add__(self, other: "Pool") -> "Pool":
        keep = self.keep or other.keep
        shares = both(self.shares, other.shares)
        if shares and not keep and not is_small(len(shares), self.quadratic):
            shares = None
        return Pool(
            self.quadratic + other.quadratic,
            self.tally + other.tally,
            self.pearson + other.pearson,
            self.pilot_deviance + other.pilot_deviance,
            self.reports + other.reports,
            shares,
            keep,
            both(self.cells, other.cells),
            both(self.ranges, other.ranges),
            both(self.ballot, other.ballot),
            both(self.sandwich, other.sandwich),
            both(self.sketch, other.sketch),
        )

    def with_reports(self, reports: tuple[Report, ...]) -> "Pool":
        shares = self.shares and tuple(
            replace(share, report=report)
            for share, report in zip(self.shares, reports, strict=True)
        )
        return replace(self, reports=reports, shares=shares)

    @property
    def nuisance(self) -> int:
        return sum(report.nuisance for report in self.reports)


def is_small(count: int, like: Quadratic) -> bool:
    return count * like.gram.nbytes <= KEPT_BYTES


def both(first: Any, second: Any) -> Any:
    """A sum that is known only if both parts are."""
    return None if first is None or second is None else first + second
