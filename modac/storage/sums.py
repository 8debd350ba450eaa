"""The records of what partitions have summed over their rows."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from modac.curvature.sketch import Groups, Sketch
from modac.errors import FormatError
from modac.glm import Quadratic, Totals
from modac.glm.nuisance import VaryingFit
from modac.glm.sandwich import Sandwich
from modac.glm.separation import Cells
from modac.lasso import Curve
from modac.method.densities import CombinedDensity, PartitionDensity, PartitionInfo
from modac.method.description import Variable
from modac.method.voting import Votes
from modac.storage.fields import (
    Count,
    Counts,
    Flag,
    Label,
    Mask,
    Matrix,
    Number,
    NumberOrNull,
    Record,
    Size,
    Text,
    Vector,
    VectorWithGaps,
    require,
)


class QuadraticRecord(Record, builds=Quadratic):
    """The deviance to second order about a point, at unit dispersion, with Z = X - center."""

    gram: Matrix
    """Z'WZ: the weighted cross-products of the centred columns."""
    score: Vector
    """Z'r: the sums of each centred column times the residual."""
    deviance: Number
    """The deviance at the point."""
    point: Vector
    """The pilot estimate."""
    constant_coef: Vector = Field(alias="unit")
    """Coefficients that give every row the value 1, or zeros."""
    center: Vector
    """The value subtracted from each column: its mean."""
    floor: Vector
    """For each column, the sum of squares below which it counts as aliased."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        p = len(self.point)
        vectors = (self.score, self.constant_coef, self.center, self.floor)
        require(
            self.gram.shape == (p, p) and all(len(v) == p for v in vectors),
            "its sizes do not agree",
        )
        require(
            (self.floor >= 0).all() and not self.center[self.constant_coef != 0].any(),
            "its centring is inconsistent",
        )
        return self


class TallyRecord(Record, builds=Totals):
    """Sums that do not depend on the coefficients."""

    rows: Count
    """The rows used."""
    size: Size
    """The observations: rows of positive weight, times their frequency."""
    weight: Size
    """The sum of the weights."""
    response: Number
    """The weighted sum of the response."""
    offset: Number
    """The weighted sum of the offset, or of its exponential under a log link."""
    log_weights: Number
    """For a linear model, the sum of the logarithms of the variance weights."""


class CurveRecord(Record, builds=Curve):
    """The cross-validation curve."""

    alphas: Vector
    """The penalties tried."""
    deviance: Vector
    """The mean held-out deviance at each."""
    error: Vector
    """Its standard error over the folds."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(len(self.alphas) == len(self.deviance) == len(self.error), "its sizes do not agree")
        return self


class LocalRecord(Record, builds=VaryingFit):
    """The partition's own coefficients, as base - slope @ shared."""

    base: Vector
    """Their values where the shared coefficients are zero."""
    slope: Matrix
    """How they fall as the shared coefficients rise."""
    identified: Mask
    """Which of them are finite and identified."""
    rank: Count
    """How many were estimated."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(len(self.base) == len(self.slope) == len(self.identified), "its sizes do not agree")
        return self


class VariableRecord(Record, builds=Variable):
    """A factor, or a column of numbers, over the rows that are used."""

    name: Text
    """Its name."""
    missing: Count | None
    """The rows in which it is missing; null if the count rule withholds that."""
    mean: NumberOrNull
    """A number's mean; null if too few rows differ from its commonest value."""
    sd: NumberOrNull
    """Its standard deviation."""
    values: Annotated[tuple[Number, ...], Field(max_length=2)]
    """Its values, if it has no more than two."""
    levels: tuple[Text, ...]
    """A factor's levels."""
    counts: tuple[Size, ...]
    """The observations at each."""
    has_code: Flag
    """Whether some rows seem to hold a code for missing, such as 999."""
    code: Number | None
    """That code, if the count rule allows."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        is_counted = len(self.levels) == len(self.counts) and (any(self.counts) or not self.levels)
        require(is_counted and len(set(self.values)) == len(self.values), "it is inconsistent")
        return self


class ReportRecord(Record, builds=PartitionInfo):
    """The partition's name, size and first fit."""

    label: Label
    """The partition's name."""
    nobs: Count
    """The rows used."""
    dropped: Count
    """The rows dropped for missing values."""
    status: Literal[
        "ok", "empty", "no events", "only events", "separated", "not converged", "sampled"
    ]
    """How the pilot's fit ended."""
    alpha: NumberOrNull
    """The lasso's penalty."""
    nonzeros: Count | None
    """The pilot's non-zero coefficients, the intercept apart."""
    scale: NumberOrNull
    """The partition's own dispersion."""
    fitted: Count
    """The parameters that the pilot took from this partition."""
    nuisance: Count
    """The parameters that were integrated out."""
    curve: CurveRecord | None
    varying: LocalRecord | None = Field(alias="local")
    description: tuple[VariableRecord, ...] | None = None
    """One for each variable of the plan's models, for Table 1. Since version 2."""
    calibration: Matrix | None = None
    """For up to 40 groups of at least 10 rows with similar predictions: the weight, and the sums of
    the response, the prediction, its variance and its squared error. Since version 2."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(
            self.calibration is None or self.calibration.shape[1] == 5, "its sizes do not agree"
        )
        return self


class CellsRecord(Record, builds=Cells):
    """Counts for the columns that hold only 0 and 1, which show separation; null for the others."""

    weight: VectorWithGaps
    """The weight of the rows with a 1."""
    response: VectorWithGaps
    """The events among them."""


class SandwichRecord(Record, builds=Sandwich):
    """The sums behind a robust covariance."""

    bread: QuadraticRecord
    """The Hessian, as its gram."""
    meat: QuadraticRecord
    """The cross-products of the scores of the rows, or of the clusters, as its gram."""
    clusters: Count
    """The number of clusters, or 0."""
    concentration: Size
    """The sum of the clusters' squared shares of the weight."""


