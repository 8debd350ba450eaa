"""The base of the GLM's results and the mixed model's."""

import contextlib
import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from modac.design.spec import Spec
from modac.errors import ModacError, OptionError, UnavailableError
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.fitting.variants import updating
from modac.glm import Array
from modac.glm.families import is_same, snapshot, title
from modac.inference.partitions.own_estimates import last_round
from modac.method.densities import is_small
from modac.results.core import CoreResults
from modac.results.family.calibration import CalibrationMethods
from modac.results.family.fitted_model import ByRow, by_role, common_scale
from modac.results.family.fixed_effects import FixedEffectMethods
from modac.results.family.model import ModelBase
from modac.results.family.notes import notes_on_fit
from modac.results.family.partitions import PartitionMethods
from modac.results.family.prediction import PredictionMethods
from modac.results.results import DistributedGLMResultsWrapper, wrap
from modac.results.summary import Facts

NOT_KNOWN = "not known"


def require_results(restricted: object) -> None:
    """Refuse to compare a model with anything but modac's results, wrapped or not."""
    if not hasattr(restricted, "_estimate"):
        raise OptionError(f"restricted must be modac's results, not {type(restricted).__name__}.")


class FamilyResults(
    PredictionMethods, CalibrationMethods, PartitionMethods, FixedEffectMethods, CoreResults
):
    """Results with a family, a link and a dispersion. Nothing here assumes independent rows."""

    _title = "Distributed Generalized Linear Model Results"

    def __init__(
        self, estimate: Estimate, problem: FitProblem | None = None, model: ModelBase | None = None
    ) -> None:
        super().__init__(estimate, problem, model)
        family = estimate.spec.family
        if estimate.spec.family_parameters and estimate.spec.loss.is_poisson:
            family = copy.copy(family)
            family.alpha = 0.0  # the estimate, at which the negative binomial is the Poisson
        self._fitted_family = family
        self.family = snapshot(family)  # a copy, so that a change in place can be seen and undone
        self.scale = common_scale(estimate)
        self.df_model = estimate.parameters - 1
        self._seal()

    @classmethod
    def _model_for(cls, spec: Spec, model: ModelBase | None) -> ModelBase:
        if model is None:
            model = ModelBase(spec)
        elif spec.family_parameters or spec.random or spec.varying != model.data._spec.varying:
            model = model._copy_for_fit(spec)
        return model

    def _follow_changes(self) -> None:
        """Also undo and refuse a change that was made in place to the family."""
        if not is_same(self.family, self._fitted_family):
            self._set_sealed("family", snapshot(self._fitted_family))
            raise OptionError(
                "results.family was changed, which cannot change a finished fit, so that has been "
                "undone. Change model.family, and fit again."
            )
        super()._follow_changes()

    def __copy__(self) -> Self:
        duplicate = super().__copy__()
        duplicate._set_sealed("family", snapshot(self.family))
        return duplicate

    def __repr__(self) -> str:
        count = len(self._estimate.combined.infos)
        return (
            f"<DistributedGLMResults of {self._spec.response}: {self.nobs:,} rows in {count:,} "
            f"partitions, method={self.method!r}, rounds={self.rounds}>"
        )

    # What only some kinds of fit have.

    @property
    def alpha_se(self) -> float:
        """The standard error of an estimated ``family.alpha``; NaN if that is 0."""
        if not self._spec.family_parameters:
            raise UnavailableError("Only family='negative_binomial' estimates alpha.")
        return np.nan if self._estimate.alpha_se is None else self._estimate.alpha_se

    @property
    def doubtful(self) -> list[str]:
        """After one round with ``curvature=True``: the coefficients that may need another."""
        if not self._estimate.convergence.corrected:
            raise UnavailableError(
                "Only a single round with the curvature correction has this check."
            )
        return list(self._estimate.convergence.doubtful)

    @property
    def distance(self) -> float:
        """For a one-time iterator's default fit: how far from the pooled MLE it may be.

        It estimates a bound on the largest error of a coefficient, in standard errors.
        """
        distance = self._estimate.convergence.distance
        if distance is None:
            raise UnavailableError(
                "Only a one-time iterator's fit that a sample has corrected has a distance."
            )
        return distance

    @property
    def votes(self) -> Array:
        """For ``method="vote"``: how many partitions' lassos chose each column."""
        votes = self._estimate.combined.votes
        if votes is None:
            raise UnavailableError("Only method='vote' counts votes.")
        return votes.counts

    # The summary.

    def _facts(self, response: str) -> Facts:
        estimate, spec = self._estimate, self._spec
        rounds = str(self.rounds)
        if self.converged:
            rounds += " (converged)"
        elif estimate.convergence.boundary:
            rounds += " (boundary)"
        # Estimates that were made elsewhere may come without a family, or a number of rows.
        knows_family = not spec.external or spec.design is not None
        knows_rows = not np.isnan(self.df_resid)
        left = {
            "Dep. Variable:": response,
            "Model:": "DistributedGLM",
            "Model Family:": title(self.family) if knows_family else NOT_KNOWN,
            "Link Function:": type(self.family.link).__name__ if knows_family else NOT_KNOWN,
            "Method:": self._method_as_text,
            "Rounds:": rounds,
            "No. Partitions:": str(len(estimate.combined.infos)),
        }
        right = {"No. Observations:": str(self.nobs) if knows_rows else NOT_KNOWN}
        return Facts(left, right)

    @property
    def _method_as_text(self) -> str:
        return self.method

    @property
    def _scale_as_text(self) -> str:
        return "by partition" if self._estimate.options.own_scale else f"{self.scale:#.5g}"

    def _notes_on_fit(self) -> list[str]:
        return notes_on_fit(self._estimate)

    # Going on without the rows.

    def update(
        self,
        new_data: Any,
        *,
        partitions: int | ByRow = None,
        offset: ByRow = None,
        exposure: ByRow = None,
        freq_weights: ByRow = None,
        var_weights: ByRow = None,
        file_options: Mapping[str, Any] | None = None,
        n_jobs: int = -1,
        progress: bool | None = None,
    ) -> DistributedGLMResultsWrapper:
        """Add a batch of rows, without the old ones. These results stay as they are.

        The batch is fitted with the same design and options. The old rows count through their
        combined density, which is exact for a linear model.

        Parameters
        ----------
        new_data
            Anything that `DistributedGLM.from_formula` takes; for a model of arrays, a pair
            ``(endog, exog)``.
        partitions, offset, exposure, freq_weights, var_weights : optional
            As for `DistributedGLM.from_formula`. By default, the columns that the model was built
            with. What the model got as an array must be given again.
        file_options : dict, optional
            As for `DistributedGLM.from_formula`.
        n_jobs, progress
            As for `DistributedGLM.fit`.

        Returns
        -------
        DistributedGLMResults

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ .", data[:1500], "binomial").fit()
        >>> results.update(data[1500:]).nobs
        2000
        """
        with contextlib.suppress(ModacError):  # an update does not need the old rows
            self._settle_densities()
        roles = by_role(offset, exposure, freq_weights, var_weights)
        estimate = updating.update(
            self._estimate, new_data, partitions, roles, file_options, n_jobs, progress
        )
        return wrap(estimate)

    def _settle(self) -> None:
        super()._settle()
        self._settle_densities()

    def _settle_densities(self) -> None:
        """Repeat the last round for the partitions' densities, if the fit did not keep them.

        They let results without rows still compare the partitions. Large ones are not kept.
        """
        estimate, problem = self._estimate, self._problem
        combined = estimate.combined
        if problem is None or combined.densities or estimate.absorbed:
            return
        if is_small(len(combined.infos), combined.quadratic):
            again = problem.in_order(problem.reduce(last_round(estimate, problem), "densities"))
            combined = replace(combined, densities=again.densities).with_infos(combined.infos)
            self._estimate = replace(estimate, combined=combined)
