"""Which linear combinations follow from others, whatever the units of their columns."""

import numpy as np

from modac.numerics.arrays import Array

# A row follows from others if all but this share of it does. Constraints are typed by hand, so
# the share is either rounding error or far larger.
_NEGLIGIBLE = 1e-10


def _column_sizes(matrix: Array) -> Array:
    sizes = np.abs(matrix).max(axis=0, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)


def _unit_rows(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(lengths > 0, lengths, 1.0)


class RowSpace:
    """All combinations of the rows of a matrix with full row rank."""

    def __init__(self, matrix: Array) -> None:
        self._used = matrix.any(axis=0)
        self._sizes = _column_sizes(matrix[:, self._used])
        self._basis = np.linalg.qr(_unit_rows(matrix[:, self._used] / self._sizes).T)[0]

    def contains(self, rows: Array) -> Array:
        """Say of each row whether it is such a combination."""
        inside = np.count_nonzero(rows[:, ~self._used], axis=1) == 0
        scaled = _unit_rows(rows[inside][:, self._used] / self._sizes)
        rest = scaled - scaled @ self._basis @ self._basis.T
        inside[inside] = np.linalg.norm(rest, axis=1) < _NEGLIGIBLE
        return inside


def classify_equations(matrix: Array, values: Array) -> tuple[Array, Array]:
    """Say of each equation in ``matrix @ beta = values`` whether it adds to those before it, and
    whether it contradicts them. This is Gram and Schmidt's process, with the values carried along.
    """
    matrix = matrix[:, matrix.any(axis=0)]
    matrix = matrix / _column_sizes(matrix)
    basis, basis_values, rank = np.zeros_like(matrix), np.zeros(len(matrix)), 0
    is_new, contradicts = np.zeros((2, len(matrix)), dtype=bool)
    for index, (row, value) in enumerate(zip(matrix, values, strict=True)):
        weights = basis[:rank] @ row
        rest, rest_value = row - weights @ basis[:rank], value - weights @ basis_values[:rank]
        length = np.linalg.norm(rest)
        if length > _NEGLIGIBLE * np.linalg.norm(row):
            basis[rank], basis_values[rank] = rest / length, rest_value / length
            is_new[index], rank = True, rank + 1
        else:
            size = abs(value) + np.abs(weights) @ np.abs(basis_values[:rank])
            contradicts[index] = abs(rest_value) > _NEGLIGIBLE * size
    return is_new, contradicts
