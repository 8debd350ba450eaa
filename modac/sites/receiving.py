"""Opening the sites' summaries, and checking that they answer one plan."""

import collections
import os
from collections.abc import Callable, Sequence
from typing import Any

from modac.density import ConfidenceDensity
from modac.errors import (
    FormatError,
)
from modac.sites.membership import (
    Received,
    check_no_repeats,
    with_distinct_names,
)

Loader = Callable[[Any], ConfidenceDensity]


def loose_densities(
    paths: Sequence[str], found: dict[str, ConfidenceDensity]
) -> list[ConfidenceDensity]:
    """Densities of any origin. Sites' summaries among them are still checked for repeats."""
    received = [Received(path, one, one._metadata) for path, one in found.items() if one._metadata]
    check_no_repeats(received)
    found = found | {one.origin: one.density for one in with_distinct_names(received)}
    return [found[path] for path in paths]


def receive(given: ConfidenceDensity | str | os.PathLike[str], load: Loader) -> Received:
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
    agenda, models = density._metadata.study_round.agenda, (density, *density._also)
    listed = list(agenda.formulas) if agenda else [density._spec.formula]
    if not all(one._holds_its_plan for one in models) or listed != [
        one._spec.formula for one in models
    ]:
        raise FormatError(
            f"{origin}: its model is not that of the plan that it names. Ask for it again."
        )
    return Received(origin, density, density._metadata)


def check_one_plan(received: list[Received]) -> None:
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
