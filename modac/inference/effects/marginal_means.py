"""Marginal means: the average prediction with some variables set to each of their values."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from modac.design.columns.values import whole
from modac.errors import ModacWarning, OptionError, listing, warn
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.fitting.warnings.testability import Obstacle, warn_of_untestable
from modac.inference.effects.averaging import Averaging, By
from modac.inference.effects.delta_method import DeltaMethod
from modac.inference.effects.variable_values import (
    MOST_VALUES,
    Variables,
    checked_variables,
    levels_of,
)
from modac.method.arguments import check_level


def marginal_means(
    estimate: Estimate,
    problem: FitProblem | None,
    variables: Variables | None,
    alpha: float,
    by: By,
    at: Mapping[str, ArrayLike] | None,
    data: Any,
) -> pd.DataFrame:
    """See `DistributedGLMResults.marginal_means`."""
    averaging, alpha = Averaging(estimate, problem, by, at, "marginal_means"), check_level(alpha)
    given = {} if variables is None else checked_variables(estimate.spec, variables, averaging.at)
    given = {name: values or levels_of(averaging.design, name) for name, values in given.items()}
    seen = averaging.open(data, given, always_set=True)
    settings = {name: values or seen[name].listed for name, values in given.items()}
    for name, values in settings.items():
        if not values:
            raise OptionError(
                f"{name!r} has more than {MOST_VALUES} values. Name those to set it to, as in "
                f"marginal_means({{{name!r}: [a, b]}})."
            )

    means, (places,) = averaging.average([averaging.means(settings)])
    combinations = [tuple(map(whole, one)) for one in itertools.product(*settings.values())]
    index = averaging.index(combinations, list(settings))
    delta = DeltaMethod(estimate, averaging.nuisance, means.take(places.ravel()))
    errors = delta.standard_errors(index)
    # A mean that the constraints fix is known exactly, and nothing is tested here.
    obstacles = np.where(errors.obstacles == Obstacle.FIXED, Obstacle.NONE, errors.obstacles)
    warn_of_untestable(estimate, index, obstacles)
    if (has_none := ~np.isfinite(delta.quantities.values)).any():
        warn(
            f"The means of {listing(index[has_none])} are NaN: the formula has no value there. "
            "Choose other values.",
            ModacWarning,
        )

    mean, reach = delta.values, estimate.distribution.isf(alpha / 2) * errors.values
    columns = {"estimate": mean, "se": errors.values, "lower": mean - reach, "upper": mean + reach}
    table = pd.DataFrame(columns, index)
    table.attrs = averaging.attrs
    return table
