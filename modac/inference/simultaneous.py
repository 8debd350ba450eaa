"""Intervals that hold together, and p-values adjusted for a whole group."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.multitest import multipletests

from modac.errors import OptionError
from modac.fitting.estimate import Estimate
from modac.inference.maxz import MaxZ
from modac.inference.wald import scheffe_radius, testable
from modac.method.arguments import check_level


def simultaneous(
    estimate: Estimate, contrast: Any, method: str, alpha: float, seed: int = 0
) -> pd.DataFrame:
    """See `DistributedGLMResults.simultaneous`."""
    contrasts, alpha = testable(estimate, contrast), check_level(alpha)
    root, use_t, df = (
        contrasts.matrix @ estimate.factor,
        estimate.options.use_t,
        estimate.df_inference,
    )
    value, se = contrasts.matrix @ estimate.solution.coef, np.linalg.norm(root, axis=1)
    if not (se > 0).all():
        raise OptionError("A row of H has no variance. Remove the rows that are zero.")
    z, root = (value - contrasts.values) / se, root / se[:, None]
    raw = 2 * estimate.distribution.sf(np.abs(z))
    key = str(method).lower().replace("é", "e").replace("-", "").replace("|", "")
    if key == "maxz":
        law = MaxZ(root, df if use_t else np.inf, seed)
        adjusted, reach = law.sf(np.abs(z)), law.isf(alpha)
    elif key == "scheffe":
        rank = int(np.linalg.matrix_rank(root, tol=1e-10))
        adjusted = stats.f.sf(z**2 / rank, rank, df) if use_t else stats.chi2.sf(z**2, rank)
        reach = scheffe_radius(estimate, rank, alpha)
    elif key in ("holm", "bonferroni"):
        adjusted = multipletests(raw, method=key)[1]
        reach = estimate.distribution.isf(alpha / 2 / len(raw))
    else:
        raise OptionError(
            f"method must be 'maxz', 'scheffe', 'holm' or 'bonferroni', not {method!r}."
        )
    tests = {
        "estimate": value,
        "se": se,
        "statistic": z,
        "pvalue": raw,
        "pvalue_adjusted": adjusted,
    }
    limits = {"lower": value - reach * se, "upper": value + reach * se}
    return pd.DataFrame(tests | limits, list(contrasts.labels))
