"""The negative binomial's likelihood in its coefficients and alpha together.

The variance is ``mu + alpha mu^2``. An alpha of 0 is allowed, and gives the Poisson distribution.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special
from statsmodels.genmod import families
from statsmodels.genmod.families import Family
from statsmodels.genmod.families.links import Link

from modac.glm import Array, Loss, Partition, Quadratic, Solution, Totals
from modac.glm.formulas import NegativeBinomialLog
from modac.glm.nuisance import eliminate
from modac.glm.rows import used_runs
from modac.likelihoods.extended import ExtendedFamily, ExtendedLikelihood, ExtendedSums, RowTerms
from modac.method.partition_model import PartitionModel
from modac.numerics.elementary import log1p, of_counts
from modac.numerics.solution import solve_indefinite

# From here on, the asymptotic series of digamma is exact to rounding with four terms.
_SERIES_FROM = 50
# Where alpha times a row's mean and count is below this, the terms of the exact derivatives cancel,
# and those at an alpha of 0 are more precise.
_NEARLY_POISSON = 1e-5
# Below this, ``1 + d`` has lost digits, and so is computed as a ratio.
_FAR_BELOW = -0.9
# A score for alpha at 0 of fewer standard errors than this is rounding error.
_NO_EXCESS = 1e-7
# The most that one step changes the logarithm of a typical row's variance.
_LONGEST_STEP = 3.0


def family_at(link: Link, alpha: float) -> Family:
    """The GLM's family at a fixed alpha."""
    if alpha:
        return families.NegativeBinomial(link, alpha, check_link=False)
    return families.Poisson(link, check_link=False)


def alpha_of(family: Family) -> float:
    return getattr(family, "alpha", 0.0)


def mean_count(totals: Totals) -> float:
    """The typical count that scales alpha's steps. It is 1 if all counts are 0."""
    return totals.response / totals.weight if totals.response else 1.0


class NegativeBinomialFamily(ExtendedFamily):
    title = "NegativeBinomial"
    further = ("alpha",)

    def __init__(self, link: Link) -> None:
        self.link = link

    def outside(self, y: Array) -> tuple[Array, str]:
        return Loss(family_at(self.link, 0.0)).outside(y)

    def start(self, mean: float) -> tuple[float, list[float]]:
        """Under an alpha of 1, no count has a weight above 1, and so none can dominate."""
        return Loss(family_at(self.link, 0.0)).intercept(1.0, mean, 1.0), [1.0]

    def terms(self, eta: Array, further: Array, y: Array) -> RowTerms:
        alpha = max(float(further[0]), 0.0)
        loss = Loss(family_at(self.link, alpha))
        mu, (deviance, score, _) = loss.mean(eta), loss.terms(eta, y)
        by_alpha, information = alpha_derivatives(alpha, mu, y)
        # The score by eta has the factor 1 / (1 + alpha mu), and no other that depends on alpha.
        cross = score * mu / (1 + alpha * mu)
        return RowTerms(
            _saturated_loglike(alpha, y) - deviance / 2,
            [score, by_alpha],
            [[loss.observed_curvature(eta, y)], [cross, information]],
        )


def _saturated_loglike(alpha: float, y: Array) -> Array:
    """The log-likelihood at ``mu = y``."""
    if alpha:
        return NegativeBinomialLog(alpha).saturated_loglike(y)
    return special.xlogy(y, y) - y - special.gammaln(y + 1)


@np.errstate(all="ignore")
def alpha_derivatives(alpha: float, mu: Array, y: Array) -> tuple[Array, Array]:
    """Each row's score and observed information for alpha, at fixed means.

    With ``theta = 1 / alpha``, ``d = (y - mu) / (mu + theta)`` and ``r(x) = log(x) - digamma(x)``,
    the score for theta is ``log(1 + d) - d + r(theta) - r(y + theta)``.
    """
    if not alpha:
        return _near_poisson(alpha, mu, y)
    theta, at_zero = 1 / alpha, _log_less_digamma(np.array([1 / alpha]))
    r_fall, r_slope_fall = of_counts(lambda count: at_zero - _log_less_digamma(count + theta), y)
    d = (y - mu) / (mu + theta)
    log_ratio = log1p(d)
    if (far := d < _FAR_BELOW).any():
        log_ratio[far] = np.log((y[far] + theta) / (mu[far] + theta))
    first = log_ratio - d + r_fall
    second = d * d / (y + theta) + r_slope_fall
    score, information = -(theta**2) * first, -(theta**3) * (theta * second + 2 * first)
    if alpha < _NEARLY_POISSON and (near := alpha * np.maximum(mu, y + 1) < _NEARLY_POISSON).any():
        score[near], information[near] = _near_poisson(alpha, mu[near], y[near])
    return score, information


def _near_poisson(alpha: float, mu: Array, y: Array) -> tuple[Array, Array]:
    """The same from the log-likelihood's series in alpha, up to its square."""
    information = y * (y - 1) * (2 * y - 1) / 6 - y * mu**2 + 2 * mu**3 / 3
    return ((y - mu) ** 2 - y) / 2 - alpha * information, information


def _log_less_digamma(x: Array) -> Array:
    """``r(x) = log(x) - digamma(x)`` and its slope; by series where the terms would cancel."""
    u = 1 / x
    series = u * (1 / 2 + u * (1 / 12 - u * u * (1 / 120 - u * u / 252)))
    slope = -u * u * (1 / 2 + u * (1 / 6 - u * u * (1 / 30 - u * u / 42)))
    small = x < _SERIES_FROM
    series[small] = np.log(x[small]) - special.digamma(x[small])
    slope[small] = u[small] - special.polygamma(1, x[small])
    return np.stack([series, slope])


