"""Add a column of labels to rows that are kept already, as when a later fit names clusters."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.labels import GroupLabels
from modac.design.design import require_columns
from modac.design.encoding.checks import cluster_codes
from modac.design.encoding.encoder import Encoder, row_locator
from modac.design.learning.learn import within
from modac.errors import DataError
from modac.sources.blocks import store as stores
from modac.sources.blocks.block import BlockChecks, EncodedBlock, keep_codes
from modac.sources.blocks.store import Store
from modac.sources.execution import Execution, add_up, in_threads
from modac.sources.streams.queue import RowQueue


def with_labels(
    data: Any,
    encoder: Encoder,
    blocks: Sequence[EncodedBlock],
    names: Sequence[Hashable],
    execution: Execution,
) -> list[EncodedBlock] | None:
    """The blocks with the codes of these columns; None if the rows are not as they were.

    Files that have not changed give their rows in the same order, so only the labels are read.
    Other data are read whole, and compared with the variables that were kept. None is also the
    answer to a fault, since only a reading piece by piece can say where it is.
    """
    of_subset = encoder.subset.columns if encoder.subset else ()
    columns = list(dict.fromkeys([*(of_subset if data.is_fixed else encoder.columns), *names]))
    queue = RowQueue(map(encoder.chosen, _frames(data, columns, execution)))
    store = Store(stores.MEMORY_BUDGET, True)

    def label(pair: tuple[EncodedBlock, list[pd.DataFrame]]) -> EncodedBlock:
        block, parts = pair
        frame, keep = pd.concat(parts) if parts else pd.DataFrame(columns=columns), block.keep()
        is_alike = len(frame) == block.height and len({tuple(p.dtypes) for p in parts}) < 2
        if not (is_alike and (data.is_fixed or _has_rows_of(block, frame))):
            raise DataError("The rows are not those that were kept.")
        found = {name: GroupLabels.of(frame[name], block.piece) for name in names}
        codes = {
            name: keep_codes(cluster_codes(labels, name, keep, row_locator(frame)), store)
            for name, labels in found.items()
        }
        kinds = BlockChecks(0 * block.checks.checksums, {name: found[name].kinds for name in names})
        return replace(block, clusters={**block.clusters, **codes}, checks=block.checks + kinds)

    pairs = ((block, queue.take_parts(block.height)) for block in blocks)
    try:
        labelled = list(in_threads(label, pairs, execution, len(blocks)))
        if queue.rest():
            return None
    except DataError:
        return None
    add_up(block.checks for block in labelled).enforce(None)
    data.check_unchanged()
    return labelled


def _frames(data: Any, columns: list[Hashable], execution: Execution) -> Iterator[pd.DataFrame]:
    for piece in data.pieces(columns, execution):
        for frame in filter(len, data.narrowed(piece, columns).frames):
            with within(piece.label):
                require_columns(frame, columns)
            yield frame[columns]


def _has_rows_of(block: EncodedBlock, frame: pd.DataFrame) -> bool:
    kept = block.variables().frame(block.rows())
    found = frame.take(np.flatnonzero(block.keep())).reset_index(drop=True)
    return not block.size or all(kept[name].equals(found[name]) for name in kept.columns)
