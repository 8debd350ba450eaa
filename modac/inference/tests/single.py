"""statsmodels' results of z and t tests, with named rows, and with ratios on request."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats.contrast import ContrastResults

from modac.design.spec import Spec
from modac.errors import OptionError
from modac.inference.effects.ratios import NO_RATIO, scale_of
from modac.method.arguments import flag
from modac.tables.summaries import coefficient_table


def as_ratios(table: pd.DataFrame, estimate: str, se: str, limits: Sequence[str]) -> pd.DataFrame:
    """Exponentiate a table's estimates and limits. The errors follow by the delta method."""
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(table[name]) for name in (estimate, *limits)}
    return table.assign(**ratios, **{se: table[se] * ratios[estimate]})


class SingleTests(ContrastResults):
    """The result of `t_test`. Its rows are named by their hypotheses."""

    def __init__(self, tests: ContrastResults, names: Sequence[str], spec: Spec) -> None:
        self.__dict__.update(vars(tests), c_names=list(names))
        # The spec itself is not kept, since a formula's own functions may not pickle.
        self._ratio = scale_of(spec)

    def summary_frame(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, *, eform: bool = False
    ) -> pd.DataFrame:
        """Give the estimates, tests and intervals as a frame.

        Parameters
        ----------
        xname : list of str, optional
            Other names for the rows.
        alpha : float
            One minus the intervals' coverage.
        eform : bool
            Show ``exp(H beta)``, such as odds ratios. The tests stay as they are.
        """
        if xname is not None and len(xname) != len(self.effect):
            raise OptionError(f"xname needs {len(self.effect)} names, one for each row.")
        table = super().summary_frame(xname, alpha)
        if not flag("eform", eform):
            return table
        if self._ratio == NO_RATIO:
            raise OptionError("Under this model's link, exp(H beta) is no ratio. Leave out eform.")
        table = as_ratios(table, "coef", "std err", table.columns[-2:])
        return table.rename(columns={"coef": self._ratio})

    def summary(
        self,
        xname: Sequence[str] | None = None,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        eform: bool = False,
    ) -> SimpleTable:
        """Give the table of `summary_frame` for printing, under a `title`."""
        frame = self.summary_frame(xname, alpha, eform=eform)
        table: Any = coefficient_table(frame, alpha, self.distribution == "t")
        table.title = "Test for Constraints" if title is None else title or None
        table[0][1].data = frame.columns[0]
        return table
