"""The results class, put together from its parts; and how results are updated and stored."""

import copy
import functools
import os
from dataclasses import replace
from typing import IO, Any, Self

import pandas as pd
from statsmodels.base import wrapper
from statsmodels.iolib.smpickle import load_pickle

from modac import storage
from modac.design.encoding.checks import ROLES
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.fitting.variants import updating
from modac.glm.families import snapshot
from modac.inference.partitions.heterogeneity import Heterogeneity, heterogeneity
from modac.inference.partitions.own_estimates import last_round
from modac.inference.tests.region import ConfidenceRegion, conf_region
from modac.inference.tests.simultaneous import simultaneous
from modac.method.densities import is_small
from modac.results.analysis import Analysis
from modac.results.assignments import Assignments
from modac.results.diagnostics import Diagnostics
from modac.results.hypotheses import Hypotheses
from modac.results.model_base import ModelBase
from modac.results.plotting import Plots
from modac.results.summary import Summaries
from modac.storage import files

File = str | os.PathLike[str] | IO[bytes]


class DistributedGLMResults(Assignments, Hypotheses, Analysis, Plots, Diagnostics, Summaries):
    """The results of `DistributedGLM.fit` and `combine`.

    They behave as statsmodels' GLM results, given data in memory where rows are needed. What cannot
    be had raises `modac.errors.UnavailableError`, an ``AttributeError`` that gives the reason.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        NaN where a coefficient is aliased.
    method : str
    rounds : int
        The number of rounds taken.
    converged : bool
        Whether the estimates are known to be within 0.001 standard errors of the pooled MLE.
        One round cannot know that, unless the model is linear.
    partitions : DataFrame
        One row for each partition.
    nobs : int
        The number of rows used.
    scale : float
        The dispersion; NaN if each partition has its own.
    df_model, df_resid : float
    constraints, k_constr
        After `fit_constrained`, the constraints and their number.

    Examples
    --------
    >>> import modac
    >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
    >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
    >>> results.bse.round(3).to_dict()
    {'Intercept': 0.046, 'x1': 0.087, 'x2': 0.086, 'x3': 0.087}
    """

    def conf_region(self, contrast: Any, alpha: float = 0.05) -> ConfidenceRegion:
        """Give the joint confidence region of ``H beta``: all q that `wald_test` would not reject.

        Parameters
        ----------
        contrast : array_like, str, list of str or DataFrame
            H, of full row rank, in any form that `t_test` takes.
        alpha : float
            One minus the coverage.

        Returns
        -------
        ConfidenceRegion

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
        >>> results.conf_region(["x1", "x2"]).contains([0, 0])
        False
        """
        return conf_region(self._estimate, contrast, alpha)

    def simultaneous(
        self, contrast: Any = None, method: str = "maxz", alpha: float = 0.05, seed: int = 0
    ) -> pd.DataFrame:
        """Give intervals that hold together, and p-values adjusted for the whole group.

        Parameters
        ----------
        contrast : array_like, tuple, str, list of str or DataFrame, optional
            The group, in any form that `t_test` takes; its rows may depend on each other. By
            default, all coefficients but the intercept.
        method : {"maxz", "scheffe", "holm", "bonferroni"}
            ``"maxz"`` uses the joint distribution of the statistics, and gives the shortest
            intervals. Scheffé's also cover every combination of the rows. Holm's procedure has
            no intervals of its own, so it comes with Bonferroni's.
        alpha : float
            The chance that any interval misses.
        seed : int
            Seeds the simulation behind ``"maxz"``, whose p-values are good to about 0.5%.

        Returns
        -------
        DataFrame
            With columns estimate, se, statistic, pvalue, pvalue_adjusted, lower and upper.

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
        >>> results.simultaneous(["x1", "x2"])[["lower", "upper"]].round(2)
            lower  upper
        x1  -0.09   0.30
        x2   0.11   0.49
        """
        return simultaneous(self._estimate, contrast, method, alpha, seed)

    def heterogeneity(self) -> Heterogeneity:
        """Test that the partitions share their coefficients, overall and by term.

        It compares the densities of the last round. After further rounds these are taken at the
        pooled estimate, which makes it Rao's score test; after one round it is a Wald test of the
        bias-corrected estimates. Varying terms are not tested. After further rounds, `tau2` takes a
        pass for the partitions' own estimates, if the rows can be read.

        Returns
        -------
        Heterogeneity

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> model = modac.DistributedGLM.from_formula("y ~ .", data, "binomial", partitions=4)
        >>> round(float(model.fit().heterogeneity().pvalue), 2)
        0.52
        """
        own = functools.partial(self._own, "heterogeneity")
        return heterogeneity(self._plain, self._comparisons("heterogeneity"), own)

    def update(
        self,
        new_data: Any,
        *,
        partitions: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        file_options: Any = None,
        n_jobs: int = -1,
        progress: bool | None = None,
    ) -> "DistributedGLMResultsWrapper":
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
        roles = dict(zip(ROLES, (offset, exposure, freq_weights, var_weights), strict=True))
        arguments = new_data, partitions, roles, file_options, n_jobs, progress
        self._settle_densities()
        return wrap(updating.update(self._estimate, *arguments))

    def _settle(self) -> None:
        """Compute what needs the rows, while they can still be read."""
        self._settle_measures()
        self._settle_densities()

    def _settle_densities(self) -> None:
        estimate, problem, combined = self._estimate, self._problem, self._estimate.combined
        if problem and not combined.densities and is_small(len(combined.infos), combined.quadratic):
            again = problem.reduce(last_round(estimate, problem), "densities")
            combined = replace(combined, densities=again.densities).with_infos(combined.infos)
            self._estimate = replace(estimate, combined=combined)

    def remove_data(self) -> None:
        """Compute the measures of fit, then let go of the rows."""
        self._settle()
        self._problem = None
        self.__dict__["model"] = ModelBase(self._spec)  # which users cannot assign

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Store the results, without rows. The measures of fit are computed first.

        Parameters
        ----------
        fname : str, path or binary file
            A name that ends in ``.json`` gives JSON, which is safe to receive from others but
            cannot hold the formula's own functions. Anything else gives a pickle.
        remove_data : bool
            Also call `remove_data` on these results.
        """
        if remove_data:
            self.remove_data()
        if files.is_json(fname):
            files.write(fname, self._document().for_file())
        else:
            files.write_pickle(fname, self)

    @classmethod
    def load(cls, fname: File) -> "DistributedGLMResultsWrapper":
        """Read results that `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        fname : str, path or binary file
            As with any pickle, load only one that you trust. A ``.json`` file is never unpickled.

        Returns
        -------
        DistributedGLMResults
        """
        if not files.is_json(fname):
            return load_pickle(fname)
        with files.reading(fname, "results") as document:
            return _restored(document, trusted=False)

    def _document(self) -> Any:
        if not self._estimate.options.selects:
            _ = self._estimate.covariance  # a cov_type that still lacks its covariance is refused
        self._settle()
        estimate, combined = self._estimate, self._estimate.combined
        if not (combined.keep or is_small(len(combined.infos), combined.quadratic)):
            estimate = replace(estimate, combined=replace(combined, densities=None))
        return storage.record("results").of(
            estimate, self._known.get("fitted"), self._known.get("null")
        )

    def __copy__(self) -> Self:
        # Not by way of a pickle, which would let go of the rows.
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), family=snapshot(self.family), _known=dict(self._known))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy.copy(self)  # nothing that the two share is ever changed

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_results, (self._document().for_pickle(),)

    def __repr__(self) -> str:
        count = len(self._estimate.combined.infos)
        return (
            f"<DistributedGLMResults of {self._spec.response}: {self.nobs:,} rows in {count:,} "
            f"partitions, method={self.method!r}, rounds={self.rounds}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class DistributedGLMResultsWrapper(wrapper.ResultsWrapper):
    """Labels the arrays of `DistributedGLMResults`, as statsmodels' own wrappers do."""

    _wrap_attrs = {  # noqa: RUF012
        **dict.fromkeys(("params", "bse", "tvalues", "pvalues", "votes"), "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods = {"conf_int": "columns"}  # noqa: RUF012

    load = DistributedGLMResults.load

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """See `DistributedGLMResults.cov_params`."""
        cov = self._results.cov_params(r_matrix, column, *args, **kwargs)
        return (
            self.model.data.wrap_output(cov, "cov") if r_matrix is None and column is None else cov
        )

    def save(self, fname: File, remove_data: bool = False) -> None:
        """See `DistributedGLMResults.save`."""
        self._results.save(fname, remove_data)

    def __getattribute__(self, name: str) -> Any:
        # Each use of the results passes here, and their names or family may have changed in place.
        results = object.__getattribute__(self, "__dict__").get("_results")
        if results is not None and name != "model":  # through which bad names can be corrected
            results._follow_changes()
        return super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Set on the wrapper, an attribute would show but change nothing.
        if name.startswith("_"):
            super().__setattr__(name, value)
        else:
            setattr(self._results, name, value)

    def __copy__(self, memo: Any = None) -> "DistributedGLMResultsWrapper":
        return DistributedGLMResultsWrapper(copy.copy(self._results))

    __deepcopy__ = __copy__

    def __reduce__(self) -> tuple[Any, ...]:
        return self._results.__reduce__()

    def __repr__(self) -> str:
        return repr(self._results)


wrapper.populate_wrapper(DistributedGLMResultsWrapper, DistributedGLMResults)


def wrap(
    estimate: Estimate, problem: FitProblem | None = None, model: ModelBase | None = None
) -> DistributedGLMResultsWrapper:
    spec = estimate.spec
    if model is None:
        model = ModelBase(spec)
    elif spec.free_alpha or spec.random or spec.varying != model.data._spec.varying:
        model = model._with(spec)
    kind = DistributedGLMResults
    if spec.random:
        from modac.results.mixed import MixedResults as kind  # which builds on this module
    return DistributedGLMResultsWrapper(kind(estimate, problem, model))


def restore_results(document: dict[str, Any]) -> DistributedGLMResultsWrapper:
    """Pickles name this function, so it must stay here."""
    return _restored(files.current(document, "results"), trusted=True)


def _restored(document: dict[str, Any], trusted: bool) -> DistributedGLMResultsWrapper:
    estimate, fitted, null = storage.record("results").read(document).parts(trusted)
    results = wrap(estimate)
    results._known.update(
        {key: value for key, value in (("fitted", fitted), ("null", null)) if value}
    )
    return results
