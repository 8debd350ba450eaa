"""The numerics of one GLM: arrays in, arrays out. It knows no lasso, frames, files or engines."""

from modac.glm.loss import Loss
from modac.glm.quadratic import Quadratic
from modac.glm.rows import Partition, Rows
from modac.glm.solution import Solution, solve
from modac.glm.sums import Totals
from modac.numerics.arrays import Array

__all__ = ["Array", "Loss", "Partition", "Quadratic", "Rows", "Solution", "Totals", "solve"]
