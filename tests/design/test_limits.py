"""A limit is checked before the work that it guards."""

import numpy as np
import pandas as pd
import patsy
import pytest

from modac import DistributedGLM, sites
from modac.design import limits
from modac.design.factor import Coding
from modac.design.formula.parsing import parse
from modac.design.functions.transforms import Spline
from modac.errors import DataError, FormulaError, ModacError

N = np.arange(12_000)
ROWS = pd.DataFrame({"y": N * 1.0, "x": np.sin(N), "z": np.cos(N), "g": N % 4999, "h": N % 13})


@pytest.mark.parametrize("terms", ["C(g, Sum) * C(h)", "C(g):x + C(g):z + x:z + np.exp(x)"])
def test_columns_are_counted_before_any_contrast_is_built(terms, monkeypatch):
    monkeypatch.setattr(Coding, "of", lambda *_: pytest.fail("a contrast was built"))
    with pytest.raises(DataError, match="limit is 10,000"):
        DistributedGLM.from_formula(f"y ~ {terms}", ROWS)
    with pytest.raises(DataError, match="limit is 10,000"):
        sites.plan(f"y ~ {terms}", levels={"g": range(4999), "h": range(13)})


@pytest.mark.parametrize(
    "terms", ["g * h", "0 + g:h + k", "x:g + z:g:h + bs(z, df=4) * g", "g:h + h:C(k) + g:C(k)"]
)
def test_the_count_of_columns_is_patsys(data, terms, monkeypatch):
    width = patsy.dmatrix(terms, data).shape[1]
    monkeypatch.setattr(limits, "MAX_COLUMNS", width)
    DistributedGLM.from_formula(f"gaussian ~ {terms}", data)
    monkeypatch.setattr(limits, "MAX_COLUMNS", width - 1)
    with pytest.raises(DataError, match=f"at least {width} columns"):
        DistributedGLM.from_formula(f"gaussian ~ {terms}", data)


@pytest.mark.parametrize(
    "terms",
    [
        *("bs(x, df=20000)", "cr(x, df=10**9)", "ns(x, 20000)", "bs(x, knots=[0], degree=10**6)"),
        *("bs(x, df=101):bs(z, df=101)", "te(bs(x, df=101), bs(z, df=101))"),
    ],
)
def test_a_spline_is_not_built_for_all_rows_of_a_design_that_is_too_wide(terms, monkeypatch):
    basis = Spline._basis

    def of_few_rows(self, x, state):
        assert len(x) < 100 or terms.startswith("te")
        return basis(self, x, state)

    monkeypatch.setattr(Spline, "_basis", of_few_rows)
    with pytest.raises(ModacError, match="limit is 10,000"):
        DistributedGLM.from_formula(f"y ~ {terms}", ROWS[:500])


@pytest.mark.parametrize(("count", "form"), [(141, "({})**2"), (14, "{}"), (30, "({})**1_0")])
def test_too_many_terms_are_refused_in_plain_words(count, form):
    names = (" + " if "**" in form else " * ").join(f"v{j}" for j in range(count))
    with pytest.raises(FormulaError, match=r"^The formula expands to more than 10,000.*2'\.$"):
        parse("y ~ " + form.format(names))
