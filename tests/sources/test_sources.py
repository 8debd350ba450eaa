"""The same cases through every source, against the fit in memory on the same partitions."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM, combine
from modac.errors import DataError, FormulaError, OptionError, PrecisionWarning
from tests import datasets
from tests.engines import dask_frame, spark_frame
from tests.helpers import assert_close_to, assert_same, pooled

WRITERS = {
    "parquet": lambda piece, path: piece.to_parquet(path, row_group_size=70),
    "feather": lambda piece, path: piece.reset_index(drop=True).to_feather(path, chunksize=70),
    "csv": lambda piece, path: piece.to_csv(path, index=False),
    "tsv.gz": lambda piece, path: piece.to_csv(path, sep="\t", index=False),
    "dta": lambda piece, path: piece.to_stata(path, write_index=False),
    "xpt": lambda piece, path: pyreadstat.write_xport(piece, path, file_format_version=5),
    "sas7bdat": lambda piece, path: pyreadstat.write_sas7bdat(piece, path),
    "sav": lambda piece, path: pyreadstat.write_sav(piece, path),
    "jsonl": lambda piece, path: piece.to_json(path, orient="records", lines=True),
    "xlsx": lambda piece, path: piece.to_excel(path, index=False),
}
SOURCES = ["arrow", "polars", "function", *WRITERS, "dask", "dask client", "spark"]


def squash(values):
    """A function of the user's, in a module that no worker can import."""
    if (values > 1e6).any():
        raise RuntimeError("too large")
    return np.tanh(values)


def make_pieces():
    data = datasets.mixed(800).drop(columns=["positive", "rare"]).round(10)
    data.loc[::37, "x"] = np.nan
    data.loc[5::91, "g"] = None
    return [data[:300], data[300:450].query("g != 'a'"), data[450:]]


PIECES = make_pieces()
WHOLE = pd.concat(PIECES)


def build(kind, pieces, request, folder):
    if kind in WRITERS:
        for index, piece in enumerate(pieces):
            WRITERS[kind](piece, folder / f"part{index}.{kind}")
        return folder
    if kind == "spark":
        return spark_frame(request.getfixturevalue("spark"), pieces, folder)
    if kind.startswith("dask"):
        return dask_frame(pieces)
    if kind == "function":
        return lambda: iter(pieces)
    return [{"arrow": pa.Table.from_pandas, "polars": pl.from_pandas}[kind](p) for p in pieces]


@pytest.fixture(scope="module", params=SOURCES)
def prepared(request, tmp_path_factory):
    return request.param, build(request.param, PIECES, request, tmp_path_factory.mktemp("data"))


@pytest.fixture
def source(prepared, request):
    if prepared[0] == "dask client":
        request.getfixturevalue("client")
    return prepared[1]


def both(source, formula, family, **arguments):
    return [
        DistributedGLM.from_formula(formula, data, family, **arguments) for data in (source, PIECES)
    ]


def assert_alike(ours, expected):
    assert_same(ours, expected)
    columns = ["nobs", "dropped", "status"]
    assert ours.partitions[columns].equals(expected.partitions[columns])


def test_a_learned_design_in_one_round(source):
    models = both(
        source, "binomial ~ squash(x) + g * h + center(w) + bs(z, df=4)", "binomial", offset="o"
    )
    ours, expected = (model.fit(rounds=1) for model in models)
    assert_alike(ours, expected)
    corrected = models[1].fit(rounds=1, curvature=True)
    assert_same(combine(models[0].confidence_densities(curvature=True)), corrected)
    assert_allclose(ours.predict(WHOLE), expected.predict(WHOLE), rtol=1e-8)


def test_the_default_fit_with_measures_and_effects(source):
    models = both(source, "poisson ~ x + g", "poisson", exposure="time", freq_weights="f")
    ours, expected = (model.fit(cov_type="HC1") for model in models)
    assert_alike(ours, expected)
    assert_allclose(
        [ours.llf, ours.null_deviance], [expected.llf, expected.null_deviance], rtol=1e-10
    )
    assert_allclose(ours.get_margeff().margeff_se, expected.get_margeff().margeff_se, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        (
            "wins + losses ~ x + g",
            "binomial",
            {"rounds": 1, "adaptive": True, "L1_wt": 0.5, "ridge": 0.01},
        ),
        (
            "poisson ~ x + g",
            "poisson",
            {"varying": ["Intercept"], "rounds": 2, "scale": "partition"},
        ),
        (
            "gaussian ~ x + z",
            "gaussian",
            {"method": "meta", "cov_type": "cluster", "cov_kwds": {"groups": "cluster"}},
        ),
    ],
)
def test_partitions_by_a_column_that_spans_the_pieces(source, formula, family, options):
    ours, expected = (
        m.fit(**options) for m in both(source, formula, family, partitions="site", var_weights="w")
    )
    assert_alike(ours, expected)
    assert list(ours.partitions.label) == list(range(6))


