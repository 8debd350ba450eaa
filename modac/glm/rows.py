"""Rows as the mathematics sees them: complete, finite and numeric."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from modac.numerics.arrays import Array, Index, runs, taken
from modac.numerics.codes import Codes
from modac.numerics.matrix import RowMatrix
from modac.numerics.number_columns import slab_rows

_VECTORS = ("y", "weights", "offset", "freq", "trials", "copies")


@dataclass(frozen=True)
class Rows:
    """A block of rows.

    `weights` is the product of the frequency weights, variance weights and binomial trials, and
    `y` a proportion where there are trials. The likelihood needs the three apart. A row with
    `copies` stands for so many equal rows of the data, which `weights` and `freq` count already.
    A pass that asks for them gets the rows' `clusters`, in one way or two, and their `partition`.
    The codes of any `absorbed` factors are part of the model, and so always there.
    """

    x: RowMatrix
    y: Array
    weights: Array
    offset: Array
    freq: Array | None = None
    trials: Array | None = None
    copies: Array | None = None
    clusters: tuple[Codes, ...] = ()
    partition: Codes | None = None
    absorbed: tuple[Codes, ...] = ()

    @classmethod
    def stack(cls, blocks: Sequence["Rows"]) -> "Rows":
        """The rows of several blocks in one."""
        if len(blocks) == 1:
            return blocks[0]
        if any(rows.copies is not None for rows in blocks):
            blocks = [r.times(np.ones(len(r))) if r.copies is None else r for r in blocks]
        names = [name for name in _VECTORS if getattr(blocks[0], name) is not None]
        partitions = [rows.partition for rows in blocks if rows.partition is not None]
        return cls(
            RowMatrix.stack([rows.x for rows in blocks]),
            clusters=tuple(map(Codes.stack, zip(*(r.clusters for r in blocks), strict=True))),
            absorbed=tuple(map(Codes.stack, zip(*(r.absorbed for r in blocks), strict=True))),
            partition=Codes.stack(partitions) if partitions else None,
            **{name: np.concatenate([getattr(rows, name) for rows in blocks]) for name in names},
        )

    def __len__(self) -> int:
        return len(self.y)

    def take(self, index: Index) -> "Rows":
        """Select rows by position or mask."""
        vectors = {name: getattr(self, name) for name in _VECTORS}
        return Rows(
            self.x.take(index),
            clusters=tuple(way.take(index) for way in self.clusters),
            absorbed=tuple(factor.take(index) for factor in self.absorbed),
            partition=None if self.partition is None else self.partition.take(index),
            **{name: taken(one, index) for name, one in vectors.items() if one is not None},
        )

    def with_weight(self) -> "Rows":
        """The rows of positive weight."""
        return self if self.weights.all() else self.take(self.weights > 0)

    def times(self, copies: Array) -> "Rows":
        """Each row in place of so many equal ones."""
        freq = copies * (1.0 if self.freq is None else self.freq)
        return replace(self, weights=self.weights * copies, freq=freq, copies=copies)

    def predictor(self, coef: Array) -> Array:
        """The linear predictor, ``X coef + offset``."""
        eta = self.x @ coef
        eta += self.offset
        return eta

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


class SummedWhileRead:
    """Blocks that are summed by `measure` while something else reads them, to save a reading."""

    def __init__(self, blocks: Iterable[Rows], measure: Callable[[Rows], Any]) -> None:
        self._blocks, self._measure = blocks, measure
        self.total: Any = None

    def __iter__(self) -> Iterator[Rows]:
        for rows in self._blocks:
            part = self._measure(rows)
            self.total = part if self.total is None else self.total + part
            yield rows


def in_runs(blocks: Iterable[Rows]) -> Iterator[Rows]:
    """Cut blocks into runs of rows that stay in the processor's cache while they are worked on."""
    for rows in blocks:
        height = rows.x.pass_rows
        yield from [rows] if len(rows) <= height else map(rows.take, runs(len(rows), height))


def used_runs(blocks: Iterable[Rows]) -> Iterator[Rows]:
    """The same runs, with only the rows of positive weight. None is empty."""
    return (rows.with_weight() for rows in in_runs(blocks) if rows.weights.any())


def dense_slabs(blocks: Iterable[Rows]) -> Iterator[tuple[Rows, Array]]:
    """A few rows at a time, beside their design as a plain array, for work on single entries."""
    for rows in blocks:
        bare = replace(rows, x=RowMatrix.of(np.empty((len(rows), 0))))
        for span in runs(len(rows), slab_rows(rows.x.width)):
            x = rows.x.dense(span)
            yield replace(bare.take(span), x=RowMatrix.of(x)), x
