"""The records that describe a model: its family, design and options."""

import pickle
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import cloudpickle
import numpy as np
from pydantic import Field, JsonValue, model_validator

from modac.design import formula as formulas
from modac.design.design import Design
from modac.design.factor import Coding, Factor
from modac.design.random_terms import INTERCEPT
from modac.design.schema import ColumnType
from modac.design.scope import Scope
from modac.design.sighting import MAX_LEVELS
from modac.design.spec import Spec
from modac.design.transforms import MAX_DEGREE, MAX_KNOTS
from modac.design.vetting import uses_r_functions
from modac.errors import FormatError
from modac.glm import families
from modac.method.options import Options
from modac.storage.fields import (
    Count,
    Flag,
    Label,
    Number,
    Pickled,
    Record,
    Size,
    Text,
    Vector,
    require,
)
from modac.storage.mixed import RandomTermsRecord

Numbers = Annotated[tuple[Number, ...], Field(max_length=formulas.MAX_COLUMNS)]
Knots = Annotated[tuple[Number, ...], Field(max_length=MAX_KNOTS)]
Role = Literal["offset", "exposure", "freq_weights", "var_weights"]


class FamilyRecord(Record):
    """The distribution of the response, and the link."""

    name: Text
    """Such as "binomial"; "custom" for a family that only a pickle can hold."""
    link: Text
    """Such as "logit"."""
    parameter: Number | None = None
    """The negative binomial's alpha, or the Tweedie power."""
    link_parameter: Number | None = None
    """The power of a power link, or the alpha of a negative binomial link."""
    eql: Flag = False
    """Whether a Tweedie likelihood is the extended quasi-likelihood."""
    pickled: Pickled = None
    """Always null in a file."""

    @classmethod
    def of(cls, family: Any) -> Self:
        described = families.describe(family)
        return cls.read(
            described or {"name": "custom", "link": "custom", "pickled": cloudpickle.dumps(family)}
        )

    def build(self) -> Any:
        if self.pickled is not None:
            return pickle.loads(self.pickled)
        return families.make_family(
            self.name, self.link, self.parameter, self.link_parameter, self.eql
        )


class CodingRecord(Record, builds=Coding):
    """How a factor's levels become columns."""

    suffixes: tuple[Text, ...]
    """The ends of the columns' names."""
    positions: tuple[Annotated[int, Field(strict=True, ge=-1)], ...] | None = None
    """For indicator columns: each level's column, or -1 for the baseline."""
    matrix: tuple[Numbers, ...] | None = None
    """For any other contrast: one row for each level."""

    def suits(self, levels: int) -> bool:
        width = len(self.suffixes)
        if self.positions is not None:
            shaped = len(self.positions) == levels and max(self.positions) < width
            return shaped and self.matrix is None and width <= levels
        return [len(row) for row in self.matrix or ()] == [width] * levels


class ColumnTypeRecord(Record, builds=ColumnType):
    """The type that a column is cast to before an expression sees it."""

    kind: Literal["number", "boolean", "date", "duration", "text"]
    """What it holds."""
    width: Literal["float16", "float32", "int64", "float64", "s", "ms", "us", "ns"] | None
    """A number's dtype, or the unit of a date or duration."""
    zone: Text | None
    """A date's time zone."""
    orders: Annotated[tuple[tuple[Label, ...], ...], Field(max_length=1)]
    """Its levels in their declared order, if it has any."""
    ordered: Flag
    """Whether those can be compared."""


class FactorRecord(Record, builds=Factor):
    """One expression of the formula."""

    code: Text
    """The expression."""
    width: Annotated[Count, Field(ge=1, le=formulas.MAX_COLUMNS)]
    """The number of columns, if it is numeric."""
    levels: Annotated[tuple[Label, ...], Field(min_length=1, max_length=MAX_LEVELS)] | None
    """Its levels in order, if it is categorical."""
    full: CodingRecord | None
    """The coding with a column for every level."""
    reduced: CodingRecord | None
    """The coding beside an intercept."""
    absent: tuple[Label, ...]
    """Declared levels that no row had."""
    inputs: dict[str, ColumnTypeRecord] = {}  # noqa: RUF012
    """Its columns' types, where they decide its value. Since version 2."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.levels or ())
        require(len(set(self.levels or ())) == count, "a level is listed twice")
        suited = (count and coding.suits(count) for coding in (self.full, self.reduced) if coding)
        require(all(suited), "a coding does not match the levels")
        return self


class ScalingState(Record):
    """What center or standardize learned."""

    shift: Numbers
    """Subtracted first."""
    scale: Numbers
    """Then divided by."""


class BSplineState(Record):
    """The arguments that fix a bs basis."""

    df: None
    """Always null: the knots decide."""
    knots: Knots
    """The inner knots."""
    lower_bound: Number
    """The lower outer knot."""
    upper_bound: Number
    """The upper outer knot."""
    degree: Annotated[Count, Field(le=MAX_DEGREE)]
    """The polynomials' degree."""
    include_intercept: Flag
    """Whether the basis spans the constant."""


