"""What changing one of the data's variables does to the mean, as sums over rows.

Each effect is a vector: its sum, and then the sum of its gradient by the coefficients.
"""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.values import as_floats, natives
from modac.design.design import Coded, Design
from modac.design.encoding.checks import numbers
from modac.design.encoding.matrix import columns_of
from modac.errors import ModacError
from modac.glm import Array, Loss, Rows
from modac.glm.sums import Additive
from modac.inference.effects.margin_sums import people
from modac.inference.effects.slopes import has_jump, slopes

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

    A derivative is NaN if the formula has none.
    """

    weight: float
    effects: Array


@dataclass(frozen=True)
class Vary:
    """`settings` gives each variable the values to set it to, or its range for a derivative.

    `roles` names the columns that are the offset and the exposure, which change with the variable.
    """

    design: Design
    loss: Loss
    coef: Array
    settings: Mapping[str, Sequence[Any] | Seen]
    roles: Mapping[str, Hashable]

    def __call__(self, frame: pd.DataFrame, rows: Rows) -> VariableSums:
        design, weights = self.design, people(rows, self.loss)
        encoded = design.encode(frame, (*design.predictors, *design.formula.offsets))
        block = _Block(self, frame, rows, encoded, rows.predictor(self.coef), weights)
        effects = []
        with np.errstate(all="ignore"):
            for name, setting in self.settings.items():
                if isinstance(setting, Seen):
                    effects.append(block.derivative(name, setting))
                else:
                    effects += [block.mean_at(name, value) for value in setting]
        return VariableSums(weights.sum(), np.reshape(effects, (-1, 1 + len(self.coef))))


@dataclass(frozen=True)
class _Block:
    vary: Vary
    frame: pd.DataFrame
    rows: Rows
    encoded: Mapping[str, Array]
    eta: Array
    weights: Array

    def _codes(self, name: str) -> list[str]:
        """The expressions that read the variable."""
        return [code for code in self.encoded if name in self.vary.design.expressions[code].columns]

    def _with(self, name: str, column: Any, rows: Any = slice(None)) -> tuple[Array, Array]:
        """The columns that the variable enters, and last its part of the offset.

        They are those that `rows` would have, were the variable `column`.
        """
        design, roles, codes = self.vary.design, self.vary.roles, self._codes(name)
        others = {other for code in codes for other in design.expressions[code].columns}
        frame = self.frame[sorted(others - {name})].iloc[rows].reset_index(drop=True)
        frame = frame.assign(**{name: column})
        partners = {
            code for term in design.formula.terms if set(term) & set(codes) for code in term
        }
        encoded = {code: self.encoded[code][rows] for code in partners.difference(codes)}
        encoded |= design.encode(frame, codes)
        coded = {code: Coded(values) for code, values in encoded.items()}
        places, strip = columns_of(design, codes, coded, len(frame))
        offset = np.zeros(len(frame))
        for code in set(design.formula.offsets).intersection(codes):
            offset += encoded[code][:, 0]
        if roles.get("offset") == name:
            offset += numbers(frame[name], name)
        if roles.get("exposure") == name:
            offset += np.log(numbers(frame[name], name))
        return places, np.vstack([strip, offset])

    def _gradient(self, weights: Array, places: Array, change: Array) -> Array:
        gradient = self.rows.x.rmatvec(weights)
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
        places, was = self._with(name, self.frame[name].array)
        change, link = self._with(name, column)[1] - was, self.vary.loss.link
        eta = self.eta + np.append(self.vary.coef[places], 1.0) @ change
        rates = self.weights * link.inverse_deriv(eta)
        gradient = self._gradient(rates, places, change[:-1] @ rates)
        return np.append(self.weights @ link.inverse(eta), gradient)

    def derivative(self, name: str, seen: Seen) -> Array:
        """``mu'(eta) d eta / d v``, with the columns' derivatives from their differences."""
        values, design = as_floats(self.frame[name]), self.vary.design

        def columns(rows: Array, column: Array) -> Array:
            return self._with(name, column, rows)[1]

        is_computed = any(design.expressions[code].bare is None for code in self._codes(name))
        # A spline of several variables may have no value at the trial points, and is smooth.
        with contextlib.suppress(ModacError):
            if is_computed and has_jump(columns, values, seen.low, seen.high):
                return np.full(1 + len(self.vary.coef), np.nan)
        places, link = self._with(name, values[:1], slice(1))[0], self.vary.loss.link
        change = np.where(self.weights > 0, slopes(columns, values, seen.low, seen.high), 0.0)
        slope = np.append(self.vary.coef[places], 1.0) @ change
        first, second = (
            self.weights * d(self.eta) for d in (link.inverse_deriv, link.inverse_deriv2)
        )
        gradient = self._gradient(second * slope, places, change[:-1] @ first)
        return np.append(first @ slope, gradient)
