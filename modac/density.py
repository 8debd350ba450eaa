"""The paper's step one: what a partition knows about the coefficients."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from modac import storage
from modac.design.spec import Spec
from modac.errors import DataError, FormatError, ModacError, OptionError, listing
from modac.fitting.studies.rounds import SiteMetadata
from modac.glm import Array, Quadratic, Solution, Totals, solve
from modac.glm.families import make_family
from modac.inference.effects.ratios import UNKNOWN, scale_of, scale_of_model
from modac.inference.tests.contrasts import by_name, read_contrasts
from modac.method.arguments import check_level, whole_number
from modac.method.densities import PartitionDensity, PartitionInfo
from modac.method.marginal import marginal
from modac.method.options import Options, check_options
from modac.results.density_summary import density_summary
from modac.sources.published.estimates import common_name, read_estimate, read_results
from modac.sources.published.tables import is_table_file, read_table
from modac.storage import files
from modac.tables.summaries import Summary


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceDensity:
    """One partition's Gaussian confidence density (the paper's eq. 4).

    It is immutable, its size depends on the number of coefficients alone, and it holds no rows.
    Get densities from `DistributedGLM.confidence_densities`, `from_estimate`, `from_results` or
    `load`, not from the constructor, and multiply them with `combine`.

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
        The number of rows used; 0 if that is not known.
    names : list of str
        The coefficients' names.
    label : hashable
        The partition's label. `with_label` gives another.

    Examples
    --------
    >>> import modac
    >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
    >>> model = modac.DistributedGLM.from_formula("y ~ .", data, "binomial", partitions=4)
    >>> density = model.confidence_densities()[0]
    >>> density.nobs, density.names
    (500, ['Intercept', 'x1', 'x2', 'x3'])
    """

    _spec: Spec
    _options: Options
    _sums: PartitionDensity
    _scale: float
    _round: int = 1
    _metadata: SiteMetadata | None = None
    _holds_its_plan: bool = True
    _also: tuple["ConfidenceDensity", ...] = ()

    @classmethod
    def from_estimate(
        cls,
        mean: Any,
        cov: Any = None,
        *,
        information: Any = None,
        names: Sequence[str] | None = None,
        label: Hashable = None,
        nobs: int | None = None,
        ratio: str | None = None,
    ) -> "ConfidenceDensity":
        """Make the density of an estimate from anywhere, such as a published table.

        Parameters
        ----------
        mean : float, array_like, Series or dict
            The coefficients. A ratio must be given as its logarithm.
        cov, information : float, array_like or DataFrame
            Their covariance, or else its inverse, which may be singular. A frame is matched by
            name.
        names : list of str, optional
            The coefficients' names, by which `combine` matches them. By default those of `mean`,
            or x1, x2 and so on.
        label : hashable, optional
            The study's or site's name. By default, `combine` numbers it by its place.
        nobs : int, optional
            The number of observations. It is only reported, and sets the degrees of freedom.
        ratio : str, optional
            What ``exp(coef)`` means, such as ``"hazard ratio"``, for tables and plots.

        Returns
        -------
        ConfidenceDensity

        Raises
        ------
        DataError
            If the matrix is not symmetric and positive definite, or a number is missing.

        Examples
        --------
        >>> trial = ConfidenceDensity.from_estimate({"vaccine": -0.89}, 0.57**2, label="Aronson")
        >>> trial.conf_int().round(2).to_numpy().tolist()
        [[-2.01, 0.23]]
        """
        try:
            columns, point, gram = read_estimate(mean, cov, information, names)
        except DataError as error:
            where = "" if label is None else f"Partition {listing([label])}: "
            raise DataError(f"{where}{error}") from None
        rows = 0 if nobs is None else whole_number("nobs", nobs, "a whole number, 1 or more", 1)
        constant = np.array([1.0 * (common_name(name) == "Intercept") for name in columns])
        spec = Spec(columns, "y", make_family("gaussian"), constant, external=str(ratio or UNKNOWN))
        options = check_options({"method": "meta", "scale": "partition"})
        sums = PartitionDensity(
            quadratic=Quadratic.plain(gram, point, 0.0),
            totals=Totals(rows, float(rows), weight=1.0),
            pearson=0.0,
            info=PartitionInfo(label, rows, 0, scale=1.0),
        )
        return cls(spec, options, sums, 1.0)

    @classmethod
    def from_results(cls, results: Any, label: Hashable = None) -> "ConfidenceDensity":
        """Make the density of any statsmodels fit, such as a Cox model or a GEE.

        Parameters
        ----------
        results : statsmodels results
            Their `params` and ``cov_params()`` are taken as they are, robust or not. Of a mixed
            model, the fixed effects are.
        label : hashable, optional
            As for `from_estimate`.

        Returns
        -------
        ConfidenceDensity

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> data = sm.datasets.spector.load_pandas().data
        >>> fit = sm.Logit.from_formula("GRADE ~ GPA", data).fit(disp=False)
        >>> ConfidenceDensity.from_results(fit, label="north").mean.round(2).to_dict()
        {'Intercept': -9.7, 'GPA': 2.84}
        """
        found = read_results(results)
        own = getattr(results, "_spec", None)
        scale = (
            scale_of(own)
            if isinstance(own, Spec)
            else scale_of_model(getattr(results, "model", None))
        )
        return cls.from_estimate(**found, label=label, ratio=scale)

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

    def with_label(self, label: Hashable) -> "ConfidenceDensity":
        """Give the same density under another label, by which results and messages will name it.

        Parameters
        ----------
        label : hashable
            Such as the name of a site or a study.

        Returns
        -------
        ConfidenceDensity
        """
        if not isinstance(label, Hashable):
            raise OptionError(f"A label must be text or a number, not a {type(label).__name__}.")
        sums = replace(self._sums, info=replace(self._sums.info, label=label))
        return replace(self, _sums=sums, _also=tuple(one.with_label(label) for one in self._also))

    def summary(self, alpha: float = 0.05, *, eform: bool = False) -> Summary:
        """Summarise what this partition alone says of the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        eform : bool
            Show ``exp(coef)``, such as odds ratios.

        Returns
        -------
        statsmodels Summary
        """
        limits = self.conf_int(alpha).set_axis(["lower", "upper"], axis=1)
        table = limits.assign(mean=self.mean, se=np.sqrt(np.diag(self.cov)))
        return density_summary(self._spec, self._sums.info, self.scale, table, alpha, eform)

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
        info = replace(sums.info, nuisance=nuisance, varying=None, calibration=None)
        spec = self._spec.of_contrasts(contrasts.matrix, labels)
        sums = replace(sums, quadratic=quadratic, info=info, cells=None)
        return replace(self, _spec=spec, _sums=sums, _holds_its_plan=False, _also=())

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
            A table, such as a ``.csv``, ``.txt`` or ``.xlsx`` file, is read as an estimate from
            elsewhere, with one row for each coefficient: its name, its estimate, and its row of
            the covariance.

        Returns
        -------
        ConfidenceDensity
        """
        if is_table_file(path):
            try:
                density = cls.from_estimate(**read_table(path))
            except ModacError as error:
                raise FormatError(f"{os.fspath(path)}: {error}") from None
            info = replace(density._sums.info, label=Path(path).stem)
            return replace(density, _sums=replace(density._sums, info=info))
        with files.reading(path, "density") as document:
            return _restored(document, trusted=False)

    def _document(self) -> Any:
        fields: dict[str, Any] = {
            "options": self._options,
            "density": self._sums,
            "metadata": self._metadata,
        }
        fields["also"] = tuple(one._document() for one in self._also)
        return storage.record("density").of(
            self._spec, scale=self._scale, round=self._round, **fields
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_density, (self._document().for_pickle(),)

    def __repr__(self) -> str:
        return (
            f"<ConfidenceDensity of partition {listing([self.label])}: {self.nobs:,} rows, "
            f"{len(self.names)} coefficients, alpha={self.alpha:.3g}, scale={self.scale:.4g}>"
        )

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def restore_density(document: dict[str, Any]) -> ConfidenceDensity:
    """Pickles name this function, so it must stay here."""
    return _restored(files.current(document, "density"), trusted=True)


def _restored(document: dict[str, Any], trusted: bool) -> ConfidenceDensity:
    record = storage.record("density").read(document)
    pairs = zip((record, *record.also), (document, *document.get("also", ())), strict=True)
    first, *others = (
        replace(ConfidenceDensity(*one.parts(trusted)), _holds_its_plan=files.holds_its_plan(raw))
        for one, raw in pairs
    )
    return replace(first, _also=tuple(others))
