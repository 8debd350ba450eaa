"""One step of Newton's method on the marginal likelihood, for one machine and for sites alike.

The likelihood need not be concave in theta. So the Hessian's eigenvalues are replaced by their
absolute values (Nocedal and Wright, Numerical Optimization, section 3.4), and the step is bounded.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from modac.glm import Array, Quadratic
from modac.mixed.densities import GroupDensities
from modac.mixed.model import MixedModel, lower_root, theta_basis, whitening
from modac.mixed.normal import NormalFit

# In the units of `whitening`: the least variance to start from, and the size below which an entry
# of L is zero but for the error of the last step.
_LEAST_STARTING_VARIANCE, _ZERO_ENTRY = 0.1, 1e-3
# The least eigenvalues that a step uses, as shares of the largest. The information for theta is a
# difference, and so has fewer digits than that for beta.
_FLOOR_FOR_BETA, _FLOOR_FOR_THETA = 1e-14, 1e-10
# A negative eigenvalue beyond this share of the largest is more than rounding error.
_NEGATIVE = 1e-6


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
    """The fit to the groups' densities, with L moved off zero, where its score always vanishes."""
    unit = whitening(densities.typical / first.phi, model.free)
    relative = np.linalg.solve(unit, first.root)
    values, vectors = np.linalg.eigh(relative @ relative.T)
    cov = (vectors * np.maximum(values, _LEAST_STARTING_VARIANCE)) @ vectors.T
    cov = np.where(model.free | model.free.T, cov, 0.0)
    return model.pack(first.coef, unit @ lower_root(cov), first.phi)


def ascend(model: MixedModel, likelihood: Quadratic, basis: Array, typical: Array) -> Ascent:
    """Take one step from the point of `likelihood`, which is the quadratic of -2 log L.

    `basis` is a root of beta's covariance, and `typical` a group's ``Z'WZ / phi``. They give units
    in which the information is well conditioned.
    """
    rank, extras = basis.shape[1], model.size - model.theta.stop
    theta_units = theta_basis(whitening(typical, model.free), model.free)
    units = linalg.block_diag(basis, theta_units, np.eye(extras))
    centered = likelihood.to_centered(units)
    information = centered.T @ likelihood.gram @ centered
    score = centered.T @ likelihood.score

    # Profile beta out, so that a limit on the other parameters' step leaves it at its best.
    beta_root, is_concave_in_beta = _inverse_root(information[:rank, :rank], _FLOOR_FOR_BETA)
    cross = beta_root.T @ information[:rank, rank:]
    beta_score = beta_root.T @ score[:rank]
    complement = information[rank:, rank:] - cross.T @ cross
    rest_root, is_concave_in_rest = _inverse_root(complement, _FLOOR_FOR_THETA)
    rest_score = rest_root.T @ (score[rank:] - cross.T @ beta_score)

    theta = np.linalg.solve(theta_units, likelihood.point[model.theta])
    rest_step = _bounded(rest_root @ rest_score, theta)
    beta_step = beta_root @ (beta_score - cross @ rest_step)
    point = likelihood.point + units @ np.concatenate([beta_step, rest_step])

    root = np.block(
        [[beta_root, -beta_root @ cross @ rest_root], [np.zeros_like(cross.T), rest_root]]
    )
    decrement = float(beta_score @ beta_score + rest_score @ rest_score)
    length = np.sqrt(decrement) if is_concave_in_beta and is_concave_in_rest else np.inf
    return Ascent(point, float(length), units @ root, likelihood.deviance - decrement)


def _bounded(step: Array, theta: Array) -> Array:
    """Shorten a step so that no parameter moves by more than 1, or theta by its largest entry."""
    limits = np.ones(len(step))
    limits[: len(theta)] = max(np.abs(theta).max(), 1.0)
    return step / max((np.abs(step) / limits).max(), 1.0)


def _inverse_root(information: Array, floor: float) -> tuple[Array, bool]:
    """F with ``F F' = |information|^-1``, and whether the information is positive semidefinite.

    Negative curvature counts by its size, which turns Newton's step uphill.
    """
    values, vectors = np.linalg.eigh(information)
    largest = max(np.abs(values).max(), 1e-300)
    root = vectors / np.sqrt(np.maximum(np.abs(values), floor * largest))
    return root, values[0] > -_NEGATIVE * largest


def on_the_boundary(model: MixedModel, point: Array, typical: Array) -> Array:
    """The point, with the entries of L that have only rounding left in them set to zero."""
    unit = whitening(typical, model.free)
    relative = np.linalg.solve(unit, model.unpack(point).root)
    relative[np.abs(relative) < _ZERO_ENTRY] = 0.0
    point = point.copy()
    point[model.theta] = (unit @ relative)[model.free]
    return point


def profiled(model: MixedModel, likelihood: Quadratic, basis: Array) -> Quadratic:
    """The quadratic in theta alone, with all other parameters at their best."""
    theta, extras = model.theta, model.size - model.theta.stop
    others = linalg.block_diag(basis, np.zeros((theta.stop - theta.start, 0)), np.eye(extras))
    others = likelihood.to_centered(others)
    # In these directions the other parameters' information is the identity.
    others = others @ _inverse_root(others.T @ likelihood.gram @ others, _FLOOR_FOR_BETA)[0]
    cross = others.T @ likelihood.gram[:, theta]
    other_score = others.T @ likelihood.score
    gram = likelihood.gram[theta, theta] - cross.T @ cross
    deviance = likelihood.deviance - other_score @ other_score
    found = Quadratic.plain(gram, likelihood.point[theta], deviance)
    return replace(found, score=likelihood.score[theta] - cross.T @ other_score)
