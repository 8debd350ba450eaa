"""What all sources share whose rows are not in memory, and are built anew in every pass."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from modac.design.recipe import Recipe
from modac.design.scope import no_column
from modac.sources.frames import refuse_arrays
from modac.sources.labels import partition_count


@dataclass(frozen=True, eq=False)
class LazySource:
    """`data` has `columns`. `_regrouped` holds its rows as `partitions` asks for them, by seed."""

    data: Any
    recipe: Recipe
    partitions: Any
    _regrouped: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        refuse_arrays({"partitions": self.partitions})
        partition_count(self.partitions)

    @property
    def repeatable(self) -> bool:
        return True

    @property
    def named(self) -> bool:
        return isinstance(self.partitions, str)

    def with_groups(self, groups: Any) -> Self:
        refuse_arrays({"groups": groups})
        if groups not in self.data.columns:
            raise no_column(groups, self.data.columns, "groups")
        return replace(self, recipe=replace(self.recipe, groups=groups))
