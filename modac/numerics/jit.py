"""Kernels: loops in plain Python that numba compiles once that pays, and caches on disk.

Compiling the kernels of one fit takes several seconds, in which Python could have run a small fit
many times. So a kernel whose code is not in the cache runs as it is written, until the process has
met a large array or has spent `UNCOMPILED_SECONDS` in that way. From then on, every kernel is
compiled at its next call. Both ways give the same numbers, apart from rounding.
"""

import contextlib
import functools
import inspect
import multiprocessing
import os
import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

Function = Callable[..., Any]

# The environment variable that has even the smallest call compiled.
ALWAYS_COMPILE = "MODAC_ALWAYS_COMPILE"
# Enough for a few small fits, and a fraction of the time that compiling their kernels would take.
UNCOMPILED_SECONDS = 2.0
# Python needs some hundredths of a second for one loop over so many numbers, and a fit has dozens.
LARGE_ARRAY = 2**16

# Sums may be reordered, which vectorises them; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract"}
# No kernel is called from C, and the wrapper for that takes time to compile.
_OPTIONS: dict[str, Any] = {
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


@dataclass
class _Process:
    """What this process has done so far, over all kernels."""

    uncompiled_seconds: float = 0.0
    met_large_array: bool = False
    announced: bool = False

    @property
    def compiling_pays(self) -> bool:
        has_waited = self.uncompiled_seconds >= UNCOMPILED_SECONDS
        return has_waited or self.met_large_array or bool(os.environ.get(ALWAYS_COMPILE))


_process = _Process()
_lock = threading.Lock()


def kernel(
    signature: str, *helpers: Function, brief: bool = False
) -> Callable[[Function], "Kernel"]:
    """Make a function a `Kernel`, which is compiled for one signature.

    In `signature`, ``vec`` and ``mat`` are C-ordered float arrays that are only read, and ``Vec``
    and ``Mat`` are written to. ``ints`` and ``Ints`` are vectors of int64, and ``codes`` and
    ``Codes`` of int32. A leading ``real`` is a matrix of either precision. A fixed
    signature keeps read-only inputs, which pandas hands out, from causing a second compilation.

    `helpers` are the plain functions that it calls. A kernel releases the GIL unless it is `brief`:
    getting it back is slow.
    """
    return lambda function: Kernel(function, signature.split(), helpers, brief)


class Kernel:
    """A function that runs compiled if its code is cached or worth making, and else in Python."""

    def __init__(
        self, function: Function, kinds: list[str], helpers: tuple[Function, ...], brief: bool
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.kinds, self.helpers, self.brief = function, kinds, helpers, brief
        # By the bytes in a number of the ``real`` matrix. None records that the cache had no code.
        self._code: dict[int, Function | None] = {}

    def __call__(self, *args: Any) -> Any:
        precision = args[0].itemsize if self.kinds[0] == "real" else 8
        code = self._code.get(precision)
        return code(*args) if code else self._call_without_code(precision, args)

    def _call_without_code(self, precision: int, args: tuple[Any, ...]) -> Any:
        by_kind = list(zip(self.kinds, args, strict=True))
        if any(kind.islower() and np.size(arg) > LARGE_ARRAY for kind, arg in by_kind):
            _process.met_large_array = True
        if code := self._find_code(precision, may_compile=_process.compiling_pays):
            return code(*args)

        outputs = [(arg, arg.copy()) for kind, arg in by_kind if not kind.islower()]
        start = time.thread_time()  # which leaves out the wait for other threads
        try:
            return self.uncompiled(*args)
        except (ArithmeticError, ValueError):
            # Python raises where compiled code goes on with NaN or infinity, as in sqrt(-1).
            for output, before in outputs:
                output[...] = before
        finally:
            _process.uncompiled_seconds += time.thread_time() - start
        self._find_code(precision, may_compile=True)
        return self(*args)

    def uncompiled(self, *args: Any) -> Any:
        """Run in Python. Like compiled code, this gives no warnings, and returns plain numbers."""
        with np.errstate(all="ignore"):
            result = self.function(*args)
        return tuple(map(_plain, result)) if isinstance(result, tuple) else _plain(result)

    def _find_code(self, precision: int, may_compile: bool) -> Function | None:
        with _lock:
            if precision not in self._code or (may_compile and not self._code[precision]):
                self._code[precision] = _load_or_compile(self, precision, may_compile)
            return self._code[precision]


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


class _NotCached(Exception):
    """Stops numba where it finds nothing to load, and would begin to compile."""


def _load_or_compile(kernel: Kernel, precision: int, may_compile: bool) -> Function | None:
    """The kernel's machine code, or None if the cache lacks it and it may not be compiled."""
    import numba
    from numba import extending

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return kernel.uncompiled
    function, arguments = kernel.function, _numba_types(kernel.kinds, precision)
    jit: Any = functools.partial(numba.njit, nogil=not kernel.brief, **_OPTIONS)

    def make(code: Any) -> Function:
        with _before_compiling(code, _announce if may_compile else _refuse):
            code.compile(arguments)
        code.disable_compile()
        return code

    for helper in kernel.helpers:
        extending.register_jitable(**_OPTIONS)(helper)
    # _NotCached aside, these errors mean that no cache folder can be written.
    with contextlib.suppress(_NotCached, RuntimeError, OSError):
        # The cache watches only the kernel's own file, so other files' helpers go into its name.
        foreign = [
            inspect.getsource(h) for h in kernel.helpers if h.__module__ != function.__module__
        ]
        function.__qualname__ = f"{function.__name__}_{zlib.crc32(''.join(foreign).encode())}"
        code = jit(cache=True)(function)
        # numba takes long to get ready for loading, so look first whether there is any file.
        if not may_compile and not any(Path(code.stats.cache_path).glob(f"*{code.__qualname__}*")):
            return None
        try:
            return make(code)
        except _NotCached:
            raise
        except Exception:  # a cache that a crash or a full disk has damaged can raise anything
            code.recompile()  # which empties it
            return make(code)
    return make(jit(function)) if may_compile else None


def _numba_types(kinds: list[str], precision: int) -> tuple[Any, ...]:
    from numba import types

    known = {
        "int": types.int64,
        "float": types.float64,
        "vec": types.Array(types.float64, 1, "C", readonly=True),
        "mat": types.Array(types.float64, 2, "C", readonly=True),
        "real": types.Array(
            types.float32 if precision == 4 else types.float64, 2, "C", readonly=True
        ),
        "ints": types.Array(types.int64, 1, "C", readonly=True),
        "codes": types.Array(types.int32, 1, "C", readonly=True),
        "Codes": types.Array(types.int32, 1, "C"),
        "Ints": types.Array(types.int64, 1, "C"),
        "Vec": types.Array(types.float64, 1, "C"),
        "Mat": types.Array(types.float64, 2, "C"),
    }
    return tuple(known[kind] for kind in kinds)


@contextlib.contextmanager
def _before_compiling(code: Function, action: Callable[[], None]) -> Iterator[None]:
    """Have numba call `action` before it compiles `code`, which it does not on loading it."""
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"] is code:
                action()

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def _refuse() -> None:
    raise _NotCached


def _announce() -> None:
    """Tell a person at a terminal, once. A local cluster's workers share it, and keep quiet."""
    is_worker = multiprocessing.parent_process() is not None
    if _process.announced or is_worker or sys.stderr is None or not sys.stderr.isatty():
        return
    from tqdm import tqdm  # which writes above a progress bar

    _process.announced = True
    tqdm.write(
        "modac is compiling its inner loops for this machine, which takes some seconds.", sys.stderr
    )
