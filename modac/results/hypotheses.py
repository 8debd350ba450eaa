"""Tests of ``H beta = q``, singly and jointly.

All follow the rule in `fitting.warnings.testability`. statsmodels' own versions take a pseudo-inverse, which
drops a constraint when columns differ much in scale, and let one NaN spoil every test.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from modac.errors import OptionError
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.testability import Obstacle
from modac.inference.tests.contrasts import Contrasts, read_contrasts
from modac.inference.tests.pairwise import pairwise_tests
from modac.inference.tests.terms import terms_table
from modac.inference.tests.wald import (
    JointTest,
    checked_errors,
    joint_test,
    read_hypothesis,
    single_tests,
    warn_of_joint_tests,
)
from modac.method.arguments import real_number
from modac.results.base import ResultsBase


def _with_given_inverse(estimate: Estimate, hypothesis: Contrasts, invcov: Any) -> JointTest:
    count, invcov = len(hypothesis.matrix), np.atleast_2d(np.asarray(invcov, dtype=float))
    if invcov.shape != (count, count):
        raise OptionError(f"invcov must be a {count} by {count} matrix, like H's covariance.")
    if not estimate.defined(hypothesis.matrix).all():
        return JointTest(np.nan, count, Obstacle.ALIASED)
    gaps = hypothesis.matrix @ estimate.solution.coef - hypothesis.values
    return JointTest(float(gaps @ invcov @ gaps), count)


class Hypotheses(ResultsBase):
    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each row of ``H beta = q`` by itself.

        Parameters
        ----------
        r_matrix : array_like, tuple, str or DataFrame
            H, a pair (H, q), constraints such as ``"a = b, c = 1"``, names of terms, or a frame
            whose columns are coefficients.
        cov_p : array_like, optional
            A covariance to use in place of the fitted one.
        use_t : bool, optional
            Use Student's distribution. By default, as the fit does.

        Returns
        -------
        statsmodels ContrastResults
            NaN, with a warning, for a row that cannot be tested.
        """
        estimate, rows = self._under(cov_p), read_contrasts(r_matrix, self._spec)
        errors = checked_errors(estimate, rows.matrix, rows.labels)
        effects = rows.matrix @ estimate.solution.coef
        return single_tests(estimate, effects, errors, rows.values, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test ``H beta = q`` jointly.

        Parameters
        ----------
        r_matrix : array_like, tuple, str or DataFrame
            As for `t_test`. H must have full row rank. A term's aliased columns are left out.
        cov_p : array_like, optional
            A covariance to use in place of the fitted one.
        invcov : array_like, optional
            The inverse covariance of ``H beta``, to use in place of the fitted one.
        use_f : bool, optional
            Use the F distribution in place of the chi-squared. By default, if `use_t` is set.
        df_constraints : int, optional
            The degrees of freedom; by default the number of rows of H.
        scalar : bool
            Give the statistic as a float, not as a 1 by 1 array.

        Returns
        -------
        statsmodels ContrastResults
            NaN, with a warning, if the hypothesis cannot be tested.

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
        >>> round(float(results.wald_test("x1 = x2, x3 = 0").statistic), 2)
        6.75
        """
        estimate, use_f = self._under(cov_p), self.use_t if use_f is None else use_f
        hypothesis = read_hypothesis(estimate, r_matrix).independent()
        if invcov is None:
            test = joint_test(estimate, hypothesis, use_f)
        else:
            test = _with_given_inverse(estimate, hypothesis, invcov)
        warn_of_joint_tests(estimate, [hypothesis.title], [test])
        statistic: Any = np.float64(test.statistic) if scalar else np.array([[test.statistic]])
        df = float(test.df or len(hypothesis.matrix))
        if df_constraints is not None:
            df = real_number("df_constraints", df_constraints)
        if use_f:
            return ContrastResults(F=statistic / df, df_denom=estimate.df_inference, df_num=df)
        return ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that all of a term's coefficients are zero, for each term.

        Aliased columns are left out, and lower the term's degrees of freedom. A term that cannot
        be tested is NaN, with a warning.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one column.
        extra_constraints : list of (str, H), optional
            Further hypotheses, each with its name.
        combine_terms : list of str, optional
            For each text, also test all terms whose names contain it.
        scalar : bool
            Give each statistic as a float.

        Returns
        -------
        statsmodels WaldTestResults
        """
        self._estimate.require_inference()
        table = terms_table(
            self._estimate, skip_single, list(extra_constraints or ()), combine_terms or ()
        )
        if not scalar:
            table["statistic"] = [np.array([[value]]) for value in table["statistic"]]
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare all pairs of a factor's levels.

        Parameters
        ----------
        term_name : str
            A categorical main effect, as the formula has it.
        method : str or list of str
            The corrections: ``"tukey"`` for Tukey and Kramer's, or any of statsmodels'
            ``multipletests``.
        alpha : float
            The level at which to reject.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels MultiCompResult
            Its `result_frame` is NaN for a difference that cannot be tested.
        """
        methods = [method] if isinstance(method, str) else list(method)
        return pairwise_tests(self._estimate, term_name, methods, alpha, factor_labels)
