"""The records of a multi-site study."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from modac.design.functions.r_bases import Quadrature
from modac.design.functions.transforms import MAX_DEGREE, Distribution, Moments
from modac.design.limits import MAX_COLUMNS, MAX_LEVELS
from modac.fitting.studies.rounds import MAX_MODELS, Agenda, Member, SiteMetadata, StudyRound
from modac.glm.newton_step import LENGTHS
from modac.likelihoods.firth import Leverages
from modac.storage.designs import version_of_expressions
from modac.storage.fields import (
    Count,
    Counts,
    Flag,
    Label,
    Matrix,
    NumberOrNull,
    Record,
    Since,
    Size,
    Text,
    Vector,
    VectorWithGaps,
    require,
)
from modac.storage.mixed import MixedAnswerRecord, MixedRoundRecord
from modac.storage.sums import QuadraticRecord

Levels = Annotated[tuple[Label, ...], Field(max_length=MAX_LEVELS)]


class MemberRecord(Record, builds=Member):
    """A site that has taken part."""

    name: Text
    """Its name."""
    fingerprint: Text | None
    """A hash by which its data are known again; null if it has only sent a scan."""
    scale: NumberOrNull
    """Its own dispersion, where each site has one."""


class AgendaRecord(Record, builds=Agenda):
    """What the plan asks beyond one model's sums."""

    formulas: Annotated[tuple[Text, ...], Field(min_length=1, max_length=MAX_MODELS)]
    """All its models, which are fitted to the same rows."""
    subset: Text | None
    """The condition that those rows meet."""
    phi: Annotated[Size, Field(gt=0)]
    """The dispersion of the round before."""

    @property
    def oldest_version(self) -> int:
        return version_of_expressions([self.subset or ""], ())


class LeveragesRecord(Record, builds=Leverages):
    """What each row's leverage in the pooled data is computed from, for Firth's penalty."""

    point: Vector
    """An earlier combined estimate."""
    factor: Matrix
    """F such that F F' is the inverse of the pooled information there."""


class StageRecord(Record, builds=StudyRound):
    """The round of the study, as the plan has it."""

    round: Annotated[Count, Field(ge=1)]
    """Its number."""
    groups: Text | None
    """The column of the clusters within each site; null if whole sites are the clusters."""
    members: tuple[MemberRecord, ...]
    """All sites that have taken part so far, the others too."""
    point: Vector | None
    """The combined estimate, at which sites are to expand; null in the first round."""
    origin: Vector | None
    """The last good estimate before it."""
    unscaled_se: Vector | None = Field(alias="spread")
    """The standard errors of the round before, at unit dispersion."""

    mixed: MixedRoundRecord | None = None
    """Since version 2."""
    agenda: AgendaRecord | None = None
    """Since version 2."""
    joint_alpha: Annotated[Flag, Since(3)] = False
    """Whether sites send with_alpha in place of alpha_sums. Since version 3."""
    leverages: Annotated[LeveragesRecord | None, Since(3)] = None
    """What each row's leverage is computed from, for Firth's penalty. Since version 3."""

    def check_penalty(self, method: str) -> None:
        """Firth's penalty needs leverages after the first round. No other method has any."""
        is_needed = method == "firth" and self.round > 1
        require((self.leverages is not None) == is_needed, "its leverages do not suit its method")

    def check_sizes(self, p: int) -> None:
        sizes = {
            None if vector is None else len(vector)
            for vector in (self.point, self.origin, self.unscaled_se)
        }
        require(
            sizes == {p if self.round > 1 else None},
            "its estimates do not suit its round and its model",
        )
        if self.leverages is not None:
            rows, columns = self.leverages.factor.shape
            has_size = columns <= rows == len(self.leverages.point) == p
            require(has_size, "its leverages do not suit its model")


