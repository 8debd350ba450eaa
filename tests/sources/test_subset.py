"""A subset that is given as a condition, against statsmodels on the rows that pandas picks."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from modac import DistributedGLM, DistributedGLMResults, combine
from modac.errors import DataError, FormulaError
from tests import datasets

DATA = datasets.mixed(900)
DATA.loc[::50, "time"] = np.nan
CONDITION = "time < 1.6 & g != 'a'"
INSIDE = DATA[(DATA.time < 1.6) & (DATA.g != "a")]
UNDECIDED = (DATA.time.isna() & (DATA.g != "a")).sum()
FORMULA = "poisson ~ bs(x, df=4) + g"
POISSON = sm.families.Poisson()


def test_every_source_learns_and_fits_only_the_subset(anywhere):
    data = DATA.assign(poisson=DATA.poisson.where(DATA.g != "a", -1))  # bad only outside
    model = DistributedGLM.from_formula(
        FORMULA.replace("bs(x, df=4)", "x"), anywhere(data), POISSON, subset=CONDITION, offset="o"
    )
    model.fit()  # the clusters are then added to rows that are kept
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
    right = smf.glm("poisson ~ x + g", INSIDE, family=POISSON, offset=INSIDE.o).fit(
        cov_type="cluster", cov_kwds={"groups": INSIDE.cluster}
    )
    pd.testing.assert_series_equal(results.params, right.params, atol=1e-5)
    pd.testing.assert_series_equal(results.bse, right.bse, rtol=1e-3)
    assert (results.nobs, results.partitions.dropped.sum()) == (len(INSIDE), UNDECIDED)


@pytest.mark.parametrize("kind", ["frame", "arrow", "polars", "file", "tiny files"])
def test_knots_and_partitions_come_from_the_subset(kind, tmp_path):
    data = DATA.dropna()
    if kind == "file":
        data.to_csv(data := tmp_path / "rows.csv", index=False)
    elif kind == "tiny files":
        for start in range(0, len(data), 20):
            data[start : start + 20].to_parquet(tmp_path / f"{start:03}.parquet")
        data = tmp_path
    elif kind != "frame":
        data = pa.Table.from_pandas(data)
        data = pytest.importorskip("polars").from_arrow(data) if kind == "polars" else data
    results = DistributedGLM.from_formula(FORMULA, data, POISSON, subset=CONDITION, partitions="g")
    results = results.fit()
    right = smf.glm(FORMULA, INSIDE, family=POISSON).fit()
    pd.testing.assert_series_equal(results.params, right.params, atol=1e-4)
    assert results.partitions.set_index("label").nobs.to_dict() == INSIDE.g.value_counts().to_dict()


def test_arrays_for_all_rows_are_cut_to_the_subset():
    pieces = [DATA[:300], DATA[300:]]
    arrays = {"var_weights": DATA.w.to_numpy(), "partitions": DATA.site.to_numpy()}
    results = DistributedGLM.from_formula("gaussian ~ x", pieces, subset=CONDITION, **arrays).fit()
    right = smf.glm("gaussian ~ x", INSIDE, var_weights=INSIDE.w).fit()
    pd.testing.assert_series_equal(results.fittedvalues, right.fittedvalues, atol=1e-8)
    assert (
        results.partitions.set_index("label").nobs.to_dict() == INSIDE.site.value_counts().to_dict()
    )


@pytest.mark.parametrize(
    ("subset", "used", "dropped"),
    [("a > 0 | b > 0", 5, 3), ("a > 0 & b > 0", 1, 3), ("!(a > 0 & b > 0)", 5, 3), ("!a", 3, 3)],
)
def test_missing_values_follow_rs_logic(subset, used, dropped):
    """The counts are of TRUE and NA in R, over all pairs of 0, 1 and NA."""
    pairs = pd.MultiIndex.from_product([[0, 1, np.nan]] * 2, names=["a", "b"]).to_frame(index=False)
    data = pd.concat([pairs.assign(y=k) for k in range(2)])
    results = DistributedGLM.from_formula("y ~ 1", data, subset=subset).fit(use_t=True)
    assert (results.nobs, results.partitions.dropped.sum()) == (2 * used, 2 * dropped)


def test_a_level_of_undecided_rows_alone_is_not_learned():
    data = DATA.assign(g=DATA.g.where(DATA.time.notna(), "A"))
    model = DistributedGLM.from_formula("gaussian ~ g", lambda: iter([data]), subset="time > 1")
    assert list(model.fit().params.index) == ["Intercept", "g[T.b]", "g[T.c]"]


@pytest.mark.parametrize("in_memory", [True, False])
def test_a_categorical_loses_the_levels_outside(in_memory):
    data = DATA.assign(g=pd.Categorical(DATA.g, ["a", "c", "b"]))
    given = data if in_memory else lambda: iter([data])
    model = DistributedGLM.from_formula("x ~ g", given, subset="g != 'a'")
    assert model.exog_names == ["Intercept", "g[T.b]"]


def test_rs_way_to_name_levels():
    model = DistributedGLM.from_formula(
        "x ~ g", DATA, subset="!g %in% c('a', '%in%') & k %in% c(1,2)"
    )
    assert model.nobs == ((DATA.g != "a") & (DATA.k < 3)).sum()


def test_a_one_time_iterator_may_start_outside_the_subset():
    pieces = (piece for _, piece in DATA.groupby("site"))
    results = DistributedGLM.from_formula("gaussian ~ x", pieces, subset="site >= 2").fit()
    right = smf.ols("gaussian ~ x", DATA[DATA.site >= 2]).fit()
    pd.testing.assert_series_equal(results.params, right.params)


def test_saved_results_state_the_subset_and_apply_it_to_an_update(tmp_path):
    model = DistributedGLM.from_formula("gaussian ~ x", DATA[:500], subset="z > 2")
    model.fit().save(tmp_path / "fit.json")
    updated = DistributedGLMResults.load(tmp_path / "fit.json").update(DATA[500:])
    right = smf.ols("gaussian ~ x", DATA[DATA.z > 2]).fit()
    pd.testing.assert_series_equal(updated.params, right.params)
    assert "Only the rows where z > 2" in str(updated.summary())


def test_densities_of_different_subsets_combine():
    halves = [
        DistributedGLM.from_formula("gaussian ~ x", DATA, subset=f"h == '{h}'", partitions=1)
        for h in ("no", "yes")
    ]
    results = combine([one for half in halves for one in half.confidence_densities(alpha=0)])
    pd.testing.assert_series_equal(results.params, smf.ols("gaussian ~ x", DATA).fit().params)
    assert "h ==" not in str(results.summary())


@pytest.mark.parametrize("in_memory", [True, False])
@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"subset": "tiem < 1"}, FormulaError, "no column 'tiem'"),
        ({"subset": "x"}, FormulaError, "true or false for each row"),
        ({"subset": "x = 1"}, FormulaError, "Cannot read the subset"),
        ({"subset": "x > x.mean()"}, FormulaError, "mean"),
        ({"subset": "x > 100"}, DataError, "No row where x > 100"),
        ({"subset": CONDITION, "missing": "raise"}, DataError, r"time < 1.6.*missing value in row"),
    ],
)
def test_mistakes_are_named(arguments, error, words, in_memory):
    data = DATA if in_memory else lambda: iter([DATA])
    with pytest.raises(error, match=words):
        DistributedGLM.from_formula("gaussian ~ z", data, **arguments).fit()
