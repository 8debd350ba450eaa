"""Read the H and q of ``H beta = q`` in any of the forms that users write them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from patsy import PatsyError
from patsy.constraint import linear_constraint

from modac.design.spec import Spec
from modac.errors import OptionError, listing
from modac.glm import Array


@dataclass(frozen=True)
class Contrasts:
    matrix: Array
    values: Array
    labels: tuple[str, ...]

    @property
    def title(self) -> str:
        """The rows, in few enough words for a message."""
        return ", ".join(self.labels[:3]) + ", ..." * (len(self.labels) > 3)

    @property
    def hypotheses(self) -> list[str]:
        """The rows' labels, each with its value where that is not 0."""
        pairs = zip(self.labels, self.values, strict=True)
        return [f"{label} = {value:g}" if value else label for label, value in pairs]

    def independent(self) -> "Contrasts":
        """Refuse rows that repeat what the others say, whatever the columns' units."""
        is_used = self.matrix != 0
        if is_used.any(axis=1).all() and is_used.sum(axis=0).max(initial=0) <= 1:
            return self  # no two rows share a coefficient
        scaled = self.matrix[:, is_used.any(axis=0)]
        for axis in (1, 0, 1):
            size = np.abs(scaled).max(axis=axis, keepdims=True, initial=0.0)
            scaled = scaled / np.where(size > 0, size, 1.0)
        rank = np.linalg.matrix_rank(scaled, tol=1e-11) if scaled.size else 0
        if rank < len(scaled):
            raise OptionError(
                f"H is rank-deficient: its {len(scaled)} rows have rank {rank}. Remove the rows "
                "that are zero or that follow from the others."
            )
        return self


def selection(columns: Sequence[int] | Array, names: list[str]) -> Contrasts:
    """The hypothesis that the coefficients at these positions are zero."""
    matrix = np.zeros((len(columns), len(names)))
    matrix[np.arange(len(columns)), columns] = 1.0
    return Contrasts(matrix, np.zeros(len(columns)), tuple(names[j] for j in columns))


def without_spelling(name: str) -> str:
    """A name without the spaces and the kind of quotes that patsy chooses for itself."""
    return "".join(str(name).split()).replace("'", '"')


def find_name(text: str, names: Collection[str]) -> str | None:
    """The one name that `text` means, whatever its spaces and the order of an interaction."""
    if text in names:
        return text
    wanted = sorted(without_spelling(text).split(":"))
    found = [name for name in names if sorted(without_spelling(name).split(":")) == wanted]
    return found[0] if len(found) == 1 else None


def read_contrasts(given: Any, spec: Spec, aliased: Array | None = None) -> Contrasts:
    """A matrix, a pair (H, q), a frame with named columns, constraints as text, or term names.

    A term's name stands for its columns, but for those in the mask `aliased`.
    """
    names, labels = spec.names, None
    if isinstance(given, tuple) and len(given) == 2 and not isinstance(given[0], str):
        inner = read_contrasts(given[0], spec, aliased)
        values = np.asarray(given[1], dtype=float).ravel()
        if len(values) not in (1, len(inner.matrix)) or not np.isfinite(values).all():
            raise OptionError(f"q needs {len(inner.matrix)} finite values, one for each row of H.")
        return Contrasts(inner.matrix, np.broadcast_to(values, len(inner.matrix)), inner.labels)
    if isinstance(given, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray) and (
        given.ndim == 1 and all(isinstance(item, str) for item in given)
    ):
        given = list(map(str, given))
    if isinstance(given, pd.Series):
        given = given.to_frame().T
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        if unknown := list(given.columns.difference(names, sort=False)):
            raise OptionError(
                f"H has the columns {listing(unknown)}; the coefficients are {listing(names, 20)}."
            )
        if all(isinstance(label, str) for label in given.index):
            labels = tuple(given.index)
        given = given.reindex(columns=names, fill_value=0.0).to_numpy()

    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        places = {name: j for j, name in enumerate(names)}
        parts = [_from_text(text, spec, places, aliased) for text in texts]
        matrix, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    elif isinstance(given, Mapping) or hasattr(given, "coefs"):
        matrix, values = _by_patsy(given, names)
    else:
        matrix = _as_matrix(given, len(names))
        values = np.zeros(len(matrix))
    return Contrasts(matrix, values, labels or tuple(_label(row, names) for row in matrix))


def by_name(values: Any, names: list[str]) -> Array:
    """As floats, with the last axis in the order of `names` if it is labelled."""
    if isinstance(values, pd.Series | pd.DataFrame) and values.axes[-1].inferred_type == "string":
        if set(values.axes[-1]) != set(names):
            raise OptionError(
                f"Expected values for {listing(names, 20)}, but got {listing(values.axes[-1], 20)}."
            )
        values = values[names]
    return np.asarray(values, dtype=float)


def coefficients(values: Any, names: list[str], argument: str) -> Array:
    """One number for each coefficient. NaN, which stands for an aliased one, becomes 0."""
    try:
        point = np.atleast_1d(by_name(values, names))
    except (TypeError, ValueError) as error:
        raise OptionError(f"{argument} must be numbers for the coefficients. {error}") from None
    if point.shape != (len(names),) or np.isinf(point).any():
        raise OptionError(f"{argument} needs {len(names)} finite values, for {listing(names, 20)}.")
    return np.nan_to_num(point)


def _as_matrix(given: Any, p: int) -> Array:
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise OptionError(
            "H must be a matrix of numbers, or constraints such as 'a = b'."
        ) from None
    if matrix.ndim != 2 or matrix.shape[1] != p or not len(matrix) or not np.isfinite(matrix).all():
        raise OptionError(
            f"H needs finite numbers in {p} columns, one for each coefficient, but has shape "
            f"{matrix.shape}."
        )
    return matrix


def _from_text(
    text: str, spec: Spec, places: Mapping[str, int], aliased: Array | None
) -> tuple[Array, Array]:
    """`places` gives the position of each coefficient."""
    name = text if text in places or text in spec.terms else None
    if name is None:
        try:
            return _by_patsy(text, spec.names)
        except OptionError:
            name = find_name(text, places) or find_name(text, spec.terms)
            if name is None:
                raise
    columns = np.array([places[name]]) if name in places else spec.terms[name]
    if aliased is not None and not aliased[columns].all():
        columns = columns[~aliased[columns]]
    rows = selection(columns, spec.names)
    return rows.matrix, rows.values


def _by_patsy(given: Any, names: list[str]) -> tuple[Array, Array]:
    # patsy builds a scanner of all the names that it is given, which is slow for thousands.
    used = [j for j, name in enumerate(names) if not isinstance(given, str) or name in given] or [0]
    try:
        with np.errstate(all="raise"):
            constraint = linear_constraint(given, [names[j] for j in used])
    except (PatsyError, ValueError, RecursionError, FloatingPointError) as error:
        cause = getattr(error, "message", error)
        raise OptionError(
            f"Cannot read the constraints {given!r}: {cause}. The coefficients are "
            f"{listing(names, 20)}."
        ) from None
    matrix = np.zeros((len(constraint.coefs), len(names)))
    matrix[:, used] = constraint.coefs
    return matrix, constraint.constants.ravel()


def _label(row: Array, names: list[str]) -> str:
    used = np.flatnonzero(row)
    text = " ".join(
        f"{'-' if row[j] < 0 else '+'} {'' if abs(row[j]) == 1 else f'{abs(row[j]):g}*'}{names[j]}"
        for j in used[np.argsort(row[used] < 0, kind="stable")]
    )
    return text.removeprefix("+ ") or "0"
