"""Rows as the mathematics sees them: complete, finite and numeric."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Rows:
    """A block of rows.

    `weights` is the product of the frequency weights, variance weights and binomial trials, and
    `y` a proportion where there are trials. The likelihood needs the three apart. A row with
    `copies` stands for so many equal rows of the data, which `weights` and `freq` count already.
    `groups` has a column of cluster ids for each way of clustering, and one for two ways together.
    """

    x: Any  # a C-ordered array, except in tasks that ask for compact rows
    y: Array
    weights: Array
    offset: Array
    freq: Array | None = None
    trials: Array | None = None
    groups: Array | None = None
    copies: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    def take(self, index: Array | slice) -> "Rows":
        """Select rows by position or mask."""
        parts = {name: part[index] for name, part in vars(self).items() if part is not None}
        return Rows(**parts)

    def times(self, copies: Array) -> "Rows":
        """Each row in place of so many equal ones."""
        freq = copies * (1.0 if self.freq is None else self.freq)
        return replace(self, weights=self.weights * copies, freq=freq, copies=copies)

    @property
    def represented(self) -> int:
        """The number of the data's rows that these stand for."""
        return len(self) if self.copies is None else int(self.copies.sum())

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

    @property
    def blocks(self) -> Iterable[Rows]:
        """All rows, in one block or more. It can be iterated over many times."""

    def sample(self) -> Rows:
        """The rows that the lasso sees."""


@dataclass(frozen=True)
class HeldPartition:
    """A partition that is one block in memory."""

    label: Hashable
    rows: Rows
    dropped: int = 0

    @property
    def blocks(self) -> Iterable[Rows]:
        return (self.rows,)

    def sample(self) -> Rows:
        return self.rows


@dataclass(frozen=True)
class Mapped:
    """Blocks that are changed as they are read, each time they are read."""

    change: Callable[[Rows], Rows]
    blocks: Iterable[Rows]

    def __iter__(self) -> Iterator[Rows]:
        return map(self.change, self.blocks)


def mapped(change: Callable[[Rows], Rows], blocks: Iterable[Rows]) -> Iterable[Rows]:
    """Change blocks that are held once, and those that are streamed on every reading."""
    return tuple(map(change, blocks)) if isinstance(blocks, tuple) else Mapped(change, blocks)


@dataclass(frozen=True)
class MappedPartition:
    """A partition whose rows are changed as they are read."""

    inner: Partition
    change: Callable[[Rows], Rows]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    @property
    def blocks(self) -> Iterable[Rows]:
        return mapped(self.change, self.inner.blocks)

    def sample(self) -> Rows:
        return self.change(self.inner.sample())


class Tap:
    """Blocks that are summed by `measure` while something else reads them, to save a reading."""

    def __init__(self, blocks: Iterable[Rows], measure: Callable[[Rows], Any]) -> None:
        self._blocks, self._measure = blocks, measure
        self.total: Any = None

    def __iter__(self) -> Iterator[Rows]:
        for rows in self._blocks:
            part = self._measure(rows)
            self.total = part if self.total is None else self.total + part
            yield rows


def spread_places(n: int, size: int) -> Array:
    """Positions among n that are evenly spread, with a jitter so that no period is picked out."""
    places = (np.arange(size) + np.random.default_rng(0).random(size)) * (n / size)
    return places.astype(int).clip(max=n - 1)


def slab_rows(p: int) -> int:
    return max(2**17 // max(p, 16), 1024)


def slabs(blocks: Iterable[Rows]) -> Iterator[Rows]:
    """Cut blocks into slices that stay in the processor's cache while they are worked on."""
    for rows in blocks:
        size = slab_rows(rows.x.shape[1])
        for start in range(0, len(rows), size):
            yield rows.take(slice(start, start + size))
