"""Learn one design from all pieces: each is scanned alone, and the scans are added up."""

import contextlib
import numbers
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import pandas as pd

from modac.design.design import Design, require_columns
from modac.design.expression import Expression, StatefulCall, blame
from modac.design.factor import Coding, Factor
from modac.design.formula import Formula
from modac.design.scope import Scope
from modac.design.transforms import Calls, Distribution, Evidence, State
from modac.design.values import Labels, Value, in_order
from modac.errors import (
    DataError,
    FormulaError,
    ModacError,
    ModacWarning,
    PrecisionWarning,
    listing,
    warn,
)

MAX_LEVELS = 5_000
# Distinct values kept for a spline's knots when the data are not in memory.
MAX_VALUES = 2**20


@contextlib.contextmanager
def within(label: Hashable) -> Iterator[None]:
    """Name the partition in an error of modac's. None stands for the whole data."""
    try:
        yield
    except ModacError as error:
        if label is None or str(error).startswith("Partition "):
            raise
        raise type(error)(f"Partition {listing([label])}: {error}") from error.__cause__


@dataclass(frozen=True)
class Sighting:
    """What was seen of one expression. `width` is None if it is categorical."""

    code: str
    label: Hashable
    width: int | None = None
    counts: Mapping[Hashable, int] = field(default_factory=dict)
    declared: tuple[Hashable, ...] | None = None
    contrast: Any = None
    wrapped: bool = False
    fixed: bool = False
    decimal: bool = False

    @classmethod
    def of(cls, code: str, label: Hashable, value: Value) -> "Sighting":
        if not isinstance(value, Labels):
            return cls(code, label, value.shape[1])
        _check_levels(code, max(len(value.found), len(value.declared or ())))
        counts = pd.Series(value.codes[value.codes >= 0]).value_counts().sort_index().tolist()
        return cls(
            code,
            label,
            counts=dict(zip(value.found, counts, strict=True)),
            declared=value.declared,
            contrast=value.contrast,
            wrapped=value.wrapped,
            fixed=value.fixed,
            decimal=any(isinstance(level, float) for level in value.found),
        )

    def __add__(self, other: "Sighting") -> "Sighting":
        if self.width != other.width or self._kind() != other._kind():
            raise DataError(
                f"{self.code!r} {self._describe()}, but {other._describe()}. Correct those "
                "values, or give the column one type everywhere."
            )
        counts = dict(self.counts)
        for level, count in other.counts.items():
            counts[level] = counts.get(level, 0) + count
        _check_levels(self.code, len(counts))
        # As in pd.concat, categories survive only if all pieces have the same ones.
        agree = set(self.declared or ()) == set(other.declared or ())
        return replace(
            self,
            counts=counts,
            declared=self.declared if agree else None,
            decimal=self.decimal or other.decimal,
        )

    def _kind(self) -> bool:
        """Whether all levels are numbers: 1 in one piece and "1" in another are one mistake."""
        return all(isinstance(level, numbers.Real) for level in self.counts)

    def _describe(self) -> str:
        what = listing(_strays(self.counts) or self.counts, 5)
        if self.width is not None:
            what = "numbers" if self.width == 1 else f"{self.width} columns"
        return f"holds {what} in partition {listing([self.label])}"

    def factor(self, formula: Formula, complete: bool) -> Factor:
        """Freeze what was seen; `complete` says that it was all of the data."""
        if self.width is not None:
            return Factor(self.code, self.width)
        levels = self.declared
        if levels is None:
            self._check_plausible()
            floats = self.decimal and self._kind()
            levels = in_order(float(v) if floats else v for v in self.counts)  # type: ignore[arg-type]
        if len(set(levels)) < len(levels):
            raise DataError(f"{self.code!r} lists a level twice. List each once.")
        if not any(self.code in term for term in formula.terms):  # a response needs no coding
            return Factor(self.code, levels=levels)
        with blame(self.code):
            full, reduced = (Coding.of(levels, self.contrast, full) for full in (True, False))
        absent = tuple(level for level in levels if complete and level not in self.counts)
        return Factor(self.code, 1, levels, full, reduced, absent)

    def _check_plausible(self) -> None:
        """Refuse the two usual accidents: an identifier, and numbers that were read as text."""
        levels, strays = len(self.counts), _strays(self.counts)
        mixed = len({isinstance(level, str) for level in self.counts}) > 1
        if (
            not self.wrapped
            and strays
            and (mixed or levels - len(strays) >= max(10, 3 * len(strays)))
        ):
            raise DataError(
                f"{self.code!r} holds numbers, but also {listing(strays, 5)}. Correct those values "
                f"or make them missing; or write C({self.code}) if it is a factor."
            )
        if not self.wrapped and 0 < len(strays) < levels - len(strays):
            warn(
                f"{self.code!r} is read as a factor, because it holds {listing(strays, 5)} among "
                f"its numbers or booleans. Correct those values, or write C({self.code}) to "
                "confirm it.",
                ModacWarning,
            )
        spellings: dict[str, Hashable] = {}
        for level in self.counts:
            if (twin := spellings.setdefault(_essence(level), level)) is not level:
                warn(
                    f"{self.code!r} has the levels {listing([twin, level])}, which look like one. "
                    "If they are, write it one way.",
                    ModacWarning,
                )
                break
        if levels > 200 and levels > 0.9 * sum(self.counts.values()):
            raise DataError(
                f"{self.code!r} has {levels:,} levels, about one for each row. If it is an "
                "identifier, leave it out; if it is a number, convert it and do not use C()."
            )


