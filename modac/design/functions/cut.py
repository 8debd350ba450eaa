"""R's ``cut``, which makes a factor of the bands that a number falls in."""

import itertools
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from patsy.categorical import _CategoricalBox

from modac.design.columns.values import as_floats
from modac.design.functions.r_functions import RFactor, as_r_prints
from modac.design.functions.transforms import Evidence, State, Transform
from modac.design.limits import MAX_LEVELS
from modac.glm import Array

# R names the bands with up to so many digits, as long as two breaks would look the same.
_MOST_DIGITS = 12
# R moves the outer breaks out by this share of the range, so that they hold the extremes.
_MARGIN = 1e-3


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Any:
    """The band of each value, or missing outside all bands. ``labels=False`` gives its number."""
    edges, values = _checked(breaks), _numbers(x)
    bands = np.searchsorted(edges, values, side="left" if right else "right") - 1
    if include_lowest:
        end, band = (edges[0], 0) if right else (edges[-1], len(edges) - 2)
        bands[values == end] = band
    bands[np.isnan(values) | (bands == len(edges) - 1)] = -1
    if labels is False:
        return pd.Series(np.where(bands < 0, np.nan, bands + 1))
    if labels is None:
        names = _band_names(edges, bool(right), bool(include_lowest), dig_lab)
    elif np.ndim(labels) == 1 and len(labels) == len(edges) - 1:
        names = [as_r_prints(label) for label in labels]
    else:
        raise ValueError(f"labels= must have one name for each of the {len(edges) - 1} bands")
    # Bands with the same label are one level.
    places, levels = pd.factorize(pd.Series(names))
    factor = pd.Categorical.from_codes(np.append(places, -1)[bands], levels)
    contrast = RFactor(ordered=bool(ordered_result), drops_unused=True)
    return _CategoricalBox(pd.Series(factor), contrast, list(levels))


def _numbers(x: Any) -> Array:
    if np.ndim(x) != 1 or pd.api.types.infer_dtype(x, skipna=True) in ("string", "categorical"):
        raise TypeError("cut needs one column of numbers")
    return as_floats(x)


def _checked(breaks: Any) -> Array:
    if np.ndim(breaks) != 1 or not 2 <= len(breaks) <= MAX_LEVELS + 1:
        raise ValueError(f"give cut from 2 to {MAX_LEVELS + 1:,} breaks, as in c(0, 18, 65, Inf)")
    edges = np.sort(as_floats(breaks))
    if not (edges[1:] > edges[:-1]).all():
        raise ValueError("the breaks must be different numbers")
    return edges


def _band_names(edges: Array, right: bool, include_lowest: bool, digits: int) -> list[str]:
    """Such as ``(18,65]``, with the fewest digits that tell the breaks apart."""
    if not (isinstance(digits, int) and 1 <= digits <= 17):  # a float has no more
        raise ValueError("dig.lab must be a whole number from 1 to 17")
    for shown in range(digits, max(digits, _MOST_DIGITS) + 1):
        ends = [f"{edge + 0.0:.{shown}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    else:
        return [f"Range_{k}" for k in range(1, len(edges))]
    if (ends[0], ends[-1]) == ("-Inf", "Inf"):
        ends[-1] = " Inf"  # R pads the two to one width
    opening, closing = "(]" if right else "[)"
    names = [f"{opening}{low},{high}{closing}" for low, high in itertools.pairwise(ends)]
    if include_lowest and right:
        names[0] = "[" + names[0][1:]
    elif include_lowest:
        names[-1] = names[-1][:-1] + "]"
    return names


@dataclass(frozen=True)
class Extremes:
    """A column's smallest and largest finite value."""

    low: float
    high: float

    def __add__(self, other: "Extremes") -> "Extremes":
        return Extremes(min(self.low, other.low), max(self.high, other.high))


class EqualBands(Transform):
    """``cut(x, 3)``: so many bands of one width, over the range of all partitions."""

    def observe(self, *args: Any, **kwargs: Any) -> Evidence:
        x, options = self._bind(args, kwargs)
        count = options["breaks"]
        if not (isinstance(count, numbers.Real) and 2 <= float(count) <= MAX_LEVELS):
            raise ValueError(f"the number of bands must be from 2 to {MAX_LEVELS:,}")
        x = x[np.isfinite(x)]
        return Evidence(options, Extremes(x.min(initial=np.inf), x.max(initial=-np.inf)))

    def learn(self, options: dict[str, Any], summary: Extremes) -> State:
        low, high, count = summary.low, summary.high, int(options["breaks"])
        if not low < high:
            raise ValueError("the column does not vary, so it has no bands; remove the term")
        breaks = np.linspace(low, high, count + 1)
        breaks[[0, -1]] = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        return {"breaks": breaks.tolist()}

    def apply(self, state: State, *args: Any, **kwargs: Any) -> Any:
        x, options = self._bind(args, kwargs)
        return cut(x, **(options | state))
