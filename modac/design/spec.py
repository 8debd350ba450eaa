"""What a model is, apart from its rows."""

import contextlib
import hashlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from modac.design.design import Design
from modac.design.encoding.checks import check_levels, response_range
from modac.design.formula.r_syntax import with_python_names
from modac.design.formula.random_terms import RandomTerms, resolve
from modac.errors import DataError, FormulaError, OptionError, listing
from modac.glm import Array, Loss, Totals
from modac.likelihoods.extended import ExtendedFamily
from modac.method.partition_model import PartitionModel


@dataclass(frozen=True)
class Spec:
    """The columns, response and family of a model.

    Attributes
    ----------
    columns
        All columns of the design, `varying` ones too. An `ExtendedFamily` adds its parameters.
    constant_coef
        Coefficients that give every row the value 1, or zeros.
    roles
        For each of offset, exposure and the weights that is in use: its column, or None if it
        came as an array.
    varying
        The columns whose coefficients each partition keeps for itself.
    contrasts
        If the columns are combinations H beta, which no row has: a hash of what gives them meaning.
    family_parameters
        The family's own parameters that are estimated too, and that `params` leaves out. That is
        ``("alpha",)`` for a negative binomial whose alpha is not given. A fit's `family` then holds
        the estimate, or is Poisson's if that is 0.
    labelled
        Whether results come as pandas objects.
    random
        The columns whose coefficients vary at random between partitions.
    external
        If some densities are estimates made elsewhere: what ``exp(coef)`` means, as in
        `inference.effects.ratios`. Without a `design`, `family` then says nothing.
    subset
        The condition that chose the rows, if it was given as text.
    absorbed
        The columns whose levels have fixed effects, but no coefficients. They hold the constant.
    """

    columns: tuple[str, ...]
    response: str
    family: Any
    constant_coef: Array
    design: Design | None = None
    event: str | None = None
    roles: Mapping[str, Hashable] = field(default_factory=dict)
    partition_column: Hashable = None
    missing: str = "drop"
    varying: tuple[str, ...] = ()
    contrasts: str | None = None
    family_parameters: tuple[str, ...] = ()
    labelled: bool = True
    random: RandomTerms | None = None
    external: str | None = None
    subset: str | None = None
    absorbed: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design, family: Any, **rest: Any) -> "Spec":
        """Describe a formula's model, once its response is seen to suit the family."""
        allowed = response_range(family)
        response = " + ".join(design.formula.response)
        factors = [design.factors[code] for code in design.formula.response]
        width, event = sum(factor.width for factor in factors), None
        if width > 1 + allowed.binomial:
            raise DataError(
                f"The response {response!r} has {width} columns. Only the binomial family takes "
                "two, as 'successes + failures' or cbind(); write a sum as I(a + b)."
            )
        if wide := [code for code in design.formula.offsets if design.factors[code].width > 1]:
            raise DataError(f"{wide[0]!r} has several columns. An offset is one number a row.")
        for factor in factors:
            if factor.levels is not None:
                check_levels(factor.code, factor.levels, allowed)
                event = str(factor.levels[1]) if width == 1 else None
        further = family.further if isinstance(family, ExtendedFamily) else ()
        if clash := set(further) & set(design.layout.names):
            raise FormulaError(f"{listing(clash)} is a parameter of the family. Rename the column.")
        constant_coef = np.pad(design.constant_coef, (0, len(further)))
        return cls(
            design.layout.names + further, response, family, constant_coef, design, event, **rest
        )

    @property
    def is_glm(self) -> bool:
        """Whether the family is one of statsmodels', and so has a `loss` and a dispersion."""
        return not isinstance(self.family, ExtendedFamily)

    @cached_property
    def loss(self) -> Loss:
        assert self.is_glm
        return Loss(self.family)

    @property
    def has_offset(self) -> bool:
        in_formula = self.design is not None and self.design.formula.offsets
        return bool(in_formula or {"offset", "exposure"} & set(self.roles))

    @cached_property
    def shared(self) -> Array:
        """The mask of the columns that do not vary."""
        varying = set(self.varying)
        return np.array([name not in varying for name in self.columns])

    @cached_property
    def names(self) -> list[str]:
        """The names of the coefficients in `params`."""
        return [name for name, shared in zip(self.columns, self.shared, strict=True) if shared]

    @cached_property
    def partition_model(self) -> PartitionModel:
        varying = ~self.shared if self.varying else None
        return PartitionModel(self.loss, self.constant_coef, varying, self.indicator_sets)

    @property
    def by_partition(self) -> bool:
        """Whether a row's fitted mean depends on its partition."""
        return bool(self.varying or self.random)

    @property
    def random_terms(self) -> RandomTerms:
        assert self.random is not None
        return self.random

    @cached_property
    def random_directions(self) -> Array:
        return self.random_terms.directions(self.names, self.constant_coef[self.shared])

    def with_random(
        self, blocks: Iterable[Iterable[str]], written: str = "", as_formulas: bool = True
    ) -> "Spec":
        """Let these terms vary at random. Those of one block are correlated."""
        named = [[self._as_named(term) for term in block] for block in blocks]
        constant_coef = self.constant_coef[self.shared]
        design = None if self.varying else self.design
        found = resolve(named, self.names, self.terms, constant_coef, design, as_formulas)
        return replace(self, random=replace(found, written=written))

    def _as_named(self, term: str) -> str:
        """The term's name in the model, where R's name of a column stands in ``Q()``."""
        if self.design is None or term in self.all_terms or term in self.columns:
            return term
        with contextlib.suppress(FormulaError):
            named = with_python_names(term, self.design.scope.column_set.__contains__)
            if named.replace(" ", "") in {known.replace(" ", "") for known in self.all_terms}:
                return named
        return term

    @property
    def formula(self) -> str | None:
        """The formula with its random terms, which the design's own leaves out."""
        written = self.random.written if self.random else ""
        return self.design.formula.text + f" + {written}" * bool(written) if self.design else None

    def null_model(self, totals: Totals) -> Array:
        """The shared coefficients of a model with an intercept alone."""
        return (self.constant_coef * totals.intercept(self.loss))[self.shared]

    @cached_property
    def all_terms(self) -> Mapping[str, range]:
        """Each term's positions in `columns`."""
        if self.design is not None:
            return self.design.layout.terms
        return {name: range(j, j + 1) for j, name in enumerate(self.columns)}

    @cached_property
    def terms(self) -> dict[str, Array]:
        """Each shared term's positions in `names`."""
        position = np.cumsum(self.shared) - 1
        spans = {term: np.array(span, dtype=int) for term, span in self.all_terms.items()}
        return {t: position[s] for t, s in spans.items() if len(s) and self.shared[s].all()}

    @property
    def varying_terms(self) -> list[str]:
        return [t for t, span in self.all_terms.items() if len(span) and not self.shared[span[0]]]

    @property
    def indicator_sets(self) -> list[Array]:
        """The positions in `columns` of each factor's dummies, of which a row has at most one."""
        factors = self.design.factors if self.design else {}
        return [
            np.array(span)
            for term, span in self.all_terms.items()
            if term in factors and factors[term].levels and len(span) > 1
            if factors[term].coding(False).positions
        ]

    def pick(self, mask: Array) -> tuple[str, ...]:
        return tuple(self.names[j] for j in np.flatnonzero(mask))

    def renamed(self, columns: Sequence[str]) -> "Spec":
        if not len(set(map(str, columns))) == len(columns) == len(self.columns):
            raise OptionError(f"exog_names must be {len(self.columns)} different names.")
        return replace(self, columns=tuple(map(str, columns)))

    def forgetting_absent(self) -> "Spec":
        """The spec for other rows than the design was learned from, which may have more levels."""
        design = self.design
        if design is None or not any(factor.absent for factor in design.factors.values()):
            return self
        factors = {code: replace(factor, absent=()) for code, factor in design.factors.items()}
        return replace(self, design=replace(design, factors=factors))

    def of_contrasts(self, matrix: Array, labels: tuple[str, ...]) -> "Spec":
        """The model of ``matrix @ beta``. Other terms may differ by partition, so leave no mark."""
        meaning: list[Any] = [self.contrasts]
        if (design := self.design) is not None:
            touched = np.count_nonzero(matrix, axis=0)
            terms = {":".join(term): term for term in design.formula.terms}
            codes = {
                c
                for name, span in self.terms.items()
                if touched[span].any()
                for c in terms.get(name, design.predictors)
            }
            # A main effect is taken at the baseline of whatever it interacts with.
            codes |= {code for term in terms.values() if codes.intersection(term) for code in term}
            for code in sorted(codes):
                factor = design.factors[code]
                states = [
                    state
                    for key, state in design.states.items()
                    if key.replace(" ", "") in code.replace(" ", "")
                ]
                meaning += [(code, factor.levels, factor.reduced, states)] * bool(
                    factor.levels or states
                )
        mark = hashlib.sha256(repr(meaning).encode()).hexdigest()[:16]
        plain = replace(self, design=None, varying=(), random=None, contrasts=mark)
        return replace(plain, columns=labels, constant_coef=np.zeros(len(labels)))

    def with_varying(self, terms: str | Iterable[str]) -> "Spec":
        """Give each partition its own coefficients for these terms."""
        known = {term.replace(" ", ""): span for term, span in self.all_terms.items()}
        if np.count_nonzero(self.constant_coef) == 1 and self.design is None:
            known.setdefault(
                "Intercept", range(j := int(np.argmax(self.constant_coef != 0)), j + 1)
            )
        own: set[int] = set()
        for given in [terms] if isinstance(terms, str) else terms:
            term = self._as_named(str(given))
            if term.replace(" ", "") not in known:
                raise OptionError(
                    f"varying names {given!r}, which is not a term of the model. The terms are "
                    f"{listing(self.all_terms, 20)}."
                )
            own.update(known[term.replace(" ", "")])
        if len(own) == len(self.columns):
            raise OptionError("varying names every term, which leaves nothing to combine.")
        return replace(self, varying=tuple(self.columns[j] for j in sorted(own)))
