"""The elastic net of all rows together, with the objective of statsmodels' ``fit_regularized``:

    deviance(b) / (2 n) + sum_j alpha_j (L1_wt |b_j| + (1 - L1_wt) b_j^2 / 2)

Each round expands the deviance, and the driver minimises that quadratic plus the penalty exactly.
"""

from dataclasses import replace

import numpy as np

from modac.errors import warn
from modac.fitting.cautions import cautions
from modac.fitting.estimate import Convergence, Estimate
from modac.fitting.feasibility import require_feasible
from modac.fitting.objective import PooledObjective
from modac.fitting.problem import FitProblem
from modac.fitting.steering import quickest
from modac.glm import Array, Quadratic, Solution, boundary, newton
from modac.glm.convergence import EXACT, step_length
from modac.glm.loss import INFEASIBLE
from modac.lasso import kernels
from modac.method.dispersion import common_phi, rough_phi
from modac.sources.base import one_blas_thread


def _proximal_step(quadratic: Quadratic, l1: Array, l2: Array) -> Array:
    plain, coef = quadratic.uncentered(), quadratic.point[None].copy()
    gram, rounding = np.ascontiguousarray(plain.gram), 1e-12 * float(l1[l1 > 0].min(initial=1.0))
    kernels.minimise(gram, np.arange(len(l1)), plain.score[None], l1, l2, rounding, coef)
    return coef[0]


@one_blas_thread()
def fit_elastic_net(problem: FitProblem, alpha: Array, l1_wt: float) -> Estimate:
    spec, solver, p = problem.spec, problem.solver, len(alpha)
    objective = PooledObjective(quickest(problem).reduce, spec.partition_model, lambda *_: 1.0)
    here = objective.expand(np.zeros(p) if solver.start is None else solver.start, None, None)
    if solver.start is None or here.quadratic.deviance >= INFEASIBLE:
        start = spec.null_model(here.totals)
        if spec.loss.bounded:
            start = boundary.feasible_start(objective, spec.loss, here.totals, start)
        here = objective.expand(start, None, None)
        require_feasible(here.quadratic.deviance)
    l1, l2 = (here.totals.rows * alpha * share for share in (l1_wt, 1 - l1_wt))

    def penalty(points: Array) -> Array:
        return 2 * np.abs(points) @ l1 + np.square(points) @ l2

    sizes = np.sqrt(np.diag(here.quadratic.uncentered().gram) / here.totals.weight)
    path, converged, step, coef = [], False, np.nan, here.quadratic.point
    for _ in range(newton.MAX_ROUNDS if solver.maxiter is None else solver.maxiter):
        quadratic = here.quadratic
        path.append((quadratic.deviance, quadratic.point))
        coef = _proximal_step(quadratic, l1, l2)
        change = quadratic.to_centered(coef - quadratic.point)
        squared = change @ quadratic.gram @ change + l2 @ (coef - quadratic.point) ** 2
        step = step_length(quadratic, squared, rough_phi(spec.loss, here))
        if converged := step <= EXACT:
            break
        before, here = (
            quadratic.deviance + penalty(quadratic.point),
            objective.expand(coef, None, None),
        )
        if not here.quadratic.deviance + penalty(coef) <= before + 1e-12 * abs(before):
            points = newton.along(quadratic.point, coef)
            coef = points[np.nanargmin(objective.deviances(points) + penalty(points))]
            here = objective.expand(coef, None, None)
            if np.array_equal(coef, quadratic.point):
                break
    # Towards a separation, steps shrink in standard errors but not on the predictor's scale.
    is_running = (np.abs(coef - here.quadratic.point) * sizes > 1e-3) & any(spec.loss.separates)
    separated = spec.pick(is_running & converged)
    moving = () if converged else spec.pick(coef != 0) or tuple(spec.names)

    # As usual for the lasso, each coefficient that is not zero counts as a degree of freedom.
    factor, none = np.zeros((p, np.count_nonzero(coef))), np.zeros((p, 0))
    solution = Solution(coef, factor, np.zeros(p, dtype=bool), none, np.zeros(p), 0.0)
    options = replace(problem.options, method="elastic_net", L1_wt=l1_wt)
    state = Convergence(1 + max(len(path), 1), converged and not separated, step, separated, moving)
    scale = common_phi(spec.loss, options, here, solution)
    estimate = Estimate(
        spec, options, here, solution, state, scale, none, penalty=alpha, path=tuple(path)
    )
    for caution in cautions(estimate):
        warn(str(caution), type(caution))
    return estimate
