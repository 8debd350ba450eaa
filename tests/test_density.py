import dataclasses

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from modac import ConfidenceDensity, DistributedGLM, combine
from modac.errors import DataError, OptionError
from tests import datasets
from tests.helpers import FAMILIES, assert_same, pooled


def densities_of(formula, data, family="poisson", **options):
    return DistributedGLM.from_formula(
        formula, data, family, partitions="site"
    ).confidence_densities(**options)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_attributes_are_those_of_eq_3_4_and_6(data, family):
    densities = densities_of(f"{family} ~ x + z + g", data, family)
    density, rows = densities[2], data[data.site == 2]
    local = pooled(f"{family} ~ x + z + g", rows, family).model
    pilot = density.pilot.to_numpy()
    information = -local.hessian(pilot, scale=density.scale)
    assert (density.label, density.nobs, density.names) == (2, len(rows), local.exog_names)
    assert density.alpha > 0
    assert_allclose(density.information, information, atol=1e-9)
    assert_allclose(
        density.mean, pilot + np.linalg.solve(information, local.score(pilot, scale=density.scale))
    )
    assert_allclose(density.cov, np.linalg.inv(information))

    normal = stats.multivariate_normal(density.mean, density.cov)
    points = normal.rvs(3, random_state=0)
    assert_allclose(density.logpdf(points), normal.logpdf(points))
    assert_allclose(density.logpdf(density.mean[::-1]), normal.logpdf(density.mean))
    assert_allclose(
        density.conf_int(0.1).T,
        stats.norm.interval(0.9, density.mean, np.sqrt(np.diag(density.cov))),
    )
    matrix = np.array([[0, 1, -1, 0, 0], [1, 0, 0, 2, 0.5]])
    marginal = density.marginal(matrix)
    assert_allclose(marginal.mean, matrix @ density.mean)
    assert_allclose(marginal.cov, matrix @ density.cov @ matrix.T)

    total = sum(d.information for d in densities)
    results = combine(densities)
    assert_allclose(
        results.params, np.linalg.solve(total, sum(d.information @ d.mean for d in densities))
    )
    assert_allclose(results.cov_params(), np.linalg.inv(total))


def test_what_a_partition_cannot_identify_is_nan(data):
    pieces = {
        "no c": data[data.g != "c"],
        "no baseline": data[data.g != "a"],
        "constant": data.assign(z=2.7),
        "zero": data.assign(z=0.0),
        "one row": data[:1],
        "empty": data[:0],
    }
    densities = DistributedGLM.from_formula(
        "poisson ~ g + x + z", pieces, "poisson"
    ).confidence_densities()
    unknown = {d.label: list(d.mean.index[d.mean.isna()]) for d in densities}
    assert unknown == {
        "no c": ["g[T.c]"],
        "no baseline": ["Intercept", "g[T.b]", "g[T.c]"],
        "constant": ["Intercept", "z"],
        "zero": ["z"],
        "one row": densities[0].names,
        "empty": densities[0].names,
    }
    difference = densities[1].marginal("g[T.c] - g[T.b]").mean.iloc[0]
    assert_allclose(
        difference,
        pooled("poisson ~ g + x + z", pieces["no baseline"], "poisson").params["g[T.c]"],
        atol=0.01,
    )
    assert list(densities[1].marginal(["g[T.b]", "x"]).mean.isna()) == [True, False]


def test_a_density_is_immutable_and_displays(data):
    density = densities_of("poisson ~ x + g", data.replace({"g": {"b": "b<b>"}}))[0]
    with pytest.raises(dataclasses.FrozenInstanceError):
        density.scale = 2
    before, pilot = density.pilot.copy(), density.pilot
    pilot[:] = 0
    assert density.pilot.equals(before)
    assert "partition 0" in repr(density)
    assert "b&lt;b&gt;" in density._repr_html_()


