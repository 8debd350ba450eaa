"""Long vectors go through series of modac's own, and short ones through NumPy's and SciPy's."""

import numpy as np
import pytest
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from modac.glm import Loss

ROWS = 2**13
FAMILIES = [
    *(families.Binomial(link()) for link in (links.Probit, links.Cauchy, links.CLogLog)),
    *(one(links.Log()) for one in (families.Gamma, families.InverseGaussian, families.Poisson)),
    families.Tweedie(var_power=1.3),
    families.NegativeBinomial(alpha=0.7),
    families.NegativeBinomial(alpha=1e-12),
]


@pytest.mark.parametrize("reach", [3.0, 30.0, 1000.0])
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: type(family).__name__)
def test_a_row_has_the_same_terms_in_a_long_vector(family, reach):
    rng, loss = np.random.default_rng(0), Loss(family)
    eta = reach * rng.uniform(-1, 1, ROWS)
    y = 1.0 * rng.integers(2, size=ROWS) if loss.binomial else 1.0 * rng.poisson(2, ROWS)
    y += not loss.zero_is_boundary

    def terms(rows):
        return np.array(
            [*loss.terms(eta[rows], y[rows]), loss.observed_curvature(eta[rows], y[rows])]
        )

    in_halves = np.hstack([terms(slice(ROWS // 2)), terms(slice(ROWS // 2, None))])
    whole = terms(slice(None))
    np.testing.assert_allclose(whole, in_halves, rtol=1e-9, atol=1e-13)
    np.testing.assert_allclose(whole[2], in_halves[2], rtol=1e-9)
