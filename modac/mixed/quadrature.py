"""A group's marginal likelihood by adaptive Gauss-Hermite quadrature, with exact derivatives.

With ``h(u) = -(deviance(u) / phi + u'u) / 2``, its mode m, and ``H = I + L'Z'WZL / phi`` there::

    log L = log sum_j w_j exp(h(u_j) + t_j^2 / 2) - log|H| / 2,      u_j = m + t_j H^(-1/2)

The t_j and w_j are the nodes and weights of the standard normal. One node is Laplace's
approximation, which serves for any number of effects. As in lme4, W is the expected curvature.

The nodes move with the parameters, and the derivatives follow them. Below, the last axis of a
``d_`` array runs over beta and theta. The mode's second derivatives enter only through one linear
form, which differentiating its equation ``L'Z'r = m`` twice turns into sums over rows.
"""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import special

from modac.glm import Array
from modac.mixed.batches import GroupBatch, Slab, without_x
from modac.mixed.model import MixedModel, Parameters
from modac.mixed.modes import add_slabs, find_modes, higher_terms, observed_terms


@functools.cache
def _rule(nodes: int) -> tuple[Array, Array]:
    """t_j, and the logarithms of ``w_j exp(t_j^2 / 2)``."""
    t, w = special.roots_hermitenorm(nodes)
    return t, np.log(w / w.sum()) + t * t / 2


def _pair(left: Array, right: Array) -> Array:
    """The matrix of products of two ``d_`` arrays, summed over all their other axes."""
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


