"""The plan, which fixes everything that sites must do alike."""

import os
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from modac import storage
from modac.design import formula as formulas
from modac.design import learn
from modac.design.design import Design
from modac.design.habits import expand_dot, warn_of_habits
from modac.design.random_terms import Bars, take_bars
from modac.design.rowcheck import check_missing, check_roles
from modac.design.scope import Scope, mentioned, no_column, quoted, resolve, syntax_tree
from modac.design.sighting import MAX_LEVELS, Sighting
from modac.design.spec import Spec
from modac.design.transforms import Evidence, State
from modac.design.values import natives
from modac.design.vetting import CONTRASTS, vet_formula
from modac.errors import DataError, FormatError, OptionError, listing
from modac.fitting.random_options import refuse_varying, with_random
from modac.fitting.study import Member, StudyRound
from modac.glm import Loss, families
from modac.method.defaults import DEFAULTS
from modac.method.options import Options, check_options
from modac.sites.scanning import Scan
from modac.storage import files


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What every site is to compute in one round. Get one from `plan`, `next_plan` or `load`.

    Attributes
    ----------
    formula : str
    names : list of str
        The coefficients that the sites share.
    round : int
    sites : list of str
        The sites that have taken part so far.
    """

    _spec: Spec
    _options: Options
    _study_round: StudyRound

    @property
    def formula(self) -> str:
        return str(self._spec.formula)

    @property
    def names(self) -> list[str]:
        return list(self._spec.names)

    @property
    def round(self) -> int:
        return self._study_round.round

    @property
    def sites(self) -> list[str]:
        return [member.name for member in self._study_round.members]

    @cached_property
    def _content(self) -> dict[str, Any]:
        return storage.record("plan").of(self._spec, self._options, self._study_round).for_file()

    @cached_property
    def _checksum(self) -> str:
        return files.checksum(files.plain(self._content))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan to `path`, as JSON."""
        files.write(path, self._content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Plan":
        """Read the plan at `path`. Its formula is checked against the allow-list, and not run."""
        with files.reading(path, "plan") as document:
            spec, options, study_round = storage.record("plan").read(document).parts()
            vet_formula(spec.design.formula, spec.design.scope)
            return cls(spec, options, study_round)

    def __repr__(self) -> str:
        spec = self._spec
        lines = [
            f"Plan {self._checksum[:8]}, round {self.round}: {textwrap.shorten(self.formula, 400)}",
            f"  {families.title(spec.family)} family, {type(spec.family.link).__name__} link, "
            f"{len(spec.columns)} coefficients",
        ]
        if spec.random:
            lines.append(f"  random between sites: {listing(spec.random.names, 20)}")
        for code, factor in spec.design.factors.items() if spec.design else ():
            if factor.levels:
                lines.append(f"  levels of {code}: {listing(factor.levels, 20)}")
        return "\n".join(lines)


def plan(
    formula: str,
    scans: Iterable[Scan | str | os.PathLike[str]] = (),
    family: Any = None,
    *,
    levels: Mapping[str, Sequence[Any]] | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    freq_weights: str | None = None,
    var_weights: str | None = None,
    missing: str = "drop",
    method: str = DEFAULTS["method"],
    alpha: float | str = DEFAULTS["alpha"],
    L1_wt: float = DEFAULTS["L1_wt"],
    adaptive: bool = DEFAULTS["adaptive"],
    scale: float | str | None = DEFAULTS["scale"],
    varying: str | Iterable[str] | None = None,
    random: str | Iterable[str] | None = None,
    reml: bool | None = None,
    nodes: int | None = None,
    cov_type: str = DEFAULTS["cov_type"],
    cov_kwds: Mapping[str, Any] | None = DEFAULTS["cov_kwds"],
    curvature: bool = DEFAULTS["curvature"],
    min_group: int = DEFAULTS["min_group"],
    use_t: bool = DEFAULTS["use_t"],
    seed: int = DEFAULTS["seed"],
) -> Plan:
    """At the coordinator: fix the model, so that all sites build the same columns.

    Parameters
    ----------
    formula : str
        It is held to the allow-list. In ``(1 + x | site)``, each site is one group.
    scans : list of Scan or of paths, optional
        Needed only for levels that are not declared, and for transforms that learn from data.
        Without scans, a column that has no declared levels is taken to be numeric.
    family : statsmodels family or str, optional
    levels : dict, optional
        Each categorical column's levels, the baseline first.
    offset, exposure, freq_weights, var_weights : str, optional
        Columns, as for `DistributedGLM.from_formula`.
    missing : {"drop", "raise"}
    method : {"modac", "meta"}
    cov_type, cov_kwds
        As for `DistributedGLM.fit`. Clusters end at a site's walls; without ``"groups"``, each
        site is one cluster.
    alpha, L1_wt, adaptive, scale, varying, random, reml, nodes, curvature, min_group, use_t, seed
        As for `DistributedGLM.fit`.

    Returns
    -------
    Plan
    """
    arguments = {**locals(), "rounds": 1}
    given, bars = _read_scans(scans), take_bars(formula)
    if bars.may_be_or and any(scan.formula == formula for _, scan in given):
        bars = Bars(formula)  # a site has seen that the column is a truth value
    family, parsed = families.as_family(family), formulas.parse(bars.fixed)
    vet_formula(parsed)
    missing, roles = (
        check_missing(missing),
        check_roles(family, offset, exposure, freq_weights, var_weights),
    )
    groups = (cov_kwds or {}).get("groups")
    if not all(isinstance(name, str) for name in [*roles.values(), groups or ""]):
        raise OptionError(
            "In a plan, the offset, exposure, weights and groups must each be one column's name."
        )
    if str(cov_type).upper() in ("HC2", "HC3"):
        raise OptionError(f"{cov_type} needs each row's pooled leverage. In a plan, use HC1.")
    if method not in ("modac", "meta"):
        raise OptionError(f"A plan's method must be 'modac' or 'meta', not {method!r}.")
    if cov_type == "cluster":
        arguments["cov_kwds"] = {**(cov_kwds or {}), "groups": groups or ""}
    options = check_options(arguments, Loss(family), repeatable=True)
    parsed = _written_out(parsed, given, roles)
    found = _checked_scans(given, parsed)
    spec = Spec.of(_design(parsed, found, levels or {}), family, roles=roles, missing=missing)
    if varying is not None:
        spec = spec.with_varying(varying)
    if bars.blocks:
        spec = replace(spec.with_random(bars.blocks, bars.written), partition_column=bars.group)
    spec = with_random(spec, options, arguments, by_quadrature=True)
    refuse_varying(spec)
    members = tuple(Member(name) for name in sorted(scan.site for scan in found.values()))
    made = Plan(spec, options, StudyRound(groups=groups, members=members))
    made._content  # noqa: B018  # refuses here what could not be written later
    return made


def _read_scans(scans: Iterable[Any]) -> list[tuple[str, Scan]]:
    """Each with its origin, in an order that does not depend on the one given."""
    found = [
        (f"scan of {one.site}", one) if isinstance(one, Scan) else (os.fspath(one), Scan.load(one))
        for one in ([scans] if isinstance(scans, str | os.PathLike | Scan) else scans)
    ]
    return sorted(found, key=lambda item: files.layout(files.plain(item[1]._document.for_file())))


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
                f"{origin}: it is a scan for another formula, {scan.formula!r}. Ask for it again."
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
    for name, declared in levels.items():
        if name not in scope.columns:
            raise no_column(name, scope.columns, "levels")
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