class GroupsRecord(Record):
    """One partition's rows in small groups. The matrices' last column is the offset."""

    anchor: Vector
    """The estimate at which the sketch is tied to the exact sums."""
    rows: Counts
    """The number of rows in each group."""
    weight: Vector
    """Each group's weight."""
    mean: Matrix
    """Each group's mean of each column."""
    sd: Matrix
    """Each group's standard deviation of each column."""
    correlation: Matrix
    """The columns' correlation matrix within groups."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        count, wide = len(self.rows), len(self.anchor) + 1
        shapes = {self.mean.shape, self.sd.shape} == {(count, wide)} or not (
            count or self.mean.size or self.sd.size
        )
        require(
            shapes and len(self.weight) == count and self.correlation.shape == (wide, wide),
            "its sizes do not agree",
        )
        require(
            (self.weight > 0).all() and (self.sd >= 0).all(), "a weight or a deviation is negative"
        )
        return self

    def build(self) -> Groups:
        shape = len(self.rows), len(self.anchor) + 1
        return Groups(**self.arguments(mean=self.mean.reshape(shape), sd=self.sd.reshape(shape)))


class SketchRecord(Record, builds=Sketch):
    """What the curvature correction needs."""

    expansions: Annotated[tuple[QuadraticRecord, ...], Field(min_length=1)]
    """The exact sums at the anchors."""
    groups: Annotated[tuple[GroupsRecord, ...], Field(min_length=1)]
    """Each partition's rows in small groups. The matrices' last column is the offset."""
    apart: Flag
    """Whether there is one expansion for each partition, as varying terms need."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(
            len(self.expansions) == (len(self.groups) if self.apart else 1),
            "its sizes do not agree",
        )
        return self


class _Sums(Record):
    quadratic: QuadraticRecord
    totals: TallyRecord = Field(alias="tally")
    pearson: Size
    """Pearson's statistic at the pilot."""
    cells: CellsRecord | None
    sandwich: SandwichRecord | None
    sketch: SketchRecord | None

    def check_sizes(self, shared: int, columns: int, infos: tuple[ReportRecord, ...]) -> None:
        matrices = [
            self.quadratic,
            *((self.sandwich.bread, self.sandwich.meat) if self.sandwich else ()),
        ]
        counts: tuple[Any, ...] = (self.cells.weight, self.cells.response) if self.cells else ()
        if self.sketch:
            counts += (
                *(e.point for e in self.sketch.expansions),
                *(g.anchor for g in self.sketch.groups),
            )
        slopes = {info.varying.slope.shape if info.varying else (0, shared) for info in infos}
        require(
            all(len(matrix.point) == shared for matrix in matrices)
            and all(len(count) == columns for count in counts)
            and slopes == {(columns - shared, shared)},
            "its sums do not have one entry for each of the model's columns",
        )


class ShareRecord(_Sums, builds=PartitionDensity):
    """One partition's sums."""

    info: ReportRecord = Field(alias="report")
    phi: Annotated[Size, Field(gt=0)] = Field(alias="divisor")
    """The partition's own dispersion where each has one; otherwise 1."""

    def check_definite(self) -> None:
        """Allow for no more than rounding error, in any units."""
        sums = [self.quadratic, *(self.sketch.expansions if self.sketch else ())]
        pairs = [(q.gram, q.floor) for q in sums + ([self.sandwich.meat] if self.sandwich else [])]
        for matrix, floor in pairs + [
            (g.correlation, 0.0) for g in (self.sketch.groups if self.sketch else ())
        ]:
            with np.errstate(all="ignore"):
                size = np.sqrt(np.abs(np.diag(matrix)) + 1e10 * floor)
                size[size == 0] = 1e-140
                scaled = matrix / size / size[:, None]
                symmetric = np.isfinite(scaled).all() and np.abs(scaled - scaled.T).max() <= 1e-9
            if not (symmetric and np.linalg.eigvalsh(scaled)[0] >= -1e-8):
                raise FormatError(
                    "its matrix is not symmetric positive semi-definite. Ask for it again."
                )


class BallotRecord(Record, builds=Votes):
    """The sums of majority voting."""

    counts: Counts = Field(alias="votes")
    """How many partitions chose each column."""
    weighted: Matrix
    """The sum of each partition's information times the diagonal matrix of its lasso estimate."""


class PoolRecord(_Sums, builds=CombinedDensity):
    """The sums over all partitions in the last round."""

    pilot_deviance: Number
    """The sum of the deviances at the pilots."""
    infos: tuple[ReportRecord, ...] = Field(alias="reports")
    """The partitions table."""
    densities: tuple[ShareRecord, ...] | None = Field(alias="shares")
    """Each partition's own sums, if they were small enough to keep."""
    keep: Flag
    """Whether those are kept whatever their size."""
    votes: BallotRecord | None = Field(alias="ballot")