class CubicState(Record):
    """The arguments that fix a cr or cc basis."""

    df: None
    """Always null: the knots decide."""
    knots: Knots
    """The inner knots."""
    lower_bound: Number
    """The lower outer knot."""
    upper_bound: Number
    """The upper outer knot."""
    constraints: tuple[Numbers, ...] | Numbers | None
    """Linear constraints on the coefficients."""


class TensorState(Record):
    """What te learned."""

    constraints: tuple[Numbers, ...] | Numbers | None
    """Linear constraints on the coefficients."""


class PolynomialState(Record):
    """What poly learned: the recurrence b_k p_(k+1) = (x - a_k) p_k - b_(k-1) p_(k-1)."""

    centres: Annotated[Numbers, Field(min_length=1, max_length=MAX_DEGREE)]
    """The a_k."""
    norms: Numbers | None
    """The root of the number of rows, then the b_k; null for plain powers."""


class NaturalState(Record):
    """The arguments that fix an ns basis."""

    knots: Knots
    """The inner knots."""
    boundary: tuple[Number, Number]
    """The outer knots."""
    intercept: Flag
    """Whether the basis spans the constant."""


_State = ScalingState | BSplineState | CubicState | TensorState | PolynomialState | NaturalState


class OwnState(Record):
    """A user's own transform, which only a pickle can hold."""

    learner: Pickled
    """Always null in a file."""


def _lists(value: Any) -> Any:
    return [_lists(item) for item in value] if isinstance(value, tuple) else value


class DesignRecord(Record):
    """How rows become columns."""

    formula: Annotated[Text, Field(max_length=formulas.MAX_LENGTH)]
    """The formula."""
    columns: tuple[Text, ...]
    """The data's columns that it reads."""
    constants: dict[str, JsonValue]
    """Numbers, texts and lists that it refers to by name."""
    objects: dict[str, Pickled]
    """Functions and modules that it refers to by name. Always null in a file."""
    restricted: Flag
    """Whether expressions are held to the allow-list. A file is read as if this were true."""
    factors: tuple[FactorRecord, ...]
    """Each expression, as it was learned."""
    states: dict[str, _State | OwnState]
    """What each stateful transform learned."""
    dropped: tuple[Text, ...] = ()
    """The formula's columns that the model leaves out. Since version 2."""

    @property
    def is_newer(self) -> bool:
        codes = (factor.code for factor in self.factors)
        return super().is_newer or uses_r_functions(codes, self.objects)

    @classmethod
    def of(cls, design: Design) -> Self:
        scope = design.scope
        factors = (replace(one, inputs=one.stored_inputs) for one in design.factors.values())
        named = {name: getattr(scope, name) for name in ("columns", "constants", "restricted")}
        learned = {"factors": tuple(factors), "states": design.states, "dropped": design.dropped}
        return cls.read({"formula": design.formula.text, "objects": scope.frozen} | named | learned)

    def design(self, trusted: bool) -> Design:
        formula = formulas.parse(self.formula, own_offset="offset" in self.objects)
        factors = {record.code: record.build() for record in self.factors}
        uncoded = (
            factors[c].levels and not (factors[c].full and factors[c].reduced)
            for t in formula.terms
            for c in t
        )
        if set(factors) != set(formula.codes) or any(uncoded):
            raise FormatError("its factors are not those of its formula.")
        scope = Scope(self.columns, self.constants, self.objects, self.restricted or not trusted)
        states = {
            key: {name: _lists(value) for name, value in state}
            for key, state in self.states.items()
        }
        return Design(formula, scope, factors, states, self.dropped)


