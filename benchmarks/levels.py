"""How often each test rejects a true hypothesis at the 5% level: ``python -m benchmarks.levels``.

Only x1 affects the response. The data are hard on purpose, so many tests are expected to reject
too often; what matters is that they then warn. Every figure goes to ``results/levels.csv``, and
the worst of each kind to the docs.
"""

import argparse
import contextlib
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special
from threadpoolctl import threadpool_limits

from benchmarks.reporting import RESULTS, publish
from modac import DistributedGLM
from modac.errors import ModacError, ModacWarning

SLOPE, LEVEL, REPLICATIONS = 0.5, 0.05, 400
LOG = sm.families.links.Log()


def compound_poisson(rng, eta):
    """Tweedie costs of power 1.5, whose mean is exp(eta). Its root is the rate of claims."""
    rate = np.exp(eta / 2)
    return rng.gamma(rng.poisson(rate), rate)


# Each family, and a draw of the response from its linear predictor.
FAMILIES = {
    "gaussian": ("gaussian", lambda rng, eta: rng.normal(eta)),
    "logistic": ("binomial", lambda rng, eta: rng.binomial(1, special.expit(eta))),
    "probit": (
        sm.families.Binomial(sm.families.links.Probit()),
        lambda rng, eta: rng.binomial(1, special.ndtr(eta)),
    ),
    "poisson": ("poisson", lambda rng, eta: rng.poisson(np.exp(eta))),
    "negative binomial": (
        "negative_binomial",
        lambda rng, eta: rng.negative_binomial(1, special.expit(-eta)),
    ),
    "gamma": (sm.families.Gamma(LOG), lambda rng, eta: rng.gamma(1.0, np.exp(eta))),
    "inverse gaussian": (
        sm.families.InverseGaussian(LOG),
        lambda rng, eta: rng.wald(np.exp(eta), 4.0),
    ),
    "tweedie": (sm.families.Tweedie(LOG, var_power=1.5), compound_poisson),
}


@dataclass(frozen=True)
class Setting:
    """`noise` counts the columns without an effect, beside the four of the factor g.

    With `clusters`, the rows of each share an effect, and w0 is constant within each. They are of
    unequal size.
    """

    topic: str
    family: str
    rows: int
    tests: tuple[str, ...]
    intercept: float = 0.0
    noise: int = 2
    partitions: int = 1
    clusters: int = 0
    options: dict = field(default_factory=dict)

    def __str__(self):
        parts = [self.family, f"intercept {self.intercept:g}", f"{self.rows} rows"]
        parts.append(f"{self.noise + 6} columns")
        parts += [f"{self.partitions} partitions"] * (self.partitions > 1)
        parts += [f"{self.clusters} clusters"] * bool(self.clusters)
        return ", ".join(parts + [f"{key}={value}" for key, value in self.options.items()])

    @property
    def idle_terms(self):
        return [*(f"w{j}" for j in range(self.noise)), "g"]

    def draw(self, rng):
        n = self.rows
        data = pd.DataFrame(rng.normal(size=(n, self.noise))).add_prefix("w")
        data["x1"] = 0.6 * data["w1"] + 0.8 * rng.normal(size=n)
        data["g"] = np.array(list("abcde"))[rng.permutation(n) % 5]
        data["site"] = np.arange(n) % self.partitions
        eta = self.intercept + SLOPE * data["x1"].to_numpy()
        if self.clusters:
            sizes = rng.lognormal(0, 0.5, self.clusters)
            ends = np.cumsum(sizes) / sizes.sum()
            data["cluster"] = cluster = np.searchsorted(ends, (np.arange(n) + 0.5) / n)
            data["w0"] = rng.normal(size=self.clusters)[cluster]
            eta = eta + rng.normal(0, 0.4, self.clusters)[cluster]
        return data.assign(y=FAMILIES[self.family][1](rng, eta))

    def model(self, data, terms):
        formula, family = " + ".join(["y ~ x1", *terms]), FAMILIES[self.family][0]
        return DistributedGLM.from_formula(formula, data, family, partitions="site")

    @property
    def arguments(self):
        by_cluster = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
        return {"n_jobs": 1, **(by_cluster if self.clusters else {}), **self.options}


def score_test(case):
    restricted = case.model.fit_constrained("g", **case.setting.arguments)
    return restricted.score_test()[1]


def likelihood_ratio(case):
    restricted = case.setting.model(case.data, []).fit(**case.setting.arguments)
    return case.results.compare_lr_test(restricted)[1]


