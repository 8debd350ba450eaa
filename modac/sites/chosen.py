"""The rows that a site's answer rests on: those of the subset that are complete in every model."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from modac.design.encoding.encoder import Encoder
from modac.design.subset import INSIDE, OUTSIDE, Subset
from modac.errors import DataError
from modac.glm import Array


class Choice(NamedTuple):
    """One frame's rows that are not known to lie outside the subset, and their `positions`.

    `is_complete` marks those that the models use, and `counts` is the number of observations that
    each of these stands for.
    """

    frame: pd.DataFrame
    positions: Array
    is_complete: Array
    counts: Array


@dataclass(frozen=True)
class Eligible:
    """The frames' rows that are not known to lie outside the subset.

    Iterating gives the rows inside.
    """

    frames: Iterable[pd.DataFrame]
    subset: Subset | None = None

    def parts(self) -> Iterator[tuple[pd.DataFrame, Array, Array]]:
        """Each frame with its rows' positions, and the mask of those known to be inside."""
        top = 0
        for frame in filter(len, self.frames):
            found = self.subset.membership(frame) if self.subset else np.full(len(frame), INSIDE)
            stays = found != OUTSIDE
            positions, top = top + np.flatnonzero(stays), top + len(frame)
            yield frame if stays.all() else frame[stays], positions, found[stays] == INSIDE

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (frame if known.all() else frame[known] for frame, _, known in self.parts())


@dataclass(frozen=True)
class ChosenRows:
    """Iterating gives frames of the complete rows, so that every model sees the same."""

    eligible: Eligible
    encoders: Sequence[Encoder]

    @cached_property
    def _marks(self) -> list[tuple[Array, Array]]:
        found = []
        for frame, _, is_complete in self.eligible.parts():
            if not is_complete.all() and self.encoders[0].missing == "raise":
                raise DataError("a column of the subset has a missing value. Fill it in.")
            counts = np.zeros(len(frame))
            for encoder in self.encoders if is_complete.any() else ():
                places = np.flatnonzero(is_complete)
                rows, keep, *_ = encoder.encode(frame.iloc[places])
                is_complete[places[~keep]], counts[places[keep]] = False, rows.counts
            found.append((is_complete, counts[is_complete]))
        return found

    @property
    def dropped(self) -> int:
        return sum(int((~is_complete).sum()) for is_complete, _ in self._marks)

    def choices(self) -> Iterator[Choice]:
        for marks, (frame, positions, _) in zip(self._marks, self.eligible.parts(), strict=True):
            yield Choice(frame, positions, *marks)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for one in self.choices():
            yield one.frame if one.is_complete.all() else one.frame[one.is_complete]
