"""Write samples of the current formats: ``python -m tests.samples.make FOLDER VERSION``.

Run it once for each new format version. The samples of a released version never change.
"""

import json
import pickle
import sys
from pathlib import Path

from modac import ConfidenceDensity, DistributedGLM, sites
from tests import datasets

# Each needs its version of the formats.
FORMULAS = {
    1: "poisson ~ center(x) + C(g, Sum) + h + bs(z, df=4, lower_bound=1, upper_bound=3)",
    2: "poisson ~ poly(x, 2) + relevel(factor(g), ref='b') + h + offset(z / 10)",
}


def fingerprints(results):
    """What must be the same after loading."""
    found = {
        "params": results.params,
        "bse": results.bse,
        "predicted": results.predict(datasets.mixed(4, seed=9)),
        "terms": results.wald_test_terms().table.statistic,
        "heterogeneity": [results.heterogeneity().statistic],
        "nobs": results.partitions.nobs,
        "measures": [getattr(results, name, 0.0) for name in ("llf", "null_deviance")],
    }
    return {name: [float(value) for value in values] for name, values in found.items()}


def main(folder, formula):
    data = datasets.mixed(600, sites=2)
    pieces = {f"site{k}": rows for k, rows in data.groupby("site")}
    scans = [sites.scan(formula, rows, name=name) for name, rows in pieces.items()]
    scans[0].save(folder / "scan.json")
    options = {"varying": "Intercept", "curvature": True, "min_group": 100, "cov_type": "HC1"}
    plan, expected = sites.plan(formula, scans, "poisson", exposure="time", **options), {}
    for number in (1, 2):
        plan.save(folder / f"plan{number}.json")
        summaries = [sites.site(plan, rows, name=name) for name, rows in pieces.items()]
        for summary in summaries:
            summary.save(folder / f"summary{number}-{summary.label}.json")
        results, plan = sites.combine(summaries), sites.next_plan(summaries)
        expected[f"round{number}"] = {"params": list(results.params), "bse": list(results.bse)}

    model = DistributedGLM.from_formula(
        formula, data, "poisson", partitions="site", exposure="time"
    )
    results, density = model.fit(rounds=1), model.confidence_densities()[0]
    for name in ("results.json", "results.pickle"):
        results.save(folder / name)
    density.save(folder / "density.json")
    (folder / "density.pickle").write_bytes(pickle.dumps(density))
    expected |= {"results": fingerprints(results), "density": list(density.mean)}
    (folder / "expected.json").write_text(json.dumps(expected, indent=1))


def further_fits(folder):
    """The kinds of results that only version 2 holds, each beside its summary."""
    formula, data = "Days ~ Eth + Age + Lrn", datasets.absences()
    model = DistributedGLM.from_formula(formula, data, "poisson", drop_cols=["Age[T.F2]"])
    two_ways = {"groups": ["Sex", "rownames"], "df_correction": False}
    fits = {
        "negative-binomial": DistributedGLM.from_formula(
            formula, data, "negative_binomial", labelled=False
        ).fit(cov_type="HC3"),
        "constrained": model.fit_constrained(
            "Eth[T.N] = -0.5", cov_type="cluster", cov_kwds=two_ways
        ),
        "elastic-net": model.fit_regularized(alpha=0.5),
        "mixed": DistributedGLM.from_formula(
            "cbind(incidence, size - incidence) ~ period + (1 | herd)", datasets.herds(), "binomial"
        ).fit(),
        "linear-mixed": DistributedGLM.from_formula(
            "Reaction ~ Days + (Days || Subject)", datasets.sleep()
        ).fit(),
    }
    (folder / "fits").mkdir(exist_ok=True)
    for name, results in fits.items():
        results.save(folder / "fits" / f"{name}.json")
        numbers = [*results.params, *getattr(results, "bse", []), results.llf, results.df_resid]
        expected = {"numbers": list(map(float, numbers)), "notes": len(results._notes())}
        (folder / "fits" / f"{name}.expected").write_text(json.dumps(expected, indent=1))


