"""Equations 5 and 6: multiply the confidence densities, and take the mode of their product."""

import functools
import operator
from collections.abc import Iterable

from modac.errors import DataError
from modac.glm import Solution, solve
from modac.method.densities import CombinedDensity


def combine_densities(densities: Iterable[CombinedDensity]) -> tuple[CombinedDensity, Solution]:
    """Give the product of the densities, and its mode (eq. 5) and covariance.

    With J_k and s_k from `bias_correct` at partition k's pilot b_k::

        beta = (sum J_k / phi_k)^-1  sum (J_k b_k + s_k) / phi_k       (eq. 6)
        cov(beta) = (sum J_k / phi_k)^-1

    A common phi cancels from the mode, and multiplies the covariance later. Products can be taken
    in any grouping, so each density may be one that an engine has multiplied already.
    """
    product = functools.reduce(operator.add, densities)
    if not product.totals.weight:
        dropped = sum(info.dropped for info in product.infos)
        raise DataError(
            f"No rows are left to fit: {dropped:,} have a missing value, and "
            f"{product.totals.rows:,} a weight of zero. Check the columns that the model uses."
        )
    solution = solve(product.quadratic)
    return product, solution.without(solution.aliased)