@given(st.permutations(range(6)), st.permutations(["const", "x", "z", "w"]))
def test_combine_ignores_the_order_of_densities_and_of_columns(order, columns):
    data = sm.add_constant(datasets.mixed(300)[["x", "z", "w", "site", "poisson"]])
    densities = []
    for site in order:
        rows = data[data.site == site]
        exog = rows[columns if site % 2 else sorted(columns)]
        densities += DistributedGLM(rows.poisson, exog, "poisson").confidence_densities(alpha=0.05)
    expected = DistributedGLM(data.poisson, data[columns], "poisson", partitions=data.site).fit(
        rounds=1, alpha=0.05
    )
    assert_allclose(combine(iter(densities)).params[columns], expected.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (
            {"formula": "poisson ~ x"},
            {"formula": "poisson ~ z"},
            "only one has the coefficients 'x', 'z'",
        ),
        ({"formula": "poisson ~ center(x)"}, {}, r"center\(x\) was learned from different rows"),
        ({"formula": "poisson ~ v"}, {}, "'v' has the levels 'a', 'z' in one and 'b', 'z'"),
        ({"formula": "binomial ~ x"}, {"family": "binomial"}, "families or links differ"),
        ({"formula": "binomial ~ x"}, {"formula": "poisson ~ x"}, "responses differ"),
        ({"formula": "poisson ~ x"}, {"scale": "partition"}, "different values of scale"),
        ({"formula": "poisson ~ x"}, {"ridge": 0.1}, "different values of ridge"),
    ],
)
def test_combine_refuses_densities_of_different_models(data, first, second, message):
    data["v"] = np.where(data.h == "no", "z", np.where(data.site < 3, "a", "b"))
    one = densities_of(data=data[data.site < 3], **first)
    other = densities_of(data=data[data.site >= 3], **(first | second))
    with pytest.raises(DataError, match=f"Partitions 0, 3 cannot be combined: .*{message}"):
        combine(one + other)


def test_combine_refuses_a_repeat_and_other_mistakes(data):
    densities = densities_of("poisson ~ x + z", data)
    with pytest.raises(DataError, match="Partition 1 is given twice"):
        combine(densities + densities[1:2])
    with pytest.raises(OptionError, match="at least one"):
        combine([])
    with pytest.raises(OptionError, match=r"ConfidenceDensity\.load"):
        combine(["a.json"])
    with pytest.raises(OptionError, match="rank-deficient"):
        combine(densities, contrast=[[0, 1, 0], [0, 2, 0]])


def test_combined_results_know_their_design(data):
    model = DistributedGLM.from_formula("poisson ~ x + g", data, "poisson", partitions="site")
    combined, fitted = combine(model.confidence_densities()), model.fit(rounds=1)
    assert_same(combined, fitted, 1e-13)
    assert_allclose(combined.wald_test_terms().table, fitted.wald_test_terms().table)
    assert_allclose(combined.predict(data), fitted.predict(data))
    assert combined.partitions.equals(fitted.partitions)


def test_marginals_combine_only_if_they_mean_the_same(data):
    north = densities_of("poisson ~ x + g", data[(data.site < 3) & (data.g != "a")])
    south = densities_of("poisson ~ x + g", data[(data.site >= 3) & (data.g != "b")])
    with pytest.raises(DataError, match="other levels"):
        combine(density.marginal("g[T.c]") for density in north + south)
    assert combine(density.marginal("x") for density in north + south).nobs == sum(
        d.nobs for d in north + south
    )
    points = north[0].mean.to_frame().T
    assert north[0].logpdf(points.iloc[:, ::-1]) == north[0].logpdf(points)


def test_densities_of_separate_models_are_told_apart(data):
    def density(rows, formula="poisson ~ x"):
        model = DistributedGLM.from_formula(formula, rows, "poisson", partitions=1)
        return model.confidence_densities(alpha=0)[0]

    north, south = density(data[:600]), density(data[600:])
    for densities, labels in (
        ([north, south], [0, "0 (model 2)"]),
        ({"north": north, "south": south}, ["north", "south"]),
        ([north.with_label("a"), south.with_label("b")], ["a", "b"]),
    ):
        assert list(combine(densities).partitions.label) == labels
    assert north.label == 0
    with pytest.raises(DataError, match=r"Partitions 0, '0 \(model 2\)' cannot be combined"):
        combine([north, density(data[600:], "poisson ~ z")])
    for twice in ([north, south, north], {"a": north, "b": north}, [north, north.with_label("b")]):
        with pytest.raises(DataError, match="given twice"):
            combine(twice)


def test_a_density_prints_its_own_summary(data, tmp_path):
    model = DistributedGLM.from_formula("poisson ~ x", data, "poisson", partitions=1)
    model.confidence_densities(alpha=0)[0].with_label("<north>").save(tmp_path / "north.json")
    density = ConfidenceDensity.load(tmp_path / "north.json")
    right = sm.GLM.from_formula("poisson ~ x", data, family=sm.families.Poisson()).fit()
    row = [line.split() for line in str(density).splitlines() if line.startswith("x ")]
    assert row == [str(right.summary().tables[1]).splitlines()[-2].split()]
    assert "<north>" in str(density)
    assert "<north>" not in density._repr_html_()
    assert f"{np.exp(right.params['x']):.4f}" in str(density.summary(eform=True))
