"""At the coordinator: from the sites' summaries to results, and to the next round's plan."""

import collections
import itertools
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from modac.combiner import estimate_from
from modac.density import ConfidenceDensity
from modac.errors import FormatError, ModacWarning, OptionError, listing, warn
from modac.fitting.estimate import Estimate
from modac.fitting.mixed_study import next_mixed_round
from modac.fitting.random_effects import without_effects
from modac.fitting.study import Member, SiteMetadata, StudyRound
from modac.matching import checked_densities
from modac.results import DistributedGLMResultsWrapper, wrap
from modac.sites.planning import Plan

SiteSummaries = Iterable[ConfidenceDensity | str | os.PathLike[str]]
_Load = Callable[[Any], ConfidenceDensity]
# Newton's method leaves about the square of its last step, so after one this small it is done.
_NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class _Received:
    origin: str
    density: ConfidenceDensity
    metadata: SiteMetadata

    @property
    def name(self) -> str:
        return str(self.density.label)


def combine(summaries: SiteSummaries) -> DistributedGLMResultsWrapper:
    """At the coordinator: combine one round's summaries. Their order makes no difference.

    Parameters
    ----------
    summaries : list of ConfidenceDensity or of paths

    Returns
    -------
    DistributedGLMResults

    Raises
    ------
    FormatError
        Naming a file that is damaged, repeated, or from another plan or round.

    Warns
    -----
    ModacWarning
        Naming the sites that took part before and are now missing.
    """
    return wrap(Exchange(summaries).estimate)


def next_plan(summaries: SiteSummaries) -> Plan:
    """At the coordinator: make the plan for another round. Repeated, this reaches the pooled MLE.

    Parameters
    ----------
    summaries : list of ConfidenceDensity or of paths
        Those of the round before.

    Returns
    -------
    Plan
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModacWarning)  # `combine` gives them
        return Exchange(summaries).following()


class Exchange:
    """One round's summaries, checked against each other and combined."""

    def __init__(self, summaries: SiteSummaries, load: _Load = ConfidenceDensity.load) -> None:
        given = (
            [summaries]
            if isinstance(summaries, str | os.PathLike | ConfidenceDensity)
            else summaries
        )
        received = [_receive(one, load) for one in given]
        if not received:
            raise OptionError("combine needs at least one summary.")
        _check_one_plan(received)
        _check_no_repeats(received)
        self._received = sorted(
            _with_distinct_names(received), key=lambda r: (r.name, r.metadata.fingerprint)
        )
        self._study_round = received[0].metadata.study_round
        _warn_of_changes(self._study_round, self._received)
        self.estimate: Estimate = estimate_from(
            checked_densities(r.density for r in self._received)
        )

    def following(self) -> Plan:
        first, estimate, study_round = self._received[0].density, self.estimate, self._study_round
        spec, metadata = first._spec, [r.metadata for r in self._received]
        if first._options.method == "meta":
            raise OptionError(
                "method='meta' takes one round. For more, make a plan with method='modac'."
            )
        retreat, mixed = study_round.retreat(metadata), next_mixed_round(estimate, metadata)
        estimate = without_effects(estimate) if estimate.random else estimate
        null = spec.null_model(estimate.combined.totals)
        if retreat is not None:
            point, origin = retreat, study_round.origin
        else:
            point, origin = (
                estimate.solution.coef,
                null if study_round.point is None else study_round.point,
            )
        members = [
            Member(r.name, r.metadata.fingerprint, r.density._sums.info.scale)
            for r in self._received
        ]
        members += _absent(study_round, self._received)
        following = replace(study_round, round=study_round.round + 1, members=tuple(members))
        se = estimate.solution.unscaled_se
        following = replace(following, point=point, origin=origin, unscaled_se=se, mixed=mixed)
        return Plan(spec, first._options, following)

    def advice(self) -> tuple[bool, str]:
        """Whether another round is worth it, and why."""
        convergence = self.estimate.convergence
        reason = None
        if convergence.converged:
            reason = (
                "is not needed: the estimates are within 0.001 standard errors of the pooled MLE"
            )
        elif convergence.separated:
            reason = "will not help: some estimates are infinite. Change the model"
        elif convergence.boundary:
            reason = (
                "will not help: the estimate is on the edge of the link's range. Change the link"
            )
        elif self.estimate.at_rounding_limit:
            reason = "will not help: rounding error limits the result. Centre the variables"
        elif convergence.corrected and not convergence.doubtful:
            reason = (
                "is optional: the curvature check doubts no coefficient, though only another round "
                "can confirm that"
            )
        if reason:
            return False, f"Another round {reason}."
        if np.isinf(convergence.step):
            return True, "Another round is needed: the likelihood is not yet near its maximum."
        if convergence.doubtful:
            return True, f"Another round is worth it for {listing(convergence.doubtful)}."
        if convergence.rounds == 1:
            what = (
                "robust standard errors rest on the sites' own fits"
                if self.estimate.spec.loss.quadratic
                else "estimates can be a standard error or more from the pooled MLE"
            )
            return True, f"Another round is worth it: after one, the {what}."
        moved = f"this one moved the estimates by up to {convergence.step:.2g} standard errors"
        is_newton = self.estimate.spec.loss.kind is not None
        if convergence.step < _NEGLIGIBLE and is_newton and not convergence.moving:
            return False, f"Another round would only confirm the result: {moved}."
        return True, f"Another round is worth it: {moved}."


