"""Each mistake gets an error that names the partition, the column and the remedy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from modac import DistributedGLM
from modac.errors import DataError, FormulaError, OptionError
from tests.helpers import assert_same, pooled


@pytest.mark.parametrize("layout", ["column", "pieces", "function"])
@pytest.mark.parametrize(
    ("family", "column", "value", "message"),
    [
        (
            "binomial",
            "y",
            2,
            r"'y' is outside the range of the Binomial family \(2\).*successes \+ failures",
        ),
        ("poisson", "y", -1, r"'y' is outside the range of the Poisson.*zero or more"),
        ("gamma", "y", 0, r"'y' is outside the range of the Gamma.*positive"),
        ("gaussian", "y", np.inf, "'y' has an infinite value.*Correct it"),
        ("poisson", "x", -np.inf, "'x' has an infinite value"),
        ("poisson", "z", 0, r"'np.log\(z\)' has an infinite value.*log of 0"),
        ("poisson", "o", np.inf, "'o' has an infinite value"),
        ("poisson", "w", -0.5, r"weight 'w' is negative \(-0.5\).*zero or more"),
        ("poisson", "f", -1, "weight 'f' is negative"),
    ],
)
def test_a_bad_value_is_located(data, layout, family, column, value, message):
    data["y"] = 0.25 + data.w / 4
    row = data.index[data.site == 4][3]
    data.loc[row, column] = value
    pieces = [piece for _, piece in data.groupby("site")]
    given = {"column": data, "pieces": pieces, "function": lambda: iter(pieces)}[layout]
    with pytest.raises(DataError, match=message) as caught:
        DistributedGLM.from_formula(
            "y ~ x + np.log(z)",
            given,
            family,
            offset="o",
            var_weights="w",
            freq_weights="f",
            partitions="site" if layout == "column" else None,
        ).fit()
    assert "partition 4" in str(caught.value).lower()
    assert f"row {row}" in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "arguments", "error", "message"),
    [
        ("poisson ~ clustre", {}, FormulaError, "no column 'clustre'. Did you mean 'cluster'"),
        ("poisson ~ Q('Time')", {}, FormulaError, "no column 'Time'. Did you mean 'time'"),
        ("poisson ~ id", {}, FormulaError, "no column 'id'"),
        ("poisson ~ a.c", {}, FormulaError, "no column 'a.c'. Did you mean 'a.b'"),
        ("poisson ~ nope(x)", {}, FormulaError, "function 'nope'.*not defined"),
        ("poisson ~ np.log(g)", {}, FormulaError, r"Cannot evaluate 'np.log\(g\)'"),
        ("poisson ~ C(g, Treatment('q'))", {}, FormulaError, r"C\(g, Treatment"),
        ("poisson ~ x +", {}, FormulaError, "Cannot parse"),
        ("poisson ~ C(g, 'a)", {}, FormulaError, "Cannot parse"),
        ("~ x", {}, FormulaError, "needs one response"),
        ("poisson ~ when", {}, FormulaError, "'when'.*convert them to numbers"),
        ("poisson ~ stray", {}, DataError, "'stray' holds numbers, but also 'n/a'"),
        ("poisson ~ nothing", {}, DataError, "No row has a value of 'nothing'"),
        ("g ~ x", {}, DataError, "response 'g' has the levels 'a', 'b', 'c'"),
        ("wins + losses ~ x", {}, DataError, "Only the binomial family takes two"),
        ("poisson ~ x", {"partitions": "sight"}, FormulaError, "'sight' for partitions.*'site'"),
        ("poisson ~ x", {"exposure": "tim"}, FormulaError, "'tim' for exposure"),
        ("poisson ~ x", {"exposure": "o"}, DataError, "exposure 'o' is not positive"),
        ("poisson ~ x", {"offset": "g"}, DataError, "'g' must be numeric"),
        (
            "poisson ~ x",
            {"offset": np.zeros(5)},
            DataError,
            "offset needs one value for each of the 1,200",
        ),
        (
            "poisson ~ x",
            {"offset": pd.Series(0.0, range(1199, -1, -1))},
            DataError,
            "index of offset",
        ),
        ("poisson ~ x", {"partitions": 0}, OptionError, "partitions must be"),
        ("poisson ~ x", {"partitions": 5000}, OptionError, "more than the 1,200 rows"),
        ("poisson ~ x", {"missing": "keep"}, OptionError, "'drop', 'raise' or 'none'"),
        ("poisson ~ x", {"family": "poison"}, OptionError, "Unknown family 'poison'"),
        ("poisson ~ x", {"family": "tweedie"}, OptionError, "needs its var_power"),
        (
            "poisson ~ x",
            {"family": "gaussian", "exposure": "time"},
            OptionError,
            "needs the log link",
        ),
    ],
)
def test_a_bad_model_is_refused(data, formula, arguments, error, message):
    stray = data.x.round(2).astype(str).where(data.index != 9, "n/a")
    data = data.assign(when=pd.Timestamp("2020-01-01"), stray=stray, nothing=np.nan, **{"a.b": 1})
    with pytest.raises(error, match=message):
        DistributedGLM.from_formula(formula, data, **{"family": "poisson", **arguments})


def test_pieces_that_disagree_are_named(data):
    north, south = data[:600], data[600:]
    with pytest.raises(FormulaError, match="Partition 'south': The data have no column 'z'"):
        DistributedGLM.from_formula(
            "gaussian ~ x + z", {"north": north, "south": south.drop(columns="z")}
        )
    text = south.assign(x=south.x.astype(str).where(south.index != 700, "?"))
    with pytest.raises(
        DataError,
        match=r"'x' holds numbers in partition 'north', but holds '\?' in partition 'south'",
    ):
        DistributedGLM.from_formula("gaussian ~ x", {"north": north, "south": text})
    with pytest.raises(DataError, match=r"Partition 0: .*unknown level 'c'"):
        DistributedGLM.from_formula("gaussian ~ C(g, levels=['a', 'b'])", data, partitions="site")
    with pytest.raises(DataError, match="Two columns are called 'x'"):
        DistributedGLM.from_formula("gaussian ~ x", pd.concat([data, data.x], axis=1))


def test_one_mask_keeps_every_column_aligned(data):
    columns = ["poisson", "x", "g", "o", "time", "w", "f", "site"]
    for row, column in enumerate(columns):
        data[column] = data[column].where(data.index != 10 * row)
    roles = {"offset": "o", "exposure": "time", "var_weights": "w", "freq_weights": "f"}
    oracle = pooled("poisson ~ x + g", data.dropna(), "poisson", **roles)
    for given in (roles, {role: data[name].to_numpy() for role, name in roles.items()}):
        results = DistributedGLM.from_formula(
            "poisson ~ x + g", data, "poisson", partitions="site", **given
        ).fit(method="mle")
        assert_same(results, oracle, 1e-7)
        assert list(results.partitions.label) == [0, 1, 2, 3, 4, 5, "(no label)"]
        assert "Rows dropped for missing values: 8." in str(results.summary())
        assert results.fittedvalues.index.equals(oracle.fittedvalues.index)
    with pytest.raises(DataError, match=r"'x' has a missing value in row 10.*missing='drop'"):
        DistributedGLM.from_formula("gaussian ~ x", data, missing="raise")


def test_bad_arrays(data):
    x = sm.add_constant(data[["x", "z"]])
    with pytest.raises(DataError, match=r"'z' has an infinite value in row 5 of partition"):
        DistributedGLM(
            data.gaussian, x.assign(z=x.z.where(x.index != 5, np.inf)), partitions=data.site
        )
    with pytest.raises(DataError, match="'g' must be numeric"):
        DistributedGLM(data.gaussian, data[["x", "g"]])
    with pytest.raises(DataError, match="endog needs one value for each"):
        DistributedGLM(data.gaussian[:9], x)
    with pytest.raises(DataError, match="index of endog"):
        DistributedGLM(data.gaussian[::-1], x)
    with pytest.raises(OptionError, match="names a column"):
        DistributedGLM(data.gaussian, x, partitions="site")
    with pytest.raises(DataError, match="No rows are left"):
        DistributedGLM(data.gaussian, x, var_weights=np.zeros(len(x))).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lasso"}, "method must be one of"),
        ({"rounds": 0}, "rounds must be"),
        ({"rounds": 1.5}, "rounds must be"),
        ({"alpha": -1}, "alpha must be"),
        ({"alpha": "aic"}, "alpha must be"),
        ({"L1_wt": 2}, "L1_wt must be"),
        ({"ridge": float("nan")}, "ridge must be"),
        ({"scale": 0}, "scale must be positive"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"seed": None}, "seed must be"),
        ({"adaptive": "yes"}, "adaptive must be True or False"),
        ({"votes": 2}, "only to method='vote'"),
        ({"method": "vote", "votes": 6}, "never be exceeded"),
        ({"method": "vote", "rounds": 2}, "takes one round"),
        ({"method": "vote", "cov_type": "HC0"}, "no inference"),
        ({"method": "vote", "varying": ["x"]}, "varying cannot apply"),
        ({"method": "meta", "alpha": 0.1}, "fits none"),
        ({"method": "mle", "adaptive": True}, "fits none"),
        ({"method": "mle", "rounds": 3}, "until it converges"),
        ({"method": "mle", "ridge": 0.1}, "makes none"),
        ({"method": "mle", "scale": "partition"}, "one dispersion"),
        ({"varying": ["w"]}, "not a term of the model"),
        ({"varying": ["Intercept", "x"]}, "nothing to combine"),
        ({"cov_type": "HC4"}, "cov_type must be one of"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_kwds": {"groups": "site"}}, "takes none"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(data, options, message):
    model = DistributedGLM.from_formula("poisson ~ x", data, "poisson", partitions="site")
    with pytest.raises(OptionError, match=message):
        model.fit(**options)


def test_a_partition_too_small_for_its_own_dispersion(data):
    model = DistributedGLM.from_formula("gaussian ~ x", {"big": data[1:], "tiny": data[:1]})
    with pytest.raises(DataError, match=r"Partition 'tiny'.*scale=None"):
        model.fit(scale="partition")
