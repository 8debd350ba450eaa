"""The intervals that invert the likelihood-ratio test of each coefficient."""

import numpy as np

from modac.errors import ModacWarning, warn
from modac.fitting.compatibility import features, refuse_use
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem, require_rows
from modac.fitting.variants.profile import profile_limits
from modac.fitting.warnings.levels import likelihood_ratio_doubt
from modac.fitting.warnings.testability import dispersion_obstacle, warn_of_untestable
from modac.glm import Array
from modac.inference.tests.wald import require_maximum, warn_of_doubts

_WANTED = "A profile interval"


def profile_intervals(estimate: Estimate, problem: FitProblem | None, alpha: float) -> Array:
    """See `DistributedGLMResults.conf_int`."""
    estimate.require_inference()
    refuse_use(features.PROFILE, estimate)
    if not estimate.sums_are_exact:
        problem = require_rows(problem, _WANTED)
    require_maximum(estimate, _WANTED)
    if estimate.options.robust or estimate.given:
        warn(
            f"{_WANTED} trusts the model's variance; cov_type does not enter it. For robust "
            "intervals, use Wald's, which are the default.",
            ModacWarning,
        )
    solution, labels = estimate.solution, ["the profile intervals"]
    if obstacle := dispersion_obstacle(estimate):
        warn_of_untestable(estimate, labels, np.array([obstacle]))
        return np.full((len(solution.coef), 2), np.nan)
    warn_of_doubts(labels, [likelihood_ratio_doubt(estimate, 1)])

    z = float(estimate.distribution.isf(alpha / 2))
    if estimate.sums_are_exact:  # a linear model's profile is a parabola
        half_width = z * np.sqrt(estimate.scale) * solution.unscaled_se
        limits = solution.coef[:, None] + np.outer(half_width, [-1, 1])
        return np.where(solution.aliased[:, None], np.nan, limits)
    assert problem is not None
    return profile_limits(estimate, problem, z)
