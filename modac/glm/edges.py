"""Where a link lets the mean leave its range, as the log link does at a probability of 1."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from modac.glm.rows import Rows, dense_slabs
from modac.numerics.arrays import Array


class Edge(NamedTuple):
    """Valid predictors have ``side * (eta - at) >= 0``, and `mean` is the mean at `at`.

    With `open_to_all` any row has a finite deviance there, and otherwise only one with that `y`.
    """

    at: float
    side: int
    mean: float
    open_to_all: bool = False

    def distance(self, eta: Array) -> Array:
        return self.side * (eta - self.at)

    def reachable(self, y: Array) -> Array:
        return (y == self.mean) | self.open_to_all


def edges_of(family: Any) -> tuple[Edge, ...]:
    link, binomial = family.link, isinstance(family, families.Binomial)
    power = 3 if isinstance(family, families.InverseGaussian) else getattr(family, "var_power", 1)
    real_valued = isinstance(family, families.Gaussian) or power == 0
    if isinstance(link, links.LogC):
        return (Edge(0.0, -1, 0.0),)
    if isinstance(link, links.Log):
        return (Edge(0.0, -1, 1.0),) * binomial
    if isinstance(link, links.NegativeBinomial):
        return (Edge(0.0, -1, np.inf),)
    if not isinstance(link, links.Power) or (real_valued and abs(link.power) == 1):
        return ()
    if link.power < 0:
        return (Edge(0.0, 1, np.inf, power > 2),)
    return (Edge(0.0, 1, 0.0, real_valued),) + (Edge(1.0, -1, 1.0),) * binomial


@dataclass(frozen=True)
class Clearance:
    """How near the predictors come to an edge.

    `least` is the smallest distance of a row that could lie on one, and `total` the sum of all
    `rows`' distances. `columns` marks those that are not zero in the rows that touch an edge.
    """

    least: float
    total: float
    rows: int
    columns: Array

    @classmethod
    def of(
        cls, blocks: Iterable[Rows], edges: Sequence[Edge], point: Array, touching: float = 0.0
    ) -> "Clearance":
        found = cls(np.inf, 0.0, 0, np.zeros(len(point), dtype=bool))
        for rows, x in dense_slabs(block.with_weight() for block in blocks):
            for edge in edges:
                distance = edge.distance(rows.predictor(point))
                # A row of zeros stays where it is, whatever the coefficients.
                near = np.where(edge.reachable(rows.y) & x.any(axis=1), distance, np.inf)
                columns = np.count_nonzero(x[near < touching], axis=0) > 0
                found += cls(near.min(initial=np.inf), distance.sum(), len(rows), columns)
        return found

    def __add__(self, other: "Clearance") -> "Clearance":
        total, rows = self.total + other.total, self.rows + other.rows
        return Clearance(min(self.least, other.least), total, rows, self.columns | other.columns)

    @property
    def typical(self) -> float:
        return self.total / max(self.rows, 1)

    @property
    def is_close(self) -> bool:
        """Such a row's working weight is so large that Fisher scoring can stall beside it."""
        return self.least <= 1e-5 * max(self.typical, 1e-300)