def _strays(levels: Mapping[Hashable, int]) -> list[Hashable]:
    """The levels that read neither as numbers nor as booleans."""
    parsed = pd.to_numeric(
        pd.Series([str(level) for level in levels], dtype=object), errors="coerce"
    )
    unread = (level for level, bad in zip(levels, parsed.isna(), strict=True) if bad)
    return [level for level in unread if str(level).lower() not in ("true", "false")]


def _essence(level: Hashable) -> str:
    """A level without the differences that saving a file can make."""
    if isinstance(level, float):
        return f"{level:.0f}" if level.is_integer() else f"{level:.7g}"
    return re.sub(r"(?<=[0-9])\.0+$", "", str(level).strip())


def _check_levels(code: str, count: int) -> None:
    if count > MAX_LEVELS:
        raise DataError(
            f"{code!r} has more than {MAX_LEVELS:,} levels, which is the limit. If it is an "
            "identifier, leave it out; if it is a number, convert it and do not use C()."
        )


@dataclass(frozen=True)
class Findings:
    """What some pieces showed of the factors, and of the transforms still to be learned."""

    sightings: Mapping[str, Sighting] = field(default_factory=dict)
    evidence: Mapping[str, Evidence] = field(default_factory=dict)
    bounded: bool = False

    def __add__(self, other: "Findings") -> "Findings":
        bounded = self.bounded or other.bounded
        evidence = _merged(self.evidence, other.evidence)
        for key, item in evidence.items():
            if bounded and isinstance(item.summary, Distribution):
                evidence[key] = replace(item, summary=item.summary.thinned(MAX_VALUES))
        return Findings(_merged(self.sightings, other.sightings), evidence, bounded)


def _merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    return {**first, **{k: first[k] + v if k in first else v for k, v in second.items()}}


