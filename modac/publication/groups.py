"""The rows that a model has in the table, grouped by term. They follow from its `Spec` alone."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from modac.design.design import Block, Design
from modac.design.spec import Spec
from modac.publication.codings import Meaning, RowPart, baseline_of, parts_of
from modac.publication.names import GivenLabels, NamedFactor, plain_name

INTERCEPT = "Intercept"
TIMES = " \N{MULTIPLICATION SIGN} "
_ON_DEVIATIONS = "Each level is compared with the unweighted mean of all levels."
_ON_NO_REFERENCE = (
    "These rows have no reference level, so the p-value tests that all their coefficients are 0, "
    "and not that they are equal."
)


class Row(NamedTuple):
    """One linear combination of the coefficients.

    Attributes
    ----------
    key
        The same in every model that has this row.
    name
        Empty for the one row of a number, which stands beside its group's name.
    weights
        The weight of each coefficient, by its position in `params`. A reference level has none.
    level
        For a factor's main effect, the position among its levels.
    """

    key: Hashable
    name: str
    weights: dict[int, float]
    level: int | None = None


@dataclass(frozen=True)
class Group:
    """A term, with the positions in `params` of all the `columns` that its test is about.

    Attributes
    ----------
    rows
        A curve has none, since its coefficients mean nothing one by one.
    factor
        For a factor's main effect, its code in the design.
    is_varying
        Whether each partition has its own coefficients, and the term so has none in `params`.
    is_further
        Whether it is a parameter of the family, and so neither a ratio nor a thing to test.
    """

    key: Hashable
    name: str
    columns: tuple[int, ...] = ()
    rows: tuple[Row, ...] = ()
    notes: tuple[str, ...] = ()
    factor: str | None = None
    is_varying: bool = False
    is_further: bool = False


def groups_of(spec: Spec, labels: GivenLabels) -> list[Group]:
    """Give the terms in the formula's order, and then any parameters that are not in the design."""
    design = spec.design
    groups = list(_Terms(spec, design, labels)) if design else []
    first = len(design.layout.names) if design else 0
    position = np.cumsum(spec.shared) - 1
    is_lone_constant = (spec.constant_coef != 0) & (np.count_nonzero(spec.constant_coef) == 1)
    for j, column in enumerate(spec.columns[first:], first):
        bare = INTERCEPT if is_lone_constant[j] and column == "const" else column
        key = INTERCEPT if bare == INTERCEPT else frozenset({(bare, True)})
        group = Group(key, labels.get(column) or plain_name(bare), is_further=design is not None)
        if spec.shared[j]:
            own = int(position[j])
            groups.append(replace(group, columns=(own,), rows=(Row((), "", {own: 1.0}),)))
        else:
            groups.append(replace(group, is_varying=True))
    return groups


