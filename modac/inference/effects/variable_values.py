"""The data's variables that a model reads, and the values that they can be set to."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from modac.design.columns.values import as_floats, in_order, natives, printed
from modac.design.design import Design
from modac.design.factor import Factor
from modac.design.spec import Spec
from modac.errors import ModacWarning, OptionError, listing, warn
from modac.fitting.problem import FitProblem
from modac.inference.effects.population import design_of

# The variables that a user names; in a dict, each with its values.
Variables = str | Iterable[str] | Mapping[str, ArrayLike | None]
Values = Sequence[Hashable]

# A variable with more values than this is not compared value by value.
MOST_VALUES = 12
# So many first rows as a rule show that a variable has more values than that.
_FIRST_ROWS = 256


@dataclass(frozen=True)
class Seen:
    """A variable's range, if it is a number, and its `values` while they are few."""

    low: float
    high: float
    values: tuple[Hashable, ...] | None

    @classmethod
    def of(cls, column: pd.Series) -> "Seen":
        column = column.dropna()
        is_number = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
        numbers = as_floats(column) if is_number else np.full(len(column), np.nan)
        few = column.iloc[:_FIRST_ROWS].drop_duplicates()
        few = few if len(few) > MOST_VALUES else column.drop_duplicates()
        values = natives(few) if len(few) <= MOST_VALUES else None
        return cls(numbers.min(initial=np.inf), numbers.max(initial=-np.inf), values)

    def __add__(self, other: "Seen") -> "Seen":
        both = tuple(dict.fromkeys((*(self.values or ()), *(other.values or ()))))
        is_few = None not in (self.values, other.values) and len(both) <= MOST_VALUES
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Seen(low, high, both if is_few else None)

    @property
    def listed(self) -> Values:
        """The values in order; none if they are many."""
        return in_order(self.values or ())

    @property
    def is_flag(self) -> bool:
        """Whether the values are 0 and 1."""
        return set(self.listed) == {0, 1}


def predictors_of(spec: Spec) -> list[str]:
    """The data's columns that the model's terms read."""
    if (design := spec.design) is None:
        return list(spec.pick(spec.constant_coef[spec.shared] == 0))
    return list(dict.fromkeys(n for c in design.predictors for n in design.expressions[c].columns))


def _settable(spec: Spec) -> list[str]:
    """The same, and those of the offset and the exposure."""
    design = design_of(spec)
    in_offsets = (n for code in design.formula.offsets for n in design.expressions[code].columns)
    named = (spec.roles.get(role) for role in ("offset", "exposure"))
    shifts = [*in_offsets, *(name for name in named if isinstance(name, str))]
    return list(dict.fromkeys([*predictors_of(spec), *shifts]))


def _plain_factor(design: Design, name: str) -> Factor | None:
    """The factor whose levels are the variable's own values, if the formula has one."""
    for code in design.predictors:
        factor, expression = design.factors[code], design.expressions[code]
        if factor.levels and expression.columns == (name,) and not expression.is_typed:
            return factor
    return None


def levels_of(design: Design, name: str, baseline_first: bool = False) -> Values | None:
    """The variable's levels that the fit has seen, if the formula takes it as a factor."""
    if (factor := _plain_factor(design, name)) is None:
        return None
    levels = list(factor.levels or ())
    if baseline_first and -1 in (positions := factor.coding(False).positions or ()):
        levels.insert(0, levels.pop(positions.index(-1)))
    return [level for level in levels if level not in factor.absent]


def is_smooth(design: Design, name: str, seen: Seen) -> bool:
    """Whether the variable is a number that enters as one, and is more than a flag of 0 and 1."""
    reading = (
        design.factors[c] for c in design.predictors if name in design.expressions[c].columns
    )
    is_number = seen.low < seen.high and not any(factor.levels for factor in reading)
    return is_number and not seen.is_flag


