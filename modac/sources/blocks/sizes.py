"""How many rows are read, encoded or shown to the lasso at once."""

# A partition's dense matrix, the lasso's copy of it and the folds' working vectors hold this many
# numbers, which is 128 MB.
BLOCK_CELLS = 2**24
# The folds' working vectors take as much room as so many columns.
_WORKING_COLUMNS = 60


def block_rows(p: int) -> int:
    """The most rows of p columns that the lasso sees. It needs several for each column."""
    return max(BLOCK_CELLS // (2 * p + _WORKING_COLUMNS), 10 * p)


def frame_rows(p: int) -> int:
    """How many rows are read at once. More would cost memory, and fewer the interpreter's time."""
    return -(-block_rows(p) // 2)


def read_rows(columns: int) -> int:
    """A whole number of such frames. In a narrow table, pandas' cost for each would dominate."""
    return frame_rows(columns) * (5 if columns < 10 else 2 if columns < 30 else 1)
