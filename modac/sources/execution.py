"""How a pass is carried out on this machine: its threads, its progress bar, and its sum."""

import contextlib
import functools
import itertools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from modac.errors import DataError, OptionError
from modac.method.arguments import flag, whole_number

T = TypeVar("T")
Item = TypeVar("Item")

# On items with fewer cells than this, threads spend longer passing the GIL than they gain.
_SMALL_CELLS = 40_000
# The work on a row's response and weights is about that on so many columns.
_COLUMNS_OF_VECTORS = 10
# In bytes. glibc takes no notice of an array of 32 MB or more.
_LARGEST_REUSED = 31 * 2**20


@dataclass(frozen=True)
class Execution:
    """How a pass is carried out. Only `seed`, which splits rows at random, affects a number."""

    threads: int = 1
    seed: int = 0
    progress: bool | None = None
    title: str = "modac"

    @classmethod
    def of(cls, n_jobs: Any = -1, seed: int = 0, progress: Any = None) -> "Execution":
        return cls(_threads(n_jobs), seed, None if progress is None else flag("progress", progress))

    def for_items(self, count: int, rows: int, width: int) -> "Execution":
        """For so many items, with so many rows in all: on one thread, if they are small."""
        is_small = rows * (width + _COLUMNS_OF_VECTORS) < _SMALL_CELLS * count
        return replace(self, threads=1) if is_small else self


def _threads(n_jobs: Any) -> int:
    """The number of threads, with -1 for all usable cores, -2 for all but one, and so on."""
    wanted = "a number of threads, or -1 for all cores"
    if whole_number("n_jobs", n_jobs, wanted, -(2**31)) == 0:
        raise OptionError(f"n_jobs must be {wanted}, not 0.")
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(n_jobs) if n_jobs > 0 else max((usable or 1) + 1 + int(n_jobs), 1)


_stopping = threading.local()


def check_stop() -> None:
    """End a worker's task early if its pass has been abandoned, as by Ctrl-C."""
    event = getattr(_stopping, "event", None)
    if event is not None and event.is_set():
        raise InterruptedError


def in_threads(
    function: Callable[[Item], T],
    items: Iterable[Item],
    execution: Execution,
    total: int | None = None,
) -> Iterator[T]:
    """Yield the results in the items' order, holding only a few at a time."""
    reuse_freed_memory()
    with one_blas_thread(), progress_bar(execution, total) as bar:
        for result in (
            map(function, items)
            if execution.threads == 1
            else _pooled(function, items, execution.threads)
        ):
            bar.update()
            yield result


@functools.cache
def reuse_freed_memory() -> None:
    """Keep glibc from returning a pass's working vectors to the system after each run of rows.

    New pages can cost more than all the arithmetic on them. The allocator keeps free memory up to
    twice the size of the largest array that was ever freed (see M_MMAP_THRESHOLD in mallopt(3)), so
    one is freed here. It is never touched, and so takes no memory.
    """
    np.empty(_LARGEST_REUSED, np.uint8)


def _pooled(function: Callable[[Item], T], items: Iterable[Item], threads: int) -> Iterator[T]:
    stop, remaining = threading.Event(), iter(items)
    pool = ThreadPoolExecutor(threads, "modac", setattr, (_stopping, "event", stop))
    waiting: deque[Future[T]] = deque()
    try:
        while True:
            room = 2 * threads - len(waiting)
            waiting.extend(
                pool.submit(function, item) for item in itertools.islice(remaining, room)
            )
            if not waiting:
                return
            yield waiting.popleft().result()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
        if arrow := sys.modules.get("pyarrow"):  # or it keeps what these threads used, for ever
            arrow.default_memory_pool().release_unused()


def total_of(results: Iterator[Any]) -> Any:
    """Add up in order, so that the sum is the same for any number of threads."""
    if (total := add_up(results)) is None:
        raise DataError("The data have no partitions. Pass at least one piece with rows.")
    return total


def add_up(parts: Iterable[Any]) -> Any:
    """The same, passing over the parts that are None; None if all are."""
    total = None
    try:
        for part in parts:
            if part is not None:
                total = part if total is None else total + part
    finally:
        if isinstance(parts, Generator):  # which ends its threads, also after an error here
            parts.close()
    return total


def length_of(items: Iterable[Any]) -> int | None:
    """For a progress bar, which can do without."""
    return len(items) if isinstance(items, Sized) else None


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own, which must be found too

    return ThreadpoolController()


def blas_threads() -> int:
    """How many threads the user allows BLAS."""
    return min(
        (one["num_threads"] for one in _controller().select(user_api="blas").info()), default=1
    )


_limit_lock = threading.Lock()
_limit_users, _limit = 0, contextlib.ExitStack()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread while ours run. The limit is global, so its users are counted."""
    global _limit_users
    with _limit_lock:
        if not _limit_users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _limit_users += 1
    try:
        yield
    finally:
        with _limit_lock:
            _limit_users -= 1
            if not _limit_users:
                _limit.close()


class _NoBar:
    def update(self, n: int = 1) -> None:
        pass


def progress_bar(execution: Execution, total: int | None) -> contextlib.AbstractContextManager[Any]:
    """A bar on stderr: always, never, or for a person who has waited two seconds."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not (execution.progress or (execution.progress is None and watched)):
        return contextlib.nullcontext(_NoBar())
    from tqdm import tqdm

    delay = 0 if execution.progress else 2
    return tqdm(total=total, desc=execution.title, unit="piece", delay=delay, leave=False)
