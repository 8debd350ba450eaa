"""The members of a GLM's results that a mixed model lacks. The table of rules says why."""

from collections.abc import Callable
from typing import NoReturn

from modac.fitting.compatibility import Feature, features, refuse_use
from modac.fitting.estimate import Estimate


def _refuse(use: Feature, estimate: Estimate, name: str) -> NoReturn:
    refuse_use(use, estimate, name)
    raise AssertionError(f"These results lack {name}, so the table needs a rule for it.")


def _refused_call(name: str, use: Feature) -> Callable[..., NoReturn]:
    def method(self: "RefusedGLMMembers", *args: object, **kwargs: object) -> NoReturn:
        """Not offered with random effects."""
        _refuse(use, self._estimate, name)

    return method


def _refused_access(name: str, use: Feature) -> property:
    return property(_refused_call(name, use))


class RefusedGLMMembers:
    """Says why these are missing, where Python would only say that there is no such attribute.

    Most would treat the rows as independent. One that rests on another is refused in that name.
    """

    _estimate: Estimate

    deviance = bic_deviance = _refused_access("deviance", features.DEVIANCE)
    null_deviance = _refused_access("null_deviance", features.DEVIANCE)
    pearson_chi2 = _refused_access("pearson_chi2", features.DEVIANCE)
    llnull = _refused_access("llnull", features.DEVIANCE)
    pseudo_rsquared = _refused_call("llnull", features.DEVIANCE)
    drop1 = _refused_call("drop1", features.REFITS)
    score_test = _refused_access("score_test", features.SCORE_TEST)

    get_margeff = _refused_access("get_margeff", features.MARGINAL_EFFECTS)
    null = _refused_access("null", features.NULL_MEANS)
    fit_history = _refused_access("fit_history", features.FIT_HISTORY)

    to_statsmodels = _refused_access("to_statsmodels", features.STATSMODELS)
    plot_added_variable = _refused_call("to_statsmodels", features.STATSMODELS)
    plot_partial_residuals = plot_ceres_residuals = plot_added_variable
    get_influence = _refused_call("get_influence", features.INFLUENCE)
    get_hat_matrix_diag = _refused_call("get_hat_matrix_diag", features.INFLUENCE)

    def _for_deviance_test(self, wanted: str) -> NoReturn:
        """Refuse the refits of `anova`, and to be the smaller model in `compare_lr_test`."""
        _refuse(features.REFITS if wanted == "anova" else features.DEVIANCE, self._estimate, wanted)
