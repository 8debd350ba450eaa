"""A site's scan: its levels, and what the formula's transforms need."""

import ast
import functools
import math
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modac import storage
from modac.design.columns.values import blank_cells, in_order, storable
from modac.design.expressions.expression import Expression
from modac.design.factor import Factor
from modac.design.formula import parsing as formulas
from modac.design.formula.allow_list import vet_formula
from modac.design.formula.conditions import condition
from modac.design.formula.likely_mistakes import write_out_dot
from modac.design.formula.r_syntax import is_column_of_plan
from modac.design.formula.random_terms import take_bars
from modac.design.formula.scope import resolve, syntax_tree
from modac.design.functions.cut import EqualBands
from modac.design.functions.r_bases import Quadrature
from modac.design.functions.transforms import Distribution, Evidence
from modac.design.learning import learn
from modac.design.learning.observed_levels import ObservedLevels
from modac.errors import DisclosureError, FormulaError, listing
from modac.glm import Array
from modac.sites.disclosure import MAX_RATIO, MIN_COUNT, Binaries, Checks
from modac.sites.local import LocalData, group_values, own_inputs, site_name
from modac.sites.subset import open_subset
from modac.sources.opening import naming, request_for
from modac.storage import files

_BANDS, _BAND_ROWS = 20, 5


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """What one site tells the coordinator before a plan is made. Get one from `scan` or `load`.

    Attributes
    ----------
    site : str
    formula : str
    levels : dict
        The levels that each categorical expression has at the site, or that its type declares.
    """

    _document: Any

    @property
    def site(self) -> str:
        return self._document.site

    @property
    def formula(self) -> str:
        return self._document.formula

    @property
    def levels(self) -> dict[str, list[Any]]:
        return {
            f.code: list(f.declared or f.levels) for f in self._document.factors if f.width is None
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the scan to `path`, as JSON."""
        files.write(path, self._document.for_file())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Scan":
        """Read the scan at `path`."""
        with files.reading(path, "scan") as document:
            return cls(storage.record("scan").read(document))

    def __repr__(self) -> str:
        lines = [f"Scan of site {self.site!r} for {self.formula}"]
        lines += [
            f"  levels of {code}, without counts: {listing(found, 20)}"
            for code, found in self.levels.items()
        ]
        for item in self._document.transforms:
            summary = item.build()
            what = "the count, mean and sum of squares"
            if isinstance(summary, Quadrature):
                what = f"the count, and the moments up to order {2 * summary.size - 1}"
            if isinstance(summary, Distribution):
                what = (
                    f"the means and sizes of {np.count_nonzero(summary.counts)} bands of sorted "
                    "values"
                )
                what += ", and the smallest and largest value" * (not summary.counts.all())
            lines.append(f"  for {item.call}: {what}")
        return "\n".join(lines)


def scan(
    formula: str,
    data: Any,
    *,
    name: str | None = None,
    also: str | Iterable[str] = (),
    subset: str | None = None,
    min_count: int = MIN_COUNT,
    max_ratio: float = MAX_RATIO,
    allow_extremes: bool = False,
    file_options: Mapping[str, Any] | None = None,
) -> Scan:
    """At a site: find the levels and transform states that a plan needs.

    Parameters
    ----------
    formula : str
        The study's formula. It is held to the allow-list.
    data : DataFrame or path
        The site's rows.
    name : str, optional
        The site's name; by default its file's.
    also, subset : optional
        The study's further formulas and its subset, as for `plan`.
    min_count, max_ratio
        The disclosure limits; see `site`.
    allow_extremes : bool
        Send a column's smallest and largest value, for a spline whose bounds the formula omits.
    file_options : dict, optional
        As for `DistributedGLM.from_formula`.

    Returns
    -------
    Scan

    Raises
    ------
    DisclosureError
        If a check fails.

    Examples
    --------
    >>> from modac import simulate, sites
    >>> data, truth = simulate(2000, 3, nonzeros=2)
    >>> scan = sites.scan("y ~ center(x1)", data, name="north")
    >>> sites.plan("y ~ center(x1)", [scan], "binomial").names
    ['Intercept', 'center(x1)']
    """
    bars, checks = take_bars(formula), Checks(min_count, max_ratio)
    is_or = bars.may_be_or and group_values(data, bars.group, file_options) == {0, 1}
    parsed = _with_all_terms(formula if is_or else bars.fixed, as_formulas(also))
    vet_formula(parsed)
    rule = None if subset is None else condition(subset)
    label, place = site_name(data, name)
    local = LocalData(
        data, request_for([*parsed.codes, *filter(None, [rule])], None, {}, file_options)
    )
    parsed = write_out_dot(parsed, local.pieces.columns, {}, is_column_of_plan)
    vet_formula(parsed)
    with naming(local.pieces):
        scope = resolve(parsed.codes, local.pieces.columns, {}).restrict()
    frames = (
        local.frames(scope.columns) if rule is None else open_subset(rule, local, scope.columns)
    )
    inputs = own_inputs(parsed, scope, frames)
    scanner = learn.Scanner(parsed.codes, scope, {}, inputs=inputs)
    refuse_learned_bands(scanner)
    if nested := [key for key, call in scanner.unlearned.items() if call.needs]:
        raise FormulaError(
            f"{listing(nested)} nests transforms, which would take two scans. Write the inner one "
            "out."
        )
    found = sum((scanner(label, frame) for frame in frames), learn.Findings())
    learn.warn_of_inputs(parsed, scope, inputs)
    _check(found, parsed, scanner, frames, checks)

    factors = [_sent(seen, scanner) for seen in found.observed.values()]
    transforms = [
        {"call": key, "summary": _releasable(key, item, checks, allow_extremes)}
        for key, item in found.evidence.items()
        if item.summary is not None
    ]
    fields = {"site": label, "place": place, "formula": parsed.text, **checks.recorded}
    return Scan(storage.record("scan").new(fields | {"factors": factors, "transforms": transforms}))


def as_formulas(also: Any) -> list[Any]:
    return [also] if isinstance(also, str) else list(also or ())


def _with_all_terms(text: str, further: list[str]) -> formulas.Formula:
    """The first formula, with every expression of the further ones as a term."""
    parse = functools.partial(formulas.parse, is_column=is_column_of_plan)
    first, others = parse(text), [parse(take_bars(one).fixed) for one in further]
    extra = [code for one in others for code in one.codes if code not in first.codes]
    return parse(" + ".join([first.text, *dict.fromkeys(extra)])) if extra else first


def refuse_learned_bands(scanner: learn.Scanner) -> None:
    for key, call in scanner.unlearned.items():
        if isinstance(call.transform, EqualBands):
            raise FormulaError(
                f"{key} would need each site's smallest and largest value. In a study, write the "
                "breaks out, as in cut(age, c(18, 40, 65, Inf))."
            )


def _sent(seen: ObservedLevels, scanner: learn.Scanner) -> dict[str, Any]:
    """What a scan tells of an expression."""
    expression, types = Expression(seen.code, scanner.scope), scanner.inputs.get(seen.code, {})
    return {
        "code": seen.code,
        "width": seen.width,
        "levels": storable(in_order(_counts(seen))),
        "declared": seen.declared and storable(seen.declared),
        "fixed": seen.fixed,
        "counts_booleans": learn.counts_booleans(expression, types),
    }


def _counts(seen: ObservedLevels) -> dict[Hashable, int]:
    """The rows of each level, without those of blank text that is missing."""
    return {level: n for level, n in seen.counts.items() if not seen.is_missing(level)}


def _complete_rows(frame: pd.DataFrame, columns: tuple[str, ...]) -> pd.DataFrame:
    frame = frame.dropna(subset=list(columns))
    blanks = [mask for name in columns if (mask := blank_cells(frame[name])) is not None]
    return frame[~np.any(blanks, axis=0)] if blanks else frame


def _check(
    found: learn.Findings,
    formula: formulas.Formula,
    scanner: learn.Scanner,
    frames: Any,
    checks: Checks,
) -> None:
    """Check all rows, which the scan rests on, and the complete ones, which the summaries will."""
    scope = scanner.scope
    sent = [
        ast.unparse(call.args[0])
        for key in found.evidence
        if isinstance(call := syntax_tree(key).body, ast.Call) and call.args
    ]
    codes = list(
        dict.fromkeys([*(code for code, seen in found.observed.items() if seen.width == 1), *sent])
    )
    expressions = [Expression(code, scope, scanner.inputs.get(code)) for code in codes]

    def complete() -> Iterator[pd.DataFrame]:
        return (_complete_rows(frame, scope.columns) for frame in frames)

    def columns(frame: pd.DataFrame) -> Array:
        x = np.full((len(frame), len(codes)), np.nan)
        for j, expression in enumerate(expressions):
            value = expression.evaluate(frame, {})
            if value is not None:
                x[:, j] = Factor(codes[j]).encode(value, len(x))[:, 0]
        return x

    def width(code: str) -> int:
        seen = found.observed.get(code)
        return 1 if seen is None else seen.width or len(seen.declared or _counts(seen)) - 1

    for seen in found.observed.values():
        with learn.within(seen.label):
            seen.factor(formula, complete=True)  # refuses identifiers and stray words
    used = sum((scanner(None, frame) for frame in complete()), learn.Findings())
    rare = [
        text
        for scan in (found, used)
        for code, seen in scan.observed.items()
        for text in checks.rare_levels(code, _counts(seen))
    ]
    counted = [
        Binaries(lambda: map(columns, frames), len(codes), checks.min_count),
        Binaries(lambda: map(columns, complete()), len(codes), checks.min_count),
    ]
    rare += [
        f"a value of the column {codes[j]!r}"
        for binaries in counted
        for j in np.flatnonzero(binaries.rare(checks))
    ]
    # Other sites may add levels, so the plan's model has at least this many coefficients.
    checks.enforce(
        sum(math.prod(map(width, term)) for term in formula.terms),
        counted[1].rows,
        list(dict.fromkeys(rare)),
    )


def _releasable(key: str, item: Evidence, checks: Checks, allow_extremes: bool) -> Any:
    summary: Any = item.summary
    least = max(checks.min_count, 1)
    if isinstance(summary, Quadrature):  # its moments would give away so few rows
        least = max(least, 2 * summary.size)
    count = int(summary.counts.sum()) if isinstance(summary, Distribution) else summary.count
    if count < least:
        raise DisclosureError(
            f"Nothing was released. {key} would rest on fewer than {least} rows. Lower "
            "--min-count, or ask for the term to be dropped."
        )
    if not isinstance(summary, Distribution):
        return summary
    open_ended = item.options["lower_bound"] is None or item.options["upper_bound"] is None
    if (open_ended or len(summary.values) == 1) and not allow_extremes:
        raise DisclosureError(
            f"Nothing was released. {key} would send the column's smallest and largest value. Ask "
            "for lower_bound= and upper_bound= in the formula (in ns, Boundary.knots=), or pass "
            "--allow-extremes."
        )
    values, counts = _bands(summary, max(least, _BAND_ROWS))
    if open_ended:
        values, counts = np.r_[summary.values[0], values, summary.values[-1]], np.r_[0, counts, 0]
    return {"values": values, "counts": counts}


def _bands(seen: Distribution, least: int) -> tuple[Array, Array]:
    """Means of runs of sorted values, of which the first and last are never one value alone."""
    running = np.cumsum(seen.counts)
    size, starts = max(least, running[-1] / _BANDS), [0]
    while True:
        before = running[starts[-1] - 1] if starts[-1] else 0
        following = max(int(np.searchsorted(running, before + size)) + 1, 2)
        if following >= len(running) - 1 or running[-1] - running[following - 1] < least:
            break
        starts.append(following)
    counts = np.add.reduceat(seen.counts, starts)
    means = np.add.reduceat(seen.values * seen.counts, starts) / counts
    return np.maximum.accumulate(np.clip(means, seen.values[0], seen.values[-1])), counts