def zero_variance(case):
    return case.model.fit(random="Intercept", n_jobs=1).variance_test().pvalue


def smallest_adjusted(case):
    return case.results.simultaneous(case.setting.idle_terms).pvalue_adjusted.min()


# Each test's kind, the coefficients that a warning of the fit must name to count, and its p-value.
TESTS = {
    "w0": ("One coefficient", "w0", lambda c: c.results.pvalues["w0"]),
    "w1": ("One coefficient", "w1", lambda c: c.results.pvalues["w1"]),
    "dummy": ("One coefficient", "g[", lambda c: c.results.pvalues["g[T.b]"]),
    "true slope": ("One coefficient", "x1", lambda c: c.results.t_test(f"x1 = {SLOPE}").pvalue),
    "true intercept": (
        "One coefficient",
        "Intercept",
        lambda c: c.results.t_test(f"Intercept = {c.setting.intercept}").pvalue,
    ),
    "factor": ("Joint Wald", "g[", lambda c: c.results.wald_test("g").pvalue),
    "all": ("Joint Wald", "g[", lambda c: c.results.wald_test(c.setting.idle_terms).pvalue),
    "maxz": ("`simultaneous`", "g[", smallest_adjusted),
    "score": ("`score_test`", None, score_test),
    "ratio": ("`compare_lr_test`", None, likelihood_ratio),
    "drop1": ("`drop1`, `anova`", None, lambda c: c.results.drop1("g").pvalue["g"]),
    "anova": ("`drop1`, `anova`", None, lambda c: c.results.anova().pvalue["g"]),
    "Q": ("`heterogeneity`", None, lambda c: c.results.heterogeneity().pvalue),
    "Q of a term": (
        "`heterogeneity`",
        None,
        lambda c: c.results.heterogeneity().terms.pvalue["w1"],
    ),
    "variance": ("`variance_test`", None, zero_variance),
}
WALD = ("w0", "w1", "dummy", "factor", "all")
REFITS = ("score", "ratio", "drop1")
EVERY = (*WALD, "true slope", "maxz", *REFITS)
ONE_ROUND = ("w1", "true slope", "true intercept", "factor", "Q")
AGREEMENT = ("Q", "Q of a term")
TEN = {"rows": 200, "noise": 14}
# Each family's intercept, in settings where it is not the point.
USUAL = dict.fromkeys(FAMILIES, 0.0) | {"negative binomial": 1.0}

SETTINGS = [
    *(
        Setting("ordinary", family, 1000, (*EVERY, "anova", *AGREEMENT), USUAL[family], 2, 4)
        for family in ("gaussian", "logistic", "poisson", "gamma")
    ),
    Setting("ordinary", "logistic", 1000, WALD, options={"cov_type": "HC1"}),
    Setting("ordinary", "poisson", 2000, WALD, clusters=200),
    *(
        Setting("ten rows a column", family, tests=(*WALD, *REFITS), intercept=USUAL[family], **TEN)
        for family in FAMILIES
    ),
    Setting("ten rows a column", "gaussian", 16, (*WALD, "maxz")),
    Setting("mostly zeros", "tweedie", 3000, (*WALD, *REFITS), -6),
    Setting("mostly zeros", "tweedie", 600, (*EVERY, "anova"), -6),
    Setting("mostly zeros", "poisson", 600, (*WALD, *REFITS), -3, options={"scale": "X2"}),
    Setting("mostly zeros", "negative binomial", 600, (*WALD, "drop1"), -2),
    Setting("rare events", "logistic", 1000, (*EVERY, "anova"), -4),
    Setting("rare events", "poisson", 1000, (*WALD, *REFITS), -4),
    *(
        Setting("robust", family, tests=WALD, intercept=a, options={"cov_type": kind}, **size)
        for kind in ("HC0", "HC1", "HC2", "HC3")
        for family, a, size in (("gaussian", 0, TEN), ("logistic", -3.5, {"rows": 1000}))
    ),
    Setting("robust", "gamma", 300, (*WALD, "score"), options={"cov_type": "HC0"}),
    Setting("robust", "tweedie", 1500, WALD, -6, options={"cov_type": "HC1"}),
    *(
        Setting("clusters", family, 600, WALD, clusters=count, options={"use_t": use_t})
        for count in (3, 6, 10, 20, 30)
        for family, use_t in (("gaussian", True), ("logistic", False))
    ),
    Setting("clusters", "poisson", 1000, (*WALD, "maxz"), clusters=50),
    *(
        Setting("one round", family, size * count, ONE_ROUND, a, 2, count, options={"rounds": 1})
        for family, a, size, count in (
            ("logistic", 0, 400, 4),
            ("logistic", -2, 60, 15),
            ("poisson", 0, 400, 4),
            ("poisson", 0, 60, 15),
            ("gamma", 0, 100, 6),
        )
    ),
    *(
        Setting("small partitions", family, rows, AGREEMENT + more, a, noise, count)
        for family, a, rows, noise, count, more in (
            ("gaussian", 0, 300, 2, 20, ("variance",)),
            ("logistic", 0, 600, 54, 4, ()),
            ("logistic", 0, 600, 2, 20, ("variance",)),
            ("logistic", -3, 1500, 2, 6, ("variance",)),
            ("poisson", -1, 600, 2, 20, ("variance",)),
            ("gamma", 0, 600, 2, 10, ()),
            ("tweedie", -4, 1000, 2, 10, ()),
        )
    ),
]


