"""The layout of a summary: facts about the fit, the table of coefficients, and notes."""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import summary_top

from modac.errors import OptionError, UnavailableError
from modac.inference.effects.ratios import ratio_name
from modac.method.arguments import flag
from modac.numerics.arrays import Array
from modac.results.base import ResultsBase
from modac.tables.summaries import EscapedTable, Summary, Summary2, coefficient_table


class Facts(NamedTuple):
    """The two columns at the top of a summary. Each maps a label to its text."""

    left: dict[str, str]
    right: dict[str, str]


def _exp(values: Array) -> Array:
    """Exponentiate. A separated coefficient overflows to inf, which needs no further warning."""
    with np.errstate(over="ignore"):
        return np.exp(values)


class Summaries(ResultsBase):
    """The part of `CoreResults` that lays out summaries. Each model gives its facts and notes."""

    _title: ClassVar[str]

    @abc.abstractmethod
    def _facts(self, response: str) -> Facts:
        """Give the top of the summary, in which the response has this name."""

    @abc.abstractmethod
    def _notes_on_fit(self) -> list[str]:
        """Give the sentences that a reader needs to judge the table, and then the warnings."""

    def _measure_as_text(self, name: str) -> str:
        """Format the measure of fit of this name, such as ``"llf"``, for `_facts`."""
        try:
            return f"{getattr(self, name):.7g}"
        except UnavailableError:
            return "needs rows"

    def _notes(self, eform: bool = False) -> list[str]:
        """Give all the notes below the table."""
        if not eform:
            return self._notes_on_fit()
        note = f"exp(coef) is the {ratio_name(self._spec)}, and for an intercept the baseline."
        if not self._estimate.options.selects:
            note += " Standard errors are by the delta method."
        return [note, *self._notes_on_fit()]

    def _estimates(self, xname: Sequence[str] | None, eform: bool) -> pd.DataFrame:
        """Give the first column of the table: the coefficients, or with `eform` exp of them."""
        names = self._spec.names if xname is None else list(xname)
        if len(names) != len(self.params):
            raise OptionError(f"xname needs {len(self.params)} names, one for each coefficient.")
        if flag("eform", eform):
            return pd.DataFrame({ratio_name(self._spec).capitalize(): _exp(self.params)}, names)
        return pd.DataFrame({"Coef.": self.params}, names)

    def _coefficients(self, xname: Sequence[str] | None, alpha: float, eform: bool) -> pd.DataFrame:
        """Give the table of estimates, standard errors, tests and intervals, as a frame."""
        estimates = self._estimates(xname, eform)
        errors, limits = self.bse, self.conf_int(alpha)
        if eform:
            errors = errors * _exp(self.params)  # the delta method
            limits = _exp(limits)
        letter = "t" if self.use_t else "z"
        headers = ["Std.Err.", letter, f"P>|{letter}|", f"[{alpha / 2}", f"{1 - alpha / 2}]"]
        values = np.column_stack([estimates, errors, self.tvalues, self.pvalues, limits])
        return pd.DataFrame(values, estimates.index, [*estimates.columns, *headers])

    def _coefficient_table(self, coefficients: pd.DataFrame, alpha: float) -> EscapedTable:
        """Format the frame of `_coefficients` for `summary`."""
        return coefficient_table(coefficients, alpha, self.use_t)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        eform: bool = False,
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
        eform : bool
            Show ``exp(coef)``: odds ratios under the logit link, rate or risk ratios under the log.

        Returns
        -------
        statsmodels Summary
        """
        coefficients = self._coefficients(xname, alpha, eform)
        facts = self._facts(yname or self._spec.response)
        left = [(label, [text]) for label, text in facts.left.items()]
        right = [(label, [text]) for label, text in facts.right.items()]
        top = summary_top(self, title or self._title, left, right, "y", list(coefficients.index))
        table = self._coefficient_table(coefficients, alpha)
        if eform:
            table[0][1].data = ratio_name(self._spec)  # the header of the estimates

        summary = Summary()
        summary.tables += [EscapedTable.of(top, header=False), table]
        if notes := self._notes(eform):
            summary.add_extra_txt(notes)
        return summary

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        *,
        eform: bool = False,
    ) -> Summary2:
        """Summarise the fit, with frames for tables.

        Parameters
        ----------
        yname, xname, title, alpha, eform
            As for `summary`.
        float_format : str
            The format of the coefficients' table.

        Returns
        -------
        statsmodels summary2.Summary
        """
        facts = self._facts(yname or self._spec.response)
        summary = Summary2()
        summary.add_dict(facts.left | facts.right, align="l")
        summary.add_df(self._coefficients(xname, alpha, eform), float_format=float_format)
        summary.add_title(title or self._title)
        for note in self._notes(eform):
            summary.add_text(note)
        return summary
