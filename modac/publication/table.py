"""`regression_table`, and the table that it gives."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from modac.errors import OptionError, overheard
from modac.method.arguments import flag
from modac.publication import footer
from modac.publication.counts import level_counts
from modac.publication.estimates import ratio_title, sections_of
from modac.publication.groups import groups_of
from modac.publication.names import GivenLabels
from modac.publication.side_by_side import ModelCells, grid_of
from modac.publication.variances import variance_sections
from modac.results.core import CoreResults
from modac.results.results import DistributedGLMResultsWrapper as Results
from modac.storage.atomic import replacing
from modac.tables.grid import Grid, one_line
from modac.tables.latex import as_latex
from modac.tables.plain import as_csv, as_markdown, as_text
from modac.tables.web import as_html, as_page
from modac.tables.word import as_word

_WRITERS: dict[str, Callable[[Grid], bytes]] = {
    ".tex": lambda grid: as_latex(grid).encode(),
    ".docx": as_word,
    ".html": lambda grid: as_page(grid).encode(),
    ".md": lambda grid: as_markdown(grid).encode(),
    ".csv": lambda grid: as_csv(grid).encode("utf-8-sig"),  # by that mark, Excel knows UTF-8
    ".txt": lambda grid: f"{as_text(grid)}\n".encode(),
}


def writer_for(path: str | os.PathLike[str]) -> Callable[[Grid], bytes]:
    """Give the function that writes the format which the name's ending stands for."""
    if (ending := Path(path).suffix.lower()) not in _WRITERS:
        raise OptionError(
            f"The name of a table must end in one of {', '.join(_WRITERS)}, but it is "
            f"{os.fspath(path)!r}."
        )
    return _WRITERS[ending]


class RegressionTable:
    """What `regression_table` gives. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def __repr__(self) -> str:
        return as_text(self._grid)

    def _repr_html_(self) -> str:
        return as_html(self._grid)

    def to_frame(self) -> pd.DataFrame:
        """Give the cells as they are printed, but without the marks of footnotes.

        Returns
        -------
        DataFrame
            Its rows are indexed by variable and level, where a variable's own row has the level
            ``""``. With several models, the columns are indexed by title and header. The notes are
            in ``attrs["notes"]``.
        """
        grid, rows, index, variable = self._grid, [], [], ""
        for line in (*grid.body, *grid.totals):
            variable = variable if line.is_level else line.label.text
            index.append((variable, line.label.text if line.is_level else ""))
            rows.append([cell._replace(marks="").plain for cell in line.cells])
        headers = [(column.model, column.header.plain) for column in grid.columns]
        columns = pd.MultiIndex.from_tuples(headers)
        frame = pd.DataFrame(
            rows,
            pd.MultiIndex.from_tuples(index, names=["Variable", "Level"]),
            columns if grid.has_titles else columns.droplevel(0),
        )
        frame.attrs["notes"] = [note.plain for note in grid.notes]
        return frame

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table with its notes.

        Parameters
        ----------
        path : str or path
            The ending names the format: ``.tex``, ``.docx``, ``.html``, ``.md``, ``.csv`` or
            ``.txt``. Word needs modac's ``word`` extra.
        """
        content = writer_for(path)(self._grid)
        with replacing(path) as file:
            file.write(content)


def regression_table(
    results: Results | Sequence[Results] | Mapping[str, Results],
    eform: bool = False,
    labels: Mapping[str, str] | None = None,
) -> RegressionTable:
    """Make a table for publication, of one model or of several side by side.

    Each variable has the joint Wald p-value of its coefficients, and each level its estimate with
    a 95% interval. The counts by level take one pass over the rows, once, and are left out where
    they cannot be known.

    Parameters
    ----------
    results : results, list of results, or dict
        A dict leads from the models' titles to their results.
    eform : bool
        Show ``exp(coef)``: odds ratios under the logit link, rate or risk ratios under the log.
    labels : dict, optional
        Names to show in place of the plain ones. A key is a column such as ``"bmi"``, a term such
        as ``"log(bmi)"``, a level such as ``"sex=f"``, or a coefficient.

    Returns
    -------
    RegressionTable

    Examples
    --------
    >>> import modac
    >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
    >>> results = modac.DistributedGLM.from_formula("y ~ x1 + x2", data, "binomial").fit()
    >>> table = modac.regression_table(results, eform=True, labels={"x2": "Dose"})
    >>> table.to_frame().loc["Dose", ""].tolist()
    ['1.47 (1.26, 1.71)', '<0.001']
    """
    eform, names = flag("eform", eform), GivenLabels(labels)
    models = [_Model(title, one, eform, names) for title, one in _titled(results, names).items()]
    names.refuse_unknown()  # before any pass over the rows
    return RegressionTable(grid_of([model.cells() for model in models]))


def _titled(given: object, labels: GivenLabels) -> dict[str, CoreResults]:
    """Give each model its title. A list's models are numbered, or named by different outcomes."""
    if isinstance(given, Mapping):
        titles, models = (
            [one_line(str(key)) for key in given],
            list(map(_unwrapped, given.values())),
        )
    else:
        models = list(map(_unwrapped, given if isinstance(given, list | tuple) else [given]))
        titles = [one_line(footer.outcome_name(model._estimate, labels)) for model in models]
        if len(models) == 1:
            titles = [""]
        elif len(set(titles)) < len(titles):
            titles = [f"Model {k}" for k in range(1, len(models) + 1)]
    if not models:
        raise OptionError("A table needs the results of at least one model.")
    if len(models) > 1 and len(set(titles) - {""}) < len(titles):
        raise OptionError("Give each model a title of its own.")
    return dict(zip(titles, models, strict=True))


def _unwrapped(results: object) -> CoreResults:
    inner = results._results if isinstance(results, Results) else results
    if not isinstance(inner, CoreResults):
        raise OptionError(
            f"A table takes modac's results, or a list or a dict of them, but got "
            f"{type(results).__name__}."
        )
    inner._follow_changes()
    return inner


class _Model:
    """One model of the table. Making it checks the arguments, and `cells` does the computing."""

    def __init__(self, title: str, results: CoreResults, eform: bool, labels: GivenLabels) -> None:
        self._title, self._results, self._eform = title, results, eform
        estimate = results._estimate
        try:
            self._measure = ratio_title(estimate.spec) if eform else "Estimate"
        except OptionError as error:
            raise OptionError(f"{title}: {error}" if title else str(error)) from None
        self._groups = groups_of(estimate.spec, labels)
        self._outcome = footer.outcome_name(estimate, labels)
        self._partition = footer.partition_name(estimate, labels)

    def cells(self) -> ModelCells:
        results, estimate = self._results, self._results._estimate
        counts = results._once("level counts", lambda: level_counts(estimate, results._problem))
        prefix = f"{self._title}: " if self._title else ""
        with overheard(prefix) as warned:
            sections = sections_of(estimate, self._groups, counts, self._eform, self._partition)
            variances = variance_sections(estimate, self._groups, self._eform, self._partition)
        notes = footer.notes_of(results, self._outcome)
        notes += [f"Warning: {text.removeprefix(prefix)}" for text in warned]
        return ModelCells(
            title=self._title,
            outcome=self._outcome,
            measure=self._measure,
            has_intervals=not estimate.options.selects,
            sections=sections,
            variances=variances,
            totals=footer.totals_of(estimate),
            notes=notes,
        )
