"""A fit under ``R beta = q``.

The constraints are solved for some coefficients: ``beta = T gamma + d``, where gamma are the free
ones. That leaves a plain fit with the columns ``X T`` and the further offset ``X d``.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from modac.design.spec import Spec
from modac.errors import OptionError
from modac.fitting.estimate import Constraints, Estimate
from modac.fitting.fit import fit
from modac.fitting.problem import FitProblem
from modac.fitting.starts.pooled import CountRows
from modac.glm import Array, Quadratic, Rows, Solution, Totals


@dataclass(frozen=True)
class Substitution:
    """The coefficients outside `free` are ``slope @ beta[free] + shift``."""

    free: Array
    slope: Array
    shift: Array

    @classmethod
    def of(cls, matrix: Array, values: Array, constant_coef: Array) -> "Substitution":
        # The constant stays free if it can, since columns are centred against it.
        scaled = matrix / np.abs(matrix).max(axis=1, keepdims=True)
        order = linalg.qr(scaled * np.where(constant_coef, 1e-4, 1.0), mode="r", pivoting=True)[1]
        free = ~np.isin(np.arange(len(order)), order[: len(matrix)])
        solved = np.linalg.solve(matrix[:, ~free], np.column_stack([-matrix[:, free], values]))
        return cls(free, solved[:, :-1], solved[:, -1])

    def __call__(self, rows: Rows) -> Rows:
        count = int(self.free.sum())
        offset = rows.predictor(self.spread(np.zeros(count), is_point=True))
        if not self.slope.any():
            return replace(rows, x=rows.x.select(self.free), offset=offset)
        return replace(rows, x=rows.x.times(self.spread(np.eye(count))), offset=offset)

    def padded(self, part: Array) -> Array:
        whole = np.zeros((len(self.free), *part.shape[1:]), part.dtype)
        whole[self.free] = part
        return whole

    def spread(self, part: Array, is_point: bool = False) -> Array:
        """``T @ part``, and for a point ``+ d``."""
        whole = self.padded(part)
        whole[~self.free] = self.slope @ part + (self.shift if is_point else 0.0)
        return whole


def fit_constrained(problem: FitProblem, constraints: Constraints) -> Estimate:
    spec, solver = problem.spec, problem.solver
    if len(constraints.matrix) >= len(spec.names):
        raise OptionError(
            "The constraints fix every coefficient. To evaluate the model there, use "
            "fit(start_params=..., maxiter=0)."
        )
    if problem.options.selects:
        raise OptionError("method='vote' cannot keep constraints. Use another method.")
    matrix = np.zeros((len(constraints.matrix), len(spec.columns)))
    matrix[:, spec.shared] = constraints.matrix
    rule = Substitution.of(matrix, constraints.values, spec.constant_coef)
    shared = replace(rule, free=rule.free[spec.shared], slope=rule.slope[:, spec.shared[rule.free]])
    reduced = _free_part(spec, matrix, rule.free)
    solver = replace(solver, start=None if solver.start is None else solver.start[shared.free])
    source = problem.source.changed(rule)
    estimate = fit(replace(problem, spec=reduced, source=source, solver=solver))
    totals = estimate.combined.totals
    if rule.shift.any() and problem.source.repeatable:  # the null model has only the data's offset
        totals = problem.reduce_rows(CountRows(estimate.spec.loss), "counting", varying=False)
    estimate = _in_full(estimate, shared, totals)
    return replace(
        estimate, spec=replace(spec, family=estimate.spec.family), constraints=constraints
    )


def _free_part(spec: Spec, matrix: Array, free: Array) -> Spec:
    return replace(
        spec,
        columns=tuple(name for name, is_free in zip(spec.columns, free, strict=True) if is_free),
        constant_coef=spec.constant_coef[free] * (not (matrix @ spec.constant_coef).any()),
        design=None,
    )


def with_free_columns(estimate: Estimate) -> tuple[Estimate, Substitution]:
    """The estimates of the free coefficients, and what turns rows into their columns ``X T``."""
    assert estimate.constraints is not None
    matrix, was = estimate.constraints.matrix, estimate.solution
    rule = Substitution.of(matrix, estimate.constraints.values, estimate.spec.constant_coef)
    by_column = ("coef", "factor", "aliased", "null", "rounding_share")
    solution = replace(was, **{name: getattr(was, name)[rule.free] for name in by_column})
    given = estimate.given
    if given is not None and given.matrix is not None:
        given = replace(given, matrix=given.matrix[np.ix_(rule.free, rule.free)])
    spec, factor = _free_part(estimate.spec, matrix, rule.free), estimate.factor[rule.free]
    free = replace(estimate, spec=spec, solution=solution, factor=factor, given=given)
    return replace(free, constraints=None), rule


def _in_full(estimate: Estimate, rule: Substitution, totals: Totals) -> Estimate:
    """With all coefficients. The sums say nothing of the directions that the constraints forbid."""
    was, combined, pad = estimate.solution, estimate.combined, rule.padded
    solution = Solution(
        rule.spread(was.coef, is_point=True),
        rule.spread(was.factor),
        pad(was.aliased),
        rule.spread(was.null),
        pad(was.rounding_share),
        was.decrement,
    )
    old = combined.quadratic
    vectors = {
        name: pad(getattr(old, name)) for name in ("score", "constant_coef", "center", "floor")
    }
    point = rule.spread(old.point, is_point=True)
    quadratic = Quadratic(pad(pad(old.gram).T), deviance=old.deviance, point=point, **vectors)
    infos = tuple(
        replace(
            info, varying=info.varying and replace(info.varying, slope=pad(info.varying.slope.T).T)
        )
        for info in combined.infos
    )
    lost: dict[str, Any] = dict.fromkeys(("cells", "sandwich", "sketch", "densities"))
    combined = replace(combined, quadratic=quadratic, infos=infos, totals=totals, **lost)
    path = tuple((deviance, rule.spread(at, is_point=True)) for deviance, at in estimate.path)
    factor = rule.spread(estimate.factor)
    if (effective := estimate.effective_clusters) is not None:
        # A bound coefficient is as well informed as the worst of those that it follows from.
        followed = np.where(rule.slope != 0, effective, effective.max())
        effective = pad(effective)
        effective[~rule.free] = followed.min(axis=1)
    estimate = replace(estimate, measures={}, path=path, effective_clusters=effective)
    return replace(estimate, combined=combined, solution=solution, factor=factor)
