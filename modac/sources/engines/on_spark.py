"""A Spark DataFrame, fitted on its executors through Arrow."""

import contextlib
import functools
import inspect
import pickle
import sys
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
from modac.sources.blocks import store as stores
from modac.sources.blocks.block import Checked, tally_of
from modac.sources.blocks.reading import BlockReader
from modac.sources.blocks.store import Store
from modac.sources.engines import byte_rows, workers
from modac.sources.engines.workers import KEY, ORDER, EngineFrame, EngineSource
from modac.sources.execution import Execution, add_up, progress_bar
from modac.sources.partitions import MANY_PARTITIONS, check_count

_SUMS = "position long, total binary"
# Spark's batches are joined into frames of so many cells.
_FRAME_CELLS = 2**21
# The kinds of what is cached. Tallies lie apart, so that summing them sends no rows to Python.
_BLOCK, _TALLY = 0, 1
# Later versions of Spark need a time zone to convert a type, and version 4.0 takes none.
_TIME_ZONE: dict[str, Any] = (
    {"timezone": "UTC"} if "timezone" in inspect.signature(to_arrow_type).parameters else {}
)


def _quoted(name: Hashable) -> str:
    return "`" + str(name).replace("`", "``") + "`"


def _selected(frame: Any, names: Iterable[Hashable]) -> Any:
    """By name, since each `functions.col` takes a dozen calls to the JVM."""
    return frame.select(*map(_quoted, names))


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


def _index() -> int:
    context = TaskContext.get()
    return context.partitionId() if context else 0


