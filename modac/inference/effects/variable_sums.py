"""Sums over rows of the expected response, or of its derivative, with some variables set.

Each sum comes with its gradient, for the delta method. That is by the coefficients, and by the
nuisance parameters: the partitions' own intercepts, or the free entries of the random effects' L.
`expected` has the notation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from modac.glm import Array, Loss, Rows
from modac.glm.sums import Additive
from modac.inference.effects.changes import Change, Derivative, Part, column_sums
from modac.inference.effects.expected import Expected, expected_response
from modac.inference.effects.subgroups import Subgroups
from modac.numerics.codes import Codes, distinct_keys
from modac.numerics.matrix import RowMatrix


class AverageRequest(NamedTuple):
    """The mean in each scenario of a `change`; or else the mean `derivative` in each."""

    change: Change
    derivative: Derivative | None = None


class Intercepts(NamedTuple):
    """Each partition's own. `limits` has the mean of one whose intercept is infinite, else NaN."""

    values: Array
    limits: Array


class NormalEffects(NamedTuple):
    """A row's random columns are ``x @ directions``. `free` marks the estimated entries of L."""

    directions: Array
    root: Array
    free: Array


@dataclass(frozen=True)
class VariableSums(Additive):
    """`weight` is by subgroup. The others have a row for each subgroup of each scenario.

    A value is NaN if the formula has none there, or no derivative.
    """

    weight: Array
    values: Array
    by_coef: Array
    by_nuisance: sparse.csr_array


class _Sums(NamedTuple):
    """Those of one scenario. `by_nuisance` has entries, their subgroups and their parameters."""

    values: Array
    by_coef: Array
    by_nuisance: tuple[Array, Array, Array]


@dataclass(frozen=True)
class Vary:
    """The task that gives `VariableSums`. It counts the rows by their `weights`.

    `coef` is for all columns, with 0 for the constant if there are own `intercepts`. The keys of
    the rows' partitions are then positions among those.
    """

    loss: Loss
    coef: Array
    requests: Sequence[AverageRequest]
    subgroups: Subgroups
    intercepts: Intercepts | None = None
    effects: NormalEffects | None = None

    @property
    def _nuisance_count(self) -> int:
        if self.intercepts is not None:
            return len(self.intercepts.values)
        return 0 if self.effects is None else int(self.effects.free.sum())

    def __call__(self, frame: pd.DataFrame, rows: Rows) -> VariableSums:
        run = _Run(self, frame, rows, self.subgroups.of_rows(frame))
        with np.errstate(all="ignore"):
            values, by_coef, by_nuisance = zip(
                *(sums for request in self.requests for sums in run.sums(request)), strict=True
            )
        entries, groups, parameters = zip(*by_nuisance, strict=True)
        count = len(self.subgroups)
        lines = np.concatenate([k * count + own for k, own in enumerate(groups)])
        return VariableSums(
            weight=run.groups.sums(rows.weights),
            values=np.concatenate(values),
            by_coef=np.concatenate(by_coef),
            by_nuisance=sparse.csr_array(
                (np.concatenate(entries), (lines, np.concatenate(parameters))),
                (count * len(values), self._nuisance_count),
            ),
        )


@dataclass
class _Scenario:
    """A run's rows in one scenario. Their design is `x`, with `part` in the `changed` columns.

    With random effects they have `z`, `s`, and the `unit` vectors ``L'z / s``. `bend_sums` keeps
    the `column_sums` of M's second derivative by eta, once they are known.
    """

    x: RowMatrix
    changed: Array
    part: Part
    groups: Codes
    eta: Array
    z: Array | None = None
    s: Array | None = None
    unit: Array | None = None
    bend_sums: Array | None = None

    def column_sums(self, values: Array) -> Array:
        """For each subgroup, the sum of ``values[i] * x_i``."""
        unchanged = column_sums(self.x, self.groups, values)
        return np.where(self.changed, self.part.sums_by(self.groups, values), unchanged)


def _over(vectors: Array, s: Array) -> Array:
    """Each row's vector divided by its s. M is flat at s = 0, so zeros will do there."""
    return vectors / np.where(s > 0, s, np.inf)[:, None]


