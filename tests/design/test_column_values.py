"""Blank text, levels that look alike, and columns of every type that pandas can hold."""

import datetime
import decimal
import fractions
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM, sites
from modac.errors import DataError, FormulaError, ModacError, ModacWarning, OptionError
from tests.design.helpers import reloaded
from tests.helpers import assert_same, pooled


def with_values(data, values):
    """The rows, with a column v that repeats the values."""
    column = pd.Series(values).take(np.arange(len(data)) % len(values))
    return data.assign(v=column.set_axis(data.index))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("term", ["v", "C(v, Sum)", "I(v == 'yes')", "np.isin(v, ['no'])"])
def test_blank_text_is_missing_in_a_frame_as_in_a_file(data, term, dtype, tmp_path):
    rows = with_values(data, ["yes", "", "no", " \t", "no", "yes", "\N{NO-BREAK SPACE}"])
    rows.to_csv(tmp_path / "rows.csv", index=False)
    formula, is_blank = f"gaussian ~ x + {term}", ~rows.v.isin(["yes", "no"])
    expected = pooled(formula, rows[~is_blank])
    assert_same(DistributedGLM.from_formula(formula, tmp_path / "rows.csv").fit(), expected)
    rows = rows.astype({"v": dtype})
    with pytest.warns(ModacWarning, match="blank text") as caught:
        results = DistributedGLM.from_formula(formula, [rows[:1], rows[1:2], rows[2:]]).fit()
    assert len(caught) == 1
    assert_same(results, expected)
    for one in (pickle.loads(pickle.dumps(results)), reloaded(results, tmp_path)[0]):
        assert one.predict(rows).isna().equals(is_blank)


@pytest.mark.parametrize(
    "term",
    ["C(v, levels=['', 'a'])", "I(v == '')", "v.replace('', 'b')", "np.where(x > 0, 'b', '')"],
)
def test_a_formula_that_names_blank_text_keeps_it(data, term):
    rows, formula = with_values(data, ["", "a"]), f"gaussian ~ {term}"
    assert_same(DistributedGLM.from_formula(formula, rows).fit(), pooled(formula, rows))


def test_a_site_neither_sends_nor_counts_a_blank_as_a_level(data):
    data.loc[0, "g"] = " "
    with pytest.warns(ModacWarning, match="blank text"):
        scan = sites.scan("gaussian ~ g", data, name="a")
    assert scan.levels == {"g": ["a", "b", "c"]}
    summary = sites.site(sites.plan("gaussian ~ g", [scan]), data, name="a")
    assert_allclose(summary.mean, pooled("gaussian ~ g", data[1:]).params)


def test_blanks_do_not_make_a_factor_of_numbers_unnoticed(data):
    with pytest.raises(DataError, match="holds numbers, but also ' '"):
        DistributedGLM.from_formula("gaussian ~ v", with_values(data, [*"0123456789", " "]))
    with pytest.warns(ModacWarning), pytest.raises(DataError, match="all blank"):
        DistributedGLM.from_formula("gaussian ~ v", data.assign(v=""))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    "typed", ["SÃO PAULO", "São  Paulo", "São\xa0Paulo", "São Paulo\u200b", "Sa\u0303o Paulo"]
)
def test_levels_that_differ_in_case_or_spaces_get_a_warning(data, typed, dtype):
    rows = with_values(data, ["São Paulo", "Rio", typed]).astype({"v": dtype})
    with pytest.warns(ModacWarning, match="look like one"):
        DistributedGLM.from_formula("gaussian ~ v", rows)


def test_genotypes_and_listed_levels_may_look_alike(data):
    DistributedGLM.from_formula("gaussian ~ v", with_values(data, ["AA", "Aa", "aa"]))
    rows = with_values(data, ["Mg", "mg"])
    DistributedGLM.from_formula("gaussian ~ C(v, levels=['Mg', 'mg'])", rows)
    sites.plan("gaussian ~ v", levels={"v": ["Mg", "mg"]})


@pytest.mark.parametrize("term", ["C(v)", "factor(v)", "I(v == 1)", "C(v, levels=[1, '1', 2])"])
def test_a_number_beside_its_own_text_is_refused(data, term):
    with pytest.raises(ModacError, match=r"v.* one type"):
        DistributedGLM.from_formula(f"gaussian ~ {term}", with_values(data, [1, "1", 2]))


@pytest.mark.parametrize("odd", [None, np.nan, pd.NA, pd.NaT, ["a"]])
def test_a_plans_levels_are_values(odd):
    with pytest.raises(OptionError, match="The levels of 'g'"):
        sites.plan("y ~ g", levels={"g": ["a", "b", odd]})


@pytest.mark.parametrize(
    ("values", "plain"),
    [
        ([decimal.Decimal("1.5"), 2, 4.0], [1.5, 2, 4]),
        ([fractions.Fraction(k, 2) for k in (1, 2, 5)], [0.5, 1, 2.5]),
        (pd.arrays.SparseArray([0.0, 1, 3]), [0, 1, 3]),
        ([b"a", b"b", b"\xc3\xa9"], ["a", "b", "c"]),
        (pd.period_range("2024-01", periods=3, freq="M"), ["a", "b", "c"]),
        (pd.interval_range(0, 3), ["a", "b", "c"]),
    ],
)
def test_a_type_that_is_understood_survives_saving(data, values, plain, tmp_path):
    rows, expected = with_values(data, values), pooled("gaussian ~ v", with_values(data, plain))
    results = DistributedGLM.from_formula("gaussian ~ v", rows).fit()
    assert_allclose(results.params, expected.params)
    assert_allclose(reloaded(results, tmp_path)[0].predict(rows), expected.fittedvalues)


@pytest.mark.parametrize(
    ("values", "said"),
    [
        (pd.to_timedelta([1, 2], "h"), "durations"),
        (pd.Series([datetime.timedelta(1), datetime.timedelta(2)], dtype=object), "[Tt]imedelta"),
        ([datetime.time(8), datetime.time(9)], "time"),
        ([pd.Timestamp("2020", tz=zone) for zone in ("UTC", "CET")], "Timestamp"),
        (pd.Series([1j, 2], dtype=object), "complex"),
        ([[1], [2, 3]], "list"),
        ([{"a": 1}, {}], "dict"),
        ([object(), object()], "object"),
    ],
)
def test_any_other_type_is_refused_by_name(data, values, said):
    with pytest.raises(FormulaError, match=f"'v': .*{said}"):
        DistributedGLM.from_formula("gaussian ~ v", with_values(data, values))


@pytest.mark.parametrize(
    ("values", "term"), [([b"a", b"b"], "I(v == 'a')"), (pd.to_timedelta([1, 2], "D"), "I(v == 1)")]
)
def test_a_comparison_with_another_type_is_refused(data, values, term):
    with pytest.raises(FormulaError, match="is compared with a"):
        DistributedGLM.from_formula(f"gaussian ~ {term}", with_values(data, values))
