"""From the product of the densities to an estimate: dispersion, covariance, and what to warn of."""

from dataclasses import dataclass, replace

import numpy as np

from modac.core.rows import Array
from modac.core.sandwich import Clusters
from modac.core.shares import Pool
from modac.core.solution import Solution, solve
from modac.curvature.correction import Corrector
from modac.curvature.sketch import Sketcher
from modac.errors import (
    AliasWarning,
    ConvergenceWarning,
    DataError,
    OptionError,
    PrecisionWarning,
    SeparationWarning,
    listing,
    warn,
)
from modac.options import Options
from modac.spec import Spec


@dataclass(frozen=True)
class Progress:
    """How far the rounds got.

    `step` is the length of the last one in standard errors. `separated` and `moving` name the
    coefficients that are infinite, and those that had not settled when the rounds gave up.
    `corrected` says that the curvature correction was made; `doubtful` names the coefficients for
    which it may not be enough. A `provisional` sandwich rests on residuals from other estimates.
    """

    rounds: int = 1
    converged: bool = False
    step: float = np.nan
    separated: tuple[str, ...] = ()
    moving: tuple[str, ...] = ()
    batches: int = 1
    corrected: bool = False
    doubtful: tuple[str, ...] = ()
    provisional: bool = False


@dataclass(frozen=True)
class Estimate:
    """All that results are made of. It holds no rows.

    `factor` is F with covariance ``F F'``, dispersion and sandwich included.
    """

    spec: Spec
    options: Options
    pool: Pool
    solution: Solution
    progress: Progress
    scale: float
    factor: Array
    clusters: int = 0

    @property
    def parameters(self) -> int:
        """The number of estimated parameters, the partitions' own included."""
        return self.solution.rank + self.pool.nuisance

    @property
    def df_resid(self) -> float:
        return self.pool.tally.size - self.parameters

    @property
    def sums_are_exact(self) -> bool:
        """Whether the pooled quadratic is the deviance itself."""
        options = self.options
        ridged = options.ridge > 0 and (self.progress.rounds == 1 or self.progress.batches > 1)
        return self.spec.loss.quadratic and not options.own_scale and not ridged


def dispersion(spec: Spec, options: Options, pool: Pool, solution: Solution, local: bool) -> float:
    """The scale that multiplies the covariance; with `local`, each partition had its own pilot."""
    rule = options.scale
    if isinstance(rule, float):
        return rule
    if options.own_scale or (rule is None and spec.loss.unit_scale):
        return 1.0
    least = max(pool.quadratic.deviance - solution.decrement, 0.0)
    if spec.loss.quadratic and not (local and options.ridge):
        total, used = least, solution.rank + pool.nuisance
    elif local:
        total = pool.pilot_deviance if rule == "dev" else pool.pearson
        used = sum(report.fitted for report in pool.reports)
    else:
        total, used = least if rule == "dev" else pool.pearson, solution.rank + pool.nuisance
    return total / (pool.tally.size - used) if pool.tally.size > used else np.nan


def first_solution(pool: Pool) -> Solution:
    """The paper's eq. 6."""
    if not pool.tally.size:
        dropped = sum(report.dropped for report in pool.reports)
        raise DataError(
            f"No rows are left to fit: {dropped:,} have a missing value, and {pool.tally.rows:,} "
            "a weight of zero. Check the columns that the model uses."
        )
    solution = solve(pool.quadratic)
    return solution.without(solution.aliased)


def is_exact(spec: Spec, options: Options, pool: Pool, solution: Solution, doubt: float) -> bool:
    """Whether one round gave a Gaussian fit with no more than this share of rounding error."""
    if not spec.loss.quadratic or options.ridge:
        return False
    # The residual sum of squares is a difference, which cancels where the fit is near perfect.
    start = max(pool.quadratic.deviance, 0.0)
    return solution.worst_doubt <= doubt and start - solution.decrement >= 1e-13 / doubt * start


def after_one_round(spec: Spec, options: Options, pool: Pool, solution: Solution) -> Progress:
    """What one round can tell of convergence and of separation."""
    found = np.zeros(len(spec.columns), dtype=bool)
    if pool.cells is not None:
        sets = [*np.arange(len(found))[:, None], *spec.indicator_sets] if spec.unit.any() else []
        found |= pool.cells.separated(pool.tally, spec.loss, sets)
    if pool.ranges is not None and spec.unit.any():
        found |= pool.ranges.separated(spec.loss)
    if spec.loss.on_boundary(pool.tally.response / pool.tally.weight):
        found |= spec.unit != 0
    separated = tuple(spec.pick(found[spec.shared] & ~solution.aliased))
    exact = options.method != "vote" and pool.sandwich is None
    exact = exact and is_exact(spec, options, pool, solution, 1e-2)
    return Progress(converged=exact, separated=separated, provisional=pool.sandwich is not None)


