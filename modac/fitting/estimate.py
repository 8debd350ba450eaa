"""The outcome of a fit. It holds no rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from modac.design.spec import Spec
from modac.errors import UnavailableError
from modac.fitting.absorbed.effects import FixedEffects
from modac.fitting.absorbed.passes import ReduceWithin
from modac.fitting.compatibility import features, refuse_use
from modac.fitting.measures import FitMeasures
from modac.glm import Array, Quadratic, Solution
from modac.glm.convergence import CLOSE, is_precise
from modac.glm.newton import Outcome
from modac.method.densities import CombinedDensity
from modac.method.dispersion import is_phi_estimated
from modac.method.options import Options
from modac.mixed.densities import GroupDensities
from modac.numerics.covariance import FactoredCovariance, MatrixCovariance
from modac.numerics.row_space import RowSpace


@dataclass(frozen=True)
class Convergence:
    """How far the rounds got.

    Attributes
    ----------
    step
        The length of the last step, in standard errors.
    separated, moving
        The coefficients that are infinite, and those that had not settled when the rounds gave up.
    batches
        One more than the number of updates.
    corrected, doubtful
        Whether the curvature correction was made, and the coefficients for which it may fall short.
    provisional
        Whether a sandwich rests on the residuals of other estimates than this one.
    boundary
        The columns that hold the MLE on an edge of the link's range.
    range_doubt
        Why an estimate that is not the MLE may be unsound under a link with edges.
    distance
        For a one-time iterator, how many standard errors from the MLE the estimate may be.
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
    boundary: tuple[str, ...] = ()
    range_doubt: str | None = None
    distance: float | None = None

    @classmethod
    def of(cls, outcome: Outcome[Any], spec: Spec) -> "Convergence":
        """Where Newton's method has ended, with the coefficients by name."""
        return cls(
            outcome.rounds,
            outcome.converged,
            outcome.step,
            separated=spec.pick(outcome.separated),
            moving=spec.pick(outcome.moving),
            boundary=spec.pick(outcome.on_edge),
        )

    @property
    def rests_on_own_pilots(self) -> bool:
        """Whether the sums are still those at each partition's own pilot."""
        return self.rounds == 1 and self.distance is None

    @property
    def is_troubled(self) -> bool:
        """Whether the rounds have found no proper maximum, which has a warning of its own."""
        return bool(self.separated or self.moving or self.boundary)


@dataclass(frozen=True)
class Fit:
    """Where the rounds ended, before the dispersion and the covariance are found.

    Attributes
    ----------
    basis
        The basis that nearly aliased columns needed, if any. `combined` is for X all the same.
    voted
        After a vote, what the user gets. `solution` is then still the densities' own.
    measure
        Gives the measures of fit at a dispersion, where the fit has a quicker way than the usual.
    path
        Each plain round's deviance and point, for ``fit_history``.
    robust_round
        The last round with the options' sandwich, if it has summed that at the estimate.
    within
        The way to further passes, with absorbed effects or with own intercepts fitted as such.
    absorbed
        The effects of ``absorb=``.
    """

    combined: CombinedDensity
    solution: Solution
    convergence: Convergence
    basis: Array | None = None
    voted: Solution | None = None
    measure: Callable[[CombinedDensity, Solution, float], Mapping[str, FitMeasures]] | None = None
    path: tuple[tuple[float, Array], ...] = ()
    robust_round: CombinedDensity | None = field(default=None, kw_only=True)
    within: ReduceWithin | None = None
    absorbed: FixedEffects | None = None

    @property
    def reported(self) -> Solution:
        return self.voted or self.solution

    def at(self, coef: Array) -> "Fit":
        """The same fit, with these coefficients reported."""
        moved = replace(self.reported, coef=coef)
        return replace(self, voted=moved) if self.voted else replace(self, solution=moved)


@dataclass(frozen=True)
class Constraints:
    """``matrix @ beta = values``."""

    matrix: Array
    values: Array

    @cached_property
    def row_space(self) -> RowSpace:
        """The combinations whose values they fix."""
        return RowSpace(self.matrix)


@dataclass(frozen=True)
class GivenCovariance:
    """A covariance that the user, or a tool of statsmodels, has put in place of the fit's own.

    statsmodels sets the `cov_type` first, so for a moment there is no `matrix`.
    """

    cov_type: str = "given"
    matrix: Array | None = None


@dataclass(frozen=True)
class RandomFit:
    """The random effects' part of an estimate. Their covariance is ``root @ root.T``.

    Attributes
    ----------
    ratio
        Twice the gain in `llf` over the model without random effects.
    df
        The degrees of freedom of t tests.
    knapp
        Whether the covariance is Hartung and Knapp's.
    shape
        After quadrature, ``-2 log L`` to second order in the entries of `root` alone.
    """

    root: Array
    densities: GroupDensities
    llf: float
    ratio: float
    df: int
    knapp: bool = False
    shape: Quadratic | None = None


