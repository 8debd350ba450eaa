"""Newton's method for several submodels at once, each of which takes one step in each pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from modac.fitting.objective import PooledDeviance
from modac.glm import Array, Loss, Quadratic, Solution, newton
from modac.glm.edges import EdgeDistances
from modac.glm.newton_step import (
    Expansion,
    Limits,
    NewtonState,
    Wanted,
    along,
    for_x,
    newton_step,
    shorten,
)
from modac.method.densities import CombinedDensity


def in_columns(quadratic: Quadratic, kept: Array) -> Quadratic:
    """The quadratic as a function of the coefficients in the mask `kept`.

    Centring rests on the constant, so it is undone if a column of that is left out.
    """
    if quadratic.constant_coef[~kept].any():
        quadratic = quadratic.uncentered()
    return quadratic.select(np.flatnonzero(kept))


@dataclass(frozen=True)
class Submodel:
    """The objective of the `whole` model, with the coefficients outside `kept` held at `held`.

    Its points have only the kept coefficients. It can take passes of its own, as the barrier method
    needs, or share its passes with other submodels.
    """

    whole: PooledDeviance
    kept: Array
    held: Array | float = 0.0

    def expand(self, point: Array, center: Array | None, basis: Array | None) -> CombinedDensity:
        found = self.whole.expand(self.padded(point), None, self.padded_basis(basis))
        return self.restricted(found)

    def deviances(self, points: Array) -> Array:
        return self.whole.deviances(self.padded(points))

    def solve(self, quadratic: Quadratic) -> Solution:
        return self.whole.solve(quadratic)

    def dispersion(self, expansion: CombinedDensity, solution: Solution) -> float:
        return self.whole.dispersion(expansion, solution)

    def with_loss(self, loss: Loss) -> Self:
        return replace(self, whole=self.whole.with_loss(loss))

    def edge_distances(self, point: Array, touching: float = 0.0) -> EdgeDistances:
        found = self.whole.edge_distances(self.padded(point), touching)
        return replace(found, columns=found.columns[self.kept])

    def restricted(self, expansion: CombinedDensity) -> CombinedDensity:
        """Turn an expansion of the whole model into one of this submodel."""
        return replace(expansion, quadratic=in_columns(expansion.quadratic, self.kept))

    def padded(self, points: Array) -> Array:
        """A point, or one in each row, with the coefficients that are held."""
        padded = np.full((*points.shape[:-1], len(self.kept)), self.held)
        padded[..., self.kept] = points
        return padded

    def padded_basis(self, basis: Array | None) -> Array | None:
        """A basis for all columns, in which those that are left out stay as they are."""
        if basis is None:
            return None
        padded = np.eye(len(self.kept))
        padded[np.ix_(self.kept, self.kept)] = basis
        return padded


class _SubmodelFit:
    """One submodel's Newton `state`, and the last expansion that it accepted."""

    def __init__(self, submodel: Submodel, start: NewtonState, limits: Limits) -> None:
        self.submodel, self.state, self._limits = submodel, start, limits
        self._accepted: newton.Iterate[CombinedDensity] | None = None

    def take_step(self, of_whole: CombinedDensity) -> None:
        """Go on from the whole model's expansion at the state's point."""
        submodel, before = self.submodel, self.state
        expansion = submodel.restricted(of_whole)
        solution = for_x(submodel.solve(expansion.quadratic), before.basis)
        phi = submodel.dispersion(expansion, solution)
        found = Expansion(expansion.quadratic, solution, phi, before.basis)
        self.state = newton_step(before, found, self._limits)
        if self.state.wanted is not Wanted.DEVIANCES:
            self._accepted = newton.Iterate(expansion, before.basis, before.point, solution)

    def outcome(self) -> newton.Outcome[CombinedDensity]:
        assert self._accepted is not None
        return newton.outcome_of(self.state, self._accepted)


def fit_together(
    submodels: Sequence[Submodel], starts: Sequence[NewtonState], limits: Limits
) -> list[newton.Outcome[CombinedDensity]]:
    """Fit submodels of one model, in as many passes as the slowest of them needs."""
    whole = submodels[0].whole
    fits = [_SubmodelFit(one, start, limits) for one, start in zip(submodels, starts, strict=True)]
    while stepping := [fit for fit in fits if fit.state.wanted is Wanted.EXPANSION]:
        points = [fit.submodel.padded(fit.state.point_in_basis) for fit in stepping]
        bases = [fit.submodel.padded_basis(fit.state.basis) for fit in stepping]
        expansions = whole.expand_each(points, bases, "submodels")
        for fit, expansion in zip(stepping, expansions, strict=True):
            fit.take_step(expansion)
        if failed := [fit for fit in fits if fit.state.wanted is Wanted.DEVIANCES]:
            ways = [fit.submodel.padded(along(fit.state.origin, fit.state.point)) for fit in failed]
            deviances = newton.deviances_along_each(whole, ways)
            for fit, along_step in zip(failed, deviances, strict=True):
                fit.state = shorten(fit.state, along_step)
    return [fit.outcome() for fit in fits]