@dataclass(frozen=True)
class AlphaStep:
    """Newton's step for alpha, from its `score` and `information` there.

    The step is taken in ``t = log(1 + alpha mean)``, the logarithm of a typical row's variance over
    Poisson's. Like a normal likelihood in its log variance, this one is close to ``-a t - b e^-t``.
    The step goes to the maximum of that curve, which makes it good from far off too.
    """

    alpha: float
    score: float
    information: float
    mean: float

    @property
    def _slope(self) -> float:
        """The derivative of alpha by t, which is also the second derivative."""
        return self.alpha + 1 / self.mean

    @property
    def stays_at_zero(self) -> bool:
        """Whether alpha is 0 and the likelihood falls from there, which makes that a maximum."""
        return not self.alpha and self.score <= _NO_EXCESS * np.sqrt(abs(self.information))

    @property
    def length(self) -> float:
        """In standard errors; infinite where the likelihood is not concave."""
        if self.stays_at_zero:
            return 0.0
        return abs(self.score) / np.sqrt(self.information) if self.information > 0 else np.inf

    @property
    def standard_error(self) -> float | None:
        return float(self.information**-0.5) if self.alpha and self.information > 0 else None

    @property
    def _in_t(self) -> float:
        if self.stays_at_zero:
            return 0.0
        score = self._slope * self.score
        information = self._slope**2 * self.information - score
        # The curve has score = b e^-t - a and information = b e^-t, and its maximum at e^t = b / a.
        if information > max(score, 0.0):
            step = -np.log1p(-score / information)
        else:
            step = np.sign(score) * _LONGEST_STEP
        to_zero = -np.log1p(self.alpha * self.mean)
        return float(np.clip(step, max(to_zero, -_LONGEST_STEP), _LONGEST_STEP))

    @property
    def next_alpha(self) -> float:
        t = np.log1p(self.alpha * self.mean) + self._in_t
        return float(np.expm1(t) / self.mean)

    @property
    def linear_change(self) -> float:
        """The change in alpha to first order in t, which is what the coefficients follow."""
        return self._slope * self._in_t


@dataclass(frozen=True)
class NegativeBinomialLikelihood:
    """A point holds the shared coefficients, and then alpha.

    `model` gives the link and the columns, and `mean` is a typical count.
    """

    model: PartitionModel
    mean: float = 1.0

    @property
    def of_all_columns(self) -> ExtendedLikelihood:
        """The likelihood with the partition's own coefficients among its parameters."""
        family = NegativeBinomialFamily(self.model.loss.link)
        return ExtendedLikelihood(family, self.model.constant_coef)

    def with_own(self, partition: Partition, point: Array, basis: Array | None = None) -> Array:
        """The point with the partition's own coefficients, at their best given the others."""
        if self.model.varying is None:
            return point
        model = replace(self.model, loss=Loss(family_at(self.model.loss.link, max(point[-1], 0))))
        return np.append(model.coefficients(partition, point[:-1], basis)[0], point[-1])

    def expand(
        self, partition: Partition, point: Array, center: Array | None, basis: Array | None
    ) -> ExtendedSums:
        varying = self.model.varying
        if varying is None:
            return self.of_all_columns.expand(partition, point, center, basis)
        columns = None if basis is None else self.model.with_own_columns(basis[:-1, :-1])
        basis = None if columns is None else linalg.block_diag(columns, 1.0)
        point = self.with_own(partition, point, columns)
        sums = self.of_all_columns.expand(partition, point, None, basis)
        return replace(sums, quadratic=eliminate(sums.quadratic, np.append(varying, False))[0])

    def deviances(self, partition: Partition, points: Array) -> Array:
        with_own = np.array([self.with_own(partition, point) for point in points])
        return self.of_all_columns.deviances(partition, with_own)

    def solve(self, quadratic: Quadratic) -> Solution:
        """Step alpha along its profile likelihood, and let the coefficients follow.

        The factor is that of the coefficients at a fixed alpha.
        """
        fixed = solve_indefinite(quadratic.select(np.arange(len(quadratic.point) - 1)))
        root = quadratic.to_centered(np.pad(fixed.factor, ((0, 1), (0, 0))))
        cross, score = root.T @ quadratic.gram[:, -1], root.T @ quadratic.score
        step = AlphaStep(
            quadratic.point[-1],
            quadratic.score[-1] - cross @ score,
            quadratic.gram[-1, -1] - cross @ cross,
            self.mean,
        )
        coef = fixed.coef - fixed.factor @ cross * step.linear_change
        return Solution(
            coef=np.append(coef, step.next_alpha),
            factor=np.pad(fixed.factor, ((0, 1), (0, 0))),
            aliased=np.append(fixed.aliased, False),
            null=np.pad(fixed.null, ((0, 1), (0, 0))),
            rounding_share=np.append(fixed.rounding_share, 0.0),
            decrement=fixed.decrement + step.score * step.linear_change,
            is_minimum=bool(fixed.is_minimum and np.isfinite(step.length)),
        )


@dataclass(frozen=True)
class AlphaSums:
    """A task that sums alpha's score and information, at the `model`'s alpha and fixed means."""

    model: PartitionModel
    point: Array

    def __call__(self, partition: Partition) -> Array:
        loss, point = self.model.loss, self.model.coefficients(partition, self.point)[0]
        total = np.zeros(2)
        for rows in used_runs(partition.blocks):
            mu = loss.mean(rows.predictor(point))
            total += np.dot(alpha_derivatives(alpha_of(loss.family), mu, rows.y), rows.weights)
        return total
