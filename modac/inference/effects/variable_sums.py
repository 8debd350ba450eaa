"""Sums over rows of the expected response, or of its derivative, with some variables set.

Each sum comes with its gradient, for the delta method. That is by the coefficients, and by the
nuisance parameters: the partitions' own intercepts, or the free entries of the random effects' L.
`expected` has the notation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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


class _Scenario:
    """A run's rows in one scenario: `eta`, `z`, and the sums of their design's columns."""

    def __init__(
        self, run: "_Run", changed: Array, part: Part, eta: Array, z: Array | None
    ) -> None:
        self._run, self._changed, self._part, self.eta, self.z = run, changed, part, eta, z
        self.bend_sums: Array | None = None  # the `column_sums` of M's second derivative by eta

    @cached_property
    def loadings(self) -> Array:
        """``L'z`` for each row."""
        assert self.z is not None and self._run.task.effects is not None
        return self.z @ self._run.task.effects.root

    @cached_property
    def s(self) -> Array | None:
        return None if self.z is None else np.linalg.norm(self.loadings, axis=1)

    def over_s(self, vectors: Array) -> Array:
        """Each row's vector divided by its s. M is flat at s = 0, so zeros will do there."""
        assert self.s is not None
        return vectors / np.where(self.s > 0, self.s, np.inf)[:, None]

    def column_sums(self, values: Array) -> Array:
        """For each subgroup, the sum of ``values[i] * x_i``."""
        groups = self._run.groups
        unchanged = column_sums(self._run.rows.x, groups, values)
        return np.where(self._changed, self._part.sums_by(groups, values), unchanged)


@dataclass(frozen=True)
class _Run:
    """The work on one run of rows."""

    task: Vary
    frame: pd.DataFrame
    rows: Rows
    groups: Codes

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

    @cached_property
    def _observed(self) -> list[tuple[_Scenario, Expected]]:
        return []

    def _scenarios(self, change: Change) -> Iterator[_Scenario]:
        task, x, changed = self.task, self.rows.x, change.terms.columns
        rest = self.rows.predictor(task.coef * ~changed) - change.terms.offset(self.frame)
        if task.intercepts is not None:
            rest += task.intercepts.values.take(self._partitions)
        directions = None if task.effects is None else task.effects.directions
        rest_of_z = None if directions is None else x @ (directions * ~changed[:, None])
        for part in change.parts(self.frame):
            z = None if directions is None else rest_of_z + part.times(directions)
            yield _Scenario(self, changed, part, rest + part.predictor(task.coef), z)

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
        if scenario.z is not None:
            by_root = [(weights * found.by_s, scenario.z, scenario.over_s(scenario.loadings))]
        values = self.groups.sums(weights * found.mean)
        return _Sums(values, scenario.column_sums(by_eta), self._by_nuisance(by_eta, by_root))

    def _slope(self, scenario: _Scenario, found: Expected, parts: Sequence[Part]) -> _Sums:
        """The sums of ``M_eta eta' + M_s s'``, where a prime is the derivative by the variable."""
        effects, weights = self.task.effects, self.rows.weights
        d_eta = sum(part.predictor(self.task.coef) for part in parts)
        slope, by_eta, by_root = found.by_eta * d_eta, found.by_eta_eta * d_eta, []
        if effects is not None and scenario.z is not None:
            z, unit = scenario.z, scenario.over_s(scenario.loadings)
            d_z = sum((part.times(effects.directions) for part in parts), np.zeros_like(unit))
            d_loadings = d_z @ effects.root
            d_s = np.einsum("ij,ij->i", unit, d_loadings)
            d_unit = scenario.over_s(d_loadings - d_s[:, None] * unit)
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