class MarginalLikelihood:
    """The groups of one batch at one point. `llf` is the sum of their log-likelihoods."""

    def __init__(self, batch: GroupBatch, model: MixedModel, at: Parameters, center: Array) -> None:
        self._model, self._at, self._p = model, at, len(center)
        self._slabs = batch.slabs(model, at, center)
        thin = without_x(self._slabs)
        self._modes = modes = find_modes(thin, len(batch.labels), at)
        self._t, log_weights = _rule(model.nodes)
        self._width = modes.expected[:, 0, 0] ** -0.5
        self._nodes = modes.u[:, None] + (self._width[:, None] * self._t)[..., None]
        self._held: dict[int, Any] = {}

        def measure(slab: Slab) -> tuple[Array, ...]:
            eta = self._at_mode(slab)
            # The part of the likelihood that the deviance leaves out.
            rest = at.loss.loglike(slab.rows, eta, at.phi)
            rest += slab.weights @ at.loss.terms(eta, slab.rows.y, slab.saturated).deviance / 2
            return slab.totals(self._on_nodes(slab)[0].deviance), np.array(rest)

        deviances, rest = add_slabs(measure, self._slabs if self._is_held else thin)
        heights = log_weights - (deviances + (self._nodes**2).sum(axis=2)) / 2
        sums = special.logsumexp(heights, axis=1)
        self._shares = np.exp(heights - sums[:, None])
        self.llf = float(rest + sums.sum() - np.linalg.slogdet(modes.expected)[1].sum() / 2)

    @property
    def _is_held(self) -> bool:
        return isinstance(self._slabs, tuple)

    def _at_mode(self, slab: Slab) -> Array:
        return slab.rows.offset + slab.times_z(self._modes.u @ self._at.root.T)

    def _on_nodes(self, slab: Slab) -> Any:
        if id(slab) in self._held:
            return self._held[id(slab)]
        eta = slab.rows.offset + slab.times_z(self._nodes @ self._at.root.T)
        found = observed_terms(self._at.loss, slab, eta)
        if self._is_held:
            self._held[id(slab)] = found
        return found

    def _higher(self, slab: Slab) -> tuple[Array, ...]:
        eta = self._at_mode(slab)
        terms, observed = observed_terms(self._at.loss, slab, eta)
        return (*terms[1:], observed, *higher_terms(self._at.loss, slab, eta, terms))

    def _first_sums(self, slab: Slab) -> tuple[Array, ...]:
        z = slab.z
        score, expected, observed, slope, *_ = self._higher(slab)
        terms, bends = self._on_nodes(slab)
        at_mode = slab.sums(score, z), slab.sums(expected * z, z), slab.sums_xz(observed * z)
        at_nodes = slab.sums_xz(terms.score), slab.sums_xz(bends[:, None] * z)
        return *at_mode, slab.sums_xz(slope * z * z[:, None]), *at_nodes

    def _along(self, sums: Array, d_effects: Array) -> Array:
        """Turn sums against ``[X Z]`` into sums against the predictor's derivatives."""
        lead, size = d_effects.shape[:-2], d_effects.shape[-1]
        out = sums[..., self._p :].reshape(*lead, -1, d_effects.shape[-2]) @ d_effects
        out = out.reshape(*sums.shape[:-1], size)
        out[..., : self._p] += sums[..., : self._p]
        return out

    def _half_square(self, sums: Array, d_effects: Array) -> Array:
        """From ``Z'V[X Z]``: half of ``E'VE - X'VX``, where E is the predictor's derivative."""
        halved = np.concatenate([sums[..., : self._p], sums[..., self._p :] / 2], axis=-1)
        return _pair(d_effects, self._along(halved, d_effects))

    def derivatives(self) -> tuple[Array, Array]:
        """The score and the observed information, for the centred columns and theta."""
        p, root, modes, t, shares = self._p, self._at.root, self._modes, self._t, self._shares
        free, nodes, width = self._model.free, self._nodes, self._width[:, None]
        d_root = np.zeros((*free.shape, self._model.theta.stop))
        d_root[(*np.nonzero(free), np.arange(p, d_root.shape[2]))] = 1.0

        def times(u: Array) -> Array:
            return np.tensordot(u, d_root, (-1, 1))

        def against(g: Array) -> Array:
            return np.tensordot(g, d_root, (-1, 0))

        g, zz, bend, zz_slope, scores, bends = add_slabs(self._first_sums, self._slabs)
        # The mode and H.
        pulled = against(g) - root.T @ self._along(bend, times(modes.u))
        d_mode = np.linalg.solve(modes.observed, pulled)
        d_effects = times(modes.u) + root @ d_mode
        d_zz = np.einsum("kild,lm->kimd", self._along(zz_slope, d_effects), root)
        d_h = np.einsum("ijd,kim->kjmd", d_root, zz @ root)
        d_h = d_h + d_h.transpose(0, 2, 1, 3) + np.einsum("ij,kimd->kjmd", root, d_zz)
        inverse = np.linalg.inv(modes.expected)
        d_log_h, d_scalar = np.einsum("kij,kjmd->kimd", inverse, d_h), d_h[:, 0, 0]
        # The nodes.
        d_nodes = d_mode[:, None] - (t[:, None] * (width**3 * d_scalar / 2)[:, None])[:, :, None]
        d_node_effects = times(nodes) + root @ d_nodes
        d_heights = self._along(scores, d_node_effects) - np.einsum("kji,kjid->kjd", nodes, d_nodes)
        mean = np.einsum("kj,kjd->kd", shares, d_heights)
        score = mean.sum(axis=0) - np.einsum("kiid->d", d_log_h) / 2

        # The Hessian is half + half' - X'VX.
        weighed, gaps = shares[..., None, None], d_heights - mean[:, None]
        half = _pair(shares[..., None] * gaps, gaps) / 2
        half += _pair(weighed * (against(scores[..., p:]) - d_nodes / 2), d_nodes)
        half -= self._half_square(weighed * bends, d_node_effects)
        half += _pair(d_log_h, d_log_h.transpose(0, 2, 1, 3)) / 4
        # What multiplies the second derivatives of H, and then those of the mode.
        pulls = shares[..., None] * (scores[..., p:] @ root - nodes)
        tilt = (pulls[..., 0] @ t)[:, None] * width**3
        half += _pair(3 / 8 * tilt * width**2 * d_scalar, d_scalar)
        on_h = -(inverse + tilt[..., None]) / 2
        moved = np.einsum("kil,ljd->kijd", zz, d_root) + 2 * d_zz
        half += _pair(np.einsum("ijd,kjl->kild", d_root, on_h), moved)
        on_zz = root @ on_h @ root.T
        on_effects = np.einsum("kij,kijl->kl", on_zz, zz_slope[..., p:])
        on_mode = pulls.sum(axis=1) + on_effects @ root
        on_mode = np.linalg.solve(modes.observed, on_mode[..., None])[..., 0]
        shift = on_mode @ root.T
        half += _pair(against(on_effects - np.einsum("kij,kj->ki", bend[..., p:], shift)), d_mode)
        half -= _pair(times(on_mode), self._along(bend, d_effects))
        gram, extra = self._second_sums(self._slabs, on_zz, shift)
        half += self._half_square(extra, d_effects)
        information = -half - half.T
        information[:p, :p] += gram
        return score, information

    def _second_sums(self, slabs: Iterable[Slab], on_zz: Array, shift: Array) -> list[Array]:
        def measure(slab: Slab) -> tuple[Array, ...]:
            z, (*_, second, slope) = slab.z, self._higher(slab)
            extra = second * (slab.times_z(on_zz) * z).sum(axis=0) - slope * slab.times_z(shift)
            mean = (slab.by_row(self._shares) * self._on_nodes(slab)[1]).sum(axis=0)
            return slab.gram(mean - extra), slab.sums_xz(extra * z)

        return add_slabs(measure, slabs)
