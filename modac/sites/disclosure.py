"""The checks that a site makes before it writes anything. The defaults are DataSHIELD's."""

import collections
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modac.core.rows import Array
from modac.design.rowcheck import Recipe
from modac.errors import DisclosureError, DisclosureWarning, OptionError, listing, warn
from modac.options import flag

MIN_COUNT, MAX_RATIO = 3, 0.33


@dataclass(frozen=True)
class Checks:
    """A site's limits. No plan can change them."""

    min_count: int = MIN_COUNT
    max_ratio: float = MAX_RATIO
    strict: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.min_count, numbers.Integral) or self.min_count < 0:
            raise OptionError(
                f"min_count must be a whole number, 0 or more, not {self.min_count!r}."
            )
        if not (isinstance(self.max_ratio, numbers.Real) and self.max_ratio > 0):
            raise OptionError(f"max_ratio must be a positive number, not {self.max_ratio!r}.")
        flag("strict", self.strict)

    @property
    def recorded(self) -> dict[str, Any]:
        ratio = float(self.max_ratio) if math.isfinite(self.max_ratio) else None
        return {"min_count": int(self.min_count), "max_ratio": ratio}

    def is_small(self, count: Any) -> Any:
        return (count > 0) & (count < self.min_count)

    def enforce(self, coefficients: int, rows: int, rare: Sequence[str]) -> None:
        """Refuse with all the reasons at once, so that one correction is enough."""
        problems = []
        if not rows:
            raise DisclosureError("The site has no complete row, so there is nothing to release.")
        if coefficients > self.max_ratio * rows:
            problems.append(
                f"The model has {coefficients:,} coefficients for {rows:,} rows, more than {self.max_ratio:g} "
                "for each. Ask for a smaller model, or raise --max-ratio."
            )
        if rare or rows < self.min_count:
            shown = "; ".join(rare[:8]) + (f"; and {len(rare) - 8} more" if len(rare) > 8 else "")
            problems.append(
                f"Seen in fewer than {self.min_count} rows: {shown or 'every value'}. Merge the level with "
                "another, ask for the term to be dropped, remove those rows, or lower --min-count."
            )
        if problems:
            raise DisclosureError("Nothing was released. " + " ".join(problems))

    def rare_levels(self, code: str, counts: Mapping[Any, int]) -> list[str]:
        small = [level for level, count in counts.items() if self.is_small(count)]
        return [f"the level {listing(small, 5)} of {code!r}"] if small else []


class Binaries:
    """Finds the columns with two values in blocks that can be read twice, and counts their cells."""

    def __init__(self, blocks: Callable[[], Iterable[Array]], p: int) -> None:
        low, high, self.rows = np.full(p, np.inf), np.full(p, -np.inf), 0
        for x in blocks():
            low, high = (
                np.fmin(low, np.fmin.reduce(x, initial=np.inf)),
                np.fmax(high, np.fmax.reduce(x, initial=-np.inf)),
            )
        self.binary, self.nonzero = low < high, np.zeros(p)
        self.lows, self.both = np.zeros(p), np.zeros((p, p))
        for x in blocks():
            self.rows += len(x)
            self.binary &= ((x == low) | (x == high) | np.isnan(x)).all(axis=0)
            self.nonzero += (np.nan_to_num(x) != 0).sum(axis=0)
            self.lows += (x == low).sum(axis=0)
            columns = np.flatnonzero(self.binary)
            highs = 1.0 * (x[:, columns] == high[columns])
            self.both[np.ix_(columns, columns)] += highs.T @ highs

    def rare(self, checks: Checks) -> Array:
        """Columns in which a few rows stand out: by one of two values, or by not being zero."""
        lopsided = checks.is_small(self.lows) | checks.is_small(np.diag(self.both))
        return (self.binary & lopsided) | checks.is_small(self.nonzero)

    def small_pairs(self, checks: Checks) -> list[tuple[int, int]]:
        """Pairs of binary columns whose two-by-two table has a small cell."""
        columns = np.flatnonzero(self.binary)
        both = self.both[np.ix_(columns, columns)]
        only = np.diag(both)[:, None] - both
        cells = (both, only, only.T, self.rows - both - only - only.T)
        small = np.triu(np.any([checks.is_small(cell) for cell in cells], axis=0), 1)
        return [(columns[i], columns[j]) for i, j in zip(*np.nonzero(small), strict=True)]


def check_summary(
    frames: Iterable[pd.DataFrame], recipe: Recipe, factors: Sequence[Array], checks: Checks
) -> None:
    """Check the rows that a summary would rest on; `factors` are the sets of dummies."""
    design = recipe.design
    categorical = [code for code, factor in design.factors.items() if factor.levels]
    counts: dict[str, collections.Counter[Any]] = {
        code: collections.Counter() for code in categorical
    }
    outcomes = np.zeros(2)
    for frame in filter(len, frames):
        rows, keep = recipe.build(frame)
        for code, codes in design.encode(frame, categorical).items():
            levels = design.factors[code].levels or ()
            counts[code].update(
                dict(zip(levels, np.bincount(codes[keep][rows.weights > 0]).tolist(), strict=False))
            )
        if rows.trials is not None:
            outcomes += np.array([rows.y, 1 - rows.y]) @ (rows.trials * (rows.weights > 0))

    def blocks() -> Iterator[Array]:
        for frame in frames:
            rows = recipe.build(frame)[0]
            rows = rows.take(rows.weights > 0)
            # A baseline has no column, but its counts follow from the others'.
            yield np.column_stack(
                [rows.y, rows.x, *(rows.x[:, span].sum(axis=1) for span in factors)]
            )

    terms = {span.start: term for term, span in design.layout.terms.items() if len(span)}
    response = " + ".join(design.formula.response)
    names = [response, *design.layout.names, *(f"{terms[span[0]]}[baseline]" for span in factors)]
    found = Binaries(blocks, len(names))
    rare = [text for code in categorical for text in checks.rare_levels(code, counts[code])]
    told = {code for code in categorical if checks.rare_levels(code, counts[code])}
    for j in np.flatnonzero(found.rare(checks)):
        if names[j].partition("[")[0] not in told or "]:" in names[j]:
            rare.append(f"a value of the {'column' if j else 'outcome'} {names[j]!r}")
    if checks.is_small(outcomes.round()).any():
        rare.append(f"an outcome of {response!r}")
    checks.enforce(len(design.layout.names), found.rows, list(dict.fromkeys(rare)))

    if pairs := [f"{names[i]} by {names[j]}" for i, j in found.small_pairs(checks)]:
        text = f"The cross-products reveal cells of fewer than {checks.min_count} rows in {listing(pairs, 20)}."
        if checks.strict:
            raise DisclosureError(
                f"Nothing was released. {text} Merge levels, ask for a term to be dropped, or go without --strict."
            )
        warn(f"{text} Use --strict to refuse that.", DisclosureWarning)
