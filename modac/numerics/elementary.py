"""exp, log and the scaled error function of long vectors, several times as quick as NumPy's.

Most processors run a library's function on one number at a time. These loops sum a series to full
precision instead, which the compiler does for several numbers at once. Short vectors, and those
with a value outside a loop's range, go to NumPy or SciPy.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from modac.numerics.arrays import Array
from modac.numerics.jit import kernel

# A shorter vector gains too little to be worth the loading of compiled code.
_LEAST_SIZE = 2**13
# A table of counts costs little beside the rows if there are so many rows for each entry.
_ROWS_PER_COUNT = 16

LN_2, LOG2_E = math.log(2), 1 / math.log(2)
# The layout of a float64: its exponent is stored with this bias, above so many bits.
EXPONENT_BIAS, FRACTION_BITS = 1023, 52
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Within these, an exponential and a logarithm's argument are normal numbers.
_LARGEST_EXPONENT, _LEAST_NUMBER, _LARGEST_NUMBER = 700.0, 1e-300, 1e300

# Taylor coefficients, highest first. Those of exp(x) serve for |x| <= log(2) / 2.
EXP_TERMS = 13
EXP_SERIES = np.array([1 / math.factorial(k) for k in reversed(range(EXP_TERMS))])
# Those of log((1 + z) / (1 - z)) / z, in z squared, serve for |z| <= 3 - 2 sqrt(2).
LOG_TERMS = 10
LOG_SERIES = np.array([2 / (2 * k + 1) for k in reversed(range(LOG_TERMS))])
# (1 + 2x) erfcx(x) is nearly constant, and close to a polynomial in t = (x - k) / (x + k) for
# this k (Shepherd and Laframboise, 1981).
_ERFCX_MIDDLE, _ERFCX_TERMS = 3.75, 22


def _erfcx_series() -> Array:
    """That polynomial's coefficients, highest first, by interpolation at Chebyshev's points."""

    def scaled(t: Any) -> Any:
        x = _ERFCX_MIDDLE * (1 + t) / (1 - t)
        return (1 + 2 * x) * special.erfcx(x)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, _ERFCX_TERMS - 1))[::-1].copy()


_ERFCX_SERIES = _erfcx_series()


def exp(x: Array) -> Array:
    return _by_loop(_exp, np.exp, x)


def log(x: Array) -> Array:
    return _by_loop(_log, np.log, x, 0.0)


def log1p(x: Array) -> Array:
    """``log(1 + x)``, which keeps the digits of a small x."""
    return _by_loop(_log, np.log1p, x, 1.0)


def erfcx(x: Array) -> Array:
    """``exp(x^2) erfc(x)``."""
    return _by_loop(_erfcx, special.erfcx, x)


def of_counts(function: Callable[[Array], Array], y: Array) -> Array:
    """``function(y)``, which may have several lines. Small counts repeat, and so are looked up."""
    top = int(min(y.max(initial=0.0), len(y) // _ROWS_PER_COUNT))
    counts = y.clip(0, top).astype(np.intp)
    values = function(np.arange(top + 1.0)).take(counts, axis=-1)
    if (is_other := counts != y).any():
        values[..., is_other] = function(y[is_other])
    return values


def _by_loop(
    loop: Callable[..., int], library: Callable[[Array], Array], x: Array, *arguments: float
) -> Array:
    """`loop` fills in its last argument, and counts the values that are outside its range."""
    if np.size(x) >= _LEAST_SIZE:
        out = np.empty(x.shape)
        if not loop(np.ascontiguousarray(x, dtype=float).ravel(), *arguments, out.ravel()):
            return out
    return library(x)


@kernel("vec Vec")
def _exp(x: Array, out: Array) -> int:
    """``2^power exp(rest)``, with a whole power that leaves ``|rest| <= log(2) / 2``."""
    outside = 0
    for i in range(len(x)):
        is_inside = abs(x[i]) <= _LARGEST_EXPONENT
        outside += not is_inside
        value = x[i] if is_inside else 0.0
        power = np.floor(value * LOG2_E + 0.5)
        rest = value - power * LN_2
        series = 0.0
        for k in range(EXP_TERMS):  # Horner's rule
            series = series * rest + EXP_SERIES[k]
        bits_of_power = np.int64((np.int64(np.int32(power)) + EXPONENT_BIAS) << FRACTION_BITS)
        out[i] = series * bits_of_power.view(np.float64)
    return outside


@kernel("vec float Vec")
def _log(x: Array, shift: float, out: Array) -> int:
    """``log(x + shift)``, for a shift of 0 or 1.

    With ``x + shift = 2^power m`` and m between sqrt(1/2) and sqrt(2), that is ``power log(2)``
    plus ``log((1 + z) / (1 - z))`` at ``z = (m - 1) / (m + 1)``.
    """
    outside = 0
    for i in range(len(x)):
        value = x[i] + shift
        outside += not ((value >= _LEAST_NUMBER) & (value <= _LARGEST_NUMBER))
        bits = np.float64(value).view(np.int64)
        power = (bits - _BITS_OF_ROOT_HALF) >> FRACTION_BITS
        m = np.int64(bits - (power << FRACTION_BITS)).view(np.float64)
        above_one = x[i] if (power == 0) & (shift == 1.0) else m - 1.0
        z = above_one / (m + 1.0)
        series = 0.0
        for k in range(LOG_TERMS):
            series = series * (z * z) + LOG_SERIES[k]
        out[i] = np.int32(power) * LN_2 + z * series
    return outside


@kernel("vec Vec")
def _erfcx(x: Array, out: Array) -> int:
    outside = 0
    for i in range(len(x)):
        outside += not ((x[i] >= 0.0) & (x[i] <= _LARGEST_NUMBER))
        t = (x[i] - _ERFCX_MIDDLE) / (x[i] + _ERFCX_MIDDLE)
        # The odd and the even powers are summed side by side, so that neither waits for the other.
        odd = even = 0.0
        for k in range(0, _ERFCX_TERMS, 2):
            odd = odd * (t * t) + _ERFCX_SERIES[k]
            even = even * (t * t) + _ERFCX_SERIES[k + 1]
        out[i] = (even + t * odd) / (1.0 + 2.0 * x[i])
    return outside
