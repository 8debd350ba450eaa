"""The linear predictor of any rows. It holds none itself, so it can be sent to workers."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.distinct import DistinctColumns
from modac.design.columns.labels import GroupLabels, label_text
from modac.design.design import require_columns
from modac.design.encoding.checks import numbers
from modac.design.encoding.matrix import design_matrix_of
from modac.design.spec import Spec
from modac.errors import AliasWarning, DataError, OptionError, UnavailableError, listing, warn
from modac.fitting.absorbed.effects import FixedEffects
from modac.fitting.compatibility import ModelRequest, features, refuse
from modac.fitting.estimate import Estimate
from modac.glm import Array, Rows, Solution
from modac.glm.nuisance import VaryingFit
from modac.numerics.codes import Codes
from modac.numerics.matrix import RowMatrix
from modac.numerics.solution import without_noise
from modac.sources.memory.arrays import design_matrix
from modac.sources.memory.frames import as_frame, is_table
from modac.sources.partitions import label_codes, per_row


@dataclass(frozen=True)
class NewRows:
    """Rows to predict. `labels` are their partitions, for varying and random terms.

    A row that lacks a value has NaN in `x` or in its `offset`.
    """

    x: RowMatrix
    offset: Array
    index: pd.Index | None
    labels: pd.Series | None = None
    fitted: bool = False
    absorbed: tuple[Codes, ...] = ()


@dataclass(frozen=True)
class Predictor:
    """`own` has each partition's varying coefficients.

    `effects` has its random ones, in the row that `places` gives.
    """

    spec: Spec
    solution: Solution
    own: Mapping[Hashable, VaryingFit]
    effects: Array | None = None
    places: Mapping[Hashable, int] = field(default_factory=dict)
    absorbed: FixedEffects | None = None

    @classmethod
    def of(cls, estimate: Estimate) -> "Predictor":
        own = {info.label: info.varying for info in estimate.combined.infos if info.varying}
        if (random := estimate.random) is None:
            return cls(estimate.spec, estimate.solution, own, absorbed=estimate.absorbed)
        densities = random.densities.at(estimate.solution.coef)
        modes = densities.effects(random.root, estimate.scale).mode
        places = {info.label: k for k, info in enumerate(estimate.combined.infos)}
        return cls(estimate.spec, estimate.solution, own, modes, places)

    @cached_property
    def _labels_by_text(self) -> dict[str, Hashable]:
        return {label_text(label): label for label in self.places or self.own}

    def _known_as(self, label: Hashable) -> Hashable:
        """The fit's own form of a label, which new data or a stored file may hold otherwise."""
        if label in self.places or label in self.own:
            return label
        known = self._labels_by_text
        return known.get(label_text(label), known.get(str(label), label))

    def place(self, label: Hashable) -> int:
        place = self.places.get(self._known_as(label))
        if place is None:
            raise DataError(
                f"The fit has no partition {listing([label])}, so its random effects are unknown. "
                "For a new partition, predict with random=False."
            )
        return place

    def linear(self, rows: NewRows) -> tuple[Array, int]:
        """The predictor, and in how many rows it is NaN because the fit leaves it open."""
        if self.absorbed is not None:
            eta = rows.x @ self.solution.coef + self.absorbed.of_rows(
                rows.x, rows.absorbed, rows.fitted
            )
        elif not self.spec.varying and (self.effects is None or rows.labels is None):
            eta = replace(self, effects=None)._of(rows.x, [], np.zeros(0, int), rows.fitted)
        elif rows.labels is None:
            raise UnavailableError(
                "With varying terms, predict needs each row's partition: build the model with "
                "partitions=<column>, and include that column in the new data."
            )
        else:
            codes, labels = label_codes(rows.labels)
            eta, has_label = np.full(len(codes), np.nan), codes >= 0
            x = rows.x if has_label.all() else rows.x.take(has_label)
            eta[has_label] = self._of(x, labels, codes[has_label], rows.fitted)
        eta += rows.offset
        return np.where(np.isinf(eta), np.nan, eta), int(np.isinf(eta).sum())

    def in_partition(self, rows: Rows, label: Hashable, fitted: bool) -> Array:
        if not len(rows):
            return rows.offset
        eta = self._of(rows.x, [label], np.zeros(len(rows), int), fitted) + rows.offset
        return np.where(np.isinf(eta), np.nan, eta)

    def _of(self, x: RowMatrix, labels: Sequence[Hashable], codes: Array, fitted: bool) -> Array:
        """Row i is in the partition ``labels[codes[i]]``, if that matters.

        The result is infinite where aliasing leaves it open, as it never does for a row of the fit.
        """
        if self.spec.varying:
            eta, is_open = self._with_own_terms(x, labels, codes, fitted)
            return np.where(is_open & ~np.isnan(eta), np.inf, eta)
        solution = self.solution
        eta = x @ solution.coef + self._random_part(x, labels, codes)
        for span, slab in x.dense_slabs() if solution.null.size and not fitted else ():
            is_open = ~solution.estimable(np.nan_to_num(slab))
            eta[span] = np.where(is_open & ~np.isnan(eta[span]), np.inf, eta[span])
        return eta

    def _random_part(self, x: RowMatrix, labels: Sequence[Hashable], codes: Array) -> Array | float:
        """``z'b``, with the effects b of each row's partition."""
        if self.effects is None:
            return 0.0
        effects = self.effects[[self.place(label) for label in labels]]
        return np.einsum("ij,ij->i", x @ self.spec.random_directions, effects[codes])

    def _with_own_terms(
        self, x: RowMatrix, labels: Sequence[Hashable], codes: Array, fitted: bool
    ) -> tuple[Array, Array]:
        """The predictor, and the mask of the rows in which the fit leaves it open."""
        is_shared, solution = self.spec.shared, self.solution
        fits, is_open = [self._own_fit(label) for label in labels], np.zeros(len(x), dtype=bool)
        if not fits:
            return np.zeros(0), is_open
        base, slope, identified = (
            np.array([getattr(fit, name) for fit in fits])
            for name in ("base", "slope", "identified")
        )
        shared, own_coef = x.select(is_shared), base - slope @ solution.coef
        eta = shared @ solution.coef + self._random_part(shared, labels, codes)
        for span, own in x.select(~is_shared).dense_slabs():
            eta[span] += np.einsum("ij,ij->i", own, own_coef[codes[span]])
            if fitted:
                continue
            is_open[span] = ((own != 0) & ~identified[codes[span]]).any(axis=1)
            if solution.null.size:
                # The own terms move with the shared ones, and may absorb an aliased one.
                given, absorbed = (
                    shared.dense(span),
                    np.einsum("ij,ijk->ik", own, slope[codes[span]]),
                )
                sizes = (np.abs(given) + np.abs(absorbed)) @ np.abs(solution.null)
                is_open[span] |= without_noise((given - absorbed) @ solution.null, sizes).any(
                    axis=1
                )
        return eta, is_open

    def _own_fit(self, label: Hashable) -> VaryingFit:
        if (fit := self.own.get(self._known_as(label))) is None:
            raise DataError(
                f"The fit has no partition {listing([label])}, so its own terms are unknown."
            )
        return fit

    def respond(self, eta: Array, which: str) -> Array:
        if which == "linear":
            return eta
        mean = self.spec.loss.mean(eta)
        return mean if which == "mean" else self.spec.family.variance(mean) + 0 * mean

    @property
    def may_leave_open(self) -> bool:
        return (
            any(self.solution.aliased)
            or len(self.spec.absorbed) > 1
            or not all(fit.identified.all() for fit in self.own.values())
        )

    def warn_of_open(self, count: int | None) -> None:
        """Without a `count`, the rows are not known yet."""
        if self.may_leave_open if count is None else count:
            other = "a combination of fixed effects" if self.absorbed else "a partition's own terms"
            unknown = listing(self.spec.pick(self.solution.aliased)) or other
            some = (
                "Predictions are NaN where" if count is None else f"{count:,} predictions are NaN:"
            )
            warn(
                f"{some} they depend on {unknown}, which the fit could not estimate.", AliasWarning
            )

    def new_rows(self, exog: Any, transform: bool, offset: Any, exposure: Any) -> NewRows:
        spec = self.spec
        refuse(ModelRequest(spec, use=features.PREDICTION), [features.PREDICTION])
        formula = spec.design is not None and transform
        frame = _as_table(exog, spec.columns, formula)
        if formula:
            x, total = self._encode(frame)
        else:
            x = RowMatrix.of(design_matrix(exog if frame is None else frame, spec.columns))
            _refuse_infinite(x, spec.columns)
            total = np.zeros(len(x))
        index = None if frame is None else frame.index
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
        if self.absorbed is None:
            return NewRows(x, total, index, labels)
        factors, has_levels = self._levels(frame, self.absorbed)
        return NewRows(x, np.where(has_levels, total, np.nan), index, absorbed=factors)

    def _levels(
        self, frame: pd.DataFrame | None, effects: FixedEffects
    ) -> tuple[tuple[Codes, ...], Array]:
        """The rows' levels of the absorbed factors, and the mask of the rows that have them all."""
        if frame is None:
            raise DataError(
                f"A design matrix does not hold {listing(self.spec.absorbed)}. Pass a DataFrame."
            )
        require_columns(frame, self.spec.absorbed)
        factors, has_levels = [], np.ones(len(frame), dtype=bool)
        for name, index in zip(self.spec.absorbed, effects.index.of_factors, strict=True):
            found = GroupLabels.of(frame[name])
            if not (is_known := index.has(found.keys)).all():
                raise DataError(
                    f"The fit has no level {listing(found.labels[~is_known])} of {name!r}, so that "
                    "fixed effect is unknown. Leave out those rows."
                )
            has_levels &= found.codes >= 0
            # A row without a level, whose code is -1, takes the last key: any known one will do.
            factors.append(Codes(found.codes, np.append(found.keys, index.keys[:1])))
        return tuple(factors), has_levels

    def _encode(self, frame: Any) -> tuple[RowMatrix, Array]:
        """The design matrix, and an offset that is NaN in the rows that lack a value."""
        design = self.spec.design
        assert design is not None
        if frame is None:
            raise DataError(
                "A model with a formula predicts from a DataFrame or a dict. For a design matrix, "
                "pass transform=False."
            )
        distinct, is_missing = DistinctColumns(frame), np.zeros(len(frame), dtype=bool)
        coded = {code: design.evaluate(distinct, code, fitted=True) for code in design.predictors}
        for code, found in coded.items():
            if not found.is_complete:
                coded[code], gaps = found.without_gaps()
                is_missing |= gaps
        x, is_finite = design_matrix_of(design, coded, len(frame))
        if not is_finite:
            _refuse_infinite(x.take(~is_missing), self.spec.columns)
        return x, np.where(is_missing, np.nan, 0.0)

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


def _refuse_infinite(x: RowMatrix, names: Sequence[str]) -> None:
    for _, slab in x.dense_slabs():
        if (is_infinite := np.isinf(slab).any(axis=0)).any():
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