def _scan(
    packed: bytes, names: list[str], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    def compute() -> Findings:
        with workers.at_worker(_index()):
            return workers.unpack(packed)(_index(), _frames(batches, names))

    yield _sent(_index(), compute)


def _encode(
    packed: bytes, names: list[str], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """A partition's blocks as rows of bytes, which Spark can cache. An error takes their place."""
    try:
        with workers.at_worker(_index()):
            for block in workers.unpack(packed)(_index(), _frames(batches, names)):
                yield byte_rows.dump(block.kept_in(Store(sys.maxsize)), _BLOCK)
                yield byte_rows.dump(Checked(tally_of(block), block.checks), _TALLY)
    except ModacError as error:
        yield from (byte_rows.dump(error, kind) for kind in (_BLOCK, _TALLY))


def _cached(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    for value in byte_rows.load(batches):
        if isinstance(value, ModacError):
            raise value
        yield value


def _add_tallies(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    yield _sent(_index(), lambda: add_up(_cached(batches)))


def _work(packed: bytes, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    def compute() -> Checked:
        with workers.at_worker(_index()):
            work, blocks = workers.unpack(packed), _cached(batches)
            if work.reads_again:  # but Spark hands out a partition only once
                store = Store(stores.MEMORY_BUDGET)
                return work(_index(), [block.kept_in(store) for block in blocks])
            return work(_index(), blocks)

    yield _sent(_index(), compute)


def _node(table: pa.Table) -> pa.Table:
    rows = list(zip(table["position"].to_pylist(), table["total"].to_pylist(), strict=True))
    batch = _sent(rows[0][0] // workers.FAN_IN, lambda: add_up(_received(rows)))
    # Spark wants back the types that it gave, which a setting makes the large ones.
    return pa.Table.from_batches([batch]).cast(table.select(batch.schema.names).schema)


def _width(frame: Any) -> int:
    """The number of partitions. Spark Connect tells it only by a job, which reads no column."""
    if "connect" not in type(frame).__module__:
        return frame.rdd.getNumPartitions()
    places = frame.select(functions.spark_partition_id().alias("place"))
    return 1 + (places.groupBy().max("place").first()[0] or 0)


def _on_frames(function: Callable[..., Any], work: Any, frame: Any, schema: str) -> Any:
    """Map ``function(packed work, the columns' names, batches)`` over the frame's partitions."""
    packed, names = workers.pack(work), frame.columns
    # mapInArrow cannot pass on a name with a dot.
    frame = frame.toDF(*(f"c{index}" for index in range(len(names))))
    return frame.mapInArrow(lambda batches: function(packed, names, batches), schema)


def _sum(sums: Any, width: int, execution: Execution) -> Any:
    while width > workers.FAN_IN:
        sums = sums.groupBy(
            functions.floor(functions.col("position") / workers.FAN_IN)
        ).applyInArrow(_node, _SUMS)
        width = -(-width // workers.FAN_IN)
    return add_up(_received((row[0], bytes(row[1])) for row in _collect(sums, execution)))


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
    for table in _gathered(batches):
        frames = _frames(table.select(places).to_batches(), names)
        values = [workers.unpack(packed)(_index(), frame) for frame in frames]
        added = pa.array(np.concatenate([[], *values]), from_pandas=True)
        yield from table.append_column(f"c{table.num_columns}", added).to_batches()


class SparkFrame(EngineFrame):
    def prepare(self, columns: Sequence[Hashable], execution: Execution) -> None:
        self._execution = replace(execution, title="scanning")
        for field in _selected(self.frame, columns).schema:
            try:
                to_arrow_type(field.dataType, **_TIME_ZONE)
            except PySparkException:
                raise unknown_type(field.name, field.dataType.simpleString()) from None

    def glance(self, scanner: Scanner) -> Findings:
        top = _selected(self.frame, scanner.columns).limit(1000)
        # These rows have lost their partition, so an error is left for the full scan to locate.
        with contextlib.suppress(ModacError):
            return self._scanned(scanner, top, 1)
        return Findings()

    def scan(self, scanner: Scanner) -> Findings:
        frame = _selected(self.frame, scanner.columns)
        return self._scanned(scanner, frame, _width(frame))

    def _scanned(self, scanner: Scanner, frame: Any, width: int) -> Findings:
        sums = _on_frames(_scan, workers.Scanning(scanner), frame, _SUMS)
        return _sum(sums, width, self._execution) or Findings()

    def bind(self, encoder: Encoder, partitions: Any) -> "SparkSource":
        return SparkSource(self.frame, encoder, partitions)

    def mapped(self, function: Any, columns: Sequence[Hashable], name: str) -> Any:
        """The frame with a further column: the numbers that ``function(label, frame)`` gives."""
        if name in self.columns:
            raise DataError(f"The data have a column {name!r} already. Rename it.")
        plain = self.frame.toDF(*(f"c{index}" for index in range(len(self.columns))))
        schema = plain.withColumn(
            f"c{len(self.columns)}", functions.lit(None).cast("double")
        ).schema
        places = [self.columns.index(column) for column in columns]
        work = functools.partial(_mapped, workers.pack(function), list(map(str, columns)), places)
        return plain.mapInArrow(lambda batches: work(batches), schema).toDF(*self.columns, name)


class _Cached:
    """A frame of encoded blocks with so many partitions, which Spark caches while this lasts."""

    def __init__(self, frame: Any, width: int) -> None:
        with contextlib.suppress(PySparkException):  # serverless clusters cache nothing
            frame = frame.persist()
        self.frame, self.width = frame, width
        self.blocks = frame.where(f"kind = {_BLOCK}").select("bytes")
        self.tallies = frame.where(f"kind = {_TALLY}").select("bytes")
        weakref.finalize(self, _release, frame).atexit = False


class SparkSource(EngineSource):
    @property
    def chosen_by(self) -> str | None:
        return "Spark" if self.partitions is None else None

    def _encoded(self, reader: BlockReader, execution: Execution) -> _Cached:
        frame = _selected(self.data, (name for name in reader.columns if name != KEY))
        width = _width(frame)
        if self.partitions is not None:
            frame = self._shuffled(frame, max(width, 1), execution.seed)
        # Spark shares a cache between equal plans, so each model's must differ from any other's.
        work = workers.Encoding(reader, token=uuid.uuid4().hex)
        return _Cached(_on_frames(_encode, work, frame, byte_rows.SCHEMA), width)

    def _run(self, work: Any, blocks: _Cached, execution: Execution) -> Checked:
        packed = workers.pack(work)
        sums = blocks.blocks.mapInArrow(lambda batches: _work(packed, batches), _SUMS)
        return _sum(sums, blocks.width, execution)

    def _tally(self, blocks: _Cached, execution: Execution) -> Checked:
        return _sum(blocks.tallies.mapInArrow(_add_tallies, _SUMS), blocks.width, execution)

    def _shuffled(self, frame: Any, width: int, seed: int) -> Any:
        """Each partition's rows together, and in their first order."""
        frame = frame.withColumn(ORDER, functions.monotonically_increasing_id())
        if self.count:
            if self.count > MANY_PARTITIONS:
                check_count(self.count, frame.count())
            hashed = functions.xxhash64(ORDER, functions.lit(seed % 2**63))
            key = functions.pmod(hashed, functions.lit(self.count))
        elif dict(frame.dtypes)[self.partitions] in ("float", "double"):
            key = functions.nanvl(_quoted(self.partitions), functions.lit(None))
        else:
            key = functions.col(_quoted(self.partitions))
        frame = frame.withColumn(KEY, key).repartition(width, KEY)
        return frame.sortWithinPartitions(KEY, ORDER).drop(ORDER)


def _release(frame: Any) -> None:
    with contextlib.suppress(Exception):  # the session may have stopped
        frame.unpersist()
