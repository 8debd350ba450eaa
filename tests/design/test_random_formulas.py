"""Any formula gives the columns that R's rules give, or a ModacError."""

import contextlib
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose

from modac import sites
from modac.design.formula.parsing import parse, parse_stored
from modac.errors import FormulaError, ModacError
from tests.design.helpers import response_and_matrix
from tests.design.random_formulas import Generator, random_rows

pytestmark = pytest.mark.filterwarnings("ignore::modac.errors.ModacWarning")
ROWS = random_rows()


def in_one_order(x):
    return x[:, np.lexsort(np.round(x, 6))]


def check_meaning(seed):
    text, y, x = Generator(random.Random(seed), ROWS).formula()
    found_y, found_x = response_and_matrix(text, ROWS)
    assert_allclose(found_y, y, err_msg=text)
    assert_allclose(in_one_order(found_x[:, 1:]), in_one_order(x), err_msg=text)
    # What is stored needs no further rewriting.
    formula = parse(text)
    assert parse_stored(formula.text) == parse(formula.text) == formula


def check_damage(seed):
    text = Generator(random.Random(seed), ROWS).damaged()
    for build in (lambda: response_and_matrix(text, ROWS), lambda: sites.plan(text)):
        with contextlib.suppress(ModacError):
            build()


def test_random_formulas_mean_what_they_mean_in_r():
    for seed in range(40):
        check_meaning(seed)


def test_damaged_formulas_raise_only_modacs_errors():
    for seed in range(200):
        check_damage(seed)


@pytest.mark.parametrize(
    "text",
    [
        "x ~ " + "(" * 5000 + "p" + ")" * 5000,
        "x ~ I(" + "!" * 5000 + "p)",
        "x ~ I(" + " & ".join(["x > 0"] * 1000) + ")",
        " - ".join(["x"] * 5000) + " ~ p",
        "x ~ " + '"\\' * 50_000,
        "x ~ " + "x." * 5000 + "x",
    ],
    ids=range(6),
)
def test_a_huge_formula_is_refused(text):
    with pytest.raises(FormulaError):
        response_and_matrix(text, ROWS)
