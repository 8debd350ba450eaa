"""What Dask and Spark share: the work on one of the engine's partitions, and its sum."""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import cloudpickle
import pandas as pd

from modac.design.learning.learn import Findings, Scanner
from modac.errors import DataError, ModacError, listing
from modac.sources.base import one_blas_thread
from modac.sources.partitions import NO_LABEL, label_codes

FAN_IN = 16
# A random split into more partitions than this is slow enough to count the rows first.
MANY_PARTITIONS = 10_000
# Columns that a shuffle adds: the partition that a row goes to, and its place in the data.
KEY, ORDER = "_modac_key", "_modac_order"


@dataclass(frozen=True)
class Scanning:
    scanner: Scanner

    def __call__(self, label: Hashable, frames: Iterable[pd.DataFrame], whole: bool) -> Findings:
        return sum((self.scanner(label, frame) for frame in frames), Findings())


def pack(work: Callable[..., Any]) -> bytes:
    """Bytes, which no engine looks into, and which a worker unpacks once for all its partitions."""
    return cloudpickle.dumps(work)


unpack = functools.lru_cache(maxsize=2)(cloudpickle.loads)


def run_packed(
    packed: bytes, pieces: Iterable[tuple[Hashable, Iterable[pd.DataFrame]]], whole: bool
) -> Any:
    """The sum over labelled pieces, or None if there are none."""

    def results() -> Iterator[Any]:
        for label, frames in pieces:
            try:
                yield unpack(packed)(label, frames, whole)
            except ModacError:
                raise
            except Exception as error:
                raise DataError(
                    f"Partition {listing([label])} failed on its worker: {error!r}"
                ) from error

    with one_blas_thread():
        return add_up(results())


def add_up(parts: Iterable[Any]) -> Any:
    total = None
    for part in parts:
        if part is not None:
            total = part if total is None else total + part
    return total


def by_label(frame: pd.DataFrame, column: Hashable) -> Iterator[tuple[Hashable, pd.DataFrame]]:
    codes, labels = label_codes(frame[column])
    for code, part in frame.groupby(codes, sort=False):
        yield NO_LABEL if code < 0 else labels[code], part


def or_refuse(total: Any) -> Any:
    if total is None:
        raise DataError("The data have no rows.")
    return total
