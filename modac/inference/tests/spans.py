"""One model's columns as combinations of another's, whatever their names."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from modac.design.columns.distinct import DistinctColumns
from modac.design.design import Design
from modac.design.encoding.matrix import design_matrix_of
from modac.design.spec import Spec
from modac.errors import DataError
from modac.fitting.problem import FitProblem
from modac.glm import Array, Loss, Quadratic, Rows, families, solve, sums
from modac.numerics.arrays import runs
from modac.numerics.matrix import RowMatrix
from modac.sources.execution import total_of


@dataclass(frozen=True)
class Span:
    """``X_small = X_big @ matrix``, except in the columns that lie `outside` the span of X_big."""

    matrix: Array
    outside: Array

    @classmethod
    def by_name(cls, big: Spec, small: Spec) -> "Span":
        matrix = 1.0 * np.equal.outer(np.array(big.names), np.array(small.names))
        return cls(matrix, ~matrix.any(axis=0))

    @classmethod
    def of_rows(cls, big: Spec, rows: Rows, others: Rows) -> "Span":
        """From both models' rows, which are in one order."""
        spans = runs(len(rows), max(rows.x.pass_rows, others.x.pass_rows))
        total = total_of(
            _products(big.constant_coef, rows.take(s), others.x.take(s)) for s in spans
        )
        return cls._solved(total, len(big.names))

    @classmethod
    def of_frames(cls, problem: FitProblem, small: Design) -> "Span":
        """In one pass, which builds the smaller design from the larger model's variables."""
        task = _SideBySide(problem.spec.constant_coef, small)
        total = problem.source.reduce_frames(task, replace(problem.execution, title="comparing"))
        return cls._solved(total, len(problem.spec.names))

    @classmethod
    def _solved(cls, both: Quadratic, width: int) -> "Span":
        """A column in the span is aliased beside the others, and its null vector says how."""
        solution = solve(both)
        inside, matrix = solution.aliased[width:], np.zeros((width, len(both.point) - width))
        matrix[:, inside] = -solution.null[:width, solution.aliased[:width].sum() :]
        return cls(matrix, ~inside)


def _products(constant_coef: Array, rows: Rows, other: RowMatrix) -> Quadratic:
    """The cross-products of two designs side by side, over the rows that have weight."""
    x, zero = rows.x.beside(other), np.zeros(len(rows))
    constant_coef = np.pad(constant_coef, (0, other.shape[1]))
    both, loss = (
        Rows(x, zero, 1.0 * (rows.weights > 0), zero),
        Loss(families.make_family("gaussian")),
    )
    return sums.expand([both], loss, 0 * constant_coef, constant_coef)[0]


@dataclass(frozen=True)
class _SideBySide:
    constant_coef: Array
    small: Design

    def __call__(self, frame: pd.DataFrame, rows: Rows) -> Quadratic:
        distinct, small = DistinctColumns(frame), self.small
        coded = {code: small.evaluate(distinct, code) for code in small.predictors}
        other, is_finite = design_matrix_of(small, coded, len(frame))
        if not is_finite:
            raise DataError("The restricted model lacks values in some of this model's rows.")
        return _products(self.constant_coef, rows, other)
