"""Where a multi-site study stands: what a plan tells the sites, and what each answer adds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from modac.core import newton
from modac.core.rows import Array
from modac.core.shares import Pool
from modac.core.solution import Solution
from modac.estimate import Progress, after_one_round, dispersion
from modac.options import Options
from modac.spec import Spec


@dataclass(frozen=True)
class Member:
    """A site that has taken part. One that has only sent a scan has no `fingerprint` yet."""

    name: str
    fingerprint: str | None = None
    scale: float = np.nan


@dataclass(frozen=True)
class Stage:
    """A round of a study.

    After the first, sites expand at `point`. They also give the deviance along the way back to
    `origin`, the last good estimate, so that step control costs no exchange of its own. `spread`
    holds the round before's standard errors at unit dispersion.
    """

    round: int = 1
    groups: str | None = None
    members: tuple[Member, ...] = ()
    point: Array | None = None
    origin: Array | None = None
    spread: Array | None = None

    def retreat(self, releases: Sequence["Release | None"]) -> Array | None:
        """The best point on the way back, if the step to `point` made the fit worse."""
        if self.point is None or self.origin is None:
            return None
        deviances = np.sum([release.deviances for release in releases if release], axis=0)
        if deviances[0] <= deviances[-1] + 1e-9 * abs(deviances[-1]):
            return None
        return newton.along(self.origin, self.point)[np.argmin(deviances)]

    def progress(
        self,
        spec: Spec,
        options: Options,
        pool: Pool,
        solution: Solution,
        releases: Sequence["Release | None"],
    ) -> Progress:
        """Judge a round after the first, by the rules of `newton.refine`."""
        scale = dispersion(spec, options, pool, solution, local=False)
        step = float(np.sqrt(solution.decrement / scale)) if scale > 0 else 0.0
        before = solution.spread if self.spread is None else self.spread
        growing = (solution.spread > newton.GROWTH * before) & (before > 0)
        separated = after_one_round(spec, options, pool, solution).separated
        if step <= newton.CLOSE and self.round > 3:
            separated = tuple(dict.fromkeys([*separated, *spec.pick(growing)]))
        converged = step <= newton.CLOSE and not growing.any() and not separated
        progress = Progress(self.round, converged, step, separated)
        if self.retreat(releases) is None:
            return progress
        return replace(progress, converged=False, moving=tuple(spec.pick(~solution.aliased)))


@dataclass(frozen=True)
class Release:
    """What a site's summary holds beside its density.

    `plan` is the checksum of the plan that it answers. `fingerprint` is a hash of sums that the
    summary shows anyway, and `place` one of the data's path if the site's name came from there.
    """

    plan: str
    stage: Stage
    fingerprint: str
    place: str | None
    min_count: int
    max_ratio: float | None
    strict: bool
    deviances: Array
