"""The coefficients that a model would have under sum contrasts, whatever coding it was fitted with.

A model's terms split into effects, as in the analysis of variance. The effect of some variables is
the contrast between their levels, averaged evenly over the levels of all other factors, with all
other numbers at 0. Under treatment coding, the columns of ``a:b`` add to the effect of ``a``. Under
sum contrasts they do not, so there a term's coefficients are zero just when its effect is.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from modac.design.design import Block, Design
from modac.design.factor import Coding, Factor
from modac.design.spec import Spec
from modac.numerics.arrays import Array

# An effect is known by its variables.
Effect = frozenset[str]
# The entries of M are ratios of small numbers, so less than this is rounding error.
_NEGLIGIBLE = 1e-12


def to_sum_contrasts(spec: Spec) -> Array:
    """Give the matrix M by which ``(M beta)[term] = 0`` says that the term has no effect.

    ``M beta`` are the coefficients under sum contrasts, up to a change of basis within each term.
    That basis is chosen so that M is the identity where the coding makes no difference. The
    intercept's row is left alone, since no test concerns it.
    """
    design = spec.design
    if design is None:
        return np.eye(len(spec.columns))
    layout = design.whole_layout
    change = np.eye(len(spec.columns) - len(design.layout.names) + len(layout.names))
    ends = np.cumsum([design.block_width(block) for block in layout.blocks], dtype=int)
    spans = [slice(start, end) for start, end in itertools.pairwise([0, *ends])]
    adds_to: dict[Effect, list[int]] = {}
    for number, block in enumerate(layout.blocks):
        for effect in _effects(design, block, own=False):
            adds_to.setdefault(effect, []).append(number)

    for term in layout.terms.values():
        own = [k for k, span in enumerate(spans) if span.start in term and layout.blocks[k]]
        effects = [one for k in own for one in _effects(design, layout.blocks[k], own=True)]
        if all(k in own for effect in effects for k in adds_to[effect]):
            continue
        parts = []
        for effect in effects:
            weights = {k: _weights(design, layout.blocks[k], effect) for k in adds_to[effect]}
            part = np.zeros((len(weights[adds_to[effect][0]]), len(change)))
            for k, of_block in weights.items():
                part[:, spans[k]] = of_block
            parts.append(part)
        rows = np.vstack(parts)
        change[term] = np.linalg.solve(rows[:, term], rows)
    change[np.abs(change) < _NEGLIGIBLE] = 0.0
    if layout is design.layout:
        return change
    kept = np.ones(len(change), dtype=bool)
    kept[: len(layout.names)] = design.layout.kept
    return change[np.ix_(kept, kept)]


def _effects(design: Design, block: Block, own: bool) -> Iterator[Effect]:
    """Give the effects that a block of columns adds to, or only those that are its `own`.

    A factor with a column for each level brings its average with it. One with a column fewer
    leaves the average to another term, though it adds to that.
    """
    may_average = [
        code
        for code, coding in block
        if coding is not None and _spans_levels(coding)
        if not own or len(coding.suffixes) == len(design.factors[code].levels or ())
    ]
    variables = frozenset(code for code, _ in block)
    for count in range(len(may_average) + 1):
        for averaged in itertools.combinations(may_average, count):
            yield variables.difference(averaged)


def _spans_levels(coding: Coding) -> bool:
    """Tell whether the coding lets all levels differ. One that does not is like a number."""
    if coding.positions is not None:
        return len(set(coding.positions)) == len(coding.positions)
    levels = len(coding.dense)
    with_constant = np.column_stack([np.ones(levels), coding.dense])
    return len(coding.suffixes) <= levels == np.linalg.matrix_rank(with_constant)


def _weights(design: Design, block: Block, effect: Effect) -> Array:
    """Give the part that a block's coefficients have in an effect, with a row for each contrast."""
    # The first factor's columns vary fastest, so it comes last in a Kronecker product.
    codes = [code for code, _ in reversed(block)]
    parts = [_of_factor(design.factors[c], coding, c in effect) for c, coding in reversed(block)]
    product: Array = np.ones((1, 1))
    for part in parts:
        product = np.kron(product, part)
    # Blocks may list the same variables in other orders, so the rows follow the sorted names.
    by_variable = product.reshape(*map(len, parts), -1)
    return by_variable.transpose(*np.argsort(codes), len(codes)).reshape(product.shape)


def _of_factor(factor: Factor, coding: Coding | None, is_contrasted: bool) -> Array:
    """Give a factor's columns at its average level, or each level's difference from that."""
    if coding is None:
        return np.eye(factor.width)
    if not _spans_levels(coding):
        return np.eye(len(coding.suffixes))
    is_present = np.array([level not in factor.absent for level in factor.levels or ()])
    average = coding.dense[is_present].mean(axis=0, keepdims=True)
    if not is_contrasted:
        return average
    # The differences of the levels that occur sum to zero, so one of them is left out.
    return np.delete(coding.dense - average, is_present.argmax(), axis=0)
