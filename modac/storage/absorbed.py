"""The record of absorbed fixed effects."""

from typing import Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from modac.design.columns.labels import GroupLabels, label_text
from modac.errors import FormatError
from modac.fitting.absorbed.effects import FixedEffects
from modac.glm.absorbed import LevelIndex
from modac.numerics.codes import KeyIndex
from modac.storage.fields import (
    Count,
    Counts,
    Flag,
    Label,
    Matrix,
    Record,
    VectorWithGaps,
    require,
)


class FixedEffectsRecord(Record):
    """The effects of the absorbed factors' levels."""

    labels: tuple[tuple[Label, ...], ...]
    """The levels of each factor."""
    values: VectorWithGaps
    """The effects of all factors' levels in turn; null where one is not finite."""
    signs: Counts
    """1 or -1 where an effect is infinite in that direction, and otherwise 0."""
    null_of_levels: Matrix
    """In each column, a change of the effects that leaves the fit as it is."""
    null_of_coef: Matrix
    """The change of the coefficients that goes with each."""
    rows_left_out: Count
    """The rows of the levels that have no finite effect."""
    nested: Count
    """The effects' degrees of freedom that a clustered covariance does not count."""
    is_separated: Flag
    """Whether some combination of the effects is infinite."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = sum(map(len, self.labels))
        is_whole = all(self.labels) and len(self.values) == len(self.signs) == count
        require(is_whole and len(self.null_of_levels) == count, "each level needs one effect")
        require(
            self.null_of_levels.shape[1] == self.null_of_coef.shape[1],
            "its null vectors differ in number",
        )
        return self

    @classmethod
    def of(cls, effects: FixedEffects) -> Self:
        assert effects.labels is not None
        values = effects.values
        fields = {
            "labels": [list(effects.labels[span]) for span in effects.index.spans],
            "values": np.where(np.isinf(values), np.nan, values),
            "signs": (values == np.inf).astype(int) - (values == -np.inf),
        }
        return cls.read({name: getattr(effects, name, None) for name in cls.model_fields} | fields)

    def build(self) -> FixedEffects:
        fields = self.arguments()
        signs, of_factors = fields.pop("signs"), []
        for own in self.labels:
            keys = GroupLabels.of(pd.Series(list(map(label_text, own)), dtype=object)).keys
            if len(keys) < len(own):
                raise FormatError("an absorbed level is listed twice.")
            of_factors.append(KeyIndex(keys))
        labels = [label for own in self.labels for label in own]
        fields["labels"] = np.fromiter(labels, dtype=object, count=len(labels))
        fields["values"] = np.select([signs > 0, signs < 0], [np.inf, -np.inf], self.values)
        return FixedEffects(LevelIndex(tuple(of_factors)), **fields)
