"""statsmodels' two kinds of summary, with what a distributed fit must add to them."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary as classic
from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from modac import families
from modac.errors import OptionError, UnavailableError, listing
from modac.estimate import Estimate, cautions, vote_threshold
from modac.results import markup
from modac.results.measures import Measures
from modac.sources.labels import NO_LABEL

TITLE = "Distributed Generalized Linear Model Results"


class _Table(SimpleTable):
    """statsmodels writes cells into HTML, LaTeX and CSV as they are; this escapes them."""

    has_header = False

    @classmethod
    def of(cls, table: SimpleTable, header: bool) -> "_Table":
        table.__class__, table.has_header = cls, header
        return table

    def _cells(self) -> markup.Table:
        return [[str(cell.data).strip() for cell in row] for row in self]

    def as_html(self, **fmt_dict: Any) -> str:
        return markup.html_table(self._cells(), self.title, self.has_header)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        text = markup.latex_table(self._cells(), self.title, self.has_header)
        return text if center else "\n".join(text.splitlines()[1:-1])

    def as_csv(self, **fmt_dict: Any) -> str:
        return markup.csv_table(self._cells(), self.title)


class Summary(classic.Summary):
    """A statsmodels summary, whose `extra_txt` has one note on each line."""

    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        tables = classic.summary_return(self.tables, return_fmt="text")
        return "\n".join([tables, *_wrapped(self._notes(), len(tables.splitlines()[-1]))])

    def as_html(self) -> str:
        return "\n".join(t.as_html() for t in self.tables) + markup.html_notes(self._notes())

    def as_latex(self) -> str:
        tables = "\n".join(table.as_latex_tabular() for table in self.tables)
        return tables + markup.latex_notes(self._notes())

    def as_csv(self) -> str:
        notes = markup.csv_table([[note] for note in self._notes()])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])


class Summary2(summary2.Summary):
    """The same for statsmodels' second kind, whose tables are frames."""

    def _parts(self) -> list[tuple[markup.Table, str | None, bool]]:
        parts: list[tuple[markup.Table, str | None, bool]] = []
        for frame, setting in zip(self.tables, self.settings, strict=True):
            style = setting["float_format"]
            rows = [
                [style % v if isinstance(v, float) else str(v) for v in row]
                for row in frame.to_numpy(object)
            ]
            if setting["index"]:
                rows = [[str(name), *row] for name, row in zip(frame.index, rows, strict=True)]
            if setting["header"]:
                rows.insert(0, [""] * setting["index"] + [str(name) for name in frame.columns])
            parts.append((rows, None if parts else self.title, setting["header"]))
        return parts

    def as_html(self) -> str:
        tables = "\n".join(markup.html_table(*part) for part in self._parts())
        return tables + markup.html_notes(self.extra_txt)

    def as_latex(self, label: str = "") -> str:
        tables = "\n".join(
            markup.latex_table(rows, None, header) for rows, _, header in self._parts()
        )
        head = (
            rf"\caption{{{markup.latex_text(self.title or '')}}}"
            + bool(label) * rf"\label{{{label}}}"
        )
        return f"\\begin{{table}}\n{head}\n{tables}\n\\end{{table}}" + markup.latex_notes(
            self.extra_txt
        )


def _wrapped(notes: Sequence[str], width: int) -> list[str]:
    return [
        textwrap.fill(note, max(width, 60), subsequent_indent="  ", break_on_hyphens=False)
        for note in notes
    ]


def coefficient_table(frame: pd.DataFrame, alpha: float, use_t: bool) -> SimpleTable:
    """A frame of estimates, errors, statistics, p-values and limits, in statsmodels' layout."""
    values = frame.to_numpy()
    columns = (None, *values[:, :4].T, values[:, 4:])
    table = classic.summary_params(columns, "y", list(frame.index), alpha, use_t)
    return _Table.of(table, True)


