"""The design of a plan, learned from the sites' scans and the declared levels."""

import ast
import os
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.values import is_blank, natives
from modac.design.design import Design
from modac.design.expressions.booleans import Kind
from modac.design.expressions.expression import Expression
from modac.design.formula import parsing as formulas
from modac.design.formula.allow_list import CONTRASTS, vet_formula
from modac.design.formula.likely_mistakes import warn_of_likely_mistakes, write_out_dot
from modac.design.formula.r_syntax import is_column_of_plan
from modac.design.formula.scope import Scope, mentioned, quoted, resolve, syntax_tree
from modac.design.formula.tokens import tokenize
from modac.design.functions.transforms import Evidence, State
from modac.design.learning import learn
from modac.design.learning.observed_levels import ObservedLevels
from modac.design.limits import MAX_LEVELS
from modac.errors import DataError, FormatError, ModacWarning, OptionError, listing, warn
from modac.sites.scanning import Scan, refuse_learned_bands
from modac.sites.spellings import check_spellings
from modac.storage import files


def read_scans(scans: Iterable[Any]) -> list[tuple[str, Scan]]:
    """Each with its origin, in an order that does not depend on the one given."""
    found = [
        (f"scan of {one.site}", one) if isinstance(one, Scan) else (os.fspath(one), Scan.load(one))
        for one in ([scans] if isinstance(scans, str | os.PathLike | Scan) else scans)
    ]
    return sorted(found, key=lambda item: files.layout(files.plain(item[1]._document.for_file())))


def plan_design(
    formula: formulas.Formula,
    scans: list[tuple[str, Scan]],
    levels: Mapping[str, Sequence[Any]],
    roles: Mapping[str, Any],
    compatible: bool,
) -> Design:
    """`levels` may also be of columns that only the plan's other models use.

    `compatible` asks for a design that the oldest sites can answer, where one is possible.
    """
    vet_formula(formula)
    formula = _written_out(formula, scans, roles)
    return _design(formula, _checked_scans(scans, formula), levels, compatible)


def _written_out(
    formula: formulas.Formula, scans: list[tuple[str, Scan]], roles: Mapping[str, Any]
) -> formulas.Formula:
    """In a plan, ``.`` stands for the columns that it stood for in the scans."""
    if "." not in formula.codes:
        return formula
    if not scans:
        raise DataError("'.' needs the sites' columns. Pass their scans, or write the terms out.")
    codes = (code for _, scan in scans for code in formulas.parse_stored(scan.formula).codes)
    columns = (code if code.isidentifier() else quoted(syntax_tree(code).body) for code in codes)
    scanned = list(filter(None, dict.fromkeys(columns)))
    formula = write_out_dot(formula, scanned, roles, is_column_of_plan)
    vet_formula(formula)
    # A column that the scans' formula removed is not among those that they tell of.
    words = {token.strip("\"'") for _, scan in scans for token in tokenize(scan.formula)}
    absent = (
        name
        for name in formula.not_removed
        if not words.issuperset(token.strip("\"'") for token in tokenize(name))
    )
    return replace(formula, not_removed=tuple(absent))


def _checked_scans(scans: list[tuple[str, Scan]], formula: formulas.Formula) -> dict[str, Scan]:
    found: dict[str, Scan] = {}
    for origin, scan in scans:
        theirs = formulas.parse_stored(scan.formula)
        if not set(formula.codes) <= set(theirs.codes):
            raise FormatError(
                f"{origin}: it is a scan for another formula, {scan.formula!r}. Ask for it again, "
                "with --also for each further model."
            )
        for other, earlier in found.items():
            if (scan.site, scan._document.place) == (earlier.site, earlier._document.place):
                raise FormatError(
                    f"{origin}: it comes from the same site as {other}. Remove one, or give each "
                    "site its own --name."
                )
        origin += "'" * sum(key.rstrip("'") == origin for key in found)
        found[origin] = scan
    return found


def _design(
    formula: formulas.Formula,
    scans: dict[str, Scan],
    levels: Mapping[str, Sequence[Any]],
    compatible: bool,
) -> Design:
    """Learn the design from the scans, the declared levels and a made-up row or two."""
    modules = {"np", "pd"} if "pd.cut(" in "".join(formula.codes) else {"np"}
    columns = sorted(
        mentioned(formula.codes)[0]
        - {*modules, *CONTRASTS}
        - {c for c in formula.codes if not c.isidentifier()}
    )
    scope = resolve(formula.codes, columns, {}).restrict()
    levels = {name: declared for name, declared in levels.items() if name in scope.columns}
    for name, declared in levels.items():
        _check_declared(name, declared)
    # Infinity stands for any number, since it passes through every transform.
    count = max(map(len, levels.values()), default=1)
    made_up = pd.DataFrame({name: np.full(count, np.inf) for name in scope.columns})
    for name, declared in levels.items():
        made_up[name] = pd.Categorical.from_codes(
            np.arange(count) % len(declared), list(natives(declared))
        )

    states = _states(formula, scope, made_up, scans)
    templates = learn.Scanner(formula.codes, scope, states)
    shapes, settled = templates(None, made_up).observed, {}
    counting = set[str]()
    for expression in templates.expressions:
        code = expression.code
        sent = {
            origin: item
            for origin, scan in scans.items()
            for item in scan._document.factors
            if item.code == code
        }
        seen = [_observed_levels(origin, item) for origin, item in sent.items()]
        if _counts_booleans(expression, list(sent.values()), compatible):
            counting.add(code)
            # An older site's scan has a sum of booleans as a boolean, but a number needs no scan.
            seen = [] if shapes[code].width else seen
        declared = [name in levels for name in expression.columns]
        # The formula alone gives the levels of pd.cut.
        known = all(declared) or (shapes[code].declared is not None and not any(declared))
        if not (known or shapes[code].fixed):
            sites = {origin: scans[origin].site for origin in scans}
            names = sites if len(set(sites.values())) == len(sites) else {o: o for o in scans}
            check_spellings(code, {names[str(one.label)]: list(one.counts) for one in seen})
        settled[code] = _settle(shapes[code], seen, known)
    factors = {
        code: replace(one.factor(formula, complete=False), counts_booleans=code in counting)
        for code, one in settled.items()
    }
    warn_of_likely_mistakes(replace(formula, response=(), terms=(), offsets=()), scope, {})
    return Design(formula, scope, learn.with_codings(formula, factors, settled), states)


