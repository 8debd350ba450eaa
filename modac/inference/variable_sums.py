"""What changing one of the data's variables does to the mean, as sums over rows.

Each effect is a vector: its sum, and then the sum of its gradient by the coefficients.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modac.design.design import Design
from modac.design.matrix import columns_of
from modac.design.values import as_floats, natives
from modac.glm import Array, Loss, Rows
from modac.glm.sparse import column_sums
from modac.glm.sums import Additive
from modac.inference.margin_sums import people

# A variable with more values than this is not compared value by value.
MOST_VALUES = 12


@dataclass(frozen=True)
class Seen:
    """A variable's range, if it is a number, and its `values` while they are few."""

    low: float
    high: float
    values: tuple[Hashable, ...] | None

    @classmethod
    def of(cls, column: pd.Series) -> "Seen":
        column = column.dropna()
        is_number = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
        numbers = as_floats(column) if is_number else np.full(len(column), np.nan)
        few = column.drop_duplicates()[: MOST_VALUES + 1]
        found = cls(numbers.min(initial=np.inf), numbers.max(initial=-np.inf), natives(few))
        return found + found

    def __add__(self, other: "Seen") -> "Seen":
        both = tuple(dict.fromkeys((*(self.values or ()), *(other.values or ()))))
        is_few = None not in (self.values, other.values) and len(both) <= MOST_VALUES
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Seen(low, high, both if is_few else None)


@dataclass(frozen=True)
class Look:
    names: Sequence[str]

    def __call__(self, frame: pd.DataFrame, rows: Rows) -> Array:
        return np.array([Seen.of(frame[name]) for name in self.names], dtype=object)


@dataclass(frozen=True)
class VariableSums(Additive):
    """`effects` has a row for each derivative, and for the mean at each value.

    `roughness` has the sizes of each derivative's differences over two lengths of step. They agree
    unless the formula jumps.
    """

    weight: float
    effects: Array
    roughness: Array


@dataclass(frozen=True)
class Vary:
    """`settings` gives each variable the values to set it to, or its range for a derivative."""

    design: Design
    loss: Loss
    coef: Array
    settings: Mapping[str, Sequence[Any] | Seen]

    def __call__(self, frame: pd.DataFrame, rows: Rows) -> VariableSums:
        design, weights = self.design, people(rows)
        encoded = design.encode(frame, (*design.predictors, *design.formula.offsets))
        block = _Block(self, frame, rows, encoded, rows.x @ self.coef + rows.offset, weights)
        effects, roughness = list[Array](), list[Any]()
        with np.errstate(all="ignore"):
            for name, setting in self.settings.items():
                if isinstance(setting, Seen):
                    effect, sizes = block.derivative(name, setting)
                    effects, roughness = [*effects, effect], [*roughness, sizes]
                else:
                    effects += [block.mean_at(name, value) for value in setting]
        return VariableSums(weights.sum(), np.array(effects), np.array(roughness))


@dataclass(frozen=True)
class _Block:
    vary: Vary
    frame: pd.DataFrame
    rows: Rows
    encoded: Mapping[str, Array]
    eta: Array
    weights: Array

    def _with(self, name: str, column: Any = None) -> tuple[Array, Array]:
        """The columns that the variable enters, and last the offset, were it `column`."""
        design, encoded = self.vary.design, self.encoded
        codes = [code for code in encoded if name in design.expressions[code].columns]
        if column is not None:
            others = {other for code in codes for other in design.expressions[code].columns}
            frame = self.frame[sorted(others - {name})].assign(**{name: column})
            encoded = {**encoded, **design.encode(frame, codes)}
        places, strip = columns_of(design, codes, encoded, len(self.eta))
        offset = sum(
            (encoded[code][:, 0] for code in design.formula.offsets), np.zeros(len(self.eta))
        )
        return places, np.vstack([strip, offset])

    def _gradient(self, weights: Array, places: Array, change: Array) -> Array:
        gradient = column_sums(self.rows.x, weights)
        gradient[places] += change
        return gradient

    def mean_at(self, name: str, value: Any) -> Array:
        dtype, n = self.frame[name].dtype, len(self.eta)
        if isinstance(dtype, pd.CategoricalDtype) and value in dtype.categories:
            column = pd.Categorical.from_codes(
                np.full(n, dtype.categories.get_loc(value)), dtype=dtype
            )
        else:
            column = pd.Series([value]).repeat(n).array
        places, was = self._with(name)
        change, link = self._with(name, column)[1] - was, self.vary.loss.link
        eta = self.eta + np.append(self.vary.coef[places], 1.0) @ change
        slopes = self.weights * link.inverse_deriv(eta)
        gradient = self._gradient(slopes, places, change[:-1] @ slopes)
        return np.append(self.weights @ link.inverse(eta), gradient)

    def derivative(self, name: str, seen: Seen) -> tuple[Array, list[float]]:
        """``mu'(eta) d eta / d v``, with the columns' derivatives by central differences."""
        values, width = as_floats(self.frame[name]), seen.high - seen.low
        # The step follows the value's size, as a logarithm needs, and stays within a spline's
        # range.
        step = 1e-5 * np.clip(np.abs(values), 0.0 if seen.low > 0 else 1e-5 * width, width)

        def differences(step: Array) -> tuple[Array, Array]:
            low, high = np.maximum(values - step, seen.low), np.minimum(values + step, seen.high)
            places, above = self._with(name, high)
            # A row that lacks the variable, which the formula allows for, does not depend on it.
            return places, np.where(
                high > low, (above - self._with(name, low)[1]) / (high - low), 0.0
            )

        (places, change), link = differences(step), self.vary.loss.link
        sizes = [np.abs(one).sum() for one in (change, differences(2 * step)[1])]
        slope = np.append(self.vary.coef[places], 1.0) @ change
        first, second = (
            self.weights * d(self.eta) for d in (link.inverse_deriv, link.inverse_deriv2)
        )
        gradient = self._gradient(second * slope, places, change[:-1] @ first)
        return np.append(first @ slope, gradient), sizes
