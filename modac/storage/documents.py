"""Whole documents: densities and results."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from modac.design.spec import Spec
from modac.errors import FormatError
from modac.fitting.compatibility import ModelRequest, features, refuse
from modac.fitting.estimate import Constraints, Convergence, Estimate, GivenCovariance
from modac.fitting.measures import FitMeasures
from modac.fitting.studies.rounds import StudyRound
from modac.glm import Solution
from modac.method.options import Options
from modac.storage.absorbed import FixedEffectsRecord
from modac.storage.designs import version_of_expressions
from modac.storage.fields import (
    ALWAYS_WRITTEN,
    Count,
    Flag,
    Mask,
    Matrix,
    MatrixWithGaps,
    NumberOrNull,
    Record,
    Since,
    Size,
    Text,
    Vector,
    built,
    dump,
    require,
    version_needed,
)
from modac.storage.mixed import RandomFitRecord, check_mixed_answer, check_mixed_round
from modac.storage.models import ModelRecord, OptionsRecord
from modac.storage.studies import ReleaseRecord, SightingRecord, StageRecord, TransformRecord
from modac.storage.sums import PoolRecord, ShareRecord


class Document(Record):
    format: Text
    version: Literal[1, 2, 3] = 1
    """The version of the format: the oldest that can hold this file."""

    @classmethod
    def new(cls, fields: dict[str, Any]) -> Self:
        document = cls.read(fields)
        return document.model_copy(update={"version": version_needed(document)})

    @classmethod
    def schema_for_files(cls) -> dict[str, Any]:
        schema = cls.model_json_schema()
        about = (
            "SHA-256 of all other fields as compact JSON with sorted keys. It shows damage, not "
            "forgery."
        )
        schema["properties"]["checksum"] = {"type": "string", "description": about}
        required = {*schema["required"], *ALWAYS_WRITTEN, "checksum"}
        schema["required"] = [name for name in schema["properties"] if name in required]
        return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}

    def for_file(self) -> dict[str, Any]:
        model = getattr(self, "model", None)
        if model is not None and model.family.pickled is not None:
            raise FormatError("A custom family or link cannot be written as JSON. Use a pickle.")
        return dump(self)

    def for_pickle(self) -> dict[str, Any]:
        return dump(self)


class DensityBody(Document):
    """The summary for one model."""

    format: Literal["modac.density"] = "modac.density"
    """The kind of file."""
    round: Count
    """The round that it belongs to."""
    model: ModelRecord
    options: OptionsRecord
    scale: NumberOrNull
    """The dispersion common to all partitions, as far as it was known."""
    metadata: ReleaseRecord | None = Field(alias="release")
    """The plan that a site answered, and its checks; null for a density without a plan."""
    density: ShareRecord = Field(alias="share")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.density.check_sizes(self.model.width, len(self.model.columns), (self.density.info,))
        if self.metadata:
            self.metadata.study_round.check_sizes(self.model.width)
            self.metadata.study_round.check_penalty(self.options.method)
            answer, asked = self.metadata.mixed, self.metadata.study_round.mixed
            check_mixed_answer(answer, asked, self.model.random, self.model.width)
            # A marginal keeps the sums of the whole model, whose width it no longer knows.
            width = None if self.model.contrasts else self.model.width
            self.metadata.check_alpha(self.model.free_alpha, width)
        require(
            self.metadata or self.options.method != "firth", "Firth's penalty needs a site's plan"
        )
        require(
            self.round == (self.metadata.study_round.round if self.metadata else 1),
            "its round is not its plan's",
        )
        return self

    @classmethod
    def of(cls, spec: Spec, **fields: Any) -> Self:
        return cls.new({"model": ModelRecord.of(spec), **fields})

    def parts(self, trusted: bool) -> tuple[Any, ...]:
        """The fields of a `ConfidenceDensity`."""
        if not trusted:
            self.density.check_definite()
        parts = self.options, self.density, self.scale, self.round, self.metadata
        return self.model.spec(trusted), *built(parts)


class DensityDocument(DensityBody):
    """One partition's confidence density, which is also a site's summary."""

    also: tuple[DensityBody, ...] = ()
    """One for each further model of the plan, with the same fields. Since version 2."""


class SolutionRecord(Record, builds=Solution):
    """The estimate."""

    coef: Vector
    """The coefficients, with 0 in place of the aliased ones."""
    factor: Matrix
    """F with model-based covariance F F' at unit dispersion."""
    aliased: Mask
    """Which columns depend on earlier ones."""
    null: Matrix
    """For each of those, a change of the coefficients that leaves the fit as it is."""
    rounding_share: Vector = Field(alias="doubt")
    """For each column, the share of its independent part that may be rounding error."""
    decrement: Size
    """The fall in deviance in the last step."""


