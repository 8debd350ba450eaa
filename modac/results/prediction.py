"""Predictions on new rows, and on those of the fit where they are in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base._prediction_inference import PredictionResultsBase, PredictionResultsMean
from statsmodels.genmod.families import links

from modac.design.design import require_columns
from modac.design.matrix import dense_matrix
from modac.design.rowcheck import numbers
from modac.errors import AliasWarning, DataError, OptionError, UnavailableError, listing, warn
from modac.glm import Array
from modac.glm.nuisance import VaryingFit
from modac.glm.solution import without_noise
from modac.glm.sparse import dense
from modac.results.base import ResultsBase
from modac.sources.arrays import design_matrix
from modac.sources.frames import as_frame, is_table
from modac.sources.labels import label_codes, per_row
from modac.sources.lazy import LazySource
from modac.sources.memory import MemorySource


@dataclass(frozen=True)
class _NewRows:
    """`x` is NaN in a row that lacks a value. `labels` are partitions, for varying terms."""

    x: Array
    offset: Array
    index: pd.Index | None
    labels: pd.Series | None = None
    fitted: bool = False


class _Linear(PredictionResultsBase):
    """The linear predictor, under the names that statsmodels' GLM gives it."""

    @property
    def predicted_mean(self) -> Array:
        return self.predicted

    @property
    def se_mean(self) -> Array:
        return self.se


class _Mean(PredictionResultsMean):
    def conf_int(self, method: str = "endpoint", alpha: float = 0.05, **kwds: Any) -> Array:
        link = self.link
        if method == "endpoint" and isinstance(link, links.Power | links.NegativeBinomial):
            ends, eta = self.linpred.conf_int(alpha=alpha), self.linpred.predicted[:, None]
            if getattr(link, "power", None) != 1:
                # The inverse link breaks or turns at 0, so the interval ends there.
                ends = np.where(ends * eta < 0, np.copysign(0.0, eta), ends)
            with np.errstate(all="ignore"):
                limits = link.inverse(ends)
            if isinstance(link, links.NegativeBinomial):
                limits = np.where(ends == 0, np.copysign(np.inf, -eta), limits)
        else:
            limits = super().conf_int(method, alpha, **kwds)
        return np.sort(limits, axis=1)  # a decreasing link turns them round


class _Predicted(_Mean):
    summary_frame = PredictionResultsBase.summary_frame


