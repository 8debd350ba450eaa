"""Sums by cluster, and how many clusters in effect inform each coefficient."""

import operator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from modac.glm.quadratic import Quadratic
from modac.glm.rows import Array

# The correlation within a cluster that the effective number assumes. With none, large clusters
# would count for too little; in simulations, 0.1 told well which tests reject too often.
_WORKING_CORRELATION = 0.1


@dataclass(frozen=True)
class Clusters:
    """A row of sums for each cluster. One that spans partitions adds up by its id."""

    parts: tuple[tuple[Array, Array], ...]

    @classmethod
    def of(cls, ids: Array, values: Array) -> "Clusters":
        return cls((_by_cluster(ids, values),))

    @classmethod
    def empty(cls, width: int) -> "Clusters":
        return cls(((np.zeros(0, np.uint64), np.zeros((0, width))),))

    def __add__(self, other: "Clusters") -> "Clusters":
        joined = Clusters(self.parts + other.parts)
        # Merging only when the rest outgrows the first part keeps the total cost near linear.
        sizes = [len(ids) for ids, _ in joined.parts]
        return Clusters((joined._merged(),)) if sum(sizes[1:]) > sizes[0] else joined

    def _merged(self) -> tuple[Array, Array]:
        ids, values = (np.concatenate(part) for part in zip(*self.parts, strict=True))
        return _by_cluster(ids, values)

    @property
    def sums(self) -> Array:
        return self._merged()[1]


def _by_cluster(ids: Array, x: Array) -> tuple[Array, Array]:
    distinct, where = np.unique(ids, return_inverse=True)
    member = sparse.csr_array(
        (np.ones(len(ids)), (where, np.arange(len(ids)))), (len(distinct), len(ids))
    )
    return distinct, member @ x


def add_ways(first: tuple[Clusters, ...], second: tuple[Clusters, ...]) -> tuple[Clusters, ...]:
    """Add the clusters of each way of clustering. A part without rows has no ways yet."""
    return tuple(map(operator.add, first, second)) if first and second else first or second


@dataclass(frozen=True)
class VarianceShares:
    """How each coefficient's variance is spread over the clusters, or without them over the rows.

    Row i moves the estimates by ``a_i = sqrt(w_i) J^-1 x_i`` times its Pearson residual. So at a
    working correlation rho, a cluster adds ``g = sum(a^2) + rho sum(a)^2`` to their variances.
    `clusters` has those two sums for each way of clustering. `totals` has the sums of g
    and of its square over the units that are complete: single rows, or a site's clusters.
    """

    totals: Array | float = 0.0
    clusters: tuple[Clusters, ...] = ()

    @classmethod
    def of(cls, influence: Array, counts: Array, ids: Array | None) -> "VarianceShares":
        """From the rows' a, the observations that each stands for, and their clusters' ids."""
        squares = influence**2
        if ids is None:
            return cls(np.stack([squares.sum(axis=0), (1 / np.maximum(counts, 1)) @ squares**2]))
        values = np.hstack([squares, influence * np.sqrt(counts)[:, None]])
        return cls(clusters=tuple(Clusters.of(way, values) for way in ids.T[:2]))

    @classmethod
    def of_site(cls, own: Quadratic, factor: Array, n: float, clusters: float) -> "VarianceShares":
        """From the information of a site's n rows alone, taken as so many equal `clusters`.

        `factor` is F with ``F F' = J^-1``, for all sites together.
        """
        influence = own.to_centered(factor) @ factor.T
        pulled = own.gram @ influence
        squares = np.einsum("ij,ij->j", influence, pulled)
        squared_sum = n * (own.constant_coef @ pulled) ** 2 / (own.weight or np.inf)
        each = squares / clusters + _WORKING_CORRELATION * squared_sum / clusters**2
        return cls(clusters * np.stack([each, each**2]))

    def __add__(self, other: "VarianceShares") -> "VarianceShares":
        return VarianceShares(self.totals + other.totals, add_ways(self.clusters, other.clusters))

    @property
    def effective_number(self) -> Array:
        """``sum(g)^2 / sum(g^2)`` for each coefficient (Carter, Schnepel and Steigerwald, 2017).

        Of two ways of clustering, the smaller number counts. It is infinite for a coefficient
        without variance.
        """
        totals = [_totals(way.sums) for way in self.clusters] or [np.asarray(self.totals)]
        with np.errstate(all="ignore"):
            numbers = np.min([total**2 / squares for total, squares in totals], axis=0)
        return np.where(np.isnan(numbers), np.inf, numbers)


def _totals(sums: Array) -> Array:
    squares, plain = np.hsplit(sums, 2)
    shares = squares + _WORKING_CORRELATION * plain**2
    return np.stack([shares.sum(axis=0), np.square(shares).sum(axis=0)])
