"""A plan's subset of a site's rows."""

from collections.abc import Hashable, Sequence

from modac.design.learning.learn import learn_subset
from modac.sites.chosen import Eligible
from modac.sites.local import LocalData
from modac.sources.execution import Execution
from modac.sources.opening import subset_scope


def open_subset(code: str | None, local: LocalData, columns: Sequence[Hashable]) -> Eligible:
    """The site's rows that meet the condition, with these columns."""
    if code is None:
        return Eligible(local.frames(columns))
    scope = subset_scope(code, local.pieces)
    needed = list(dict.fromkeys([*columns, *scope.columns]))
    frames = local.frames(needed)
    local.pieces.prepare(needed, Execution())
    return Eligible(frames, learn_subset(code, scope, local.pieces))