class ReleaseRecord(Record, builds=SiteMetadata):
    """Which plan a site answered, and under which checks."""

    plan: Text
    """The plan's checksum."""
    study_round: StageRecord = Field(alias="stage")
    fingerprint: Text
    """A hash of the numbers of rows and of the sums of the response and the columns."""
    place: Text | None
    """A hash of the data's path, if the site's name was taken from it."""
    min_count: Count
    """The fewest rows that the site allowed in a level, a binary value or a group."""
    max_ratio: Size | None
    """The most coefficients for each row that it allowed; null for no limit."""
    strict: Flag
    """Whether it refused small cells of two binary columns."""
    deviances: Vector
    """The site's deviance at points from the plan's point back to its origin."""
    mixed: MixedAnswerRecord | None = None
    """Since version 2."""
    measures: VectorWithGaps | None = None
    """The site's deviance, Pearson's statistic and log-likelihood at the plan's point, the last at
    three dispersions. Since version 2."""
    alpha_sums: Vector | None = None
    """The first two derivatives of its log-likelihood by a negative binomial's alpha, at 0 and at
    the plan's. Since version 2."""
    with_alpha: Annotated[QuadraticRecord | None, Since(3)] = None
    """The score and the observed information for the coefficients and a negative binomial's alpha:
    at the plan's estimate, or in the first round at the site's own. Since version 3."""
    penalised: Annotated[QuadraticRecord | None, Since(3)] = None
    """The score and the observed information with Firth's penalty, at the plan's estimate. They
    add sums of the columns and of their products, in which each row counts by its leverage. No
    row's own leverage is sent. Since version 3."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(
            len(self.deviances) == len(LENGTHS) * (self.study_round.round > 1),
            "its deviances do not suit its round",
        )
        sizes = ((self.measures, 5), (self.alpha_sums, 4))
        require(all(v is None or len(v) == size for v, size in sizes), "its sizes do not agree")
        asked, sent = self.study_round.leverages, self.penalised
        require(
            (asked and len(asked.point)) == (sent and len(sent.point)),
            "its penalised sums do not suit its plan",
        )
        return self

    def check_alpha(self, is_estimated: bool, p: int | None) -> None:
        """An estimated alpha needs the sums that the plan asked for, and no other model has any."""
        is_joint = self.study_round.joint_alpha
        sent = (self.alpha_sums is not None, self.with_alpha is not None)
        asked = (is_estimated and not is_joint, is_estimated and is_joint)
        require(sent == asked, "its sums do not suit its family")
        if self.with_alpha is not None:
            point = self.with_alpha.point
            has_size = len(point) > 1 if p is None else len(point) == p + 1
            require(has_size and point[-1] >= 0, "its sums for alpha do not suit it")


class SightingRecord(Record):
    """One expression at one site."""

    code: Text
    """The expression."""
    width: Annotated[Count, Field(ge=1, le=MAX_COLUMNS)] | None
    """Its number of columns if it is numeric; null if it is categorical."""
    levels: Levels
    """The levels that occur, sorted, without their counts."""
    declared: Levels | None
    """The levels in the order that the data or the formula declare."""
    fixed: Flag
    """Whether no site can add a level."""
    counts_booleans: Annotated[Flag, Since(3)] = False
    """Whether it does arithmetic on booleans, which count as 0 and 1. Since version 3."""


class MomentsRecord(Record, builds=Moments):
    """What center and standardize need."""

    count: Count
    """The number of rows."""
    mean: Vector
    """Their mean."""
    squares: Vector
    """Their sum of squares about it."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(
            len(self.mean) == len(self.squares) and (self.squares >= 0).all(),
            "its sums are inconsistent",
        )
        return self


class BandsRecord(Record):
    """What a spline's knots need: the sorted values, cut into at most 20 bands."""

    values: Vector
    """Each band's mean; and the smallest and largest value, if the site chose to send them."""
    counts: Counts
    """The rows in each band; 0 for those two."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        ordered = len(self.values) == len(self.counts) and (np.diff(self.values) >= 0).all()
        require(
            ordered and (self.counts >= 0).all() and self.counts.sum() > 0,
            "its bands are inconsistent",
        )
        return self

    def build(self) -> Distribution:
        return Distribution(self.values, self.counts, exact=False)


class QuadratureRecord(Record, builds=Quadrature):
    """What poly needs: weighted points that have the column's moments. Since version 2."""

    nodes: Vector
    """The points."""
    weights: Vector
    """Their weights, which add up to the number of rows."""
    size: Annotated[Count, Field(ge=2, le=MAX_DEGREE + 1)]
    """One more than the degree."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        paired = 0 < len(self.nodes) == len(self.weights) <= self.size
        require(paired and (self.weights > 0).all(), "its points are inconsistent")
        return self


class TransformRecord(Record):
    """One stateful transform at one site."""

    call: Text
    """The call, as in the formula."""
    summary: MomentsRecord | BandsRecord | QuadratureRecord

    def build(self) -> Any:
        return self.summary.build()
