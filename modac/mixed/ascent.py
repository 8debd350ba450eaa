"""One step of Newton's method on the marginal likelihood, for one machine and for sites alike."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from modac.glm import Array, Quadratic
from modac.mixed.densities import GroupDensities
from modac.mixed.model import MixedModel, lower_root, theta_basis, whitening
from modac.mixed.normal import NormalFit


class Ascent(NamedTuple):
    """The next point, and the step's `length` in standard errors.

    The length is infinite where the likelihood is not concave. `factor` is a root of the
    covariance of all the parameters, and `deviance` is -2 log L as the quadratic predicts it.
    """

    point: Array
    length: float
    factor: Array
    deviance: float


def starting_point(model: MixedModel, first: NormalFit, densities: GroupDensities) -> Array:
    """The densities' own combination, moved off zero, where the score for L always vanishes."""
    unit = whitening(densities.typical / first.phi, model.free)
    relative = np.linalg.solve(unit, first.root)
    values, vectors = np.linalg.eigh(relative @ relative.T)
    cov = (vectors * np.maximum(values, 0.1)) @ vectors.T
    return model.pack(first.coef, unit @ lower_root(cov * (model.free | model.free.T)), first.phi)


def ascend(model: MixedModel, likelihood: Quadratic, basis: Array, typical: Array) -> Ascent:
    """`basis` is a root of beta's covariance, and `typical` a group's ``Z'WZ / phi``."""
    free, rank = model.free, basis.shape[1]
    by_theta = theta_basis(whitening(typical, free), free)
    scales = linalg.block_diag(basis, by_theta, np.eye(model.size - model.theta.stop))
    centered = likelihood.to_centered(scales)
    information, score = centered.T @ likelihood.gram @ centered, centered.T @ likelihood.score

    # Profile beta out, so that a limit on the other parameters' step leaves it at its best.
    inner, is_concave = _inverse_root(information[:rank, :rank], 1e-14)
    cross, pull = inner.T @ information[:rank, rank:], inner.T @ score[:rank]
    outer, is_firm = _inverse_root(information[rank:, rank:] - cross.T @ cross, 1e-10)
    rest = outer.T @ (score[rank:] - cross.T @ pull)
    step = outer @ rest
    theta = np.linalg.solve(by_theta, likelihood.point[model.theta])
    reach = (
        np.abs(step) / np.r_[np.full(len(theta), max(np.abs(theta).max(), 1.0)), 1.0][: len(step)]
    )
    step /= max(reach.max(), 1.0)

    point = likelihood.point + scales @ np.r_[inner @ (pull - cross @ step), step]
    factor = scales @ np.block([[inner, -inner @ cross @ outer], [0 * cross.T, outer]])
    decrement = float(pull @ pull + rest @ rest)
    length = np.sqrt(decrement) if is_concave and is_firm else np.inf
    return Ascent(point, float(length), factor, likelihood.deviance - decrement)


def _inverse_root(information: Array, floor: float) -> tuple[Array, bool]:
    """Negative curvature counts by its size, which turns Newton's step uphill."""
    values, vectors = np.linalg.eigh(information)
    top = max(np.abs(values).max(), 1e-300)
    return vectors / np.sqrt(np.maximum(np.abs(values), floor * top)), values[0] > -1e-6 * top


def on_the_boundary(model: MixedModel, point: Array, typical: Array) -> Array:
    """The point, with the entries of L that have only rounding left in them set to zero."""
    unit, point = whitening(typical, model.free), point.copy()
    relative = np.linalg.solve(unit, model.unpack(point).root)
    point[model.theta] = (unit @ np.where(np.abs(relative) < 1e-3, 0.0, relative))[model.free]
    return point


def profiled(model: MixedModel, likelihood: Quadratic, basis: Array) -> Quadratic:
    """The quadratic in theta alone, with all other parameters at their best."""
    theta, extras = model.theta, model.size - model.theta.stop
    others = linalg.block_diag(basis, np.zeros((theta.stop - theta.start, 0)), np.eye(extras))
    others = likelihood.to_centered(others)
    others = others @ _inverse_root(others.T @ likelihood.gram @ others, 1e-14)[0]
    cross, pull = others.T @ likelihood.gram[:, theta], others.T @ likelihood.score
    gram = likelihood.gram[theta, theta] - cross.T @ cross
    found = Quadratic.plain(gram, likelihood.point[theta], likelihood.deviance - pull @ pull)
    return replace(found, score=likelihood.score[theta] - cross.T @ pull)
