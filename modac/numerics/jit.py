"""Compilation of numba kernels: late, once, and cached on disk."""

import contextlib
import functools
import inspect
import threading
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

_LOCK = threading.Lock()
# Sums may be reordered, which vectorises them; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract"}
# No kernel is called from C, and the wrapper for that takes time to compile.
_OPTIONS: dict[str, Any] = {
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(
    signature: str, *helpers: Callable[..., Any], brief: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function at its first call, for one signature.

    In `signature`, ``vec`` and ``mat`` are C-ordered float arrays that are only read, and ``Vec``
    and ``Mat`` are written to. ``ints`` and ``Ints`` are vectors of int64, and ``codes`` and
    ``Codes`` of int32. A leading ``real`` is a matrix of either precision. A fixed
    signature keeps read-only inputs, which pandas hands out, from causing a second compilation.

    `helpers` are the plain functions that it calls. A kernel releases the GIL unless it is `brief`:
    getting it back is slow.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled: dict[Any, Callable[..., Any]] = {}
        either = signature.startswith("real")

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            precision = args[0].itemsize if either else 8
            if precision not in compiled:
                with _LOCK:
                    if precision not in compiled:
                        compiled[precision] = _compile(
                            function, signature, helpers, precision, brief
                        )
            return compiled[precision](*args)

        return call

    return decorate


def _compile(
    function: Callable[..., Any],
    signature: str,
    helpers: tuple[Callable[..., Any], ...],
    precision: int,
    brief: bool,
) -> Callable[..., Any]:
    import numba
    from numba import extending, types

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return np.errstate(all="ignore")(function)  # compiled code gives no warnings either
    for helper in helpers:
        extending.register_jitable(**_OPTIONS)(helper)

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
    arguments = tuple(known[name] for name in signature.split())
    jit: Any = functools.partial(numba.njit, nogil=not brief, **_OPTIONS)
    with contextlib.suppress(RuntimeError, OSError):  # no cache folder can be written
        # The cache watches only the kernel's own file, so other files' helpers go into its name.
        foreign = [inspect.getsource(h) for h in helpers if h.__module__ != function.__module__]
        function.__qualname__ = f"{function.__name__}_{zlib.crc32(''.join(foreign).encode())}"
        compiled = jit(cache=True)(function)
        try:
            compiled.compile(arguments)
        except Exception:  # a cache that a crash or a full disk has damaged can raise anything
            compiled.recompile()  # which empties it
            compiled.compile(arguments)
        compiled.disable_compile()
        return compiled
    return jit([arguments])(function)