class _Terms:
    """Reads the terms of a design. A column is known by its place before ``drop_cols``."""

    def __init__(self, spec: Spec, design: Design, labels: GivenLabels) -> None:
        self._spec, self._design, self._labels = spec, design, labels
        self._predictors = {code: NamedFactor(design, code, labels) for code in design.predictors}
        self._layout = replace(design, dropped=()).layout if design.dropped else design.layout
        kept = [j for j, name in enumerate(self._layout.names) if name not in design.dropped]
        shared = itertools.compress(kept, spec.shared)
        self._position = {j: position for position, j in enumerate(shared)}
        self._varying = set(kept) - set(self._position)
        self._current_name = dict(zip(kept, spec.columns, strict=False))
        starts = itertools.accumulate(map(design.block_width, self._layout.blocks), initial=0)
        self._block_at = dict(zip(starts, self._layout.blocks, strict=False))
        self._interactions = [term for term in design.formula.terms if len(term) > 1]

    def __iter__(self) -> Iterator[Group]:
        keys = set()
        for term in self._design.formula.terms:
            group = self._group(term)
            if group.key in keys:  # as with both C(x) and factor(x)
                group = replace(group, key=term)
            keys.add(group.key)
            if group.columns or group.is_varying:
                yield group

    def _group(self, term: Sequence[str]) -> Group:
        predictors = [self._predictors[code] for code in term]
        written = ":".join(term) or INTERCEPT
        span = self._layout.terms[written]
        key = frozenset(one.key for one in predictors) or INTERCEPT
        name = TIMES.join(one.name for one in predictors) or INTERCEPT
        if len(term) != 1:
            name = self._labels.get(written) or name
        if self._varying.intersection(span):
            return Group(key, name, is_varying=True)

        columns = tuple(self._position[j] for j in span if j in self._position)
        notes = [self._note_on_interactions(predictors)]
        rows: list[Row] = []
        if all(one.factor.width == 1 for one in predictors):
            for start in filter(self._block_at.__contains__, span):
                block = self._block_at[start]
                rows += self._rows(block, start, predictors)
                notes += self._notes_on_coding(block)
        if len(rows) == 1 and not any(one.factor.levels for one in predictors):
            name, rows = rows[0].name or name, [rows[0]._replace(name="")]
        is_factor = len(term) == 1 and predictors[0].factor.levels is not None
        notes += [predictors[0].note_on_bands()] if is_factor else []
        said = tuple(dict.fromkeys(filter(None, notes)))
        return Group(key, name, columns, tuple(rows), said, term[0] if is_factor else None)

    def _rows(self, block: Block, start: int, term: Sequence[NamedFactor]) -> Iterator[Row]:
        """A row for each combination of the factors' parts. A number adds no part."""
        factors = [(self._predictors[code], coding) for code, coding in block if coding]
        choices = [parts_of(predictor, coding) for predictor, coding in factors]
        # Among the block's columns, the first factor's vary fastest.
        widths = [len(coding.suffixes) for _, coding in factors]
        strides = [math.prod(widths[:k]) for k in range(len(widths))]
        left_out = [one for one in term if one.code not in dict(block)]
        held = f", with {' and '.join(map(baseline_of, left_out))}" if left_out else ""
        references = [p.name for parts in choices for p in parts if p.meaning == Meaning.REFERENCE]
        for backwards in itertools.product(*reversed(choices)):
            parts = backwards[::-1]
            weights = _product(parts, strides, start)
            kept = {self._position[j]: w for j, w in weights.items() if j in self._position}
            given = self._own_name(weights)
            if len(term) == 1 and parts:
                # A level whose column was dropped has joined the reference.
                if kept or references:
                    yield Row(parts[0].key, given or parts[0].name, kept, parts[0].level)
            elif kept:
                name = _interaction_name(parts, references) + held
                # The order of an interaction's factors does not change what a row means.
                keys = zip((one.key for one, _ in factors), parts, strict=True)
                meaning = frozenset((key, part.key, part.meaning) for key, part in keys)
                is_product = sum(part.meaning != Meaning.OWN for part in parts) > 1
                key = (meaning, frozenset(() if is_product else references)) if parts else ()
                yield Row(key, given or name, kept)

    def _own_name(self, weights: dict[int, float]) -> str | None:
        """The label of a row that is one coefficient, or the name that the user has assigned it."""
        if list(weights.values()) != [1] or (j := min(weights)) not in self._current_name:
            return None
        name = self._current_name[j]
        if name != self._layout.names[j]:
            return self._labels.get(name) or name
        return self._labels.find(name)

    def _notes_on_coding(self, block: Block) -> Iterator[str]:
        meanings = [
            {part.meaning for part in parts_of(self._predictors[code], coding)}
            for code, coding in block
            if coding
        ]
        if any(Meaning.DEVIATION in one for one in meanings):
            yield _ON_DEVIATIONS
        factors = self._design.factors
        is_full = (coding != factors[code].reduced for code, coding in block if coding)
        if meanings and all(is_full):
            yield _ON_NO_REFERENCE

    def _note_on_interactions(self, term: Sequence[NamedFactor]) -> str | None:
        """Name the variables that this term interacts with, since it holds them fixed."""
        own = {column for one in term for column in one.columns}
        others: dict[str, NamedFactor] = {}
        for larger in self._interactions if own else ():
            members = [self._predictors[code] for code in larger]
            if own <= {column for one in members for column in one.columns}:
                others |= {one.code: one for one in members if not own.issuperset(one.columns)}
        if not others:
            return None
        held = " and ".join(map(baseline_of, others.values()))
        return f"This term lies inside an interaction, so it holds {held}."


def _product(parts: Sequence[RowPart], strides: Sequence[int], start: int) -> dict[int, float]:
    """The weights of a block's columns in a combination of parts, as a Kronecker product."""
    weights = {start: 1.0}
    for part, stride in zip(parts, strides, strict=True):
        weights = {
            j + stride * column: weight * own
            for j, weight in weights.items()
            for column, own in part.weights.items()
        }
    return weights


def _interaction_name(parts: Sequence[RowPart], references: Sequence[str]) -> str:
    """Such as "b x yes" for two factors' product, and "a: yes vs no" for an effect within a."""
    within = [part.name for part in parts if part.meaning == Meaning.OWN]
    compared = [part for part in parts if part.meaning != Meaning.OWN]
    name = TIMES.join(part.name for part in compared)
    if len(compared) == 1 and compared[0].meaning == Meaning.DIFFERENCE:
        name += f" vs {references[0]}"
    return ": ".join(filter(None, (", ".join(within), name)))
