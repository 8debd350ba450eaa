"""The likelihood-ratio test of a mixed model against a smaller one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from modac.errors import DataError, ModacWarning, OptionError, UnavailableError, listing, warn
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.levels import LEVEL
from modac.fitting.warnings.of_variances import WORST_LEVEL, degrees_of_freedom
from modac.glm import Array, Partition
from modac.inference.partitions.random_effects import boundary_test, random_of, variance_test
from modac.inference.tests.nesting import SAME_ROWS, Fitted, check_same_rows, column_map, not_nested

# A column is a combination of others if no more than this share of its length is left over.
_IN_SPAN = 1e-5


def compare_mixed(
    full: Fitted, restricted: Fitted, gain: Callable[[], float]
) -> tuple[float, float, int]:
    """See `MixedResults.compare_lr_test`. `gain` is in the log-likelihood."""
    big, small = full.estimate, restricted.estimate
    check_same_rows(big, small, big.combined.quadratic.deviance)
    _check_methods(big, small)
    if (columns := column_map(full, restricted)) is None:
        raise UnavailableError(
            "Without this model's rows, modac cannot tell whether its columns can give those of "
            "the restricted model. Write the terms that they share alike in both formulas."
        )
    _check_random_terms(big, small, columns)
    _check_groups(full, restricted, columns)

    fixed = big.solution.rank - small.solution.rank
    variances, covariances = np.subtract(_random_counts(big), _random_counts(small)).tolist()
    alpha = len(big.spec.family_parameters) - len(small.spec.family_parameters)
    if not (df := fixed + variances + covariances + alpha):
        raise OptionError("The two models are the same model, so there is nothing to test.")
    if small.random is None and not (fixed or alpha):
        return variance_test(big)
    if small.random is None and not small.spec.loss.unit_scale:
        raise OptionError(
            "Test the fixed terms between two mixed models, and the random terms by variance_test."
        )
    statistic = 2 * gain()
    if big.spec.loss.quadratic and big.spec.random_terms.reml:
        if fixed:
            raise _needs_ml()
        statistic -= 2 * _log_volume(big, small, columns)
    _warn_of_level(big, small)
    # Under the hypothesis a new variance is 0, and so is alpha if the smaller model is Poisson's.
    if variances or (alpha and small.spec.loss.is_poisson):
        return boundary_test(statistic, df)
    return max(statistic, 0.0), float(stats.chi2.sf(statistic, df)), df


def _needs_ml() -> OptionError:
    return OptionError(
        "Restricted likelihoods compare only random terms, under the same fixed ones. Fit both "
        "models with reml=False."
    )


def _check_methods(big: Estimate, small: Estimate) -> None:
    if small.spec.family_parameters and not big.spec.family_parameters:
        raise not_nested("only it estimates alpha")
    if not np.isclose(big.combined.totals.offset, small.combined.totals.offset):
        raise OptionError("The models must have the same offset. Compare them by aic.")
    known = [one.options.scale for one in (big, small) if isinstance(one.options.scale, float)]
    if known and big.scale != small.scale:
        raise OptionError("The models must fix the same scale, or both estimate it.")
    is_penalised = small.penalty is not None or small.options.is_firth
    if small.constraints or small.spec.varying or is_penalised:
        raise OptionError("The restricted model must have no constraints, varying or penalty.")
    if small.random is None:
        return
    terms = big.spec.random_terms, small.spec.random_terms
    if terms[0].nodes != terms[1].nodes:
        raise OptionError(f"Fit both models with nodes={min(one.nodes for one in terms)}.")
    if big.spec.loss.quadratic and terms[0].reml != terms[1].reml:
        raise _needs_ml()


def _random_counts(estimate: Estimate) -> tuple[int, int]:
    """The numbers of variances and of covariances."""
    if estimate.spec.random is None:
        return 0, 0
    free = estimate.spec.random.free
    return len(free), int(free.sum()) - len(free)


def _check_random_terms(big: Estimate, small: Estimate, columns: Array) -> None:
    """Each block of the smaller model's random columns must lie in the span of one larger block."""
    if small.random is None:
        return
    total = random_of(big).densities.total
    own = total.to_centered(big.spec.random_directions)
    theirs = total.to_centered(columns @ small.spec.random_directions)

    def spans(block: slice, wanted: Array) -> bool:
        pulls = own[:, block].T @ total.gram
        rest = wanted - own[:, block] @ np.linalg.solve(pulls @ own[:, block], pulls @ wanted)
        left, whole = (np.sum(part * (total.gram @ part), axis=0) for part in (rest, wanted))
        return bool((left <= _IN_SPAN**2 * whole).all())

    terms = small.spec.random_terms
    for names, block in zip(terms.blocks, terms.slices, strict=True):
        if not any(spans(other, theirs[:, block]) for other in big.spec.random_terms.slices):
            raise not_nested(f"no random term of this one can give its {listing(names)}")


