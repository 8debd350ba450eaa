"""The arguments of a model with random effects, checked once."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from statsmodels.genmod.families import Tweedie

from modac.design.formula.random_terms import as_block, is_formula
from modac.design.spec import Spec
from modac.errors import OptionError
from modac.method.arguments import flag, whole_number
from modac.method.options import Options

NODES, MOST_NODES = 25, 100


def with_random(
    spec: Spec, options: Options, arguments: Mapping[str, Any], by_quadrature: bool
) -> Spec:
    """Take in `random`, `reml` and `nodes`. Without `by_quadrature`, densities are all there is."""
    random, reml, nodes = (arguments.get(name) for name in ("random", "reml", "nodes"))
    if random is not None and random is not False:
        if spec.random and spec.random.written:
            raise OptionError("The formula has random terms already. Leave out random.")
        spec = spec.with_random([as_block(random, spec.terms)], as_formulas=is_formula(random))
    if spec.random is None:
        if reml is not None or nodes is not None:
            raise OptionError("reml and nodes apply only to a model with random terms.")
        return spec
    by_quadrature = by_quadrature and not spec.loss.quadratic and options.method != "meta"
    if clash := _clash(options) or (by_quadrature and _clash_with_quadrature(spec, options)):
        raise OptionError(clash)
    if reml is not None and flag("reml", reml) and by_quadrature:
        raise OptionError("REML is for linear models. Other families are fitted by ML.")
    is_single = len(spec.random.names) == 1
    if nodes is not None:
        wanted = f"a whole number from 1 to {MOST_NODES}"
        if whole_number("nodes", nodes, wanted, 1) > MOST_NODES:
            raise OptionError(f"nodes must be {wanted}, not {nodes}.")
        if not by_quadrature:
            raise OptionError("A linear model, or a single round, needs no quadrature nodes.")
        if nodes > 1 and not is_single:
            raise OptionError(
                "Quadrature is for one random column. Several take Laplace's approximation, "
                "which is nodes=1."
            )
    nodes = int(nodes or (NODES if by_quadrature and is_single else 1))
    return replace(spec, random=replace(spec.random, reml=reml is None or bool(reml), nodes=nodes))


def _clash(options: Options) -> str | None:
    if options.robust:
        return (
            "Random effects are the model of the correlation within partitions, so cov_type does "
            "not apply. For robust errors, cluster by partition in a model without them."
        )
    if options.method == "vote" or options.curvature or options.ridge:
        return "Random terms go with neither method='vote', curvature nor ridge."
    return None


def _clash_with_quadrature(spec: Spec, options: Options) -> str | None:
    if isinstance(spec.family, Tweedie):
        return "Random terms need a likelihood in closed form, which the Tweedie family lacks."
    is_fixed = isinstance(options.scale, float) and (options.scale == 1 or not spec.loss.unit_scale)
    if not (options.scale is None or is_fixed):
        return (
            f"A mixed model takes its dispersion from the likelihood, so scale={options.scale!r} "
            "does not apply. For overdispersed counts, use family='negative_binomial'."
        )
    return None


def refuse_varying(spec: Spec) -> None:
    if spec.random and spec.varying:
        raise OptionError(
            "Random terms do not go with varying. For a fixed intercept in each partition beside "
            "a random slope, write C(site) + x + (0 + x | site)."
        )
