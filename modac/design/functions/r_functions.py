"""R's small functions: ``factor``, ``relevel``, ``cbind``, ``offset``, ``c`` and ``log``."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import Poly
from patsy.categorical import _CategoricalBox

from modac.design.columns.value_labels import codes_of
from modac.design.columns.values import as_floats, whole
from modac.errors import listing
from modac.glm import Array


@dataclass(frozen=True)
class RFactor:
    """What R does with the levels, which has to wait until all pieces have shown theirs."""

    reference: Any = None
    ordered: bool = False
    drops_unused: bool = False

    @property
    def contrast(self) -> Any:
        return Poly if self.ordered else None

    def arranged(self, levels: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
        """The reference level first. As in R, a number is a position, counted from 1."""
        wanted = self.reference
        if wanted is None:
            return levels
        if isinstance(wanted, int) and not isinstance(wanted, bool) and 1 <= wanted <= len(levels):
            found = [levels[wanted - 1]]
        else:
            found = [v for v in levels if v == wanted or as_r_prints(v) == wanted]
        if not found:
            raise ValueError(f"{wanted!r} is not a level; the levels are {listing(levels, 20)}")
        return (found[0], *(level for level in levels if level is not found[0]))


def as_r_prints(level: Hashable) -> str:
    return str(level).upper() if isinstance(level, bool) else str(whole(level))


def factor(x: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Any:
    drops_unused = levels is None
    if isinstance(x, _CategoricalBox):
        drops_unused &= x.levels is None or getattr(x.contrast, "drops_unused", False)
        x, levels = x.data, x.levels if levels is None else levels
    if levels is not None and not any(isinstance(level, str) for level in levels):
        x = codes_of(pd.Series(x))
    if labels is not None:
        if levels is None or len(levels) != len(labels):
            raise ValueError("labels= needs levels= of the same length")
        names = {as_r_prints(level): label for level, label in zip(levels, labels, strict=True)}
        x = pd.Series(x).astype(object).map(lambda v: names.get(as_r_prints(v), v))
        levels = list(dict.fromkeys(labels))
    return _CategoricalBox(x, RFactor(None, bool(ordered), drops_unused), levels)


def relevel(x: Any, ref: Any) -> Any:
    box = x if isinstance(x, _CategoricalBox) else _CategoricalBox(x, None, None)
    if not isinstance(box.contrast, RFactor | None) or getattr(box.contrast, "ordered", False):
        raise ValueError("relevel is for unordered factors without a contrast of their own")
    return _CategoricalBox(box.data, replace(box.contrast or RFactor(), reference=ref), box.levels)


def cbind(*columns: Any, **named: Any) -> Array:
    return np.column_stack([as_floats(column) for column in (*columns, *named.values())])


def offset(x: Any) -> Array:
    return as_floats(x)


def c(*values: Any) -> list[Any]:
    """As in R, lists among the values are joined into the one."""
    return [item for value in values for item in (value if isinstance(value, list) else [value])]


def log_to_base(x: Any, base: Any) -> Any:
    """R's ``log(x, base)``. Bases 2 and 10 have functions that are exact at their powers."""
    if np.ndim(base) == 0 and not (base > 0 and base != 1):
        raise ValueError("the base of a logarithm must be positive, and not 1")
    if np.ndim(base) == 0 and base in (2, 10):
        return np.log2(x) if base == 2 else np.log10(x)
    return np.log(x) / np.log(base)