def notes(estimate: Estimate) -> list[str]:
    """What a reader must know to judge the table."""
    spec, options, progress = estimate.spec, estimate.options, estimate.progress
    found = []
    if spec.event is not None:
        found.append(f"The event is {spec.response} = {spec.event}.")
    if dropped := sum(report.dropped for report in estimate.pool.reports):
        found.append(f"Rows dropped for missing values: {dropped:,}.")
    reports = estimate.pool.reports
    if emptied := [r.label for r in reports if r.dropped and not r.nobs and r.label != NO_LABEL]:
        found.append(f"Partitions that lost all their rows: {listing(emptied)}.")
    if options.ridge and progress.rounds == 1:
        found.append(
            f"The ridge of {options.ridge:g} shrinks these estimates and their standard errors."
        )
    if spec.local:
        found.append(f"Each partition has its own {listing(spec.varying)}; see varying_params.")
    if spec.contrasts:
        found.append("Only these contrasts are taken to be common to the partitions.")
    if estimate.clusters:
        found.append(
            f"Standard errors allow for correlation within {estimate.clusters:,} clusters."
        )
    if options.method == "vote":
        omega = vote_threshold(options, estimate.pool)
        found.append(
            f"Columns with more than {omega:g} votes are kept. Majority voting gives no standard "
            "errors or p-values; use method='modac' for inference."
        )
    elif progress.batches > 1 and not progress.converged:
        found.append(
            f"Updated in {progress.batches} batches. Earlier rows count through their densities, "
            "so this approximates the pooled MLE."
        )
    elif progress.corrected:
        doubt = f"Another round is advisable for {listing(progress.doubtful, 20)}."
        found.append(
            "One round, with the curvature correction. "
            f"{doubt if progress.doubtful else 'Its check doubts no coefficient.'}"
        )
    elif progress.rounds == 1 and not progress.converged:
        found.append(
            "One round can be more than a standard error from the pooled MLE. To check or refine "
            "it, take more rounds: fit(rounds='auto'), or between sites, combine --next."
        )
    elif not (progress.converged or progress.separated or progress.moving):
        found.append(
            f"The last round moved the estimates by up to {progress.step:.2g} standard errors; "
            "more rounds would reach the pooled MLE."
        )
    return found + [f"Warning: {message}" for _, message in cautions(estimate)]


class Summaries(Measures):
    def _facts(self, yname: str | None) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        def measure(name: str) -> str:
            try:
                return f"{getattr(self, name):.7g}"
            except UnavailableError:
                return "needs rows"

        left = [
            ("Dep. Variable:", yname or self._spec.response),
            ("Model:", "DistributedGLM"),
            ("Model Family:", families.title(self.family)),
            ("Link Function:", type(self.family.link).__name__),
            ("Method:", self.method),
            ("Rounds:", f"{self.rounds}{' (converged)' * self.converged}"),
            ("No. Partitions:", str(len(self._estimate.pool.reports))),
            ("Covariance Type:", "none" if self.method == "vote" else self.cov_type),
        ]
        right = [
            ("No. Observations:", str(self.nobs)),
            ("Df Residuals:", f"{self.df_resid:.12g}"),
            ("Df Model:", str(self.df_model)),
            (
                "Scale:",
                "by partition" if self._estimate.options.own_scale else f"{self.scale:#.5g}",
            ),
            ("Log-Likelihood:", measure("llf")),
            ("Deviance:", measure("deviance")),
            ("Pearson chi2:", measure("pearson_chi2")),
            ("AIC:", "none" if self.method == "vote" else measure("aic")),
        ]
        return left, right

    def _coefficients(self, xname: Sequence[str] | None, alpha: float) -> pd.DataFrame:
        names = self._spec.names if xname is None else list(xname)
        if len(names) != len(self.params):
            raise OptionError(f"xname needs {len(self.params)} names, one for each coefficient.")
        if self.method == "vote":
            return pd.DataFrame({"Coef.": self.params, "Votes": self.votes}, names)
        letter = "t" if self.use_t else "z"
        columns = [
            "Coef.",
            "Std.Err.",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2}",
            f"{1 - alpha / 2}]",
        ]
        values = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.DataFrame(np.column_stack(values), names, columns)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit. The measures of fit may cost one pass over the rows, once.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the coefficients.
        title : str, optional
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        statsmodels Summary
        """
        frame, summary = self._coefficients(xname, alpha), Summary()
        left, right = ([(key, [value]) for key, value in side] for side in self._facts(yname))
        top = classic.summary_top(self, title or TITLE, left, right, "y", list(frame.index))
        if self.method == "vote":
            rows = [
                [classic.forg(coef, 4), str(votes)] for coef, votes in frame.itertuples(index=False)
            ]
            body = _Table.of(
                SimpleTable(rows, ["coef", "votes"], list(frame.index), txt_fmt=fmt_params), True
            )
        else:
            body = coefficient_table(frame, alpha, self.use_t)
        summary.tables += [_Table.of(top, False), body]
        if lines := notes(self._estimate):
            summary.add_extra_txt(lines)
        return summary

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Summarise the fit, with frames for tables.

        Parameters
        ----------
        yname, xname, title, alpha
            As for `summary`.
        float_format : str
            The format of the coefficients' table.

        Returns
        -------
        statsmodels summary2.Summary
        """
        summary, (left, right) = Summary2(), self._facts(yname)
        summary.add_dict(dict(left + right), align="l")
        summary.add_df(self._coefficients(xname, alpha), float_format=float_format)
        summary.add_title(title or TITLE)
        for note in notes(self._estimate):
            summary.add_text(note)
        return summary