def _check_declared(name: str, levels: Any) -> None:
    is_list = isinstance(levels, Collection) and not isinstance(levels, str)
    is_flat = is_list and all(isinstance(level, Hashable) for level in levels)
    if not (is_flat and 0 < len(levels) == len(set(levels))):
        raise OptionError(f"The levels of {name!r} must be a list without repeats.")
    if any(pd.isna(level) is True for level in natives(levels)):
        raise OptionError(
            f"The levels of {name!r} include a missing value, which cannot be a level. To keep "
            "those rows, ask the sites to fill in a word such as 'unknown', and declare that."
        )


def _counts_booleans(expression: Expression, sent: list[Any], compatible: bool) -> bool:
    """Whether sites must count booleans as R does, which those of releases up to 0.2.0 cannot.

    Any column may hold booleans at some site. So ``I(a + b)`` takes the newer format, which an
    older site refuses, where it would otherwise compute "a or b" in silence.
    """
    if expression.differences(lambda _: Kind.NUMBER) or any(one.counts_booleans for one in sent):
        return True
    # exp(x) of a boolean is merely rounded, and is no reason to shut the older sites out.
    places = expression.differences(lambda _: Kind.EITHER)
    may_differ = not all(isinstance(place, ast.Call) for place in places)
    if may_differ and compatible and not sent:
        warn(
            f"In a compatible plan, {expression.code!r} needs columns of numbers. A site that has "
            "them as booleans would not count them as 0 and 1, and must convert them first.",
            ModacWarning,
        )
    return may_differ and not compatible


def _states(
    formula: formulas.Formula, scope: Scope, made_up: pd.DataFrame, scans: dict[str, Scan]
) -> dict[str, State]:
    scanner = learn.Scanner(formula.codes, scope, {})
    refuse_learned_bands(scanner)
    evidence = dict(scanner(None, made_up).evidence)
    for key in scanner.unlearned:
        blank = evidence.get(key)
        if blank is not None and blank.summary is None:
            continue
        sent = [
            item.build()
            for scan in scans.values()
            for item in scan._document.transforms
            if item.call == key
        ]
        if (
            blank is None
            or not sent
            or any(type(summary) is not type(blank.summary) for summary in sent)
        ):
            raise DataError(
                f"{key} must be learned from the sites' rows. Pass their scans, or write the "
                "numbers out."
            )
        evidence[key] = Evidence(blank.options, sum(sent[1:], sent[0]))
    return scanner.learned(learn.Findings(evidence=evidence))


def _observed_levels(origin: str, item: Any) -> ObservedLevels:
    # The site has checked that its levels are plausible, and has kept their counts to itself.
    counts = dict.fromkeys(item.levels, MAX_LEVELS)
    decimal = any(isinstance(level, float) for level in item.levels)
    return ObservedLevels(
        item.code,
        origin,
        item.width,
        counts,
        (item.declared or (),),
        None,
        True,
        item.fixed,
        decimal,
    )


def _settle(shape: ObservedLevels, seen: list[ObservedLevels], known: bool) -> ObservedLevels:
    """`shape` is from the made-up rows, which settle it if its columns' levels are `known`."""
    if shape.width is None and (known or shape.fixed):
        allowed = {str(level) for level in shape.declared or shape.counts}
        for at_site in seen:
            if extra := [
                level
                for level in at_site.counts
                if level not in (shape.declared or ()) and str(level) not in allowed
                if not is_blank(level)
            ]:
                raise DataError(
                    f"{at_site.label}: {shape.code!r} has the level {listing(extra)}, which is "
                    "not declared. Declare it."
                )
        return replace(shape, fixed=True)
    if seen:
        return replace(sum(seen[1:], seen[0]), contrast=shape.contrast, computed=shape.computed)
    if shape.width is None:
        raise DataError(
            f"The levels of {shape.code!r} are not known. Pass the sites' scans, or declare them "
            "with --levels 'column=a,b,c'."
        )
    return shape