@dataclass(frozen=True)
class _Run:
    """The work on one run of rows."""

    task: Vary
    frame: pd.DataFrame
    rows: Rows
    groups: Codes
    _observed: list[tuple[_Scenario, Expected]] = field(default_factory=list)

    def sums(self, request: AverageRequest) -> Iterator[_Sums]:
        change, derivative = request
        if derivative is None:
            yield from map(self._mean, self._scenarios(change))
        elif not change.settings:
            yield self._slope(*self._as_observed(change), derivative.parts(self.frame, {}))
        else:
            for scenario, fixed in zip(self._scenarios(change), change.scenarios(), strict=True):
                parts = derivative.parts(self.frame, fixed)
                yield self._slope(scenario, self._expected(scenario, second=True), parts)

    def _as_observed(self, change: Change) -> tuple[_Scenario, Expected]:
        """The one scenario of a `change` that sets nothing, which all derivatives can share."""
        if not self._observed:
            (scenario,) = self._scenarios(change)
            self._observed.append((scenario, self._expected(scenario, second=True)))
        return self._observed[0]

    def _scenarios(self, change: Change) -> Iterator[_Scenario]:
        task, x, changed = self.task, self.rows.x, change.terms.columns
        rest = self.rows.predictor(task.coef * ~changed) - change.terms.offset(self.frame)
        if task.intercepts is not None:
            rest += task.intercepts.values.take(self._partitions)
        if (effects := task.effects) is not None:
            rest_of_z = x @ (effects.directions * ~changed[:, None])
        for part in change.parts(self.frame):
            scenario = _Scenario(x, changed, part, self.groups, rest + part.predictor(task.coef))
            if effects is not None:
                scenario.z = rest_of_z + part.times(effects.directions)
                loadings = scenario.z @ effects.root
                scenario.s = s = np.linalg.norm(loadings, axis=1)
                scenario.unit = _over(loadings, s)
            yield scenario

    @cached_property
    def _partitions(self) -> Array:
        """Each row's position among the own intercepts."""
        assert self.rows.partition is not None
        return self.rows.partition.keys.astype(np.int64).take(self.rows.partition.codes)

    def _expected(self, scenario: _Scenario, second: bool) -> Expected:
        found = expected_response(self.task.loss, scenario.eta, scenario.s, second)
        if self.task.intercepts is None or np.isnan(self.task.intercepts.limits).all():
            return found
        limits = self.task.intercepts.limits.take(self._partitions)
        is_finite = np.isnan(limits) | np.isnan(scenario.eta)
        derivatives = (np.where(is_finite, one, 0.0) for one in (found.by_eta, found.by_eta_eta))
        return Expected(np.where(is_finite, found.mean, limits), *derivatives)

    def _mean(self, scenario: _Scenario) -> _Sums:
        """The sums of M. Its gradient by L is ``M_s z (L'z)' / s``."""
        found, weights = self._expected(scenario, second=False), self.rows.weights
        by_eta = weights * found.by_eta
        by_root = []
        if scenario.z is not None and scenario.unit is not None:
            by_root = [(weights * found.by_s, scenario.z, scenario.unit)]
        values = self.groups.sums(weights * found.mean)
        return _Sums(values, scenario.column_sums(by_eta), self._by_nuisance(by_eta, by_root))

    def _slope(self, scenario: _Scenario, found: Expected, parts: Sequence[Part]) -> _Sums:
        """The sums of ``M_eta eta' + M_s s'``, where a prime is the derivative by the variable."""
        effects, weights = self.task.effects, self.rows.weights
        d_eta = sum(part.predictor(self.task.coef) for part in parts)
        slope, by_eta, by_root = found.by_eta * d_eta, found.by_eta_eta * d_eta, []
        if effects is not None:
            z, s, unit = scenario.z, scenario.s, scenario.unit
            assert z is not None and s is not None and unit is not None
            d_z = sum((part.times(effects.directions) for part in parts), np.zeros_like(unit))
            d_loadings = d_z @ effects.root
            d_s = np.einsum("ij,ij->i", unit, d_loadings)
            d_unit = _over(d_loadings - d_s[:, None] * unit, s)
            slope = slope + found.by_s * d_s
            by_eta = by_eta + found.by_eta_s * d_s
            by_root = [
                (weights * (found.by_eta_s * d_eta + found.by_s_s * d_s), z, unit),
                (weights * found.by_s, d_z, unit),
                (weights * found.by_s, z, d_unit),
            ]
        by_eta, rates = weights * by_eta, weights * found.by_eta
        if effects is None and np.size(d_eta) == 1:
            # Plain numbers have one slope for all rows, so any number of them share one product.
            if scenario.bend_sums is None:
                scenario.bend_sums = scenario.column_sums(weights * found.by_eta_eta)
            by_coef = d_eta * scenario.bend_sums
        else:
            by_coef = scenario.column_sums(by_eta)
        by_coef = by_coef + sum(part.sums_by(self.groups, rates) for part in parts)
        return _Sums(self.groups.sums(weights * slope), by_coef, self._by_nuisance(by_eta, by_root))

    def _by_nuisance(
        self, by_eta: Array, by_root: Sequence[tuple[Array, Array, Array]]
    ) -> tuple[Array, Array, Array]:
        """An own intercept acts as eta does. The gradient by L is a sum of ``weight a b'``."""
        if self.task.intercepts is not None:
            pairs = self._subgroups_by_partition
            groups, partitions = np.divmod(pairs.keys, len(self.task.intercepts.values))
            return pairs.sums(by_eta), groups, partitions
        if self.task.effects is None:
            return np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        i, j = np.nonzero(self.task.effects.free)
        sums = sum(
            self.groups.sums(weight[:, None] * a[:, i] * b[:, j]) for weight, a, b in by_root
        )
        places = np.indices(np.shape(sums)).reshape(2, -1)
        return np.ravel(sums), places[0], places[1]

    @cached_property
    def _subgroups_by_partition(self) -> Codes:
        assert self.task.intercepts is not None
        count = len(self.task.intercepts.values)
        keys = self.groups.codes.astype(np.int64) * count + self._partitions
        first, places = distinct_keys(keys)
        return Codes(places, keys[first])
