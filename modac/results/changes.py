"""The two things that statsmodels' users change on a model: its family and its names."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from modac.design.spec import Spec
from modac.errors import OptionError
from modac.fitting.estimate import Estimate
from modac.glm import Array
from modac.glm.families import as_family, is_same, title


def with_family(spec: Spec, family: Any) -> Spec:
    """The model with another family, if that suits any rows that its own family has accepted."""
    alphas = [getattr(one, "alpha", None) for one in (spec.family, family)]
    variance = getattr(family, "variance", None)  # a family may come as a name
    is_alike = is_same(*alphas) and is_same(spec.family.variance, variance)
    if not is_alike and np.isnan(getattr(variance, "alpha", 0.0)):
        raise OptionError("To fix alpha, assign a new family, as in NegativeBinomial(alpha=0.5).")
    changed = replace(spec, family=as_family(family))
    old, new = spec.loss, changed.loss
    is_narrower = not new.real_valued and (
        old.real_valued or (old.zero_is_boundary and not new.zero_is_boundary)
    )
    if is_narrower or old.binomial != new.binomial:
        raise OptionError(
            f"The response was read for the {title(old.family)} family, and {title(new.family)} "
            "allows other values. Build the model again with that family."
        )
    if "exposure" in spec.roles and not new.log_link:
        raise OptionError("exposure needs the log link. Build the model again with an offset.")
    # Only a change of the link alone leaves alpha to be estimated.
    return replace(changed, free_alpha=spec.free_alpha and is_alike)


def with_names(spec: Spec, shown: Array, names: Iterable[Any], response: Any) -> Spec:
    """The model with new `names` for the columns in the mask `shown`, and for the response."""
    names, columns = list(map(str, names)), np.array(spec.columns, dtype=object)
    if len(names) != sum(shown):
        raise OptionError(f"exog_names must be {sum(shown)} different names.")
    columns[shown] = names
    new = dict(zip(spec.columns, columns, strict=True))
    random = spec.random and replace(
        spec.random,
        blocks=tuple(tuple(new.get(name, name) for name in block) for block in spec.random.blocks),
    )
    return replace(spec.renamed(list(columns)), response=str(response), random=random)


def renamed(estimate: Estimate, spec: Spec) -> Estimate:
    """The estimate under the names of `spec`."""
    state, new = estimate.convergence, dict(zip(estimate.spec.columns, spec.columns, strict=True))
    lists: dict[str, Any] = {
        field: tuple(new.get(name, name) for name in getattr(state, field))
        for field in ("separated", "moving", "doubtful", "boundary")
    }
    return replace(estimate, spec=spec, convergence=replace(state, **lists))
