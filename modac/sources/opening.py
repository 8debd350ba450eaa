"""Recognise what kind of data a user passed, and turn it into a source of rows."""

import contextlib
import functools
import json
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from modac.design.design import Design
from modac.design.encoding.checks import response_range
from modac.design.encoding.encoder import Encoder
from modac.design.formula import parsing as formulas
from modac.design.formula.allow_list import vet
from modac.design.formula.likely_mistakes import absorb_advice, expand_dot
from modac.design.formula.random_terms import Bars, take_bars
from modac.design.formula.scope import Scope, mentioned, no_column, resolve
from modac.design.learning.learn import Scanner, learn, learn_subset
from modac.design.spec import Spec
from modac.design.subset import Subset
from modac.errors import DataError, FormulaError, OptionError
from modac.sources.base import Source
from modac.sources.execution import Execution
from modac.sources.files.finding.paths import is_path
from modac.sources.files.options import Request, file_options
from modac.sources.files.text.cells import MISSING_WORDS
from modac.sources.files.usage import lone_predictors, used_as_text
from modac.sources.memory.frames import HeldFrames, Pieces, is_table
from modac.sources.memory.subset import apply_condition
from modac.sources.partitions import refuse_arrays
from modac.sources.streams.function import Stream

_HELD_CELLS = 2**22


def request_for(
    codes: Iterable[str], partitions: Any, roles: Mapping[str, Any], options: Any
) -> Request:
    """What a model tells of the files that it is to read. The first code is the response."""
    codes = list(codes)
    names, labels = mentioned(codes)
    named = {value for value in roles.values() if isinstance(value, str)}
    labels |= {partitions} if isinstance(partitions, str) else set()
    names |= labels | named
    return Request(
        frozenset(names),
        frozenset(labels),
        terms=frozenset(lone_predictors(codes) - named),
        texts=frozenset(used_as_text(codes)),
        **file_options(options),
    )


def for_design(request: Request, design: Design) -> Request:
    """Tell the reader which columns are factors, and in which a word for missing is a level."""
    levels = {
        design.expressions[c].columns[0]: f.levels
        for c, f in design.factors.items()
        if f.levels and f.levels != (False, True)
    }
    literal = [name for name, found in levels.items() if not MISSING_WORDS.isdisjoint(found)]
    as_they_stand = {
        design.expressions[code].columns[0]: tuple(factor.levels or ())
        for code, factor in design.factors.items()
        if not design.expressions[code].is_typed
    }
    return replace(
        request,
        labels=request.labels.union(levels),
        literal=request.literal.union(literal),
        terms=frozenset(),
        levels={**request.levels, **{name: own for name, own in as_they_stand.items() if own}},
    )


def open_pieces(data: Any, request: Request, in_memory: bool = True) -> Pieces:
    """Each kind's module is imported only when it is used.

    A large lazy frame is streamed, unless some argument needs its rows `in_memory`.
    """
    paths = data if isinstance(data, list | tuple) else [data]
    if paths and all(map(is_path, paths)):
        from modac.sources.files.pieces import Files

        return Files(paths, request)
    if request.has_options:
        raise OptionError("file_options applies only where data is a path.")
    library = (
        type(data).__module__.partition(".")[0] if type(data).__name__ == "DataFrame" else None
    )
    if library in ("dask", "dask_expr"):
        from modac.sources.engines.on_dask import DaskFrame

        return DaskFrame(data)
    if library == "pyspark":
        from modac.sources.engines.on_spark import SparkFrame

        return SparkFrame(data.to_spark() if ".pandas." in type(data).__module__ else data)
    if is_lazy := not in_memory and hasattr(data, "collect_batches"):
        most = _HELD_CELLS // max(len(data.collect_schema()), 1)
        head = data.head(most + 1).collect(engine="streaming")
        if len(head) <= most:
            return HeldFrames({None: head})
    if is_lazy or type(data).__name__ == "DuckDBPyRelation" or _is_arrow_dataset(data):
        from modac.sources.streams.queries import open_query

        return open_query(data)
    if is_table(data):
        return HeldFrames({None: data})
    named = isinstance(data, Mapping)
    if isinstance(data, list | tuple):
        data = dict(enumerate(data))
    if isinstance(data, Mapping) and data:
        tables = [is_table(piece) for piece in data.values()]
        if all(tables):
            return HeldFrames(data, named)
        if not any(tables) and all(isinstance(name, str) for name in data):
            return HeldFrames({None: pd.DataFrame(data)})
        label = list(data)[tables.index(False)]
        raise DataError(f"Partition {label!r} is a {type(data[label]).__name__}, not a DataFrame.")
    if isinstance(data, Iterator) or callable(data):
        return Stream(data)
    what = "empty" if isinstance(data, Mapping) else f"a {type(data).__name__}"
    raise DataError(
        f"data is {what}. Pass a DataFrame, a list or dict of them, an iterator of them or a "
        "function that returns one, a path, an Arrow dataset, a DuckDB relation, or a Dask or "
        "Spark DataFrame."
    )


