"""Tests and intervals for ``H beta = q``, from the estimates and their covariance alone.

All follow the rule in `fitting.warnings.testability`. statsmodels' own versions take a
pseudo-inverse, which drops a constraint when columns differ much in scale, and they let one NaN
spoil every test.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from modac.errors import OptionError
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.testability import Obstacle
from modac.inference.plots import figures
from modac.inference.tests.contrasts import Contrasts, read_contrasts
from modac.inference.tests.pairwise import pairwise_tests
from modac.inference.tests.region import ConfidenceRegion, conf_region
from modac.inference.tests.simultaneous import simultaneous
from modac.inference.tests.single import SingleTests
from modac.inference.tests.terms import TermResults, terms_table
from modac.inference.tests.wald import (
    JointTest,
    checked_errors,
    joint_test,
    read_hypothesis,
    single_tests,
    warn_of_joint_tests,
)
from modac.method.arguments import real_number
from modac.results.base import Matrix, ResultsBase

# H; a pair (H, q); or text, which is constraints such as "a = b" or the names of terms.
Hypothesis: TypeAlias = Matrix | tuple[Matrix, ArrayLike] | str | Sequence[str]
# matplotlib is optional, so its classes are not imported.
Axes: TypeAlias = Any
Figure: TypeAlias = Any


def _test_with_inverse(estimate: Estimate, hypothesis: Contrasts, invcov: ArrayLike) -> JointTest:
    """Compute ``(H beta - q)' invcov (H beta - q)``, with the user's inverse covariance."""
    count = len(hypothesis.matrix)
    inverse = np.atleast_2d(np.asarray(invcov, dtype=float))
    if inverse.shape != (count, count):
        raise OptionError(f"invcov must be a {count} by {count} matrix, like H's covariance.")
    if not estimate.defined(hypothesis.matrix).all():
        return JointTest(np.nan, count, Obstacle.ALIASED)
    differences = hypothesis.matrix @ estimate.solution.coef - hypothesis.values
    return JointTest(float(differences @ inverse @ differences), count)


class WaldInference(ResultsBase):
    """The part of `CoreResults` that tests hypotheses, and gives and draws confidence regions."""

    def t_test(
        self, r_matrix: Hypothesis, cov_p: Matrix | None = None, use_t: bool | None = None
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
            NaN, with a warning, for a row that cannot be tested. The rows are named by their
            hypotheses, and ``summary(eform=True)`` and ``summary_frame(eform=True)`` show ratios.
        """
        estimate = self._with_covariance(cov_p)
        contrasts = read_contrasts(r_matrix, self._spec)
        errors = checked_errors(estimate, contrasts.matrix, contrasts.labels)
        effects = contrasts.matrix @ estimate.solution.coef
        tests = single_tests(estimate, effects, errors, contrasts.values, use_t)
        return SingleTests(tests, contrasts.hypotheses, self._spec)

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: Matrix | None = None,
        invcov: ArrayLike | None = None,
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
        estimate = self._with_covariance(cov_p)
        if use_f is None:
            use_f = self.use_t
        hypothesis = read_hypothesis(estimate, r_matrix).independent()
        if invcov is None:
            test = joint_test(estimate, hypothesis, use_f)
        else:
            test = _test_with_inverse(estimate, hypothesis, invcov)
        warn_of_joint_tests(estimate, [hypothesis.title], [test])

        statistic = np.float64(test.statistic) if scalar else np.array([[test.statistic]])
        if df_constraints is None:
            df = float(test.df or len(hypothesis.matrix))
        else:
            df = real_number("df_constraints", df_constraints)
        if use_f:
            return ContrastResults(F=statistic / df, df_denom=estimate.df_inference, df_num=df)
        return ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that all of a term's coefficients are zero, for each term.

        Aliased columns are left out, and lower the term's degrees of freedom. A term that cannot
        be tested is NaN, with a warning. A term inside an interaction is tested at the other
        variable's baseline, as a note says; `anova` has tests that depend on no baseline.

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
        return TermResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare all pairs of a factor's levels, at the baseline of whatever it interacts with.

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

    def conf_region(self, contrast: Hypothesis, alpha: float = 0.05) -> ConfidenceRegion:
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
        self,
        contrast: Hypothesis | None = None,
        method: str = "maxz",
        alpha: float = 0.05,
        seed: int = 0,
        *,
        eform: bool = False,
    ) -> pd.DataFrame:
        """Give intervals that hold together, and p-values adjusted for the whole group.

        Parameters
        ----------
        contrast : array_like, tuple, str, list of str or DataFrame, optional
            The group, in any form that `t_test` takes; its rows may depend on each other. By
            default, all coefficients but the intercept.
        method : {"maxz", "scheffe", "holm", "bonferroni", "fdr", "fdr_by"}
            ``"maxz"`` uses the joint distribution of the statistics, and gives the shortest
            intervals. Scheffé's also cover every combination of the rows. Holm's procedure has
            no intervals of its own, so it comes with Bonferroni's. ``"fdr"``, or ``"fdr_bh"``,
            controls only the false discovery rate, by Benjamini and Hochberg's procedure.
            ``"fdr_by"`` is Benjamini and Yekutieli's, which holds under any dependence.
        alpha : float
            The chance that any interval misses. For the false discovery rate, it is the expected
            share of the discoveries whose intervals miss.
        seed : int
            Seeds the simulation behind ``"maxz"``, whose p-values are good to about 0.5%.
        eform : bool
            Show ``exp(H beta)``, such as odds ratios, with standard errors by the delta method.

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
        return simultaneous(self._estimate, contrast, method, alpha, seed, eform)

    def plot_coefficients(
        self,
        contrast: Hypothesis | None = None,
        alpha: float = 0.05,
        simultaneous: str | None = None,
        ax: Axes = None,
        *,
        eform: bool = False,
    ) -> Figure:
        """Plot estimates with their confidence intervals.

        Parameters
        ----------
        contrast : str, list of str or array_like, optional
            Coefficients, terms or contrasts, as for `t_test`. By default, all but the intercept.
        alpha : float
            One minus the coverage.
        simultaneous : {"maxz", "scheffe", "bonferroni"}, optional
            Also draw intervals that hold together.
        ax : matplotlib Axes, optional
        eform : bool
            Mark the axis in odds, rate or risk ratios.

        Returns
        -------
        matplotlib Figure
        """
        return figures.plot_coefficients(self._estimate, contrast, alpha, simultaneous, ax, eform)

    def plot_ellipse(self, contrast: Hypothesis, alpha: float = 0.05, ax: Axes = None) -> Figure:
        """Plot the joint confidence region of two coefficients, and their separate intervals.

        Parameters
        ----------
        contrast : list of str or array_like
            Two coefficients or contrasts, as for `conf_region`.
        alpha : float
            One minus the coverage.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        return figures.plot_ellipse(self._estimate, contrast, alpha, ax)
