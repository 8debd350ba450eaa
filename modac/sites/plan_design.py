"""The design of a plan, learned from the sites' scans and the declared levels."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design import formula as formulas
from modac.design import learn
from modac.design.design import Design
from modac.design.habits import expand_dot, warn_of_habits
from modac.design.scope import Scope, mentioned, quoted, resolve, syntax_tree
from modac.design.sighting import MAX_LEVELS, Sighting
from modac.design.transforms import Evidence, State
from modac.design.values import natives
from modac.design.vetting import CONTRASTS, vet_formula
from modac.errors import DataError, FormatError, OptionError, listing
from modac.sites.scanning import Scan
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
) -> Design:
    """`levels` may also be of columns that only the plan's other models use."""
    vet_formula(formula)
    formula = _written_out(formula, scans, roles)
    return _design(formula, _checked_scans(scans, formula), levels)


def _written_out(
    formula: formulas.Formula, scans: list[tuple[str, Scan]], roles: Mapping[str, Any]
) -> formulas.Formula:
    """In a plan, ``.`` stands for the columns that it stood for in the scans."""
    if "." not in formula.codes:
        return formula
    if not scans:
        raise DataError("'.' needs the sites' columns. Pass their scans, or write the terms out.")
    codes = (code for _, scan in scans for code in formulas.parse(scan.formula).codes)
    columns = (code if code.isidentifier() else quoted(syntax_tree(code).body) for code in codes)
    formula = expand_dot(formula, list(filter(None, dict.fromkeys(columns))), roles)
    vet_formula(formula)
    return formula


def _checked_scans(scans: list[tuple[str, Scan]], formula: formulas.Formula) -> dict[str, Scan]:
    found: dict[str, Scan] = {}
    for origin, scan in scans:
        theirs = formulas.parse(scan.formula)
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
    formula: formulas.Formula, scans: dict[str, Scan], levels: Mapping[str, Sequence[Any]]
) -> Design:
    """Learn the design from the scans, the declared levels and a made-up row or two."""
    columns = sorted(
        mentioned(formula.codes)[0]
        - {"np", *CONTRASTS}
        - {c for c in formula.codes if not c.isidentifier()}
    )
    scope = resolve(formula.codes, columns, {}).restrict()
    levels = {name: declared for name, declared in levels.items() if name in scope.columns}
    for name, declared in levels.items():
        if isinstance(declared, str) or len(set(declared)) != len(declared) or not len(declared):
            raise OptionError(f"The levels of {name!r} must be a list without repeats.")
    # Infinity stands for any number, since it passes through every transform.
    count = max(map(len, levels.values()), default=1)
    made_up = pd.DataFrame({name: np.full(count, np.inf) for name in scope.columns})
    for name, declared in levels.items():
        made_up[name] = pd.Categorical.from_codes(
            np.arange(count) % len(declared), list(natives(declared))
        )

    states = _states(formula, scope, made_up, scans)
    templates = learn.Scanner(formula.codes, scope, states)
    shapes, factors = templates(None, made_up).sightings, {}
    for expression in templates.expressions:
        code = expression.code
        seen = [
            _sighting(origin, item)
            for origin, scan in scans.items()
            for item in scan._document.factors
            if item.code == code
        ]
        known = all(name in levels for name in expression.columns)
        if not (known or shapes[code].fixed):
            sites = {origin: scans[origin].site for origin in scans}
            names = sites if len(set(sites.values())) == len(sites) else {o: o for o in scans}
            check_spellings(code, {names[str(one.label)]: list(one.counts) for one in seen})
        factors[code] = _settle(shapes[code], seen, known).factor(formula, complete=False)
    warn_of_habits(replace(formula, response=(), terms=(), offsets=()), scope, {})
    return Design(formula, scope, factors, states)


def _states(
    formula: formulas.Formula, scope: Scope, made_up: pd.DataFrame, scans: dict[str, Scan]
) -> dict[str, State]:
    scanner = learn.Scanner(formula.codes, scope, {})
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


def _sighting(origin: str, item: Any) -> Sighting:
    # The site has checked that its levels are plausible, and has kept their counts to itself.
    counts = dict.fromkeys(item.levels, MAX_LEVELS)
    decimal = any(isinstance(level, float) for level in item.levels)
    return Sighting(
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


def _settle(shape: Sighting, seen: list[Sighting], known: bool) -> Sighting:
    """`shape` is from the made-up rows, which settle it if its columns' levels are `known`."""
    if shape.width is None and (known or shape.fixed):
        allowed = {str(level) for level in shape.declared or shape.counts}
        for sighting in seen:
            if extra := [
                level
                for level in sighting.counts
                if level not in (shape.declared or ()) and str(level) not in allowed
            ]:
                raise DataError(
                    f"{sighting.label}: {shape.code!r} has the level {listing(extra)}, which is "
                    "not declared. Declare it."
                )
        return shape
    if seen:
        return replace(sum(seen[1:], seen[0]), contrast=shape.contrast)
    if shape.width is None:
        raise DataError(
            f"The levels of {shape.code!r} are not known. Pass the sites' scans, or declare them "
            "with --levels 'column=a,b,c'."
        )
    return shape
