"""Whole documents: densities and results."""

from typing import Any, Literal, Self

from pydantic import model_validator

from modac.core.shares import Share
from modac.core.solution import Solution
from modac.core.steps import Statistics
from modac.errors import FormatError
from modac.estimate import Estimate, Progress
from modac.options import Options
from modac.spec import Spec
from modac.storage.fields import (
    Count,
    Flag,
    Mask,
    Matrix,
    MatrixWithGaps,
    NumberOrNull,
    Record,
    Size,
    Text,
    Vector,
    built,
    require,
)
from modac.storage.models import ModelRecord, OptionsRecord
from modac.storage.sums import PoolRecord, ShareRecord


class Document(Record):
    format: Text
    version: Literal[1] = 1
    """The version of the format."""

    def for_file(self) -> dict[str, Any]:
        model = getattr(self, "model", None)
        if model is not None and model.family.pickled is not None:
            raise FormatError("A custom family or link cannot be written as JSON. Use a pickle.")
        return self.model_dump()


class DensityDocument(Document):
    """One partition's confidence density, which is also a site's summary."""

    format: Literal["modac.density"] = "modac.density"
    """The kind of file."""
    round: Count
    """The round that it belongs to."""
    model: ModelRecord
    options: OptionsRecord
    scale: NumberOrNull
    """The dispersion common to all partitions, as far as it was known."""
    share: ShareRecord

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.share.check_sizes(self.model.width, len(self.model.columns), (self.share.report,))
        return self

    @classmethod
    def of(cls, spec: Spec, options: Options, share: Share, scale: float, round: int) -> Self:
        fields = {"options": options, "share": share, "scale": scale, "round": round}
        return cls.read({"model": ModelRecord.of(spec), **fields})

    def parts(self, trusted: bool) -> tuple[Spec, Options, Share, float, int]:
        share = self.share
        try:
            for matrix in (
                []
                if trusted
                else [share.quadratic] + ([share.sandwich.meat] if share.sandwich else [])
            ):
                matrix.check_definite()
        except ValueError as error:
            raise FormatError(f"{error}. Ask for it again.") from None
        return self.model.spec(trusted), self.options.build(), share.build(), self.scale, self.round


class SolutionRecord(Record):
    """The estimate."""

    coef: Vector
    """The coefficients, with 0 in place of the aliased ones."""
    factor: Matrix
    """F with model-based covariance F F' at unit dispersion."""
    aliased: Mask
    """Which columns depend on earlier ones."""
    null: Matrix
    """For each of those, a change of the coefficients that leaves the fit as it is."""
    doubt: Vector
    """For each column, the share of its independent part that may be rounding error."""
    decrement: Size
    """The fall in deviance in the last step."""

    def build(self) -> Solution:
        return Solution(**self.values())


class ProgressRecord(Record):
    """How far the rounds got."""

    rounds: Count
    """The rounds taken."""
    converged: Flag
    """Whether the estimate is known to be at the pooled MLE."""
    step: NumberOrNull
    """The last step's length in standard errors."""
    separated: tuple[Text, ...]
    """The coefficients with no finite estimate."""
    moving: tuple[Text, ...]
    """The coefficients that had not settled."""
    batches: Count
    """One more than the number of updates."""

    def build(self) -> Progress:
        return Progress(**self.values())


class StatisticsRecord(Record):
    """Exact measures of fit."""

    rows: Count
    """The rows that they were summed over."""
    deviance: NumberOrNull
    """The deviance."""
    pearson: NumberOrNull
    """Pearson's statistic."""
    llf: NumberOrNull
    """The log-likelihood."""

    def build(self) -> Statistics:
        return Statistics(**self.values())


class ResultsDocument(Document):
    """The results of a fit."""

    format: Literal["modac.results"] = "modac.results"
    """The kind of file."""
    model: ModelRecord
    options: OptionsRecord
    solution: SolutionRecord
    progress: ProgressRecord
    scale: NumberOrNull
    """The dispersion."""
    factor: MatrixWithGaps
    """F with the reported covariance F F'."""
    clusters: Count
    """The number of clusters, or 0."""
    fitted: StatisticsRecord | None
    """The model's measures of fit, if they could be computed."""
    null: StatisticsRecord | None
    """The same for the null model."""
    pool: PoolRecord

    @model_validator(mode="after")
    def _check(self) -> Self:
        p, solution = self.model.width, self.solution
        parts = (
            self.factor,
            solution.coef,
            solution.factor,
            solution.aliased,
            solution.null,
            solution.doubt,
        )
        require(
            all(len(part) == p for part in parts),
            "its estimate does not have one entry for each column",
        )
        for sums in (self.pool, *(self.pool.shares or ())):
            sums.check_sizes(p, len(self.model.columns), self.pool.reports)
        return self

    @classmethod
    def of(cls, estimate: Estimate, fitted: Statistics | None, null: Statistics | None) -> Self:
        fields = {name: getattr(estimate, name) for name in _ESTIMATE}
        return cls.read(
            {"model": ModelRecord.of(estimate.spec), "fitted": fitted, "null": null, **fields}
        )

    def parts(self, trusted: bool) -> tuple[Estimate, Statistics | None, Statistics | None]:
        fields = {name: built(getattr(self, name)) for name in _ESTIMATE}
        return Estimate(self.model.spec(trusted), **fields), built(self.fitted), built(self.null)


_ESTIMATE = ("options", "pool", "solution", "progress", "scale", "factor", "clusters")