@dataclass(frozen=True)
class Case:
    setting: Setting
    data: pd.DataFrame
    model: DistributedGLM
    results: object


@contextlib.contextmanager
def heard():
    """Give the list that modac's warnings in the block are put in."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield texts
    texts += [str(one.message) for one in caught if issubclass(one.category, ModacWarning)]


def is_about(text, name):
    """Whether a fit's warning concerns a test. One on particular coefficients must name `name`."""
    is_particular = text.startswith(("P-values", "With ", "Not testable"))
    return not is_particular or (name is not None and f"'{name}" in text)


def replicate(setting, seed):
    """For each test, whether it rejects and whether it warns."""
    data = setting.draw(np.random.default_rng(seed))
    with heard() as of_fit:
        model = setting.model(data, setting.idle_terms)
        case = Case(setting, data, model, model.fit(**setting.arguments))
    outcomes = []
    for test in setting.tests:
        _, name, pvalue = TESTS[test]
        try:
            with heard() as of_test:
                rejects = bool(pvalue(case) < LEVEL)
        except ModacError:  # a refusal rejects nothing, and says why
            outcomes.append((False, True))
        else:
            outcomes.append((rejects, bool(of_test) or any(is_about(one, name) for one in of_fit)))
    return outcomes


def measure(setting):
    with threadpool_limits(1):
        outcomes = np.array([replicate(setting, seed) for seed in range(REPLICATIONS)])
    rejects, warns = outcomes[..., 0], outcomes[..., 1]
    shares = {"rejects": rejects, "warns": warns, "rejects unwarned": rejects & ~warns}
    table = {"topic": setting.topic, "setting": str(setting), "test": setting.tests}
    return pd.DataFrame(table | {name: share.mean(axis=0) for name, share in shares.items()})


def summarise(table):
    """By kind of test: the ordinary data's range, and the worst of the hard data."""
    for kind, part in table.groupby(table["test"].map(lambda test: TESTS[test][0]), sort=False):
        is_ordinary = part["topic"] == "ordinary"
        usual, hard = part[is_ordinary], part[~is_ordinary]
        level = f"{100 * usual['rejects'].min():.0f} to {usual['rejects'].max():.0%}"
        ordinary = [level, f"{usual['warns'].mean():.0%}"] if len(usual) else ["", ""]
        worst = [f"{hard[name].max():.0%}" for name in ("rejects", "rejects unwarned")]
        yield [kind, *ordinary, *worst]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", help="measure these topics again, and keep the rest")
    given = parser.parse_args()
    chosen = [one for one in SETTINGS if not given.only or one.topic in given.only]
    tables = []
    with ProcessPoolExecutor() as pool:
        for found in pool.map(measure, chosen):
            shown = found.set_index("test").iloc[:, 2:].T.map("{:.0%}".format)
            print(f"\n{found['setting'][0]}\n{shown.to_string()}", flush=True)
            tables.append(found)
    whole, path = pd.concat(tables), RESULTS / "levels.csv"
    if given.only:
        whole = pd.concat([pd.read_csv(path).query("topic not in @given.only"), whole])
    whole.to_csv(path, index=False, float_format="%.3f")
    header = ["Test", "Ordinary data: rejects", "warns", "Hard data: rejects at worst"]
    publish("inference.md", "levels", [*header, "without a warning"], list(summarise(whole)))