def sketcher(spec: Spec, options: Options) -> Sketcher | None:
    wanted = options.curvature and not spec.loss.quadratic
    return Sketcher(spec.indicator_sets, options.min_group) if wanted else None


def corrector(spec: Spec, paper: Solution) -> Corrector:
    return Corrector(spec.indicator_sets, spec.loss.binomial, spec.setting.local, paper)


def one_round(
    spec: Spec, options: Options, pool: Pool, paper: Solution
) -> tuple[Pool, Solution, Progress]:
    """The estimate of a single round: the paper's, or its correction if there is a sketch."""
    progress = after_one_round(spec, options, pool, paper)
    if pool.sketch is None:
        return pool, paper, progress
    found = corrector(spec, paper).solve(pool.sketch)
    if found is None:
        return pool, paper, progress
    if spec.local:
        # A partition with a single outcome has no finite intercept, whatever the sketch says.
        own = (
            replace(fit, identified=fit.identified & (not r.status.endswith("events")))
            for r, fit in zip(pool.reports, found.own, strict=True)
        )
        pool = pool.with_reports(
            tuple(replace(r, local=fit) for r, fit in zip(pool.reports, own, strict=True))
        )
    # Partitions too small for two groups can be neither corrected well nor checked.
    tiny = sum(report.nobs for report in pool.reports if report.nobs < 2 * options.min_group)
    doubtful = tuple(
        spec.pick(~paper.aliased if tiny > 0.1 * pool.tally.rows else np.asarray(found.doubtful))
    )
    return pool, found.solution, replace(progress, corrected=True, doubtful=doubtful)


def conclude(
    spec: Spec, options: Options, pool: Pool, solution: Solution, progress: Progress
) -> Estimate:
    """Scale the covariance, and warn once of each thing that the user must know."""
    scale = dispersion(spec, options, pool, solution, progress.rounds == 1)
    factor, clusters = solution.factor * np.sqrt(scale), 0
    if options.method == "vote":
        solution = _voted(spec, options, pool)
        factor = np.zeros((len(spec.names), 0))
    elif pool.sandwich is not None:
        factor, clusters = pool.sandwich.factor(solution.factor)
        factor = factor * np.sqrt(_correction(options, pool, solution, clusters))
        clustered = isinstance(pool.sandwich.meat, Clusters)
        pool = replace(pool, sandwich=None if clustered else pool.sandwich.for_x())
    # What is left out here comes close to raw rows, or is of no further use.
    shares = pool.shares and tuple(
        replace(share, sandwich=None, sketch=None) for share in pool.shares
    )
    pool = replace(pool, ranges=None, shares=shares)
    estimate = Estimate(spec, options, pool, solution, progress, scale, factor, clusters)
    for category, message in cautions(estimate):
        warn(message, category)
    return estimate


def _correction(options: Options, pool: Pool, solution: Solution, clusters: int) -> float:
    n, k = pool.tally.size, solution.rank + pool.nuisance
    if options.cov_type == "cluster" and clusters < 2:
        raise DataError("cov_type='cluster' needs at least two clusters. Check the groups column.")
    if options.cov_type == "HC0" or not options.use_correction:
        return 1.0
    if n <= k:
        return np.nan
    return (
        n / (n - k) if options.cov_type == "HC1" else clusters / (clusters - 1) * (n - 1) / (n - k)
    )


def vote_threshold(options: Options, pool: Pool) -> float:
    """The paper's omega; by default, a column needs more than half of the partitions with rows."""
    voters = sum(report.status != "empty" for report in pool.reports)
    if options.votes is not None and options.votes >= voters:
        raise OptionError(
            f"votes={options.votes:g} can never be exceeded by {voters} partitions. Use less."
        )
    return voters / 2 if options.votes is None else options.votes