class ModelRecord(Record):
    """The model: its formula, family and columns."""

    columns: Annotated[tuple[Text, ...], Field(min_length=1, max_length=formulas.MAX_COLUMNS)]
    """The names of the design's columns."""
    response: Text
    """The response's name."""
    family: FamilyRecord
    constant_coef: Vector = Field(alias="unit")
    """Coefficients that give every row the value 1; zeros in a model without a constant."""
    design: DesignRecord | None
    """Null for a model of arrays."""
    event: Text | None
    """The level of a two-level response that counts as 1."""
    roles: dict[Role, Text | None]
    """The columns of the offset, exposure and weights; null for one that came as an array."""
    partition_column: Text | None
    """The column that defined the partitions."""
    missing: Literal["drop", "raise"]
    """What happens to a row with a missing value."""
    varying: tuple[Text, ...] = Field(alias="local")
    """The columns whose coefficients each partition keeps for itself."""
    contrasts: Text | None
    """If the columns are combinations H beta: a hash of the levels and knots behind them."""
    free_alpha: Flag = False
    """Whether the negative binomial's alpha is estimated. Since version 2."""
    labelled: Flag = True
    """Whether results come as pandas objects. Since version 2."""
    random: RandomTermsRecord | None = None
    """Since version 2."""
    external: Text | None = None
    """With estimates made elsewhere: what exp(coef) means. Since version 2."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(
            len(self.constant_coef) == len(self.columns), "unit needs one value for each column"
        )
        require(set(self.varying) < set(self.columns), "local must name some of the columns")
        known = {*self.columns, *[INTERCEPT] * bool(self.constant_coef.any())} - set(self.varying)
        names = self.random.build().names if self.random else ()
        require(known.issuperset(names), "random must name some of the columns")
        return self

    @property
    def width(self) -> int:
        """The number of shared coefficients."""
        return len(self.columns) - len(set(self.varying))

    @classmethod
    def of(cls, spec: Spec) -> Self:
        fields = {name: getattr(spec, name) for name in cls.model_fields}
        design = spec.design and DesignRecord.of(spec.design)
        return cls.read({**fields, "family": FamilyRecord.of(spec.family), "design": design})

    def spec(self, trusted: bool) -> Spec:
        design = self.design and self.design.design(trusted)
        if (
            design
            and not trusted
            and not (
                design.layout.names == self.columns
                and np.array_equal(design.constant_coef, self.constant_coef)
            )
        ):
            raise FormatError("its columns are not those that its design builds.")
        return Spec(**self.arguments(design=design))


class OptionsRecord(Record, builds=Options):
    """The arguments of the fit; see DistributedGLM.fit."""

    method: Literal["modac", "meta", "vote", "mle", "elastic_net"]
    """How partitions choose their pilots. "elastic_net" since version 2."""
    rounds: Annotated[Count, Field(ge=1)] | None
    """The rounds asked for; null for "auto"."""
    alpha: Literal["auto", "cv"] | Size
    """The lasso's penalty."""
    L1_wt: Annotated[Size, Field(le=1)]
    """The elastic net's share of L1 penalty."""
    adaptive: Flag
    """Whether the lasso is adaptive."""
    ridge: Size
    """The ridge term."""
    scale: Literal["X2", "dev", "partition"] | Annotated[Size, Field(gt=0)] | None
    """How the dispersion is found."""
    votes: Size | None
    """The voting threshold."""
    unshrink: Flag = False
    """Whether voting takes the form of the paper's Table 1. Since version 2 of results."""
    cov_type: Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"]
    """The kind of covariance. HC2 and HC3 since version 2."""
    use_correction: Flag
    """Whether a clustered covariance gets the small-sample factor."""
    bread: Literal["observed", "expected"]
    """The Hessian of a robust covariance."""
    curvature: Flag
    """Whether the first round is corrected by a sketch."""
    min_group: Annotated[Count, Field(ge=3)]
    """The fewest rows in a group of the sketch. A site's own minimum count applies too."""
    use_t: Flag
    """Whether tests use the t and F distributions."""
    seed: Count
    """The seed of the cross-validation folds."""
    df_correction: Flag = True
    """Whether clusters set the degrees of freedom of t and F tests. Since version 2."""

    @property
    def is_newer(self) -> bool:
        return super().is_newer or self.method == "elastic_net" or self.cov_type in ("HC2", "HC3")