class ProgressRecord(Record, builds=Convergence):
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
    corrected: Flag
    """Whether the curvature correction was made."""
    doubtful: tuple[Text, ...]
    """The coefficients for which its check advises another round."""
    provisional: Flag
    """Whether a robust covariance rests on residuals from other estimates."""
    boundary: tuple[Text, ...] = ()
    """The columns that hold the estimate on an edge of the link's range. Since version 2."""
    range_doubt: Literal["unchecked", "drawn back", "far"] | None = None
    """Why the estimate may be unsound under a link with edges. Since version 2."""
    distance: Size | None = None
    """The estimated distance from the pooled MLE, in standard errors. Since version 2."""


class StatisticsRecord(Record, builds=FitMeasures):
    """Exact measures of fit."""

    rows: Count
    """The rows that they were summed over."""
    deviance: NumberOrNull
    """The deviance."""
    pearson: NumberOrNull
    """Pearson's statistic."""
    llf: NumberOrNull
    """The log-likelihood."""


class ConstraintsRecord(Record, builds=Constraints):
    """The constraints R beta = q under which the model was fitted."""

    matrix: Matrix
    """R, with one column for each coefficient."""
    values: Vector
    """q."""


class GivenCovarianceRecord(Record, builds=GivenCovariance):
    """A covariance that was put in place of the fit's own."""

    cov_type: Text
    """Its name, such as "HAC"."""
    matrix: MatrixWithGaps
    """The covariance, exactly as it was given."""


