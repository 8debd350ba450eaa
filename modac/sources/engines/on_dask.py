"""A Dask DataFrame, fitted on the current client's workers or on Dask's local scheduler."""

import sys
import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.callbacks import Callback

from modac.design.columns.labels import GroupLabels
from modac.design.encoding.encoder import Encoder
from modac.design.learning.learn import Findings, Scanner
from modac.sources.blocks import store as stores
from modac.sources.blocks.block import Checked, EncodedBlock
from modac.sources.blocks.reading import BlockReader
from modac.sources.blocks.store import NoRoom, Store
from modac.sources.engines import workers
from modac.sources.engines.workers import KEY, ORDER, EngineFrame, EngineSource
from modac.sources.execution import Execution, add_up, in_threads, progress_bar
from modac.sources.partitions import MANY_PARTITIONS, NO_LABEL_KEY, check_count


def _client() -> Any:
    distributed = sys.modules.get("distributed")
    try:
        return distributed and distributed.default_client()
    except ValueError:
        return None


@dataclass(frozen=True)
class _Blocks:
    """The blocks of one of Dask's partitions. Their `size` tells a worker when to spill them."""

    blocks: list[EncodedBlock]
    size: int

    def __sizeof__(self) -> int:
        return self.size


def _scan(packed: bytes, index: int, frame: pd.DataFrame) -> Any:
    with workers.at_worker(index):
        return workers.unpack(packed)(index, [frame])


def _encode(packed: bytes, index: int, frame: pd.DataFrame, shared: Store | None) -> _Blocks:
    """Without a `shared` store the blocks stay in memory, and their worker looks after them."""
    store = shared or Store(sys.maxsize)
    if ORDER in frame:
        # A shuffle delivers rows in any order, and the folds of a cross-validation follow it.
        frame = frame.iloc[np.lexsort((frame[ORDER].to_numpy(), frame[KEY].to_numpy()))]
    with workers.at_worker(index):
        blocks = [block.kept_in(store) for block in workers.unpack(packed)(index, [frame])]
    return _Blocks(blocks, store.size)


def _work(packed: bytes, index: int, kept: _Blocks) -> Any:
    with workers.at_worker(index):
        return workers.unpack(packed)(index, kept.blocks)


def _node(*parts: Any) -> Any:
    return add_up(parts)


def _tick(_: Any) -> None:
    """Marks a finished leaf without keeping its matrices."""


def _partitions(frame: Any) -> list[Any]:
    """Dask's full optimiser would join files once few of their columns are read."""
    planned = type(frame)(frame.expr.simplify().lower_completely())
    return planned.to_delayed(optimize_graph=False)


def _pieces_given(step: Any) -> int | None:
    """How many tables or files the user gave, if the partitions are still exactly those."""
    kinds = {kind.__name__ for kind in type(step).__mro__}
    if "FromPandas" in kinds:
        return 1
    if "ReadParquet" in kinds:
        files = getattr(getattr(step, "_dataset_info", {}).get("ds"), "files", None)
        return files and len(files)
    if "FromDelayed" in kinds:
        return step.npartitions
    given = [_pieces_given(inner) for inner in step.dependencies()]
    if not given or None in given or kinds.isdisjoint(("Blockwise", "Concat")):
        return None
    return (sum if "Concat" in kinds else max)(filter(None, given))


def _each(function: Callable[..., Any], work: Any, parts: Sequence[Any], *rest: Any) -> list[Any]:
    """``function(packed work, index, part, *rest)`` for each part, under names of their own.

    Dask would name tasks by their content. Two models would then share what they persist, and
    letting go of one could take it from the other.
    """
    token = uuid.uuid4().hex
    packed = dask.delayed(workers.pack(work), name=f"modac-task-{token}", traverse=False)
    return [
        dask.delayed(function)(packed, index, part, *rest, dask_key_name=(f"modac-{token}", index))
        for index, part in enumerate(parts)
    ]


def _sum(leaves: list[Any], execution: Execution) -> Any:
    level = leaves
    while len(level) > 1:
        level = [
            dask.delayed(_node)(*level[i : i + workers.FAN_IN])
            for i in range(0, len(level), workers.FAN_IN)
        ]
    client = _client()
    with progress_bar(execution, len(leaves)) as bar:
        if client is None:
            keys = {leaf.key for leaf in leaves}
            with Callback(posttask=lambda key, *_: bar.update(key in keys)):
                return level[0].compute(num_workers=execution.threads)
        ticks = [dask.delayed(_tick)(leaf) for leaf in leaves] if hasattr(bar, "total") else []
        futures = client.compute([level[0], *ticks])
        try:
            for future in sys.modules["distributed"].as_completed(futures[1:]):
                future.result()
                bar.update()
            return futures[0].result()
        finally:
            client.cancel(futures)


