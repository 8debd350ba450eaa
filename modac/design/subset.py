"""Evaluate a subset's condition on the rows of a frame, by R's rules for missing values."""

import ast
from dataclasses import dataclass

import numpy as np
import pandas as pd

from modac.design.design import Design
from modac.numerics.arrays import Array

# In this order, "and" is the smaller of two values, "or" the larger, and "not" the negative.
OUTSIDE, NOT_KNOWN, INSIDE = -1, 0, 1
# These by a factor's code, which is 0 for False, 1 for True, and -1 for missing.
_BY_CODE = np.array([OUTSIDE, INSIDE, NOT_KNOWN], dtype=np.int8)


def simple_conditions(code: str) -> tuple[str, ...]:
    """Give the parts of a condition that ``&``, ``|`` and ``~`` join."""

    def parts(node: ast.expr) -> list[str]:
        return [one for side in _operands(node) for one in parts(side)] or [ast.unparse(node)]

    return tuple(dict.fromkeys(parts(ast.parse(code, mode="eval").body)))


def _operands(node: ast.expr) -> list[ast.expr]:
    """Give what a logical operator joins, or nothing if the node is no such operator."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return [node.left, node.right]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        return [node.operand]
    return []


@dataclass(frozen=True)
class Subset:
    """A condition on single rows. The factors of `design` are its `simple_conditions`.

    Rows outside the subset are taken out before anything else looks at the data. A row that a
    missing value leaves undecided is dropped and counted, like any other incomplete row.
    """

    code: str
    design: Design

    @property
    def columns(self) -> tuple[str, ...]:
        return self.design.scope.columns

    def membership(self, frame: pd.DataFrame) -> Array:
        """Give `INSIDE`, `OUTSIDE` or `NOT_KNOWN` for each row.

        As in R, a missing value "or" a true one is true, and "and" a false one is false.
        """
        if not len(frame):
            return _BY_CODE[:0]
        codes = self.design.encode(frame, self.design.factors)

        def value(node: ast.expr) -> Array:
            operands = [value(side) for side in _operands(node)]
            if not operands:
                return _BY_CODE[codes[ast.unparse(node)]]
            if len(operands) == 1:
                return -operands[0]
            assert isinstance(node, ast.BinOp)
            return (np.minimum if isinstance(node.op, ast.BitAnd) else np.maximum)(*operands)

        return value(ast.parse(self.code, mode="eval").body)

    def inside(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give the rows that meet the condition."""
        return _rows(frame, self.membership(frame) == INSIDE)

    def not_outside(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give those, and the rows that are undecided."""
        return _rows(frame, self.membership(frame) != OUTSIDE)


def _rows(frame: pd.DataFrame, mask: Array) -> pd.DataFrame:
    return frame if mask.all() else frame[mask]
