"""Solve the corrected estimating equation, and judge how far to trust the answer."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from modac.curvature.remainder import Cumulant
from modac.curvature.sketch import Groups, Sketch
from modac.glm import Array, Quadratic, Solution, solve
from modac.glm.nuisance import VaryingFit, eliminate

# In standard errors. The last step is taken too, which leaves about the square of this.
_TOLERANCE, _MAX_STEPS = 1e-2, 40
# A coefficient is doubted if half as many groups would move it by this many standard errors.
_DOUBT = 0.1


@dataclass(frozen=True)
class Correction:
    """`own` gives each partition's varying coefficients, if there are any."""

    solution: Solution
    own: list[VaryingFit]
    doubtful: Array | None = None


class _Batch:
    """An expansion, with the groups that stand in for everything beyond its second order."""

    def __init__(self, expansion: Quadratic, cumulant: Cumulant) -> None:
        self._expansion, self._cumulant = expansion, cumulant
        self._anchored = cumulant.at(None)

    @functools.cached_property
    def _missed(self) -> Array:
        """The information that the sketch misses at the anchors, and so, we assume, everywhere."""
        return self._expansion.gram - self._anchored.hessian

    def expand(self, point: Array, gram: Array | None) -> Quadratic:
        """The corrected score and information at `point`; given `gram`, only the score is new."""
        plain, sketched = self._expansion.at(point), self._cumulant.at(point)
        tangent = self._anchored.gradient + self._anchored.pull_from_anchors(point)
        gram = self._missed + sketched.hessian if gram is None else gram
        return replace(plain, gram=gram, score=plain.score + tangent - sketched.gradient)


@dataclass(frozen=True)
class Corrector:
    """`paper` is the uncorrected solution, whose aliased columns stay out."""

    factors: Sequence[Array]
    logistic: bool
    varying: Array | None
    paper: Solution

    def solve(self, sketch: Sketch) -> Correction | None:
        """None if Newton's method fails, or the information is not positive definite."""
        with np.errstate(all="ignore"):
            found = self._minimise(sketch.expansions)
            if found is None:
                return None
            batches, points = self._batches(sketch), self._points(found)
            safe = np.array([expansion.point for expansion in sketch.expansions])
            grams: list[Array | None] = [None] * len(batches)
            before = np.inf
            for _ in range(_MAX_STEPS):
                fresh = grams[0] is None
                expansions = list(map(_Batch.expand, batches, points, grams))
                found = self._minimise(expansions)
                step = np.inf if found is None else np.sqrt(found.solution.decrement)
                if found is None or (fresh and step > 2 * before):
                    points, grams = (points + safe) / 2, [None] * len(batches)
                    continue
                target = self._points(found)
                own_step = (
                    0.0 if self.varying is None else np.abs(target - points)[:, self.varying].max()
                )
                if fresh and step <= _TOLERANCE and own_step <= 1e-2:
                    return replace(found, doubtful=self._doubtful(sketch, found, expansions))
                # The Hessian costs more than the score, so it is kept while it does well.
                keep = 5 * _TOLERANCE < step < 0.25 * before and self.varying is None
                grams = [expansion.gram if keep else None for expansion in expansions]
                safe, points, before = points, target, max(step, _TOLERANCE)
        return None

    def _doubtful(self, sketch: Sketch, found: Correction, expansions: list[Quadratic]) -> Array:
        """What a coarser sketch would change is the best sign found of what a finer one would."""
        grams = [expansion.gram for expansion in expansions]
        rough = self._minimise(
            list(map(_Batch.expand, self._batches(coarser(sketch)), self._points(found), grams))
        )
        fine = found.solution
        if rough is None:
            return ~fine.aliased
        return np.abs(rough.solution.coef - fine.coef) > _DOUBT * fine.unscaled_se

    def _batches(self, sketch: Sketch) -> list[_Batch]:
        groups = [(part,) for part in sketch.groups] if sketch.apart else [sketch.groups]
        return [
            _Batch(expansion, Cumulant(parts, self.factors, self.logistic, expansion.center))
            for expansion, parts in zip(sketch.expansions, groups, strict=True)
        ]

    def _points(self, found: Correction) -> Array:
        """All coefficients, for each batch."""
        shared = found.solution.coef
        if self.varying is None:
            return shared[None]
        points = np.zeros((len(found.own), len(self.varying)))
        points[:, ~self.varying] = shared
        points[:, self.varying] = [fit.base - fit.slope @ shared for fit in found.own]
        return points

    def _minimise(self, expansions: Sequence[Quadratic]) -> Correction | None:
        if not all(np.isfinite(e.gram).all() and np.isfinite(e.score).all() for e in expansions):
            return None
        own = []
        if self.varying is not None:
            pairs = [eliminate(expansion, self.varying) for expansion in expansions]
            expansions, own = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        paper, total = self.paper, functools.reduce(operator.add, expansions)
        kept = np.flatnonzero(~paper.aliased)
        fit = solve(total.at(total.point * ~paper.aliased).select(kept))
        if fit.aliased.any():
            return None
        coef, factor = np.zeros_like(paper.coef), np.zeros_like(paper.factor)
        coef[kept], factor[kept] = fit.coef, fit.factor
        return Correction(replace(paper, coef=coef, factor=factor, decrement=fit.decrement), own)


def coarser(sketch: Sketch) -> Sketch:
    """The sketch with each two neighbouring groups made one."""

    def merge(groups: Groups) -> Groups:
        if not len(groups.weight):
            return groups
        starts = np.arange(0, len(groups.weight), 2)
        weight = np.add.reduceat(groups.weight, starts)
        run = np.arange(len(groups.weight)) // 2
        share = (groups.weight / weight[run])[:, None]
        mean = np.add.reduceat(share * groups.mean, starts)
        variance = np.add.reduceat(share * (groups.sd**2 + (groups.mean - mean[run]) ** 2), starts)
        rows = np.add.reduceat(groups.rows, starts)
        return replace(groups, rows=rows, weight=weight, mean=mean, sd=np.sqrt(variance))

    return replace(sketch, groups=tuple(map(merge, sketch.groups)))