def loose_densities(
    paths: Sequence[str], found: dict[str, ConfidenceDensity]
) -> list[ConfidenceDensity]:
    """Densities of any origin. Sites' summaries among them are still checked for repeats."""
    received = [_Received(path, one, one._metadata) for path, one in found.items() if one._metadata]
    _check_no_repeats(received)
    found = found | {one.origin: one.density for one in _with_distinct_names(received)}
    return [found[path] for path in paths]


def _receive(given: ConfidenceDensity | str | os.PathLike[str], load: _Load) -> _Received:
    density = given if isinstance(given, ConfidenceDensity) else load(given)
    origin = (
        f"the summary of {density.label!r}"
        if isinstance(given, ConfidenceDensity)
        else os.fspath(given)
    )
    if density._metadata is None:
        raise FormatError(
            f"{origin}: it was not made under a plan. Use modac.combine in Python for such "
            "densities."
        )
    if not density._holds_its_plan:
        raise FormatError(
            f"{origin}: its model is not that of the plan that it names. Ask for it again."
        )
    return _Received(origin, density, density._metadata)


def _check_one_plan(received: list[_Received]) -> None:
    """The file to blame is the one that differs from most; on a tie, from the latest round."""
    counts = collections.Counter(r.metadata.plan for r in received)
    usual = max(
        received,
        key=lambda r: (counts[r.metadata.plan], r.metadata.study_round.round, r.metadata.plan),
    )
    for other in received:
        if other.metadata.plan != usual.metadata.plan:
            mine, theirs = other.metadata.study_round.round, usual.metadata.study_round.round
            what = (
                "another plan than" if mine == theirs else f"round {mine}, not round {theirs} like"
            )
            raise FormatError(
                f"{other.origin}: it answers {what} {usual.origin}. Send that site the current "
                "plan."
            )


def _check_no_repeats(received: list[_Received]) -> None:
    for earlier, one in itertools.combinations(received, 2):
        a, b = earlier.metadata, one.metadata
        # Names that both came from a path, and from different ones, may be equal by chance.
        by_chance = a.place and b.place and a.place != b.place
        if a.fingerprint == b.fingerprint or (one.name == earlier.name and not by_chance):
            why = (
                "the same data as"
                if a.fingerprint == b.fingerprint
                else f"the same site, {one.name!r}, as"
            )
            raise FormatError(
                f"{one.origin}: it comes from {why} {earlier.origin}, which would count that site "
                "twice. Remove one; or, if these are two sites, give each its own --name."
            )


def _with_distinct_names(received: list[_Received]) -> list[_Received]:
    """Tell apart sites whose files happened to have one name."""
    counts = collections.Counter(r.name for r in received)
    if shared := [name for name, count in counts.items() if count > 1]:
        warn(
            f"Several summaries come from files called {listing(shared)}, and count as different "
            "sites. If one only corrects another, remove it.",
            ModacWarning,
        )

    def renamed(one: _Received) -> _Received:
        sums = one.density._sums
        info = replace(sums.info, label=f"{one.name} ({one.metadata.fingerprint[:4]})")
        return replace(one, density=replace(one.density, _sums=replace(sums, info=info)))

    return [renamed(r) if counts[r.name] > 1 else r for r in received]


def _absent(study_round: StudyRound, received: list[_Received]) -> list[Member]:
    known = {member.fingerprint for member in study_round.members}
    # Sites that are not known by their data are matched by name, one for one.
    names = collections.Counter(
        re.sub(r" \(\w{4}\)$", "", r.name) for r in received if r.metadata.fingerprint not in known
    )
    prints, absent = {r.metadata.fingerprint for r in received}, []
    for member in study_round.members:
        if member.fingerprint not in prints:
            names[member.name] -= 1
            absent += [member] * (names[member.name] < 0)
    return absent


def _warn_of_changes(study_round: StudyRound, received: list[_Received]) -> None:
    if absent := [member.name for member in _absent(study_round, received)]:
        warn(
            f"These sites took part before and are now missing: {listing(absent, 100)}. The "
            "results are for the others alone.",
            ModacWarning,
        )
    before = {
        member.name: member.fingerprint for member in study_round.members if member.fingerprint
    }
    if changed := [
        r.name
        for r in received
        if before.get(r.name, r.metadata.fingerprint) != r.metadata.fingerprint
    ]:
        warn(
            f"The data of {listing(changed, 100)} have changed since the round before. The "
            "results are for the new data.",
            ModacWarning,
        )
