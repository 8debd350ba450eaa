"""The distribution of the largest absolute value among correlated normal or t statistics.

Plain simulation cannot resolve a small p-value. This samples given that one statistic is beyond
the threshold, for ``P(max > c) = q P(|z| > c) E[1 / number beyond c]``, whose relative error is
the same however far out c is (Owen, Maximov and Chertkov's estimator for a union of events).
"""

import numpy as np
from scipy import interpolate, optimize, stats

from modac.glm import Array
from modac.glm.solution import triangular_root

_DRAWS = 2**15


class MaxZ:
    """`root` has rows of length 1, with correlation ``root @ root.T``; `df` is inf for normals."""

    def __init__(self, root: Array, df: float, seed: int) -> None:
        q = len(root)
        self._single = stats.norm if np.isinf(df) else stats.t(df)
        if root.shape[1] > q:
            root = triangular_root(root)
        rng = np.random.default_rng(seed)
        n = q * -(-_DRAWS // q)
        chosen = np.arange(n) % q
        slopes = (root @ root.T)[chosen].astype(np.float32)
        rest = (rng.standard_normal((n, root.shape[1])) @ root.T).astype(np.float32)
        rest -= slopes * rest[np.arange(n), chosen][:, None]
        depth = (np.arange(n) // q + rng.random(n)) / (n // q)
        chi = np.sqrt(rng.chisquare(df + 1, n)) if np.isfinite(df) else None

        # Interpolating on the scale of normal scores keeps one grid right for any df.
        self._grid = np.concatenate([np.arange(0, 5, 0.2), [5, 5.5, 6, 7, 8, 10, 13, 17, 23, 30]])
        logs = []
        for tail in stats.norm.sf(self._grid):
            threshold, lead = self._single.isf(tail), self._single.isf(tail * depth)
            stretch = 1.0 if chi is None else np.hypot(np.sqrt(df), lead)[:, None] / chi[:, None]
            with np.errstate(all="ignore"):
                values = slopes * (lead[:, None] / max(threshold, 1e-30)).astype(np.float32)
                values += rest * np.asarray(stretch / max(threshold, 1e-30), dtype=np.float32)
                beyond = np.count_nonzero(np.abs(values) >= 1 - 1e-6, axis=1)
            logs.append(np.log(q * np.mean(1 / np.maximum(beyond, 1))))
        self._log_factor = interpolate.PchipInterpolator(self._grid, logs)
        self._count = q

    def _adjust(self, raw: Array) -> Array:
        factor = np.exp(self._log_factor(np.minimum(stats.norm.isf(raw / 2), self._grid[-1])))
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
