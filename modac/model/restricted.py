"""The fits that hold the coefficients back: by constraints, or by a penalty."""

import inspect
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from modac.errors import ConvergenceWarning, ModacWarning, OptionError, silenced, warn
from modac.fitting.estimate import Constraints, Estimate
from modac.fitting.fit import fit
from modac.fitting.problem import FitProblem
from modac.fitting.variants.constrained import fit_constrained
from modac.fitting.variants.elastic_net import fit_elastic_net
from modac.inference.tests.contrasts import coefficients, read_contrasts
from modac.method.arguments import flag, one_of, real_number
from modac.method.defaults import DEFAULTS
from modac.method.solver import Solver
from modac.model.likelihood import Likelihood
from modac.results import DistributedGLMResultsWrapper

# These tune statsmodels' own solvers, where modac solves exactly.
_IDLE = (
    *("opt_method", "cnvrg_tol", "check_step", "disp", "acc"),
    *("trim_mode", "auto_trim_tol", "qc_tol", "qc_verbose"),
)


def heeding(idle: Mapping[str, Any]) -> AbstractContextManager[None]:
    """The context of a fit, for those of statsmodels' solver options that a user would notice."""
    if idle.get("callback") is not None:
        warn("callback is never called. For the steps, see results.fit_history.", ModacWarning)
    return nullcontext() if idle.get("warn_convergence", True) else silenced(ConvergenceWarning)


def _trimming(idle: dict[str, Any], method: str) -> float:
    """Take from `idle` the size below which statsmodels' user wants a coefficient to be 0."""
    zero, size = idle.pop("zero_tol", 0.0), idle.pop("size_trim_tol", 1e-4)
    if method == "elastic_net":
        return real_number("zero_tol", zero)
    return real_number("size_trim_tol", size) if idle.get("trim_mode") == "size" else 0.0


class Restricted(Likelihood):
    def _problem(self, arguments: Mapping[str, Any]) -> FitProblem:
        raise NotImplementedError

    def _wrapped(self, estimate: Estimate, problem: FitProblem) -> DistributedGLMResultsWrapper:
        raise NotImplementedError

    def fit_constrained(
        self, constraints: Any, start_params: Any = None, **fit_kwds: Any
    ) -> DistributedGLMResultsWrapper:
        """Fit the model under linear constraints ``R beta = q``.

        Parameters
        ----------
        constraints : str, tuple, array_like or DataFrame
            In any form that `DistributedGLMResults.t_test` takes, such as ``"a = b, c = 0"``.
        start_params, **fit_kwds
            As for `fit`.

        Returns
        -------
        DistributedGLMResults
            With all coefficients. One that the constraints fix has a standard error of 0, and no
            test. Its `score_test` tests the constraints.
        """
        bound = inspect.signature(self.fit).bind(start_params, **fit_kwds)
        bound.apply_defaults()
        problem = self._problem(bound.arguments)
        if problem.spec.random:
            raise OptionError("fit_constrained takes no random terms. Test with wald_test instead.")
        rows = read_contrasts(constraints, problem.spec).independent()
        with heeding(fit_kwds):
            estimate = fit_constrained(problem, Constraints(rows.matrix, np.array(rows.values)))
        return self._wrapped(estimate, problem)

    def fit_regularized(
        self,
        method: str = "elastic_net",
        alpha: Any = 0.0,
        start_params: Any = None,
        refit: bool = False,
        *,
        L1_wt: float = 1.0,
        maxiter: int | None = None,
        n_jobs: int = -1,
        progress: bool | None = None,
        **idle: Any,
    ) -> DistributedGLMResultsWrapper:
        """Fit the elastic net to all rows together, as statsmodels defines it.

        It minimises ``-loglike / nobs + alpha * (L1_wt |b| + (1 - L1_wt) b^2 / 2)``, summed over
        the coefficients, at a dispersion of 1. The columns are not standardised, and the intercept
        is penalised unless its `alpha` is 0.

        Parameters
        ----------
        method : {"elastic_net", "l1_slsqp"}
            Both give the exact minimum. The second needs ``L1_wt=1``.
        alpha : float or array_like
            The penalty, or one for each coefficient.
        start_params, maxiter, n_jobs, progress
            As for `fit`.
        refit : bool
            Fit the chosen columns again without a penalty.
        L1_wt : float
            The share of the L1 penalty, from 0 to 1.
        **idle
            Options of statsmodels' solvers, such as `cnvrg_tol`, have no effect. As there,
            coefficients below a `zero_tol` or `size_trim_tol` that you give are set to 0.

        Returns
        -------
        DistributedGLMResults
            Without standard errors, unless `refit` is set.
        """
        method = one_of("method", method, ("elastic_net", "l1_slsqp"))
        least = _trimming(idle, method)
        if unknown := [name for name in idle if name not in _IDLE]:
            raise TypeError(f"fit_regularized() got an unexpected keyword argument {unknown[0]!r}")
        share = real_number("L1_wt", L1_wt, high=1)
        if method == "l1_slsqp" and share != 1:
            raise OptionError("L1_wt must be 1 with method='l1_slsqp'.")
        if self._spec.random:
            raise OptionError("fit_regularized takes no random terms. Leave them out.")
        if self._spec.free_alpha:
            raise OptionError(
                "fit_regularized needs a fixed alpha, as in NegativeBinomial(alpha=0.5)."
            )
        self._passes("fit_regularized")
        given = {
            "start_params": start_params,
            "maxiter": maxiter,
            "n_jobs": n_jobs,
            "progress": progress,
        }
        problem = self._problem(DEFAULTS | given)
        names = problem.spec.names
        penalty = coefficients(
            alpha if np.ndim(alpha) else [real_number("alpha", alpha)] * len(names), names, "alpha"
        )
        if (penalty < 0).any():
            raise OptionError("alpha must be 0 or more for every coefficient.")
        estimate = fit_elastic_net(problem, penalty, share, least)
        if flag("refit", refit):
            plain, dropped = replace(problem, solver=Solver()), estimate.solution.coef == 0
            if dropped.all():
                raise OptionError("The penalty leaves no column to refit. Lower alpha.")
            zeros = Constraints(np.eye(len(names))[dropped], np.zeros(dropped.sum()))
            refitted = fit_constrained(plain, zeros) if dropped.any() else fit(plain)
            estimate = replace(refitted, penalty=penalty, path=estimate.path)
        return self._wrapped(estimate, problem)
