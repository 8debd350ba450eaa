"""The linear predictor of any rows. It holds none itself, so it can be sent to workers."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from modac.design.design import Design, require_columns
from modac.design.encoding.checks import numbers
from modac.design.encoding.matrix import dense_matrix
from modac.design.spec import Spec
from modac.errors import AliasWarning, DataError, OptionError, UnavailableError, listing, warn
from modac.fitting.estimate import Estimate
from modac.glm import Array, Rows, Solution
from modac.glm.nuisance import VaryingFit
from modac.glm.solution import without_noise
from modac.glm.sparse import dense
from modac.sources.memory.arrays import design_matrix
from modac.sources.memory.frames import as_frame, is_table
from modac.sources.partitions import label_codes, per_row

# Predictions hold about so many cells of the design matrix at a time, which is 4 MB.
_BLOCK_CELLS = 2**19


@dataclass(frozen=True)
class _EncodedRows:
    """A design matrix as the values of its factors. Indexing builds only the rows asked for."""

    design: Design
    encoded: Mapping[str, Array]
    count: int
    names: Sequence[str]

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, len(self.names)

    def __getitem__(self, rows: slice | Array) -> Array:
        encoded = {code: values[rows] for code, values in self.encoded.items()}
        count = len(range(self.count)[rows] if isinstance(rows, slice) else rows)
        x, is_finite = dense_matrix(self.design, encoded, count)
        for values in encoded.values():
            x[values < 0 if values.ndim == 1 else np.isnan(values).any(axis=1)] = np.nan
        if not is_finite:
            _refuse_infinite(x, self.names)
        return x


@dataclass(frozen=True)
class NewRows:
    """Rows to predict. `labels` are their partitions, for varying and random terms."""

    matrix: Array | _EncodedRows
    offset: Array
    index: pd.Index | None
    labels: pd.Series | None = None
    fitted: bool = False

    @cached_property
    def x(self) -> Array:
        """The whole design matrix, which is NaN in a row that lacks a value."""
        return self.matrix[:]

    def blocks(self) -> Iterator[slice]:
        """Runs of rows whose part of the design matrix is small."""
        count, width = self.matrix.shape
        height = max(_BLOCK_CELLS // max(width, 1), 1)
        return (slice(top, top + height) for top in range(0, count, height))


def _known_as(label: Hashable, known: Mapping[Hashable, Any]) -> Hashable:
    """The label, or else its text: sites' names are text, and so is a stored Decimal or UUID."""
    return str(label) if label not in known and str(label) in known else label


