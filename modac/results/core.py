"""The results of any model: its estimates, Wald tests and summaries, and how they are stored."""

from dataclasses import replace
from typing import Any

from modac import storage
from modac.method.densities import is_small
from modac.results.results import DistributedGLMResultsWrapper, File, load_results, restore_results
from modac.results.summary import Summaries
from modac.results.term_tests import TermTests
from modac.results.wald import WaldInference
from modac.storage import files


class CoreResults(WaldInference, TermTests, Summaries):
    """What all results offer. It knows of no family, link, deviance or prediction.

    The results of a new model subclass it, take the decorator `results_for`, and define:

    - `_model_for`, which gives ``results.model``;
    - `_title`, `_facts` and `_notes_on_fit`, for the summary;
    - `_settle_measures`, if they have measures of fit that take a pass over the rows.
    """

    def _settle(self) -> None:
        """Compute and keep all that needs the rows, while they can still be read."""
        self._settle_measures()

    def remove_data(self) -> None:
        """Compute the measures of fit, then let go of the rows."""
        self._settle()
        self._problem = None
        self._set_sealed("model", self._model_for(self._spec, None))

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
    def load(cls, fname: File) -> DistributedGLMResultsWrapper:
        """Read results that `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        fname : str, path or binary file
            As with any pickle, load only one that you trust. A ``.json`` file is never unpickled.

        Returns
        -------
        DistributedGLMResults
        """
        return load_results(fname)

    def _document(self) -> Any:
        """Give the results as a `ResultsDocument`, the form in which they are stored."""
        if not self._estimate.options.selects:
            _ = self._estimate.covariance  # raises if cov_type was set, but no covariance with it
        self._settle()
        estimate = self._estimate
        combined = estimate.combined
        stores_densities = combined.keep or is_small(len(combined.infos), combined.quadratic)
        if not stores_densities:
            estimate = replace(estimate, combined=replace(combined, densities=None))
        fitted, null = self._known.get("fitted"), self._known.get("null")
        return storage.record("results").of(estimate, fitted, null)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_results, (self._document().for_pickle(),)

    def _repr_html_(self) -> str:
        return self.summary().as_html()
