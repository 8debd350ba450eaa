"""Every piece gives what pandas and patsy give on the pooled frame, from every source."""

import contextlib
import datetime
import itertools
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from modac import DistributedGLM, combine, sites
from modac.errors import AliasWarning, DataError, FormulaError, ModacWarning
from tests.engines import dask_frame
from tests.helpers import assert_same, pooled

N, DAY = 90, pd.Timestamp("2020-01-01")
LEVELS = ["low", "mid", "high"]
NUMBERS = ["v", "I(v > 0.2)", "I(v == 0.3)", "np.log(v)", "I(v // 0.1)", "v.round(1).isin([0.2])"]
WHOLE = ["v", "C(v)", "I(v % 2)", "v.astype(str)", "np.sqrt(v):x", "v.map({1: 5, 2: 7, 3: 1})"]
TEXT = ["v", "I(v == 'mid')", "v.isin(['low'])", "C(v, Treatment('mid')):x"]
DATES = ["v.dt.day_of_week", "I((v - DAY).dt.days)", "I(v > DAY)", "I(v.astype('int64') / 1e9)"]
# For each kind of column: its values, the dtypes that its pieces may have, and expressions.
KINDS = {
    "float": ([0.1, 0.2, 0.3], ["float32", "float64"], NUMBERS),
    "whole": ([1, 2, 3], ["int16", "int64", "uint8", "float64"], WHOLE),
    "text": (LEVELS, ["object", "string"], [*TEXT, "v.str.len()"]),
    "levels": (LEVELS, [pd.CategoricalDtype(LEVELS)], [*TEXT, "v.cat.codes"]),
    "ordered": (LEVELS, [pd.CategoricalDtype(LEVELS, True)], ["v", "I(v > 'low')", "v.cat.codes"]),
    "boolean": ([False, True, True], ["bool"], ["v", "I(~v)", "I(v & (x > 0))", "I(v * x)"]),
    "date": (
        [DAY + pd.Timedelta(days=k) for k in (0, 1, 9)],
        ["M8[ms]", "M8[us]", "M8[ns]"],
        DATES,
    ),
}


def as_source(kind, pieces, folder):
    if kind in ("parquet", "feather"):
        for k, piece in enumerate(pieces):
            getattr(piece.reset_index(drop=True), f"to_{kind}")(folder / f"{k}.{kind}")
        return folder
    if kind == "arrow":
        return [pa.Table.from_pandas(piece) for piece in pieces]
    return pieces if kind == "frames" else lambda: iter(pieces)