def is_bulk(data: Any, *by_row: Any) -> bool:
    """Whether `data` is other than one table or array in memory."""
    if is_table(data):
        return hasattr(data, "collect_batches") and not any(map(np.ndim, by_row))
    if isinstance(data, Mapping):
        return is_table(next(iter(data.values()), None))
    if isinstance(data, list | tuple):
        return len(data) > 0 and (is_table(data[0]) or is_path(data[0]))
    is_engine = type(data).__name__ in ("DataFrame", "DuckDBPyRelation")
    is_stream = isinstance(data, Iterator) or callable(data)
    return is_engine or is_stream or is_path(data) or hasattr(data, "get_fragments")


def _is_arrow_dataset(data: Any) -> bool:
    return type(data).__module__.startswith("pyarrow._dataset") and hasattr(data, "get_fragments")


def open_formula(
    text: str,
    data: Any,
    env: Mapping[str, Any],
    family: Any,
    partitions: Any,
    roles: Mapping[str, Any],
    missing: str,
    options: Any,
    execution: Execution,
    dropped: tuple[str, ...] = (),
    condition: str | None = None,
    absorbed: tuple[str, ...] = (),
) -> tuple[Spec, Source]:
    """Learn the formula's design from the data, or from the rows that meet the `condition`.

    The groups of the formula's random terms are the partitions.
    """
    own_offset, bars = callable(env.get("offset")), take_bars(text)
    if bars.may_be_or and _is_truth_value(data, bars.group, options, execution):
        bars = Bars(text)
    if bars.group is not None:
        if partitions is not None and not (
            isinstance(partitions, str) and partitions == bars.group
        ):
            raise OptionError(
                f"The groups of {bars.written} are the partitions. Leave out partitions."
            )
        partitions = bars.group
    formula = formulas.parse(bars.fixed, own_offset)
    if absorbed and not any(formula.terms):
        raise FormulaError("With absorb, the formula needs a term beside the intercept. Add one.")
    by_row = any(not isinstance(v, str | None) for v in (partitions, *roles.values()))
    request = functools.partial(_request, condition, partitions, roles, options)
    pieces = open_pieces(data, request([*formula.codes, *as_labels(absorbed)]), by_row)
    for name in absorbed:
        if name not in pieces.columns:
            with naming(pieces):
                raise no_column(name, pieces.columns, "absorb")
    written, others = formula, [name for name in pieces.columns if name not in absorbed]
    formula = expand_dot(formula, others, {"partitions": partitions, **roles}, own_offset)
    if formula.codes != written.codes and hasattr(pieces, "requesting"):
        pieces.requesting(request([*formula.codes, *as_labels(absorbed)]))
    with naming(pieces):
        scope = resolve(formula.codes, pieces.columns, env)
    prepared = _prepare(
        pieces, (*scope.columns, *absorbed), condition, partitions, roles, execution
    )
    if absorbed and () in formula.terms and not bars.blocks:  # which the fit will refuse
        dropped = tuple(dict.fromkeys([*dropped, "Intercept"]))
    try:
        design = learn(formula, scope, pieces, prepared.subset)
    except FormulaError as error:
        raise FormulaError(f"{error}{absorb_advice(formula)}") from error.__cause__
    spec = Spec.of(
        replace(design, dropped=dropped),
        family,
        roles={role: value if isinstance(value, str) else None for role, value in roles.items()},
        partition_column=partitions if isinstance(partitions, str) else None,
        missing=missing,
        subset=condition,
        absorbed=absorbed,
    )
    spec = spec.with_random(bars.blocks, bars.written) if bars.blocks else spec
    return spec, _bind(spec, pieces, prepared)


