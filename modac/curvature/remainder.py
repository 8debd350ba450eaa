"""The sketch's stand-in for the cumulant sum ``B(beta) = sum_i w_i b(x_i' beta)``.

Within group g the linear predictor is taken as normal, so that

    M(beta) = sum_g n_g E b(m_g' t + s_g Z),    s_g^2 = t' C_g t,

where t is beta (for the Poisson, beta minus the anchor). A factor's dummies have the multinomial
covariance of their means, and all other columns the group's SDs with the partition's correlation.
With ``c = C_g t`` and ``e_k = n_g E b^(k)``, Stein's lemma gives

    gradient = sum_g e_1 m + e_2 c
    Hessian  = sum_g e_2 (m m' + C_g) + e_3 (m c' + c m') + e_4 c c'
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from modac.curvature.sketch import Groups
from modac.glm import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)


class Cumulant:
    """M for the groups of some partitions. Derivatives are for the columns ``X - center``."""

    def __init__(
        self, parts: Sequence[Groups], factors: Sequence[Array], logistic: bool, center: Array
    ) -> None:
        self.factors, self.logistic = factors, logistic
        self.weight = np.concatenate([part.weight for part in parts])
        self.mean, self.sd = (
            np.vstack([getattr(part, name) for part in parts]) for name in ("mean", "sd")
        )
        self.centered = self.mean - np.append(center, 0.0)
        counts = [len(part.weight) for part in parts]
        self.anchors = np.repeat([np.append(part.anchor, 1.0) for part in parts], counts, axis=0)
        ends = np.cumsum(counts)
        self.correlations = [
            (slice(end - count, end), part.correlation)
            for part, count, end in zip(parts, counts, ends, strict=True)
        ]

    def covariance_times(self, vectors: Array) -> Array:
        """``C_g v_g`` for each group."""
        product = self.sd * vectors
        for span, correlation in self.correlations:
            product[span] = product[span] @ correlation
        product *= self.sd
        for columns in self.factors:
            shares, effects = self.mean[:, columns], vectors[:, columns]
            product[:, columns] = shares * (effects - (shares * effects).sum(axis=1, keepdims=True))
        return product

    def at(self, beta: Array | None) -> "Derivatives":
        """M at `beta`; with None, each partition's part at its own anchor."""
        t = self.anchors if beta is None else np.broadcast_to(np.append(beta, 1.0), self.mean.shape)
        t = t if self.logistic else t - self.anchors
        c = self.covariance_times(t)
        location, variance = _dots(self.mean, t), np.maximum(_dots(c, t), 0.0)
        if self.logistic:
            eta = location[:, None] + np.sqrt(variance)[:, None] * _NODES
            mu = expit(eta)
            v = mu * (1 - mu)
            powers = np.array([mu, v, v * (1 - 2 * mu), v * (1 - 6 * v)])
            means = powers @ (_WEIGHTS / _WEIGHTS.sum())
        else:
            means = np.tile(np.exp(np.minimum(location + variance / 2, 100.0)), (4, 1))
        return Derivatives(self, c, means * self.weight)


@dataclass(frozen=True)
class Derivatives:
    """The rows of `e` hold each group's e_1 to e_4."""

    of: Cumulant
    c: Array
    e: Array

    @property
    def gradient(self) -> Array:
        return (self.e[0] @ self.of.centered + self.e[1] @ self.c)[:-1]

    @property
    def hessian(self) -> Array:
        of, c, (_, e2, e3, e4) = self.of, self.c, self.e
        m, root = of.centered, np.sqrt(e2)[:, None]
        sd = of.sd * root
        half = m.T @ (0.5 * e2[:, None] * m + e3[:, None] * c) + c.T @ (0.5 * e4[:, None] * c)
        hessian = half + half.T
        for span, correlation in of.correlations:
            hessian += correlation * (sd[span].T @ sd[span])
        for columns in of.factors:
            shares = of.mean[:, columns]
            block = np.diag(e2 @ shares) - (shares * root).T @ (shares * root)
            hessian[np.ix_(columns, columns)] += block
        return hessian[:-1, :-1]

    def pull_from_anchors(self, beta: Array) -> Array:
        """The sum over partitions of the Hessian times ``beta - anchor``."""
        of, c, (_, e2, e3, e4) = self.of, self.c, self.e
        gaps = np.append(beta, 1.0) - of.anchors
        along_m, along_c = _dots(of.mean, gaps), _dots(c, gaps)
        total = (e2 * along_m + e3 * along_c) @ of.centered + (e3 * along_m + e4 * along_c) @ c
        return (total + e2 @ of.covariance_times(gaps))[:-1]


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)
