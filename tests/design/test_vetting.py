"""A formula from someone else is checked before any of it runs."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from modac import DistributedGLM, sites
from modac.design.expressions import expression
from modac.design.formula import allow_list as vetting
from modac.errors import FormatError, FormulaError, ModacError
from modac.storage import files

REFUSED = [
    "open('marker', 'w')",
    "I(__import__('os').getcwd())",
    "I(x.__class__)",
    "x.to_csv('marker')",
    "np.load('marker')",
    "np.lib.npyio.load(x)",
    "np.log(x, z)",
    "np.log(x, out=z)",
    "I((lambda: x)())",
    "I([v for v in x])",
    "I(x[0])",
    "I(f'{x}')",
    "I((v := x))",
    "I(x if z else z)",
    "I(x @ z)",
    "I(x << 99)",
    "I(*x)",
    "C(g, **{})",
    "C(g, open('marker', 'w'))",
    "C(g, Treatment(open('marker', 'w')))",
    "C(g, levels=[open('marker', 'w')])",
    "Q(g)",
    "eval('x')",
    "te(x, z)",
    "bs(x, df=10000000)",
    "bs(x, df=10**9)",
    "bs(x, 5, None, 99999)",
    "I(" + "-" * 40 + "x)",
    "I(__builtins__)",
]


@pytest.fixture
def nothing_runs(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(expression.Expression, "_run", lambda *_: pytest.fail("evaluated"))


def forged(term):
    """A plan whose author went round `plan`, with a correct checksum."""
    sites.plan("gaussian ~ z + placeholder").save("plan.json")
    document = json.loads(
        Path("plan.json").read_text().replace("placeholder", json.dumps(term)[1:-1])
    )
    document["model"]["design"]["columns"] = ["gaussian", "x", "z", "g"]
    document["model"]["design"]["restricted"] = False
    Path("plan.json").write_text(json.dumps(document | {"checksum": files.checksum(document)}))
    return "plan.json"


@pytest.mark.parametrize("term", REFUSED)
def test_anything_else_is_refused_before_any_of_it_runs(term, data, nothing_runs):
    formula = f"gaussian ~ log(z) + {term}"
    for attempt in (lambda: sites.plan(formula), lambda: sites.scan(formula, data, name="a")):
        with pytest.raises(FormulaError, match="may use only columns, literals"):
            attempt()
    with pytest.raises(FormatError, match=r"plan\.json: "):
        sites.site(forged(term), data, name="a")
    assert not Path("marker").exists()


@pytest.mark.parametrize(
    "term",
    [
        "I(x + 9**9**9**9)",
        "I(g * 1000000000)",
        "I('a' * 1000000000 + g)",
        "I('%01000000000d' % x)",
        "I(k * 2**2**2**2**2**2)",
    ],
)
def test_allowed_arithmetic_cannot_run_away(term, data):
    with pytest.raises(ModacError):
        sites.site(
            sites.plan(f"gaussian ~ {term}", [sites.scan(f"gaussian ~ {term}", data, name="a")]),
            data,
            name="a",
        )


def test_designs_past_the_limits_are_refused(nothing_runs):
    names = [f"v{j}" for j in range(30)]
    with pytest.raises(ModacError, match="10,000"):
        sites.plan("y ~ " + "*".join(names))
    with pytest.raises(ModacError, match="10,000"):
        sites.plan("y ~ " + ":".join(names), levels=dict.fromkeys(names, ("a", "b")))
    with pytest.raises(ModacError, match="nested too deeply"):
        sites.plan("y ~ " + ":".join(["x"] * 5000))


ATOMS = st.sampled_from(["x", "z", "k", "2", "0.5", "np.pi"])
ALLOWED = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds(
            "{}({})".format, st.sampled_from(["np.tanh", "abs", "cos", "-", "np.square"]), inner
        )
        | st.builds("np.where({} > {}, {}, 1)".format, inner, inner, inner)
    ),
    max_leaves=5,
)


@given(ALLOWED)
def test_an_allowed_expression_means_what_it_means_in_memory(data_for_properties, code):
    formula = f"gaussian ~ I(w + {code})"
    expected = DistributedGLM.from_formula(formula, data_for_properties).fit()
    assert_allclose(
        sites.site(sites.plan(formula), data_for_properties, name="a").mean,
        expected.params,
        rtol=1e-7,
    )


@given(
    ALLOWED,
    st.sampled_from(REFUSED),
    st.sampled_from(
        ["I({} + {})", "np.maximum({}, {})", "C({} > {})", "center({} * -{})", "bs({}, df={})"]
    ),
)
def test_a_refused_part_is_found_at_any_depth(code, refused, around):
    with pytest.raises(FormulaError):
        vetting.vet(around.format(code, refused))


@pytest.fixture(scope="module")
def data_for_properties():
    from tests import datasets

    return datasets.mixed(100)


def test_the_documented_list_is_the_real_one():
    page = (Path(__file__).parents[2] / "docs" / "sites.md").read_text(encoding="utf-8")
    section = page.split("## What a plan's formula may use")[1].split("\n## ")[0]
    assert [
        name for name in (*vetting.FUNCTIONS, *vetting.NUMPY) if f"`{name}`" not in section
    ] == []
