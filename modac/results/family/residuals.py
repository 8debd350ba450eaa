"""The residuals of the rows in memory, as statsmodels defines them."""

from typing import Literal

import numpy as np
import pandas as pd

from modac.glm import Array
from modac.results.family.fitted_model import FittedModel


def residuals(
    model: FittedModel,
    kind: Literal["response", "working", "pearson", "deviance", "anscombe"],
    scale: float = 1.0,
) -> pd.Series | Array:
    """Give one kind of residual. Only Anscombe's is divided by the root of `scale`."""
    loss = model.spec.loss
    rows = model.in_memory("A residual").rows
    design = model.rows()
    eta = model.linear_predictor(design)
    y, mu = rows.y, loss.mean(eta)
    # The weight of one observation: a frequency weight repeats a residual, and does not enlarge it.
    weights = np.divide(rows.weights, rows.counts, out=np.zeros(len(rows)), where=rows.weights > 0)

    with np.errstate(all="ignore"):
        if kind == "response":
            # With binomial counts y is a proportion, and the residual is a number of successes.
            values = y - mu if rows.trials is None else (y - mu) * rows.trials
        elif kind == "working":
            values = (y - mu) / loss.link.inverse_deriv(eta)
        elif kind == "anscombe":
            values = loss.family.resid_anscombe(y, mu, weights, scale)
        else:
            terms = loss.terms(eta, y)
            squares = terms.pearson if kind == "pearson" else terms.deviance
            squares = np.maximum(squares, 0)  # rounding can take a perfect fit below 0
            values = np.sign(y - mu) * np.sqrt(weights * squares)
    return values if design.index is None else pd.Series(values, design.index)
