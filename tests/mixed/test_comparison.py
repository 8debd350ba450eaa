"""Likelihood-ratio tests between mixed models that are written in different ways."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from modac import DistributedGLM, DistributedGLMResults
from modac.errors import DataError, ModacWarning, OptionError, UnavailableError
from tests import datasets
from tests.helpers import MIXED
from tests.mixed.cases import CASES, clustered


@pytest.fixture(scope="module")
def data():
    return clustered(groups=20, size=12).sort_values("site", ignore_index=True)


def fit(formula, data, family=None, **options):
    return DistributedGLM.from_formula(formula, data, family).fit(**options)


def linear(terms, data, reml=False, **options):
    return fit(f"gaussian ~ {terms}", data, reml=reml, **options)


@pytest.mark.parametrize("route", ["memory", "shuffled", "lazy"])
def test_columns_are_nested_by_their_span(data, route):
    other = {"memory": data, "shuffled": data[::-1], "lazy": lambda: iter([data])}[route]
    full, line = linear("poly(x, 2) + 0 + g + (1 | site)", data), "x + g + (1 | site)"
    gain = 2 * np.subtract(
        *(
            sm.MixedLM.from_formula(f"gaussian ~ {terms}", data, groups="site").fit(reml=False).llf
            for terms in ("x + I(x**2) + g", "x + g")
        )
    )
    found = full.compare_lr_test(linear(line, other))
    assert_allclose(found, [gain, stats.chi2.sf(gain, 1), 1], rtol=1e-3)
    with pytest.raises(OptionError, match=r"not nested.*cannot give its 'np.exp\(x\)'"):
        full.compare_lr_test(linear("np.exp(x) + (1 | site)", other))


def test_a_plain_model_from_files_is_nested_by_its_span_too(data):
    full, line, other = (
        fit(f"poisson ~ {terms}", lambda: iter([data]), "poisson")
        for terms in ("poly(x, 2)", "x", "np.abs(x)")
    )
    assert full.compare_lr_test(line)[2] == 1
    with pytest.raises(OptionError, match="not nested"):
        full.compare_lr_test(other)


def test_a_name_with_other_values_is_another_column(data):
    with pytest.raises(DataError, match="different rows"):
        linear("x + z + (1 | site)", data).compare_lr_test(
            linear("x + (1 | site)", data.assign(x=data.x**3))
        )


def test_restricted_likelihoods_do_not_depend_on_the_units(data):
    slope = linear("x + (x | site)", data, reml=True)
    expected = slope.compare_lr_test(linear("x + (1 | site)", data, reml=True))
    assert_allclose(slope.compare_lr_test(linear("I(9 * x) + (1 | site)", data, True)), expected)


def test_random_terms_are_nested_block_by_block(data):
    shifted = linear("I(x + 2) + (I(x + 2) || site)", data)
    assert linear("x + (x | site)", data).compare_lr_test(shifted)[2] == 1
    with pytest.raises(OptionError, match="no random term of this one can give"):
        linear("x + z + (x || site)", data).compare_lr_test(shifted)


def test_groups_are_their_members_and_not_their_labels(data, tmp_path):
    data = data.assign(site=np.arange(len(data)) // 12, across=np.arange(len(data)) % 20)
    data["renamed"] = [f"site {19 - k}" for k in data.site]
    full, same = linear("x + z + (1 | site)", data), linear("x + (1 | site)", data)
    expected = full.compare_lr_test(same)
    assert_allclose(full.compare_lr_test(linear("x + (1 | renamed)", data)), expected)
    for other in (
        linear("x + (1 | across)", data),
        linear("x + (1 | site)", data.eval("site=across")),
    ):
        with pytest.raises(OptionError, match="different partitions"):
            full.compare_lr_test(other)

    full.save(tmp_path / "fit.json")
    loaded = DistributedGLMResults.load(tmp_path / "fit.json")
    assert_allclose(loaded.compare_lr_test(same), expected)
    with pytest.raises(OptionError, match="different partitions"):
        loaded.compare_lr_test(linear("x + (1 | across)", data))
    with pytest.raises(UnavailableError, match="Without this model's rows"):
        loaded.compare_lr_test(linear("np.exp(x) + (1 | site)", data))


def test_a_poisson_model_is_on_the_boundary_of_the_negative_binomial():
    formula, data = CASES["seizures estimated"][0], datasets.seizures()
    full, poisson = (fit(formula, data, name, nodes=1) for name in ("negative_binomial", "poisson"))
    gain = 2 * (MIXED["seizures estimated"]["llf"] - poisson.llf)
    assert_allclose(full.compare_lr_test(poisson), [gain, stats.chi2.sf(gain, 1) / 2, 1], 1e-3)
    fixed = fit(formula, data, sm.families.NegativeBinomial(alpha=0.2), nodes=1)
    statistic, pvalue, df = full.compare_lr_test(fixed)
    assert_allclose([pvalue, df], [stats.chi2.sf(statistic, 1), 1])
    assert full.compare_lr_test(fit("y ~ lbase + trt", data, "poisson"))[2] == 2
    with pytest.raises(OptionError, match="not nested"):
        poisson.compare_lr_test(full)


def test_a_term_of_few_groups_is_tested_with_a_warning(data):
    few = data[data.site < 6]
    full, without_x, without_arm = (
        linear(f"{terms} + (1 | site)", few, use_t=True)
        for terms in ("x + I(site % 2)", "I(site % 2)", "x")
    )
    full.compare_lr_test(without_x)
    with pytest.warns(ModacWarning, match=r"this test may reject 1\d% of true nulls"):
        full.compare_lr_test(without_arm)
