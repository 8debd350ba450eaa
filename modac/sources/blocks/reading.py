"""From the frames of a piece of the data to encoded blocks."""

import contextlib
import functools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.labels import GroupLabels
from modac.design.design import require_columns
from modac.design.encoding.checks import cluster_codes
from modac.design.encoding.encoder import Encoder, row_locator
from modac.design.encoding.variables import Variables
from modac.design.learning.learn import within
from modac.design.subset import OUTSIDE
from modac.errors import DataError, ModacError
from modac.numerics.arrays import Array, runs
from modac.numerics.codes import Codes
from modac.sources.blocks.block import BlockChecks, EncodedBlock, checksums_of
from modac.sources.blocks.partition_table import PartitionTable
from modac.sources.blocks.sizes import read_rows
from modac.sources.execution import check_stop
from modac.sources.partitions import NO_LABEL, NO_LABEL_KEY


@dataclass(frozen=True)
class Piece:
    """`frames` can be read many times. `whole` says that they are in memory anyway."""

    label: Hashable
    frames: Iterable[pd.DataFrame]
    whole: bool = False


@dataclass(frozen=True)
class Bundle:
    """Many tiny pieces in one frame, since pandas has a cost for every frame.

    `frames` is that one frame, with the rows of all `pieces` in turn: `sizes` of each.
    """

    pieces: Sequence[Piece]
    sizes: Sequence[int]
    frames: Iterable[pd.DataFrame]


