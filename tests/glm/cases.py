"""Small problems in plain arrays."""

import numpy as np
from statsmodels.genmod.families import Gaussian

from modac.glm.loss import Loss
from modac.glm.rows import Rows
from modac.glm.sums import expand
from modac.numerics.matrix import RowMatrix


def regression(seed, constant, n=40):
    rng = np.random.default_rng(seed)
    x = rng.normal([0, 3, -1, 0], size=(n, 4))
    if constant:
        x[:, 0] = 1.0
    return x, x @ rng.normal(size=4) + rng.normal(size=n), rng.uniform(0.5, 2, n)


def constant_of(x):
    return 1.0 * (np.arange(x.shape[1]) == 0) * (x[:, 0] == 1).all()


def least_squares(x, y, weights, point=None):
    point = np.zeros(x.shape[1]) if point is None else point
    rows = Rows(RowMatrix.of(x), y, weights, np.zeros(len(y)))
    return expand([rows], Loss(Gaussian()), point, constant_of(x))[0]
