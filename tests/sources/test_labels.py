"""One rule for the labels of clusters and partitions, whatever type each piece gives them."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.design.columns.labels import GroupLabels, label_text
from modac.errors import DataError
from tests import datasets
from tests.helpers import assert_close_to, assert_same, pooled

DATA = datasets.mixed(2400, sites=60)[["poisson", "x", "site"]]
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA.site, "D")
HOURS = pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA.site, "h")
LONG = DATA.site + 2**60
ALIKE = {
    "text": (DATA.site, DATA.site.astype(str)),
    "floats": (DATA.site.astype("int8"), DATA.site.astype("float32")),
    "decimals": (DATA.site, DATA.site.map(Decimal)),
    "categories": (DATA.site.astype("category"), DATA.site.astype(str).astype("category")),
    "fractions": (DATA.site / 10, (DATA.site / 10).astype("float32")),
    "long": (LONG, LONG.astype(str)),
    "dates": (DAYS, DAYS.dt.date),
    "units": (HOURS.dt.as_unit("ns"), HOURS.dt.as_unit("s")),
    "iso": (HOURS, HOURS.astype(str)),
    "zones": (HOURS.dt.tz_localize("UTC"), HOURS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
}
CLASHING = {
    "zeros": (DATA.site, DATA.site.map("{:03}".format)),
    "points": (DATA.site, DATA.site.astype(float).astype(str)),
    "rounded": (LONG, LONG.astype(float)),
    "zone": (DAYS, DAYS.dt.tz_localize("UTC")),
    "spelling": (DAYS, DAYS.dt.strftime("%d/%m/%Y")),
    "numbers": (DAYS, DATA.site),
}
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}


def source_of(kind, columns, folder):
    pieces = [DATA.assign(id=column)[k::2] for k, column in enumerate(columns)]
    if kind == "files":
        for k, piece in enumerate(pieces):
            piece.to_parquet(folder / f"{k}.parquet", index=False)
    return {"files": folder, "frames": pieces, "function": lambda: iter(pieces)}[kind]


@pytest.mark.parametrize("kind", ["frames", "files", "function"])
@pytest.mark.parametrize("name", ALIKE)
def test_one_label_in_two_types_is_one_group(name, kind, tmp_path):
    source = source_of(kind, ALIKE[name], tmp_path)
    model = DistributedGLM.from_formula("poisson ~ x", source, "poisson", partitions="id")
    own = model.fit(varying="Intercept")
    oracle = pooled("poisson ~ x + C(site)", DATA, "poisson")
    assert len(own.partitions) == 60
    assert_allclose([own.params.x, own.bse.x], [oracle.params.x, oracle.bse.x], rtol=1e-4)
    for column in ALIKE[name]:
        assert_allclose(own.predict(DATA.assign(id=column)), oracle.fittedvalues, rtol=1e-3)
    groups = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.site}}
    assert_close_to(model.fit(**CLUSTERED), pooled("poisson ~ x", DATA, "poisson", groups))


@pytest.mark.parametrize("kind", ["frames", "files", "function"])
@pytest.mark.parametrize("name", CLASHING)
def test_types_that_leave_it_open_are_refused(name, kind, tmp_path):
    source = source_of(kind, CLASHING[name], tmp_path)
    message = r"labels in 'id' are .* in partition .*, but also .* in partition .* one type"
    with pytest.raises(DataError, match=message):
        DistributedGLM.from_formula("poisson ~ x + (1 | id)", source, "poisson").fit()
    model = DistributedGLM.from_formula("poisson ~ x", source, "poisson")
    for _ in ("before a fit", "after one"):
        with pytest.raises(DataError, match=message):
            model.fit(**CLUSTERED)
        assert model.fit().nobs == len(DATA)


def test_codes_that_are_all_text_stay_apart():
    labels = GroupLabels.of(pd.Series(["1", "01", "1.0", None, "1", "A"]))
    labels.kinds.check("id")
    assert labels.codes.tolist() == [0, 1, 2, -1, 0, 3]


@given(
    st.lists(
        st.integers(-(2**70), 2**70)
        | st.integers(-3, 3)
        | st.floats(allow_nan=False)
        | st.text("1-.a")
        | st.dates(datetime.date(1700, 1, 1), datetime.date(2200, 1, 1)),
        min_size=1,
    )
)
def test_a_key_depends_on_the_labels_text_alone(labels):
    together = GroupLabels.of(pd.Series(labels, dtype=object))
    keys = together.keys[together.codes]
    for label, key in zip(labels, keys, strict=True):
        assert GroupLabels.of(pd.Series([label])).keys == key
        assert GroupLabels.of(pd.Series([label_text(label)])).keys == key
    assert len(together.keys) == len(set(map(label_text, labels)))


def test_labels_that_are_lists_are_refused_by_name():
    table = pa.Table.from_pandas(DATA.assign(id=DATA.site.map(lambda site: [site])))
    with pytest.raises(DataError, match="'id' holds lists"):
        DistributedGLM.from_formula("poisson ~ x", table, "poisson").fit(**CLUSTERED)


@pytest.mark.parametrize(
    "ids",
    [
        DATA.site.to_numpy("uint64") % 5 + np.uint64(2**63),
        (DATA.site % 5 + 2**60).astype("Int64").mask(DATA.index == 3),
        (DATA.site % 5).map(lambda site: Decimal(10**25 + site)),
    ],
    ids=["unsigned", "with a gap", "decimal"],
)
def test_a_factor_of_long_whole_numbers_keeps_its_levels(ids, tmp_path):
    data = DATA.assign(id=ids, small=DATA.site % 5).dropna()
    results = DistributedGLM.from_formula("poisson ~ C(id)", DATA.assign(id=ids), "poisson").fit()
    oracle = pooled("poisson ~ C(small)", data, "poisson")
    assert_allclose(results.params, oracle.params, atol=1e-8)
    results.save(tmp_path / "fit.json")
    assert_allclose(type(results).load(tmp_path / "fit.json").predict(data), oracle.fittedvalues)


def test_there_may_be_as_many_labels_as_rows(tmp_path):
    rng, n = np.random.default_rng(0), 120_000
    data = pd.DataFrame({"id": rng.permutation(n) // 2, "x": rng.normal(size=n)})
    data["y"] = data.x + np.sin(data.id) + rng.normal(size=n)
    for k in range(3):
        data[k::3].astype({"id": str if k else int}).to_parquet(tmp_path / f"{k}.parquet")
    model = DistributedGLM.from_formula("y ~ x", tmp_path, partitions="id")
    groups = {"cov_type": "cluster", "cov_kwds": {"groups": data.id}}
    assert_same(model.fit(**CLUSTERED), pooled("y ~ x", data, fit=groups))
    within = data[["x", "y"]] - data.groupby("id").transform("mean")
    own = model.fit(varying="Intercept")
    assert own.df_resid == n // 2 - 1
    assert_allclose(own.params.x, within.x @ within.y / (within.x @ within.x), rtol=1e-10)
