"""The exact score and information of the quadrature in `modac.mixed.quadrature`, in its symbols.

The mode m, the matrix H and so the nodes u_j all move with the parameters, and the derivatives
follow them. Write d for a derivative by beta and theta, E and Var for moments over a group's nodes
under their shares, and ``h_j = h(u_j)``. Then::

    d log L   =  E[d h_j] - tr(H^-1 dH) / 2
    d2 log L  =  Var[d h_j] + E[d2 h_j] + tr(H^-1 dH H^-1 dH) / 2 - tr(H^-1 d2H) / 2

The second derivatives of H and of m would be large arrays, but only one linear combination of each
is needed. So the code goes backwards through the chain rule, as reverse-mode differentiation does,
and finds the coefficient with which each of them enters.

Names and shapes:

- ``d_x`` is the derivative of x. It has one more axis, the last, for the parameters.
- ``by_x`` is the coefficient of ``d2 x`` in ``d2 log L``. It has the shape of x.
- In subscripts, k is a group, n a node, d a parameter, and i, j, l and m are effects.
- r, W and V are the rows' scores, expected curvatures and observed curvatures, all weighted.
"""

from typing import NamedTuple

import numpy as np

from modac.glm import Array
from modac.mixed.batches import GroupedRows, sum_over
from modac.mixed.quadrature import AdaptiveQuadrature


class _Sums(NamedTuple):
    """Sums over each group's rows. A last axis of p + q holds the columns of ``[X Z]``."""

    zr: Array  # Z'r at the mode: (groups, q)
    zz: Array  # Z'WZ at the mode: (groups, q, q)
    zv: Array  # Z'V[X Z] at the mode: (groups, q, p + q)
    zz_slope: Array  # the same as zz with dW/deta for W, times [X Z]: (groups, q, q, p + q)
    node_r: Array  # r'[X Z] at each node: (groups, nodes, p + q)
    node_zv: Array  # Z'V[X Z] at each node: (groups, nodes, q, p + q)


def score_and_information(quadrature: AdaptiveQuadrature) -> tuple[Array, Array]:
    """The score and the observed information of a batch, for the centred columns and theta."""
    derivatives = _Derivatives(quadrature)
    return derivatives.score(), derivatives.information()


def score_alone(quadrature: AdaptiveQuadrature) -> Array:
    """The same score, which takes one reading of the rows less."""
    return _Derivatives(quadrature).score()


def _outer(left: Array, right: Array) -> Array:
    """The outer product of two ``d_`` arrays in their last axes, summed over all others."""
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


