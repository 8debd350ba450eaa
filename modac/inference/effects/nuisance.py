"""The uncertainty of the parameters that an average depends on, but that `params` leaves out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from modac.glm import Array


@dataclass(frozen=True)
class Nuisance:
    """The errors of those parameters are ``slopes @ d + e``, where d are the coefficients'.

    Attributes
    ----------
    slopes
        A row for each parameter; None stands for zeros.
    variances
        For own intercepts, the variances of e that the model implies.
    roots
        Pairs of a weight and a matrix R. The covariance of e is the weighted sum of ``R'R``.
    cross
        The covariance of e with d; None stands for zeros.
    is_known
        False if nothing is known of e.
    """

    slopes: Array | None = None
    variances: Array | None = None
    roots: Sequence[tuple[float, sparse.csr_array]] = ()
    cross: Array | None = None
    is_known: bool = True

    def added(self, by_coef: Array, by_nuisance: sparse.csr_array) -> Array:
        """What e adds to the covariance of the quantities with these gradients by d and e."""
        total = self.own_covariance(by_nuisance)
        if self.cross is None:
            return total
        half = (by_nuisance @ self.cross) @ by_coef.T
        return total + half + half.T

    def own_covariance(self, by_nuisance: sparse.csr_array) -> Array:
        """The part of that which is due to e alone."""
        total = np.zeros((by_nuisance.shape[0],) * 2)
        for weight, root in self.roots:
            spread = by_nuisance @ root.T
            total += weight * (spread @ spread.T).toarray()
        return total
