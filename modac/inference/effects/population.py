"""The rows that marginal means and effects are averaged over: the fit's own, or other data."""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.labels import label_text
from modac.design.columns.values import natives
from modac.design.design import Design
from modac.design.encoding.encoder import Encoder, with_values
from modac.design.factor import Factor
from modac.design.formula.parsing import Formula
from modac.design.formula.scope import Scope, no_column
from modac.design.spec import Spec
from modac.errors import DataError, ModacWarning, OptionError, UnavailableError, listing, warn
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.glm import Array, Loss, Partition, Rows
from modac.inference.effects.margin_sums import people
from modac.numerics.arrays import runs
from modac.numerics.codes import Codes, KeyIndex
from modac.sources.base import Source
from modac.sources.blocks.sizes import frame_rows
from modac.sources.execution import Execution, T, add_up
from modac.sources.opening import for_design, naming, open_pieces, request_for


def design_of(spec: Spec) -> Design:
    """The model's design. That of a model of arrays has each column as a variable of its own."""
    if spec.design is not None:
        return spec.design
    codes = [f"Q({json.dumps(name)})" for name in spec.columns]
    formula = Formula("", (), tuple((code,) for code in codes))
    return Design(formula, Scope(spec.columns), {code: Factor(code) for code in codes}, {})


@dataclass(frozen=True)
class PartitionPlaces:
    """Finds a source's partitions among those of an estimate, by their labels."""

    index: KeyIndex
    places: Array

    @classmethod
    def of(cls, estimate: Estimate, source: Source, execution: Execution) -> "PartitionPlaces":
        table = source.partition_table(execution)
        infos = enumerate(estimate.combined.infos)
        known = {label_text(i.label): k for k, i in infos if i.varying and i.status != "empty"}
        places = np.array([known.get(label_text(label), -1) for label in table.labels])
        if (is_new := (places < 0) & (table.weight > 0)).any():
            raise DataError(
                f"The fit has no rows of the partition {listing(table.labels[is_new])}, so its own "
                "intercept is unknown. Leave it out of data, or fit a random intercept."
            )
        return cls(table.key_index, places.clip(0))

    def placed(self, rows: Rows) -> Rows:
        """The rows, with positions in the estimate as the keys of their partitions."""
        assert rows.partition is not None
        keys = self.places[self.index.positions(rows.partition.keys)]
        return replace(rows, partition=Codes(rows.partition.codes, keys.astype(np.uint64)))


@dataclass(frozen=True)
class _OnPeople:
    """Gives a task rows whose weights are the people that they stand for."""

    task: Callable[[pd.DataFrame, Rows], Any]
    loss: Loss
    constants: Mapping[str, Hashable]
    partitions: PartitionPlaces | None
    with_weightless: bool

    def __call__(self, frame: pd.DataFrame, rows: Rows) -> Any:
        rows = replace(rows, weights=people(rows, self.loss))
        if not (self.with_weightless or rows.weights.all()):
            frame, rows = frame[rows.weights > 0], rows.with_weight()
        if not len(rows):
            return None
        if self.partitions is not None:
            rows = self.partitions.placed(rows)
        return self.task(with_values(frame, self.constants), rows)


@dataclass(frozen=True)
class _OnColumns:
    """A task on variables, for a model of arrays, whose variables are its columns."""

    task: Callable[[pd.DataFrame, Rows], Any]
    names: Sequence[str]

    def __call__(self, partition: Partition) -> Any:
        height = frame_rows(len(self.names))
        parts = (rows.take(span) for rows in partition.blocks for span in runs(len(rows), height))
        return add_up(self.task(pd.DataFrame(r.x.dense(), columns=self.names), r) for r in parts)


