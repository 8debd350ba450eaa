"""What the design lets the data tell of the effects' covariance, whatever the response.

The restricted likelihood has the information ``tr(P V_a P V_b) / 2`` for the variances and
covariances, where V_a is the derivative of the rows' covariance V by one of them, and
``P = V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1``. They are identified if that matrix is regular, and
whether it is does not depend on V. For other families than the Gaussian, the groups' densities
stand in for the rows.
"""

import itertools
from typing import NamedTuple

import numpy as np

from modac.glm import Array, solve
from modac.mixed.densities import GroupDensities
from modac.mixed.normal import NormalModel
from modac.numerics.solution import triangular_root

# A share of the information that is this small is rounding error.
_NONE = 1e-8
# Two columns are proportional if their squared cosine is this near to 1.
_PROPORTIONAL = 1e-12
# Effects of this share of the sampling error are added where degrees of freedom are counted. They
# keep one very precise group from rounding all the others away.
_LEAST_EFFECT = 0.01


class Unidentified(NamedTuple):
    """The mask of the covariance's entries that can change and leave the likelihood as it is.

    `with_dispersion` says that the dispersion changes with them.
    """

    entries: Array
    with_dispersion: bool


def sampling_root(model: NormalModel) -> Array:
    """A root of the covariance of a median group's own estimates, in the units of `model.unit`.

    That unit is of the groups' mean information, which one very precise group can decide.
    """
    sizes = np.einsum("ia,kij,ja->k", model.unit, model.densities.zz, model.unit) / len(model.free)
    median = np.quantile(sizes[sizes > 0], 0.5, method="lower")
    return np.eye(len(model.free)) / np.sqrt(median)


class _Traces(NamedTuple):
    """``tr(P V_a P V_b)``, ``tr(P V_a)``, and the diagonal of the first without fixed terms."""

    products: Array
    single: Array
    unprojected: Array


def _traces(model: NormalModel, relative: Array, scale: Array, changes: Array) -> _Traces:
    """The traces at the root `relative` of S, which is in `model.unit`.

    Parameter a changes S by ``scale E_a scale'``, where `changes` holds the E_a.

    With ``M = Z'V^-1 Z`` and ``N = Z'V^-1 X factor`` in each group, ``Z_k' P Z_l`` is
    ``M_k [k = l] - N_k N_l'``.
    """
    roots, between, _, factor, _ = model.weighted(relative)
    roots = roots @ scale
    transposed = roots.transpose(0, 2, 1)
    m = transposed @ roots
    n = transposed @ between[..., :-1] @ factor
    e_m = changes[:, None] @ m  # E_a M_k
    e_nn = changes[:, None] @ (n @ n.transpose(0, 2, 1))  # E_a N_k N_k'
    stacked = n.reshape(-1, n.shape[-1])
    # The sum over groups of N_k' E_a N_k, as a row for each a.
    n_e_n = np.array([(stacked.T @ (e @ n).reshape(stacked.shape)).ravel() for e in changes])
    unprojected = np.einsum("akij,bkji->ab", e_m, e_m, optimize=True)
    overlap = np.einsum("akij,bkji->ab", e_m, e_nn, optimize=True)
    products = unprojected - overlap - overlap.T + n_e_n @ n_e_n.T
    return _Traces(products, np.einsum("akii->a", e_m - e_nn), np.diag(unprojected))


