"""Who has answered: sites that are repeated, new, missing or changed."""

import collections
import itertools
import re
from dataclasses import dataclass, replace

from modac.density import ConfidenceDensity
from modac.errors import FormatError, ModacWarning, listing, warn
from modac.fitting.studies.rounds import Member, SiteMetadata, StudyRound
from modac.sites.spellings import plain_spelling


@dataclass(frozen=True)
class Received:
    origin: str
    density: ConfidenceDensity
    metadata: SiteMetadata

    @property
    def name(self) -> str:
        return str(self.density.label)


def check_no_repeats(received: list[Received]) -> None:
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


def with_distinct_names(received: list[Received]) -> list[Received]:
    """Tell apart sites whose files happened to have one name."""
    counts = collections.Counter(r.name for r in received)
    if shared := [name for name, count in counts.items() if count > 1]:
        warn(
            f"Several summaries come from files called {listing(shared)}, and count as different "
            "sites. If one only corrects another, remove it.",
            ModacWarning,
        )

    def renamed(one: Received) -> Received:
        sums = one.density._sums
        info = replace(sums.info, label=f"{one.name} ({one.metadata.fingerprint[:4]})")
        return replace(one, density=replace(one.density, _sums=replace(sums, info=info)))

    return [renamed(r) if counts[r.name] > 1 else r for r in received]


def absent_members(study_round: StudyRound, received: list[Received]) -> list[Member]:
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


def warn_of_changes(study_round: StudyRound, received: list[Received]) -> None:
    if absent := [member.name for member in absent_members(study_round, received)]:
        warn(
            f"These sites took part before and are now missing: {listing(absent, 100)}. The "
            "results are for the others alone.",
            ModacWarning,
        )
    _warn_of_newcomers(study_round, received)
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


def _warn_of_newcomers(study_round: StudyRound, received: list[Received]) -> None:
    names, prints = (
        {getattr(m, key) for m in study_round.members} for key in ("name", "fingerprint")
    )
    new = [r.name for r in received if r.name not in names and r.metadata.fingerprint not in prints]
    if new and study_round.round > 1:
        warn(
            f"These sites are new since the round before: {listing(new, 100)}. The results count "
            "them. If one only resends another site's rows, remove one of the two.",
            ModacWarning,
        )
    alike = collections.defaultdict(list)
    for one in received:
        alike[plain_spelling(one.name)].append(one.name)
    for found in (found for found in alike.values() if len(found) > 1):
        warn(
            f"The sites {listing(found)} have nearly the same name. If they are one site, remove "
            "all but its last summary.",
            ModacWarning,
        )
