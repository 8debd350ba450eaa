"""The checks that a site makes before it writes anything. The defaults are DataSHIELD's."""

import collections
import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Gaussian

from modac.design.encoding.encoder import Encoder
from modac.errors import DisclosureError, DisclosureWarning, OptionError, listing, warn
from modac.glm import Array, Loss, Rows, solve
from modac.glm.sums import expand
from modac.likelihoods.firth import Leverages
from modac.method.arguments import flag
from modac.sources.blocks.reading import BlockReader

MIN_COUNT, MAX_RATIO = 3, 0.33
# A sum comes close to showing a few rows' own values once they have this share of its weight.
_DOMINANT_SHARE = 0.9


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
                f"The model has {coefficients:,} coefficients for {rows:,} rows, more than "
                f"{self.max_ratio:g} for each. Ask for a smaller model, or raise --max-ratio."
            )
        if rare or rows < self.min_count:
            shown = "; ".join(rare[:8]) + (f"; and {len(rare) - 8} more" if len(rare) > 8 else "")
            problems.append(
                f"Seen in fewer than {self.min_count} rows: {shown or 'every value'}. Merge the "
                "level with another, ask for the term to be dropped, remove those rows, or lower "
                "--min-count."
            )
        if problems:
            raise DisclosureError("Nothing was released. " + " ".join(problems))

    def caution(self, problems: Sequence[str], remedy: str) -> None:
        """Warn, or under `strict` refuse."""
        text = " ".join(dict.fromkeys(problems))
        if text and self.strict:
            raise DisclosureError(f"Nothing was released. {text} {remedy}")
        if text:
            warn(f"{text} Use --strict to refuse that.", DisclosureWarning)

    def rare_levels(self, code: str, counts: Mapping[Any, int]) -> list[str]:
        small = [level for level, count in counts.items() if self.is_small(count)]
        return [f"the level {listing(small, 5)} of {code!r}"] if small else []


def numeric_columns(frame: pd.DataFrame, names: Iterable[Hashable]) -> dict[Hashable, Array]:
    """Those of the columns that hold numbers or truth values, as floats."""
    kinds = ("integer", "floating", "mixed-integer-float", "boolean", "decimal")
    return {
        name: frame[name].to_numpy(float, na_value=np.nan)
        for name in names
        if pd.api.types.infer_dtype(frame[name]) in kinds
    }


def _first_values(x: Array, count: int) -> Array:
    """Each column's first values that are not missing."""
    order = np.argsort(np.isnan(x), axis=0, kind="stable")[:count]
    return np.take_along_axis(x, order, axis=0)


class Binaries:
    """Finds the two-valued columns in blocks that can be read twice, and counts their cells."""

    def __init__(self, blocks: Callable[[], Iterable[Array]], p: int, min_count: int) -> None:
        low, high, self.rows = np.full(p, np.inf), np.full(p, -np.inf), 0
        head = np.full((1, p), np.nan)
        for x in blocks():
            if len(head) < 2 * min_count or np.isnan(head).any():
                head = _first_values(np.vstack([head, x]), 2 * min_count + 1)
            low, high = (
                np.fmin(low, np.fmin.reduce(x, initial=np.inf)),
                np.fmax(high, np.fmax.reduce(x, initial=-np.inf)),
            )
        self.binary, self.nonzero = low < high, np.zeros(p)
        # If only a few rows differ from the commonest value, it is that of most of the first.
        middle = np.isfinite(head).sum(axis=0) // 2
        commonest, self.unusual = np.sort(head, axis=0)[middle, np.arange(p)], np.zeros(p)
        self.lows, self.both = np.zeros(p), np.zeros((p, p))
        for x in blocks():
            self.rows += len(x)
            self.binary &= ((x == low) | (x == high) | np.isnan(x)).all(axis=0)
            self.nonzero += (np.nan_to_num(x) != 0).sum(axis=0)
            self.lows += (x == low).sum(axis=0)
            self.unusual += ((x != commonest) & ~np.isnan(x)).sum(axis=0)
            columns = np.flatnonzero(self.binary)
            highs = 1.0 * (x[:, columns] == high[columns])
            self.both[np.ix_(columns, columns)] += highs.T @ highs

    def rare(self, checks: Checks) -> Array:
        """Columns in which a few rows stand out: from zero, or from the value of all others."""
        lopsided = checks.is_small(self.lows) | checks.is_small(np.diag(self.both))
        return (
            (self.binary & lopsided) | checks.is_small(self.nonzero) | checks.is_small(self.unusual)
        )

    def small_pairs(self, checks: Checks) -> list[tuple[int, int]]:
        """Pairs of binary columns whose two-by-two table has a small cell."""
        columns = np.flatnonzero(self.binary)
        both = self.both[np.ix_(columns, columns)]
        only = np.diag(both)[:, None] - both
        cells = (both, only, only.T, self.rows - both - only - only.T)
        small = np.triu(np.any([checks.is_small(cell) for cell in cells], axis=0), 1)
        return [(columns[i], columns[j]) for i, j in zip(*np.nonzero(small), strict=True)]


