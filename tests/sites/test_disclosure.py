import numpy as np
import pandas as pd
import pytest

from modac import sites
from modac.cli import main
from modac.errors import DisclosureError, DisclosureWarning

LEVELS = {"g": ["a", "b", "c"]}


def first(data, count):
    return data.index < count


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, few: d.assign(g=np.where(few, "c", d.g.replace("c", "a"))), "level 'c' of 'g'"),
        (lambda d, few: d.assign(g=np.where(few, "a", d.g.replace("a", "b"))), "level 'a' of 'g'"),
        (lambda d, few: d.assign(binomial=1 * few), "'binomial'"),
        (lambda d, few: d.assign(binomial=1 * ~few), "'binomial'"),
        (lambda d, few: d.assign(z=1 * ~few), "column 'z'"),
        (lambda d, few: d.assign(z=1 + few), "column 'z'"),
        (lambda d, few: d.assign(z=d.z * few), "column 'z'"),
    ],
)
def test_what_is_seen_once_or_twice_is_refused(data, change, message, count):
    formula = "binomial ~ x + z + g"
    plan, rows = (
        sites.plan(formula, family="binomial", levels=LEVELS),
        change(data, first(data, count)),
    )
    for release in (
        lambda **k: sites.site(plan, rows, name="a", **k),
        lambda **k: sites.scan(formula, rows, name="a", **k),
    ):
        with pytest.raises(DisclosureError, match=f"{message}.*Merge.*--min-count"):
            release()
        assert release(min_count=1) is not None
    assert sites.scan(formula, change(data, first(data, 3)), name="a").site == "a"


def test_only_the_rows_that_are_used_count(data):
    plan = sites.plan("gaussian ~ x + g", levels=LEVELS, var_weights="w")
    hidden = (data.g == "c") & (data.groupby("g").cumcount() >= 2)
    for rows in (data.assign(x=data.x.mask(hidden)), data.assign(w=data.w.mask(hidden, 0))):
        with pytest.raises(DisclosureError, match="level 'c' of 'g'"):
            sites.site(plan, rows, name="a")


def test_a_formula_cannot_single_out_a_row(data):
    data["id"] = data.index
    for term in ("I(id == 17)", "I((id == 17) * x)", "I(((id == 17) | (id == 18)) * x)"):
        with pytest.raises(DisclosureError, match="fewer than 3 rows"):
            sites.site(sites.plan(f"gaussian ~ {term}"), data, name="a")


def test_few_events_among_counts(data):
    data["wins"] = 2 * first(data, 1)
    with pytest.raises(DisclosureError, match=r"outcome.*'wins \+ losses'"):
        sites.site(sites.plan("wins + losses ~ x", family="binomial"), data, name="a")


def test_too_many_coefficients_and_nothing_is_written(data, tmp_path, capsys):
    data[:12].to_csv(tmp_path / "a.csv")
    plan, out = tmp_path / "plan.json", tmp_path / "out.json"
    sites.plan("gaussian ~ x + z + w").save(plan)
    for command in (["site", str(plan)], ["scan", "gaussian ~ x + z + w"]):
        arguments = [*command, str(tmp_path / "a.csv"), "-o", str(out)]
        assert main(arguments) == 2
        assert "4 coefficients for 12 rows, more than 0.33" in capsys.readouterr().err
        assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "plan.json"]
        assert main([*arguments, "--max-ratio", "0.34"]) == 0
        out.unlink()


@pytest.mark.parametrize(("level", "named"), [("c", r"g\[c\]"), ("a", r"C\(g, Sum\)\[a\]")])
def test_small_cells_warn_or_under_strict_refuse(data, level, named):
    data["binomial"] = data.binomial.where(data.g != level, 1 * (data.groupby("g").cumcount() < 2))
    plan = sites.plan(
        f"binomial ~ {'g' if level == 'c' else 'C(g, Sum)'}", family="binomial", levels=LEVELS
    )
    with pytest.warns(DisclosureWarning, match=f"'binomial by {named}'"):
        sites.site(plan, data, name="a")
    with pytest.raises(DisclosureError, match=f"binomial by {named}"):
        sites.site(plan, data, name="a", strict=True)


def test_sketch_groups_obey_the_sites_count_whatever_the_plan_says(data):
    plan = sites.plan("poisson ~ x", family="poisson", curvature=True, min_group=3)
    assert sites.site(plan, data, name="a", min_count=30)._sums.sketch.groups[0].rows.min() >= 30


@pytest.mark.parametrize("tied", [False, True])
def test_no_extreme_value_is_sent_unasked(data, tied, tmp_path):
    if tied:
        data["z"] = data.z.clip(1.3141, 2.7182)
    with pytest.raises(DisclosureError, match=r"bs\(z, df=5\).*lower_bound=.*--allow-extremes"):
        sites.scan("gaussian ~ bs(z, df=5)", data, name="a")
    sites.scan("gaussian ~ bs(z, df=5, lower_bound=0, upper_bound=4)", data, name="a").save(
        tmp_path / "a.json"
    )
    (bands,) = (item.build() for item in sites.Scan.load(tmp_path / "a.json")._document.transforms)
    assert data.z.min() < bands.values.min() < bands.values.max() < data.z.max()
    assert bands.counts.min() >= 5
    assert bands.counts.sum() == len(data)

    asked = sites.scan("gaussian ~ bs(z, df=5)", data, name="a", allow_extremes=True)
    assert "smallest and largest value" in repr(asked)
    plan = sites.plan(asked.formula, [asked])
    assert sites.site(plan, data, name="a").nobs == len(data)


def test_a_summary_does_not_grow_with_the_rows(data, tmp_path):
    plan, sizes = sites.plan("gaussian ~ x + g", levels=LEVELS, alpha=0.1), []
    for rows in (data, pd.concat([data] * 30)):
        sites.site(plan, rows, name="a").save(tmp_path / "a.json")
        sizes.append((tmp_path / "a.json").stat().st_size)
    assert sizes[1] < 1.05 * sizes[0] < 8000


def test_rows_that_several_columns_or_a_cluster_single_out(data):
    data = data.assign(top=data.x == data.x.max(), tiny=np.where(first(data, 1), 1, 1e-12))
    for plan in (
        sites.plan(f"gaussian ~ x + I(x * (x < {data.x.max() - 1e-9}))"),
        sites.plan("gaussian ~ x", var_weights="tiny"),
        sites.plan("gaussian ~ x", cov_type="cluster", cov_kwds={"groups": "top"}),
    ):
        with pytest.warns(DisclosureWarning, match="can be worked out"):
            sites.site(plan, data, name="a")
        with pytest.raises(DisclosureError, match="can be worked out"):
            sites.site(plan, data, name="a", strict=True)


def test_a_scan_checks_what_its_transforms_sum_and_the_complete_rows(data):
    with pytest.raises(DisclosureError, match="fewer than 3 rows"):
        sites.scan(f"gaussian ~ center(z * (x > {data.x.max() - 1e-9}))", data, name="a")
    with pytest.raises(DisclosureError, match="for 5 rows"):
        sites.scan("gaussian ~ x + z", data.assign(x=data.x[:5]), name="a")
    unused = data.assign(g=pd.Categorical(data.g, ["a", "b", "c", "unused"]))
    assert "'unused'" in repr(sites.scan("gaussian ~ g", unused, name="a"))
