"""A mixed model as a partition needs it, and its parameters as one vector."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from statsmodels.genmod.families import NegativeBinomial

from modac.glm import Array, Loss


class Parameters(NamedTuple):
    """beta and L; the loss, which holds a negative binomial's alpha; and the dispersion."""

    coef: Array
    root: Array
    loss: Loss
    phi: float


@dataclass(frozen=True)
class MixedModel:
    """A *point* is beta, then the free entries theta of L, then the log of `extra` if there is one.

    Attributes
    ----------
    directions
        A, with one column for each random effect.
    free
        The mask of L's entries that are estimated: the lower triangle of each correlated block.
    nodes
        The number of quadrature nodes; 1 is Laplace's approximation.
    extra
        ``"phi"`` or ``"alpha"``, if one of those is estimated. Otherwise the dispersion is `phi`.
    """

    loss: Loss
    constant_coef: Array
    directions: Array
    free: Array
    nodes: int = 1
    extra: str | None = None
    phi: float = 1.0

    @property
    def theta(self) -> slice:
        start = len(self.constant_coef)
        return slice(start, start + int(self.free.sum()))

    @property
    def size(self) -> int:
        return self.theta.stop + (self.extra is not None)

    def pack(self, coef: Array, root: Array, phi: float) -> Array:
        extra = self.loss.family.alpha if self.extra == "alpha" else phi
        return np.r_[coef, root[self.free], [np.log(extra)] * (self.extra is not None)]

    def unpack(self, point: Array) -> Parameters:
        loss, phi = self.loss, self.phi
        if self.extra == "alpha":
            loss = Loss(NegativeBinomial(loss.link, np.exp(point[-1]), check_link=False))
        elif self.extra == "phi":
            phi = float(np.exp(point[-1]))
        return Parameters(
            point[: self.theta.start], filled(self.free, point[self.theta]), loss, phi
        )


def filled(free: Array, theta: Array) -> Array:
    root = np.zeros(free.shape)
    root[free] = theta
    return root


def whitening(information: Array, free: Array) -> Array:
    """The lower triangular B, within `free`, with ``B' information B = I`` in each block.

    In units of B, an effect of 1 is about the standard error of a typical group's own estimate,
    whatever the columns' scales and centres.
    """
    blocks = (information * (free | free.T))[::-1, ::-1]
    return np.linalg.inv(np.linalg.cholesky(blocks).T)[::-1, ::-1] * free


def theta_basis(unit: Array, free: Array) -> Array:
    """The matrix that takes the free entries of a root M to those of ``unit @ M``."""
    return np.array([(unit @ filled(free, one))[free] for one in np.eye(free.sum())]).T


def lower_root(cov: Array) -> Array:
    """The Cholesky factor of a covariance that may be singular."""
    size = np.sqrt(np.diag(cov))
    unit = np.where(size > 0, size, 1.0)
    return size[:, None] * np.linalg.cholesky(cov / np.outer(unit, unit) + 1e-14 * np.eye(len(cov)))
