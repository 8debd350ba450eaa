"""The members of a GLM's results that a mixed model lacks, and what to use in their place."""

from collections.abc import Callable
from typing import NoReturn

from modac.errors import UnavailableError

USE_LIKELIHOOD = "Use llf, aic, wald_test_terms or compare_lr_test."
_USE_PREDICTIONS = "Compare predictions from get_prediction."
_USE_PLAIN_FIT = "Fit without them."
_NOT_IN_STATSMODELS = "statsmodels' GLM has none."


def refuse(name: str, advice: str) -> NoReturn:
    raise UnavailableError(f"{name} is not offered with random effects. {advice}")


def _refused_call(name: str, advice: str) -> Callable[..., NoReturn]:
    def method(self: object, *args: object, **kwargs: object) -> NoReturn:
        """Not offered with random effects."""
        refuse(name, advice)

    return method


def _refused_access(name: str, advice: str) -> property:
    return property(_refused_call(name, advice))


class RefusedGLMMembers:
    """Says why these are missing, where Python would only say that there is no such attribute.

    Most would treat the rows as independent. One that rests on another is refused in that name.
    """

    deviance = bic_deviance = _refused_access("deviance", USE_LIKELIHOOD)
    null_deviance = _refused_access("null_deviance", USE_LIKELIHOOD)
    pearson_chi2 = _refused_access("pearson_chi2", USE_LIKELIHOOD)
    llnull = _refused_access("llnull", USE_LIKELIHOOD)
    pseudo_rsquared = _refused_call("llnull", USE_LIKELIHOOD)
    drop1 = _refused_call("drop1", USE_LIKELIHOOD)
    anova = _refused_call("anova", USE_LIKELIHOOD)
    score_test = _refused_access("score_test", "Use wald_test or compare_lr_test.")

    marginal_effects = _refused_access("marginal_effects", _USE_PREDICTIONS)
    get_margeff = _refused_access("get_margeff", _USE_PREDICTIONS)
    null = _refused_access("null", "Fit the model without them.")
    fit_history = _refused_access("fit_history", "See rounds and converged.")

    to_statsmodels = _refused_access("to_statsmodels", _NOT_IN_STATSMODELS)
    plot_added_variable = _refused_call("to_statsmodels", _NOT_IN_STATSMODELS)
    plot_partial_residuals = plot_ceres_residuals = plot_added_variable
    get_influence = _refused_call("get_influence", _USE_PLAIN_FIT)
    get_hat_matrix_diag = _refused_call("get_hat_matrix_diag", _USE_PLAIN_FIT)

    def _for_deviance_test(self, wanted: str) -> NoReturn:
        """Refuse to be the smaller model in a GLM's `compare_lr_test`."""
        refuse(wanted, USE_LIKELIHOOD)