@dataclass(frozen=True)
class Scanner:
    """The task that scans one piece for some expressions, given the states learned so far."""

    codes: tuple[str, ...]
    scope: Scope
    states: Mapping[str, State]
    bounded: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "expressions"}

    @cached_property
    def expressions(self) -> list[Expression]:
        return [Expression(code, self.scope) for code in self.codes]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for e in self.expressions for name in e.columns))

    @property
    def unlearned(self) -> dict[str, StatefulCall]:
        return {c.key: c for e in self.expressions for c in e.calls if c.key not in self.states}

    def __call__(self, label: Hashable, frame: pd.DataFrame) -> Findings:
        sightings: dict[str, Sighting] = {}
        evidence: dict[str, Evidence] = {}
        if len(frame):
            with within(label):
                require_columns(frame, self.columns)
                for expression in self.expressions:
                    self._look(expression, label, frame, sightings, evidence)
        return Findings(sightings, evidence, self.bounded)

    def _look(
        self,
        expression: Expression,
        label: Hashable,
        frame: pd.DataFrame,
        sightings: dict[str, Sighting],
        evidence: dict[str, Evidence],
    ) -> None:
        waiting = [call for call in expression.calls if call.key not in self.states]
        for call in waiting:
            ready = call.key not in evidence and all(key in self.states for key in call.needs)
            if ready and (seen := expression.observe(call, frame, self.states)) is not None:
                if self.bounded and isinstance(seen.summary, Calls):
                    raise FormulaError(
                        f"{call.key} is a stateful transform of your own, which needs the data in "
                        "memory. Compute it as a column, or use a plain function."
                    )
                evidence[call.key] = seen
        if not waiting and (value := expression.evaluate(frame, self.states)) is not None:
            sightings[expression.code] = Sighting.of(expression.code, label, value)

    def learned(self, scan: Findings) -> dict[str, State]:
        """The states, with those that the scan's evidence settles."""
        states = dict(self.states)
        for key, item in scan.evidence.items():
            if scan.bounded and not getattr(item.summary, "exact", True):
                warn(
                    f"{key} has over {MAX_VALUES:,} distinct values, so its knots are approximate "
                    "quantiles. The fit is exact for those knots. Give knots= to choose them.",
                    PrecisionWarning,
                )
            with blame(key):
                states[key] = self.unlearned[key].transform.learn(item.options, item.summary)
        return states


class Scannable(Protocol):
    """Data in pieces, as the design sees them."""

    @property
    def in_memory(self) -> bool: ...

    @property
    def same_categories(self) -> bool:
        """Whether the categories of the first piece's Categoricals stand for all pieces."""

    def glance(self, scanner: Scanner) -> Findings:
        """The scan of some first rows."""

    def scan(self, scanner: Scanner) -> Findings:
        """The sum of the scans of all pieces."""


def learn(formula: Formula, scope: Scope, data: Scannable) -> Design:
    """Learn the design that patsy would learn from the pooled data.

    Data in memory are always scanned, which finds clashes between pieces early. Elsewhere the
    first rows settle what they can, and one scan does the rest, unless transforms are nested.
    """
    states: dict[str, State] = {}
    factors: dict[str, Factor] = {}

    def settle(scan: Findings, accept: Callable[[Sighting], bool], complete: bool) -> None:
        for code, seen in scan.sightings.items():
            if accept(seen):
                factors[code] = seen.factor(formula, complete)

    def is_settled(seen: Sighting) -> bool:
        declared = seen.declared is not None and data.same_categories
        return seen.width is not None or seen.fixed or declared

    def pending() -> Scanner:
        codes = tuple(code for code in formula.codes if code not in factors)
        return Scanner(codes, scope, states, not data.in_memory)

    glance = not data.in_memory
    while (scanner := pending()).codes:
        before = len(states) + len(factors)
        if glance:
            scan = data.glance(scanner)
            settle(scan, is_settled, complete=False)
            scan = Findings(evidence={k: e for k, e in scan.evidence.items() if e.summary is None})
        else:
            scan = data.scan(scanner)
            settle(scan, lambda seen: True, complete=True)
        states = scanner.learned(scan)
        stuck = len(states) + len(factors) == before
        if stuck and not glance:
            raise DataError(
                f"No row has a value of {listing(scanner.codes)}. Check that the data are not "
                "empty, and that the column is not all missing."
            )
        glance = not data.in_memory and not stuck
    return Design(formula, scope, {code: factors[code] for code in formula.codes}, states)
