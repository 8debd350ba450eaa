"""Whether two fits are of the same rows, and one model lies within the other."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from modac.design.spec import Spec
from modac.errors import DataError, OptionError, listing
from modac.fitting.estimate import Estimate
from modac.fitting.measures import FitMeasures
from modac.fitting.problem import FitProblem
from modac.glm import Array, Loss, Rows, custom, families, solve, sums
from modac.inference.tests.spans import Span
from modac.likelihoods.base import Deviances
from modac.likelihoods.glm import GLMLikelihood
from modac.method.partition_model import PartitionModel

SAME_ROWS = (
    "A likelihood-ratio test needs the same rows, response and weights in both. Drop the rows with "
    "a missing value in either model first, or use drop1."
)


@dataclass(frozen=True)
class Fitted:
    """An estimate, its rows if they can still be read, and the way to its measures of fit."""

    estimate: Estimate
    problem: FitProblem | None
    measure: Callable[[], FitMeasures]

    @property
    def measures(self) -> FitMeasures:
        return self.measure()


def check_same_rows(full: Estimate, restricted: Estimate, deviance: float) -> None:
    """As far as sums show. The `deviance` sets the scale of the response."""
    _check_families(full.spec, restricted.spec)
    one, other = full.combined.totals, restricted.combined.totals
    if one.rows != other.rows:
        raise DataError(
            f"The models were fitted to different rows: {one.rows:,} and {other.rows:,}. "
            f"{SAME_ROWS}"
        )
    sizes = [[totals.size, totals.weight, totals.response] for totals in (one, other)]
    if not np.allclose(
        sizes[0], sizes[1], rtol=1e-9, atol=1e-9 * np.sqrt(one.weight * abs(deviance))
    ):
        raise DataError(f"The models were fitted to different rows or responses. {SAME_ROWS}")


def check_nested(full: Fitted, restricted: Fitted) -> None:
    """Sums show most differences. Where rows can be read, they settle the rest."""
    check_same_rows(full.estimate, restricted.estimate, full.measures.deviance)
    big, small = full.estimate.spec, restricted.estimate.spec
    one, other = full.estimate.combined.totals, restricted.estimate.combined.totals
    if big.absorbed or small.absorbed:
        return _check_absorbed(full, restricted)
    if big.varying or small.varying:
        _check_partitions(full.estimate, restricted.estimate)
    elif (held := _held_alike(full, restricted)) is not None:
        return _check_span(*held, full.estimate, restricted.estimate)
    elif full.problem and _has_the_columns(big, small) and np.isclose(one.offset, other.offset):
        return _check_deviance(full.problem, full.estimate, restricted)
    elif not (restricted.estimate.constraints or _has_the_columns(big, small)):
        column_map(full, restricted)
    _check_variables(big, small)
    return None


def column_map(full: Fitted, restricted: Fitted) -> Array | None:
    """T with ``X_restricted = X_full T``, or None if neither names nor rows can tell."""
    big, small = full.estimate.spec, restricted.estimate.spec
    if _has_the_columns(big, small):
        span = Span.by_name(big, small)
    elif (held := _in_one_order(full, restricted)) is not None:
        span = Span.of_rows(big, *held)
    elif full.problem and big.design and small.design:
        _check_variables(big, small)
        span = Span.of_frames(full.problem, small.design)
    elif not (big.design or small.design) and set(small.names) <= set(big.names):
        span = Span.by_name(big, small)
    else:
        _check_variables(big, small)
        return None
    if span.outside.any():
        raise not_nested(f"this one's columns cannot give its {listing(small.pick(span.outside))}")
    return span.matrix


def _check_variables(big: Spec, small: Spec) -> None:
    if big.design and small.design:
        own = {*big.design.scope.columns, *big.roles.values(), big.partition_column}
        if extra := [name for name in small.design.scope.columns if name not in own]:
            raise not_nested(f"only it uses {listing(extra)}")


def not_nested(reason: str) -> OptionError:
    return OptionError(
        f"The restricted model is not nested in this one: {reason}. Compare them by aic."
    )


def _check_families(big: Spec, small: Spec) -> None:
    (link, variance), (other_link, other_variance) = (
        custom.fingerprint(spec.family) for spec in (big, small)
    )
    is_alike = (
        families.title(big.family) == families.title(small.family) and variance == other_variance
    )
    is_count = small.loss.unit_scale and not (small.loss.binomial or small.loss.is_quasi)
    if link != other_link or not (is_alike or (big.family_parameters and is_count)):
        raise not_nested("their families or links differ")


def _check_absorbed(full: Fitted, restricted: Fitted) -> None:
    """The larger model must absorb all that the smaller does, and have its columns by name."""
    big, small = full.estimate.spec, restricted.estimate.spec
    if extra := [name for name in small.absorbed if name not in big.absorbed]:
        raise not_nested(f"only it absorbs {listing(extra)}")
    has_its_columns = _has_the_columns(replace(big, columns=(*big.columns, "Intercept")), small)
    totals = full.estimate.combined.totals, restricted.estimate.combined.totals
    if small.varying or not (has_its_columns and np.isclose(totals[0].offset, totals[1].offset)):
        raise OptionError(
            "With absorb, compare_lr_test needs a restricted model with the same offset, whose "
            "terms are all in this one's formula. Otherwise use wald_test."
        )


def _check_partitions(big: Estimate, small: Estimate) -> None:
    if extra := [name for name in small.spec.varying if name not in big.spec.varying]:
        raise not_nested(f"only in it do {listing(extra)} vary")
    rows = [
        {info.label: info.nobs for info in one.combined.infos if info.nobs} for one in (big, small)
    ]
    if small.spec.varying and rows[0] != rows[1]:
        raise DataError(f"The models were fitted to different rows or partitions. {SAME_ROWS}")


def _held(full: Fitted, restricted: Fitted) -> list[Rows]:
    sources = [fit.problem.source.in_memory for fit in (full, restricted) if fit.problem]
    return [source.rows for source in sources if source is not None]


def _in_one_order(full: Fitted, restricted: Fitted) -> tuple[Rows, Rows] | None:
    """Both fits' rows, if they are in memory and seem to be in one order."""
    if len(rows := _held(full, restricted)) < 2:
        return None
    one, other = rows
    is_alike = np.array_equal(one.y, other.y) and np.array_equal(one.weights, other.weights)
    return (one, other) if is_alike else None


