"""The frozen design, which builds the same columns from any piece of the data."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from modac.design.columns.distinct import DistinctColumns
from modac.design.expressions.expression import Expression
from modac.design.factor import Coding, Factor
from modac.design.formula.parsing import Formula
from modac.design.formula.scope import Scope, no_column
from modac.design.functions.transforms import State
from modac.design.limits import MAX_COLUMNS, check_width
from modac.errors import DataError, FormulaError, OptionError, listing
from modac.numerics.arrays import Array, Index, taken

# One run of columns: the product of its factors, each numeric (None) or with a coding.
Block = tuple[tuple[str, Coding | None], ...]


class Coded(NamedTuple):
    """A factor's values: row i has ``values[places[i]]``; or ``values[i]``, without `places`."""

    values: Array
    places: Array | None = None

    def spelled_out(self, rows: Index = slice(None)) -> Array:
        if self.places is None:
            return taken(self.values, rows)
        return self.values.take(taken(self.places, rows), axis=0)

    def take(self, rows: Index) -> "Coded":
        if self.places is None:
            return Coded(taken(self.values, rows))
        return Coded(self.values, taken(self.places, rows))

    @property
    def is_complete(self) -> bool:
        """True only if every row has a level, or finite numbers."""
        if self.values.dtype.kind == "i":
            return bool(self.values.min(initial=0) >= 0)
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.values.sum()))

    def without_gaps(self) -> tuple["Coded", Array]:
        """With 0 or the first level in place of what is missing; and the mask of those rows."""
        gaps: Any = self.values < 0 if self.values.ndim == 1 else np.isnan(self.values).any(axis=1)
        filled = self.values.copy()
        filled[gaps] = 0
        return Coded(filled, self.places), Coded(gaps, self.places).spelled_out()

    def as_codes(self) -> tuple[Array, int] | None:
        """Codes from 0 that are equal only where the rows are, and how many there may be."""
        is_level = self.values.dtype.kind == "i"
        if is_level and (self.places is None or len(np.unique(self.values)) < len(self.values)):
            return Coded(self.values + 1, self.places).spelled_out(), int(
                self.values.max(initial=0)
            ) + 2
        return None if self.places is None else (self.places, len(self.values))


@dataclass(frozen=True)
class Layout:
    """The columns' names, the range of each term, and the blocks that fill them in order.

    If some of the blocks' columns are left out, `kept` marks the others.
    """

    names: tuple[str, ...]
    terms: Mapping[str, range]
    blocks: tuple[Block, ...]
    kept: Array | None = None

    def without(self, dropped: Sequence[str]) -> "Layout":
        if unknown := [name for name in dropped if name not in self.names]:
            raise OptionError(
                f"drop_cols has {listing(unknown)}; the columns are {listing(self.names, 20)}."
            )
        kept = ~np.isin(self.names, dropped)
        if not kept.any():
            raise OptionError("drop_cols leaves no column. Keep at least one.")
        before = [0, *np.cumsum(kept).tolist()]
        terms = {term: range(before[s.start], before[s.stop]) for term, s in self.terms.items()}
        return Layout(tuple(itertools.compress(self.names, kept)), terms, self.blocks, kept)


