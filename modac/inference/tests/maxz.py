"""The distribution of the largest absolute value among correlated normal or t statistics.

Plain simulation cannot resolve a small p-value. This samples given that one statistic is beyond
the threshold, for ``P(max > c) = q P(|z| > c) E[1 / number beyond c]``, whose relative error is
the same however far out c is (Owen, Maximov and Chertkov's estimator for a union of events).
"""

from collections.abc import Iterator

import numpy as np
from scipy import interpolate, optimize, special, stats

from modac.glm import Array
from modac.numerics.jit import kernel
from modac.numerics.solution import triangular_root

# So many draws give p-values that are good to about 0.5%.
_DRAWS = 2**15
# The draws are made in batches of about so many statistics, which bounds the memory.
_BATCH = 2**21
# The thresholds that are simulated, as normal scores. That keeps one grid right for any df.
_GRID = np.concatenate([np.arange(0, 5, 0.2), [5, 5.5, 6, 7, 8, 10, 13, 17, 23, 30]])


class MaxZ:
    """`root` has rows of length 1, with correlation ``root @ root.T``; `df` is inf for normals."""

    def __init__(self, root: Array, df: float, seed: int) -> None:
        self._count, self._single = len(root), stats.norm if np.isinf(df) else stats.t(df)
        if root.shape[1] > self._count:
            root = triangular_root(root)
        rng, repeats = np.random.default_rng(seed), -(-_DRAWS // self._count)
        # Each statistic leads `repeats` draws, in which it lies evenly spread beyond the threshold.
        depth = ((np.arange(repeats) + rng.random((self._count, repeats))) / repeats).ravel()
        tails = stats.norm.sf(_GRID)
        quantiles = _quantiles(np.outer(np.append(depth, 1.0), tails), df)
        lead, thresholds = quantiles[:-1], np.maximum(quantiles[-1], 1e-30)
        stretch = np.ones_like(lead)
        if np.isfinite(df):  # given one t statistic, the others are t on df + 1, and wider
            stretch = np.hypot(np.sqrt(df), lead) / np.sqrt(rng.chisquare(df + 1, (len(lead), 1)))
        lead, stretch, beyond = lead / thresholds, stretch / thresholds, np.empty_like(lead)
        for span, slopes, rest in _draws(root.astype(np.float32), repeats, rng):
            _count_beyond(np.vstack([slopes, rest]), lead[span], stretch[span], beyond[span])
        factors = self._count * np.mean(1 / np.maximum(beyond, 1), axis=0)
        self._log_factor = interpolate.PchipInterpolator(_GRID, np.log(factors))

    def _adjust(self, raw: Array) -> Array:
        factor = np.exp(self._log_factor(np.minimum(stats.norm.isf(raw / 2), _GRID[-1])))
        with np.errstate(divide="ignore"):
            sidak = -np.expm1(self._count * np.log1p(-raw))
        return np.clip(raw * factor, raw, np.maximum(sidak, raw))

    def sf(self, statistics: Array) -> Array:
        """``P(max |z| > c)`` for each c."""
        return self._adjust(2 * self._single.sf(statistics))

    def isf(self, alpha: float) -> float:
        """The threshold that the largest statistic exceeds with probability `alpha`."""
        low, high = np.log(alpha / self._count) - 1e-9, np.log(alpha) + 1e-9
        raw = optimize.brentq(lambda t: self._adjust(np.exp(np.array(t))) - alpha, low, high)
        return float(self._single.isf(np.exp(raw) / 2))


def _quantiles(tails: Array, df: float) -> Array:
    """The upper quantiles of a million tails. Student's are slow, so they are interpolated."""
    scores = -special.ndtri(tails)
    if np.isinf(df):
        return scores
    knots = np.linspace(1e-3, scores.max(), 400)
    log_ratios = np.log(stats.t.isf(stats.norm.sf(knots), df) / knots)
    is_finite = np.isfinite(log_ratios)
    return scores * np.exp(interpolate.CubicSpline(knots[is_finite], log_ratios[is_finite])(scores))


def _draws(
    root: Array, repeats: int, rng: np.random.Generator
) -> Iterator[tuple[slice, Array, Array]]:
    """Batches of draws: their place, each statistic's slope on the leading one, and the rest."""
    count, total = len(root), len(root) * repeats
    size = max(_BATCH // count, 1)
    for start in range(0, total, size):
        leaders = np.arange(start, min(start + size, total)) // repeats
        slopes = (root[leaders[0] : leaders[-1] + 1] @ root.T)[leaders - leaders[0]]
        rest = rng.standard_normal((len(leaders), root.shape[1]), dtype=np.float32) @ root.T
        rest -= slopes * rest[np.arange(len(leaders)), leaders][:, None]
        yield slice(start, start + size), slopes, rest


@kernel("real mat mat Mat")
def _count_beyond(parts: Array, lead: Array, stretch: Array, out: Array) -> None:
    """For each draw and threshold, count the statistics ``slope lead + rest stretch`` beyond 1.

    `parts` holds the slopes above the rests. `lead` and `stretch` are in units of the threshold.
    """
    draws, thresholds = lead.shape
    limit = np.float32(1 - 1e-6)  # the leading statistic itself counts, despite rounding
    for i in range(draws):
        slopes, rest = parts[i], parts[draws + i]
        for k in range(thresholds):
            a, b, count = np.float32(lead[i, k]), np.float32(stretch[i, k]), np.float32(0)
            for j in range(len(slopes)):
                count += np.float32(abs(slopes[j] * a + rest[j] * b) >= limit)
            out[i, k] = count
