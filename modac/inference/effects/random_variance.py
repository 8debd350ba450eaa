"""What the estimate of the random effects' covariance ``L L'`` adds to an average's variance."""

import numpy as np
from scipy import sparse

from modac.fitting.estimate import Estimate
from modac.fitting.mixed.from_densities import model_at
from modac.fitting.mixed.model import mixed_model
from modac.fitting.mixed.passes import reduce_groups
from modac.fitting.problem import FitProblem
from modac.glm import Array
from modac.inference.effects.nuisance import Nuisance
from modac.inference.effects.variable_sums import NormalEffects
from modac.inference.partitions.random_effects import random_of
from modac.likelihoods.mixed import MixedLikelihood
from modac.mixed.model import filled, theta_basis, whitening
from modac.mixed.solving import Units, bounded_solution

# The step of the central differences of the likelihood's slope, in the effects' own units.
_STEP = 1e-4
# An eigenvalue of the information below this share of the largest belongs to a flat direction.
_FLAT = 1e-10


def normal_effects(estimate: Estimate) -> NormalEffects | None:
    """The effects to average over. Under the identity link they average to 0, and so drop out."""
    spec = estimate.spec
    if estimate.random is None or spec.loss.quadratic:
        return None
    return NormalEffects(spec.random_directions, estimate.random.root, spec.random_terms.free)


def variance_uncertainty(estimate: Estimate, problem: FitProblem | None) -> Nuisance:
    """The covariance of the free entries theta of L, and theirs with the coefficients.

    After quadrature, the second takes a pass over the fit's rows. Without those it counts as 0.
    In a combination of normal densities it is 0, in large samples.
    """
    random, free = random_of(estimate), estimate.spec.random_terms.free
    unit = whitening(random.densities.typical / estimate.scale, free)
    if random.shape is not None and problem is not None:
        return _from_rows(estimate, problem, unit)
    basis = theta_basis(unit, free)
    if random.shape is None:
        information = _information_of_densities(estimate)
    else:
        information = basis.T @ random.shape.gram @ basis
    values, vectors = np.linalg.eigh(information)
    is_curved = np.abs(values) > _FLAT * np.abs(values).max()
    root = basis @ vectors[:, is_curved] / np.sqrt(np.abs(values[is_curved]))
    return Nuisance(roots=[(1.0, sparse.csr_array(root.T))])


def _from_rows(estimate: Estimate, problem: FitProblem, unit: Array) -> Nuisance:
    """From the inverse of the observed information of all the parameters."""
    model = mixed_model(estimate.spec, estimate.options)
    point = model.pack(estimate.solution.coef, random_of(estimate).root, estimate.scale)
    likelihood = MixedLikelihood(model, estimate.combined.quadratic.center)
    sums = reduce_groups(problem, lambda batch: likelihood.expand(batch, point), "covariance")
    factor = bounded_solution(model, sums.quadratic, Units(estimate.solution, unit)).factor
    root = factor[model.theta]
    return Nuisance(roots=[(1.0, sparse.csr_array(root.T))], cross=root @ factor[model.beta].T)


def _information_of_densities(estimate: Estimate) -> Array:
    """Half the second derivative of -2 log L by theta, in the effects' own units."""
    terms, phi = estimate.spec.random_terms, estimate.scale
    model = model_at(estimate, terms.reml)
    unit = model.unit * np.sqrt(phi)

    def half_slope(theta: Array) -> Array:
        relative = filled(terms.free, theta)
        return (model.at(unit @ relative, phi).slope @ relative)[terms.free]

    point = np.linalg.solve(unit, random_of(estimate).root)[terms.free]
    step = _STEP * max(np.abs(point).max(), 1.0)
    changes = np.array(
        [half_slope(point + d) - half_slope(point - d) for d in step * np.eye(len(point))]
    )
    return (changes + changes.T) / (4 * step)
