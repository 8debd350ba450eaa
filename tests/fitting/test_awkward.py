"""Partitions that could not be fitted alone still count in full."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from modac import DistributedGLM, combine
from modac.errors import AliasWarning, ConvergenceWarning, PrecisionWarning, SeparationWarning
from tests import datasets
from tests.helpers import FAMILIES, assert_close_to, assert_same, pooled

TERMS = "x + z + g + h"


def pieces_of(data, kind, family):
    y, rest = data[family], data.iloc[200:]
    head = data.iloc[:200]
    if kind == "sorted by outcome":
        ordered = data.sort_values(family)
        return [ordered.iloc[start : start + 200] for start in range(0, len(data), 200)]
    if kind == "one row each":
        return [data.iloc[[i]] for i in range(150)]
    return [
        {
            "no baseline": head[head.g != "a"],
            "no level": head[head.g != "c"],
            "constant column": head.assign(z=0.1),
            "no events": head.assign(**{family: 0}),
            "only events": head.assign(**{family: 1}),
            "one row": head.iloc[:1],
            "no rows": head.iloc[:0],
            "no columns": pd.DataFrame(),
            "empty objects": pd.DataFrame(columns=head.columns),
            "all missing": head.assign(x=None),
            "few rows": head.iloc[:4],
            "separated": head.assign(**{family: (1 * (head.x > 0)).astype(y.dtype)}),
            "other order": head[head.columns[::-1]],
        }[kind],
        rest.iloc[:500],
        rest.iloc[500:],
    ]


KINDS = [
    *("no baseline", "no level", "constant column", "no events", "only events", "one row"),
    *("no rows", "no columns", "empty objects", "all missing", "few rows", "separated"),
    *("other order", "sorted by outcome", "one row each"),
]


@pytest.mark.filterwarnings("ignore:Partitions .* single outcome")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_awkward_partitions_count_in_full(data, family, kind):
    pieces, formula = pieces_of(data, kind, family), f"{family} ~ {TERMS}"
    model = DistributedGLM.from_formula(formula, pieces, family)
    whole = pd.concat([piece for piece in pieces if len(piece.dropna())], ignore_index=True)
    oracle, results = pooled(formula, whole, family), model.fit()
    assert_close_to(results, oracle)
    assert list(results.partitions.nobs + results.partitions.dropped) == list(map(len, pieces))

    once = model.fit(rounds=1)
    assert np.isfinite(once.bse).all()
    assert once.nobs == oracle.nobs
    assert_same(combine(model.confidence_densities()), once, 1e-10)
    if family == "gaussian":
        assert_same(once, oracle)


def test_one_round_warns_when_rows_are_sorted_by_outcome(data):
    pieces = pieces_of(data, "sorted by outcome", "binomial")
    with pytest.warns(
        ConvergenceWarning, match="Partitions 0, 1, 2, 4, 5 each have a single outcome"
    ):
        DistributedGLM.from_formula("binomial ~ x", pieces, "binomial").fit(rounds=1)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_and_arrow_dtypes(data, backend):
    data["flag"] = data.h == "yes"
    other = data.convert_dtypes(dtype_backend=backend)
    for row, column in enumerate(["x", "g", "k", "flag", "binomial", "f", "h"]):
        other.loc[row, column] = None
    formula = "binomial ~ x + g + C(k) + flag + I(k**2 * z) + I(h == 'no'):x"
    results = DistributedGLM.from_formula(
        formula, other, "binomial", partitions="site", freq_weights="f"
    ).fit()
    assert_close_to(results, pooled(formula, data.iloc[7:], "binomial", freq_weights="f"))
    assert results.partitions.dropped.sum() == 7


@pytest.mark.parametrize("family", FAMILIES)
def test_columns_of_very_different_scale(data, family):
    data = data.assign(tiny=data.x * 1e-6, huge=data.z * 1e9)
    results = DistributedGLM.from_formula(
        f"{family} ~ tiny + huge", data, family, partitions=5
    ).fit()
    oracle, units = pooled(f"{family} ~ x + z", data, family), np.array([1, 1e-6, 1e9])
    assert_allclose(results.params * units, oracle.params, rtol=1e-6)
    assert_allclose(results.bse * units, oracle.bse, rtol=1e-3)
    joint = results.wald_test("tiny = 0, huge = 0")
    assert joint.df_denom == 2
    assert_allclose(
        joint.statistic, oracle.wald_test("x = 0, z = 0", scalar=True).statistic, rtol=1e-3
    )


@pytest.mark.parametrize(
    "terms",
    [
        "{t} + I({t}**2)",
        "{t} + I({t}**2) + I({t}**3)",
        "h * ({t} + I({t}**2))",
        "0 + g + {t} + I({t}**2)",
    ],
)
@pytest.mark.parametrize("partitions", ["site", "year"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_raw_year_and_its_powers(data, family, terms, partitions):
    data["t"] = np.random.default_rng(1).integers(-8, 9, len(data))
    data["year"] = 2000 + data.t
    model = DistributedGLM.from_formula(
        f"{family} ~ {terms.format(t='year')}", data, family, partitions=partitions
    )
    results, oracle = model.fit(), pooled(f"{family} ~ {terms.format(t='t')}", data, family)
    # The highest power and the fitted means do not depend on where time starts.
    assert abs(results.params.iloc[-1] - oracle.params.iloc[-1]) < 1e-4 * oracle.bse.iloc[-1]
    assert_allclose(results.bse.iloc[-1], oracle.bse.iloc[-1], rtol=1e-3)
    assert_allclose(
        results.get_prediction(data).summary_frame(),
        oracle.get_prediction(data).summary_frame(),
        rtol=1e-3,
        atol=1e-5,
    )
    robust = pooled(f"{family} ~ {terms.format(t='t')}", data, family, {"cov_type": "HC0"})
    assert_allclose(model.fit(cov_type="HC0").bse.iloc[-1], robust.bse.iloc[-1], rtol=1e-3)


def test_a_year_and_its_square_need_only_one_gaussian_round(data):
    data["year"] = 1997 + data.cluster % 6
    results = DistributedGLM.from_formula(
        "gaussian ~ year + I(year**2)", data, partitions="site"
    ).fit(rounds=1)
    oracle = pooled("gaussian ~ I(year - 2000) + I((year - 2000)**2)", data)
    assert_allclose(results.params.iloc[2], oracle.params.iloc[2], rtol=1e-8)
    assert_allclose(results.bse.iloc[2], oracle.bse.iloc[2], rtol=1e-8)


def test_one_round_says_when_it_lacks_precision(data):
    data["year"] = 1997 + data.cluster % 6
    model = DistributedGLM.from_formula(
        "gaussian ~ h * (year + I(year**2))", data, partitions="site"
    )
    with pytest.warns(PrecisionWarning, match="nearly aliased"):
        assert not model.fit(rounds=1).converged
    assert model.fit().converged


def test_a_nearly_perfect_linear_fit_keeps_its_residuals(data):
    data["y"] = 1e6 * data.x + 1e-3 * data.gaussian
    results = DistributedGLM.from_formula("y ~ x + z", data, partitions=4).fit()
    assert_allclose(results.bse, 1e-3 * pooled("gaussian ~ x + z", data).bse, rtol=1e-6)
    with pytest.warns(PrecisionWarning, match="only rounding error"):
        exact = DistributedGLM.from_formula("I(2 * x - z) ~ x + z", data, partitions=4).fit()
    assert_allclose(exact.params, [0, 2, -1], atol=1e-12)
    assert exact.converged


@pytest.mark.parametrize("options", [{}, {"rounds": 1}, {"method": "mle"}, {"ridge": 0.1}])
@pytest.mark.parametrize(
    "extra", ["I(2 * x - z / 3)", "I(0 * x)", "I(0 * x + 0.1)", "I(1.0 * (g == 'a'))"]
)
@pytest.mark.parametrize("family", FAMILIES)
def test_an_aliased_column_harms_nothing_else(data, family, extra, options):
    model = DistributedGLM.from_formula(
        f"{family} ~ {TERMS} + {extra}", data, family, partitions="site"
    )
    with pytest.warns(AliasWarning) as caught:
        results = model.fit(**options)
    assert len(caught) == 1
    assert extra in str(caught[0].message)
    assert list(results.params.index[results.params.isna()]) == [extra]
    oracle = pooled(f"{family} ~ {TERMS}", data, family)
    gap = (results.params.dropna() - oracle.params) / oracle.bse
    assert gap.abs().max() < (0.6 if options.get("rounds") else 1e-3)
    assert results.df_resid == oracle.df_resid


@pytest.mark.parametrize("rounds", ["auto", 1, 2])
@pytest.mark.parametrize(
    ("family", "change", "named"),
    [
        ("binomial", lambda d: d.binomial.where(d.g != "c", 0), ["g[T.c]"]),
        ("binomial", lambda d: d.binomial.where(d.g != "c", 1), ["g[T.c]"]),
        ("binomial", lambda d: d.binomial.where(d.g != "a", 0), ["g[T.b]", "g[T.c]"]),
        ("binomial", lambda d: 1 * (d.x > 0.3), ["x"]),
        ("poisson", lambda d: d.poisson.where(d.h != "yes", 0), ["h[T.yes]"]),
    ],
)
def test_pooled_separation_is_named(data, family, change, named, rounds):
    data["y"] = change(data)
    model = DistributedGLM.from_formula(f"y ~ {TERMS}", data, family, partitions="site")
    with pytest.warns(SeparationWarning) as caught:
        results = model.fit(rounds=rounds)
    assert len(caught) == 1
    assert all(repr(name) in str(caught[0].message) for name in named)
    assert named == ["x"] or "'z'" not in str(caught[0].message)
    assert not results.converged
    assert "Separation" in str(results.summary())


def test_separation_leaves_the_other_estimates_right(data):
    data.loc[data.g == "c", "binomial"] = 0
    with pytest.warns(SeparationWarning):
        results = DistributedGLM.from_formula(
            "binomial ~ x + g", data, "binomial", partitions=3
        ).fit()
    oracle = pooled("binomial ~ x + g", data[data.g != "c"], "binomial")
    assert_allclose(results.params[oracle.params.index], oracle.params, atol=1e-5)


def test_separation_by_a_mixture_of_columns(data):
    data["y"] = 1 * (data.x + data.z > 2)
    with pytest.warns(SeparationWarning, match="'x', 'z'"):
        DistributedGLM.from_formula("y ~ x + z", data, "binomial", partitions=3).fit()


@pytest.mark.filterwarnings("ignore:Partitions .* single outcome")
@pytest.mark.parametrize("rounds", ["auto", 1])
@pytest.mark.parametrize("formula", ["I(0 * x) ~ x", "I(0 * x) ~ 1"])
def test_no_events_anywhere(data, formula, rounds):
    with pytest.warns(SeparationWarning, match="Intercept"):
        DistributedGLM.from_formula(formula, data, "binomial", partitions=3).fit(rounds=rounds)


@pytest.mark.parametrize("seed", range(6))
def test_an_estimate_on_the_edge_of_the_range_does_not_pass_as_converged(data, seed):
    data["y"] = np.where(data.z > 2.5, 1, data.binomial * (data.z > 1.5))
    family = sm.families.Binomial(sm.families.links.Log())
    model = DistributedGLM.from_formula("y ~ z", data, family, partitions=3)
    with pytest.warns((ConvergenceWarning, SeparationWarning), match="'z'"):
        assert not model.fit(seed=seed).converged


@given(
    family=st.sampled_from(["binomial", "poisson"]),
    order=st.sampled_from(["y", "skewed", "g", "x"]),
    count=st.integers(1, 40),
    strength=st.floats(0, 3),
    shift=st.floats(-3, 3),
    seed=st.integers(0, 1000),
)
def test_rounds_converge_wherever_the_mle_exists(family, order, count, strength, shift, seed):
    data, rng = datasets.mixed(500, seed), np.random.default_rng(seed)
    data["skewed"] = rng.lognormal(0, 2, len(data))
    eta = shift + strength * (data.x + 2 * (data.g == "b") - np.log1p(data.skewed) / 3)
    data["y"] = (
        rng.poisson(np.exp(eta)) if family == "poisson" else 1 * (rng.logistic(size=500) < eta)
    )
    # Both outcomes at every level and at the extremes make sure that the MLE exists.
    anchors = pd.concat([data.groupby("g").head(3).assign(y=value) for value in (0, 1)])
    data = pd.concat([data, anchors], ignore_index=True).sort_values(order)
    labels = np.arange(len(data)) * count // len(data)
    results = DistributedGLM.from_formula(
        "y ~ x + g + skewed", data, family, partitions=labels
    ).fit()
    assert results.converged
    oracle = pooled("y ~ x + g + skewed", data, family, {"start_params": results.params.to_numpy()})
    assert_close_to(results, oracle)