def unidentified(model: NormalModel) -> Unidentified:
    """Find the directions in which the information for the covariance is zero."""
    places = np.argwhere(model.free)
    changes = np.zeros((len(places), *model.free.shape))
    for change, (i, j) in zip(changes, places, strict=True):
        change[i, j] = change[j, i] = 1.0
    relative = sampling_root(model)
    products, single, unprojected = _traces(model, relative, relative, changes)
    # The changes are on one scale, so that an entry on which no group bears stays near zero.
    sizes = np.full(len(places), np.sqrt(unprojected.max()))
    if model.phi is None:
        # Scaling all of V stands in for the dispersion, and P V P = P.
        residual_df = model.size - model.basis.shape[1]
        products = np.block([[products, single[:, None]], [single, residual_df]])
        sizes = np.append(sizes, np.sqrt(model.size))
    values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))

    # Each eigenvector of a zero eigenvalue is a change that the likelihood cannot see.
    entries, with_dispersion = np.zeros(model.free.shape, dtype=bool), False
    spread = np.sqrt(np.diag(model.densities.typical))
    for vector in vectors.T[values < _NONE]:
        step = vector / sizes
        change = np.tensordot(step[: len(places)], changes, 1)
        if model.phi is None:
            change = change + step[-1] * np.eye(len(change))
            with_dispersion |= abs(vector[-1]) > np.sqrt(_NONE)
        moves = np.abs(model.unit @ change @ model.unit.T) * np.outer(spread, spread)
        entries |= moves > np.sqrt(_NONE) * moves.max()
    return Unidentified(entries & model.free, with_dispersion)


def effective_df(model: NormalModel, root: Array, phi: float) -> Array:
    """Satterthwaite's degrees of freedom for each effect's variance, ``tr(PV_a)^2 / tr(PV_aPV_a)``.

    For groups of one size that is their number, less the fixed columns that are constant within
    them. It is lower where a few groups hold most of the information.
    """
    inverse = np.linalg.inv(model.unit)
    changes = np.array([np.diag(one) for one in np.eye(len(root))])
    least = _LEAST_EFFECT * sampling_root(model)
    relative = triangular_root(np.hstack([inverse @ root / np.sqrt(phi), least]))
    products, single, _ = _traces(model, relative, inverse, changes)
    return single**2 / np.diag(products)


def absorbed(densities: GroupDensities, j: int) -> int:
    """How many independent combinations of the fixed columns are constant within the groups.

    For a random slope, read multiples of its column, the j-th, in place of constant.
    """
    total, squares = densities.total, densities.zz[:, j, j]
    crossed = densities.zx[squares > 0, j] @ total.to_centered(solve(total).factor)
    # The squared canonical correlations of X with the groups' own copies of the column.
    shares = np.linalg.svd(crossed / np.sqrt(squares[squares > 0, None]), compute_uv=False) ** 2
    return int((shares > 1 - _NONE).sum())


def between_df(densities: GroupDensities) -> int:
    """The degrees of freedom between groups: their number, less the fixed columns `absorbed`.

    The random column that absorbs most decides, unless it would leave none.
    """
    groups = densities.count
    counts = [absorbed(densities, j) for j in range(densities.zz.shape[1])]
    lost = max([1, *(count for count in counts if count < groups)])
    return max(groups - lost, 1)


def between_columns(densities: GroupDensities, j: int) -> Array:
    """The mask of the fixed columns that, within each group, are multiples of random column j."""
    total, squares = densities.total, densities.zz[:, j, j]
    crossed, gram = densities.zx[squares > 0, j], total.gram
    weights, constant = 1 / squares[squares > 0], total.constant_coef
    # Beside a random intercept the columns' centres do not matter. For a slope they do.
    if weights @ np.square(crossed @ constant) < (1 - _NONE) * total.weight:
        crossed = crossed + np.outer(crossed @ constant, total.center)
        gram = total.uncentered().gram
    return weights @ np.square(crossed) >= (1 - _NONE) * np.diag(gram)


def proportional_pairs(densities: GroupDensities) -> list[tuple[int, int]]:
    """The pairs of random columns that are multiples of one another within every group."""
    pairs, zz = [], densities.zz
    for i, j in itertools.combinations(range(zz.shape[1]), 2):
        squares = zz[:, i, i] * zz[:, j, j]
        if squares.any() and (zz[:, i, j] ** 2 >= (1 - _PROPORTIONAL) * squares).all():
            pairs.append((i, j))
    return pairs
