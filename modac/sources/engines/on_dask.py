"""A Dask DataFrame, fitted on the current client's workers or on Dask's local scheduler."""

import sys
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.callbacks import Callback

from modac.design.encoding.encoder import Encoder
from modac.design.learning.learn import Findings, Scanner
from modac.sources.base import Execution, progress_bar
from modac.sources.engines import workers as engines
from modac.sources.engines.workers import KEY, ORDER
from modac.sources.lazy import LazySource, Marked, Marking
from modac.sources.memory.frames import spread
from modac.sources.partitions import check_count, partition_count


def _client() -> Any:
    distributed = sys.modules.get("distributed")
    try:
        return distributed and distributed.default_client()
    except ValueError:
        return None


def _leaf(packed: bytes, frame: pd.DataFrame, index: int, column: Hashable) -> Any:
    if column is None:
        return engines.run_packed(packed, [(index, [frame])], True)
    # A shuffle delivers rows in any order, and the folds of a cross-validation follow the order.
    frame = frame.iloc[np.argsort(frame[ORDER].to_numpy())]
    return engines.run_packed(
        packed, ((k, [part]) for k, part in engines.by_label(frame, column)), True
    )


def _node(*parts: Any) -> Any:
    return engines.add_up(parts)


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


def _reduce(work: Any, frame: Any, execution: Execution, column: Hashable = None) -> Any:
    token = uuid.uuid4().hex
    packed = dask.delayed(engines.pack(work), name=f"modac-task-{token}", traverse=False)
    leaves = level = [
        dask.delayed(_leaf)(packed, part, index, column, dask_key_name=(f"modac-{token}", index))
        for index, part in enumerate(_partitions(frame))
    ]
    while len(level) > 1:
        level = [
            dask.delayed(_node)(*level[i : i + engines.FAN_IN])
            for i in range(0, len(level), engines.FAN_IN)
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
    frame: pd.DataFrame, count: int | None, seed: int, token: str = "", partition_info: Any = None
) -> pd.DataFrame:
    index = partition_info["number"] if partition_info and partition_info["number"] > 0 else 0
    added = {ORDER: (index << 40) + np.arange(len(frame))}
    if count:
        added[KEY] = (index + np.random.default_rng([seed, index]).permutation(len(frame))) % count
    return pd.concat([frame, pd.DataFrame(added, frame.index)], axis=1)


def _mapped(frame: pd.DataFrame, packed: bytes, name: str, partition_info: Any = None) -> pd.Series:
    values = engines.unpack(packed)(partition_info and partition_info["number"], frame)
    return pd.Series(values, frame.index, name=name)


class DaskFrame:
    in_memory, origin = False, None
    repeatable = same_types = True

    def __init__(self, frame: Any) -> None:
        self.frame, self.columns = frame, list(frame.columns)

    def prepare(self, columns: Sequence[Hashable], execution: Execution) -> None:
        self._execution = replace(execution, title="scanning")
        used = (self.frame[name] for name in columns if self.frame.dtypes[name] == "category")
        self.same_categories = all(column.cat.known for column in used)

    def glance(self, scanner: Scanner) -> Findings:
        return _reduce(
            engines.Scanning(scanner), self.frame[scanner.columns].partitions[0], self._execution
        )

    def scan(self, scanner: Scanner) -> Findings:
        return _reduce(engines.Scanning(scanner), self.frame[scanner.columns], self._execution)

    def bind(self, recipe: Encoder, partitions: Any) -> "DaskSource":
        return DaskSource(self.frame, recipe, partitions)

    def mapped(self, function: Any, columns: Sequence[Hashable], name: str) -> Any:
        """A Dask Series of the numbers that ``function(label, frame)`` gives."""
        chosen, meta = self.frame[list(columns)], pd.Series([], self.frame._meta.index, float, name)
        return chosen.map_partitions(_mapped, engines.pack(function), name, meta=meta)


class DaskSource(LazySource):
    ordered = False

    @property
    def chosen_by(self) -> str | None:
        own = self.partitions is not None or _pieces_given(self.data.expr) == self.data.npartitions
        return None if own else "Dask"

    def _reduce(self, work: Marking, execution: Execution) -> Marked:
        if self.partitions is None:
            return _reduce(work, self.data[self.recipe.columns], execution)
        column = self.partitions if self.named else KEY
        return engines.or_refuse(
            _reduce(work, self._regrouped(column, execution.seed), execution, column)
        )

    def _peek(self, work: Marking, rows: int, execution: Execution) -> Marked | None:
        first = self.data[self.recipe.columns].partitions[0]
        return _reduce(work, first.map_partitions(spread, rows, meta=first._meta), execution)

    @property
    def rough_count(self) -> int:
        return partition_count(self.partitions) or self.data.npartitions

    def _regrouped(self, column: str, seed: int) -> Any:
        client = _client()
        key = 0 if self.named else seed, client and client.id
        if key not in self._held:
            frame = self.data[list(dict.fromkeys(self.recipe.columns + [column] * self.named))]
            count = partition_count(self.partitions)
            if count and count > engines.MANY_PARTITIONS:
                check_count(count, len(frame))
            # Dask names tasks by their content. Two models that shared names would share what
            # they persist, and letting go of one could take it from the other.
            meta, token = _numbered(frame._meta, count, seed), uuid.uuid4().hex
            frame = frame.map_partitions(
                _numbered, count, seed, token, meta=meta, enforce_metadata=False
            )
            frame = frame.shuffle(column)
            self._held.clear()
            # Workers can spill what they keep; the local scheduler would hold it all in memory.
            self._held[key] = frame if client is None else frame.persist()
        return self._held[key]
