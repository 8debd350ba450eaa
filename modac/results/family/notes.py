"""The notes below a summary, which say what a reader must know to judge the table."""

from collections.abc import Iterator

import numpy as np

from modac.errors import listing
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.of_fit import fit_warnings
from modac.inference.partitions.site_checks import study_findings
from modac.method.voting import vote_threshold
from modac.sources.partitions import NO_LABEL

_MAX_SITES_NAMED = 200  # enough to name every site of a real study
_MAX_COEFFICIENTS_NAMED = 20  # as in the warnings
_ONE_SIDED_Z = 1.645  # the normal's 95% quantile, for a test at 5% that alpha is above 0


def notes_on_fit(estimate: Estimate) -> list[str]:
    """Give the notes in the order in which they are printed, with the warnings last."""
    notes = [
        *_on_the_data(estimate),
        *_on_the_model(estimate),
        *_on_absorbed_effects(estimate),
        *_on_the_covariance(estimate),
        _on_alpha(estimate),
        _on_constraints(estimate),
        _on_selection(estimate) if estimate.options.selects else _on_accuracy(estimate),
        *_warnings(estimate),
    ]
    return [note for note in notes if note is not None]


def _on_the_data(estimate: Estimate) -> Iterator[str]:
    spec, infos = estimate.spec, estimate.combined.infos
    if spec.event is not None:
        yield f"The event is {spec.response} = {spec.event}."
    if spec.subset is not None:
        yield f"Only the rows where {spec.subset} are used."
    if dropped := sum(info.dropped for info in infos):
        yield f"Rows dropped for missing values: {dropped:,}."
    if estimate.combined.keep:  # the densities were sent, and not computed here
        sites = "sites" if len(infos) > 1 else "site"
        names = listing((info.label for info in infos), _MAX_SITES_NAMED)
        yield f"The results rest on {len(infos):,} {sites}: {names}."
    emptied = [
        info.label for info in infos if info.dropped and not info.nobs and info.label != NO_LABEL
    ]
    if emptied:
        yield f"Partitions that lost all their rows: {listing(emptied)}."


def _on_the_model(estimate: Estimate) -> Iterator[str]:
    spec, ridge = estimate.spec, estimate.options.ridge
    if ridge and estimate.convergence.rounds == 1:
        yield f"The ridge of {ridge:g} shrinks these estimates and their standard errors."
    if estimate.options.is_firth and estimate.convergence.rounds > 1:
        yield (
            "The estimates maximise the likelihood with Firth's penalty (Jeffreys' prior). The "
            "log-likelihood, deviance and AIC are at these estimates, without the penalty."
        )
    if spec.varying:
        yield f"Each partition has its own {listing(spec.varying_terms)}; see varying_params."
    if spec.contrasts:
        yield "Only these contrasts are taken to be common to the partitions."


def _on_absorbed_effects(estimate: Estimate) -> Iterator[str]:
    if (effects := estimate.absorbed) is None:
        return
    is_finite = np.isfinite(effects.values)
    factors = [
        f"{name} ({_counted(is_finite[span].sum(), 'level')})"
        for name, span in zip(estimate.spec.absorbed, effects.index.spans, strict=True)
    ]
    yield f"Fixed effects are absorbed for {' and '.join(factors)}; see fixed_effects."
    if left := int((~is_finite).sum()):
        yield (
            f"Left out: {_counted(left, 'level')} with no finite effect, and "
            f"{'its' if left == 1 else 'their'} {_counted(effects.rows_left_out, 'row')}."
        )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def _on_the_covariance(estimate: Estimate) -> Iterator[str]:
    if estimate.clusters:
        counts = f"{estimate.clusters:,}"
        if estimate.other_clusters:
            counts += f" and {estimate.other_clusters:,}"
        yield f"Standard errors allow for correlation within {counts} clusters."
    if estimate.given is not None:
        yield "The covariance was set after the fit."
    if estimate.given_df is not None and estimate.options.use_t:
        yield f"The t tests have {estimate.given_df:g} degrees of freedom."


def _on_alpha(estimate: Estimate) -> str | None:
    """Report a negative binomial's estimated alpha."""
    if estimate.alpha_se is None:
        return None
    alpha, se = estimate.spec.family.alpha, estimate.alpha_se
    note = (
        f"The variance is mu + alpha mu^2, with alpha estimated as {alpha:.4g} (standard error "
        f"{se:.3g}). R's theta is 1 / alpha = {1 / alpha:.4g}."
    )
    if alpha < _ONE_SIDED_Z * se:
        note += " There is no clear overdispersion, so a Poisson model may do."
    return note


def _on_constraints(estimate: Estimate) -> str | None:
    is_refit = estimate.penalty is not None and not estimate.options.selects
    if is_refit:  # its constraints only hold the columns that were not chosen at 0
        return (
            "An elastic net chose these columns on the same rows, so their p-values are too small."
        )
    if estimate.constraints:
        return "The model was fitted under linear equality constraints."
    return None


def _on_selection(estimate: Estimate) -> str:
    """Say why a vote or an elastic net has no standard errors."""
    options = estimate.options
    if options.method != "vote":
        return "An elastic net gives no standard errors or p-values."
    threshold = vote_threshold(options.votes, (info.status for info in estimate.combined.infos))
    kept = "kept, and unshrunk" if options.unshrink else "kept"
    return (
        f"Columns with more than {threshold:g} votes are {kept}. Majority voting gives no standard "
        "errors or p-values; use method='modac' for inference."
    )


def _on_accuracy(estimate: Estimate) -> str | None:
    """Say how close the estimate is to the pooled MLE, unless it is known to have reached it."""
    convergence = estimate.convergence
    if convergence.batches > 1 and not convergence.converged:
        return (
            f"Updated in {convergence.batches} batches. Earlier rows count through their "
            "densities, so this approximates the pooled MLE."
        )
    if convergence.distance is not None:
        return (
            "One reading, corrected by a sample of its rows. The estimates are probably within "
            f"{convergence.distance:.2g} standard errors of the pooled MLE."
        )
    if convergence.corrected:
        verdict = "Its check doubts no coefficient."
        if convergence.doubtful:
            names = listing(convergence.doubtful, _MAX_COEFFICIENTS_NAMED)
            verdict = f"Another round is advisable for {names}."
        return f"One round, with the curvature correction. {verdict}"
    if estimate.spec.external:
        return "These results combine estimates that were made elsewhere."
    if estimate.random and estimate.random.shape is None:
        return None  # a mixed model that was fitted to densities has a note of its own
    if convergence.converged:
        return None
    if convergence.rounds == 1 and estimate.options.is_firth:
        return None  # a warning says that the penalty has not begun
    if convergence.rounds == 1:
        return (
            "One round can be more than a standard error from the pooled MLE. To check or refine "
            "it, take more rounds: fit(rounds='auto'), or between sites, combine --next."
        )
    if convergence.is_troubled or estimate.at_rounding_limit:
        return None  # more rounds would not help, and a warning says why
    return (
        f"The last round moved the estimates by up to {convergence.step:.2g} standard errors; "
        f"more rounds would reach {estimate.goal}."
    )


def _warnings(estimate: Estimate) -> Iterator[str]:
    """Repeat what the checks of a study's sites found, and what the fit warned of."""
    if any(info.description for info in estimate.combined.infos):
        for finding in study_findings(estimate):
            yield f"Warning: {finding.text}"
    for warning in fit_warnings(estimate):
        yield f"Warning: {warning}"
