"""A Spark DataFrame, fitted on its executors through Arrow."""

import contextlib
import functools
import itertools
import pickle
import threading
import uuid
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import TaskContext
from pyspark.errors import PySparkException
from pyspark.sql import functions
from pyspark.sql.pandas.types import to_arrow_type

from modac.design.columns.arrow import arrow_frame, unknown_type
from modac.design.encoding.encoder import Encoder
from modac.design.learning.learn import Findings, Scanner
from modac.errors import DataError, ModacError
from modac.sources.base import Execution, progress_bar
from modac.sources.blocks.temporary_file import Spool, Spooled
from modac.sources.engines import workers as engines
from modac.sources.engines.workers import KEY, ORDER
from modac.sources.lazy import LazySource, Marked, Marking
from modac.sources.partitions import check_count, partition_count

_SUMS = "position long, total binary"
# A task keeps this many cells of a partition in memory; a larger one goes to the executor's disk.
_HELD_CELLS = 2**25
_FRAME_CELLS = 2**20


def _column(name: Hashable) -> Any:
    return functions.col("`" + str(name).replace("`", "``") + "`")


def _rereadable(frames: Iterator[pd.DataFrame]) -> Iterable[pd.DataFrame]:
    """Spark hands out a partition once, and a task may need it twice."""
    held, cells = [], 0
    for frame in frames:
        held.append(frame)
        cells += frame.size
        if cells > _HELD_CELLS:
            stored = Spooled(Spool())
            for each in itertools.chain(held, frames):
                stored.append(each)
            return stored
    return held