@settings(max_examples=400)
@given(
    draw=st.data(),
    kind=st.sampled_from(list(KINDS)),
    source=st.sampled_from(["frames", "function", "arrow", "parquet", "feather"]),
    cuts=st.lists(st.integers(1, N - 1), max_size=3, unique=True),
    seed=st.integers(0, 99),
)
def test_any_split_of_any_dtypes_is_the_pooled_fit(
    tmp_path_factory, draw, kind, source, cuts, seed
):
    (values, dtypes, terms), rng = KINDS[kind], np.random.default_rng(seed)
    term = draw.draw(st.sampled_from(terms))
    # The values come in runs, so that pieces lack some.
    whole = pd.DataFrame({"v": np.repeat(pd.Series(values), N // 3).to_numpy()})
    whole = whole.assign(x=rng.normal(size=N), y=rng.normal(size=N))
    ends = [0, *sorted(cuts), N]
    pieces = [
        whole[a:b].astype({"v": draw.draw(st.sampled_from(dtypes))})
        for a, b in itertools.pairwise(ends)
    ]
    together = pd.concat(pieces)
    if kind == "whole":  # modac widens them, so that they cannot overflow
        together["v"] = together.v.astype("int64" if together.v.dtype.kind in "iu" else float)
    if kind == "text":
        together["v"] = together.v.astype(object)
    if kind in ("levels", "ordered"):
        # One piece still declares them all.
        kept = draw.draw(st.integers(0, len(pieces) - 1))
        pieces = [
            piece if k == kept else piece.assign(v=piece.v.cat.remove_unused_categories())
            for k, piece in enumerate(pieces)
        ]
    x = patsy.dmatrix(term, together, return_type="dataframe")
    data = as_source(source, pieces, tmp_path_factory.mktemp("pieces"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AliasWarning)
        results = DistributedGLM.from_formula(f"y ~ {term}", data).fit()
    assert list(results.params.index) == list(x.columns)
    x = x.loc[:, results.params.notna()]
    centred = x - x.mean() * (x.columns != "Intercept")
    scale = np.linalg.norm(centred, axis=0)
    expected = np.linalg.lstsq(centred / scale, whole.y, rcond=None)[0] / scale
    assert_allclose(results.params.dropna()[1:], expected[1:], rtol=1e-7)


def two_by_two():
    """10 of 40 events at x=0, and 30 of 40 at x=1; the first row is an event."""
    died = np.r_[np.arange(40) < 10, np.arange(40) < 30]
    return pd.DataFrame({"x": np.repeat([0.0, 1], 40), "o": np.where(died, "died", "survived")})


def slope(data, formula="o ~ x"):
    return DistributedGLM.from_formula(formula, data, "binomial").fit().params["x"] / np.log(9)


def test_only_a_declared_order_decides_the_event(tmp_path):
    data = two_by_two().replace({"died": "yes", "survived": "no"})
    table, frame = pa.Table.from_pandas(data), pl.from_pandas(data)
    coded = table.set_column(1, "o", table["o"].dictionary_encode())
    pq.write_table(coded, tmp_path / "a.parquet", row_group_size=7)
    polars = frame.with_columns(pl.col("o").cast(pl.Categorical))
    for unordered in (coded, coded.to_pandas(types_mapper=pd.ArrowDtype), tmp_path, polars):
        assert slope(unordered) == pytest.approx(1, rel=1e-6)
    arrays = DistributedGLM(polars["o"], polars.select("x", one=1.0), "binomial").fit()
    assert arrays.params["x"] == pytest.approx(np.log(9), rel=1e-6)

    enum = frame.with_columns(pl.col("o").cast(pl.Enum(["yes", "no"])))
    enum[::-1].write_parquet(tmp_path / "a.parquet", row_group_size=7)
    categorical = data.astype({"o": pd.CategoricalDtype(["yes", "no"])})
    for declared in (enum, tmp_path, pa.Table.from_pandas(categorical)):
        assert slope(declared) == pytest.approx(-1, rel=1e-6)


def test_the_event_does_not_depend_on_which_piece_lacks_a_level():
    data = two_by_two().astype({"o": pd.CategoricalDtype(["survived", "died"])})
    trimmed = lambda rows: rows.assign(o=rows.o.cat.remove_unused_categories())  # noqa: E731
    for pieces in (
        [data[:75], trimmed(data[75:])],
        [trimmed(data[:5]), data[5:]],
        [data[:40].astype({"o": str}), data[40:]],
    ):
        assert_allclose([slope(pieces), slope(pieces[::-1])], 1, rtol=1e-6)
        scans = [sites.scan("o ~ 1", p, name=str(k), min_count=0) for k, p in enumerate(pieces)]
        assert "'survived', 'died'" in repr(sites.plan("o ~ 1", scans, "binomial"))
    with pytest.raises(DataError, match=r"different orders.*I\(o == "):
        slope([data[:40], two_by_two()[40:].astype({"o": "category"})])
    with pytest.warns(ModacWarning, match="No piece declares both"):
        slope([trimmed(rows) for _, rows in data.groupby("o", observed=True)])


@pytest.mark.parametrize("term", ["g.cat.codes", "I(dose > 0.2)", "I(t.astype('int64') / 1e3)"])
def test_new_rows_are_cast_as_the_fitted_ones_were(data, term, tmp_path):
    data = data.assign(
        g=pd.Categorical(data.g, ["c", "a", "b"]),
        dose=np.float32(data.k / 10),
        t=pd.to_datetime(data.cluster, unit="D").astype("M8[s]"),
    )
    results = DistributedGLM.from_formula(f"gaussian ~ {term}", data).fit()
    results.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 2
    new = data[data.g != "c"].astype({"g": str, "dose": float, "t": "M8[ns]"})
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.predict(new), results.fittedvalues[new.index])


def test_a_site_compares_in_its_own_precision(data):
    data = data.assign(dose=np.float32(data.k / 10), y=2.0 * (data.k > 2) + data.o)
    assert sites.site(sites.plan("y ~ I(dose > 0.2)"), data, name="a").mean.iloc[1] > 1.9


def test_densities_whose_codes_mean_other_levels_are_not_combined(data):
    densities = [
        DistributedGLM.from_formula(
            "gaussian ~ g.cat.codes", rows.astype({"g": "category"})
        ).confidence_densities()[0]
        for rows in (data, data[data.g != "a"])
    ]
    with pytest.raises(DataError, match="declare other levels"):
        combine(densities)


@pytest.mark.parametrize("source", ["frames", "function"])
def test_a_column_of_two_types_is_refused_inside_an_expression_too(data, source, tmp_path):
    pieces = as_source(source, [data[:600], data[600:].astype({"k": str})], tmp_path)
    with pytest.raises(DataError, match=r"'k' holds (numbers|text).*one type everywhere"):
        DistributedGLM.from_formula("gaussian ~ I(k == 1)", pieces).fit()


@pytest.mark.parametrize("term", ["I((g == 1) | (x > 0))", "I(k != '1')", "g.isin([1, 2])"])
def test_a_comparison_that_can_never_hold_is_refused(data, term):
    with pytest.raises(FormulaError, match=r"is compared with a (number|text), but holds"):
        DistributedGLM.from_formula(f"gaussian ~ {term}", data)


@pytest.mark.parametrize(
    "term",
    [
        *("v.replace(np.nan, 0)", "v.replace({np.nan: 0, 2: 5})", "v.map({np.nan: 9, 1: 1, 2: 3})"),
        *("v.add(x, fill_value=0)", "np.where(v != v, 0, v)", "v.isin([np.nan, 1])"),
    ],
)
def test_an_expression_that_treats_missing_values_keeps_their_rows(data, term):
    data["v"] = np.resize([1, 2, np.nan], len(data))
    results = DistributedGLM.from_formula(f"gaussian ~ {term}", data).fit()
    assert results.nobs == len(data)
    assert_same(results, pooled(f"gaussian ~ {term}", data))


@pytest.mark.parametrize(
    "source", ["objects", "polars", "parquet", "csv", "xlsx", "dta", "dask", "spark"]
)
def test_dates_act_alike_from_every_source(source, request, tmp_path):
    days = DAY + pd.to_timedelta(np.arange(120) % 30, "D")
    stamps = pd.DataFrame({"t": days, "y": np.arange(120.0) % 30 + np.arange(120) % 7})
    dates = stamps.assign(t=days.date)
    if source in ("parquet", "csv", "xlsx", "dta"):
        data = tmp_path / f"a.{source}"
        write = {"xlsx": "excel", "dta": "stata"}.get(source, source)
        getattr(stamps if source == "dta" else dates, f"to_{write}")(data)
    elif source == "spark":
        data = request.getfixturevalue("spark").createDataFrame(stamps)
    else:
        data = {"objects": dates, "polars": pl.from_pandas(stamps).cast({"t": pl.Date})}.get(source)
        data = dask_frame([stamps]) if data is None else data
    formula = "y ~ I((t - DAY).dt.days) + I(t > '2020-01-20') + t.dt.day_of_week"
    assert_same(DistributedGLM.from_formula(formula, data).fit(), smf.glm(formula, stamps).fit())
    if source in ("csv", "xlsx"):
        with pytest.warns(ModacWarning, match="looks like dates"):
            DistributedGLM.from_formula("y ~ t", data)
    else:
        with pytest.raises(FormulaError, match="its values are dates"):
            DistributedGLM.from_formula("y ~ t", data)


def test_date_objects_can_still_be_compared_with_one(data):
    data["t"] = (DAY + pd.to_timedelta(data.k, "D")).dt.date
    env = {"cut": datetime.date(2020, 1, 3)}
    results = DistributedGLM.from_formula("gaussian ~ I(t > cut)", data, eval_env=env).fit()
    assert_allclose(results.params, pooled("gaussian ~ I(k > 2)", data).params)
    with pytest.raises(FormulaError, match="depends on other rows"):
        DistributedGLM.from_formula("gaussian ~ I((t - t.min()).dt.days)", data.assign(t=DAY))


@pytest.mark.parametrize(
    ("form", "resembles"),
    [
        *(("{} kg", "quantities"), ("${}.50", "quantities"), ("{}%", "quantities")),
        *(("{}/03/2021", "dates"), ("{}MAR2021", "dates"), ("2021-03-{} 10:15:00", "dates")),
        *(("{0}-{0}9", None), ("ward {}", None), ("{}_UM", None)),
    ],
)
def test_text_that_looks_like_dates_or_quantities_is_not_fitted_in_silence(data, form, resembles):
    data["v"] = (10 + data.cluster // 4).map(form.format)
    expectation = pytest.warns(ModacWarning, match=f"looks like {resembles}")
    with expectation if resembles else contextlib.nullcontext():
        assert len(DistributedGLM.from_formula("gaussian ~ v", data).exog_names) == 10
    DistributedGLM.from_formula("gaussian ~ C(v)", data)


def test_a_lazy_frame_is_evaluated_once(data):
    runs = []

    def shuffled(frame):
        runs.append(1)
        return frame.sample(fraction=1.0, shuffle=True, seed=len(runs))

    lazy = pl.from_pandas(data).lazy().map_batches(shuffled)
    options = {"varying": "Intercept", "cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    ours, expected = (
        DistributedGLM.from_formula("gaussian ~ x", rows, partitions="site").fit(**options)
        for rows in (lazy, data)
    )
    assert_same(ours, expected)
    assert runs == [1]
