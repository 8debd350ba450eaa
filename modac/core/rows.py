"""Rows as the mathematics sees them: complete, finite and numeric."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Rows:
    """A block of rows.

    `weights` is the product of the frequency weights, variance weights and binomial trials, and
    `y` a proportion where there are trials. The likelihood needs the three apart.
    """

    x: Array
    y: Array
    weights: Array
    offset: Array
    freq: Array | None = None
    trials: Array | None = None
    groups: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    def take(self, index: Array | slice) -> "Rows":
        """Select rows by position or mask."""
        parts = {name: part[index] for name, part in vars(self).items() if part is not None}
        return Rows(**parts)

    @property
    def counts(self) -> Array:
        """How many observations each row stands for. As in R, a row of weight 0 is none."""
        return (self.weights > 0) * (1.0 if self.freq is None else self.freq)


class Partition(Protocol):
    """The rows of one partition, which may be read many times within one task."""

    @property
    def label(self) -> Hashable: ...

    @property
    def dropped(self) -> int: ...

    def blocks(self) -> Iterable[Rows]:
        """All rows, in one block or more."""

    def sample(self) -> Rows:
        """The rows that the lasso sees."""


@dataclass(frozen=True)
class HeldPartition:
    """A partition that is one block in memory."""

    label: Hashable
    rows: Rows
    dropped: int = 0

    def blocks(self) -> Iterable[Rows]:
        return (self.rows,)

    def sample(self) -> Rows:
        return self.rows


def slabs(blocks: Iterable[Rows]) -> Iterator[Rows]:
    """Cut blocks into slices that stay in the processor's cache while they are worked on."""
    for rows in blocks:
        size = max(2**17 // max(rows.x.shape[1], 16), 1024)
        for start in range(0, len(rows), size):
            yield rows.take(slice(start, start + size))
