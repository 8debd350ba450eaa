"""What happens when the attributes of results, or the names of their model, are changed."""

from dataclasses import replace
from typing import Any

from modac.errors import OptionError
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.glm import Array
from modac.glm.families import is_same, snapshot
from modac.results.changes import renamed
from modac.results.model_base import ModelBase
from modac.results.prediction import Predictions
from modac.results.sealed import Sealed, absent, read_only

_COVARIANCE = "To change the standard errors, assign cov_params_default."


class Assignments(Sealed, Predictions):
    _assignable = ("cov_kwds",)
    _remedies = {  # noqa: RUF012
        "": "It follows from the fit, so fit again with other arguments.",
        "params": "For results at other coefficients, use fit(start_params=..., maxiter=0).",
        "scale": "Pass scale= to fit.",
        "df_resid": "For the degrees of freedom of tests, assign df_resid_inference.",
        **dict.fromkeys(("normalized_cov_params", "bse", "tvalues", "pvalues"), _COVARIANCE),
    }

    mle_settings = absent("mle_settings", "it runs none of statsmodels' solvers. See method.")
    mle_retvals = absent("mle_retvals", "see converged and fit_history.")

    def __init__(self, estimate: Estimate, problem: FitProblem | None, model: ModelBase) -> None:
        super().__init__(estimate, problem, model)
        self.params: Array = read_only(self.params)
        self._family_seen, self.family = self.family, snapshot(self.family)
        self._seal()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "normalized_cov_params" and value is None and self.cov_type != "nonrobust":
            self.__dict__[name] = None  # as statsmodels marks results that do not rest on it
        else:
            super().__setattr__(name, value)

    def _follow_changes(self) -> None:
        """Take any new names from the model, and refuse a family that was changed in place."""
        if not is_same(self.family, self._family_seen):
            self.__dict__["family"] = snapshot(self._family_seen)
            raise OptionError(
                "results.family was changed, which cannot change a finished fit, so that has been "
                "undone. Change model.family, and fit again."
            )
        spec = self.model.data.named(self._spec)
        if spec is self._spec:
            return
        known = {key: value for key, value in self._known.items() if key in ("fitted", "null")}
        if spec.design is None:  # a frame of new rows still has the names that were fitted
            known["predictor"] = self._predictor
        self._estimate, self._spec, self._known = renamed(self._estimate, spec), spec, known
        self._problem = self._problem and replace(self._problem, spec=spec)
