"""Refinement from a given start, by itself."""

import numpy as np
import pytest

from modac import DistributedGLM
from modac.fitting import fit as rounds
from modac.fitting.refinement import refine
from modac.results import wrap
from tests.helpers import assert_close_to


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
@pytest.mark.parametrize("options", [{}, {"varying": "Intercept"}, {"cov_type": "HC1"}], ids=str)
def test_refinement_needs_no_first_round(data, family, options):
    data.loc[::50, "x"] = np.nan
    model = DistributedGLM.from_formula(f"{family} ~ x + g", data, family, partitions="site")
    whole = model.fit(**options)
    problem = whole._problem
    results = wrap(rounds.finish(problem, refine(problem, np.zeros(len(whole.params)))))
    assert results.converged
    assert_close_to(results, whole)
    columns = ["label", "nobs", "dropped", "status"]
    assert results.partitions[columns].equals(whole.partitions[columns])
    assert refine(problem, whole.params.to_numpy()).convergence.rounds == 2
