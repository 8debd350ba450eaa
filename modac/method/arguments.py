"""Checks of single arguments."""

import numbers
from typing import Any

import numpy as np

from modac.errors import OptionError, listing


def one_of(name: str, value: Any, choices: tuple[str, ...], besides: str = "") -> str:
    """The choice that `value` spells, in any case. `besides` adds to the list in the message."""
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise OptionError(f"{name} must be one of {listing(choices)}{besides}, not {value!r}.")


def word_or_number(name: str, value: Any, words: tuple[str, ...]) -> float | str:
    """One of `words`, or a number that is not negative."""
    if isinstance(value, numbers.Real):
        return real_number(name, value)
    return one_of(name, value, words, " or a number")


def real_number(name: str, value: Any, high: float = np.inf) -> float:
    """A finite number from 0 to `high`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 0 <= value <= high and np.isfinite(value)):
        wanted = "0 or more" if high == np.inf else f"from 0 to {high}"
        raise OptionError(f"{name} must be a number, {wanted}, not {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, wanted: str, low: int) -> int:
    """An integer of `low` or more. `wanted` says so in the message."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < low:
        raise OptionError(f"{name} must be {wanted}, not {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """True or False, and nothing that merely converts to them."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_level(alpha: Any) -> float:
    """A significance level."""
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise OptionError(f"alpha must lie between 0 and 1, such as 0.05 for 95%, not {alpha!r}.")
    return float(alpha)