@dataclass(frozen=True)
class Estimate:
    """All that results are made of.

    Attributes
    ----------
    combined
        The product of the densities. With `random` effects, it is that of the model without them.
    factor
        F such that the covariance is ``F F'``, with the dispersion or the sandwich in it.
    clusters, other_clusters
        The number of clusters; and with two ways of clustering, that of the second way.
    measures
        Those of the "fitted" and the "null" model, as far as they are known.
    penalty
        An elastic net's alpha for each column.
    alpha_se
        The standard error of a negative binomial's estimated alpha.
    effective_clusters
        How many clusters, or without them rows, inform each coefficient's robust variance. It is
        None where all have plenty.
    given, given_df
        What the user has set in place of the covariance, and of `df_inference`.
    absorbed
        The effects of ``absorb=``. The first partition's `nuisance` counts their parameters.
    """

    spec: Spec
    options: Options
    combined: CombinedDensity
    solution: Solution
    convergence: Convergence
    scale: float
    factor: Array
    clusters: int = 0
    measures: Mapping[str, FitMeasures] = field(default_factory=dict)
    other_clusters: int = 0
    constraints: Constraints | None = None
    penalty: Array | None = None
    alpha_se: float | None = None
    path: tuple[tuple[float, Array], ...] = ()
    random: RandomFit | None = None
    effective_clusters: Array | None = None
    given: GivenCovariance | None = None
    given_df: float | None = None
    absorbed: FixedEffects | None = None

    @property
    def parameters(self) -> int:
        """The number of estimated parameters, the partitions' own included."""
        return self.solution.rank + self.combined.nuisance

    @property
    def goal(self) -> str:
        """What the rounds converge to, in words."""
        return "the pooled penalised estimate" if self.options.is_firth else "the pooled MLE"

    @property
    def df_likelihood(self) -> int:
        """The number of parameters that the likelihood was maximised over, alpha included."""
        return self.parameters + len(self.spec.family_parameters)

    @property
    def df_resid(self) -> float:
        if self.spec.external and not all(info.nobs for info in self.combined.infos):
            return np.nan
        return self.combined.totals.size - self.parameters

    @property
    def estimates_dispersion(self) -> bool:
        """Whether the covariance is scaled by a dispersion that comes from the residuals."""
        return self.spec.is_glm and is_phi_estimated(self.spec.loss, self.options)

    @property
    def has_pooled_residuals(self) -> bool:
        """Whether the sums hold the Pearson residuals of a GLM's rows, under one dispersion."""
        return self.spec.is_glm and not (self.spec.external or self.options.own_scale)

    @property
    def fewest_clusters(self) -> int:
        """The number of clusters of the way that has fewer, or 0."""
        return min(self.clusters, self.other_clusters or self.clusters)

    @property
    def df_inference(self) -> float:
        """The denominator's degrees of freedom, in t and F tests."""
        if self.given_df is not None:
            df = self.given_df
        elif self.clusters and self.options.df_correction:
            df = self.fewest_clusters - 1
        else:
            df = self.random.df if self.random else self.df_resid
        return int(df) if df % 1 == 0 else df

    @property
    def distribution(self) -> Any:
        return stats.t(self.df_inference) if self.options.use_t else stats.norm

    def require_inference(self) -> None:
        """Refuse an estimate that has no standard errors, and say why."""
        refuse_use(features.INFERENCE, self)

    @property
    def has_covariance(self) -> bool:
        return not self.options.selects and (self.given is None or self.given.matrix is not None)

    @property
    def covariance(self) -> FactoredCovariance | MatrixCovariance:
        """The covariance behind all standard errors and tests."""
        self.require_inference()
        if self.given is None:
            return FactoredCovariance(self.factor)
        if self.given.matrix is None:
            raise UnavailableError(
                f"cov_type was set to {self.given.cov_type!r}, but no covariance came with it. Set "
                "cov_params_default too, or pass cov_type to fit."
            )
        return MatrixCovariance(self.given.matrix)

    def defined(self, contrasts: Array) -> Array:
        """Mark the contrasts that avoid the aliased coefficients, or that are estimable anyway."""
        solution, rows = self.solution, np.atleast_2d(contrasts)
        defined = ~rows[:, solution.aliased].any(axis=1) | solution.estimable(rows)
        return defined.reshape(contrasts.shape[:-1])

    @property
    def at_rounding_limit(self) -> bool:
        """Whether the steps have ended, and only rounding error keeps the fit from converging."""
        return self.convergence.step <= CLOSE and not is_precise(self.solution)

    @property
    def sums_are_exact(self) -> bool:
        """Whether the pooled quadratic is the deviance itself."""
        options, convergence = self.options, self.convergence
        # Further rounds drop the ridge, but an update keeps the old rows' first round.
        has_ridge = options.ridge > 0 and (convergence.rounds == 1 or convergence.batches > 1)
        is_altered = has_ridge or options.own_scale or self.constraints
        return self.spec.loss.quadratic and not is_altered
