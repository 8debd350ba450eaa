"""The results class, put together from its parts; and how results are updated and stored."""

import os
from dataclasses import replace
from typing import IO, Any

from statsmodels.base import wrapper
from statsmodels.iolib.smpickle import load_pickle

from modac import storage, updating
from modac.core.shares import is_small
from modac.estimate import Estimate
from modac.fitting import Job
from modac.results.heterogeneity import Agreement
from modac.results.hypotheses import Hypotheses
from modac.results.margins import Margins
from modac.results.plots import Plots
from modac.results.prediction import Predictions
from modac.results.rowless import RowlessModel
from modac.results.summary import Summaries
from modac.storage import files

File = str | os.PathLike[str] | IO[bytes]


class DistributedGLMResults(Plots, Hypotheses, Agreement, Predictions, Margins, Summaries):
    """The results of `DistributedGLM.fit` and `combine`.

    They behave as statsmodels' GLM results wherever rows are not needed. What cannot be had
    raises `modac.errors.UnavailableError`, an ``AttributeError`` that gives the reason.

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
    """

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
        """
        roles = {
            "offset": offset,
            "exposure": exposure,
            "freq_weights": freq_weights,
            "var_weights": var_weights,
        }
        return wrap(
            updating.update(
                self._estimate, new_data, partitions, roles, file_options, n_jobs, progress
            )
        )

    def _settle(self) -> None:
        """Compute what needs the rows, while they can still be read."""
        self._settle_measures()
        pool = self._estimate.pool
        if (
            self._job is not None
            and pool.shares is None
            and is_small(len(pool.reports), pool.quadratic)
        ):
            shares = self._job.reduce(self._last_round(), "densities").shares
            self._estimate = replace(
                self._estimate, pool=replace(pool, shares=shares).with_reports(pool.reports)
            )

    def remove_data(self) -> None:
        """Compute the measures of fit, then let go of the rows."""
        self._settle()
        self._job, self.model = None, RowlessModel(self._spec)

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
            files.write(fname, self._document().for_file())  # type: ignore[arg-type]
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
        with files.reading(fname, "results") as document:  # type: ignore[arg-type]
            return _restored(document, trusted=False)

    def _document(self) -> Any:
        self._settle()
        return storage.record("results").of(
            self._estimate, self._known.get("fitted"), self._known.get("null")
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_results, (self._document().for_pickle(),)

    def __repr__(self) -> str:
        count = len(self._estimate.pool.reports)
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
        return self.model.data.attach_cov(cov) if r_matrix is None and column is None else cov

    def save(self, fname: File, remove_data: bool = False) -> None:
        """See `DistributedGLMResults.save`."""
        self._results.save(fname, remove_data)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._results.__reduce__()

    def __repr__(self) -> str:
        return repr(self._results)


wrapper.populate_wrapper(DistributedGLMResultsWrapper, DistributedGLMResults)


def wrap(
    estimate: Estimate, job: Job | None = None, model: RowlessModel | None = None
) -> DistributedGLMResultsWrapper:
    if model is None or estimate.spec.local:
        # A model's names are those of `params`, which leaves out the varying terms.
        model = RowlessModel(estimate.spec) if model is None else model._renamed(estimate.spec)
    return DistributedGLMResultsWrapper(DistributedGLMResults(estimate, job, model))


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