class Predictions(ResultsBase):
    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Any:
        """Predict the mean.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New data with the formula's columns; for a model of arrays, a design matrix. By
            default the rows of the fit, if they are in memory.
        transform : bool
            If False, `exog` is a design matrix even though the model has a formula.
        offset, exposure : str, float or array_like, optional
            By default, the columns of `exog` that the model was built with. A model that got
            them as arrays needs them here.
        which : {"mean", "linear"}
            The mean, or the linear predictor.

        Returns
        -------
        Series or ndarray
            NaN for a row with a missing value, or one that aliased coefficients leave open.

        Raises
        ------
        DataError
            If a factor has a level that the fit did not see.
        """
        rows = self._new_rows(exog, transform, offset, exposure)
        eta = self._linear(rows)
        values = eta if _is_linear(which) else self._spec.loss.mean(eta)
        return values if rows.index is None else pd.Series(values, rows.index)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means, for data in memory."""
        return self.predict()

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        which: str | None = None,
        *,
        row_labels: Any = None,
    ) -> Any:
        """Predict the mean, with standard errors and confidence intervals.

        Parameters
        ----------
        exog, exposure, offset, transform
            As for `predict`.
        which : {"mean", "linear"}, optional
            The mean, whose intervals are mapped from the linear predictor's; or that predictor.
            As in statsmodels, giving `which` changes the names in ``summary_frame()``.
        row_labels : array_like, optional
            Labels for the rows of ``summary_frame()``.

        Returns
        -------
        statsmodels prediction results
        """
        factor, link = self._factor, self._spec.loss.link
        if self._spec.varying:
            raise UnavailableError("get_prediction is not offered with varying terms. Use predict.")
        rows = self._new_rows(exog, transform, offset, exposure)
        eta = self._linear(rows)
        variance = np.where(np.isnan(eta), np.nan, np.linalg.norm(rows.x @ factor, axis=1) ** 2)
        labels = rows.index if row_labels is None else row_labels
        common = {
            "df": self._estimate.df_inference,
            "dist": "t" if self.use_t else "norm",
            "row_labels": labels,
        }
        linear = _Linear(eta, variance, **common)
        if which is not None and _is_linear(which):
            return linear
        with np.errstate(all="ignore"):
            mean, variance = link.inverse(eta), link.inverse_deriv(eta) ** 2 * variance
        kind = _Mean if which is None else _Predicted
        return kind(mean, variance, self.scale, linpred=linear, link=link, **common)

    def _linear(self, rows: _NewRows) -> Array:
        spec, solution = self._spec, self._estimate.solution
        if not spec.varying:
            eta = rows.x @ solution.coef + rows.offset
            open_ = (
                np.zeros(len(eta), bool)
                if rows.fitted
                else ~solution.estimable(np.nan_to_num(rows.x))
            )
        else:
            x, eta = dense(rows.x), np.full(len(rows.offset), np.nan)
            open_ = np.zeros(len(eta), dtype=bool)
            for fit, members in self._by_partition(rows):
                shared, own = x[np.ix_(members, spec.shared)], x[np.ix_(members, ~spec.shared)]
                eta[members] = (
                    shared @ solution.coef
                    + own @ (fit.base - fit.slope @ solution.coef)
                    + rows.offset[members]
                )
                if not rows.fitted:
                    # Its own terms move with the shared ones, and may absorb an aliased one.
                    leak = (shared - own @ fit.slope) @ solution.null
                    leak = without_noise(
                        leak, (np.abs(shared) + np.abs(own @ fit.slope)) @ np.abs(solution.null)
                    )
                    open_[members] = leak.any(axis=1) | own[:, ~fit.identified].any(axis=1)
        if (open_ := open_ & ~np.isnan(eta)).any():
            unknown = listing(spec.pick(solution.aliased)) or "a partition's own terms"
            warn(
                f"{open_.sum():,} predictions are NaN: they depend on {unknown}, which the fit "
                "could not estimate.",
                AliasWarning,
            )
            eta[open_] = np.nan
        return eta

    def _by_partition(self, rows: _NewRows) -> list[tuple[VaryingFit, Array]]:
        if rows.labels is None:
            raise UnavailableError(
                "With varying terms, predict needs each row's partition: build the model with "
                "partitions=<column>, and include that column in the new data."
            )
        fits = {info.label: info.varying for info in self._estimate.combined.infos if info.varying}
        codes, labels = label_codes(rows.labels)
        if unknown := [label for label in labels if label not in fits]:
            raise DataError(
                f"The fit has no partition {listing(unknown)}, so its own terms are unknown."
            )
        return [
            (fits[labels[code]], members)
            for code, members in pd.Series(codes).groupby(codes).indices.items()
            if code >= 0
        ]

    def _new_rows(self, exog: Any, transform: bool, offset: Any, exposure: Any) -> _NewRows:
        spec = self._spec
        if spec.contrasts:
            raise UnavailableError("Results about H beta alone cannot predict.")
        if exog is None:
            if offset is not None or exposure is not None:
                raise OptionError("offset and exposure belong to new data. Pass exog too.")
            return self._fitted_rows()
        formula = spec.design is not None and transform
        frame = _as_table(exog, spec.columns, formula)
        if formula:
            x = self._build(frame)
        else:
            x = design_matrix(exog if frame is None else frame, spec.columns)
        if np.isinf(x).any():
            column = spec.columns[int(np.isinf(x).any(axis=0).argmax())]
            raise DataError(f"{column!r} has an infinite value in the new data. Correct it.")
        index = None if frame is None else frame.index
        total = np.zeros(len(x))
        if spec.design is not None and (written := spec.design.formula.offsets):
            if formula:
                total += sum(v[:, 0] for v in spec.design.encode(frame, written).values())
            elif offset is None:
                raise DataError(f"A design matrix does not hold {listing(written)}. Pass offset=.")
            if np.isinf(total).any():
                raise DataError(f"{listing(written)} is infinite in the new data. Correct it.")
        for role, given in (("offset", offset), ("exposure", exposure)):
            total += self._shift(role, given, frame, len(x))
        labels = None if frame is None else frame.get(spec.partition_column)
        return _NewRows(x, total, index, labels)

    def _build(self, frame: Any) -> Array:
        design = self._spec.design
        assert design is not None
        if frame is None:
            raise DataError(
                "A model with a formula predicts from a DataFrame or a dict. For a design matrix, "
                "pass transform=False."
            )
        encoded = design.encode(frame, design.predictors, fitted=True)
        x = dense_matrix(design, encoded, len(frame))[0]
        for values in encoded.values():
            x[values < 0 if values.ndim == 1 else np.isnan(values).any(axis=1)] = np.nan
        return x

    def _shift(self, role: str, given: Any, frame: pd.DataFrame | None, n: int) -> Any:
        """What an offset or an exposure adds to the linear predictor."""
        spec = self._spec
        if given is None and role not in spec.roles:
            return 0.0
        if role == "exposure" and not spec.loss.log_link:
            raise OptionError("exposure needs the log link. With another link, use offset.")
        given = spec.roles[role] if given is None else given
        if given is None or (isinstance(given, str) and (frame is None or given not in frame)):
            column = f"add the column {given!r} or " if given else ""
            raise DataError(
                f"The model has an {role}, so for new data {column}pass {role}=; "
                f"{role}={int(role == 'exposure')} leaves it out."
            )
        if isinstance(given, str) and frame is not None:
            require_columns(frame, [given])
            given = frame[given]
        elif np.ndim(given):
            given = per_row(given, role, n, None if frame is None else frame.index)
        values = numbers(given, role)
        if np.isinf(values).any() or (role == "exposure" and (values <= 0).any()):
            raise DataError(f"The {role} must be finite{' and positive' * (role == 'exposure')}.")
        return np.log(values) if role == "exposure" else values

    def _held(self) -> MemorySource:
        source = self._problem and self._problem.source
        if isinstance(source, LazySource) and (source.named or not self._spec.varying):
            source = source.held()
        if not isinstance(source, MemorySource):
            raise UnavailableError(
                "These results hold no rows, and so no fitted values or residuals. Predict for "
                "new data."
            )
        return source

    def _fitted_rows(self) -> _NewRows:
        source, labels = self._held(), None
        if self._spec.varying:
            dealt = source.dealt(self._estimate.options.seed)
            labels = pd.Series(list(dealt.labels), dtype=object).iloc[dealt.codes]
        return _NewRows(source.rows.x, source.rows.offset, source.index[source.keep], labels, True)

    def _residuals(self, kind: str) -> pd.Series:
        rows, fitted = self._held().rows, self._fitted_rows()
        eta = self._linear(fitted)
        gap, terms = rows.y - self._spec.loss.mean(eta), self._spec.loss.terms(eta, rows.y)
        if kind == "response":
            return pd.Series(gap * (1 if rows.trials is None else rows.trials), fitted.index)
        weights = np.divide(
            rows.weights, rows.counts, out=np.zeros(len(rows)), where=rows.weights > 0
        )
        return pd.Series(
            np.sign(gap) * np.sqrt(weights * np.maximum(getattr(terms, kind), 0)), fitted.index
        )

    @property
    def resid_response(self) -> pd.Series:
        """The response minus its fitted mean, for data in memory."""
        return self._residuals("response")

    @property
    def resid_pearson(self) -> pd.Series:
        """Pearson's residuals, for data in memory."""
        return self._residuals("pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """The deviance residuals, for data in memory."""
        return self._residuals("deviance")


def _as_table(exog: Any, columns: tuple[str, ...], formula: bool) -> pd.DataFrame | None:
    """New data with named columns as a frame; None for a bare array."""
    if isinstance(exog, pd.Series):
        if not formula and len(columns) == 1:
            return exog.to_frame(columns[0])
        is_row = exog.index.inferred_type == "string"
        return pd.DataFrame([exog.to_dict()], [exog.name]) if is_row else exog.to_frame()
    if isinstance(exog, Mapping):
        return pd.DataFrame(exog if any(np.ndim(v) for v in exog.values()) else [exog])
    return as_frame(exog) if is_table(exog) else None


def _is_linear(which: str) -> bool:
    if which not in ("mean", "linear"):
        raise OptionError(f"which must be 'mean' or 'linear', not {which!r}.")
    return which == "linear"
