"""A joint confidence region."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from modac.errors import OptionError, UnavailableError
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.levels import joint_doubt
from modac.fitting.warnings.testability import Obstacle, joint_root, warn_of_untestable
from modac.glm import Array
from modac.inference.tests.contrasts import by_name
from modac.inference.tests.wald import read_hypothesis, scheffe_radius, warn_of_doubts
from modac.method.arguments import check_level


@dataclass(frozen=True, eq=False)
class ConfidenceRegion:
    """The ellipsoid of all q with ``(q - center)' inv(cov) (q - center) <= radius**2``.

    Attributes
    ----------
    center : Series
        The estimate of ``H beta``.
    cov : DataFrame
        Its covariance; NaN if the hypothesis cannot be tested.
    radius : float
    alpha : float
        One minus the coverage.
    """

    center: pd.Series
    _root: Array = field(repr=False)
    radius: float
    alpha: float

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._root @ self._root.T, self.center.index, self.center.index)

    def contains(self, values: Any) -> Any:
        """Say whether points lie in the region.

        Parameters
        ----------
        values : array_like
            One value of ``H beta``, or one in each row. A Series or DataFrame is matched by name.

        Returns
        -------
        bool or ndarray of bool
        """
        if np.isnan(self._root).any():
            raise UnavailableError("This hypothesis cannot be tested, so it has no region.")
        points = by_name(values, list(self.center.index))
        if points.ndim and points.shape[-1] != len(self.center):
            raise OptionError(f"A point needs {len(self.center)} values, one for each row of H.")
        gaps = np.atleast_2d(points - self.center.to_numpy())
        inside = (
            np.linalg.norm(linalg.solve_triangular(self._root, gaps.T, lower=True), axis=0)
            <= self.radius
        )
        return inside if points.ndim == 2 else bool(inside[0])

    def bounds(self) -> pd.DataFrame:
        """Give the region's extent along each axis, which are Scheffé's intervals.

        Returns
        -------
        DataFrame
            With columns lower and upper.
        """
        reach = self.radius * np.linalg.norm(self._root, axis=1)
        return pd.DataFrame({"lower": self.center - reach, "upper": self.center + reach})

    def boundary(self, points: int = 200) -> pd.DataFrame:
        """Trace the edge of a region in two dimensions.

        Parameters
        ----------
        points : int

        Returns
        -------
        DataFrame
            One point in each row; the last repeats the first.
        """
        if len(self.center) != 2:
            raise OptionError(f"An ellipse needs exactly two rows in H, not {len(self.center)}.")
        angle = np.linspace(0, 2 * np.pi, points)
        edge = self.radius * self._root @ np.stack([np.cos(angle), np.sin(angle)])
        return pd.DataFrame(edge.T + self.center.to_numpy(), columns=self.center.index)


def conf_region(estimate: Estimate, contrast: Any, alpha: float) -> ConfidenceRegion:
    """All values of ``H beta`` that the Wald test would not reject."""
    hypothesis, alpha = read_hypothesis(estimate, contrast).independent(), check_level(alpha)
    rows, use_t = hypothesis.matrix, estimate.options.use_t
    values = np.where(estimate.defined(rows), rows @ estimate.solution.coef, np.nan)
    root = joint_root(estimate, rows)
    if isinstance(root, Obstacle):
        warn_of_untestable(estimate, [hypothesis.title], np.array([root]))
        root = np.full((len(rows), len(rows)), np.nan)
    else:
        doubt = joint_doubt(estimate, rows, use_t)
        warn_of_doubts([hypothesis.title], [doubt])
    center = pd.Series(values, list(hypothesis.labels))
    return ConfidenceRegion(center, root, scheffe_radius(estimate, len(rows), alpha), alpha)