def check_summary(frames: Iterable[pd.DataFrame], reader: BlockReader, checks: Checks) -> list[str]:
    """Check the rows that a summary would rest on. Give what only `strict` would refuse."""
    encoder, design = reader.encoder, reader.encoder.design
    levels = {code: factor.levels for code, factor in design.factors.items() if factor.levels}
    # Factors are counted by level, whatever their contrasts: the baseline's counts follow too.
    others = [j for term, span in design.layout.terms.items() if term not in levels for j in span]
    response = " + ".join(design.formula.response)
    names = [response, "the offset", *(design.layout.names[j] for j in others)]
    plain = len(names)
    names += [f"{code}[{level}]" for code, found in levels.items() for level in found]

    def used() -> Iterator[tuple[Rows, dict[str, Array]]]:
        for frame in filter(len, frames):
            block = reader.block(frame)
            rows, keep = block.clustered_rows(reader.clusters), block.keep()
            counted = rows.weights > 0
            yield (
                rows.take(counted),
                {k: v[keep][counted] for k, v in design.encode(frame, levels).items()},
            )

    def blocks() -> Iterator[Array]:
        for rows, codes in used():
            dummies = (
                codes[code][:, None] == np.arange(len(found)) for code, found in levels.items()
            )
            y = rows.y * (response not in levels)
            yield np.column_stack([y, rows.offset, rows.x.dense()[:, others], *dummies])

    found = Binaries(blocks, len(names), checks.min_count)
    counts = iter(found.nonzero[plain:])
    rare = [
        text
        for code, each in levels.items()
        for text in checks.rare_levels(code, {level: next(counts) for level in each})
    ]
    rare += [
        f"a value of the {'column' if j else 'outcome'} {names[j]!r}"
        for j in np.flatnonzero(found.rare(checks)[:plain])
    ]
    rare += _rare_inputs(frames, encoder, checks)
    trials = [np.array([r.y, 1 - r.y]) @ r.trials for r, _ in used() if r.trials is not None]
    if trials and checks.is_small(np.sum(trials, axis=0).round()).any():
        rare.append(f"an outcome of {response!r}")
    checks.enforce(len(design.layout.names), found.rows, list(dict.fromkeys(rare)))

    problems = _exposures(lambda: (rows for rows, _ in used()), design.constant_coef, checks)
    if pairs := [f"{names[i]} by {names[j]}" for i, j in found.small_pairs(checks)]:
        problems.insert(
            0,
            f"The cross-products reveal cells of fewer than {checks.min_count} rows in "
            f"{listing(pairs, 20)}.",
        )
    return problems


def _rare_inputs(frames: Iterable[pd.DataFrame], encoder: Encoder, checks: Checks) -> list[str]:
    """The data's own columns. In a sum or a product, another column may hide their rare values."""
    design = encoder.design
    numeric = (code for code in design.predictors if not design.factors[code].levels)
    names = list(dict.fromkeys(n for code in numeric for n in design.expressions[code].columns))

    def blocks() -> Iterator[Array]:
        for frame in filter(len, frames):
            found, blank = numeric_columns(frame, names), np.full(len(frame), np.nan)
            yield np.column_stack([found.get(name, blank) for name in names])

    unusual = Binaries(blocks, len(names), checks.min_count).unusual if names else np.zeros(0)
    return [f"a value of the column {names[j]!r}" for j in np.flatnonzero(checks.is_small(unusual))]


def _exposures(
    blocks: Callable[[], Iterable[Rows]], constant_coef: Array, checks: Checks
) -> list[str]:
    """Single rows that no one column gives away, but several together do."""
    if checks.min_count < 2:
        return []
    factor = solve(
        expand(blocks(), Loss(Gaussian()), np.zeros(len(constant_coef)), constant_coef)[0]
    ).factor
    alone, clusters = 0, collections.Counter[int]()
    for rows in blocks():
        alone += int(np.count_nonzero(rows.weights * rows.x.squared_lengths(factor) > 1 - 1e-6))
        for way in rows.clusters:
            clusters.update(way.keys[way.codes].tolist())
    found = [
        f"The columns or weights together single out {alone} of the rows, whose response can be "
        "worked out."
    ] * (alone > 0)
    if len(clusters) <= len(constant_coef) + 1 and any(map(checks.is_small, clusters.values())):
        found.append(
            f"Among only {len(clusters)} clusters, one has fewer than {checks.min_count} rows, "
            "and its score can be worked out."
        )
    return found


def check_leverages(
    blocks: Iterable[Rows], loss: Loss, leverages: Leverages, checks: Checks
) -> None:
    """Firth's penalty weighs the rows by their leverages, which a few of them must not dominate."""
    few = max(checks.min_count - 1, 0)
    largest, total = np.zeros(0), 0.0
    for rows in blocks:
        h = leverages.of(rows, loss)
        largest = np.sort(np.append(largest, h))[::-1][:few]
        total += h.sum()
    if largest.sum() > _DOMINANT_SHARE * total:
        problem = (
            f"Fewer than {checks.min_count} rows have over {_DOMINANT_SHARE:.0%} of the site's "
            "leverage, so the sums for Firth's penalty come close to showing their predictors."
        )
        checks.caution([problem], "Ask for a plan without the penalty, or go without --strict.")
