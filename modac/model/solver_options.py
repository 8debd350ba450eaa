"""The options of statsmodels' solvers. modac honours those whose effect a user would notice."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from modac.errors import ConvergenceWarning, ModacWarning, silenced, warn
from modac.method.arguments import real_number

# What statsmodels' fit_regularized takes for its solvers. modac finds the exact minimum.
_REGULARIZED_OPTIONS = {
    *("opt_method", "cnvrg_tol", "check_step", "disp", "acc", "qc_tol", "qc_verbose"),
    *("zero_tol", "trim_mode", "auto_trim_tol", "size_trim_tol"),
}
_SIZE_TRIM_TOL = 1e-4  # statsmodels' default


def following_solver_options(options: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Give the context in which to fit: it honours `warn_convergence`. Warn of any `callback`."""
    if options.get("callback") is not None:
        warn("callback is never called. For the steps, see results.fit_history.", ModacWarning)
    return nullcontext() if options.get("warn_convergence", True) else silenced(ConvergenceWarning)


def check_regularized_options(options: Mapping[str, Any]) -> None:
    """Refuse a keyword that statsmodels' `fit_regularized` does not have, as Python would."""
    for name in options:
        if name not in _REGULARIZED_OPTIONS:
            raise TypeError(f"fit_regularized() got an unexpected keyword argument {name!r}")


def zero_threshold(options: Mapping[str, Any], method: str) -> float:
    """Give the size below which the user wants a penalised coefficient to be set to 0."""
    if method == "elastic_net":
        return real_number("zero_tol", options.get("zero_tol", 0.0))
    if options.get("trim_mode") == "size":
        return real_number("size_trim_tol", options.get("size_trim_tol", _SIZE_TRIM_TOL))
    return 0.0
