"""Tests of ``H beta = q``, singly, jointly and simultaneously.

All work from the covariance's factor. statsmodels' own versions take a pseudo-inverse, which
drops a constraint when columns differ much in scale, and let one NaN spoil every test.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from modac.contrasts import Contrasts, read_contrasts
from modac.core.maxz import MaxZ
from modac.core.rows import Array
from modac.core.solution import triangular_root
from modac.errors import OptionError, listing
from modac.options import check_level
from modac.results.base import ResultsBase
from modac.results.region import ConfidenceRegion


class Hypotheses(ResultsBase):
    def _read(self, given: Any) -> Contrasts:
        """Contrasts that all have a value; by default, every coefficient but the constant."""
        self._require_inference()
        solution, spec = self._estimate.solution, self._spec
        if given is None:
            constant = spec.unit[spec.shared] != 0
            chosen = ~solution.aliased & ~(constant & (constant.sum() == 1) & (len(constant) > 1))
            given = np.eye(len(chosen))[chosen]
        contrasts = read_contrasts(given, spec)
        undefined = ~self._defined(contrasts.matrix)
        if undefined.any():
            touched = spec.pick(solution.aliased & contrasts.matrix[undefined].any(axis=0))
            raise OptionError(
                f"The hypothesis involves {listing(touched)}, which is aliased and has no "
                "estimate. Leave it out of H."
            )
        return contrasts

    def _root(self, contrasts: Contrasts, factor: Array) -> Array:
        """The lower triangular L with ``cov(H beta) = L L'``."""
        root = contrasts.independent().matrix @ factor
        lower = triangular_root(root)
        size = np.linalg.norm(root, axis=1)
        if lower.shape[1] < len(lower) or (np.abs(np.diag(lower)) < 1e-12 * size).any():
            clusters = self._estimate.clusters
            cause = (
                f" With {clusters} clusters, test at most {clusters - 1} at once."
                if clusters
                else ""
            )
            raise OptionError(
                f"The covariance of these {len(root)} constraints is singular.{cause}"
            )
        return lower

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
        return self._t_test(
            contrasts.matrix, contrasts.values, self._defined(contrasts.matrix), factor, use_t
        )

    def _t_test(
        self, matrix: Array, values: Any, defined: Array, factor: Array, use_t: bool | None
    ) -> ContrastResults:
        effect = np.where(defined, matrix @ self._estimate.solution.coef, np.nan)
        sd = np.where(defined, np.linalg.norm(matrix @ factor, axis=1), np.nan)
        return self._contrast_results(effect, sd, values, use_t)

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
        """
        contrasts = self._read(r_matrix)
        gap = contrasts.matrix @ self._estimate.solution.coef - contrasts.values
        if invcov is None:
            lower = self._root(contrasts, self._factor_for(cov_p))
            with np.errstate(all="ignore"):
                whitened = linalg.solve_triangular(lower, gap, lower=True, check_finite=False)
            value = float(whitened @ whitened)
        else:
            value = float(gap @ np.atleast_2d(invcov) @ gap)
        statistic: Any = value if scalar else np.array([[value]])
        df = float(len(gap) if df_constraints is None else df_constraints)
        if self.use_t if use_f is None else use_f:
            return ContrastResults(F=statistic / df, df_denom=self._df, df_num=df)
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
        self._require_inference()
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
            if not len(matrix):
                rows.append([np.nan, np.nan, 0, self._df])
                continue
            test = self.wald_test(matrix, scalar=scalar)
            count = test.df_num if self.use_t else test.df_denom
            rows.append([test.statistic, float(test.pvalue), int(count), self._df])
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
        known = {
            t: f
            for t, f in (spec.design.factors if spec.design else {}).items()
            if t in spec.terms and f.levels
        }
        if term_name not in known:
            raise OptionError(
                f"{term_name!r} is not a categorical main effect. The model has "
                f"{listing(known) or 'none'}."
            )
        span, levels = spec.terms[term_name], known[term_name].levels or ()
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise OptionError(f"factor_labels needs {len(levels)} names, one for each level.")
        labels = levels if factor_labels is None else factor_labels
        coding = known[term_name].coding(len(span) == len(levels)).dense
        first, second = np.triu_indices(len(levels), 1)
        matrix = np.zeros((len(first), len(spec.names)))
        matrix[:, span] = coding[second] - coding[first]
        names = [
            f"{labels[j]}-{labels[i]}" for i, j in zip(first.tolist(), second.tolist(), strict=True)
        ]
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

    def conf_region(self, contrast: Any, alpha: float = 0.05) -> ConfidenceRegion:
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
        """
        contrasts = self._read(contrast)
        center = pd.Series(contrasts.matrix @ self._estimate.solution.coef, list(contrasts.labels))
        radius = self._scheffe(len(center), check_level(alpha))
        return ConfidenceRegion(center, self._root(contrasts, self._factor), radius, alpha)

    def _scheffe(self, rank: int, alpha: float) -> float:
        square = (
            rank * stats.f.isf(alpha, rank, self._df) if self.use_t else stats.chi2.isf(alpha, rank)
        )
        return float(np.sqrt(square))

    def simultaneous(
        self, contrast: Any = None, method: str = "maxz", alpha: float = 0.05, seed: int = 0
    ) -> pd.DataFrame:
        """Give intervals that hold together, and p-values adjusted for the whole group.

        Parameters
        ----------
        contrast : array_like, tuple, str, list of str or DataFrame, optional
            The group, in any form that `t_test` takes; its rows may depend on each other. By
            default, all coefficients but the intercept.
        method : {"maxz", "scheffe", "holm", "bonferroni"}
            ``"maxz"`` uses the joint distribution of the statistics, and gives the shortest
            intervals. Scheffé's also cover every combination of the rows. Holm's procedure has
            no intervals of its own, so it comes with Bonferroni's.
        alpha : float
            The chance that any interval misses.
        seed : int
            Seeds the simulation behind ``"maxz"``, whose p-values are good to about 0.5%.

        Returns
        -------
        DataFrame
            With columns estimate, se, statistic, pvalue, pvalue_adjusted, lower and upper.
        """
        contrasts, alpha = self._read(contrast), check_level(alpha)
        root = contrasts.matrix @ self._factor
        estimate, se = contrasts.matrix @ self._estimate.solution.coef, np.linalg.norm(root, axis=1)
        if not (se > 0).all():
            raise OptionError("A row of H has no variance. Remove the rows that are zero.")
        statistic, root = (estimate - contrasts.values) / se, root / se[:, None]
        raw = 2 * self._distribution.sf(np.abs(statistic))
        key = str(method).lower().replace("é", "e").replace("-", "").replace("|", "")
        if key == "maxz":
            law = MaxZ(root, self._df if self.use_t else np.inf, seed)
            adjusted, reach = law.sf(np.abs(statistic)), law.isf(alpha)
        elif key == "scheffe":
            rank = int(np.linalg.matrix_rank(root, tol=1e-10))
            square = statistic**2
            adjusted = (
                stats.f.sf(square / rank, rank, self._df)
                if self.use_t
                else stats.chi2.sf(square, rank)
            )
            reach = self._scheffe(rank, alpha)
        elif key in ("holm", "bonferroni"):
            adjusted = multipletests(raw, method=key)[1]
            reach = self._distribution.isf(alpha / 2 / len(raw))
        else:
            raise OptionError(
                f"method must be 'maxz', 'scheffe', 'holm' or 'bonferroni', not {method!r}."
            )
        columns = {
            "estimate": estimate,
            "se": se,
            "statistic": statistic,
            "pvalue": raw,
            "pvalue_adjusted": adjusted,
        }
        limits = {"lower": estimate - reach * se, "upper": estimate + reach * se}
        return pd.DataFrame(columns | limits, list(contrasts.labels))