@dataclass(frozen=True)
class Population:
    """`constants` are variables that the data need not have, since they are always set."""

    spec: Spec
    source: Source
    execution: Execution
    has_frames: bool = True
    constants: Mapping[str, Hashable] = field(default_factory=dict)

    @classmethod
    def of_fit(
        cls, problem: FitProblem | None, by: Sequence[Hashable], wanted: str
    ) -> "Population":
        """The rows that the fit used, with the columns `by` beside their variables."""
        if problem is None:
            raise UnavailableError(
                f"{wanted} averages over rows, and these results hold none: they were combined, "
                "updated or loaded, or came from a one-time iterator. Pass a reference population "
                "in data=."
            )
        spec, source = problem.spec, problem.source
        source.check_unchanged()
        if spec.design is not None:
            return cls(spec, source.with_variables(by), problem.execution)
        if unknown := [name for name in by if name not in spec.columns]:
            raise no_column(unknown[0], spec.columns, "by")
        return cls(spec, source, problem.execution, has_frames=False)

    @classmethod
    def of_data(
        cls, spec: Spec, data: Any, by: Sequence[Hashable], constants: Mapping[str, Hashable]
    ) -> "Population":
        """Any data that `from_formula` takes. It is warned of the rows that lack a value."""
        design, partitions = design_of(spec), _partition_column(spec)
        request = request_for(design.formula.codes, partitions, spec.roles, None)
        further = {str(name) for name in by}.difference(design.scope.columns)
        request = replace(request, names=request.names | further, labels=request.labels | further)
        pieces = open_pieces(data, for_design(request, design), in_memory=False)

        design, roles = _for_columns(spec, design, pieces.columns)
        encoder = Encoder(design, spec.loss, roles, carried=tuple(by), constants=constants)
        uses = dict.fromkeys(by, "by") | {name: role for role, name in roles.items()}
        needed = [*encoder.columns, *([] if partitions is None else [partitions])]
        for name in needed:
            if name not in pieces.columns:
                with naming(pieces):
                    use = "the own intercepts" if name == partitions else uses.get(name, "")
                    raise no_column(name, pieces.columns, use)
        if not needed:  # some column must be read, to count the rows
            encoder = replace(encoder, carried=tuple(pieces.columns[:1]))
        execution = Execution.of()
        pieces.prepare(list(dict.fromkeys(needed or encoder.columns)), execution)
        source = pieces.bind(encoder, partitions)
        _check_rows(source, execution)
        return cls(spec, source, execution, constants=constants)

    def reduce(
        self,
        task: Callable[[pd.DataFrame, Rows], T],
        partitions: PartitionPlaces | None = None,
        with_weightless: bool = False,
    ) -> T:
        """The sum of a task over runs of rows beside their variables, in one pass."""
        on_people = _OnPeople(task, self.spec.loss, self.constants, partitions, with_weightless)
        execution, with_codes = replace(self.execution, title="averaging"), partitions is not None
        if self.has_frames:
            return self.source.reduce_frames(on_people, execution, with_codes)
        on_columns = _OnColumns(on_people, self.spec.columns)
        return self.source.reduce_rows(on_columns, execution, with_codes)

    def categories(self, name: Hashable) -> Sequence[Hashable]:
        """The declared levels of a column in memory, if it has any."""
        source = self.source.in_memory
        if source is None or source.tables is None:
            return ()
        dtype = source.tables.frames[0].dtypes.get(name)
        return natives(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) else ()


def _partition_column(spec: Spec) -> Hashable:
    """The column that tells which own intercept a row has, if the model has those."""
    if spec.varying and spec.partition_column is None:
        raise UnavailableError(
            "With own intercepts, the rows of data need their partition: build the model with "
            "partitions=<column>."
        )
    return spec.partition_column if spec.varying else None


def _for_columns(
    spec: Spec, design: Design, present: Sequence[Hashable]
) -> tuple[Design, dict[str, Hashable]]:
    """The design and the roles for data with these columns.

    Weights count where the data have them. The response is read only if it tells the trials.
    """
    roles = {
        role: name for role, name in spec.roles.items() if name is not None and name in present
    }
    for role in {"offset", "exposure"}.intersection(spec.roles):
        if spec.roles[role] is None:
            raise OptionError(
                f"The model's {role} came as an array, so data cannot supply it. Build the model "
                f"with {role}=<column>."
            )
        roles[role] = spec.roles[role]
    response = design.formula.response
    has_trials = sum(design.factors[code].width for code in response) == 2 and all(
        name in present for code in response for name in design.expressions[code].columns
    )
    if has_trials:
        return design, roles
    formula = replace(design.formula, response=())
    factors = {code: design.factors[code] for code in formula.codes}
    read = dict.fromkeys(name for code in factors for name in design.expressions[code].columns)
    scope = replace(design.scope, columns=tuple(read))
    return replace(design, formula=formula, scope=scope, factors=factors), roles


def _check_rows(source: Source, execution: Execution) -> None:
    table = source.partition_table(execution)
    used, dropped = int(table.sizes.sum()), int(table.dropped.sum())
    if not table.weight.sum() > 0:
        raise DataError("data has no row with a weight and all the values that the model needs.")
    if dropped:
        warn(
            f"The averages leave out {dropped:,} of the {used + dropped:,} rows of data, which "
            "lack a value.",
            ModacWarning,
        )