class ResultsDocument(Document):
    """The results of a fit."""

    format: Literal["modac.results"] = "modac.results"
    """The kind of file."""
    model: ModelRecord
    options: OptionsRecord
    solution: SolutionRecord
    convergence: ProgressRecord = Field(alias="progress")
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
    combined: PoolRecord = Field(alias="pool")
    other_clusters: Count = 0
    """With two ways of clustering, the number of clusters of the second. Since version 2."""
    constraints: ConstraintsRecord | None = None
    """Since version 2."""
    penalty: Vector | None = None
    """An elastic net's alpha for each coefficient. Since version 2."""
    alpha_se: Size | None = None
    """The standard error of an estimated negative binomial alpha. Since version 2."""
    random: RandomFitRecord | None = None
    """Since version 2."""
    effective_clusters: Annotated[Vector | None, Since(3)] = None
    """How many clusters, or rows, in effect inform each robust variance, if some have few. Since
    version 3."""
    given: Annotated[GivenCovarianceRecord | None, Since(3)] = None
    """Since version 3."""
    given_df: Annotated[Size | None, Since(3)] = None
    """The degrees of freedom of t and F tests, if the user has set them. Since version 3."""
    absorbed: Annotated[FixedEffectsRecord | None, Since(3)] = None
    """Since version 3."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        p, solution = self.model.width, self.solution
        vectors = solution.coef, solution.aliased, solution.rounding_share
        parts: tuple[Any, ...] = self.factor, solution.factor, solution.null, *vectors
        parts += (self.constraints.matrix.T,) if self.constraints else ()
        parts += tuple(one for one in (self.penalty, self.effective_clusters) if one is not None)
        parts += (self.given.matrix, self.given.matrix.T) if self.given else ()
        require(
            all(len(part) == p for part in parts),
            "its estimate does not have one entry for each column",
        )
        for sums in (self.combined, *(self.combined.densities or ())):
            sums.check_sizes(p, len(self.model.columns), self.combined.infos)
        require(
            len(self.absorbed.labels if self.absorbed else ()) == len(self.model.absorbed)
            and (self.absorbed is None or len(self.absorbed.null_of_coef) == p),
            "its fixed effects are not those of its model",
        )
        require(self.random or not self.model.random, "it lacks the estimate of its random terms")
        if self.random:
            self.random.check_sizes(len(self.combined.infos), self.model.random, p)
        return self

    @classmethod
    def of(cls, estimate: Estimate, fitted: FitMeasures | None, null: FitMeasures | None) -> Self:
        fields = {name: getattr(estimate, name) for name in _ESTIMATE}
        fields["absorbed"] = estimate.absorbed and FixedEffectsRecord.of(estimate.absorbed)
        return cls.new(
            {"model": ModelRecord.of(estimate.spec), "fitted": fitted, "null": null, **fields}
        )

    def parts(self, trusted: bool) -> tuple[Estimate, FitMeasures | None, FitMeasures | None]:
        fields = {name: built(getattr(self, name)) for name in _ESTIMATE}
        if self.clusters and self.options.cov_type != "cluster" and self.given is None:
            # Before version 3, degrees of freedom that the user had set were stored as clusters.
            fields |= {"clusters": 0, "given_df": self.given_df or self.clusters - 1.0}
        return Estimate(self.model.spec(trusted), **fields), built(self.fitted), built(self.null)


class PlanBody(Document):
    """The plan for one model."""

    format: Literal["modac.plan"] = "modac.plan"
    """The kind of file."""
    model: ModelRecord
    options: OptionsRecord
    study_round: StageRecord = Field(alias="stage")

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(
            self.model.design is not None and not self.model.design.objects,
            "a plan needs a formula without functions of its own",
        )
        require(
            not self.model.absorbed and self.model.subset is None,
            "a plan absorbs no effects, and keeps its subset in its agenda",
        )
        require(
            None not in self.model.roles.values(),
            "a plan must name the columns of its offset and weights",
        )
        require(
            self.options.method in ("modac", "meta", "firth"),
            "a plan's method must be 'modac', 'meta' or 'firth'",
        )
        self.study_round.check_penalty(self.options.method)
        require(self.options.cov_type not in ("HC2", "HC3"), "sites cannot compute leverages")
        self.study_round.check_sizes(self.model.width)
        return self

    @classmethod
    def of(cls, spec: Spec, options: Options, study_round: StudyRound, **also: Any) -> Self:
        fields = {"model": ModelRecord.of(spec), "options": options, "study_round": study_round}
        return cls.new(fields | also)

    def parts(self) -> tuple[Spec, Options, StudyRound]:
        parts = self.model.spec(trusted=False), self.options.build(), self.study_round.build()
        check_mixed_round(*parts)
        refuse(ModelRequest(*parts[:2], features.STUDY), about=[features.FIRTH])
        return parts


class PlanDocument(PlanBody):
    """What every site is to compute in one round."""

    also: tuple[PlanBody, ...] = ()
    """One for each further model. Since version 2."""


class ScanDocument(Document):
    """What one site tells the coordinator, so that all sites can build the same columns."""

    format: Literal["modac.scan"] = "modac.scan"
    """The kind of file."""
    site: Text
    """The site's name."""
    place: Text | None
    """A hash of the data's path, if the site's name was taken from it."""
    formula: Text
    """The formula that was scanned for."""
    min_count: Count
    """The fewest rows that the site allowed in a level or a binary value."""
    max_ratio: Size | None
    """The most coefficients for each row that it allowed; null for no limit."""
    factors: tuple[SightingRecord, ...]
    """The kind of each expression, and the levels of the categorical ones."""
    transforms: tuple[TransformRecord, ...]
    """What the stateful transforms need."""

    @property
    def oldest_version(self) -> int:
        return version_of_expressions([self.formula], ())


_ESTIMATE = (
    "options",
    "combined",
    "solution",
    "convergence",
    "scale",
    "factor",
    "clusters",
    "other_clusters",
    "constraints",
    "penalty",
    "alpha_se",
    "random",
    "effective_clusters",
    "given",
    "given_df",
    "absorbed",
)