def _held_alike(full: Fitted, restricted: Fitted) -> tuple[Rows, Rows] | None:
    """The same, but rows in memory that cannot be matched are refused."""
    held = _in_one_order(full, restricted)
    is_unmatched = held is None and len(_held(full, restricted)) == 2
    if is_unmatched and not _has_the_columns(full.estimate.spec, restricted.estimate.spec):
        raise DataError(
            f"The models were fitted to different rows, or in another order. {SAME_ROWS}"
        )
    return held


def _check_span(rows: Rows, others: Rows, big: Estimate, small: Estimate) -> None:
    """The larger model must be able to give the smaller one's linear predictor."""
    gap = others.predictor(small.solution.coef) - rows.x @ big.solution.coef - rows.offset
    regression = Rows(rows.x, gap, 1.0 * (rows.weights > 0), np.zeros(len(gap)))
    loss, zero = Loss(families.make_family("gaussian")), 0 * big.solution.coef
    quadratic = sums.expand([regression], loss, zero, big.spec.constant_coef)[0]
    best = solve(quadratic)
    is_sure = best.rank >= big.solution.rank
    if is_sure and quadratic.deviance - best.decrement > max(
        1e-6, best.worst_rounding
    ) * quadratic.deviance + 1e-18 * len(gap):
        raise not_nested("it has a term or an offset that this one cannot give, or other rows")


def _has_the_columns(big: Spec, small: Spec) -> bool:
    """Whether all the smaller model's columns are the larger one's, by names that tell."""
    if big.design is None or small.design is None:
        return False
    states, factors = big.design.states, big.design.factors
    same_states = all(states.get(key) == state for key, state in small.design.states.items())
    same_levels = all(factors.get(code) == one for code, one in small.design.factors.items())
    return same_states and same_levels and set(small.names) <= set(big.names)


def _check_deviance(problem: FitProblem, big: Estimate, restricted: Fitted) -> None:
    """On the larger model's rows, the smaller one must have the deviance that it reports."""
    small, point = restricted.estimate, np.zeros(len(big.spec.names))
    point[[big.spec.names.index(name) for name in small.spec.names]] = small.solution.coef
    task = Deviances(
        GLMLikelihood(PartitionModel(small.spec.loss, big.spec.constant_coef)), point[None]
    )
    (deviance,) = problem.reduce_rows(task, "comparing")
    if not np.isclose(deviance, restricted.measures.deviance, 1e-9, 1e-5 * small.scale):
        raise DataError(f"The models were fitted to different rows. {SAME_ROWS}")
