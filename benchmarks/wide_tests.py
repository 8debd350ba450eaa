"""The cost of tests with thousands of columns or pairs: ``python -m benchmarks.wide_tests``."""

import tracemalloc

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.reporting import publish, timed
from modac import DistributedGLM, simulate

COLUMNS, LEVELS = 3000, 200


def peak_megabytes(function):
    """The most that Python and NumPy hold at once, beyond what they held before."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def row(name, function, fit_seconds):
    seconds, result = timed(function, repeats=3)
    # Two digits, and no exponent.
    figures = [f"{float(f'{value:.2g}'):g}" for value in (seconds, seconds / fit_seconds)]
    figures.append(f"{peak_megabytes(function):.0f}")
    return [name, *figures], result


def fitted(formula, data):
    return timed(lambda: DistributedGLM.from_formula(formula, data).fit(), repeats=3)


if __name__ == "__main__":
    seconds, wide = fitted("y ~ .", simulate(4 * COLUMNS, COLUMNS, "gaussian")[0])
    terms, table = row(f"`wald_test_terms`, {COLUMNS:,} columns", wide.wald_test_terms, seconds)
    assert_allclose(table.table.pvalue, wide.pvalues, atol=1e-12)
    together, table = row(f"`simultaneous`, {COLUMNS:,} columns", wide.simultaneous, seconds)
    assert (table.pvalue_adjusted <= COLUMNS * table.pvalue + 1e-12).all()

    group = np.arange(100 * LEVELS) % LEVELS
    data = pd.DataFrame({"g": group, "y": np.random.default_rng(0).normal(size=len(group))})
    seconds, factor = fitted("y ~ C(g)", data)
    name = f"all pairs of {LEVELS} levels"
    pairs, found = row(
        f"`t_test_pairwise`, {name}", lambda: factor.t_test_pairwise("C(g)"), seconds
    )
    tukey, table = row(
        f"`simultaneous`, {name}", lambda: factor.simultaneous(found.contrasts), seconds
    )
    reach = (table.upper - table.estimate) / table.se
    assert_allclose(
        reach, stats.studentized_range.isf(0.05, LEVELS, np.inf) / np.sqrt(2), rtol=2e-3
    )
    header = ["Test", "seconds", "times the fit", "peak MB"]
    publish("performance.md", "wide-tests", header, [terms, together, pairs, tukey])
