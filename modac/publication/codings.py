"""What the coefficients of a factor mean, under each way of coding its levels."""

import enum
from typing import NamedTuple

import numpy as np

from modac.design.columns.values import printed
from modac.design.factor import Coding
from modac.publication.names import NamedFactor

_TRENDS = {".Linear": "Linear trend", ".Quadratic": "Quadratic trend", ".Cubic": "Cubic trend"}


class Meaning(enum.Enum):
    """What a row's estimate is."""

    REFERENCE = "nothing: the other levels are compared with this one"
    DIFFERENCE = "the level against the reference"
    OWN = "the level's own value"
    DEVIATION = "the level against the mean of all levels"
    CONTRAST = "some other contrast of the levels"


class RowPart(NamedTuple):
    """One factor's share in a row of the table.

    Attributes
    ----------
    key
        The same in every model that has this row.
    weights
        The weight of each of the coding's columns in the estimate.
    level
        The position among the factor's levels, if the row is about one of them.
    """

    key: str
    name: str
    meaning: Meaning
    weights: dict[int, float]
    level: int | None = None


def parts_of(predictor: NamedFactor, coding: Coding) -> list[RowPart]:
    """Give a part for each level where the coding allows that, and otherwise for each column."""
    levels = predictor.factor.levels or ()
    names = [predictor.level_name(level) for level in levels]

    def of_level(k: int, meaning: Meaning, weights: dict[int, float]) -> RowPart:
        return RowPart(printed(levels[k]), names[k], meaning, weights, k)

    if (positions := coding.positions) is not None and len(set(positions)) == len(positions):
        meaning = Meaning.DIFFERENCE if -1 in positions else Meaning.OWN
        return [
            of_level(k, Meaning.REFERENCE, {}) if column < 0 else of_level(k, meaning, {column: 1})
            for k, column in enumerate(positions)
        ]

    matrix = coding.dense
    is_constant = (matrix == 1).all(axis=0)
    parts = [
        RowPart("(mean)", "Mean of the levels", Meaning.CONTRAST, {j: 1})
        for j in np.flatnonzero(is_constant).tolist()
    ]
    others = np.flatnonzero(~is_constant).tolist()
    if _is_sum_coding(matrix[:, others]):
        # The level without a column of its own is minus the sum of the others.
        by_level = [{j: float(row[j]) for j in others if row[j]} for row in matrix]
        return parts + [of_level(k, Meaning.DEVIATION, row) for k, row in enumerate(by_level)]
    for place, j in enumerate(others):
        name = _contrast_name(coding.suffixes[j], names, place)
        parts.append(RowPart(f"({name})", name, Meaning.CONTRAST, {j: 1}))
    return parts


def _is_sum_coding(matrix: np.ndarray) -> bool:
    """Whether one level has -1 in all columns, and each of the others a 1 in its own."""
    rest = matrix[~(matrix == -1).all(axis=1)]
    return len(rest) == len(matrix) - 1 and np.array_equal(rest, np.eye(len(rest)))


def _contrast_name(suffix: str, levels: list[str], place: int) -> str:
    """Name the contrast at this place by patsy's suffix, which tells Poly, Diff and Helmert."""
    if suffix in _TRENDS or suffix.startswith(".^"):
        return _TRENDS.get(suffix, f"Trend of degree {suffix[2:]}")
    if suffix.startswith("[D.") and place + 1 < len(levels):
        return f"{levels[place + 1]} vs {levels[place]}"
    if suffix.startswith("[H.") and place + 1 < len(levels):
        return f"Helmert contrast of {levels[place + 1]}"
    return f"Contrast {suffix.strip('[]')}"


def baseline_of(predictor: NamedFactor) -> str:
    """Say where a predictor's columns are 0, which is where the terms beside it are measured."""
    factor, name = predictor.factor, predictor.name
    if factor.levels is None:
        return f"{name} at its baseline" + " of 0" * (factor.width == 1)
    matrix = factor.coding(False).dense
    if len(at_zero := np.flatnonzero(~matrix.any(axis=1))):
        return f"{name} at its baseline ({predictor.level_name(factor.levels[at_zero[0]])})"
    is_centered = np.allclose(matrix.sum(axis=0), 0)
    return f"{name} at its baseline" + " (the mean of its levels)" * is_centered
