"""Levels that the sites' scans spell in different ways."""

import collections
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from modac.errors import DataError, ModacWarning, listing, warn


def plain_spelling(text: Any) -> str:
    """Without case, accents, spaces and the marks that join words. Signs, as in ``ER+``, stay."""
    letters = unicodedata.normalize("NFKD", str(text).casefold())
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub(r"[\s_]|(?<=[^\W\d])[-.](?=[^\W\d])", "", bare)


def check_spellings(code: str, levels: Mapping[str, Sequence[Any]]) -> None:
    """`levels` are each site's. Spellings that one site has side by side are different levels."""
    spellings: dict[str, dict[Any, list[str]]] = collections.defaultdict(dict)
    for site, own in levels.items():
        for level in own:
            spellings[plain_spelling(level)].setdefault(level, []).append(site)
    clashes = [
        " and ".join(f"{listing([level])} at {listing(sites, 3)}" for level, sites in found.items())
        for found in spellings.values()
        if len(found) > 1 and len(set().union(*found.values())) == sum(map(len, found.values()))
    ]
    if clashes:
        raise DataError(
            f"The sites spell the levels of {code!r} differently: {'; '.join(clashes[:5])}. Ask "
            "them to agree, and to scan again. If these are different levels, declare them all."
        )
    counts = collections.Counter(level for own in levels.values() for level in own)
    apart = [
        site for site, own in levels.items() if len(own) > 1 and all(counts[v] == 1 for v in own)
    ]
    # Where every one of many sites has levels of its own, as with wards, that is meant.
    if apart and len(levels) > 1 and (len(apart) < len(levels) or len(levels) == 2):
        warn(
            f"{listing(apart)} and the other sites have no level of {code!r} in common: "
            f"{listing([apart[0]])} has {listing(levels[apart[0]], 5)}. If these are other words "
            "for the same levels, ask the sites to agree.",
            ModacWarning,
        )
