"""Average a model's predictions over a population, with some of the variables set.

Marginal means are such averages, and marginal effects compare them. This module takes the passes
over the rows that both need.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from modac.design.columns.values import whole
from modac.errors import OptionError, UnavailableError, listing
from modac.fitting.compatibility import features, refuse_use
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.glm import Array, Rows
from modac.glm.sums import Several
from modac.inference.effects.changes import Change, Derivative, Settings
from modac.inference.effects.delta_method import Quantities
from modac.inference.effects.nuisance import Nuisance
from modac.inference.effects.own_intercepts import intercept_uncertainty, own_intercepts
from modac.inference.effects.population import PartitionPlaces, Population, design_of
from modac.inference.effects.random_variance import normal_effects, variance_uncertainty
from modac.inference.effects.subgroups import Subgroups, SubgroupsSeen
from modac.inference.effects.variable_sums import AverageRequest, Vary
from modac.inference.effects.variable_values import (
    Seen,
    Values,
    checked_at,
    levels_of,
    refuse_unknown,
    warn_of_arrays,
)

By = Hashable | Sequence[Hashable]


@dataclass(frozen=True)
class _Look:
    """The task that finds the values of the variables `names`, and the subgroups."""

    names: Sequence[str]
    by: Sequence[Hashable] = ()

    def __call__(self, frame: pd.DataFrame, rows: Rows) -> Several:
        seen = Several(Seen.of(frame[name]) for name in self.names)
        return Several([seen, SubgroupsSeen.of(self.by, frame, rows) if self.by else 0])


class Averaging:
    """The averages of one call. A *stratum* is a subgroup with one combination of the `at` values.

    `wanted` is the method that the user called, for messages.
    """

    def __init__(
        self,
        estimate: Estimate,
        problem: FitProblem | None,
        by: By,
        at: Mapping[str, ArrayLike] | None,
        wanted: str,
    ) -> None:
        _refuse_unsuited(estimate, wanted)
        self.estimate, self._problem, self._wanted = estimate, problem, wanted
        self.design, self.at = design_of(estimate.spec), checked_at(estimate.spec, at)
        # A variable that is fixed at a bare value is the same in all rows of the table.
        self._shown_at = [name for name, values in (at or {}).items() if np.ndim(values)]
        self._by = _checked_by(by)
        self._subgroups = Subgroups()

    def open(
        self, data: Any, variables: Mapping[str, Values | None], always_set: bool
    ) -> dict[str, Seen]:
        """Open the population, and give what is seen of those `variables` that have no values.

        The values are those of the fit's rows too, where those can be read. With `always_set`,
        every average sets all the variables, so `data` need not have those whose values are known.
        """
        given = {**variables, **self.at}
        unknown = [name for name, values in variables.items() if values is None]
        texts = [name for name, values in given.items() if self._is_loose_text(name, values)]
        warn_of_arrays(self._problem, given)
        if data is None:
            self._population = Population.of_fit(self._problem, self._by, self._wanted)
            seen = self._look([*unknown, *texts])
        else:
            seen = self._look_at_fit([*unknown, *texts])
            flags = {name: one.listed for name, one in seen.items() if one.is_flag}
            constants = self._constants(given | flags if always_set else self.at)
            self._population = Population.of_data(self.estimate.spec, data, self._by, constants)
            for name, one in self._look([n for n in unknown if n not in constants]).items():
                seen[name] = seen.get(name, one) + one
        for name in texts:
            if name in seen and (levels := seen[name].listed):
                refuse_unknown(name, [v for v in given[name] or () if v not in levels], levels)
        return {name: seen[name] for name in unknown}

    def _constants(self, always_set: Mapping[str, Values | None]) -> dict[str, Hashable]:
        """A value to stand in for each of these variables, unless its own are needed."""
        needed = [*self._by, self.estimate.spec.partition_column]
        return {name: own[0] for name, own in always_set.items() if own and name not in needed}

    def _is_loose_text(self, name: str, values: Values | None) -> bool:
        """Whether these are words that no factor has checked, as in ``I(arm == 'drug')``."""
        are_words = values is not None and all(isinstance(value, str) for value in values)
        return are_words and levels_of(self.design, name) is None

    def _look_at_fit(self, names: Sequence[str]) -> dict[str, Seen]:
        if self._problem is None or not names:
            return {}
        seen, _ = Population.of_fit(self._problem, (), self._wanted).reduce(_Look(names))
        return dict(zip(names, seen, strict=True))

    def _look(self, names: Sequence[str]) -> dict[str, Seen]:
        """Find the subgroups, and the values of these variables, in one pass."""
        if not (names or self._by):
            return {}
        population = self._population
        seen, subgroups = population.reduce(_Look(names, self._by), with_weightless=True)
        if self._by:
            declared = {
                name: levels_of(self.design, str(name)) or population.categories(name)
                for name in self._by
            }
            self._subgroups = subgroups.ordered(declared)
        return dict(zip(names, seen, strict=True))

    # The averages.

    def means(self, settings: Settings) -> AverageRequest:
        """Ask for the mean in each stratum, at each combination of these values."""
        return AverageRequest(
            Change({**self.at, **settings}, self.design, self.estimate.spec.roles)
        )

    def derivative(self, name: str, seen: Seen) -> AverageRequest:
        """Ask for the mean derivative by a variable in each stratum."""
        derivative = Derivative(name, seen.low, seen.high, self.design, self.estimate.spec.roles)
        return self.means({})._replace(derivative=derivative)

    def average(self, requests: Sequence[AverageRequest]) -> tuple[Quantities, list[Array]]:
        """All that was asked for, in one pass; and where among it each request's answers are.

        Those positions have a row for each stratum, and a column for each of its own scenarios.
        """
        estimate, spec, population = self.estimate, self.estimate.spec, self._population
        coef, intercepts, partitions = np.zeros(len(spec.columns)), None, None
        coef[spec.shared] = estimate.solution.coef
        if spec.varying:
            intercepts = own_intercepts(estimate)
            partitions = PartitionPlaces.of(estimate, population.source, population.execution)
        task = Vary(
            spec.loss, coef, requests, self._subgroups, intercepts, normal_effects(estimate)
        )
        total = population.reduce(task, partitions)

        groups = len(self._subgroups)
        shares = np.resize(1 / total.weight, len(total.values))
        quantities = Quantities.of(
            shares * total.values,
            shares[:, None] * total.by_coef[:, spec.shared],
            sparse.csr_array(sparse.diags(shares) @ total.by_nuisance),
            self.nuisance,
        )
        ends = np.cumsum([groups * request.change.count for request in requests])
        shape = len(self.strata) // groups, -1, groups
        places = np.split(np.arange(ends[-1]), ends[:-1])
        by_stratum = (own.reshape(shape).transpose(2, 0, 1) for own in places)
        return quantities, [own.reshape(len(self.strata), -1) for own in by_stratum]

    @cached_property
    def nuisance(self) -> Nuisance:
        if self.estimate.spec.varying:
            return intercept_uncertainty(self.estimate, self._problem)
        if normal_effects(self.estimate) is None:
            return Nuisance()
        return variance_uncertainty(self.estimate, self._problem)

    # The table.

    @cached_property
    def strata(self) -> list[tuple[Hashable, ...]]:
        """Each stratum's labels: those of its subgroup, and then the values that it is at."""
        scenarios = self.means({}).change.scenarios()
        fixed = [tuple(whole(one[name]) for name in self._shown_at) for one in scenarios]
        return [(*labels, *values) for labels in self._subgroups.labels for values in fixed]

    def index(self, labels: Sequence[tuple[Hashable, ...]], names: Sequence[Hashable]) -> pd.Index:
        """For a table that has these `labels` within each stratum."""
        rows = [(*stratum, *own) for stratum in self.strata for own in labels]
        names = [*self._by, *self._shown_at, *names]
        if len(names) > 1:
            return pd.MultiIndex.from_tuples(rows, names=names)
        return pd.Index([row[0] for row in rows], name=names[0]) if names else pd.Index(["mean"])

    @property
    def attrs(self) -> dict[str, object]:
        """What the table's numbers are, as a frame's ``attrs``."""
        found: dict[str, object] = {"at": dict(self.at)} if self.at else {}
        if self.estimate.spec.varying:
            found["partition_effects"] = "conditional"
        if self.estimate.spec.random:
            found["partition_effects"] = "averaged"
        return found


def _checked_by(by: By) -> list[Hashable]:
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names):
        raise OptionError("by must be the name of a column of the data, or a list of such names.")
    if len(set(names)) < len(names):
        raise OptionError(f"by names a column twice: {listing(names)}.")
    return names


def _refuse_unsuited(estimate: Estimate, wanted: str) -> None:
    """Refuse a model whose predictions cannot be averaged."""
    spec = estimate.spec
    estimate.require_inference()
    refuse_use(features.PREDICTION, estimate, wanted)
    refuse_use(features.AVERAGES, estimate, wanted)
    only_intercept_varies = len(spec.varying) == 1 and np.array_equal(
        spec.constant_coef, ~spec.shared
    )
    if spec.varying and not only_intercept_varies:
        raise UnavailableError(
            f"{wanted} allows for own intercepts, but not for other varying terms. Put the "
            "partitions' column into the formula instead, or use random slopes."
        )
    if spec.random and spec.loss.bounded:
        raise UnavailableError(
            f"Under the {type(spec.loss.link).__name__} link, normal random effects take some "
            f"means out of the family's range, so {wanted} cannot average over them. Use the logit "
            "link, or the log link for a response without an upper limit."
        )
