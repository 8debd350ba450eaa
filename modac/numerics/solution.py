"""Minimise a quadratic that may be singular, treating aliased columns as R does."""

from dataclasses import dataclass, replace

import numpy as np

from modac.numerics.arrays import Array
from modac.numerics.quadratic import ROUNDING, Quadratic
from modac.numerics.sweep import Swept, sweep

# Share of a column's residual that may be rounding error before a pass in a better basis pays.
ROUNDING_LIMIT = 1e-6
# A negative eigenvalue beyond this share of the largest is more than rounding error.
_NEGATIVE = 1e-10


@dataclass(frozen=True)
class Solution:
    """The minimum of a `Quadratic`.

    Attributes
    ----------
    coef
        Finite everywhere; an aliased coefficient stays where the expansion had it.
    factor
        F with covariance ``F F'`` at unit dispersion, and zero rows where aliased. Variances of
        contrasts taken from F lose half as many digits as those taken from the covariance.
    aliased
        Columns that depend on earlier ones.
    null
        One column for each of them: a change of `coef` that leaves the fit as it is.
    rounding_share
        For each column, the share of its independent part that may be rounding error.
    decrement
        The fall in deviance from the expansion's point to `coef`.
    is_minimum
        False if the quadratic had none, so that `coef` is only a point downhill.
    """

    coef: Array
    factor: Array
    aliased: Array
    null: Array
    rounding_share: Array
    decrement: float
    is_minimum: bool = True

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    @property
    def unscaled_se(self) -> Array:
        """Standard errors at unit dispersion, 0 where aliased."""
        return np.sqrt(np.einsum("ij,ij->i", self.factor, self.factor))

    @property
    def identified(self) -> Array:
        """Coefficients whose value does not depend on which aliased columns are left out."""
        return np.count_nonzero(self.null, axis=1) == 0

    @property
    def worst_rounding(self) -> float:
        return float(self.rounding_share[~self.aliased].max(initial=0.0))

    def least(self, deviance: float) -> float:
        """The deviance at `coef`, from that at the quadratic's point. Rounding may undershoot 0."""
        return max(deviance - self.decrement, 0.0)

    def without(self, dropped: Array) -> "Solution":
        """Set the aliased coefficients in the mask to zero, and let the others make up for it."""
        coef = self.coef - self.null @ (self.coef * dropped)[self.aliased]
        return replace(self, coef=np.where(dropped & self.aliased, 0.0, coef))

    def from_basis(self, basis: Array) -> "Solution":
        """Turn a solution for the columns ``X @ basis`` into one for X."""
        null = without_noise(basis @ self.null, np.abs(basis) @ np.abs(self.null))
        return replace(self, coef=basis @ self.coef, factor=basis @ self.factor, null=null)

    def better_basis(self) -> Array:
        """A basis in which each nearly dependent column is replaced by its residual."""
        basis = np.eye(len(self.coef))
        kept = np.flatnonzero(~self.aliased)
        for position in np.flatnonzero(self.rounding_share[kept] > ROUNDING_LIMIT):
            column = kept[position]
            basis[:, column] = self.factor[:, position] / self.factor[column, position]
        return basis

    def estimable(self, contrasts: Array) -> Array:
        """Which rows of `contrasts` have a value that the data determine."""
        leak = without_noise(contrasts @ self.null, np.abs(contrasts) @ np.abs(self.null))
        return np.count_nonzero(leak, axis=1) == 0


def triangular_root(factor: Array) -> Array:
    """The lower triangular L with ``L L' = factor factor'``, found without forming that product."""
    return np.asarray(np.linalg.qr(factor.T, mode="r")).T


def without_noise(sums: Array, magnitudes: Array) -> Array:
    """Zero the sums whose terms cancelled up to the accuracy of a null vector."""
    return np.where(np.abs(sums) > 1e-7 * magnitudes, sums, 0.0)


def solve(quadratic: Quadratic) -> Solution:
    """Minimise, leaving out each column that depends on those before it."""
    swept = _sweep_constant_first(quadratic)
    residuals, aliased = swept.residuals, swept.aliased
    factor = residuals.compress(~aliased, axis=1) if aliased.any() else residuals
    whitened = quadratic.score @ factor
    factor = quadratic.to_raw(factor)
    # An empty level of a factor that stands in for the constant has no coefficient to move.
    factor[aliased] = 0.0
    return Solution(
        coef=quadratic.point + factor @ whitened,
        factor=factor,
        aliased=aliased,
        null=_null_vectors(quadratic, residuals[:, aliased], aliased),
        rounding_share=swept.rounding_share,
        decrement=float(whitened @ whitened),
    )


def solve_indefinite(quadratic: Quadratic) -> Solution:
    """Minimise a quadratic whose information is the observed one, and so may be indefinite.

    Negative eigenvalues are replaced by their absolute values, which turns the step downhill
    (Nocedal and Wright, Numerical Optimization, section 3.4). They are taken with the diagonal
    scaled to 1, so the step does not depend on the parameters' units.
    """
    sizes = np.sqrt(np.abs(np.diag(quadratic.gram)))
    sizes[sizes == 0] = 1.0
    scaling = np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(quadratic.gram / scaling)
    if values[0] >= -_NEGATIVE * values[-1]:
        return solve(quadratic)
    repaired = (vectors * np.abs(values)) @ vectors.T * scaling
    return replace(solve(replace(quadratic, gram=repaired)), is_minimum=False)


def _sweep_constant_first(quadratic: Quadratic) -> Swept:
    """Centred columns are measured against the constant. The result has the original order."""
    order = np.argsort(quadratic.constant_coef == 0, kind="stable")
    back = np.argsort(order)
    if np.array_equal(order, np.arange(len(order))):  # which saves two copies of a wide matrix
        return sweep(quadratic.gram, quadratic.noise)
    swept = sweep(quadratic.gram[np.ix_(order, order)], quadratic.noise[order])
    return Swept(swept.residuals[np.ix_(back, back)], swept.rounding_share[back])


def _null_vectors(quadratic: Quadratic, vectors: Array, aliased: Array) -> Array:
    """Clear the entries that are only rounding error, and undo the centring."""
    squares = vectors**2
    matters = squares * np.diag(quadratic.gram)[:, None] > 100 * (quadratic.noise @ squares)
    # The constant's entry is judged below, once the centring has had its say.
    matters |= (aliased | (quadratic.constant_coef != 0))[:, None]
    vectors = vectors * matters
    weight = max(quadratic.weight, np.finfo(float).tiny)
    sd = np.sqrt(np.abs(np.diag(quadratic.gram)) / weight) if quadratic.constant_coef.any() else 0.0
    reach = (np.abs(quadratic.center) + sd) @ np.abs(vectors)
    raw = quadratic.to_raw(vectors)
    raw[np.abs(raw) <= 1e4 * ROUNDING * np.outer(np.abs(quadratic.constant_coef), reach)] = 0.0
    raw[aliased] = np.eye(aliased.sum())
    return raw