class _Derivatives:
    """Building it takes one reading of the rows, and `information` takes another."""

    def __init__(self, quadrature: AdaptiveQuadrature) -> None:
        self.quadrature, self.root = quadrature, quadrature.at.root
        free, theta = quadrature.model.free, quadrature.model.theta
        self.p = theta.start
        # Each entry of theta is one entry of L.
        self.d_root = np.zeros((*free.shape, theta.stop))
        self.d_root[(*np.nonzero(free), np.arange(theta.start, theta.stop))] = 1.0
        self.sums = _Sums(*sum_over(quadrature.parts, self._first_sums))
        self._differentiate_mode()
        self._differentiate_h()
        self._differentiate_nodes()

    # Products that recur

    def _d_root_times(self, u: Array) -> Array:
        """``dL u``."""
        return np.tensordot(u, self.d_root, (-1, 1))

    def _d_root_transposed_times(self, g: Array) -> Array:
        """``dL' g``."""
        return np.tensordot(g, self.d_root, (-1, 0))

    def _times_d_eta(self, sums: Array, d_effects: Array) -> Array:
        """Turn sums with ``[X Z]`` into sums with ``d eta = X d beta + Z d_effects``."""
        *outer_axes, q, size = d_effects.shape
        out = sums[..., self.p :].reshape(*outer_axes, -1, q) @ d_effects
        out = out.reshape(*sums.shape[:-1], size)
        out[..., : self.p] += sums[..., : self.p]
        return out

    def _half_square(self, zv: Array, d_effects: Array) -> Array:
        """From ``Z'V[X Z]``, an M with ``M + M' = d eta' V d eta - X'VX``."""
        halved = np.concatenate([zv[..., : self.p], zv[..., self.p :] / 2], axis=-1)
        return _outer(d_effects, self._times_d_eta(halved, d_effects))

    # First derivatives

    def _first_sums(self, part: GroupedRows) -> _Sums:
        z = part.z
        at_modes, at_nodes = self.quadrature.at_modes(part), self.quadrature.at_nodes(part)
        return _Sums(
            zr=part.sums(at_modes.terms.score, z),
            zz=part.sums(at_modes.terms.curvature * z, z),
            zv=part.sums_xz(at_modes.observed * z),
            zz_slope=part.sums_xz(at_modes.changes.expected_first * z * z[:, None]),
            node_r=part.sums_xz(at_nodes.score),
            node_zv=part.sums_xz(at_nodes.observed[:, None] * z),
        )

    def _differentiate_mode(self) -> None:
        """The mode solves ``L'Z'r = m``, so ``(I + L'Z'VZL) dm = dL'Z'r - L'Z'V(X + Z dL m)``."""
        modes, root = self.quadrature.modes, self.root
        at_fixed_mode = self._d_root_times(modes.u)
        right = self._d_root_transposed_times(self.sums.zr)
        right = right - root.T @ self._times_d_eta(self.sums.zv, at_fixed_mode)
        self.d_mode = np.linalg.solve(modes.observed, right)
        self.d_effects = at_fixed_mode + root @ self.d_mode

    def _differentiate_h(self) -> None:
        """``dH = dL'Z'WZL + its transpose + L' d(Z'WZ) L``."""
        root = self.root
        d_zz = self._times_d_eta(self.sums.zz_slope, self.d_effects)
        self.d_zz_times_root = np.einsum("kild,lm->kimd", d_zz, root)
        through_root = np.einsum("ijd,kim->kjmd", self.d_root, self.sums.zz @ root)
        through_weights = np.einsum("ij,kimd->kjmd", root, self.d_zz_times_root)
        d_h = through_root + through_root.transpose(0, 2, 1, 3) + through_weights
        self.h_inverse = np.linalg.inv(self.quadrature.modes.expected)
        self.h_inverse_d_h = np.einsum("kij,kjmd->kimd", self.h_inverse, d_h)
        # The nodes leave the mode only where H is a single number.
        self.d_scalar_h = d_h[:, 0, 0]

    def _differentiate_nodes(self) -> None:
        """``du_j = dm - t_j H^(-3/2) dH / 2``, and ``dh_j = r' d eta - u_j' du_j``."""
        nodes, t, width = self.quadrature.nodes, self.quadrature.t, self.quadrature.width[:, None]
        narrowing = width**3 * self.d_scalar_h / 2
        self.d_nodes = self.d_mode[:, None] - (t[:, None] * narrowing[:, None])[:, :, None]
        self.d_node_effects = self._d_root_times(nodes) + self.root @ self.d_nodes
        of_rows = self._times_d_eta(self.sums.node_r, self.d_node_effects)
        self.d_heights = of_rows - np.einsum("kni,knid->knd", nodes, self.d_nodes)
        self.mean_d_heights = np.einsum("kn,knd->kd", self.quadrature.shares, self.d_heights)

    def score(self) -> Array:
        return self.mean_d_heights.sum(axis=0) - np.einsum("kiid->d", self.h_inverse_d_h) / 2

    # Second derivatives. They are collected in a matrix `half`, and the Hessian is
    # half + half' less a cross-product of X.

    def information(self) -> Array:
        half = self._products_of_first_derivatives()
        by_mode, by_h = self._add_through_nodes(half)
        by_zz = self._add_through_h(half, by_h)
        shift = self._add_through_mode(half, by_mode, by_zz)
        gram = self._add_through_rows(half, by_zz, shift)
        information = -half - half.T
        information[: self.p, : self.p] += gram
        return information

    def _products_of_first_derivatives(self) -> Array:
        """``Var[dh_j]``, ``E[d2 h_j]`` but for ``d2 u_j``, and ``tr(H^-1 dH H^-1 dH) / 2``."""
        shares = self.quadrature.shares[..., None]
        deviations = self.d_heights - self.mean_d_heights[:, None]
        half = _outer(shares * deviations, deviations) / 2
        shares = shares[..., None]
        of_root = self._d_root_transposed_times(self.sums.node_r[..., self.p :])
        half += _outer(shares * (of_root - self.d_nodes / 2), self.d_nodes)
        half -= self._half_square(shares * self.sums.node_zv, self.d_node_effects)
        half += _outer(self.h_inverse_d_h, self.h_inverse_d_h.transpose(0, 2, 1, 3)) / 4
        return half

    def _add_through_nodes(self, half: Array) -> tuple[Array, Array]:
        """``d2 u_j = d2 m + t_j (3/4 H^(-5/2) dH dH - 1/2 H^(-3/2) d2H)``.

        Gives the coefficients of ``d2 m`` so far, and of ``d2H`` with that from ``log|H|``.
        """
        quadrature, width = self.quadrature, self.quadrature.width[:, None]
        gradients = self.sums.node_r[..., self.p :] @ self.root - quadrature.nodes
        by_nodes = quadrature.shares[..., None] * gradients
        by_spread = (by_nodes[..., 0] @ quadrature.t)[:, None] * width**3
        half += _outer(3 / 8 * by_spread * width**2 * self.d_scalar_h, self.d_scalar_h)
        return by_nodes.sum(axis=1), -(self.h_inverse + by_spread[..., None]) / 2

    def _add_through_h(self, half: Array, by_h: Array) -> Array:
        """The terms of ``d2H`` that hold dL. Gives the coefficient of the last, ``d2(Z'WZ)``."""
        right = np.einsum("kil,ljd->kijd", self.sums.zz, self.d_root) + 2 * self.d_zz_times_root
        half += _outer(np.einsum("ijd,kjl->kild", self.d_root, by_h), right)
        return self.root @ by_h @ self.root.T

    def _add_through_mode(self, half: Array, by_mode: Array, by_zz: Array) -> Array:
        """The terms of ``d2(L m)``, on which W depends, and of ``d2 m``.

        Differentiating the mode's equation twice gives ``(I + L'Z'VZL) d2 m``. So the coefficient
        of ``d2 m`` is solved for once, as an adjoint a. Gives ``L a``.
        """
        p, sums = self.p, self.sums
        by_effects = np.einsum("kij,kijl->kl", by_zz, sums.zz_slope[..., p:])
        by_mode = by_mode + by_effects @ self.root
        adjoint = np.linalg.solve(self.quadrature.modes.observed, by_mode[..., None])[..., 0]
        shift = adjoint @ self.root.T
        by_effects = by_effects - np.einsum("kij,kj->ki", sums.zv[..., p:], shift)
        half += _outer(self._d_root_transposed_times(by_effects), self.d_mode)
        half -= _outer(self._d_root_times(adjoint), self._times_d_eta(sums.zv, self.d_effects))
        return shift

    def _add_through_rows(self, half: Array, by_zz: Array, shift: Array) -> Array:
        """What is left has the form ``d eta' C d eta`` at the mode, with the diagonal matrix::

            C = (z' by_zz z) d2W/deta2 - (z' shift) dV/deta

        Gives the cross-product of X that `_half_square` has left out, here and at the nodes.
        """
        quadrature = self.quadrature

        def measure(part: GroupedRows) -> tuple[Array, Array]:
            changes = quadrature.at_modes(part).changes
            of_h = changes.expected_second * (part.times_z(by_zz) * part.z).sum(axis=0)
            c = of_h - changes.observed_first * part.times_z(shift)
            node_observed = quadrature.at_nodes(part).observed
            mean_observed = (part.by_row(quadrature.shares) * node_observed).sum(axis=0)
            return part.gram(mean_observed - c), part.sums_xz(c * part.z)

        gram, zc = sum_over(quadrature.parts, measure)
        half += self._half_square(zc, self.d_effects)
        return gram
