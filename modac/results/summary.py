"""The summary of a fit, with what a distributed fit must add to statsmodels' own."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib import summary as classic
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from modac.errors import OptionError, UnavailableError, listing
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.of_fit import cautions
from modac.glm import Array, families
from modac.inference.effects.ratios import ratio_name
from modac.inference.partitions.site_checks import study_findings
from modac.method.arguments import flag
from modac.method.voting import vote_threshold
from modac.results.measures import Measures
from modac.sources.partitions import NO_LABEL
from modac.tables.summaries import EscapedTable, Summary, Summary2, coefficient_table

TITLE = "Distributed Generalized Linear Model Results"


def notes(estimate: Estimate) -> list[str]:
    """What a reader must know to judge the table."""
    spec, options, convergence = estimate.spec, estimate.options, estimate.convergence
    found = []
    if spec.event is not None:
        found.append(f"The event is {spec.response} = {spec.event}.")
    if dropped := sum(info.dropped for info in estimate.combined.infos):
        found.append(f"Rows dropped for missing values: {dropped:,}.")
    infos = estimate.combined.infos
    if estimate.combined.keep:
        names = listing((info.label for info in infos), 200)
        found.append(f"The results rest on {len(infos):,} site{'s' * (len(infos) > 1)}: {names}.")
    if emptied := [r.label for r in infos if r.dropped and not r.nobs and r.label != NO_LABEL]:
        found.append(f"Partitions that lost all their rows: {listing(emptied)}.")
    if options.ridge and convergence.rounds == 1:
        found.append(
            f"The ridge of {options.ridge:g} shrinks these estimates and their standard errors."
        )
    if spec.varying:
        found.append(
            f"Each partition has its own {listing(spec.varying_terms)}; see varying_params."
        )
    if spec.contrasts:
        found.append("Only these contrasts are taken to be common to the partitions.")
    if estimate.clusters:
        counts = " and ".join(f"{n:,}" for n in (estimate.clusters, estimate.other_clusters) if n)
        found.append(f"Standard errors allow for correlation within {counts} clusters.")
    if estimate.given is not None:
        found.append("The covariance was set after the fit.")
    if estimate.given_df is not None and options.use_t:
        found.append(f"The t tests have {estimate.given_df:g} degrees of freedom.")
    if estimate.alpha_se is not None:
        alpha, se = spec.family.alpha, estimate.alpha_se
        found.append(
            f"The variance is mu + alpha mu^2, with alpha estimated as {alpha:.4g} (standard error "
            f"{se:.3g}). R's theta is 1 / alpha = {1 / alpha:.4g}."
            + " There is no clear overdispersion, so a Poisson model may do."
            * bool(alpha < 1.645 * se)
        )
    if estimate.penalty is not None and not options.selects:
        found.append(
            "An elastic net chose these columns on the same rows, so their p-values are too small."
        )
    elif estimate.constraints:
        found.append("The model was fitted under linear equality constraints.")
    if options.method == "vote":
        omega = vote_threshold(options.votes, (info.status for info in infos))
        found.append(
            f"Columns with more than {omega:g} votes are "
            f"kept{', and unshrunk' * options.unshrink}. Majority voting gives no standard errors "
            "or p-values; use method='modac' for inference."
        )
    elif options.selects:
        found.append("An elastic net gives no standard errors or p-values.")
    elif convergence.batches > 1 and not convergence.converged:
        found.append(
            f"Updated in {convergence.batches} batches. Earlier rows count through their "
            "densities, so this approximates the pooled MLE."
        )
    elif convergence.distance is not None:
        found.append(
            "One reading, corrected by a sample of its rows. The estimates are probably within "
            f"{convergence.distance:.2g} standard errors of the pooled MLE."
        )
    elif convergence.corrected:
        doubt = f"Another round is advisable for {listing(convergence.doubtful, 20)}."
        found.append(
            "One round, with the curvature correction. "
            f"{doubt if convergence.doubtful else 'Its check doubts no coefficient.'}"
        )
    elif spec.external:
        found.append("These results combine estimates that were made elsewhere.")
    elif estimate.random and estimate.random.shape is None:
        pass  # a combination of densities has a note of its own
    elif convergence.rounds == 1 and not convergence.converged:
        found.append(
            "One round can be more than a standard error from the pooled MLE. To check or refine "
            "it, take more rounds: fit(rounds='auto'), or between sites, combine --next."
        )
    elif not (convergence.converged or convergence.is_troubled or estimate.at_rounding_limit):
        found.append(
            f"The last round moved the estimates by up to {convergence.step:.2g} standard errors; "
            "more rounds would reach the pooled MLE."
        )
    is_described = any(info.description for info in infos)
    signs = [finding.text for finding in study_findings(estimate)] if is_described else []
    return found + [f"Warning: {caution}" for caution in (*signs, *cautions(estimate))]


def _exp(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(values)


class Summaries(Measures):
    def _facts(self, yname: str | None) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        def measure(name: str) -> str:
            try:
                return f"{getattr(self, name):.7g}"
            except UnavailableError:
                return "needs rows"

        own_scale, selects = self._estimate.options.own_scale, self._estimate.options.selects
        on_edge = " (boundary)" * bool(self._estimate.convergence.boundary)
        left = [
            ("Dep. Variable:", yname or self._spec.response),
            ("Model:", "DistributedGLM"),
            ("Model Family:", families.title(self.family)),
            ("Link Function:", type(self.family.link).__name__),
            ("Method:", self.method),
            ("Rounds:", f"{self.rounds}{' (converged)' * self.converged or on_edge}"),
            ("No. Partitions:", str(len(self._estimate.combined.infos))),
            ("Covariance Type:", "none" if selects else self.cov_type),
        ]
        right = [
            ("No. Observations:", str(self.nobs)),
            ("Df Residuals:", f"{self.df_resid:.12g}"),
            ("Df Model:", str(self.df_model)),
            ("Scale:", "by partition" if own_scale else f"{self.scale:#.5g}"),
            ("Log-Likelihood:", measure("llf")),
            ("Deviance:", measure("deviance")),
            ("Pearson chi2:", measure("pearson_chi2")),
            ("AIC:", "none" if selects else measure("aic")),
        ]
        if self._spec.external and self._spec.design is None:
            left[2:4] = [(key, "not known") for key, _ in left[2:4]]
        if np.isnan(self.df_resid):
            right[:2] = [(key, "not known") for key, _ in right[:2]]
        return left, right

    def _notes(self, eform: bool = False) -> list[str]:
        found = notes(self._estimate)
        if eform:
            errors = (
                ""
                if self._estimate.options.selects
                else " Standard errors are by the delta method."
            )
            found.insert(
                0,
                f"exp(coef) is the {ratio_name(self._spec)}, and for an intercept the "
                f"baseline.{errors}",
            )
        with contextlib.suppress(UnavailableError):
            found += self._overdispersion()
        return found

    def _overdispersion(self) -> list[str]:
        loss, options, df = self._spec.loss, self._estimate.options, self.df_resid
        is_trusted = options.scale is None and not (
            options.robust or options.selects or self._spec.free_alpha
        )
        if not (is_trusted and (loss.is_poisson or loss.binomial) and df > 0):
            return []
        # Only with a response of 0 and 1, which cannot be overdispersed, are these two equal.
        is_binary = loss.binomial and np.isclose(self.deviance, -2 * self.llf, rtol=1e-6)
        if is_binary or not (
            self.pearson_chi2 > 1.5 * df and stats.chi2.sf(self.pearson_chi2, df) < 1e-3
        ):
            return []
        other = "" if loss.binomial else "family='negative_binomial', "
        return [
            f"Overdispersion: Pearson's statistic is {self.pearson_chi2 / df:.3g} times its "
            f"degrees of freedom, so the standard errors are too small. Use {other}scale='X2' or "
            "cov_type='HC0'."
        ]

    def _coefficients(self, xname: Sequence[str] | None, alpha: float, eform: bool) -> pd.DataFrame:
        names = self._spec.names if xname is None else list(xname)
        if len(names) != len(self.params):
            raise OptionError(f"xname needs {len(self.params)} names, one for each coefficient.")
        first = ratio_name(self._spec).capitalize() if flag("eform", eform) else "Coef."
        shown: Any = _exp if eform else np.asarray
        if self._estimate.options.selects:
            votes = {"Votes": self.votes} if self.method == "vote" else {}
            return pd.DataFrame({first: shown(self.params), **votes}, names)
        letter = "t" if self.use_t else "z"
        columns = [first, "Std.Err.", letter, f"P>|{letter}|", f"[{alpha / 2}", f"{1 - alpha / 2}]"]
        estimates, errors = shown(self.params), self.bse * (_exp(self.params) if eform else 1.0)
        values = [estimates, errors, self.tvalues, self.pvalues, shown(self.conf_int(alpha))]
        return pd.DataFrame(np.column_stack(values), names, columns)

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
        frame, summary = self._coefficients(xname, alpha, eform), Summary()
        left, right = ([(key, [value]) for key, value in side] for side in self._facts(yname))
        top = classic.summary_top(self, title or TITLE, left, right, "y", list(frame.index))
        if self._estimate.options.selects:
            rows = [
                [classic.forg(coef, 4), *map(str, votes)]
                for coef, *votes in frame.itertuples(index=False)
            ]
            header = ["coef", "votes"][: frame.shape[1]]
            body = EscapedTable.of(
                SimpleTable(rows, header, list(frame.index), txt_fmt=fmt_params), True
            )
        else:
            body = coefficient_table(frame, alpha, self.use_t)
        if eform:
            body[0][1].data = ratio_name(self._spec)
        summary.tables += [EscapedTable.of(top, False), body]
        if lines := self._notes(eform):
            summary.add_extra_txt(lines)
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
        summary, (left, right) = Summary2(), self._facts(yname)
        summary.add_dict(dict(left + right), align="l")
        summary.add_df(self._coefficients(xname, alpha, eform), float_format=float_format)
        summary.add_title(title or TITLE)
        for note in self._notes(eform):
            summary.add_text(note)
        return summary
