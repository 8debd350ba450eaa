"""Likelihood-ratio tests, and the F tests that replace them where the dispersion is estimated."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from modac.errors import ModacWarning, OptionError, UnavailableError, listing, warn
from modac.fitting.compatibility import features, refuse_use
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.fitting.variants.submodels import fit_submodels
from modac.fitting.warnings.levels import likelihood_ratio_doubt
from modac.fitting.warnings.testability import dispersion_obstacle, warn_of_untestable
from modac.glm import Array
from modac.inference.tests.contrasts import find_name
from modac.inference.tests.nesting import Fitted, check_nested
from modac.inference.tests.terms import columns_of, term_variables
from modac.inference.tests.wald import require_maximum, warn_of_doubts
from modac.method.dispersion import is_phi_estimated


def _check(estimates: Sequence[Estimate], wanted: str) -> None:
    for estimate in estimates:
        require_maximum(estimate, wanted)
        refuse_use(features.LIKELIHOOD_RATIO, estimate, wanted)
    if any(estimate.options.robust or estimate.given for estimate in estimates):
        warn(
            f"{wanted} trusts the model's variance; cov_type does not enter it. For a robust test, "
            "use wald_test or wald_test_terms.",
            ModacWarning,
        )


def _test(estimate: Estimate, fall: Any, df: Any, labels: Sequence[str]) -> tuple[Any, Any]:
    """The statistic and p-value of a fall in deviance: chi-squared, or ``F = fall / (df phi)``."""
    obstacle = dispersion_obstacle(estimate)
    warn_of_untestable(estimate, labels, np.full(len(labels), obstacle))
    if not obstacle:
        warn_of_doubts(labels, [likelihood_ratio_doubt(estimate, n) for n in np.atleast_1d(df)])
    phi = np.nan if obstacle else estimate.scale
    scaled, df = np.maximum(fall, 0.0) / phi, np.where(np.asarray(df) > 0, df, np.nan)
    if is_phi_estimated(estimate.spec.loss, estimate.options):
        return scaled / df, stats.f.sf(scaled / df, df, estimate.df_resid)
    return scaled + 0 * df, stats.chi2.sf(scaled, df)


def compare_lr_test(full: Fitted, restricted: Fitted) -> tuple[float, float, int]:
    """See `DistributedGLMResults.compare_lr_test`."""
    big, small = full.estimate, restricted.estimate
    _check([big, small], "compare_lr_test")
    df = big.df_likelihood - small.df_likelihood
    added = len(big.spec.family_parameters) - len(small.spec.family_parameters)
    if df <= 0 or added < 0:
        raise OptionError(
            "The restricted model must have fewer parameters. Call compare_lr_test on the larger "
            "one."
        )
    check_nested(full, restricted)
    # Deviances under two values of alpha are measured from different saturated models.
    if big.spec.family_parameters:
        if big.options.scale is not None or small.options.scale is not None:
            raise OptionError("With alpha estimated, compare fits that leave scale as it is.")
        fall = 2 * (full.measures.llf - restricted.measures.llf)
    else:
        fall = restricted.measures.deviance - full.measures.deviance
    if fall < -1e-5 * big.scale - 1e-10 * full.measures.deviance:
        raise OptionError(
            "The restricted model fits better, so it is not nested in this one. Compare them by "
            "aic."
        )
    statistic, pvalue = _test(big, fall, df, ["the restricted model"])
    if added and small.spec.loss.is_poisson:
        # An alpha of 0 is on the boundary, where the statistic is an even mixture of two laws.
        pvalue = (pvalue + (stats.chi2.sf(statistic, df - 1) if df > 1 else statistic < 1e-8)) / 2
    return float(statistic), float(pvalue), df


def refits(
    estimate: Estimate, problem: FitProblem | None, dropped: Sequence[Iterable[str]], wanted: str
) -> tuple[Array, Array]:
    """The deviance without each list of terms, and how many parameters that takes away."""
    refuse_use(features.REFITS, estimate, wanted)
    if not dropped:
        raise UnavailableError(f"{wanted} finds no term to test in this model.")
    _check([estimate], wanted)
    positions = np.arange(len(estimate.spec.names))
    masks = [~np.isin(positions, columns_of(estimate.spec, terms)) for terms in dropped]
    deviances, ranks = zip(*fit_submodels(estimate, problem, masks, wanted), strict=True)
    return np.array(deviances), estimate.solution.rank - np.array(ranks)


def deviance_table(
    estimate: Estimate, terms: Sequence[str], falls: Array, df: Array
) -> pd.DataFrame:
    """The test of each term, from the fall in deviance that it brings."""
    statistics, pvalues = _test(estimate, falls, df, terms)
    columns = {"df": df, "statistic": statistics, "pvalue": pvalues}
    table = pd.DataFrame(columns, pd.Index(terms, name="term"))
    table.attrs["distribution"] = (
        "F" if is_phi_estimated(estimate.spec.loss, estimate.options) else "chi2"
    )
    return table


def drop1(fit: Fitted, terms: str | Iterable[str] | None) -> pd.DataFrame:
    """See `DistributedGLMResults.drop1`."""
    estimate, known = fit.estimate, term_variables(fit.estimate.spec)
    if terms is None:
        every = [*known.values(), *(frozenset(t.split(":")) for t in estimate.spec.varying_terms)]
        terms = [term for term, own in known.items() if not any(own < other for other in every)]
    terms = [terms] if isinstance(terms, str) else list(terms)
    if unknown := [term for term in terms if find_name(term, known) is None]:
        raise OptionError(f"The model has no term {listing(unknown)}. It has {listing(known, 20)}.")
    terms = [find_name(term, known) or term for term in terms]
    deviances, df = refits(estimate, fit.problem, [[term] for term in terms], "drop1")
    falls = deviances - fit.measures.deviance
    return deviance_table(estimate, terms, falls, df).assign(deviance=deviances)
