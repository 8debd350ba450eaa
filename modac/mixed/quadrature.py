"""A group's marginal likelihood, by adaptive Gauss-Hermite quadrature (Liu and Pierce, 1994).

With ``h(u) = -(deviance(u) / phi + u'u) / 2``, its mode m, and ``H = I + L'Z'WZL / phi`` there::

    log L = log sum_j w_j exp(h(u_j) + t_j^2 / 2) - log|H| / 2,      u_j = m + t_j H^(-1/2)

The t_j and w_j are the nodes and weights of the standard normal. More than one node needs a single
effect. One node is Laplace's approximation, which serves for any number of effects. As in lme4, W
is the expected curvature. `modac.mixed.derivatives` differentiates this formula.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from modac.glm import Array
from modac.glm.loss import Terms
from modac.mixed.batches import GroupBatch, GroupedRows, sum_over, without_x
from modac.mixed.model import MixedModel, Parameters
from modac.mixed.modes import AtModes, Modes, find_modes, terms_and_observed
from modac.mixed.node_count import nodes_needed

# The most pairs of a row and a node whose terms are kept, which is 32 MB. Others are found again.
_KEPT_CELLS = 2**21


class AtNodes(NamedTuple):
    """The rows' scores and observed curvatures, each of shape (nodes, rows)."""

    score: Array
    observed: Array


@functools.cache
def _gauss_hermite(nodes: int) -> tuple[Array, Array]:
    """t_j, and the logarithms of ``w_j exp(t_j^2 / 2)``."""
    t, w = special.roots_hermitenorm(nodes)
    return t, np.log(w / w.sum()) + t * t / 2


class AdaptiveQuadrature:
    """The quadrature for the groups of one batch, at the parameters `at`.

    Attributes
    ----------
    llf
        The sum of the groups' log-likelihoods.
    parts
        The rows, with X taken about `center`.
    modes
        m and H.
    t
        The t_j. They are fewer than the model allows where more would change nothing.
    width
        ``H^(-1/2)`` for the first effect, by group.
    nodes
        The u_j, of shape (groups, nodes, q).
    shares
        Each node's share of its group's sum, which is its posterior probability.
    """

    def __init__(
        self,
        batch: GroupBatch,
        model: MixedModel,
        at: Parameters,
        center: Array,
        like: "AdaptiveQuadrature | None" = None,
    ) -> None:
        """One that is `like` another, at nearby parameters, has as many nodes as that one."""
        self.model, self.at = model, at
        self.parts = batch.parts(model, at, center)
        # Parts that are held in memory keep their terms, for the derivatives.
        self._is_held = isinstance(self.parts, tuple)
        self._kept_at_modes: dict[int, AtModes] = {}
        self._kept_at_nodes: dict[int, AtNodes] = {}
        self._cells_left = _KEPT_CELLS
        light_parts = self.parts if self._is_held else without_x(self.parts)

        start = like.modes.u if like else np.zeros((len(batch.labels), len(at.root)))
        self.modes: Modes = find_modes(light_parts, start, at)
        self.width = self.modes.expected[:, 0, 0] ** -0.5
        count = len(like.t) if like else nodes_needed(light_parts, self.modes, at, model.nodes)
        t, log_weights = _gauss_hermite(count)
        self.t: Array = t
        self.nodes = self.modes.u[:, None] + (self.width[:, None] * self.t)[..., None]
        deviances, saturated = sum_over(light_parts, self._measure)

        log_terms = log_weights - (deviances + (self.nodes**2).sum(axis=2)) / 2
        log_sums = special.logsumexp(log_terms, axis=1)
        self.shares = np.exp(log_terms - log_sums[:, None])
        log_determinants = np.linalg.slogdet(self.modes.expected)[1]
        self.llf = float(saturated + log_sums.sum() - log_determinants.sum() / 2)

    def _measure(self, part: GroupedRows) -> tuple[Array, Array]:
        """The deviances by group and node, and the log-likelihood that a deviance leaves out."""
        at_modes = self.at_modes(part)
        deviance = part.weights @ at_modes.terms.deviance
        saturated = self.at.loss.loglike(part.rows, at_modes.eta, self.at.phi) + deviance / 2
        terms, observed = self._terms_at_nodes(part)
        if self._is_held and observed.size <= self._cells_left:
            self._cells_left -= observed.size
            self._kept_at_nodes[id(part)] = AtNodes(terms.score, observed)
        return part.totals(terms.deviance), np.array(saturated)

    def at_modes(self, part: GroupedRows) -> AtModes:
        if (found := self._kept_at_modes.get(id(part))) is None:
            eta = part.predictor(self.modes.u @ self.at.root.T)
            found = AtModes(self.at.loss, part, eta)
        if self._is_held:
            self._kept_at_modes[id(part)] = found
        return found

    def at_nodes(self, part: GroupedRows) -> AtNodes:
        if id(part) in self._kept_at_nodes:
            return self._kept_at_nodes[id(part)]
        terms, observed = self._terms_at_nodes(part)
        return AtNodes(terms.score, observed)

    def _terms_at_nodes(self, part: GroupedRows) -> tuple[Terms, Array]:
        """The loss's terms and its observed curvature, each of shape (nodes, rows)."""
        if len(self.t) == 1:  # the one node is the mode
            at_modes = self.at_modes(part)
            return Terms(*(term[None] for term in at_modes.terms)), at_modes.observed[None]
        eta = part.predictor(self.nodes @ self.at.root.T)
        return terms_and_observed(self.at.loss, part, eta)
