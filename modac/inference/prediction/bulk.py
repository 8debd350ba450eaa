"""Predictions for data that are read a block at a time, or that stay on a cluster."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.formula.scope import no_column
from modac.design.learning.learn import within
from modac.errors import FormulaError
from modac.glm import Array
from modac.inference.prediction.predictor import Predictor, ways_to_give
from modac.sources.execution import Execution, in_threads
from modac.sources.files.options import Request
from modac.sources.memory.frames import Pieces
from modac.sources.opening import as_labels, for_design, naming, open_pieces, request_for
from modac.sources.partitions import refuse_arrays

COLUMN = "prediction"


@dataclass(frozen=True)
class Predict:
    predictor: Predictor
    transform: bool = True
    offset: Any = None
    exposure: Any = None
    which: str = "mean"

    def __post_init__(self) -> None:
        refuse_arrays({"offset": self.offset, "exposure": self.exposure})

    @property
    def _codes(self) -> tuple[str, ...]:
        design = self.predictor.spec.design
        return (*design.predictors, *design.formula.offsets) if design and self.transform else ()

    @property
    def columns(self) -> list[Hashable]:
        spec, design = self.predictor.spec, self.predictor.spec.design
        names: list[Any] = list(spec.columns)
        if design and self.transform:
            names = [name for code in self._codes for name in design.expressions[code].columns]
        for role, given in (("offset", self.offset), ("exposure", self.exposure)):
            names.append(spec.roles.get(role) if given is None else given)
        names += [spec.partition_column] * bool(spec.varying or self.predictor.effects is not None)
        names += spec.absorbed
        return [name for name in dict.fromkeys(names) if isinstance(name, str)]

    def among(self, columns: Sequence[Hashable]) -> "Predict":
        """Data that name no partition get no random effects."""
        if self.predictor.spec.partition_column in columns:
            return self
        return replace(self, predictor=replace(self.predictor, effects=None))

    def request(self, file_options: Any) -> Request:
        spec = self.predictor.spec
        named = {str(name): name for name in self.columns}
        request = request_for(
            [*self._codes, *as_labels(spec.absorbed)], spec.partition_column, named, file_options
        )
        return request if spec.design is None else for_design(request, spec.design)

    def counting(self, label: Hashable, frame: pd.DataFrame) -> tuple[Array, int]:
        """The predictions, and how many of them the fit leaves open."""
        if not len(frame):
            return np.zeros(0), 0
        with within(label):
            rows = self.predictor.new_rows(frame, self.transform, self.offset, self.exposure)
            eta, count = self.predictor.linear(rows)
        return self.predictor.respond(eta, self.which), count

    def __call__(self, label: Hashable, frame: pd.DataFrame) -> Array:
        return self.counting(label, frame)[0]


def require(pieces: Any, task: Predict) -> None:
    """Refuse data that lack a column of the task, before any row is read."""
    roles = task.predictor.spec.roles
    shifts = {roles.get(role): role for role in ("offset", "exposure")}
    for name in task.columns:
        if name not in pieces.columns:
            error = no_column(name, pieces.columns)
            if role := shifts.get(str(name)):
                error = FormulaError(
                    f"{error} It is the model's {role}: {ways_to_give(role, name)}."
                )
            with naming(pieces):
                raise error


def predicted_frames(
    task: Predict, pieces: Pieces, columns: list[Hashable]
) -> Iterator[tuple[pd.DataFrame, Array]]:
    """Each block of the data, with at least these columns, and its predictions."""
    execution, left_open = replace(Execution.of(), title="predicting"), 0
    pieces.prepare(columns, execution)
    blocks = pieces.labelled_frames(columns, execution)
    for frame, (values, count) in in_threads(
        lambda one: (one[1], task.counting(*one)), blocks, execution
    ):
        left_open += count
        yield frame, values
    task.predictor.warn_of_open(left_open)


def predict_in_bulk(task: Predict, data: Any, file_options: Any) -> Any:
    """See `DistributedGLMResults.predict`."""
    pieces: Any = open_pieces(data, task.request(file_options), in_memory=False)
    task = task.among(pieces.columns)
    require(pieces, task)
    columns = task.columns or list(pieces.columns[:1])
    if not pieces.is_local:
        task.predictor.warn_of_open(None)
        return pieces.mapped(task, columns, COLUMN)
    parts = [
        pd.Series(values, frame.index) for frame, values in predicted_frames(task, pieces, columns)
    ]
    return pd.concat(parts or [pd.Series(dtype=float)], ignore_index=not pieces.has_index)