@dataclass(frozen=True)
class Predictor:
    """`own` has each partition's varying coefficients.

    `effects` has what its random ones add to the coefficients, in the row that `places` gives.
    """

    spec: Spec
    solution: Solution
    own: Mapping[Hashable, VaryingFit]
    effects: Array | None = None
    places: Mapping[Hashable, int] = field(default_factory=dict)

    @classmethod
    def of(cls, estimate: Estimate) -> "Predictor":
        own = {info.label: info.varying for info in estimate.combined.infos if info.varying}
        if (random := estimate.random) is None:
            return cls(estimate.spec, estimate.solution, own)
        modes = (
            random.densities.at(estimate.solution.coef).effects(random.root, estimate.scale).mode
        )
        places = {info.label: k for k, info in enumerate(estimate.combined.infos)}
        return cls(
            estimate.spec, estimate.solution, own, modes @ estimate.spec.random_directions.T, places
        )

    def place(self, label: Hashable) -> int:
        place = self.places.get(_known_as(label, self.places))
        if place is None:
            raise DataError(
                f"The fit has no partition {listing([label])}, so its random effects are unknown. "
                "For a new partition, predict with random=False."
            )
        return place

    def linear(self, rows: NewRows) -> tuple[Array, int]:
        """The predictor, and in how many rows it is NaN because the fit leaves it open."""
        eta = np.full(len(rows.offset), np.nan)
        if not self.spec.varying and (self.effects is None or rows.labels is None):
            typical = replace(self, effects=None)
            for block in rows.blocks():
                eta[block] = typical._of(rows.matrix[block], None, rows.fitted)
        elif rows.labels is None:
            raise UnavailableError(
                "With varying terms, predict needs each row's partition: build the model with "
                "partitions=<column>, and include that column in the new data."
            )
        else:
            codes, labels = label_codes(rows.labels)
            order = np.argsort(codes, kind="stable")  # so that a block has few partitions
            for block in rows.blocks():
                members = order[block]
                x = rows.matrix[members]
                for code, own in pd.Series(members).groupby(codes[members]).indices.items():
                    if code >= 0:
                        eta[members[own]] = self._of(x[own], labels[code], rows.fitted)
        eta += rows.offset
        return np.where(np.isinf(eta), np.nan, eta), int(np.isinf(eta).sum())

    def in_partition(self, rows: Rows, label: Hashable, fitted: bool) -> Array:
        eta = self._of(rows.x, label, fitted) + rows.offset if len(rows) else rows.offset
        return np.where(np.isinf(eta), np.nan, eta)

    def _of(self, x: Any, label: Hashable, fitted: bool) -> Array:
        """Infinite where aliasing leaves it open, as it never does for a row of the fit."""
        spec, solution = self.spec, self.solution
        coef = solution.coef + (0 if self.effects is None else self.effects[self.place(label)])
        if not spec.varying:
            eta = x @ coef
            is_known = fitted or not solution.null.size
            open_: Any = False if is_known else ~solution.estimable(np.nan_to_num(x))
        else:
            label = _known_as(label, self.own)
            if label not in self.own:
                raise DataError(
                    f"The fit has no partition {listing([label])}, so its own terms are unknown."
                )
            fit, shared, own = self.own[label], dense(x)[:, spec.shared], dense(x)[:, ~spec.shared]
            eta = shared @ coef + own @ (fit.base - fit.slope @ coef)
            # Its own terms move with the shared ones, and may absorb an aliased one.
            sizes = (np.abs(shared) + np.abs(own @ fit.slope)) @ np.abs(solution.null)
            leak = without_noise((shared - own @ fit.slope) @ solution.null, sizes)
            open_ = (leak.any(axis=1) | own[:, ~fit.identified].any(axis=1)) & (not fitted)
        return np.where(open_ & ~np.isnan(eta), np.inf, eta)

    def respond(self, eta: Array, which: str) -> Array:
        if which == "linear":
            return eta
        mean = self.spec.loss.mean(eta)
        return mean if which == "mean" else self.spec.family.variance(mean) + 0 * mean

    @property
    def may_leave_open(self) -> bool:
        return any(self.solution.aliased) or not all(
            fit.identified.all() for fit in self.own.values()
        )

    def warn_of_open(self, count: int | None) -> None:
        """Without a `count`, the rows are not known yet."""
        if self.may_leave_open if count is None else count:
            unknown = listing(self.spec.pick(self.solution.aliased)) or "a partition's own terms"
            some = (
                "Predictions are NaN where" if count is None else f"{count:,} predictions are NaN:"
            )
            warn(
                f"{some} they depend on {unknown}, which the fit could not estimate.", AliasWarning
            )

    def new_rows(self, exog: Any, transform: bool, offset: Any, exposure: Any) -> NewRows:
        spec = self.spec
        if spec.contrasts:
            raise UnavailableError("Results about H beta alone cannot predict.")
        if spec.external and spec.design is None:
            raise UnavailableError(
                "Estimates made elsewhere bring no formula or link to predict by."
            )
        formula = spec.design is not None and transform
        frame = _as_table(exog, spec.columns, formula)
        x: Array | _EncodedRows
        if formula:
            x = self._encode(frame)
        else:
            x = design_matrix(exog if frame is None else frame, spec.columns)
            _refuse_infinite(x, spec.columns)
        index = None if frame is None else frame.index
        total = np.zeros(x.shape[0])
        if spec.design is not None and (written := spec.design.formula.offsets):
            if formula:
                total += sum(v[:, 0] for v in spec.design.encode(frame, written).values())
            elif offset is None:
                raise DataError(f"A design matrix does not hold {listing(written)}. Pass offset=.")
            if np.isinf(total).any():
                raise DataError(f"{listing(written)} is infinite in the new data. Correct it.")
        for role, given in (("offset", offset), ("exposure", exposure)):
            total += self.shift(role, given, frame, len(total))
        labels = None if frame is None else frame.get(spec.partition_column)
        return NewRows(x, total, index, labels)

    def _encode(self, frame: Any) -> _EncodedRows:
        design = self.spec.design
        assert design is not None
        if frame is None:
            raise DataError(
                "A model with a formula predicts from a DataFrame or a dict. For a design matrix, "
                "pass transform=False."
            )
        encoded = design.encode(frame, design.predictors, fitted=True)
        return _EncodedRows(design, encoded, len(frame), self.spec.columns)

    def shift(self, role: str, given: Any, frame: pd.DataFrame | None, n: int) -> Any:
        """What an offset or an exposure adds to the linear predictor."""
        spec = self.spec
        if given is None and role not in spec.roles:
            return 0.0
        if role == "exposure" and not spec.loss.log_link:
            raise OptionError("exposure needs the log link. With another link, use offset.")
        given = spec.roles[role] if given is None else given
        if given is None or (isinstance(given, str) and (frame is None or given not in frame)):
            raise DataError(
                f"The model has an {role}, so for new data {ways_to_give(role, given)}."
            )
        if isinstance(given, str) and frame is not None:
            require_columns(frame, [given])
            given = frame[given]
        elif np.ndim(given):
            given = per_row(given, role, n, None if frame is None else frame.index)
        values = numbers(given, role)
        if np.isinf(values).any() or (role == "exposure" and (values <= 0).any()):
            raise DataError(f"The {role} must be finite{' and positive' * (role == 'exposure')}.")
        return np.log(values) if role == "exposure" else values


def ways_to_give(role: str, column: Hashable) -> str:
    """Advice for new data that lack the model's offset or exposure."""
    add = f"add the column {column!r} or " if column else ""
    return f"{add}pass {role}=; {role}={int(role == 'exposure')} leaves it out"


def _refuse_infinite(x: Array, names: Sequence[str]) -> None:
    if (is_infinite := np.isinf(x).any(axis=0)).any():
        column = names[int(is_infinite.argmax())]
        raise DataError(f"{column!r} has an infinite value in the new data. Correct it.")


def _as_table(exog: Any, columns: tuple[str, ...], formula: bool) -> pd.DataFrame | None:
    """New data with named columns as a frame; None for a bare array."""
    if isinstance(exog, pd.Series):
        if not formula and len(columns) == 1:
            return exog.to_frame(columns[0])
        is_row = exog.index.inferred_type == "string"
        return pd.DataFrame([exog.to_dict()], [exog.name or 0]) if is_row else exog.to_frame()
    if isinstance(exog, Mapping):
        return pd.DataFrame(exog if any(np.ndim(v) for v in exog.values()) else [exog])
    return as_frame(exog) if is_table(exog) else None