@dataclass(frozen=True)
class BlockReader:
    """Encodes frames, with the codes of their partitions and `clusters`.

    Without a `partition_column`, each piece is a partition. Rows that may differ in another
    reading need `checksums`.
    """

    encoder: Encoder
    partition_column: Hashable = None
    clusters: tuple[Hashable, ...] = ()
    checksums: bool = False

    @property
    def columns(self) -> list[Hashable]:
        partition = [] if self.partition_column is None else [self.partition_column]
        return list(dict.fromkeys([*self.encoder.columns, *partition, *self.clusters]))

    def blocks(self, piece: Piece | Bundle, position: int = 0) -> Iterator[EncodedBlock]:
        """At least one block. `position` is the number of pieces before this one."""
        if isinstance(piece, Piece):
            # Unlike a loop, `map` holds on to no block while the next one is read.
            encode = functools.partial(self.block, piece=piece.label, position=position)
            chosen = functools.partial(self._chosen, piece=piece.label)
            yield from map(encode, self._in_blocks(map(chosen, piece.frames)))
            return
        # The pieces one by one can say where a fault is.
        with contextlib.suppress(ModacError):
            (frame,) = piece.frames
            labels = [one.label for one in piece.pieces]
            return (yield self._block(*self._chosen_of(frame, piece.sizes), labels, position))
        for k, one in enumerate(piece.pieces):
            yield from self.blocks(one, position + k)

    def _chosen(self, frame: pd.DataFrame, piece: Hashable) -> pd.DataFrame:
        with within(piece):
            return self.encoder.chosen(frame)

    def _chosen_of(
        self, frame: pd.DataFrame, sizes: Sequence[int]
    ) -> tuple[pd.DataFrame, Sequence[int]]:
        """A bundle's rows in the subset, and how many of them each of its pieces has."""
        if self.encoder.subset is None:
            return frame, sizes
        stays = self.encoder.subset.membership(frame) != OUTSIDE
        pieces = np.repeat(np.arange(len(sizes)), sizes)
        return frame[stays], np.bincount(pieces[stays], minlength=len(sizes)).tolist()

    def block(self, frame: pd.DataFrame, piece: Hashable = None, position: int = 0) -> EncodedBlock:
        with within(piece):
            return self._block(frame, [len(frame)], [piece], position)

    def _block(
        self, frame: pd.DataFrame, sizes: Sequence[int], pieces: Sequence[Hashable], position: int
    ) -> EncodedBlock:
        """The block of a frame that has so many rows of each of these pieces."""
        if not len(frame):
            frame = pd.DataFrame(columns=self.columns, dtype=float)
        require_columns(frame, self.columns)
        piece, column = pieces[0], self.partition_column
        named = dict.fromkeys(self.clusters if column is None else (column, *self.clusters))
        labels = {name: GroupLabels.of(frame[name], piece) for name in named}
        among, names = None, pieces
        if column is None:
            keys = position + np.arange(len(pieces), dtype=np.uint64)
            of_all = Codes(np.repeat(np.arange(len(pieces), dtype=np.int32), sizes), keys)
        else:
            of_all, names, among = self._partitions(labels[column])
        encoded = self.encoder.encode(frame, among=among)
        rows, keep = encoded.rows, encoded.keep
        partition = of_all if keep.all() else Codes(of_all.codes[keep], of_all.keys)
        dropped = np.bincount(of_all.codes[~keep], minlength=len(names))
        locate = row_locator(frame)
        clusters = {name: cluster_codes(labels[name], name, keep, locate) for name in self.clusters}
        kinds = {name: found.kinds for name, found in labels.items()}
        kinds |= {name: found.in_piece(piece) for name, found in encoded.kinds.items()}
        return EncodedBlock(
            piece=piece,
            height=len(frame),
            size=len(rows),
            rows=_giving(rows),
            keep=_giving(keep),
            variables=functools.partial(Variables.of, self.encoder, encoded),
            partition=_giving(partition),
            table=functools.cache(lambda: PartitionTable.of(rows, partition, names, dropped)),
            clusters={name: _giving(codes) for name, codes in clusters.items()},
            checks=BlockChecks(checksums_of(rows) if self.checksums else np.zeros(0), kinds),
        )

    def _partitions(self, found: GroupLabels) -> tuple[Codes, Any, Array | None]:
        """All rows' partitions, their labels, and the mask of the rows that have one."""
        has_label = found.codes >= 0
        if has_label.all():
            return Codes(found.codes, found.keys), found.labels, None
        if self.encoder.missing == "raise":
            raise DataError("the partition label is missing. Fill it in, or pass missing='drop'.")
        codes = np.where(has_label, found.codes, np.int32(len(found.keys)))
        keys = np.append(found.keys, NO_LABEL_KEY)
        return Codes(codes, keys), [*found.labels, NO_LABEL], has_label

    def _in_blocks(self, frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """The frames, with long ones cut and short ones joined; or one empty frame."""
        design = self.encoder.design
        height = read_rows(max(len(self.encoder.columns), design.row_entries))
        # Joining copies the rows, which pays only for short frames.
        joined, waiting, held = height // 4, list[pd.DataFrame](), 0
        has_rows = False
        for frame in frames:
            for span in runs(len(frame), height * 3 // 2):
                check_stop()
                part, has_rows = frame.iloc[span], True
                if waiting and (held + len(part) > joined or not _alike(waiting[0], part)):
                    yield _joined(waiting)
                    held = 0
                waiting.append(part)
                held += len(part)
                if held >= joined:
                    yield _joined(waiting)
                    held = 0
            frame = part = None  # or they would be held while the next frame is read
        if waiting or not has_rows:
            yield _joined(waiting) if waiting else pd.DataFrame()


@dataclass(frozen=True)
class ReadAgain:
    """The blocks of a piece that are not kept, and so are encoded whenever they are read."""

    reader: BlockReader
    piece: Piece | Bundle
    position: int = 0

    def __iter__(self) -> Iterator[EncodedBlock]:
        return self.reader.blocks(self.piece, self.position)


def _giving(value: Any) -> Any:
    return lambda: value


def _alike(a: pd.DataFrame, b: pd.DataFrame) -> bool:
    """Frames of other dtypes stay apart: joining them could turn numbers into objects."""
    return a.columns.equals(b.columns) and list(a.dtypes) == list(b.dtypes)


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """The frames as one. The list is emptied, so that it holds on to none."""
    joined = frames[0] if len(frames) == 1 else pd.concat(frames)
    frames.clear()
    return joined
