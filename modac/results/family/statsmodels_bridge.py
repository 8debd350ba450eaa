"""statsmodels' own GLM and its results on rows in memory, for the tools that need every row."""

import copy
from collections import OrderedDict
from collections.abc import Mapping
from itertools import compress

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper

from modac.design.design import Design
from modac.design.encoding.checks import ROLES
from modac.design.spec import Spec
from modac.fitting.estimate import Estimate
from modac.glm import Array
from modac.sources.memory.source import MemorySource


def role_values(source: MemorySource, role: str) -> Array | None:
    """Give the offset, the exposure or the weights of the rows that are used, or None.

    The offset includes the formula's ``offset()`` terms, and not the exposure.
    """
    if role != "offset":
        return source.roles[role][source.keep] if role in source.roles else None
    exposure = role_values(source, "exposure")
    offset = source.rows.offset - (0.0 if exposure is None else np.log(exposure))
    return offset if role in source.roles or offset.any() else None


def statsmodels_model(spec: Spec, source: MemorySource, kept: Array | None = None) -> GLM:
    """Build statsmodels' GLM of the columns in the mask `kept`, or by default of all."""
    if kept is None:
        kept = np.ones(len(spec.columns), dtype=bool)
    rows = source.rows
    index = source.index[source.keep]
    names = list(compress(spec.columns, kept))
    exog = pd.DataFrame(rows.x.dense()[:, kept], index, names)
    if rows.trials is None:
        endog = pd.Series(rows.y, index, name=spec.response)
    else:
        counts = np.column_stack([rows.y, 1 - rows.y]) * rows.trials[:, None]
        endog = pd.DataFrame(counts, index, ["successes", "failures"])
    if not spec.labelled:
        endog, exog = endog.to_numpy(), exog.to_numpy()

    # statsmodels warns of a link that can leave the family's range. modac's fit keeps within it.
    family = copy.deepcopy(spec.family)
    family.safe_links = [type(family.link)]
    roles = {role: role_values(source, role) for role in ROLES}
    model = GLM(endog, exog, family, **roles)
    model.data.xnames = names
    model.data.ynames = spec.response
    if spec.design is not None:
        model.formula = spec.design.formula.text
        model.data.frame = _frame(spec.design, source)
        model.data.model_spec = model.data.design_info = _design_info(spec.design, kept)
    return model


def statsmodels_results(estimate: Estimate, source: MemorySource) -> GLMResultsWrapper:
    """Put the estimate into statsmodels' results, without fitting again.

    Aliased columns are left out, since one NaN would spoil all of statsmodels' tests.
    """
    solution, options = estimate.solution, estimate.options
    cov = estimate.covariance.matrix
    kept = ~solution.aliased

    model = statsmodels_model(estimate.spec, source, kept)
    model.scaletype = model.scale = estimate.scale
    model.df_resid = estimate.df_resid
    model.df_model = estimate.parameters - 1

    normalized_cov = solution.factor[kept] @ solution.factor[kept].T
    results = GLMResults(
        model, solution.coef[kept], normalized_cov, estimate.scale, use_t=options.use_t
    )
    results.cov_params_default = cov[np.ix_(kept, kept)]
    results.cov_type = options.cov_type if estimate.given is None else estimate.given.cov_type
    results.df_resid_inference = estimate.df_inference
    results.converged = estimate.convergence.converged
    results.method = options.method
    results.fit_history = {"iteration": estimate.convergence.rounds}
    return GLMResultsWrapper(results)


def _frame(design: Design, source: MemorySource) -> pd.DataFrame:
    """Give the rows that are used, with text as categories, so that other tools find our levels."""
    frame = source.tables.whole()[source.keep].copy(deep=False)
    for factor in design.predictors:
        expression = design.expressions[factor]
        levels = design.factors[factor].levels
        # The levels of a computed factor are not values of the columns that it is computed from.
        are_column_values = bool(levels) and not expression.is_typed
        for name in expression.columns:
            if pd.api.types.infer_dtype(frame[name]) == "string":
                frame[name] = pd.Categorical(frame[name], levels if are_column_values else None)
    return frame


def _design_info(design: Design, kept: Array) -> patsy.DesignInfo:
    """Give patsy's description of the columns in the mask `kept`, by which statsmodels predicts."""
    whole = design.info
    # `whole` also has the columns that drop_cols left out, and `kept` is a mask of the others.
    not_dropped = design.layout.kept
    is_used = np.ones(len(kept), dtype=bool) if not_dropped is None else not_dropped.copy()
    is_used[is_used] = kept
    if is_used.all():
        return whole

    factors: dict[object, patsy.FactorInfo] = {}
    codings = OrderedDict()
    for term, span in whole.term_slices.items():
        if is_used[span].all():
            codings[term] = whole.term_codings[term]
            factors |= {factor: whole.factor_infos[factor] for factor in term.factors}
        elif width := int(is_used[span].sum()):
            part = _PartOfTerm(whole.subset([term.name()]), is_used[span])
            codings[patsy.Term([part])] = [patsy.SubtermInfo([part], {}, width)]
            factors[part] = patsy.FactorInfo(part, "numerical", {}, num_columns=width)
    return patsy.DesignInfo(list(compress(whole.column_names, is_used)), factors, codings)


class _PartOfTerm:
    """A factor in patsy's protocol, whose values are the columns of `term` in the mask `kept`."""

    origin = None

    def __init__(self, term: patsy.DesignInfo, kept: Array) -> None:
        self._term, self._kept = term, kept

    def name(self) -> str:
        return str(self._term.term_names[0])

    def eval(self, state: object, data: pd.DataFrame | Mapping[str, ArrayLike]) -> Array:
        frame = pd.DataFrame(data).reset_index(drop=True)
        (built,) = patsy.build_design_matrices([self._term], frame, return_type="dataframe")
        return built.reindex(frame.index).to_numpy()[:, self._kept]  # NaN where patsy dropped a row