def test_a_random_split_and_the_other_methods(source):
    results = DistributedGLM.from_formula("gaussian ~ x + z", source, partitions=4).fit(
        method="mle"
    )
    assert_same(results, pooled("gaussian ~ x + z", WHOLE))
    assert list(results.partitions.label) == [0, 1, 2, 3]
    ours, expected = (
        model.fit(method="vote") for model in both(source, "poisson ~ x + z", "poisson")
    )
    assert_allclose(ours.params, expected.params, rtol=1e-8)


@pytest.mark.parametrize("kind", ["function", "parquet", "csv", "dask", "dask client", "spark"])
def test_an_error_arrives_naming_its_partition(kind, request, tmp_path):
    if kind == "dask client":
        request.getfixturevalue("client")
    pieces = [PIECES[0], PIECES[1], PIECES[2].assign(w=-1.0, z=1e7)]
    source, label = build(kind, pieces, request, tmp_path), r"Partition ('part)?2\b"
    with pytest.raises(DataError, match=f"{label}.*weight 'w' is negative"):
        DistributedGLM.from_formula("gaussian ~ x", source, var_weights="w").fit()
    with pytest.raises(FormulaError, match=rf"{label}.*'squash\(z\)'.*too large"):
        DistributedGLM.from_formula("gaussian ~ squash(z)", source).fit()
    with pytest.raises(OptionError, match="offset must be a column's name"):
        DistributedGLM.from_formula("gaussian ~ x", source, offset=np.zeros(5))


DECLARED = (
    "poisson ~ x + C(g, levels=['a', 'b', 'c']) + I(z > 2) + bs(z, knots=[2], lower_bound=1, "
    "upper_bound=3)"
)


@pytest.mark.parametrize("partitions", [None, "site"])
def test_a_one_time_iterator_takes_one_round(partitions):
    model = DistributedGLM.from_formula(DECLARED, iter(PIECES), "poisson", partitions=partitions)
    for options in (
        {"rounds": 2},
        {"method": "mle"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "k"}},
    ):
        with pytest.raises(OptionError, match="only once"):
            model.fit(**options)
    results = model.fit(rounds=1)
    assert_alike(
        results,
        DistributedGLM.from_formula(DECLARED, PIECES, "poisson", partitions=partitions).fit(
            rounds=1
        ),
    )
    assert "needs rows" in str(results.summary())


def test_a_one_time_iterator_is_not_spent_on_a_mistake():
    stream = iter(PIECES)
    with pytest.raises(DataError, match=r"'g', 'center\(x\)' must be learned.*levels="):
        DistributedGLM.from_formula("poisson ~ g + center(x)", stream, "poisson")
    assert len(list(stream)) == 2
    model = DistributedGLM.from_formula("poisson ~ x", iter(PIECES), "poisson")
    with pytest.warns(PrecisionWarning, match="provisional"):
        robust = model.fit(cov_type="HC0")
    assert_allclose(
        robust.bse,
        pooled("poisson ~ x", WHOLE, "poisson", {"cov_type": "HC0"}).bse,
        rtol=0.05,
    )
    with pytest.raises(DataError, match="has been read"):
        model.fit()


@pytest.mark.parametrize(
    ("formula", "scans"),
    [(DECLARED, 0), ("poisson ~ g * center(x) + cr(z, df=3, constraints='center')", 1)],
)
def test_learning_costs_one_scan_at_most(formula, scans):
    read = []

    def pieces():
        for piece in PIECES:
            read.append(piece)
            yield piece

    model = DistributedGLM.from_formula(formula, pieces, "poisson")
    assert len(read) == 1 + scans * len(PIECES)
    read.clear()
    results = model.fit()
    assert len(read) == len(PIECES)
    assert_close_to(
        DistributedGLM.from_formula(formula, WHOLE, "poisson").fit(method="mle"), results
    )


def test_a_function_must_give_the_same_data_each_time(no_room):
    sizes = iter([3, 3, 2])
    model = DistributedGLM.from_formula("poisson ~ x", lambda: PIECES[: next(sizes)], "poisson")
    with pytest.raises(DataError, match="differs from before"):
        model.fit()
