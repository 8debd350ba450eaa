"""Newton's method proper, for the fits in which Fisher scoring is too slow.

Under a link that is not the canonical one, scoring converges only linearly. The worse some rows are
fitted, the further the observed information is from the expected one, and the slower it gets.
"""

import numpy as np

from modac.glm.loss import Loss, Terms
from modac.numerics.arrays import Array

# The observed curvature may be 0 or less, so it is kept above this share of the expected one.
_LEAST_OBSERVED = 1e-8


def positive_observed(loss: Loss, eta: Array, y: Array, expected: Array) -> Array:
    """The observed curvature, or a small share of the `expected` one where that is more."""
    return np.maximum(loss.observed_curvature(eta, y), _LEAST_OBSERVED * expected)


class ObservedCurvature(Loss):
    """The same deviance and score, with the observed curvature where that is positive."""

    def terms(self, eta: Array, y: Array, saturated: Array | None = None) -> Terms:
        deviance, score, expected = super().terms(eta, y)
        return Terms(deviance, score, positive_observed(self, eta, y, expected))

    def deviance(self, eta: Array, y: Array) -> Array:
        return super().terms(eta, y).deviance