def checked_variables(
    spec: Spec, variables: Variables, at: Mapping[str, Values]
) -> dict[str, Values | None]:
    """Each variable with the values that the user has given it, if any."""
    names = [variables] if isinstance(variables, str) else list(variables)
    given = variables if isinstance(variables, Mapping) else {}
    known = predictors_of(spec)
    if (unknown := [name for name in names if name not in known]) or not names:
        lacking = f"The model has no variable {listing(unknown)}. " if unknown else ""
        raise OptionError(
            f"{lacking}variables must be some of the model's: "
            f"{listing(known, 20) or 'it has none'}. Name the data's columns, not the formula's "
            "terms."
        )
    if both := [name for name in names if name in at]:
        raise OptionError(
            f"{listing(both)} cannot both vary and be fixed by at. Take it out of at; to choose "
            f"its values, pass them first, as in {{{both[0]!r}: [a, b]}}."
        )
    return {
        name: None if given.get(name) is None else _checked_values(spec, name, given[name])
        for name in names
    }


def checked_at(spec: Spec, at: Mapping[str, ArrayLike] | None) -> dict[str, Values]:
    """The variables that are fixed, each with a list of values."""
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise OptionError(f"at must be a dict such as {{'age': [40, 60]}}, not {at!r}.")
    known = _settable(spec)
    if unknown := [name for name in at if name not in known]:
        raise OptionError(
            f"at has {listing(unknown)}, but the model's variables are {listing(known, 20)}. For "
            "the rows that have some value in another column, use by."
        )
    return {name: _checked_values(spec, name, values) for name, values in at.items()}


def _checked_values(spec: Spec, name: str, given: ArrayLike | None) -> Values:
    """One value or several, as a list. A factor's are written as its levels are."""
    column = np.asarray(given, dtype=object)
    values = list(natives(column.ravel()))
    if column.ndim > 1 or not values or pd.isna(column).any() or isinstance(given, set | Mapping):
        raise OptionError(f"{name!r} needs a value or a list of values, none of them missing.")
    design = design_of(spec)
    if (levels := levels_of(design, name)) is not None:
        by_text = {printed(level): level for level in levels} | {level: level for level in levels}
        found = [by_text.get(value, by_text.get(printed(value))) for value in values]
        refuse_unknown(
            name, [v for v, own in zip(values, found, strict=True) if own is None], levels
        )
        values = found
    elif _is_plain_number(spec, name):
        _check_numbers(name, values, is_exposure=name == spec.roles.get("exposure"))
    if len(set(values)) < len(values):
        raise OptionError(f"The values of {name!r} must differ, but are {listing(values)}.")
    return values


def _is_plain_number(spec: Spec, name: str) -> bool:
    """Whether the variable is an offset, an exposure, or a number that is a term as it stands."""
    design = design_of(spec)
    bare = (design.expressions[c].bare for c in design.predictors if not design.factors[c].levels)
    return name in (spec.roles.get("offset"), spec.roles.get("exposure"), *bare)


def _check_numbers(name: str, values: Values, is_exposure: bool) -> None:
    least = 0 if is_exposure else -np.inf
    if wrong := [v for v in values if not (isinstance(v, Real) and least < float(v) < np.inf)]:
        kind = "positive" if is_exposure else "finite"
        raise OptionError(f"{name!r} must be set to {kind} numbers, not to {listing(wrong)}.")


def refuse_unknown(name: str, unknown: Values, levels: Values) -> None:
    if unknown:
        raise OptionError(
            f"{name!r} has no level {listing(unknown)}. Choose among {listing(levels, 20)}."
        )


def warn_of_arrays(problem: FitProblem | None, names: Iterable[str]) -> None:
    """An offset or exposure that came as an array stays as it is, whatever it was made from."""
    source = None if problem is None else problem.source.in_memory
    if problem is None or source is None or source.tables is None:
        return
    unnamed = [role for role in ("offset", "exposure") if problem.spec.roles.get(role, "") is None]
    for role, name in itertools.product(unnamed, names):
        column = source.tables.column(name)
        if not pd.api.types.is_numeric_dtype(column):
            continue
        given, values = source.roles[role][source.keep], as_floats(column)[source.keep]
        with np.errstate(all="ignore"):
            is_log = np.allclose(given, np.log(values), atol=0)
        if is_log or np.allclose(given, values, atol=0):
            remedy = f"offset(log({name})) in the formula" if is_log else f"{role}={name!r}"
            warn(
                f"The {role} was made from {name!r}, but came as an array, so the effect of "
                f"{name!r} holds it fixed. To let it change too, use {remedy}.",
                ModacWarning,
            )
