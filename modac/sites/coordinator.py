"""At the coordinator: from the sites' summaries to results, and to the next round's plan."""

import contextlib
import itertools
import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import pandas as pd

from modac.combiner import estimate_from
from modac.density import ConfidenceDensity
from modac.design.spec import Spec
from modac.errors import (
    ModacError,
    ModacWarning,
    OptionError,
    overheard,
    silenced,
    warn,
)
from modac.fitting.estimate import Estimate
from modac.inference.partitions.site_checks import study_findings
from modac.matching import checked_densities
from modac.results import DistributedGLMResultsWrapper, wrap
from modac.sites.membership import (
    Received,
    check_no_repeats,
    warn_of_changes,
    with_distinct_names,
)
from modac.sites.next_round import following_plan, round_advice
from modac.sites.planning import Plan
from modac.sites.receiving import Loader, check_one_plan, receive

SiteSummaries = Iterable[ConfidenceDensity | str | os.PathLike[str]]


def combine(summaries: SiteSummaries) -> DistributedGLMResultsWrapper:
    """At the coordinator: combine one round's summaries. Their order makes no difference.

    Parameters
    ----------
    summaries : list of ConfidenceDensity or of paths

    Returns
    -------
    DistributedGLMResults
        Those of the plan's first formula. Their `table1` describes the sites.

    Raises
    ------
    FormatError
        Naming a file that is damaged, repeated, or from another plan or round.

    Warns
    -----
    ModacWarning
        Naming the sites that are missing, new or nearly the same, and the site and column where
        units, codes or losses of rows differ from the others'.

    Examples
    --------
    >>> from modac import simulate, sites
    >>> data, truth = simulate(2000, 3, nonzeros=2)
    >>> plan = sites.plan("y ~ x1 + x2", family="binomial")
    >>> sent = [sites.site(plan, data[k::2], name=f"site {k}") for k in (0, 1)]
    >>> sites.combine(sent).params.round(1).to_dict()
    {'Intercept': -0.1, 'x1': 0.2, 'x2': 0.4}
    """
    return wrap(Exchange(summaries).estimate)


def combine_all(summaries: SiteSummaries) -> dict[str, DistributedGLMResultsWrapper]:
    """At the coordinator: the same as `combine`, for every formula of a plan with `also`.

    Parameters
    ----------
    summaries : list of ConfidenceDensity or of paths

    Returns
    -------
    dict
        The results by formula, in the plan's order.

    Examples
    --------
    >>> from modac import simulate, sites
    >>> data, truth = simulate(2000, 3, nonzeros=2)
    >>> plan = sites.plan("y ~ x1 + x2", family="binomial", also="y ~ x1")
    >>> sent = [sites.site(plan, data[k::2], name=f"site {k}") for k in (0, 1)]
    >>> list(sites.combine_all(sent))
    ['y ~ x1 + x2', 'y ~ x1']
    """
    return Exchange(summaries).results


def next_plan(summaries: SiteSummaries) -> Plan:
    """At the coordinator: make the plan for another round. Repeated, this reaches the pooled MLE.

    Parameters
    ----------
    summaries : list of ConfidenceDensity or of paths
        Those of the round before.

    Returns
    -------
    Plan

    Examples
    --------
    >>> from modac import simulate, sites
    >>> data, truth = simulate(2000, 3, nonzeros=2)
    >>> plan = sites.plan("y ~ x1 + x2", family="binomial")
    >>> sent = [sites.site(plan, data[k::2], name=f"site {k}") for k in (0, 1)]
    >>> sites.next_plan(sent).round
    2
    """
    with silenced():  # `combine` gives the warnings
        return Exchange(summaries).following()


class Exchange:
    """One round's summaries, checked against each other and combined."""

    def __init__(self, summaries: SiteSummaries, load: Loader = ConfidenceDensity.load) -> None:
        given = (
            [summaries]
            if isinstance(summaries, str | os.PathLike | ConfidenceDensity)
            else summaries
        )
        received = [receive(one, load) for one in given]
        if not received:
            raise OptionError("combine needs at least one summary.")
        check_one_plan(received)
        check_no_repeats(received)
        with overheard() as renamings:
            received = with_distinct_names(received)
        self._received = sorted(received, key=lambda r: (r.name, r.metadata.fingerprint))
        self._study_round = received[0].metadata.study_round
        count = len(received[0].density._also)
        self._models = [
            self._received,
            *([_further(r, k) for r in self._received] for k in range(count)),
        ]
        with overheard() as self.warnings:
            warn_of_changes(self._study_round, self._received)
            self.estimates = [_estimate(self._received)]
            for finding in study_findings(self.estimate):
                warn(finding.text, ModacWarning)
        for model in self._models[1:]:
            with overheard(f"In {model[0].density._spec.formula!r}: ", self.warnings) as texts:
                self.estimates.append(_estimate(model))
            self.warnings += texts
        self.warnings += renamings

    @property
    def estimate(self) -> Estimate:
        return self.estimates[0]

    @cached_property
    def results(self) -> dict[str, DistributedGLMResultsWrapper]:
        return {str(estimate.spec.formula): wrap(estimate) for estimate in self.estimates}

    @property
    def sites(self) -> list[str]:
        return [one.name for one in self._received]

    @property
    def subset(self) -> str | None:
        return self._study_round.subset

    def following(self) -> Plan:
        first, *others = map(following_plan, self._models, self.estimates)
        return replace(first, _also=tuple(others))

    def nested_tests(self) -> pd.DataFrame:
        """Each converged model against every other whose columns it has, with more besides."""
        rows, labels = [], []
        for (big, full), (small, restricted) in itertools.permutations(self.results.items(), 2):
            if full.converged and restricted.converged and _extends(full._spec, restricted._spec):
                with contextlib.suppress(ModacError), silenced():
                    rows.append([small, *full.compare_lr_test(restricted)])
                    labels.append(big)
        table = pd.DataFrame(rows, labels, ["against", "statistic", "pvalue", "df"])
        return table[["against", "statistic", "df", "pvalue"]]

    def advice(self) -> tuple[bool, str]:
        """Whether another round is worth it for any of the models, and why."""
        found = list(map(round_advice, self.estimates))
        pairs = itertools.permutations(self.estimates, 2)
        is_open = any(_extends(a.spec, b.spec) and not _is_done(a, b) for a, b in pairs)
        if is_open and not any(worth for worth, _ in found):
            return True, "Another round is worth it: it brings the tests between the models."
        return max(found, key=lambda advice: advice[0])


def _is_done(*estimates: Estimate) -> bool:
    states = [estimate.convergence for estimate in estimates]
    is_stuck = any(s.is_troubled for s in states) or estimates[0].options.method == "meta"
    return is_stuck or all(state.converged for state in states)


def _extends(big: Spec, small: Spec) -> bool:
    is_same = big.response == small.response and set(small.names) <= set(big.names)
    return is_same and (big.names != small.names or big.random is not None)


def _further(one: Received, k: int) -> Received:
    """A site's answer for the plan's further model k, under the name that it has here."""
    density = one.density._also[k]
    sums = replace(density._sums, info=replace(density._sums.info, label=one.density.label))
    assert density._metadata is not None
    return Received(one.origin, replace(density, _sums=sums), density._metadata)


def _estimate(received: list[Received]) -> Estimate:
    return estimate_from(checked_densities(r.density for r in received))
