"""What stands below a model's rows: its totals, and how it was fitted, in plain words."""

import re

import numpy as np

from modac.fitting.estimate import Estimate
from modac.publication.counts import counts_trials, has_events
from modac.publication.names import GivenLabels, NamedFactor, plain_name
from modac.publication.rounding import count_text
from modac.results.core import CoreResults

_METHODS = {
    "meta": "a meta-analysis of each partition's own estimates",
    "vote": "a majority vote of the partitions' lassos",
    "elastic_net": "an elastic net",
    "firth": "Firth's penalised likelihood",
}
_LINKS = {"cloglog": "complementary log-log", "loglog": "log-log", "inversepower": "inverse"}
_LINKS |= {"inversesquared": "inverse square", "sqrt": "square root"}
_FAMILIES = {"NegativeBinomial": "Negative binomial", "InverseGaussian": "Inverse Gaussian"}
TOTALS = ("Observations", "Trials", "Weighted N", "Events", "Groups", "Clusters")
_WEIGHTS = {"freq_weights": "frequency weights", "var_weights": "variance weights"}


def outcome_name(estimate: Estimate, labels: GivenLabels) -> str:
    spec, design = estimate.spec, estimate.spec.design
    if design is not None and " + ".join(design.formula.response) == spec.response:
        return NamedFactor(design, design.formula.response[0], labels).name  # of two, the successes
    return labels.get(spec.response) or plain_name(spec.response)


def partition_name(estimate: Estimate, labels: GivenLabels) -> str:
    """The word for one partition, where each has coefficients or effects of its own."""
    column = estimate.spec.partition_column
    if column is None or not estimate.spec.by_partition:
        return "site" if estimate.combined.keep else "partition"
    return labels.get(str(column)) or str(column).replace("_", " ")


def totals_of(estimate: Estimate) -> dict[str, str]:
    """The counts that this model has, each under its name in `TOTALS`."""
    spec, totals, infos = estimate.spec, estimate.combined.totals, estimate.combined.infos
    counts: dict[str, float] = {}
    if not np.isnan(estimate.df_resid):  # estimates from elsewhere may come without their sizes
        counts["Observations"] = totals.size
    if has_events(spec):
        if counts_trials(spec) and not np.isclose(totals.weight, totals.size, rtol=1e-12):
            counts["Weighted N" if "var_weights" in spec.roles else "Trials"] = totals.weight
        counts["Events"] = totals.response
    if spec.by_partition:
        counts["Groups"] = sum(info.status != "empty" for info in infos)
    texts = {name: count_text(count) for name, count in counts.items()}
    if estimate.clusters:
        ways = filter(None, (estimate.clusters, estimate.other_clusters))
        texts["Clusters"] = " and ".join(map(count_text, ways))
    return texts


def notes_of(results: CoreResults, outcome: str) -> list[str]:
    """Describe the fit, and then repeat all the notes and warnings of its summary."""
    estimate = results._estimate
    of_summary = list(map(_for_readers, results._notes()))
    if estimate.spec.external and estimate.spec.design is None:
        return [*_on_inference(estimate), *of_summary]
    model = f"{_family(estimate)}, fitted by {_method(estimate)}."
    return [
        f"Outcome: {outcome}.",
        model,
        *_on_roles(estimate),
        *_on_inference(estimate),
        *of_summary,
    ]


def _for_readers(note: str) -> str:
    """A journal's reader has no results to look things up in, and expects no p-value of 1e-30."""
    note = re.sub(r"; see \w+\.$", ".", note)
    return re.sub(r", p = (0|0\.000\d+|[\d.]+e-\d+),", ", p < 0.001,", note)


def _family(estimate: Estimate) -> str:
    spec, family = estimate.spec, estimate.spec.family
    name = type(family).__name__ if spec.is_glm else family.title
    name = "NegativeBinomial" if spec.family_parameters else name  # also at an alpha of 0
    text = f"{_FAMILIES.get(name, name)} {'mixed model' if estimate.random else 'model'}"
    link = type(family.link).__name__.lower()
    link = f"power {family.link.power:g}" if link == "power" else _LINKS.get(link, link)
    text += f" with {link} link"
    if name == "Tweedie":
        text += f" and variance power {family.var_power:g}"
    elif name == "NegativeBinomial" and not spec.family_parameters:
        text += f" and alpha fixed at {family.alpha:g}"
    return text


def _method(estimate: Estimate) -> str:
    spec, convergence = estimate.spec, estimate.convergence
    if estimate.random:
        terms = spec.random_terms
        if estimate.random.shape is None:
            return "restricted maximum likelihood" if terms.reml else "maximum likelihood"
        how = "Laplace's approximation" if terms.nodes == 1 else f"quadrature, {terms.nodes} nodes"
        return f"maximum likelihood ({how})"
    if estimate.options.method in _METHODS:
        return _METHODS[estimate.options.method]
    if convergence.rounds == 1 and not convergence.converged:
        return "combining the partitions' confidence densities"
    is_quasi = spec.is_glm and (
        spec.loss.is_quasi or (spec.loss.unit_scale and estimate.estimates_dispersion)
    )
    return "quasi-likelihood" if is_quasi else "maximum likelihood"


def _on_roles(estimate: Estimate) -> list[str]:
    """Name the offsets and the weights."""
    spec = estimate.spec
    offsets = spec.design.formula.offsets if spec.design else ()
    parts = [f"offset {code.removeprefix('offset(').removesuffix(')')}" for code in offsets]
    for role, column in spec.roles.items():
        parts.append(_WEIGHTS.get(role, role) + ("" if column is None else f" ({column})"))
    return [f"With {' and '.join(parts)}."] if parts else []


def _on_inference(estimate: Estimate) -> list[str]:
    if estimate.options.selects:
        return []
    options = estimate.options
    if estimate.given is not None:
        errors = "a covariance that was given"
    elif options.cov_type == "cluster":
        errors = "cluster-robust standard errors"
    elif options.robust:
        errors = f"robust ({options.cov_type}) standard errors"
    else:
        errors = "model-based standard errors"
        if estimate.spec.is_glm and estimate.spec.loss.unit_scale and estimate.scale != 1:
            scale = (
                "each partition's own dispersion"
                if options.own_scale
                else f"a dispersion of {estimate.scale:.3g}"
            )
            errors += f" at {scale}"
    notes = [f"Wald confidence intervals (CI) and tests use {errors}."]
    if options.use_t:
        notes.append(f"They take t and F with {estimate.df_inference:,g} degrees of freedom.")
    return [*notes, "A variable's p-value is the joint test of all its coefficients."]
