"""The numerics of one GLM: arrays in, arrays out. It knows no lasso, frames, files or engines."""

from modac.glm.loss import Loss
from modac.glm.rows import Partition, Rows
from modac.glm.sums import Totals
from modac.numerics.arrays import Array
from modac.numerics.quadratic import Quadratic
from modac.numerics.solution import Solution, solve

__all__ = ["Array", "Loss", "Partition", "Quadratic", "Rows", "Solution", "Totals", "solve"]