def _voted(spec: Spec, options: Options, pool: Pool) -> Solution:
    """Remark 4: weigh the lasso estimates of the columns that enough partitions chose."""
    assert pool.ballot is not None
    total, p = pool.quadratic, len(spec.names)
    chosen = np.flatnonzero((pool.ballot.votes > vote_threshold(options, pool)) | (total.unit != 0))
    part = total.select(chosen)
    target = pool.ballot.weighted[np.ix_(chosen, chosen)].sum(axis=1)
    score = target - part.center * (part.unit @ target)
    fit = solve(replace(part, point=np.zeros(len(chosen)), score=score))
    spread = np.eye(p)[:, chosen]
    return replace(
        fit,
        coef=spread @ fit.coef,
        factor=spread @ fit.factor,
        aliased=spread @ fit.aliased > 0,
        null=spread @ fit.null,
        doubt=spread @ fit.doubt,
    )


def cautions(estimate: Estimate) -> list[tuple[type[Warning], str]]:
    """What is warned of when the estimate is made, and repeated in its summary."""
    spec, progress, solution = estimate.spec, estimate.progress, estimate.solution
    found: list[tuple[type[Warning], str]] = []
    if aliased := [name for name in spec.pick(solution.aliased) if name not in progress.separated]:
        text = (
            f"Aliased, and so NaN: {listing(aliased, 20)}. Each is constant, empty or a "
            "combination of other columns. The rest are estimated as if it were left out."
        )
        found.append((AliasWarning, text))
    if progress.separated:
        text = (
            "Separation: the pooled data give no finite estimate of "
            f"{listing(progress.separated, 20)}. Those estimates and their tests mean nothing. "
            "Merge rare levels, or drop the terms."
        )
        found.append((SeparationWarning, text))
    elif progress.moving:
        text = (
            f"No convergence after {progress.rounds} rounds: {listing(progress.moving, 20)} had "
            "not settled. The estimate may lie on the edge of the link's range; try another link "
            "or fewer terms."
        )
        found.append((ConvergenceWarning, text))
    if progress.rounds == 1:
        found += _one_round_cautions(estimate)
    if solution.worst_doubt > 1e-2 and not (progress.separated or progress.moving):
        text = (
            f"{listing(spec.pick(~solution.aliased & (solution.doubt > 1e-2)))}: so nearly aliased "
            "that the fit may have under four correct digits. Centre the variables, or, where the "
            "rows can be read again, take more rounds."
        )
        found.append((PrecisionWarning, text))
    if progress.provisional:
        text = (
            "The robust standard errors are provisional: they rest on each partition's or "
            "batch's own residuals, and are off where those are small or differ. A pass at the "
            "combined estimate makes them exact."
        )
        found.append((PrecisionWarning, text))
    if not np.isfinite(estimate.factor).all():
        text = "No degrees of freedom are left for the dispersion, so standard errors are NaN."
        found.append((PrecisionWarning, text))
    return found


def _one_round_cautions(estimate: Estimate) -> list[tuple[type[Warning], str]]:
    spec, options, reports = estimate.spec, estimate.options, estimate.pool.reports
    found: list[tuple[type[Warning], str]] = []
    flat = [report for report in reports if report.status.endswith("events")]
    failed = flat + [r for r in reports if r.status in ("separated", "not converged")]
    if options.method == "meta" and failed:
        text = (
            f"The MLE does not exist in {len(failed)} of {len(reports)} partitions "
            f"({listing(report.label for report in failed)}), so they carry almost no weight where "
            "it is infinite, which biases the result. Use method='modac'."
        )
        found.append((SeparationWarning, text))
    elif (
        not (spec.local or estimate.progress.corrected)
        and sum(report.nobs for report in flat) > 0.05 * estimate.pool.tally.rows
    ):
        text = (
            f"Partitions {listing(report.label for report in flat)} each have a single outcome, "
            "and one round gives them too little weight. Take more rounds, or split at random."
        )
        found.append((ConvergenceWarning, text))
    if estimate.pool.sketch is not None and not estimate.progress.corrected:
        text = (
            "The curvature correction found no solution with positive definite information, so "
            "this is the paper's uncorrected estimate. Take another round."
        )
        found.append((ConvergenceWarning, text))
    unresolved = not is_exact(spec, options, estimate.pool, estimate.solution, 1e-2)
    if (
        estimate.sums_are_exact
        and options.method != "vote"
        and unresolved
        and estimate.solution.worst_doubt <= 1e-2
    ):
        text = "The fit is so near perfect that one round cannot resolve its residuals. Take two."
        found.append((PrecisionWarning, text))
    return found
