"""Turn an estimate, or a stored file, into the results that users get."""

import copy
import functools
import os
from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any, Self, TypeAlias, TypeVar

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import Model
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.smpickle import load_pickle

from modac import storage
from modac.design.spec import Spec
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.numerics.arrays import Array
from modac.results.base import MEASURED_MODELS, Matrix, ResultsBase
from modac.storage import files

File: TypeAlias = str | os.PathLike[str] | IO[bytes]
ResultsClass = TypeVar("ResultsClass", bound=type[ResultsBase])

# Each class of results, with the test of whether it is the one for a model. Any class can load a
# file that holds any other, so they register here, and this module imports none of them.
_CLASSES: list[tuple[Callable[[Spec], bool], type[ResultsBase]]] = []


def results_for(applies: Callable[[Spec], bool]) -> Callable[[ResultsClass], ResultsClass]:
    """Make the decorated class the results of every model for whose spec `applies` is true.

    Where several classes apply, the one that was defined last is taken.
    """

    def register(results_class: ResultsClass) -> ResultsClass:
        _CLASSES.append((applies, results_class))
        return results_class

    return register


class DistributedGLMResultsWrapper(ResultsWrapper):
    """Labels the arrays of `DistributedGLMResults`, as statsmodels' own wrappers do."""

    _wrap_attrs = {  # noqa: RUF012
        **dict.fromkeys(("params", "bse", "tvalues", "pvalues", "votes"), "columns"),
        "normalized_cov_params": "cov",
    }

    @functools.wraps(ResultsBase.conf_int)
    def conf_int(self, *args: Any, **kwargs: Any) -> pd.DataFrame | Array:
        return self.model.data.wrap_output(self._results.conf_int(*args, **kwargs), "columns")

    def cov_params(
        self,
        r_matrix: Matrix | None = None,
        column: ArrayLike | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> pd.DataFrame | Array:
        """See `DistributedGLMResults.cov_params`."""
        cov = self._results.cov_params(r_matrix, column, *args, **kwargs)
        is_whole = r_matrix is None and column is None
        return self.model.data.wrap_output(cov, "cov") if is_whole else cov

    def save(self, fname: File, remove_data: bool = False) -> None:
        """See `DistributedGLMResults.save`."""
        self._results.save(fname, remove_data)

    @classmethod
    def load(cls, fname: File) -> "DistributedGLMResultsWrapper":
        """See `DistributedGLMResults.load`."""
        return load_results(fname)

    def __getattribute__(self, name: str) -> Any:
        # Each use of the results passes here, and their names or family may have changed in place.
        # `model` stays in reach, so that names which were refused can be corrected there.
        results = object.__getattribute__(self, "__dict__").get("_results")
        if results is not None and name != "model":
            results._follow_changes()
        return super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Set on the wrapper, an attribute would show but change nothing.
        if name.startswith("_"):
            super().__setattr__(name, value)
        else:
            setattr(self._results, name, value)

    def __copy__(self) -> Self:
        return type(self)(copy.copy(self._results))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy.copy(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._results.__reduce__()

    def __repr__(self) -> str:
        return repr(self._results)


def wrap(
    estimate: Estimate, problem: FitProblem | None = None, model: Model | None = None
) -> DistributedGLMResultsWrapper:
    """Give the labelled results of an estimate, in the class that is registered for its model.

    `problem` can read the rows again, and `model` is the one that was fitted. Results that were
    combined, updated or loaded have neither.
    """
    results_class = next(kind for applies, kind in reversed(_CLASSES) if applies(estimate.spec))
    return DistributedGLMResultsWrapper(results_class(estimate, problem, model))


def load_results(fname: File) -> DistributedGLMResultsWrapper:
    """Read JSON if the name ends in ``.json``, and otherwise a pickle."""
    if not files.is_json(fname):
        return load_pickle(fname)
    with files.reading(fname, "results") as document:
        return _from_document(document, trusted=False)


def restore_results(document: dict[str, Any]) -> DistributedGLMResultsWrapper:
    """Rebuild pickled results. Stored pickles name this function, so it must stay here."""
    return _from_document(files.current(document, "results"), trusted=True)


def _from_document(document: dict[str, Any], trusted: bool) -> DistributedGLMResultsWrapper:
    """Rebuild stored results. Only a `trusted` document may bring code to run."""
    estimate, *stored = storage.record("results").read(document).parts(trusted)
    by_model = zip(MEASURED_MODELS, stored, strict=True)
    measures = {model: values for model, values in by_model if values is not None}
    return wrap(replace(estimate, measures=measures))