def as_labels(names: Iterable[str]) -> list[str]:
    """Expressions by which a `Request` learns that these columns hold labels."""
    return [f"C(Q({json.dumps(name)}))" for name in names]


def _is_truth_value(data: Any, column: Any, options: Any, execution: Execution) -> bool:
    """Whether a column holds only 0 and 1. Its first rows as a rule show that it does not."""
    if isinstance(data, Iterator):
        return False
    code = f"C(Q({json.dumps(column)}).isin([0, 1]) | Q({json.dumps(column)}).isna())"
    pieces = open_pieces(data, request_for([code], column, {}, options), False)
    if column not in pieces.columns:
        return False
    pieces.prepare([column], execution)
    scanner = Scanner((code,), resolve([code], pieces.columns, {}), {})
    found = (look(scanner).observed.get(code) for look in (pieces.glance, pieces.scan))
    try:
        return not any(seen and seen.counts.get(False) for seen in found)
    except FormulaError:  # text cannot be compared with numbers
        return False


def open_batch(
    spec: Spec,
    data: Any,
    partitions: Any,
    roles: Mapping[str, Any],
    options: Any,
    execution: Execution,
    condition: str | None = None,
) -> Source:
    """Further data for a design that is already learned: all rows, or those of the `condition`."""
    assert spec.design is not None
    request = _request(condition, partitions, roles, options, spec.design.formula.codes)
    pieces = open_pieces(data, for_design(request, spec.design))
    used = spec.design.scope.columns
    return _bind(spec, pieces, _prepare(pieces, used, condition, partitions, roles, execution))


def _request(
    condition: str | None,
    partitions: Any,
    roles: Mapping[str, Any],
    options: Any,
    codes: Iterable[str],
) -> Request:
    return request_for([*codes, *filter(None, [condition])], partitions, roles, options)


def subset_scope(condition: str, pieces: Pieces) -> Scope:
    """Find the columns that a subset's condition names. It may have come in a file."""
    vet(condition)
    with naming(pieces):
        return resolve([condition], pieces.columns, {}).restrict()


@contextlib.contextmanager
def naming(pieces: Pieces) -> Iterator[None]:
    """Name a lone file in the error for a column that it lacks."""
    try:
        yield
    except FormulaError as error:
        if pieces.origin is None:
            raise
        raise FormulaError(f"{pieces.origin}: {error}") from None


class _Prepared(NamedTuple):
    """The column of each role, and the partitions and the subset of the rows that are left."""

    roles: Mapping[str, Hashable]
    partitions: Any
    subset: Subset | None


def _prepare(
    pieces: Pieces,
    used: tuple[str, ...],
    condition: str | None,
    partitions: Any,
    roles: Mapping[str, Any],
    execution: Execution,
) -> _Prepared:
    """Check that every named column exists, and make the pieces ready to be read."""
    scope = None if condition is None else subset_scope(condition, pieces)
    used += scope.columns if scope else ()
    named = {k: v for k, v in {"partitions": partitions, **roles}.items() if isinstance(v, str)}
    present = set(pieces.columns)
    for role, name in [*(("", name) for name in used), *named.items()]:
        if name not in present:
            with naming(pieces):
                raise no_column(name, pieces.columns, role)
    pieces.prepare(list(dict.fromkeys([*used, *named.values()])), execution)
    subset = learn_subset(condition, scope, pieces) if condition and scope else None
    arrays = {role: value for role, value in roles.items() if role not in named}
    if not isinstance(pieces, HeldFrames):
        refuse_arrays({role: [] for role in arrays})
        return _Prepared(roles, partitions, subset)
    if subset:
        arrays = apply_condition(pieces, subset, {**arrays, "partitions": partitions})
        partitions = arrays.pop("partitions")
    attached = {role: pieces.attach(role, values) for role, values in arrays.items()}
    return _Prepared({**roles, **attached}, partitions, subset)


def _bind(spec: Spec, pieces: Pieces, prepared: _Prepared) -> Source:
    assert spec.design is not None
    allowed = response_range(spec.family)
    encoder = Encoder(
        spec.design, allowed, prepared.roles, spec.missing, prepared.subset, absorbed=spec.absorbed
    )
    return pieces.bind(encoder, prepared.partitions)