def set_covariance(folder):
    """Results with few clusters, whose covariance and degrees of freedom were then set."""
    model = DistributedGLM.from_formula("Days ~ Eth", datasets.absences(), "poisson")
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "Age"}, use_t=True)
    results.cov_params_default, results.df_resid_inference = [[0.04, -0.01], [-0.01, 0.09]], 2.5
    results.save(folder / "covariance.json")


def mixed_study(folder):
    """The second round of a study with random effects, and an estimate from elsewhere."""
    folder.mkdir(exist_ok=True)
    plan = sites.plan("y ~ lbase + (1 | trt)", family="poisson")
    pieces = dict(iter(datasets.seizures().groupby("trt")))
    plan = sites.next_plan([sites.site(plan, rows, name=name) for name, rows in pieces.items()])
    plan.save(folder / "plan.json")
    summaries = [sites.site(plan, rows, name=name) for name, rows in pieces.items()]
    for summary in summaries:
        summary.save(folder / f"summary-{summary.label}.json")
    results, cov = sites.combine(summaries), [[0.04, 0.01], [0.01, 0.09]]
    ConfidenceDensity.from_estimate([1, 2], cov, ratio="hazard ratio").save(
        folder / "external.json"
    )
    expected = {"study": [*results.params, *results.cov_re.iloc[0], results.llf], "external": cov}
    (folder / "expected.json").write_text(json.dumps(expected, indent=1))


def whole_analysis(folder):
    """The last round of a study with two models, a subset and an estimated alpha."""
    folder.mkdir(exist_ok=True)
    options = {"levels": {"Eth": ["A", "N"]}, "also": "Days ~ 1", "subset": "Age != 'F0'"}
    plan = sites.plan("Days ~ Eth", family="negative_binomial", **options)
    pieces = dict(iter(datasets.absences().groupby("Sex")))
    for _ in range(7):
        plan.save(folder / "plan.json")
        summaries = [sites.site(plan, rows, name=name) for name, rows in pieces.items()]
        plan = sites.next_plan(summaries)
    for summary in summaries:
        summary.save(folder / f"summary-{summary.label}.json")
    sites.combine(summaries).save(folder / "results.json")
    expected = [analysis_numbers(one) for one in sites.combine_all(summaries).values()]
    (folder / "expected.json").write_text(json.dumps(expected, indent=1))


def firth_study(folder):
    """The last round of a study with Firth's penalty."""
    folder.mkdir(exist_ok=True)
    plan = sites.plan("low ~ lwt + ui", family="binomial", method="firth")
    pieces = {f"site{k}": rows for k, rows in datasets.births().groupby("smoke")}
    for _ in range(6):
        plan.save(folder / "plan.json")
        summaries = [sites.site(plan, rows, name=name) for name, rows in pieces.items()]
        plan = sites.next_plan(summaries)
    for summary in summaries:
        summary.save(folder / f"summary-{summary.label}.json")
    sites.combine(summaries).save(folder / "results.json")


def absorbed_fit(folder):
    """Results with two absorbed factors and a subset. No herd's effect is finite without cases."""
    model = DistributedGLM.from_formula(
        "incidence ~ size",
        datasets.herds(),
        "poisson",
        absorb=["herd", "period"],
        subset="period > 1",
    )
    model.fit().save(folder / "absorbed.json")


def analysis_numbers(results):
    numbers = [*results.params, results.family.alpha, results.llf, *results.table1.iloc[0]]
    return [*map(float, numbers), *results.calibration(bins=1).table.predicted]


if __name__ == "__main__":
    target, version = Path(sys.argv[1]), int(sys.argv[2])
    if version in FORMULAS:
        main(target, FORMULAS[version])
    if version == 2:
        further_fits(target)
        mixed_study(target / "mixed")
        whole_analysis(target / "analysis")
    if version == 3:
        set_covariance(target)
        firth_study(target / "firth")
        absorbed_fit(target)
        whole_analysis(target / "analysis")
