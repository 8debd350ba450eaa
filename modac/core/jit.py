"""Compilation of numba kernels: late, once, and cached on disk."""

import functools
import threading
from collections.abc import Callable
from typing import Any

_LOCK = threading.Lock()
# Sums may be reordered, which vectorises them; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract"}


def kernel(
    signature: str, *helpers: Callable[..., Any]
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function at its first call, for one signature, without the GIL.

    In `signature`, ``vec`` and ``mat`` are C-ordered float arrays that are only read, and
    ``Vec`` and ``Mat`` are written to; ``index`` is a matrix of int32. One fixed signature keeps read-only inputs, which pandas
    hands out, from causing a second compilation. `helpers` are the plain functions that it calls;
    they must be in its file, whose changes are all that the cache notices.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled: list[Callable[..., Any]] = []

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            if not compiled:
                with _LOCK:
                    if not compiled:
                        compiled.append(_compile(function, signature, helpers))
            return compiled[0](*args)

        return call

    return decorate


def _compile(
    function: Callable[..., Any], signature: str, helpers: tuple[Callable[..., Any], ...]
) -> Callable[..., Any]:
    import numba
    from numba import extending, types

    for helper in helpers:
        extending.register_jitable(fastmath=_FAST_MATH, error_model="numpy")(helper)

    known = {
        "int": types.int64,
        "float": types.float64,
        "vec": types.Array(types.float64, 1, "C", readonly=True),
        "mat": types.Array(types.float64, 2, "C", readonly=True),
        "index": types.Array(types.int32, 2, "C", readonly=True),
        "Vec": types.Array(types.float64, 1, "C"),
        "Mat": types.Array(types.float64, 2, "C"),
    }
    arguments = tuple(known[name] for name in signature.split())
    jit = functools.partial(
        numba.njit, [arguments], nogil=True, fastmath=_FAST_MATH, error_model="numpy"
    )
    try:
        return jit(cache=True)(function)
    except (RuntimeError, OSError):
        # Neither the package's folder nor the user's cache can be written.
        return jit(cache=False)(function)
