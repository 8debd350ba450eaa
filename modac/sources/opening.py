"""Recognise what kind of data a user passed, and turn it into a source of rows."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import pandas as pd

from modac.core.loss import Loss
from modac.design import formula as formulas
from modac.design.learn import learn
from modac.design.rowcheck import Recipe
from modac.design.scope import no_column, resolve
from modac.errors import DataError
from modac.sources.base import Run, Source
from modac.sources.chunked import Stream
from modac.sources.frames import HeldFrames, Pieces, is_table, refuse_arrays
from modac.spec import Spec


def open_pieces(data: Any) -> Pieces:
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
        "function that returns one, a path, or a Dask or Spark DataFrame."
    )


def open_formula(
    text: str,
    data: Any,
    env: Mapping[str, Any],
    family: Any,
    partitions: Any,
    roles: Mapping[str, Any],
    missing: str,
    run: Run,
) -> tuple[Spec, Source]:
    """Learn the formula's design from the data."""
    formula, pieces = formulas.parse(text), open_pieces(data)
    scope = resolve(formula.codes, pieces.columns, env)
    columns = _prepare(pieces, scope.columns, partitions, roles, run)
    spec = Spec.of(
        learn(formula, scope, pieces),
        family,
        roles={role: value if isinstance(value, str) else None for role, value in roles.items()},
        partition_column=partitions if isinstance(partitions, str) else None,
        missing=missing,
    )
    return spec, _bind(spec, pieces, columns, partitions)


def open_batch(
    spec: Spec, data: Any, partitions: Any, roles: Mapping[str, Any], run: Run
) -> Source:
    """Further data for a design that is already learned."""
    assert spec.design is not None
    pieces = open_pieces(data)
    columns = _prepare(pieces, spec.design.scope.columns, partitions, roles, run)
    return _bind(spec, pieces, columns, partitions)


def _prepare(
    pieces: Pieces, used: tuple[str, ...], partitions: Any, roles: Mapping[str, Any], run: Run
) -> dict[str, Hashable]:
    """Check that every named column exists; give each role's column."""
    named = {k: v for k, v in {"partitions": partitions, **roles}.items() if isinstance(v, str)}
    present = set(pieces.columns)
    for role, name in [*(("", name) for name in used), *named.items()]:
        if name not in present:
            raise no_column(name, pieces.columns, role)
    pieces.prepare(list(dict.fromkeys([*used, *named.values()])), run)
    arrays = {role: value for role, value in roles.items() if role not in named}
    if not isinstance(pieces, HeldFrames):
        refuse_arrays({role: [] for role in arrays})
        return dict(roles)
    return {**roles, **{role: pieces.attach(role, values) for role, values in arrays.items()}}


def _bind(spec: Spec, pieces: Pieces, columns: Mapping[str, Hashable], partitions: Any) -> Source:
    assert spec.design is not None
    return pieces.bind(Recipe(spec.design, Loss(spec.family), columns, spec.missing), partitions)