def _numbered(
    frame: pd.DataFrame, split: str | int, seed: int, token: str = "", partition_info: Any = None
) -> pd.DataFrame:
    """Add each row's place in the data, and its partition: by a column, or one of so many."""
    index = partition_info["number"] if partition_info and partition_info["number"] > 0 else 0
    if isinstance(split, str):
        labels = GroupLabels.of(frame[split])
        keys = np.append(labels.keys, NO_LABEL_KEY)[labels.codes].view(np.int64)
    else:
        keys = (index + np.random.default_rng([seed, index]).permutation(len(frame))) % split
    added = {ORDER: (index << 40) + np.arange(len(frame)), KEY: keys}
    return pd.concat([frame, pd.DataFrame(added, frame.index)], axis=1)


def _mapped(frame: pd.DataFrame, packed: bytes, name: str, partition_info: Any = None) -> pd.Series:
    values = workers.unpack(packed)(partition_info and partition_info["number"], frame)
    return pd.Series(values, frame.index, name=name)


class DaskFrame(EngineFrame):
    def prepare(self, columns: Sequence[Hashable], execution: Execution) -> None:
        self._execution = replace(execution, title="scanning")
        used = (self.frame[name] for name in columns if self.frame.dtypes[name] == "category")
        self.same_categories = all(column.cat.known for column in used)

    def glance(self, scanner: Scanner) -> Findings:
        return self._scanned(scanner, self.frame[scanner.columns].partitions[0])

    def scan(self, scanner: Scanner) -> Findings:
        return self._scanned(scanner, self.frame[scanner.columns])

    def _scanned(self, scanner: Scanner, frame: Any) -> Findings:
        return _sum(_each(_scan, workers.Scanning(scanner), _partitions(frame)), self._execution)

    def bind(self, encoder: Encoder, partitions: Any) -> "DaskSource":
        return DaskSource(self.frame, encoder, partitions)

    def mapped(self, function: Any, columns: Sequence[Hashable], name: str) -> Any:
        """A Dask Series of the numbers that ``function(label, frame)`` gives."""
        chosen, meta = self.frame[list(columns)], pd.Series([], self.frame._meta.index, float, name)
        return chosen.map_partitions(_mapped, workers.pack(function), name, meta=meta)


@dataclass(frozen=True)
class _Encoded:
    """Each partition's blocks: at the workers of a `client`, kept here, or still to be computed."""

    parts: Sequence[Any]
    client: str | None = None
    is_here: bool = False


class DaskSource(EngineSource):
    frames_are_whole = True

    @property
    def chosen_by(self) -> str | None:
        own = self.partitions is not None or _pieces_given(self.data.expr) == self.data.npartitions
        return None if own else "Dask"

    def _encoded(self, reader: BlockReader, execution: Execution) -> _Encoded:
        frame = self.data[[name for name in reader.columns if name != KEY]]
        if self.partitions is not None:
            frame = self._shuffled(frame, execution.seed)
        work, parts = workers.Encoding(reader), _partitions(frame)
        if client := _client():
            return _Encoded(client.persist(_each(_encode, work, parts, None)), client.id)
        # Dask's local scheduler would hold all in memory, so a store of our own takes the blocks.
        store = dask.delayed(Store(stores.MEMORY_BUDGET, True), f"modac-store-{uuid.uuid4().hex}")
        options = {"scheduler": "threads", "num_workers": execution.threads}
        try:
            return _Encoded(
                dask.compute(*_each(_encode, work, parts, store), **options), None, True
            )
        except NoRoom:
            return _Encoded(_each(_encode, work, parts, None))

    def _is_alive(self, blocks: _Encoded) -> bool:
        """Dask computes a lost worker's blocks again, but not those of a restarted cluster."""
        client = _client()
        if blocks.client is None or client is None or client.id != blocks.client:
            return blocks.client is None
        futures = sys.modules["distributed"].futures_of(list(blocks.parts))
        return all(future.status not in ("cancelled", "error") for future in futures)

    def _run(self, work: Any, blocks: _Encoded, execution: Execution) -> Checked:
        if not blocks.is_here:
            return _sum(_each(_work, work, blocks.parts), execution)
        numbered = list(enumerate(part.blocks for part in blocks.parts))
        return add_up(in_threads(lambda part: work(*part), numbered, execution, len(numbered)))

    def _shuffled(self, frame: Any, seed: int) -> Any:
        if self.count and self.count > MANY_PARTITIONS:
            check_count(self.count, len(frame))
        split, token = self.count or self.partitions, uuid.uuid4().hex
        meta = _numbered(frame._meta, 1, seed)
        frame = frame.map_partitions(
            _numbered, split, seed, token, meta=meta, enforce_metadata=False
        )
        return frame.shuffle(KEY)
