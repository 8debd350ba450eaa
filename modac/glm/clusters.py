"""How many clusters in effect inform each coefficient."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modac.glm import kernels
from modac.numerics.arrays import Array
from modac.numerics.codes import Codes, GroupTotals
from modac.numerics.matrix import RowMatrix
from modac.numerics.quadratic import Quadratic

# The correlation within a cluster that the effective number assumes. With none, large clusters
# would count for too little; in simulations, 0.1 told well which tests reject too often.
_WORKING_CORRELATION = 0.1


def add_ways(
    first: tuple[GroupTotals, ...], second: tuple[GroupTotals, ...]
) -> tuple[GroupTotals, ...]:
    """Add the clusters of each way of clustering. A part without rows has no ways yet."""
    if first and second:
        return tuple(map(operator.add, first, second))
    return first or second


@dataclass(frozen=True)
class VarianceShares:
    """How each coefficient's variance is spread over the clusters, or without them over the rows.

    Row i moves the estimates by ``a_i = sqrt(w_i) J^-1 x_i`` times its Pearson residual. So at a
    working correlation rho, a cluster adds ``g = sum(a^2) + rho sum(a)^2`` to their variances.
    `clusters` has those two sums for each way of clustering. `totals` has the sums of g
    and of its square over the units that are complete: single rows, or a site's clusters.
    """

    totals: Array | float = 0.0
    clusters: tuple[GroupTotals, ...] = ()

    @classmethod
    def of(
        cls, x: RowMatrix, inverse: Array, weights: Array, counts: Array, ways: Sequence[Codes]
    ) -> "VarianceShares":
        """From ``J^-1``, the working weights, and the observations that each row stands for."""
        p = inverse.shape[1]
        totals = np.zeros((2, p))
        by_cluster = [np.zeros((len(way.keys), 2 * p)) for way in ways]
        for span, influence in x.products_by_slab(inverse):
            for way, sums in zip(ways, by_cluster, strict=True):
                kernels.add_variance_shares(
                    influence, weights[span], counts[span], way.codes[span], sums
                )
            if not ways:
                kernels.add_variance_totals(influence, weights[span], counts[span], totals)
        clusters = (GroupTotals.of(way.keys, s) for way, s in zip(ways, by_cluster, strict=True))
        return cls(totals, tuple(clusters))

    @classmethod
    def of_site(cls, own: Quadratic, factor: Array, n: float, clusters: float) -> "VarianceShares":
        """From the information of a site's n rows alone, taken as so many equal `clusters`.

        `factor` is F with ``F F' = J^-1``, for all sites together.
        """
        influence = own.to_centered(factor) @ factor.T
        weighted = own.gram @ influence
        squares = np.einsum("ij,ij->j", influence, weighted)
        # sum(a)^2, as if all rows had the mean working weight. It takes a constant to know that.
        squared_sum = n * (own.constant_coef @ weighted) ** 2 / (own.weight or np.inf)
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
    """``sum(g)`` and ``sum(g^2)`` over clusters, from each one's ``sum(a^2)`` and ``sum(a)``."""
    squares, plain = np.hsplit(sums, 2)
    shares = squares + _WORKING_CORRELATION * plain**2
    return np.stack([shares.sum(axis=0), np.square(shares).sum(axis=0)])
