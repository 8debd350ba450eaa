"""Many tiny partitions in one frame, since pandas has a cost for every frame.

Only a scan, and a task on compact rows, can take them so: neither depends on the partitions.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.encoding.matrix import dense_matrix, sparse_matrix
from modac.glm.rows import HeldPartition
from modac.method.densities import CombinedDensity, infos_of
from modac.sources.blocks.reading import marks_of
from modac.sources.lazy import Marked, Marking


@dataclass(frozen=True)
class Piece:
    """`frames` can be read many times. `whole` says that they are in memory anyway."""

    label: Hashable
    frames: Iterable[pd.DataFrame]
    whole: bool = False


@dataclass(frozen=True)
class Bundle:
    """`frames` is one frame, with the rows of all `pieces` in turn: `sizes` of each."""

    pieces: Sequence[Piece]
    sizes: Sequence[int]
    frames: Iterable[pd.DataFrame]

    def run(self, work: Marking) -> Marked:
        recipe, (frame,) = work.recipe, self.frames
        matrix: Any = sparse_matrix if recipe.design.is_mostly_zero else dense_matrix
        rows, keep = recipe.build(frame, matrix=matrix)
        total = work.task(HeldPartition(None, rows))
        if isinstance(total, CombinedDensity):
            places = np.repeat(np.arange(len(self.sizes)), self.sizes)[keep]
            sums = (None, rows.weights, rows.weights * rows.y)
            counts, *rest = (np.bincount(places, one, len(self.sizes)).tolist() for one in sums)
            labels, dropped = (
                (piece.label for piece in self.pieces),
                np.subtract(self.sizes, counts),
            )
            infos = infos_of(recipe.loss, labels, counts, dropped.tolist(), *rest)
            total = replace(total, infos=infos, densities=None)
        return Marked(total, marks_of(rows))
