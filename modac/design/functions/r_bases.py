"""R's ``poly`` and ``ns``, with R's own parameterisation, so that the coefficients agree."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from modac.design.functions.transforms import (
    MAX_DEGREE,
    Distribution,
    Evidence,
    State,
    Transform,
    check_spline_size,
    patsy_transform,
)
from modac.glm import Array


def poly(x: Any, degree: int = 1, raw: bool = False) -> Any:
    """Stands for `Polynomial` in a formula."""
    raise TypeError("poly can be called only by its name, in a formula")


def ns(
    x: Any, df: Any = None, knots: Any = None, intercept: bool = False, Boundary_knots: Any = None
) -> Any:
    """Stands for `NaturalSpline` in a formula."""
    raise TypeError("ns can be called only by its name, in a formula")


@dataclass(frozen=True)
class Quadrature:
    """At most `size` weighted points with the same moments as a column, up to order 2 size - 1.

    These merge exactly, and unlike sums of powers they lose no digits.
    """

    nodes: Array
    weights: Array
    size: int

    @property
    def count(self) -> int:
        return round(float(self.weights.sum()))

    def recurrence(self) -> tuple[Array, Array]:
        """The a_k and b_k of the orthonormal ``b_k p_(k+1) = (x - a_k) p_k - b_(k-1) p_(k-1)``."""
        middle = self.weights @ self.nodes / self.weights.sum()
        x, basis = self.nodes - middle, [np.sqrt(self.weights / self.weights.sum())]
        a, b = list[float](), list[float]()
        while True:
            following = x * basis[-1]
            a.append(following @ basis[-1])
            for known in basis * 2:  # the second time removes the first's rounding error
                following -= (following @ known) * known
            length = float(np.linalg.norm(following))
            if len(a) == self.size or length <= 1e-9 * np.abs(x).max():
                return middle + np.array(a), np.array(b)
            basis.append(following / length)
            b.append(length)

    def reduced(self) -> "Quadrature":
        """Gauss's rule, by Golub and Welsch's method."""
        if not len(self.nodes):
            return self
        nodes, vectors = linalg.eigh_tridiagonal(*self.recurrence())
        return Quadrature(nodes, vectors[0] ** 2 * self.weights.sum(), self.size)

    def __add__(self, other: "Quadrature") -> "Quadrature":
        nodes, weights = np.r_[self.nodes, other.nodes], np.r_[self.weights, other.weights]
        return Quadrature(nodes, weights, self.size).reduced()


class Polynomial(Transform):
    """Columns that are orthonormal over the rows, or with `raw` the plain powers."""

    def observe(self, *args: Any, **kwargs: Any) -> Evidence:
        x, options = self._bind(args, kwargs)
        degree = options["degree"]
        if x.ndim > 1 or not (isinstance(degree, int) and 1 <= degree <= MAX_DEGREE):
            raise ValueError(f"poly takes one variable, and a degree from 1 to {MAX_DEGREE}")
        x = x[np.isfinite(x)]
        rule = Quadrature(x, np.ones(len(x)), degree + 1)
        return Evidence(options, None if options["raw"] else rule.reduced())

    def learn(self, options: dict[str, Any], summary: Quadrature) -> State:
        degree = options["degree"]
        if options["raw"]:
            return {"centres": [0.0] * degree, "norms": None}
        if len(summary.nodes) <= degree:
            raise ValueError(f"a degree of {degree} needs more than {degree} distinct values")
        a, b = summary.recurrence()
        return {"centres": a[:degree].tolist(), "norms": [summary.count**0.5, *b.tolist()]}

    def apply(self, state: State, *args: Any, **kwargs: Any) -> Any:
        x, norms = self._bind(args, kwargs)[0], state["norms"]
        if norms is None:
            return x[:, None] ** np.arange(1, len(state["centres"]) + 1)
        columns = [np.zeros_like(x), np.full_like(x, 1 / norms[0])]
        for a, before, b in zip(state["centres"], norms[:-1], norms[1:], strict=True):
            columns.append(((x - a) * columns[-1] - before * columns[-2]) / b)
        return np.where(np.isfinite(x)[:, None], np.column_stack(columns[2:]), x[:, None])


class NaturalSpline(Transform):
    """Cubic B-splines, projected so that they are straight beyond the boundary knots."""

    def observe(self, *args: Any, **kwargs: Any) -> Evidence:
        x, options = self._bind(args, kwargs)
        check_spline_size(options)
        bounds = options.pop("Boundary_knots")
        options["lower_bound"], options["upper_bound"] = (
            (None, None) if bounds is None else sorted(bounds)
        )
        if options["knots"] is None and (options["df"] or 0) <= 1 + options["intercept"]:
            options["knots"] = []
        given = bounds is not None and options["knots"] is not None
        return Evidence(options, None if given else Distribution.of(x))

    def learn(self, options: dict[str, Any], summary: Distribution) -> State:
        low, high, knots = (options[key] for key in ("lower_bound", "upper_bound", "knots"))
        if summary is not None and not len(summary.values):
            raise ValueError("the column has no values")
        if low is None:
            low, high = summary.values[[0, -1]]
        if knots is None:
            inside = (summary.values >= low) & (summary.values <= high)
            count = options["df"] - 1 - options["intercept"]
            knots = Distribution(summary.values[inside], summary.counts[inside]).quantiles(count)
        knots = np.sort(np.ravel(knots)).astype(float)
        if not (low < high and (knots > low).all() and (knots < high).all()):
            raise ValueError("a knot is not between the boundary knots; use a lower df=, or knots=")
        bounds = [float(low), float(high)]
        return {
            "knots": knots.tolist(),
            "boundary": bounds,
            "intercept": bool(options["intercept"]),
        }

    def apply(self, state: State, *args: Any, **kwargs: Any) -> Any:
        x, (low, high) = self._bind(args, kwargs)[0].ravel(), state["boundary"]
        knots, first = np.r_[[low] * 4, state["knots"], [high] * 4], int(not state["intercept"])
        splines = BSpline(knots, np.eye(len(knots) - 4)[:, first:], 3)
        # The columns of Q beyond the first two span the curves that do not bend at either end.
        free = np.linalg.qr(splines([low, high], nu=2).T + 0.0, mode="complete")[0][:, 2:]
        natural, inner = BSpline(knots, splines.c @ free, 3), np.clip(np.nan_to_num(x), low, high)
        basis = natural(inner)
        if (beyond := np.flatnonzero(x != inner)).size:
            basis[beyond] += natural(inner[beyond], nu=1) * (x - inner)[beyond, None]
        return np.where(np.isfinite(x)[:, None], basis, x[:, None])


def transform_for(function: Any) -> Transform | None:
    """How to learn `function`, be it R's or patsy's; None if it has no state."""
    if function is poly or function is ns:
        return (Polynomial if function is poly else NaturalSpline)(function)
    return patsy_transform(function)
