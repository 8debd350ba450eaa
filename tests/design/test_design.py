"""The design that is learned from pieces equals the one that patsy builds on the pooled frame."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.design.formula.parsing import parse
from modac.design.functions.transforms import Distribution
from modac.errors import DataError, FormulaError, ModacWarning
from tests import datasets
from tests.helpers import assert_close_to, assert_same, pooled

KNOTS = [1.5, 2.5]


def cube(values):
    return values**3


@patsy.stateful_transform
class below_peak:
    peak = -np.inf

    def memorize_chunk(self, x):
        self.peak = max(self.peak, np.max(x))

    def memorize_finish(self):
        pass

    def transform(self, x):
        return self.peak - x


def matrix_of(model):
    return pd.DataFrame(model._source.rows.x.dense(), columns=model.exog_names)


def assert_equals_patsy(terms, pieces):
    model = DistributedGLM.from_formula("gaussian ~ " + terms, pieces)
    whole = pd.concat(pieces, ignore_index=True)
    expected = patsy.dmatrix(terms, whole, return_type="dataframe")
    assert model.exog_names == list(expected.columns)
    assert_allclose(matrix_of(model), expected, rtol=1e-10, atol=1e-12)
    return model, whole, expected


def sorted_pieces(data):
    """No piece has all the levels, or the whole range of any column."""
    ordered = data.sort_values(["g", "k", "z"])
    return [ordered.iloc[start : start + 170] for start in range(0, len(data), 170)]


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x + g * h * z",
        "0 + g + x",
        "0 + g:h",
        "x:g + z:h:g - 1",
        "g / x + (x + z + h)**2 - z:h",
        "C(k) + C(g, Treatment('b')) + C(h, levels=['yes', 'no'])",
        "C(g, Sum) * C(k, Poly)",
        "0 + C(g, Helmert) + C(k, Diff)",
        "C(g, [[1, 0], [2, 1], [0, -3]])",
        "center(x) + standardize(z) + scale(w, ddof=1, center=False) + center(k):g",
        "center(np.log(z)) + I(center(x)**2) + standardize(center(z) * x)",
        "bs(x, df=5) + bs(z, knots=KNOTS, degree=2):h",
        "bs(k, df=4, degree=1, include_intercept=True) - 1",
        "bs(center(x), 4) + I(center(z) > 0)",
        "cr(x, df=4) + cc(z, df=4, constraints='center') + cr(cluster, df=5, constraints='center')",
        "te(cr(x, df=3), cr(z, df=3), constraints='center')",
        "patsy.center(x) + cube(z) + below_peak(x)",
        "np.log(z) + I(x > 0) + C(k // 2) + Q('w') + np.where(h == 'no', x, z)",
        "pd.cut(z, [0, 1.5, 2, 4]) + g.str.upper() + np.column_stack([x, w])",
    ],
)
def test_equals_patsy_on_the_pooled_frame(data, terms):
    model, whole, expected = assert_equals_patsy(terms, sorted_pieces(data))
    info = pickle.loads(pickle.dumps(model)).data.design_info
    assert info.term_name_slices == expected.design_info.term_name_slices
    assert_allclose(patsy.dmatrix(info, whole.head(9)), expected.head(9), rtol=1e-10, atol=1e-12)


ATOMS = st.sampled_from(["x", "z", "g", "h", "C(k)", "center(w)", "0", "1"])
TERMS = st.recursive(
    ATOMS,
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("++-*:/"), inner),
    max_leaves=6,
)


@given(
    st.lists(st.tuples(st.sampled_from("++-"), TERMS), min_size=1, max_size=5), st.integers(0, 9)
)
@pytest.mark.filterwarnings("ignore:.*(removes nothing|with itself|keeps its intercept)")
def test_any_formula_equals_patsys(parts, seed):
    terms = "x" + "".join(f" {sign} {term}" for sign, term in parts)
    try:
        refused = not patsy.ModelDesc.from_formula(terms).rhs_termlist
    except patsy.PatsyError:
        refused = True
    if refused:
        with pytest.raises(FormulaError):
            parse("y ~ " + terms)
    else:
        assert_equals_patsy(terms, sorted_pieces(datasets.mixed(400, seed)))


@pytest.mark.parametrize(
    "columns",
    [
        [[0, 1], [1, 2]],
        [[1, 2], [2.0, 3.5]],
        [pd.Categorical(["b", "c"]), pd.Categorical(["a", "b"])],
        [pd.Categorical(["b", "c"], ["c", "b", "a"]), pd.Categorical(["a", "b"], ["c", "b", "a"])],
        [[True, True], [True, False]],
        [["Nan", "NA"], ["None", "Nan"]],
    ],
)
def test_levels_come_from_all_pieces(columns):
    pieces = [pd.DataFrame({"gaussian": [1.0, 2.0], "v": column}) for column in columns]
    if "Nan" in list(columns[0]):
        names = DistributedGLM.from_formula("gaussian ~ v", pieces).exog_names
        assert names == ["Intercept", "v[T.Nan]", "v[T.None]"]
    else:
        assert_equals_patsy("C(v)", pieces)


def test_two_thousand_terms():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 2001))).add_prefix("x")
    terms = list(data.columns[1:])
    model = DistributedGLM.from_formula("x0 ~ " + " + ".join(terms), [data[:30], data[30:]])
    assert model.exog_names == ["Intercept", *terms]
    assert np.array_equal(matrix_of(pickle.loads(pickle.dumps(model)))[terms], data[terms])


@pytest.mark.parametrize(
    "term",
    [
        "center(x)",
        "standardize(x)",
        "bs(x, df=4)",
        "cr(x, df=3, constraints='center')",
        "I(x > 0)",
        "cube(x)",
    ],
)
def test_a_missing_value_drops_its_row_and_no_other(data, term):
    holed = data.assign(x=data.x.where(data.index != 7))
    results = DistributedGLM.from_formula(f"gaussian ~ {term}", holed, partitions="site").fit()
    assert_same(results, smf.glm(f"gaussian ~ {term}", data.drop(7)).fit())


def test_a_formula_can_fill_in_missing_values(data):
    data.loc[:99, "x"] = np.nan
    formula = "gaussian ~ x.fillna(0) + x.isna()"
    assert_same(DistributedGLM.from_formula(formula, data).fit(), pooled(formula, data))


@pytest.mark.parametrize(
    "term",
    [
        *("I(x - x.mean())", "I(z / np.max(z))", "x.rank()", "np.cumsum(x)", "x.shift(1)"),
        *("pd.qcut(x, 3)", "pd.cut(x, 3)", "I(x > x.median())", "I(site - site.mean())"),
        *("np.minimum(x, x.quantile(0.999))", "holed.fillna(holed.mean())", "demean(x)"),
        *("I(x / len(x))", "g.astype('category').cat.codes", "I(x + outside)"),
    ],
)
def test_a_term_that_mixes_rows_is_refused(data, term):
    data["holed"] = data.x.where(data.index % 50 != 3)
    env = {"pd": pd, "demean": lambda v: v - v.mean(), "outside": np.arange(len(data))}
    for pieces in (data, [piece for _, piece in data.groupby("site")]):
        with pytest.raises(FormulaError, match=r"depends on other rows|Cannot evaluate 'I\(x \+"):
            DistributedGLM.from_formula(f"gaussian ~ {term}", pieces, eval_env=env)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "int64"])
def test_small_integers_do_not_overflow(data, dtype):
    data["v"] = (data.cluster * 3).astype(dtype)
    model = DistributedGLM.from_formula(
        "gaussian ~ I(v**2) + I(v**11) + I(v - 100) + cube(v)", data
    )
    v = 3.0 * data.cluster.to_numpy()
    assert_allclose(matrix_of(model).iloc[:, 1:], np.column_stack([v**2, v**11, v - 100, v**3]))


def test_data_come_from_columns_and_calls_from_functions(data):
    data = data.assign(C=data.x, I=data.w, center=data.z)
    shift = 2  # noqa: F841
    model = DistributedGLM.from_formula(
        "gaussian ~ C + C(k) + I(I + shift) + center(center) + log(z)", data
    )
    expected = pooled(
        "gaussian ~ x + C(k) + I(w + 2) + center(z) + np.log(z)", data[data.columns[:-3]]
    )
    assert_allclose(model.fit().params, expected.params)


@pytest.mark.parametrize("term", ["age", "np.log(age)", "I(age**2)"])
def test_a_callers_variable_never_stands_in_for_a_column(data, term):
    age = data.z.to_numpy()  # noqa: F841
    with pytest.raises(FormulaError, match="no column 'age'"):
        DistributedGLM.from_formula(f"gaussian ~ x + {term}", data)


def test_local_functions_survive_pickling(data):
    power = 2
    bend = lambda v: abs(v) ** power  # noqa: E731, F841
    results = DistributedGLM.from_formula("gaussian ~ bend(x)", data).fit()
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(data), results.predict(data))


def test_successes_and_failures(data):
    data.loc[:4, ["wins", "losses"]] = 0
    family = sm.families.Binomial()
    oracle = pooled("wins + losses ~ x + g", data[5:], family)
    # statsmodels has now left its rows' trials in the family.
    results = DistributedGLM.from_formula(
        "wins + losses ~ x + g", data, family, partitions="site"
    ).fit()
    assert_close_to(results, oracle)
    for name in ("llf", "deviance", "null_deviance", "df_resid"):
        assert_allclose(getattr(results, name), getattr(oracle, name), rtol=1e-9)
    arrays = DistributedGLM(
        data[["wins", "losses"]], patsy.dmatrix("x + g", data), "binomial", partitions=data.site
    )
    assert_same(arrays.fit(), results)


@pytest.mark.parametrize(
    ("recode", "event"),
    [
        (lambda y: y == 1, "True"),
        (lambda y: y.map({0: "alive", 1: "dead"}), "dead"),
        (lambda y: pd.Categorical(y.map({0: "well", 1: "ill"}), ["well", "ill"]), "ill"),
    ],
)
def test_the_event_is_the_second_level_as_in_r(data, recode, event):
    data["y"] = recode(data.binomial)
    oracle = pooled("binomial ~ x", data, "binomial")
    pieces = [piece for _, piece in data.groupby("y")]
    for model in (
        DistributedGLM.from_formula("y ~ x", pieces, "binomial"),
        DistributedGLM(data.y, patsy.dmatrix("x", data), "binomial"),
    ):
        results = model.fit()
        assert_close_to(results, oracle)
        assert f"The event is y = {event}." in str(results.summary())


def test_limits_are_refused_at_once():
    n = 6000
    data = pd.DataFrame(
        {"y": 1.0, "id": np.arange(n), "a": np.arange(n) % 150, "b": np.arange(n) % 149}
    )
    with pytest.raises(DataError, match=r"'C\(id\)' has more than 5,000 levels.*identifier"):
        DistributedGLM.from_formula("y ~ C(id)", data)
    with pytest.raises(DataError, match=r"about one for each row.*identifier"):
        DistributedGLM.from_formula("y ~ C(id)", data[:1000])
    with pytest.raises(DataError, match=r"limit is 10,000.*'C\(a\):C\(b\)'"):
        DistributedGLM.from_formula("y ~ C(a) * C(b)", data)
    many = [f"x{j}" for j in range(40)]
    for formula in ("y ~ " + "*".join(many), f"y ~ ({'+'.join(many)})**9"):
        with pytest.raises(FormulaError, match="more than 10,000 terms"):
            parse(formula)


def test_thinned_quantiles_stay_close_and_keep_the_range():
    x = np.random.default_rng(0).lognormal(size=50_000)
    thin = (Distribution.of(x[:20_000]).thinned(2000) + Distribution.of(x[20_000:])).thinned(2000)
    assert len(thin.values) <= 2000
    assert (thin.values[0], thin.values[-1], thin.counts.sum()) == (x.min(), x.max(), len(x))
    assert_allclose(thin.quantiles(3), np.quantile(x, [0.25, 0.5, 0.75]), rtol=0.005)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["0", "1", "oops"], "'oops' among its numbers"),
        (["TRUE", "false", "?"], r"'\?' among"),
        (["a", "a ", "b"], "look like one"),
        (["1", "1.0", "x", "y", "z"], "look like one"),
    ],
)
def test_suspicious_levels_are_not_silent(data, values, message):
    with pytest.warns(ModacWarning, match=message):
        DistributedGLM.from_formula("gaussian ~ v", data.assign(v=np.resize(values, len(data))))
