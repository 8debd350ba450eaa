"""Estimates, intervals, p-values and counts, rounded as journals print them."""

import math

import numpy as np

from modac.tables.grid import Cell

# Beyond these, a number is shorter with an exponent.
_MOST_DECIMALS, _LARGEST = 6, 1e7
# An interval that reaches so far from its estimate needs no decimals.
_WHOLE_FROM = 100


def with_interval(value: float, lower: float, upper: float, is_positive: bool = False) -> Cell:
    """Give two decimals, or as many more as tell the estimate from its limits.

    The lower limit of a ratio, or of anything else that `is_positive`, is never rounded to 0.
    """
    gaps = [gap for gap in (value - lower, upper - value) if 0 < gap < np.inf]
    smallest = min([*gaps, lower] if is_positive and lower > 0 else gaps, default=1.0)
    decimals = 0 if smallest >= _WHOLE_FROM else max(2, math.ceil(-math.log10(smallest)))
    text, low, high = (_number(number, decimals) for number in (value, lower, upper))
    return Cell(text, f"({low}, {high})")


def alone(value: float) -> str:
    """Give two decimals, or as many more as show two digits."""
    has_size = 0 < abs(value) < np.inf
    return _number(value, max(2, 1 - math.floor(math.log10(abs(value)))) if has_size else 2)


def _number(value: float, decimals: int) -> str:
    if np.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    if value == 0:
        return f"{0:.{decimals if decimals <= _MOST_DECIMALS else 0}f}"
    if abs(value) >= _LARGEST or (decimals > _MOST_DECIMALS and abs(value) < 1e-3):
        digits = decimals + math.floor(math.log10(abs(value))) if abs(value) < 1 else 0
        return f"{value:.{min(max(digits, 2), _MOST_DECIMALS)}e}"
    return f"{value:.{min(decimals, 2 * _MOST_DECIMALS)}f}"


def pvalue_text(pvalue: float) -> str:
    """Give three decimals below 0.1, and two above. No p-value is printed as 0 or 1."""
    if np.isnan(pvalue):
        return ""
    if pvalue < 0.001:
        return "<0.001"
    if pvalue > 0.99:
        return ">0.99"
    return f"{pvalue:.3f}" if pvalue < 0.1 else f"{pvalue:.2f}"


def count_text(count: float) -> str:
    """A sum of weights that is not whole gets one decimal."""
    return f"{count:,.1f}".removesuffix(".0")