def _gathered(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Spark's batches are short, and pandas has a cost for every column of every frame."""
    waiting, cells = [], 0
    for batch in batches:
        waiting.append(batch)
        cells += batch.num_rows * batch.num_columns
        if cells >= _FRAME_CELLS:
            yield pa.Table.from_batches(waiting).combine_chunks()
            waiting, cells = [], 0
    if waiting:
        yield pa.Table.from_batches(waiting).combine_chunks()


def _frames(batches: Iterable[pa.RecordBatch], names: list[str]) -> Iterator[pd.DataFrame]:
    row = 0
    for table in _gathered(batches):
        frame = arrow_frame(table, names)
        for name, dtype in frame.dtypes.items():
            if getattr(dtype, "tz", None):  # as in toPandas: the session's clock time, with no zone
                frame[name] = frame[name].dt.tz_localize(None)
        frame.index = pd.RangeIndex(row, row + len(frame))
        row += len(frame)
        yield frame


def _sent(position: int, compute: Callable[[], Any]) -> pa.RecordBatch:
    """A sum, or the error in its place: raised here, Spark would retry it and bury the message."""
    try:
        total = compute()
    except ModacError as error:
        total = error
    blob = pa.array([pickle.dumps(total, pickle.HIGHEST_PROTOCOL)], pa.binary())
    return pa.record_batch([pa.array([position], pa.int64()), blob], ["position", "total"])


def _received(rows: Iterable[tuple[int, bytes]]) -> Iterator[Any]:
    for _, blob in sorted(rows):
        total = pickle.loads(blob)
        if isinstance(total, ModacError):
            raise total
        yield total


def _leaf(
    packed: bytes, names: list[str], column: Hashable, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    context = TaskContext.get()
    index = context.partitionId() if context else 0

    def pieces() -> Iterator[tuple[Hashable, Iterable[pd.DataFrame]]]:
        if column is None:
            yield index, _rereadable(_frames(batches, names))
            return
        parts = (
            pair for frame in _frames(batches, names) for pair in engines.by_label(frame, column)
        )
        for label, run in itertools.groupby(parts, key=lambda pair: pair[0]):
            yield label, _rereadable(part for _, part in run)

    yield _sent(index, lambda: engines.run_packed(packed, pieces(), False))


def _node(table: pa.Table) -> pa.Table:
    rows = list(zip(table["position"].to_pylist(), table["total"].to_pylist(), strict=True))
    batch = _sent(rows[0][0] // engines.FAN_IN, lambda: engines.add_up(_received(rows)))
    # Spark wants back the types that it gave, which a setting makes the large ones.
    return pa.Table.from_batches([batch]).cast(table.select(batch.schema.names).schema)


def _width(frame: Any) -> int:
    """The number of partitions. Spark Connect tells it only by a job, which reads no column."""
    if "connect" not in type(frame).__module__:
        return frame.rdd.getNumPartitions()
    places = frame.select(functions.spark_partition_id().alias("place"))
    return 1 + (places.groupBy().max("place").first()[0] or 0)


def _reduce(
    work: Any, frame: Any, width: int, execution: Execution, column: Hashable = None
) -> Any:
    packed, names = engines.pack(work), frame.columns
    # mapInArrow cannot pass on a name with a dot.
    frame = frame.toDF(*(f"c{index}" for index in range(len(names))))
    sums = frame.mapInArrow(lambda batches: _leaf(packed, names, column, batches), _SUMS)
    while width > engines.FAN_IN:
        sums = sums.groupBy(
            functions.floor(functions.col("position") / engines.FAN_IN)
        ).applyInArrow(_node, _SUMS)
        width = -(-width // engines.FAN_IN)
    return engines.add_up(_received((row[0], bytes(row[1])) for row in _collect(sums, execution)))


def _collect(sums: Any, execution: Execution) -> list[Any]:
    """Collect on the caller's thread, to which Spark ties the job's pool, group and tags."""
    context = vars(sums.sparkSession).get("_sc")
    if context is None:
        return sums.collect()
    tag, finished = f"modac-{uuid.uuid4().hex}", threading.Event()

    def show_progress(bar: Any) -> None:
        tracker, shown = context.statusTracker(), 0
        while not finished.wait(0.5):
            jobs = map(tracker.getJobInfo, context._jsc.sc().statusTracker().getJobIdsForTag(tag))
            stages = (tracker.getStageInfo(i) for job in jobs if job for i in job.stageIds)
            done = sum(stage.numCompletedTasks for stage in stages if stage)
            bar.update(done - shown)
            shown = done

    context.addJobTag(tag)
    with progress_bar(execution, None) as bar, ThreadPoolExecutor(1) as watcher:
        if hasattr(bar, "total"):
            watcher.submit(show_progress, bar)
        try:
            return sums.collect()
        except KeyboardInterrupt:
            context.cancelJobsWithTag(tag)
            raise
        finally:
            finished.set()
            context.removeJobTag(tag)


def _mapped(
    packed: bytes, names: list[str], places: list[int], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    context = TaskContext.get()
    for table in _gathered(batches):
        frames = _frames(table.select(places).to_batches(), names)
        values = [
            engines.unpack(packed)(context and context.partitionId(), frame) for frame in frames
        ]
        added = pa.array(np.concatenate([[], *values]), from_pandas=True)
        yield from table.append_column(f"c{table.num_columns}", added).to_batches()


class SparkFrame:
    in_memory = same_categories = False
    repeatable = same_types = True
    origin = None

    def __init__(self, frame: Any) -> None:
        self.frame, self.columns = frame, list(frame.columns)

    def prepare(self, columns: Sequence[Hashable], execution: Execution) -> None:
        self._execution = replace(execution, title="scanning")
        for field in self.frame.select(*map(_column, columns)).schema:
            try:
                to_arrow_type(field.dataType, timezone="UTC")
            except PySparkException:
                raise unknown_type(field.name, field.dataType.simpleString()) from None

    def glance(self, scanner: Scanner) -> Findings:
        top = self.frame.select(*map(_column, scanner.columns)).limit(1000)
        # These rows have lost their partition, so an error is left for the full scan to locate.
        with contextlib.suppress(ModacError):
            return _reduce(engines.Scanning(scanner), top, 1, self._execution) or Findings()
        return Findings()

    def scan(self, scanner: Scanner) -> Findings:
        frame = self.frame.select(*map(_column, scanner.columns))
        return (
            _reduce(engines.Scanning(scanner), frame, _width(frame), self._execution) or Findings()
        )

    def bind(self, recipe: Encoder, partitions: Any) -> "SparkSource":
        return SparkSource(self.frame, recipe, partitions)

    def mapped(self, function: Any, columns: Sequence[Hashable], name: str) -> Any:
        """The frame with a further column: the numbers that ``function(label, frame)`` gives."""
        if name in self.columns:
            raise DataError(f"The data have a column {name!r} already. Rename it.")
        plain = self.frame.toDF(*(f"c{index}" for index in range(len(self.columns))))
        schema = plain.withColumn(
            f"c{len(self.columns)}", functions.lit(None).cast("double")
        ).schema
        places = [self.columns.index(column) for column in columns]
        work = functools.partial(_mapped, engines.pack(function), list(map(str, columns)), places)
        return plain.mapInArrow(lambda batches: work(batches), schema).toDF(*self.columns, name)


class SparkSource(LazySource):
    ordered = False

    @functools.cached_property
    def _selected(self) -> tuple[Any, int]:
        columns = dict.fromkeys(self.recipe.columns + [self.partitions] * self.named)
        frame = self.data.select(*map(_column, columns))
        return frame, _width(frame)

    @property
    def chosen_by(self) -> str | None:
        return "Spark" if self.partitions is None else None

    def _reduce(self, work: Marking, execution: Execution) -> Marked:
        frame, width = self._selected
        if self.partitions is None:
            return engines.or_refuse(_reduce(work, frame, width, execution))
        return engines.or_refuse(
            _reduce(work, self._regrouped(execution.seed), max(width, 1), execution, KEY)
        )

    def _peek(self, work: Marking, rows: int, execution: Execution) -> Marked | None:
        return _reduce(work, self._selected[0].coalesce(1).limit(rows), 1, execution)

    @property
    def rough_count(self) -> int:
        return partition_count(self.partitions) or self._selected[1]

    def _regrouped(self, seed: int) -> Any:
        """Each partition's rows together and in their first order, cached for the next rounds."""
        seed = 0 if self.named else seed
        if seed not in self._held:
            frame, width = self._selected
            frame = frame.withColumn(ORDER, functions.monotonically_increasing_id())
            if not self.named:
                if self.partitions > engines.MANY_PARTITIONS:
                    check_count(self.partitions, frame.count())
                key = functions.pmod(
                    functions.xxhash64(ORDER, functions.lit(seed % 2**63)),
                    functions.lit(int(self.partitions)),
                )
            elif dict(frame.dtypes)[self.partitions] in ("float", "double"):
                key = functions.nanvl(_column(self.partitions), functions.lit(None))
            else:
                key = _column(self.partitions)
            frame = frame.withColumn(KEY, key).repartition(max(width, 1), KEY)
            frame = frame.sortWithinPartitions(KEY, ORDER).drop(ORDER)
            with contextlib.suppress(PySparkException):  # serverless clusters cache nothing
                frame = frame.persist()
            self._held[seed] = frame
            weakref.finalize(self, _release, frame).atexit = False
        return self._held[seed]


def _release(frame: Any) -> None:
    with contextlib.suppress(Exception):  # the session may have stopped
        frame.unpersist()
