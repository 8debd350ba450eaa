"""Estimates that were made elsewhere: numbers, or another package's results."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from modac.errors import DataError, OptionError, listing
from modac.glm import Array

_STATA_PART = r"(?:(\d+)(?:bn)?|c)\.([^\W\d]\w*)"


def common_name(name: str) -> str:
    """What R's, Stata's and patsy's names for one coefficient share: ``sexM``, ``C(sex)[T.M]``.

    Stata's ``2.stage#c.age`` is R's ``stage2:age``.
    """
    if name.lower() in ("(intercept)", "intercept", "const", "_cons"):
        return "Intercept"
    if re.fullmatch(rf"{_STATA_PART}(#{_STATA_PART})*", name):
        name = re.sub(_STATA_PART, lambda part: part[2] + (part[1] or ""), name).replace("#", ":")
    name = re.sub(r"\b(?:C|factor|as\.factor)\(([\w.]+)(?:,[^\[\]]*)?\)", r"\1", name)
    name = re.sub(r"\[T\.(-?\d+)\.0\]", r"\1", name.replace("np.", ""))
    name = re.sub(r"\[T\.(True|False)\]", lambda match: match[1].upper(), name)
    return re.sub(r"\[T\.([^\]]*)\]", r"\1", name).replace(" ", "")


def read_estimate(
    mean: Any, cov: Any, information: Any, names: Sequence[str] | None
) -> tuple[tuple[str, ...], Array, Array]:
    """The names, the mean and the information."""
    if (cov is None) == (information is None):
        raise OptionError("Give either cov or information, and not both.")
    what, matrix = ("information", information) if cov is None else ("cov", cov)
    mean = pd.Series(mean) if isinstance(mean, Mapping) else mean
    values = np.atleast_1d(_numbers(mean, "mean"))
    if values.ndim != 1 or not len(values):
        raise DataError(f"mean must be a vector of coefficients, but has shape {values.shape}.")
    labelled = [one for one in (mean, matrix) if _has_names(one)]
    own = list(labelled[0].axes[-1]) if labelled else None
    if names is None:
        names = own or [f"x{j + 1}" for j in range(len(values))]
    names = tuple(map(str, [names] if isinstance(names, str) else names))
    if not len(set(names)) == len(names) == len(values):
        raise DataError(f"The {len(values)} coefficients need as many different names.")
    if own and set(own) == set(names):
        values = _numbers(mean[list(names)], "mean") if _has_names(mean) else values
        own = list(names)
    if _has_names(matrix) and isinstance(matrix, pd.DataFrame):
        rows = matrix.index if matrix.index.inferred_type == "string" else matrix.columns
        if not sorted(rows) == sorted(matrix.columns) == sorted(own or ()):
            raise DataError(
                f"{what} has the rows {listing(rows)} and the columns {listing(matrix.columns)}, "
                f"but the coefficients are {listing(own or ())}."
            )
        matrix = matrix.set_axis(rows).loc[own, own]
    matrix = _numbers(matrix, what)
    matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
    if matrix.shape != (len(names),) * 2:
        raise DataError(
            f"{what} must be a {len(names)} by {len(names)} matrix, but has shape {matrix.shape}. "
            "Standard errors alone serve for one coefficient at a time, as cov=se**2."
        )
    matrix = _mirrored(matrix)
    if (lost := ~(np.isfinite(values) & np.isfinite(np.diag(matrix)))).any():
        raise DataError(
            f"The estimate or {what} of {listing(np.array(names)[lost].tolist())} is missing or "
            "infinite. Fit the model without that term, and combine on the others with contrast=."
        )
    if len(gaps := np.argwhere(~np.isfinite(matrix))):
        raise DataError(
            f"{what} is missing or infinite between {listing(names[j] for j in gaps[0])}. Give the "
            "whole matrix, or one whole triangle of it."
        )
    return names, values, _information(matrix, what, names)


def _mirrored(matrix: Array) -> Array:
    """The whole matrix, where only one of each two opposite entries is given, as Stata lists it."""
    return np.where(np.isnan(matrix), matrix.T, matrix)


def _has_names(values: Any) -> bool:
    is_pandas = isinstance(values, pd.Series | pd.DataFrame)
    return is_pandas and values.axes[-1].inferred_type == "string"


def _numbers(values: Any, what: str) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{what} must hold numbers only.") from None


def _information(matrix: Array, what: str, names: Sequence[str]) -> Array:
    """Judge the matrix as a correlation matrix, so that the coefficients' units do not matter."""
    is_cov, diagonal = what == "cov", np.diag(matrix)
    kind = "a covariance" if is_cov else "an information matrix"
    if (bad := (diagonal < 0) | (is_cov & (diagonal == 0))).any():
        culprits = listing(np.array(names)[bad].tolist())
        raise DataError(f"{what} is not {kind}: its diagonal is not positive for {culprits}.")
    size = np.sqrt(np.where(diagonal > 0, diagonal, 1e-280))
    scaled = matrix / size / size[:, None]
    if np.abs(scaled - scaled.T).max() > 1e-6:
        raise DataError(f"{what} is not {kind}: it is not symmetric. Give the whole matrix.")
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if values[0] < (1e-13 if is_cov else -1e-10) * values[-1]:
        raise DataError(
            f"{what} is not {kind}: it is not positive {'' if is_cov else 'semi-'}definite. Give "
            "it with all its digits, and from a fit without aliased columns."
        )
    if not is_cov:
        return (matrix + matrix.T) / 2
    root = vectors / np.sqrt(values) / size[:, None]
    return root @ root.T


def read_results(results: Any) -> dict[str, Any]:
    """The `mean`, `cov`, `names` and `nobs` of statsmodels' results, or of any like them."""
    if not hasattr(results, "params") or not hasattr(results, "cov_params"):
        raise OptionError(
            f"from_results takes the results of a fit, with params and cov_params, not "
            f"{type(results).__name__}."
        )
    model, params = getattr(results, "model", None), results.params
    if np.ndim(params) != 1:
        raise OptionError("These results have several equations. Pass one to from_estimate.")
    names = list(params.index) if _has_names(params) else list(getattr(model, "exog_names", ()))
    # A mixed model's further parameters are its variances.
    count = len(getattr(results, "fe_params", params))
    names = [*names, *(f"x{j + 1}" for j in range(len(names), count))][:count]
    cov = np.asarray(results.cov_params())[:count, :count]
    nobs = getattr(results, "nobs", None) or len(getattr(model, "endog", ()))
    return {
        "mean": np.asarray(params)[:count],
        "cov": cov,
        "names": names,
        "nobs": int(nobs) or None,
    }
