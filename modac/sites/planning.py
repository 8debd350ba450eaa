"""The plan, which fixes everything that sites must do alike."""

import os
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from modac import storage
from modac.design.encoding.checks import check_missing, check_roles
from modac.design.formula import parsing as formulas
from modac.design.formula.allow_list import vet, vet_formula
from modac.design.formula.conditions import condition
from modac.design.formula.r_syntax import is_column_of_plan
from modac.design.formula.random_terms import Bars, take_bars
from modac.design.formula.scope import mentioned, no_column
from modac.design.spec import Spec
from modac.errors import FormatError, OptionError, listing
from modac.fitting.compatibility import ModelRequest, features, refuse
from modac.fitting.mixed.options import with_random_terms
from modac.fitting.studies.rounds import MAX_MODELS, Agenda, Member, StudyRound
from modac.glm import families
from modac.method.arguments import flag
from modac.method.defaults import DEFAULTS
from modac.method.options import Options, check_options
from modac.sites.plan_design import plan_design, read_scans
from modac.sites.scanning import Scan, as_formulas
from modac.storage import files


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What every site is to compute in one round. Get one from `plan`, `next_plan` or `load`.

    Attributes
    ----------
    formula : str
    formulas : list of str
        That one, and those of any further models.
    subset : str or None
        The condition that the rows must meet.
    names : list of str
        The coefficients that the sites share.
    round : int
    sites : list of str
        The sites that have taken part so far.
    """

    _spec: Spec
    _options: Options
    _study_round: StudyRound
    _also: tuple["Plan", ...] = ()

    @property
    def _models(self) -> tuple["Plan", ...]:
        return self, *self._also

    @property
    def formulas(self) -> list[str]:
        return [one.formula for one in self._models]

    @property
    def subset(self) -> str | None:
        return self._study_round.subset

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

    def _document(self, also: Iterable["Plan"] = ()) -> Any:
        parts = self._spec, self._options, self._study_round
        return storage.record("plan").of(*parts, also=tuple(one._document() for one in also))

    @cached_property
    def _content(self) -> dict[str, Any]:
        return self._document(self._also).for_file()

    @cached_property
    def _checksum(self) -> str:
        """Of this model's own part. Its agenda names the others."""
        return files.checksum(files.plain(self._document().for_file()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan to `path`, as JSON."""
        files.write(path, self._content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Plan":
        """Read the plan at `path`. Its formula is checked against the allow-list, and not run."""
        with files.reading(path, "plan") as document:
            record = storage.record("plan").read(document)
            first, *others = (cls(*one.parts()) for one in (record, *record.also))
            found = replace(first, _also=tuple(others))
            for one in found._models:
                assert one._spec.design is not None
                vet_formula(one._spec.design.formula, one._spec.design.scope)
                agenda = one._study_round.agenda
                listed = list(agenda.formulas) if agenda else [one.formula]
                if (listed, one.subset, one.round) != (found.formulas, found.subset, found.round):
                    raise FormatError("its models are not those of its agenda.")
            if found.subset is not None:
                vet(found.subset)
            return found

    def __repr__(self) -> str:
        spec = self._spec
        family = "NegativeBinomial" if spec.family_parameters else families.title(spec.family)
        lines = [
            f"Plan {self._checksum[:8]}, round {self.round}: {textwrap.shorten(self.formula, 400)}",
            f"  {family} family, "
            f"{type(spec.family.link).__name__} link, {len(spec.columns)} coefficients",
        ]
        lines += [f"  also {textwrap.shorten(one.formula, 400)}" for one in self._also]
        lines += [f"  on the rows where {self.subset}"] * bool(self.subset)
        if spec.random:
            lines.append(f"  random between sites: {listing(spec.random.names, 20)}")
        designs = (one._spec.design for one in self._models)
        for code, factor in {c: f for d in designs if d for c, f in d.factors.items()}.items():
            if factor.levels:
                lines.append(f"  levels of {code}: {listing(factor.levels, 20)}")
        return "\n".join(lines)


def plan(
    formula: str,
    scans: Iterable[Scan | str | os.PathLike[str]] = (),
    family: Any = None,
    *,
    also: str | Iterable[str] = (),
    subset: str | None = None,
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
    compatible: bool = False,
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
        ``"negative_binomial"`` estimates alpha, over several rounds.
    also : str or list of str, optional
        Further formulas, with the same family and options. All are fitted to the rows that are
        complete in every one, and each site answers them with one summary.
    subset : str, optional
        A condition that the rows must meet, such as ``"age >= 18 & sex == 'f'"``. It is held to
        the allow-list.
    levels : dict, optional
        Each categorical column's levels, the baseline first.
    offset, exposure, freq_weights, var_weights : str, optional
        Columns, as for `DistributedGLM.from_formula`.
    missing : {"drop", "raise"}
    method : {"modac", "meta", "firth"}
        With ``"firth"``, the rounds after the first lead to the estimate with Firth's penalty.
    cov_type, cov_kwds
        As for `DistributedGLM.fit`. Clusters end at a site's walls; without ``"groups"``, each
        site is one cluster.
    alpha, L1_wt, adaptive, scale, varying, random, reml, nodes, curvature, min_group, use_t, seed
        As for `DistributedGLM.fit`.
    compatible : bool
        Make a plan that sites with modac 0.1.0 can answer. The study then has neither the means
        and SDs of Table 1, nor measures of fit.

    Returns
    -------
    Plan

    Examples
    --------
    >>> from modac import sites
    >>> sites.plan("died ~ age + sex", family="binomial", levels={"sex": ["f", "m"]}).names
    ['Intercept', 'sex[T.m]', 'age']
    """
    arguments = {**locals(), "rounds": 1}
    given, texts = read_scans(scans), [formula, *as_formulas(also)]
    estimated = families.parameters_to_estimate(family)
    # The first round of an estimated negative binomial is Poisson's.
    family = families.as_family("poisson" if estimated else family)
    missing, roles = (
        check_missing(missing),
        check_roles(family, offset, exposure, freq_weights, var_weights),
    )
    groups = (cov_kwds or {}).get("groups")
    if not all(isinstance(name, str) for name in [*roles.values(), groups or ""]):
        raise OptionError(
            "In a plan, the offset, exposure, weights and groups must each be one column's name."
        )
    if cov_type == "cluster":
        arguments["cov_kwds"] = {**(cov_kwds or {}), "groups": groups or ""}
    options = check_options(arguments)
    is_old = flag("compatible", compatible)

    def model(text: str) -> Spec:
        bars = take_bars(text)
        if bars.may_be_or and any(_has_term(scan, bars.written) for _, scan in given):
            bars = Bars(text)  # a site has seen that the column is a truth value
        parsed = formulas.parse(bars.fixed, is_column=is_column_of_plan)
        design = plan_design(parsed, given, levels or {}, roles, is_old)
        spec = Spec.of(design, family, roles=roles, missing=missing, family_parameters=estimated)
        spec = spec if varying is None else spec.with_varying(varying)
        if bars.blocks:
            spec = replace(spec.with_random(bars.blocks, bars.written), partition_column=bars.group)
        spec = with_random_terms(spec, arguments, by_quadrature=options.method != "meta")
        refuse(ModelRequest(spec, options, features.STUDY, arguments))
        return spec

    specs, rule = list(map(model, texts)), None if subset is None else condition(subset)
    _check_models(specs, levels or {}, rule)
    agenda = Agenda(tuple(str(spec.formula) for spec in specs), rule)
    members = tuple(Member(name) for name in sorted(scan.site for _, scan in given))
    study_round = StudyRound(
        groups=groups,
        members=members,
        agenda=None if is_old else agenda,
        joint_alpha=bool(estimated),
    )
    first, *others = (Plan(spec, options, study_round) for spec in specs)
    made = replace(first, _also=tuple(others))
    # Writing it out refuses here what could not be written later.
    if (made._content["version"] > 1 or rule) and is_old:
        raise OptionError(
            "modac 0.1.0 cannot answer this plan: it knows no further models, subset, random "
            "terms, estimated alpha, Firth's penalty, functions of R or sums of booleans. Leave "
            "those out, or let the sites upgrade."
        )
    return made


def _has_term(scan: Scan, bars: str) -> bool:
    """Whether a scan took ``(a | b)`` for a term, and not for random effects."""
    codes = formulas.parse(f"y ~ {bars}", is_column=is_column_of_plan).codes[1:]
    return set(codes) <= set(formulas.parse_stored(scan.formula).codes)


def _check_models(specs: list[Spec], levels: Mapping[str, Any], subset: str | None) -> None:
    if not len({spec.formula for spec in specs}) == len(specs) <= MAX_MODELS:
        raise OptionError(f"A plan holds up to {MAX_MODELS} formulas, each of them once.")
    columns = [name for spec in specs if spec.design for name in spec.design.scope.columns]
    columns += sorted(mentioned([subset] if subset else [])[0])
    for name in levels:
        if name not in columns:
            raise no_column(name, list(dict.fromkeys(columns)), "levels")
