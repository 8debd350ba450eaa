"""Tests of ``H beta = q``, singly and jointly.

All work from the covariance's factor. statsmodels' own versions take a pseudo-inverse, which
drops a constraint when columns differ much in scale, and let one NaN spoil every test.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from modac.errors import OptionError, listing
from modac.fitting.estimate import Estimate
from modac.glm import Array
from modac.inference.contrasts import read_contrasts
from modac.inference.wald import covariance_root, testable, untested_removed, z_or_t_test
from modac.results.base import ResultsBase


def _is_fixed(estimate: Estimate, hypothesis: Any) -> bool:
    """Whether the fit's constraints leave its rows nothing to vary."""
    root = read_contrasts(hypothesis, estimate.spec).matrix @ estimate.factor
    return bool(estimate.constraints) and not root.any()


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
            NaN for a row that needs an aliased coefficient.
        """
        factor, contrasts = self._factor_for(cov_p), read_contrasts(r_matrix, self._spec)
        defined = self._estimate.defined(contrasts.matrix)
        return self._t_test(contrasts.matrix, contrasts.values, defined, factor, use_t)

    def _t_test(
        self, matrix: Array, values: Any, defined: Array, factor: Array, use_t: bool | None
    ) -> ContrastResults:
        effect = np.where(defined, matrix @ self._estimate.solution.coef, np.nan)
        sd = np.where(defined, np.linalg.norm(matrix @ factor, axis=1), np.nan)
        return z_or_t_test(self._estimate, effect, sd, values, use_t)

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
            As for `t_test`. H must have full row rank.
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

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
        >>> round(float(results.wald_test("x1 = x2, x3 = 0").statistic), 2)
        6.75
        """
        contrasts = untested_removed(self._estimate, testable(self._estimate, r_matrix))
        if not len(contrasts.matrix):
            raise OptionError("The fit was made under this hypothesis. Test it with score_test.")
        gap = contrasts.matrix @ self._estimate.solution.coef - contrasts.values
        if invcov is None:
            lower = covariance_root(self._estimate, contrasts, self._factor_for(cov_p))
            with np.errstate(all="ignore"):
                whitened = linalg.solve_triangular(lower, gap, lower=True, check_finite=False)
            value = float(whitened @ whitened)
        else:
            value = float(gap @ np.atleast_2d(invcov) @ gap)
        statistic: Any = value if scalar else np.array([[value]])
        df = float(len(gap) if df_constraints is None else df_constraints)
        if self.use_t if use_f is None else use_f:
            return ContrastResults(
                F=statistic / df, df_denom=self._estimate.df_inference, df_num=df
            )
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

        Aliased columns are left out, and lower the term's degrees of freedom.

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
        self._estimate.covariance_factor()
        terms, kept = self._spec.terms, ~self._estimate.solution.aliased
        groups = [(term, span) for term, span in terms.items() if len(span) > 1 or not skip_single]
        for text in combine_terms or ():
            spans = [span for term, span in terms.items() if text in term]
            if not spans:
                raise OptionError(
                    f"No term's name contains {text!r}. The terms are {listing(terms, 20)}."
                )
            groups.append((text, np.concatenate(spans)))
        identity = np.eye(len(kept))
        named = [(name, identity[span[kept[span]]]) for name, span in groups]
        named += extra_constraints or []
        rows = []
        for _, matrix in named:
            if not len(matrix) or _is_fixed(self._estimate, matrix):
                rows.append([np.nan, np.nan, 0, self._estimate.df_inference])
                continue
            test = self.wald_test(matrix, scalar=scalar)
            count = test.df_num if self.use_t else test.df_denom
            rows.append(
                [test.statistic, float(test.pvalue), int(count), self._estimate.df_inference]
            )
        table = pd.DataFrame(
            rows, [name for name, _ in named], ["statistic", "pvalue", "df_constraint", "df_denom"]
        )
        if not self.use_t:
            del table["df_denom"]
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
            The corrections, as for statsmodels' ``multipletests``.
        alpha : float
            The level at which to reject.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels MultiCompResult
            Its `result_frame` is NaN for a difference that the data do not determine.
        """
        factor, spec = self._factor, self._spec
        factors = spec.design.factors if spec.design else {}
        known = {term: one for term, one in factors.items() if term in spec.terms and one.levels}
        if spec.design and spec.design.dropped:
            raise OptionError("t_test_pairwise is not offered with drop_cols. Use t_test.")
        if term_name not in known:
            raise OptionError(
                f"{term_name!r} is not a categorical main effect. The model has "
                f"{listing(known) or 'none'}."
            )
        span, levels = spec.terms[term_name], known[term_name].levels or ()
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise OptionError(f"factor_labels needs {len(levels)} names, one for each level.")
        labels: Any = levels if factor_labels is None else factor_labels
        coding = known[term_name].coding(len(span) == len(levels)).dense
        first, second = np.triu_indices(len(levels), 1)
        matrix = np.zeros((len(first), len(spec.names)))
        matrix[:, span] = coding[second] - coding[first]
        names = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
        defined = self._estimate.solution.estimable(matrix)
        test = self._t_test(matrix, 0.0, defined, factor, None)
        frame = test.summary_frame(xname=names)
        for name in [method] if isinstance(method, str) else method:
            adjusted, reject = np.full(len(names), np.nan), np.zeros(len(names), dtype=bool)
            if defined.any():
                raw = np.atleast_1d(test.pvalue)[defined]
                reject[defined], adjusted[defined] = multipletests(raw, alpha, name)[:2]
            frame[f"pvalue-{name}"], frame[f"reject-{name}"] = adjusted, reject
        return MultiCompResult(
            result_frame=frame,
            contrasts=matrix,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=coding,
        )
