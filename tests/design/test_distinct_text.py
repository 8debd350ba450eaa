"""The distinct cells of a long column of text, against pandas' own."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from modac.design.columns.distinct import DistinctColumns, cells_at

ROWS = 40_000
# Cells that differ only in their length, in their last byte, or in the order of their words.
WORDS = [None, "", "\0", "a", "a\0", "é", "aaaaaaaabbbbbbbb", "bbbbbbbbaaaaaaaa"]
WORDS += ["x" * length + last for length in range(26) for last in "xy"]


@pytest.mark.parametrize("dtype", ["string[pyarrow]", pd.ArrowDtype(pa.string()), object], ids=str)
def test_cells_are_told_apart_exactly(dtype):
    drawn = np.random.default_rng(0).integers(len(WORDS), size=ROWS)
    whole = pd.Series(np.array(WORDS, dtype=object)[drawn], dtype=dtype)
    column = pd.concat([whole[3:1000], whole[:0], whole[1005:]])
    found = DistinctColumns(column.to_frame("word")).search("word")
    expected = pd.factorize(np.concatenate([drawn[3:1000], drawn[1005:]]))[0]
    np.testing.assert_array_equal(found.places, expected)
    cells = column.take(found.first).reset_index(drop=True)
    pd.testing.assert_series_equal(cells_at(column, found.first), cells)


def test_objects_that_are_not_all_text_are_not_compared():
    column = pd.Series(["a", 1, True] * ROWS, dtype=object)
    assert DistinctColumns(column.to_frame("mixed")).search("mixed") is None


@pytest.mark.parametrize("objects", [100, ROWS])
def test_equal_text_in_different_objects_is_one_value(objects):
    made = np.array([f"word {k % 7}" for k in range(objects)], dtype=object)
    column = pd.Series(np.resize(made, 2 * ROWS), dtype=object)[::2]
    found = DistinctColumns(column.to_frame("word")).search("word")
    np.testing.assert_array_equal(found.places, pd.factorize(column)[0])
