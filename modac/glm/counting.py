"""Count the rows that are equal, where few differ: registries, claims and logs are often so."""

import itertools
from dataclasses import replace

import numpy as np

from modac.glm.rows import Rows
from modac.numerics.equal_rows import equal_rows, equal_values


def counted(rows: Rows, limit: int) -> Rows | None:
    """The distinct rows, each with the number of its copies; None if over `limit` differ.

    Rows that differ in their weight or trials stay apart. Their clusters are not kept.
    """
    if not len(rows):
        return None
    single = replace(rows, clusters=(), partition=None)
    if rows.copies is not None:  # rows that were counted before are compared as single ones
        freq = None if rows.freq is None else rows.freq / rows.copies
        single = replace(single, weights=rows.weights / rows.copies, freq=freq)
    vectors = (single.y, single.offset, single.weights, single.freq, single.trials)
    codes = []
    for column in itertools.chain(rows.x.telling_columns(), vectors):
        if column is None or (column == column[0]).all():
            continue
        if (values := equal_values(column, limit)) is None:
            return None
        codes.append((values.places, len(values.first)))
    if (found := equal_rows(codes, len(rows), limit)) is None:
        return None
    copies = np.bincount(found.places, rows.copies).astype(float)
    return single.take(found.first).times(copies)