@dataclass(frozen=True)
class Design:
    """Everything that was learned about a formula. It holds no rows."""

    formula: Formula
    scope: Scope
    factors: Mapping[str, Factor]
    states: Mapping[str, State]
    dropped: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        # Compiled code and patsy's objects do not pickle, and are rebuilt on demand.
        return {k: v for k, v in vars(self).items() if k not in ("expressions", "info")}

    @cached_property
    def expressions(self) -> dict[str, Expression]:
        return {
            code: Expression(code, self.scope, one.inputs, one.counts_booleans)
            for code, one in self.factors.items()
        }

    @property
    def predictors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(code for term in self.formula.terms for code in term))

    @cached_property
    def info(self) -> patsy.DesignInfo:
        """patsy's own description, so that names, order and redundancy rules are patsy's."""
        check_width(self.formula.terms, self.factors)
        if {(), ("Intercept",)} <= set(self.formula.terms):
            raise FormulaError(
                "The column 'Intercept' has the name of the formula's own intercept. Leave it out, "
                "remove that one with '0 +', or write Q('Intercept')."
            )
        stand_ins = {code: _StandIn(self, code) for code in self.predictors}
        terms = [patsy.Term([stand_ins[code] for code in term]) for term in self.formula.terms]
        environment = patsy.EvalEnvironment([])
        return patsy.design_matrix_builders([terms], lambda: iter([None]), environment)[0]

    @cached_property
    def layout(self) -> Layout:
        return self.whole_layout.without(self.dropped) if self.dropped else self.whole_layout

    @cached_property
    def whole_layout(self) -> Layout:
        """The layout with the `dropped` columns still in it."""
        terms = self.formula.terms
        plain = all(
            len(t) == 1 and self.factors[t[0]] == Factor(t[0]) for t in terms[not terms[0] :]
        )
        if plain and len(terms) <= MAX_COLUMNS:
            # patsy would take longer over a sum of numeric columns than the fit does.
            names = tuple(term[0] if term else "Intercept" for term in terms)
            spans = {name: range(j, j + 1) for j, name in enumerate(names)}
            if len(spans) == len(names):
                return Layout(names, spans, tuple(tuple((code, None) for code in t) for t in terms))
        blocks = [
            tuple((f.name(), f.coding(subterm.contrast_matrices.get(f))) for f in subterm.factors)
            for subterms in self.info.term_codings.values()
            for subterm in subterms
        ]
        spans = {name: range(s.start, s.stop) for name, s in self.info.term_name_slices.items()}
        return Layout(tuple(self.info.column_names), spans, tuple(blocks))

    @cached_property
    def constant_coef(self) -> Array:
        """Coefficients that give every row the value 1, or zeros if the design shows none."""
        kept, start = self.layout.kept, 0
        constant_coef = np.zeros(len(self.layout.names if kept is None else kept))
        for block in self.layout.blocks:
            parts = [None if coding is None else _constant_of(coding) for _, coding in block]
            if all(part is not None for part in parts):
                weights = products([part[:, None] for part in parts if part is not None], 1)
                constant_coef[start : start + len(weights)] = weights[:, 0]
                break
            start += self.block_width(block)
        return (
            constant_coef
            if kept is None
            else constant_coef[kept] * (not constant_coef[~kept].any())
        )

    def block_width(self, block: Block) -> int:
        return math.prod(self.factors[c].width if k is None else len(k.suffixes) for c, k in block)

    def block_entries(self, block: Block) -> int:
        """How many of a block's columns a row can fill."""
        loose = tuple((code, how) for code, how in block if how is None or how.positions is None)
        return min(self.block_width(loose), self.block_width(block))

    @cached_property
    def row_entries(self) -> int:
        """How many numbers a compact row takes: only those it can fill, if at most a third."""
        p, entries = len(self.layout.names), sum(map(self.block_entries, self.layout.blocks))
        return entries if 3 * entries <= p and not self.dropped else p

    @property
    def is_mostly_zero(self) -> bool:
        return self.row_entries < len(self.layout.names)

    def encode(
        self, frame: pd.DataFrame, codes: Iterable[str], *, fitted: bool = False
    ) -> dict[str, Array]:
        """Evaluate factors on a piece; see `Factor.encode`."""
        distinct = DistinctColumns(frame)
        return {code: self.evaluate(distinct, code, fitted).spelled_out() for code in codes}

    def evaluate(self, distinct: DistinctColumns, code: str, fitted: bool = False) -> Coded:
        """The same for one factor, and only for its distinct inputs where those are few."""
        expression, frame = self.expressions[code], distinct.frame
        require_columns(frame, expression.columns)
        value, places = expression.evaluate_few(distinct, self.states)
        values = self.factors[code].encode(value, len(frame), fitted=fitted)
        return Coded(values, None if value is None else places)


def products(parts: Sequence[Array], n: int) -> Array:
    """All products of one row from each part; as in patsy, the first part's varies fastest."""
    product = np.ones((1, n))
    with np.errstate(all="ignore"):
        for part in parts:
            product = (part[:, None, :] * product).reshape(-1, n)
    return product


def _constant_of(coding: Coding) -> Array | None:
    """Weights on a coding's columns that add up to 1 at every level."""
    if coding.positions is not None:
        return np.ones(len(coding.suffixes)) if min(coding.positions) >= 0 else None
    constant = (coding.dense == 1).all(axis=0)
    return constant * 1.0 if constant.sum() == 1 else None


def require_columns(frame: pd.DataFrame, names: Iterable[Hashable]) -> None:
    """Refuse a piece in which a column is absent, or present twice."""
    repeated = () if frame.columns.is_unique else set(frame.columns[frame.columns.duplicated()])
    for name in names:
        if name not in frame.columns:
            raise no_column(name, frame.columns)
        if name in repeated:
            raise DataError(f"Two columns are called {name!r}. Rename or remove one.")


class _StandIn:
    """A factor in patsy's protocol, which answers from what the design has learned."""

    origin = None

    def __init__(self, design: Design, code: str) -> None:
        self._design, self.code = design, code
        self._factor = design.factors[code]
        self._full: Any = None

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: dict[str, Any], eval_env: Any) -> int:
        return 0

    def eval(self, state: dict[str, Any], data: Any) -> Any:
        levels = self._factor.levels
        if data is None:
            shape = np.zeros((1, self._factor.width))
            return shape if levels is None else patsy.builtins.C([], self, levels=levels)
        encoded = self._design.encode(pd.DataFrame(data), [self.code])[self.code]
        return encoded if levels is None else [levels[i] if i >= 0 else None for i in encoded]

    def code_with_intercept(self, levels: Any) -> patsy.ContrastMatrix:
        self._full = self._full or self._factor.coding(True).for_patsy()
        return self._full

    def code_without_intercept(self, levels: Any) -> patsy.ContrastMatrix:
        return self._factor.coding(False).for_patsy()

    def coding(self, chosen: patsy.ContrastMatrix | None) -> Coding | None:
        return None if chosen is None else self._factor.coding(chosen is self._full)
