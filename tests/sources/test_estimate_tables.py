"""Files of estimates, as R, Stata and spreadsheets save them."""

import gzip
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from modac import ConfidenceDensity, combine
from modac.errors import DataError, FormatError

FROM_R = Path(__file__).parents[1] / "reference" / "estimates"
TABLE = pd.read_csv(FROM_R / "cbind.csv", index_col=0)


def loaded(folder, text, name="north.csv"):
    (folder / name).write_text(text)
    return ConfidenceDensity.load(folder / name)


def assert_is_the_table(density):
    assert density.names == list(TABLE.index)
    assert_allclose(density.mean, TABLE.estimate)
    assert_allclose(density.cov, TABLE.iloc[:, 1:], 1e-6)


@pytest.mark.parametrize("name", ["data.frame.csv", "term.csv", "summary.csv", "table.txt"])
def test_as_r_saves_them(name):
    assert_is_the_table(ConfidenceDensity.load(FROM_R / name))


def test_as_a_spreadsheet_saves_them(tmp_path):
    with pd.ExcelWriter(tmp_path / "north.xlsx") as book:
        pd.DataFrame([["Sent on Monday"]]).to_excel(book, sheet_name="notes")
        TABLE.to_excel(book, sheet_name="fit", startrow=2, startcol=1)
    assert_is_the_table(ConfidenceDensity.load(tmp_path / "north.xlsx"))
    moved = TABLE.reset_index(names="term").assign(note="see page 2").iloc[:, ::-1]
    assert_is_the_table(loaded(tmp_path, moved.to_csv(index=False)))
    text = TABLE.to_csv(sep=";", decimal=",", lineterminator=";;\n")
    assert_is_the_table(loaded(tmp_path, f"sep=;\n{text};;;;\n"))
    (tmp_path / "north.csv.gz").write_bytes(gzip.compress(text.encode()))
    assert_is_the_table(ConfidenceDensity.load(tmp_path / "north.csv.gz"))


STATA = {
    "a listing": """r[4,5]
                   b    y:1b.g     y:2.g   y:2.g#c.x   y:_cons
   y:1b.g          0         0
    y:2.g         .5         0       .25
y:2.g#c.x         -1         0       -.1           1
  y:_cons          2         0       .05          .2         4
""",
    "a column for the equation": """,,b,1b.g,2.g,2.g#c.x,_cons
y,1b.g,0,0,0,0,0
y,2.g,.5,0,.25,-.1,.05
y,2.g#c.x,-1,0,-.1,1,.2
y,_cons,2,0,.05,.2,4
""",
    "cells as formulas": """="",="b",="2.g",="2.g#c.x",="_cons"
="2.g",="0.5",="0.25",="",=""
="2.g#c.x",="-1",="-0.1",="1",=""
="_cons",="2",="0.05",="0.2",="4"
""",
}


@pytest.mark.parametrize("style", STATA)
def test_statas_names_and_triangle_combine_with_patsys(style, tmp_path):
    names, mean = ["C(g)[T.2]", "C(g)[T.2]:x", "Intercept"], [0.5, -1, 2]
    cov = np.array([[0.25, -0.1, 0.05], [-0.1, 1, 0.2], [0.05, 0.2, 4]])
    own = ConfidenceDensity.from_estimate(mean, cov, names=names, label="south")
    results = combine([own, loaded(tmp_path, STATA[style], "north.txt")])
    assert_allclose(results.params[names], mean)
    assert_allclose(results.cov_params(), cov / 2)


@pytest.mark.parametrize(
    "text",
    [
        '"","Estimate","Std. Error","z value","Pr(>|z|)"\n"x",1.5,0.5,3,0.003\n',
        '"","term","estimate","std.error","conf.low","conf.high"\n"1","x",1.5,0.5,0.5,2.5\n',
        "term,se,log odds ratio\nx,0.5,1.5\n",
    ],
)
def test_one_coefficient_with_its_statistics(text, tmp_path):
    density = loaded(tmp_path, text)
    assert (dict(density.mean), density.cov.iloc[0, 0]) == ({"x": 1.5}, 0.25)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",estimate,x,z\nx,1,1,0\n", "one row for each"),
        (",estimate,a,b\na,1,1,\nb,1,,1\n", "between 'a', 'b'"),
        (",estimate,se,a\na,1,3,1\n", "not the root of its variance"),
        ("\testimate\ta\na\t0.5\t1,234\n", "decimals or thousands"),
        (",estimate,a,a\na,1,1,0\na,1,0,1\n", "one row for each"),
    ],
)
def test_what_could_be_misread_is_refused(text, message, tmp_path):
    with pytest.raises(FormatError, match=message):
        loaded(tmp_path, text)


def test_a_triangle_serves_in_python_too():
    density = ConfidenceDensity.from_estimate([1, 2], [[1, np.nan], [0.5, 2]])
    assert_allclose(density.cov, [[1, 0.5], [0.5, 2]])
    with pytest.raises(DataError, match="not symmetric"):
        ConfidenceDensity.from_estimate([1, 2], [[1, 0], [0.5, 2]])


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("a.csv", b"se,0.5,1\n"),
        ("a.csv", b"1,2,"),
        ("a.jsonl", b'{"y":1}\n'),
        ("a.parquet", b"PAR1"),
    ],
)
def test_a_file_of_data_is_refused_without_being_read(name, line, tmp_path):
    (tmp_path / name).write_bytes(line * (2**25 // len(line)))
    tracemalloc.start()
    try:
        with pytest.raises(FormatError, match="one row for each coefficient"):
            ConfidenceDensity.load(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()