@dataclass(frozen=True)
class _GroupSums:
    """Sums by which a group can be recognised under any label, in a tuple of one row."""

    coef: Array

    def __call__(self, partition: Partition) -> tuple[Array]:
        total = np.zeros(6)
        for rows in partition.blocks:
            eta, y = rows.predictor(self.coef), rows.y
            total += np.array([np.ones(len(y)), y, y * y, eta, eta * eta, y * eta]) @ rows.weights
        return (total,)


def _check_groups(full: Fitted, restricted: Fitted, columns: Array) -> None:
    """Both fits must have the same groups, each with the same responses and the same predictor.

    Without the rows, the groups must come from one column and have the same labels and sizes.
    """
    big, small = full.estimate, restricted.estimate
    if not (full.problem and restricted.problem):
        if small.random and _named_groups(big) != _named_groups(small):
            raise _other_groups()
        return
    coef = small.solution.coef
    found = [
        np.array(problem.reduce(_GroupSums(point), "comparing"))
        for problem, point in ((full.problem, columns @ coef), (restricted.problem, coef))
    ]
    # Rounding error is measured against the sums of squares, since the others can cancel.
    weight, _, yy, _, ee, _ = found[0].sum(axis=0)
    sizes = np.sqrt([weight * weight, weight * yy, yy * yy, weight * ee, ee * ee, yy * ee])
    if (np.abs(found[0].sum(axis=0) - found[1].sum(axis=0)) > 1e-6 * sizes).any():
        raise DataError(f"The models were fitted to different rows. {SAME_ROWS}")
    one, other = (np.sort(sums[sums[:, 0] > 0], axis=0) for sums in found)
    is_alike = one.shape == other.shape and np.allclose(one, other, 1e-7, 1e-7 * sizes / len(one))
    if small.random and not is_alike:
        raise _other_groups()


def _named_groups(estimate: Estimate) -> tuple[object, dict[str, int]]:
    sizes = {str(info.label): info.nobs for info in estimate.combined.infos if info.nobs}
    return estimate.spec.partition_column, sizes


def _other_groups() -> OptionError:
    return not_nested("its random effects are of different partitions")


def _log_volume(big: Estimate, small: Estimate, columns: Array) -> float:
    """``log|det T|``, by which the restricted likelihood falls when X becomes X T."""
    aliased = big.solution.aliased
    reduced = columns - big.solution.null @ columns[aliased]
    return float(np.linalg.slogdet(reduced[np.ix_(~aliased, ~small.solution.aliased)])[1])


def _warn_of_level(big: Estimate, small: Estimate) -> None:
    """In a balanced linear model, the statistic is ``n log(1 + F tested / df)``.

    Between partitions n is their number, and within them it is that of the remaining rows.
    """
    if small.random is None or _random_counts(big) != _random_counts(small):
        return
    for own, theirs in zip(degrees_of_freedom(big), degrees_of_freedom(small), strict=True):
        if (tested := own.lost - theirs.lost) <= 0:
            continue
        critical = np.expm1(stats.chi2.isf(LEVEL, tested) / (own.df + own.lost)) * own.df / tested
        if (level := stats.f.sf(critical, tested, own.df)) > WORST_LEVEL:
            warn(
                f"{own}, so at {LEVEL:.0%} this test may reject {level:.0%} of true nulls. Use "
                "wald_test on a fit with use_t=True.",
                ModacWarning,
            )
            return
