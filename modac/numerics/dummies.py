"""Least squares on the dummies D of several factors, which may have very many levels.

``D'WD`` is diagonal within each factor, and has a sparse table between each two. The factor with
the most levels is eliminated exactly, by its Schur complement. With one factor that is all. Any
others are found by conjugate gradients, as in Correia (2016), "A feasible estimator for linear
models with multi-way fixed effects".
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from modac.errors import DataError
from modac.numerics.arrays import Array
from modac.numerics.codes import is_time_to_merge

# Conjugate gradients take about as many steps as the longest chain of levels that share rows.
_MOST_STEPS = 20_000
# So many entries of a table may wait to be merged, which is 128 MB. Merging them takes a sort.
_UNMERGED_CELLS = 2**23


@dataclass(frozen=True)
class DummyGram:
    """``D'WD``. The levels of all factors are numbered in turn, and `spans` has each factor's.

    Attributes
    ----------
    weights
        The diagonal: each level's sum of weights.
    tables
        For each pair of factors, in the order of `factor_pairs`: the weight that each level of the
        first shares with each of the second. An entry may be split into several.
    """

    spans: Sequence[slice]
    weights: Array
    tables: Sequence[sparse.csr_array]

    def _table(self, one: int, other: int) -> sparse.sparray:
        if one > other:
            return self._table(other, one).T
        return self.tables[factor_pairs(len(self.spans)).index((one, other))]

    def _from_others(self, factor: int, coef: Sequence[Array | None]) -> Array:
        """Multiply a factor's rows of the tables by the other factors' coefficients, if any."""
        parts = (
            self._table(factor, other) @ own
            for other, own in enumerate(coef)
            if other != factor and own is not None
        )
        return sum(parts, start=np.zeros((1, 1)))

    def __matmul__(self, coef: Array) -> Array:
        parts = [coef[span] for span in self.spans]
        product = self.weights[:, None] * coef
        for factor, span in enumerate(self.spans):
            product[span] += self._from_others(factor, parts)
        return product

    @cached_property
    def _inverse_weights(self) -> Array:
        """A level without weight gets the coefficient 0."""
        has_weight = self.weights > 0
        return (has_weight / np.where(has_weight, self.weights, 1.0))[:, None]

    def solve(self, sums: Array, allowed: Array, start: Array | None = None) -> Array:
        """Solve ``D'WD a = sums`` for each column. Several factors leave many solutions.

        The residual e of a column is brought down to ``sum e^2 / weights <= allowed``.
        """
        if len(self.spans) == 1:
            return self._inverse_weights * sums
        largest = int(np.argmax([span.stop - span.start for span in self.spans]))
        own = self.spans[largest]
        others = [k for k in range(len(self.spans)) if k != largest]
        rest = np.r_[tuple(self.spans[k] for k in others)]
        ends = np.cumsum([self.spans[k].stop - self.spans[k].start for k in others])[:-1]

        def eliminated(of_rest: Array, own_sums: Array | float) -> tuple[Array, Array]:
            """The largest factor's best coefficients given the others', and what all add to those
            others' equations.
            """
            coef: list[Array | None] = list(np.split(of_rest, ends))
            coef.insert(largest, None)
            of_largest = self._inverse_weights[own] * (own_sums - self._from_others(largest, coef))
            coef[largest] = of_largest
            product = np.concatenate([self._from_others(k, coef) for k in others])
            return of_largest, product + self.weights[rest, None] * of_rest

        coef = np.zeros_like(sums) if start is None else start.copy()
        residual = sums[rest] - eliminated(coef[rest], sums[own])[1]
        coef[rest] += _conjugate_gradients(
            lambda z: eliminated(z, 0.0)[1], residual, self._inverse_weights[rest], allowed
        )
        coef[own] = eliminated(coef[rest], sums[own])[0]
        return coef

    def connected_sets(self, one: int, other: int) -> tuple[Array, Array]:
        """Number the sets of two factors' levels that shared rows connect, for each of the two."""
        table = sparse.csr_array(self._table(one, other) > 0)
        links = sparse.block_array([[None, table], [sparse.csr_array(table.T.shape), None]])
        sets = csgraph.connected_components(links, directed=False)[1]
        return sets[: table.shape[0]], sets[table.shape[0] :]

    def rank(self, factors: Sequence[int]) -> int:
        """The rank of these factors' dummies. It is exact for two, and may be too high for more.

        Beside an earlier factor, a later one has a redundant level in each connected set (Abowd,
        Creecy and Kramarz, 2002).
        """
        rank = 0
        for place, factor in enumerate(factors):
            is_used = self.weights[self.spans[factor]] > 0
            sets = (self.connected_sets(one, factor)[1][is_used] for one in factors[:place])
            rank += int(is_used.sum()) - max((len(np.unique(one)) for one in sets), default=0)
        return rank


def factor_pairs(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(count), 2))


def _conjugate_gradients(
    multiply: Callable[[Array], Array], sums: Array, inverse_diagonal: Array, allowed: Array
) -> Array:
    """Solve ``A z = sums`` for all columns side by side, with Jacobi's preconditioner.

    SciPy's version takes one column at a time, and so would read the tables once for each.
    """
    solution, columns = np.zeros_like(sums), np.arange(sums.shape[1])
    residual, direction = sums, inverse_diagonal * sums
    size = _dots(residual, direction)
    for _ in range(_MOST_STEPS):
        goes_on = size > allowed[columns]
        if not goes_on.any():
            return solution
        if not goes_on.all():
            columns, size = columns[goes_on], size[goes_on]
            residual, direction = residual[:, goes_on], direction[:, goes_on]
        product = multiply(direction)
        curvature = _dots(direction, product)
        # Where none is left, the residual is rounding error, and the column is done.
        length = (curvature > 0) * size / np.where(curvature > 0, curvature, 1.0)
        solution[:, columns] += length * direction
        residual = residual - length * product
        scaled = inverse_diagonal * residual
        before, size = size, (curvature > 0) * _dots(residual, scaled)
        direction = scaled + size / before * direction
    raise DataError(
        "The absorbed factors are so weakly connected that their effects cannot be told apart. "
        "Absorb fewer factors, or merge their rare levels."
    )


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)


@dataclass(frozen=True)
class CrossWeights:
    """The weights that two factors' levels share, summed over blocks of rows.

    Each of the `parts` has the levels of the first factor, those of the second, and the weights.
    """

    shape: tuple[int, int]
    parts: tuple[tuple[Array, Array, Array], ...]

    def __add__(self, other: "CrossWeights") -> "CrossWeights":
        joined = CrossWeights(self.shape, self.parts + other.parts)
        sizes = [len(weights) for *_, weights in joined.parts]
        if sum(sizes) < _UNMERGED_CELLS or not is_time_to_merge(sizes):
            return joined
        merged = joined.table.tocoo()
        return CrossWeights(self.shape, ((*merged.coords, merged.data),))

    @property
    def table(self) -> sparse.csr_array:
        first, second, weights = map(np.concatenate, zip(*self.parts, strict=True))
        return sparse.csr_array((weights, (first, second)), self.shape)
