"""The data of the paper's simulations."""

from typing import Any

import numpy as np
import pandas as pd

from modac.errors import OptionError

_EFFECTS = {"gaussian": 0.3, "binomial": 0.3, "poisson": 0.1}


def simulate(
    n: int = 50_000,
    p: int = 300,
    family: str = "binomial",
    *,
    rho: float = 0.8,
    nonzeros: int = 10,
    effect: float | None = None,
    intercept: float = 0.0,
    seed: Any = 0,
) -> tuple[pd.DataFrame, pd.Series]:
    """Draw a data set as in section 4 of the paper.

    The covariates are standard normal with one common correlation. A random set of them has
    the same effect, and the others have none.

    Parameters
    ----------
    n, p : int
        The numbers of rows and of covariates.
    family : {"gaussian", "binomial", "poisson"}
        With the canonical link. Gaussian noise has variance 1.
    rho : float
        The correlation, from 0 to below 1.
    nonzeros : int
        The number of covariates with an effect.
    effect : float, optional
        Their coefficient. By default the paper's: 0.3, or 0.1 for Poisson.
    intercept : float
    seed : int or anything that ``numpy.random.default_rng`` takes

    Returns
    -------
    data : DataFrame
        The response ``y``, and the covariates ``x1`` to ``x<p>``.
    coefficients : Series
        The true coefficients of the covariates.

    Examples
    --------
    >>> data, truth = simulate(1000, 20, "poisson", nonzeros=3)
    >>> data.shape, int((truth != 0).sum())
    ((1000, 21), 3)
    """
    if family not in _EFFECTS:
        raise OptionError(f"family must be 'gaussian', 'binomial' or 'poisson', not {family!r}.")
    if not (n >= 1 and 0 <= nonzeros <= p and 0 <= rho < 1):
        raise OptionError("simulate needs n of 1 or more, nonzeros from 0 to p, and 0 <= rho < 1.")
    rng = np.random.default_rng(seed)
    beta = np.zeros(p)
    beta[rng.choice(p, nonzeros, replace=False)] = _EFFECTS[family] if effect is None else effect
    x = rng.standard_normal((n, p))
    x *= np.sqrt(1 - rho)
    x += np.sqrt(rho) * rng.standard_normal((n, 1))
    eta = intercept + x @ beta
    y: Any
    if family == "gaussian":
        y = rng.normal(eta)
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else 1 * (rng.logistic(size=n) < eta)
    names = [f"x{j + 1}" for j in range(p)]
    data = pd.DataFrame(x, columns=names, copy=False)
    data.insert(0, "y", y)
    return data, pd.Series(beta, names)
