"""How well the predictions agree with the response, in the rows of the fit or in others."""

from collections.abc import Mapping
from typing import Any

from modac.errors import OptionError, UnavailableError
from modac.fitting.compatibility import features, refuse_use
from modac.fitting.problem import FitProblem, require_rows
from modac.fitting.variants.updating import open_further
from modac.inference.prediction.calibration import Calibration, calibration, site_calibration
from modac.results.base import ResultsBase
from modac.results.family.fitted_model import ByRow, by_role
from modac.results.wald import Axes, Figure
from modac.sources.execution import Execution


class CalibrationMethods(ResultsBase):
    """The part of `FamilyResults` that checks the predictions against the response."""

    def calibration(
        self,
        data: Any = None,
        bins: int = 10,
        *,
        offset: ByRow = None,
        exposure: ByRow = None,
        freq_weights: ByRow = None,
        var_weights: ByRow = None,
        file_options: Mapping[str, Any] | None = None,
    ) -> Calibration:
        """Compare the response with its predictions, by quantiles of those, in one pass.

        Parameters
        ----------
        data : optional
            Other rows to validate on, as for `update`. By default, the rows of the fit; in a
            converged study, the groups of them that the sites have sent.
        bins : int
            The number of quantile groups. Equal predictions stay together, so there may be fewer.
        offset, exposure, freq_weights, var_weights, file_options : optional
            For `data`, as for `update`.

        Returns
        -------
        Calibration
            With a `table`, the `auc` and `brier` score of a binomial model, and a `plot`.

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
        >>> round(results.calibration().auc, 2)
        0.65
        """
        refuse_use(features.PREDICTION, self._estimate)
        refuse_use(features.CALIBRATION, self._estimate)
        roles = by_role(offset, exposure, freq_weights, var_weights)
        if data is not None:
            other_rows = self._on_other_rows(data, roles, file_options)
            return calibration(self._estimate, other_rows, bins, fitted=False)
        if any(value is not None for value in (*roles.values(), file_options)):
            raise OptionError(
                "The offset, exposure, weights and file_options belong to data. Pass that too."
            )
        if self._has_site_calibration:
            return site_calibration(self._estimate, bins)
        own_rows = require_rows(self._problem, "calibration")
        return calibration(self._estimate, own_rows, bins, fitted=True)

    def plot_calibration(self, data: Any = None, bins: int = 10, ax: Axes = None) -> Figure:
        """Plot the table of `calibration`.

        Parameters
        ----------
        data, bins
            As for `calibration`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        return self.calibration(data, bins).plot(ax)

    @property
    def _has_site_calibration(self) -> bool:
        """Whether every site of a study has sent its calibration groups, at the final estimate."""
        infos = self._estimate.combined.infos
        return self.converged and all(info.calibration is not None for info in infos)

    def _on_other_rows(
        self, data: Any, roles: Mapping[str, ByRow], file_options: Mapping[str, Any] | None
    ) -> FitProblem:
        """Open `data`, which is of any kind that `update` takes, with the design of the fit."""
        spec = self._spec.forgetting_absent()
        if spec.by_partition and spec.partition_column is None:
            raise UnavailableError(
                "With varying or random terms, new rows need their partition: build the model with "
                "partitions=<column>."
            )
        partitions = spec.partition_column if spec.by_partition else None
        execution = Execution.of()
        source = open_further(spec, data, partitions, roles, file_options, execution, "calibration")
        return FitProblem(spec, self._estimate.options, source, execution)
