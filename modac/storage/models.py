"""The records that describe a model: its family, columns and options."""

import pickle
from typing import Annotated, Any, Literal, Self

import cloudpickle
import numpy as np
from pydantic import Field, model_validator

from modac.design.formula import parsing as formulas
from modac.design.formula.random_terms import INTERCEPT
from modac.design.spec import Spec
from modac.errors import FormatError
from modac.glm import families
from modac.method.options import Options
from modac.storage.designs import DesignRecord
from modac.storage.fields import (
    Count,
    Flag,
    Number,
    Pickled,
    Record,
    Since,
    Size,
    Text,
    Vector,
    require,
)
from modac.storage.mixed import RandomTermsRecord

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
    renamed: Annotated[Flag, Since(3)] = False
    """Whether the user gave the design's columns other names. Since version 3."""
    subset: Annotated[Text | None, Since(3)] = None
    """The condition that chose the rows of a fit. Since version 3."""
    absorbed: Annotated[tuple[Text, ...], Since(3)] = ()
    """The columns whose fixed effects are absorbed. Since version 3."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(
            len(self.constant_coef) == len(self.columns), "unit needs one value for each column"
        )
        require(set(self.varying) < set(self.columns), "local must name some of the columns")
        known = {*self.columns, *[INTERCEPT] * bool(self.constant_coef.any())} - set(self.varying)
        names = self.random.fixed_columns if self.random else ()
        require(known.issuperset(names), "random must name some of the columns")
        return self

    @property
    def width(self) -> int:
        """The number of shared coefficients."""
        return len(self.columns) - len(set(self.varying))

    @classmethod
    def of(cls, spec: Spec) -> Self:
        fields = {name: getattr(spec, name) for name in cls.model_fields if hasattr(spec, name)}
        fields["free_alpha"] = "alpha" in spec.family_parameters
        fields["renamed"] = spec.design is not None and spec.design.layout.names != spec.columns
        design = spec.design and DesignRecord.of(spec.design)
        return cls.read({**fields, "family": FamilyRecord.of(spec.family), "design": design})

    def spec(self, trusted: bool) -> Spec:
        design = self.design and self.design.design(trusted)
        if design and not trusted:
            has_names = self.renamed or design.layout.names == self.columns
            if not (has_names and np.array_equal(design.constant_coef, self.constant_coef)):
                raise FormatError("its columns are not those that its design builds.")
        arguments = self.arguments(design=design)
        del arguments["renamed"]
        return Spec(family_parameters=("alpha",) * arguments.pop("free_alpha"), **arguments)


class OptionsRecord(Record, builds=Options):
    """The arguments of the fit; see DistributedGLM.fit."""

    method: Literal["modac", "meta", "vote", "mle", "elastic_net", "firth"]
    """How partitions choose their pilots. "elastic_net" since version 2, "firth" since 3."""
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
    seed: Annotated[int, Field(strict=True, ge=0)]
    """The seed of the cross-validation folds. 2^63 or more since version 3."""
    df_correction: Flag = True
    """Whether clusters set the degrees of freedom of t and F tests. Since version 2."""

    @property
    def oldest_version(self) -> int:
        has_later_value = self.method == "elastic_net" or self.cov_type in ("HC2", "HC3")
        needs_third = self.seed >= 2**63 or self.method == "firth"
        return max(super().oldest_version, 3 if needs_third else 2 if has_later_value else 1)
