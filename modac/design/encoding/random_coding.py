"""The columns of a random term as lme4 codes them, in terms of the fixed columns.

The left of ``(0 + f | g)`` is a formula of its own, so f has all its levels there, though it may
have a baseline among the fixed terms.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from modac.design.design import Coded, Design
from modac.design.encoding.matrix import design_matrix_of
from modac.design.formula.parsing import Term
from modac.glm import Array

# The weights are simple numbers, so what lies beyond this many decimals is rounding error.
_DECIMALS = 13


def own_design(design: Design, terms: Sequence[Term]) -> Design:
    """The design of a formula that has only these of the design's terms."""
    return replace(design, formula=replace(design.formula, terms=tuple(terms)), dropped=())


def own_columns(design: Design, terms: Sequence[Term]) -> dict[str, Array] | None:
    """For each column of `own_design`, the a with ``column = X a``; None if one has no such a."""
    own, found = own_design(design, terms), dict[str, Array]()
    for term in terms:
        encoded, n = _grid(design, term)
        span = own.layout.terms[_name(term)]
        wanted = design_matrix_of(own, encoded, n)[0].dense()[:, span]
        # Only the term itself, its margins and the constant can take part.
        margins = [other for other in design.formula.terms if other and set(other) <= set(term)]
        places = [j for other in margins for j in design.layout.terms[_name(other)]]
        chosen = np.equal.outer(np.arange(len(design.layout.names)), places)
        parts = np.column_stack([chosen, design.constant_coef])
        given = design_matrix_of(design, encoded, n)[0] @ parts
        weights = np.linalg.lstsq(given, wanted)[0]
        if not np.allclose(given @ weights, wanted):
            return None
        directions = np.round(parts @ weights, _DECIMALS)
        found |= dict(zip((own.layout.names[j] for j in span), directions.T, strict=True))
    return {name: found[name] for name in own.layout.names}


def _name(term: Term) -> str:
    return ":".join(term) or "Intercept"


def _grid(design: Design, term: Term) -> tuple[dict[str, Coded], int]:
    """Encoded rows that determine the term's columns, and their number.

    They are all combinations of its factors' levels, with 0 and each unit vector for a number.
    The other factors stay at their first value.
    """
    values = {}
    for code in design.predictors:
        levels, width = design.factors[code].levels, design.factors[code].width
        values[code] = np.eye(width + 1, width, -1) if levels is None else np.arange(len(levels))
    rows = np.array(list(itertools.product(*(range(len(values[code])) for code in term))), int)
    places = dict(zip(term, rows.T, strict=True))
    first = np.zeros(len(rows), dtype=int)
    return {code: Coded(values[code][places.get(code, first)]) for code in values}, len(rows)
