"""statsmodels' own GLM and its results on rows in memory, for the tools that need every row."""

import copy
from collections import OrderedDict
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper

from modac.design.design import Design
from modac.design.encoding.checks import ROLES
from modac.design.spec import Spec
from modac.fitting.estimate import Estimate
from modac.glm import Array
from modac.sources.memory.source import MemorySource


def role_of(source: MemorySource, role: str) -> Array | None:
    """The kept rows' values as they were given. An offset includes the formula's own."""
    if role != "offset":
        return source.roles[role][source.keep] if role in source.roles else None
    exposure = role_of(source, "exposure")
    offset = source.rows.offset - (0.0 if exposure is None else np.log(exposure))
    return offset if role in source.roles or offset.any() else None


def _frame(design: Design, source: MemorySource) -> pd.DataFrame:
    """The rows that are used. Text declares its levels, so that other packages find the same."""
    frame = source.tables.whole()[source.keep].copy(deep=False)
    for code in design.predictors:
        expression, levels = design.expressions[code], design.factors[code].levels
        for name in expression.columns:
            if pd.api.types.infer_dtype(frame[name]) == "string":
                is_own = levels and not expression.is_typed
                frame[name] = pd.Categorical(frame[name], levels if is_own else None)
    return frame


class _SomeColumns:
    """A factor in patsy's protocol, whose values are the columns of `term` in the mask `kept`."""

    origin = None

    def __init__(self, term: patsy.DesignInfo, kept: Array) -> None:
        self._term, self._kept = term, kept

    def name(self) -> str:
        return str(self._term.term_names[0])

    def eval(self, state: Any, data: Any) -> Array:
        frame = pd.DataFrame(data).reset_index(drop=True)
        (built,) = patsy.build_design_matrices([self._term], frame, return_type="dataframe")
        return built.reindex(frame.index).to_numpy()[:, self._kept]  # NaN where patsy dropped a row


def _design_info(design: Design, kept: Array) -> patsy.DesignInfo:
    """patsy's description of the columns in the mask `kept`, by which statsmodels predicts."""
    whole, layout = design.info, design.layout
    is_used = np.ones(len(kept), dtype=bool) if layout.kept is None else layout.kept.copy()
    is_used[is_used] = kept
    if is_used.all():
        return whole
    factors: dict[Any, patsy.FactorInfo] = {}
    codings = OrderedDict()
    for term, span in whole.term_slices.items():
        if is_used[span].all():
            codings[term] = whole.term_codings[term]
            factors |= {factor: whole.factor_infos[factor] for factor in term.factors}
        elif width := int(is_used[span].sum()):
            part = _SomeColumns(whole.subset([term.name()]), is_used[span])
            codings[patsy.Term([part])] = [patsy.SubtermInfo([part], {}, width)]
            factors[part] = patsy.FactorInfo(part, "numerical", {}, num_columns=width)
    return patsy.DesignInfo(list(compress(whole.column_names, is_used)), factors, codings)


def stock_model(spec: Spec, source: MemorySource, kept: Array | None = None) -> GLM:
    """With the columns in the mask `kept`, or else with all."""
    rows, index = source.rows, source.index[source.keep]
    kept = np.ones(len(spec.columns), dtype=bool) if kept is None else kept
    endog: Any = pd.Series(rows.y, index, name=spec.response)
    if rows.trials is not None:
        counts = np.column_stack([rows.y, 1 - rows.y]) * rows.trials[:, None]
        endog = pd.DataFrame(counts, index, ["successes", "failures"])
    exog = pd.DataFrame(rows.x.dense()[:, kept], index, np.array(spec.columns)[kept].tolist())
    roles = {role: role_of(source, role) for role in ROLES}
    data = (endog, exog) if spec.labelled else (endog.to_numpy(), exog.to_numpy())
    # statsmodels warns of a link that can leave the family's range. modac's fit keeps within it.
    family = copy.deepcopy(spec.family)
    family.safe_links = [type(family.link)]
    model = GLM(*data, family, **roles)
    model.data.xnames, model.data.ynames = list(exog.columns), spec.response
    if spec.design is not None:
        model.formula, model.data.frame = spec.design.formula.text, _frame(spec.design, source)
        model.data.model_spec = model.data.design_info = _design_info(spec.design, kept)
    return model


def stock_results(estimate: Estimate, source: MemorySource) -> GLMResultsWrapper:
    """Nothing is fitted again. Aliased columns are left out, since one NaN would spoil all."""
    solution, options, cov = estimate.solution, estimate.options, estimate.covariance.matrix
    kept = ~solution.aliased
    model = stock_model(estimate.spec, source, kept)
    model.scaletype, model.scale = estimate.scale, estimate.scale
    model.df_resid, model.df_model = estimate.df_resid, estimate.parameters - 1
    normalized = solution.factor[kept] @ solution.factor[kept].T
    results = GLMResults(
        model, solution.coef[kept], normalized, estimate.scale, use_t=options.use_t
    )
    results.cov_params_default = cov[np.ix_(kept, kept)]
    results.cov_type = (estimate.given or options).cov_type
    results.df_resid_inference, results.converged = (
        estimate.df_inference,
        estimate.convergence.converged,
    )
    results.method, results.fit_history = options.method, {"iteration": estimate.convergence.rounds}
    return GLMResultsWrapper(results)
