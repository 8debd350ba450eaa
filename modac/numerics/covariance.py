"""The covariance V of the coefficients: as a factor, or as the matrix that a user gave."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from modac.numerics.arrays import Array

# Below this share of non-zeros, a sparse product is the quicker one.
_SPARSE = 0.02


def times(rows: Any, matrix: Array) -> Array:
    """``rows @ matrix``, for dense or sparse rows. Hypotheses are mostly zeros."""
    if not sparse.issparse(rows) and np.count_nonzero(rows) < _SPARSE * rows.size:
        rows = sparse.csr_array(rows)
    return np.asarray(rows @ matrix)


def as_dense(rows: Any) -> Array:
    return rows.toarray() if sparse.issparse(rows) else rows


@dataclass(frozen=True)
class FactoredCovariance:
    """``V = F F'``. A variance taken from F loses half as many digits as one taken from V."""

    factor: Array

    @property
    def matrix(self) -> Array:
        return self.factor @ self.factor.T

    def variances(self, rows: Any) -> Array:
        """``h' V h`` for each row h."""
        root = times(rows, self.factor)
        return np.einsum("ij,ij->i", root, root)

    def between(self, left: Array, right: Array) -> Array:
        """``left V right'``."""
        return times(left, self.factor) @ times(right, self.factor).T

    def root(self, rows: Array) -> Array | None:
        """R with ``R R' = H V H'``, where H has these rows."""
        return times(rows, self.factor)


@dataclass(frozen=True)
class MatrixCovariance:
    """V as it was given. It may have unknown entries, and negative eigenvalues.

    An unknown entry spoils only the combinations that need it.
    """

    matrix: Array

    def _known_part(self, rows: Array) -> tuple[Array, Array]:
        """``H V`` with the unknown entries as 0, and which of its entries need one of them."""
        unknown = ~np.isfinite(self.matrix)
        product = times(rows, np.where(unknown, 0.0, self.matrix))
        return product, times(1.0 * (rows != 0), 1.0 * unknown) > 0

    def variances(self, rows: Any) -> Array:
        rows = as_dense(rows)
        product, needed = self._known_part(rows)
        is_unknown = (needed & (rows != 0)).any(axis=1)
        return np.where(is_unknown, np.nan, np.einsum("ij,ij->i", product, rows))

    def between(self, left: Array, right: Array) -> Array:
        product, needed = self._known_part(left)
        is_unknown = times(1.0 * (right != 0), 1.0 * needed.T).T > 0
        return np.where(is_unknown, np.nan, times(right, product.T).T)

    def root(self, rows: Array) -> Array | None:
        """None unless ``H V H'`` is known, and is a covariance up to rounding error."""
        cov = self.between(rows, rows)
        if np.isnan(cov).any() or (np.diag(cov) < 0).any():
            return None
        root, values = _correlation_root(cov)
        return None if values[0] < -1e-9 * values[-1] else root


def _correlation_root(cov: Array) -> tuple[Array, Array]:
    """A factor of `cov`, and the eigenvalues of the correlation matrix, smallest first.

    On that scale no column's units cost the others any digits. Negative eigenvalues count as 0.
    """
    size = np.sqrt(np.abs(np.diag(cov)))
    scale = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    return size[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)), values


def positive_part(cov: Array, rank: int) -> Array:
    """A factor of `cov` with all but its `rank` positive eigenvalues set to zero.

    That matrix is ``(V + |V|) / 2``, where ``|V| = W S W'`` comes from the singular values S and
    vectors W. Jacobi's method (Drmac and Veselic, 2008) finds those to full relative accuracy,
    whereas the usual solver drowns a small variance in the rounding error of a large one.
    """
    singular, _, vectors, scaling, _, _ = lapack.dgejsv(cov, joba=2, jobr=0, jobt=0, jobp=0)
    absolute = (vectors * singular * (scaling[0] / scaling[1])) @ vectors.T
    return _correlation_root((cov + absolute) / 2)[0][:, len(cov) - rank :]
