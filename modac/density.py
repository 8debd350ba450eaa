"""The paper's step one: what a partition knows about the coefficients."""

import html
import os
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from modac import storage
from modac.design.spec import Spec
from modac.errors import OptionError, listing
from modac.fitting.study import SiteMetadata
from modac.glm import Array, Solution, solve
from modac.inference.contrasts import by_name, read_contrasts
from modac.method.arguments import check_level
from modac.method.densities import PartitionDensity
from modac.method.marginal import marginal
from modac.method.options import Options
from modac.storage import files
from modac.tables.markup import without_math


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceDensity:
    """One partition's Gaussian confidence density (the paper's eq. 4).

    It is immutable, its size depends on the number of coefficients alone, and it holds no rows.
    Get densities from `DistributedGLM.confidence_densities` or `load`, not from the constructor,
    and multiply them with `combine`.

    Attributes
    ----------
    mean : Series
        The bias-corrected estimate (eq. 3); NaN where the partition cannot identify it.
    information : DataFrame
        ``X'WX / scale`` at the pilot. It may be singular.
    cov : DataFrame
        The inverse of the information; NaN in the rows and columns where `mean` is.
    pilot : Series
        The estimate that was corrected.
    alpha : float
        The lasso's penalty; NaN if none was fitted.
    scale : float
        The dispersion.
    nobs : int
        The number of rows used.
    names : list of str
        The coefficients' names.
    label : hashable
        The partition's label.
    """

    _spec: Spec
    _options: Options
    _sums: PartitionDensity
    _scale: float
    _round: int = 1
    _metadata: SiteMetadata | None = None
    _holds_its_plan: bool = True

    @cached_property
    def _solution(self) -> Solution:
        return solve(self._sums.quadratic)

    @property
    def names(self) -> list[str]:
        return list(self._spec.names)

    @property
    def label(self) -> Hashable:
        return self._sums.info.label

    @property
    def nobs(self) -> int:
        return self._sums.info.nobs

    @property
    def alpha(self) -> float:
        return self._sums.info.alpha

    @property
    def scale(self) -> float:
        return self._scale * self._sums.phi

    @property
    def pilot(self) -> pd.Series:
        return pd.Series(self._sums.quadratic.point, self.names, copy=True)

    @property
    def mean(self) -> pd.Series:
        solution = self._solution
        return pd.Series(np.where(solution.identified, solution.coef, np.nan), self.names)

    @property
    def information(self) -> pd.DataFrame:
        gram = self._sums.quadratic.uncentered().gram
        return pd.DataFrame((gram + gram.T) / (2 * self.scale), self.names, self.names)

    @property
    def cov(self) -> pd.DataFrame:
        solution = self._solution
        known = np.outer(solution.identified, solution.identified)
        cov = np.where(known, self.scale * solution.factor @ solution.factor.T, np.nan)
        return pd.DataFrame(cov, self.names, self.names)

    def logpdf(self, params: Any) -> float | Array:
        """Evaluate the log density.

        Where the information is singular the density is flat, and it is normalised over the
        coefficients that are not aliased.

        Parameters
        ----------
        params : array_like
            One vector of coefficients, or one per row. A Series or DataFrame is matched by name.

        Returns
        -------
        float or ndarray
        """
        points = by_name(params, self.names)
        if points.ndim < 2 and len(self.names) == 1 and points.size > 1:
            points = points[:, None]
        if np.atleast_1d(points).shape[-1] != len(self.names):
            raise OptionError(f"logpdf needs a value for each of {listing(self.names)}.")
        solution, quadratic = self._solution, self._sums.quadratic
        gaps = quadratic.to_centered((np.atleast_2d(points) - solution.coef).T)
        distance = np.einsum("ij,ij->j", gaps, quadratic.gram @ gaps) / self.scale
        volume = np.linalg.slogdet(solution.factor[~solution.aliased])[1]
        values = -0.5 * (distance + solution.rank * np.log(2 * np.pi * self.scale)) - volume
        return values if points.ndim == 2 else float(values[0])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the partition's own confidence interval for each coefficient.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        reach = (
            stats.norm.isf(check_level(alpha) / 2)
            * np.sqrt(self.scale)
            * self._solution.unscaled_se
        )
        return pd.DataFrame({0: self.mean - reach, 1: self.mean + reach})

    def marginal(self, contrast: Any) -> "ConfidenceDensity":
        """Give the density of ``H beta``, with all else integrated out (the paper's eq. 5).

        Parameters
        ----------
        contrast : array_like, DataFrame, str or list of str
            H, of full row rank: a matrix, a frame whose columns are coefficients, names of
            coefficients or terms, or expressions such as ``"a - b"``.

        Returns
        -------
        ConfidenceDensity
        """
        contrasts = read_contrasts(contrast, self._spec).independent()
        if contrasts.values.any():
            raise OptionError("A marginal density is of H beta alone. Leave out the constants.")
        if self._round > 1:
            raise OptionError(
                "A later round's pilot is shared in all its terms. Use varying= in the plan."
            )
        if self._sums.sandwich is not None or self._sums.sketch is not None:
            raise OptionError(
                "A marginal would lose the density's curvature sketch or robust covariance. Make "
                "the densities without, or let other terms differ with varying=."
            )
        sums, labels = self._sums, contrasts.labels
        quadratic, rank = marginal(sums.quadratic, self._solution, contrasts.matrix)
        quadratic = quadratic.at(contrasts.matrix @ sums.quadratic.point)
        nuisance = sums.info.nuisance + self._solution.rank - rank
        info = replace(sums.info, nuisance=nuisance, varying=None)
        spec = self._spec.of_contrasts(contrasts.matrix, labels)
        sums = replace(sums, quadratic=quadratic, info=info, cells=None)
        return replace(self, _spec=spec, _sums=sums, _holds_its_plan=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the density as JSON, exactly and atomically.

        Parameters
        ----------
        path : str or path
        """
        files.write(path, self._document().for_file())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "ConfidenceDensity":
        """Read a density that `save` wrote. Nothing in the file is unpickled or evaluated.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        ConfidenceDensity
        """
        with files.reading(path, "density") as document:
            return _restored(document, trusted=False)

    def _document(self) -> Any:
        fields = {"options": self._options, "density": self._sums, "metadata": self._metadata}
        return storage.record("density").of(
            self._spec, scale=self._scale, round=self._round, **fields
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_density, (self._document().for_pickle(),)

    def _table(self) -> pd.DataFrame:
        limits, error = self.conf_int(), np.sqrt(np.diag(self.cov))
        estimates = {"pilot": self.pilot, "mean": self.mean, "std err": error}
        return pd.DataFrame(estimates | {"[0.025": limits[0], "0.975]": limits[1]})

    def __repr__(self) -> str:
        return (
            f"<ConfidenceDensity of partition {listing([self.label])}: {self.nobs:,} rows, "
            f"{len(self.names)} coefficients, alpha={self.alpha:.3g}, scale={self.scale:.4g}>"
        )

    def _repr_html_(self) -> str:
        table = self._table().to_html(max_rows=40, float_format="{:.4g}".format)
        return without_math(f"<p>{html.escape(repr(self)[1:-1])}</p>\n{table}")


def restore_density(document: dict[str, Any]) -> ConfidenceDensity:
    """Pickles name this function, so it must stay here."""
    return _restored(files.current(document, "density"), trusted=True)


def _restored(document: dict[str, Any], trusted: bool) -> ConfidenceDensity:
    parts: Any = storage.record("density").read(document).parts(trusted)
    return replace(ConfidenceDensity(*parts), _holds_its_plan=files.holds_its_plan(document))
