"""One learned factor of a design: numeric with a width, or categorical with levels and codings."""

import datetime
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from patsy import ContrastMatrix, Treatment
from patsy.contrasts import code_contrast_matrix

from modac.design.columns.types import ColumnType
from modac.design.columns.values import Labels, Value, is_blank, labels_of, printed, whole
from modac.errors import DataError, listing
from modac.glm import Array


@dataclass(frozen=True)
class Coding:
    """How levels become columns.

    Indicator codings, the usual kind, keep only each level's column in `positions` (-1 for the
    baseline). Any other keeps its contrast `matrix`.
    """

    suffixes: tuple[str, ...]
    positions: tuple[int, ...] | None = None
    matrix: tuple[tuple[float, ...], ...] | None = None

    @classmethod
    def of(cls, levels: tuple[Hashable, ...], contrast: Any, full: bool) -> "Coding":
        coded = code_contrast_matrix(full, list(levels), contrast, default=Treatment)
        matrix, suffixes = coded.matrix, tuple(coded.column_suffixes)
        if len(matrix) != len(levels):
            raise ValueError(f"the contrast has {len(matrix)} rows for {len(levels)} levels")
        ones = matrix == 1
        if ((matrix == 0) | ones).all() and ones.sum(axis=1).max() <= 1:
            positions = np.full(len(levels), -1)
            positions[ones.any(axis=1)] = np.nonzero(ones)[1]
            return cls(suffixes, positions=tuple(positions.tolist()))
        return cls(suffixes, matrix=tuple(map(tuple, matrix.tolist())))

    @cached_property
    def dense(self) -> Array:
        """The contrast matrix, with one row for each level."""
        if self.positions is None:
            return np.array(self.matrix, dtype=float)
        return (np.array(self.positions)[:, None] == np.arange(len(self.suffixes))).astype(float)

    def for_patsy(self) -> ContrastMatrix:
        return ContrastMatrix(self.dense, list(self.suffixes))


@dataclass(frozen=True)
class Factor:
    """`absent` are the declared levels that the data were seen not to have.

    `inputs` are the types that the expression's columns are cast to. `counts_booleans` says that
    its value may depend on reading booleans as R does; see `booleans`.
    """

    code: str
    width: int = 1
    levels: tuple[Hashable, ...] | None = None
    full: Coding | None = None
    reduced: Coding | None = None
    absent: tuple[Hashable, ...] = ()
    inputs: Mapping[str, ColumnType] = field(default_factory=dict, compare=False)
    counts_booleans: bool = False

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        levels = list(enumerate(self.levels or ()))
        return {
            **{printed(level): k for k, level in levels},
            **{pd.Timestamp(level): k for k, level in levels if type(level) is datetime.date},
            **{level: k for k, level in levels},
        }

    @property
    def stored_inputs(self) -> dict[str, ColumnType]:
        return {name: kind for name, kind in self.inputs.items() if not kind.is_plain}

    def coding(self, full: bool) -> Coding:
        coding = self.full if full else self.reduced
        assert coding is not None, "only a categorical factor has codings"
        return coding

    def encode(self, value: Value | None, n: int, *, fitted: bool = False) -> Array:
        """Numbers with NaN, or positions among the levels with -1, where a row is missing.

        With `fitted`, the levels that no row of the fit had are refused too.
        """
        if value is None:
            return np.full((n, self.width), np.nan) if self.levels is None else np.full(n, -1)
        if self.levels is None:
            return self._numbers(value)
        if not isinstance(value, Labels):
            # Codes that one file happens to hold as numbers.
            value = labels_of(pd.Series(value[:, 0]))
        refused = self.absent if fitted else ()
        found = [v if v in self._positions else printed(v) for v in value.found]
        unknown = [
            whole(v)
            for v, key in zip(value.found, found, strict=True)
            if (key not in self._positions and not is_blank(v)) or v in refused
        ]
        if unknown:
            known = [level for level in self.levels if level not in refused]
            raise DataError(
                f"{self.code!r} has the unknown level{'s' * (len(unknown) > 1)} "
                f"{listing(unknown)}. The model's levels are {listing(known, 20)}. Recode or "
                "remove those rows, or build the model with that level."
            )
        # Blank text is missing, unless the model has it as a level.
        return np.array([*(self._positions.get(level, -1) for level in found), -1])[value.codes]

    def _numbers(self, value: Value) -> Array:
        if isinstance(value, Labels) and value.declared == (False, True):
            value = np.array([*value.found, np.nan], dtype=float)[value.codes, None]
        if isinstance(value, Labels):
            raise DataError(
                f"{self.code!r} is numeric in the model, but here it holds "
                f"{listing(value.found, 5)}. Correct those values; or, if it is a factor, build "
                "the model with its levels."
            )
        if value.shape[1] != self.width:
            raise DataError(
                f"{self.code!r} gives {value.shape[1]} columns here and {self.width} elsewhere. "
                "Make the function return the same columns for any rows."
            )
        return value
