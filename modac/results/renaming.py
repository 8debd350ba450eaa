"""Give the coefficients and the response the names that the user has assigned on the model."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np

from modac.design.spec import Spec
from modac.errors import OptionError
from modac.fitting.estimate import Estimate
from modac.numerics.arrays import Array


def renamed_spec(spec: Spec, which: Array, names: Iterable[Hashable], response: Hashable) -> Spec:
    """Give new `names` to the columns in the mask `which`, and a new name to the response."""
    texts = [str(name) for name in names]
    if len(texts) != sum(which):
        raise OptionError(f"exog_names must be {sum(which)} different names.")
    columns = np.array(spec.columns, dtype=object)
    columns[which] = texts
    random = spec.random
    if random:
        new_names = dict(zip(spec.columns, columns, strict=True))
        blocks = tuple(_translated(block, new_names) for block in random.blocks)
        random = replace(random, blocks=blocks)
    return replace(spec.renamed(list(columns)), response=str(response), random=random)


def renamed_estimate(estimate: Estimate, spec: Spec) -> Estimate:
    """Give the estimate the names of `spec`, also in its lists of troubled coefficients."""
    new_names = dict(zip(estimate.spec.columns, spec.columns, strict=True))
    old = estimate.convergence
    convergence = replace(
        old,
        separated=_translated(old.separated, new_names),
        moving=_translated(old.moving, new_names),
        doubtful=_translated(old.doubtful, new_names),
        boundary=_translated(old.boundary, new_names),
    )
    return replace(estimate, spec=spec, convergence=convergence)


def _translated(names: Iterable[str], new_names: dict[str, str]) -> tuple[str, ...]:
    return tuple(new_names.get(name, name) for name in names)
