"""Every product of the design matrix, in every way of holding it, against NumPy's on the array."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from modac.numerics.codes import Codes, GroupTotals
from modac.numerics.lookup import Lookup
from modac.numerics.matrix import RowMatrix
from modac.numerics.within import WithinSums

SEEDS = st.integers(0, 10**6)


def random_matrix(rng, n=60, width=14):
    """A matrix whose columns are dealt at random to its numbers and to three lookups."""
    owners = rng.choice(4, width, p=rng.dirichlet(np.ones(4)))
    x, lookups = rng.normal(5, 1, (n, width)) * (owners == 0), []
    numbers = np.ascontiguousarray(x[:, owners == 0])
    for k in sorted(set(owners) - {0}):
        size, share = rng.integers(1, 9), rng.choice([0.3, 1.0])
        table = rng.normal(5, 1, (size, width)) * (rng.random((size, width)) < share)
        table, codes = table * (owners == k), rng.integers(size, size=n)
        scale = rng.normal(size=n) if k == 3 else None
        lookups.append(Lookup.of(codes, table, owners == k, scale))
        x += table[codes] * (1.0 if scale is None else scale[:, None])
    return RowMatrix(numbers, np.flatnonzero(owners == 0), width, tuple(lookups)), x


def random_groups(rng, n, count=5):
    labels = rng.integers(count, size=n)
    groups = Codes.of_keys(labels.astype(np.uint64))
    return groups, 1.0 * (groups.keys[:, None] == labels)


@given(SEEDS)
def test_products_are_those_of_the_array(seed):
    rng = np.random.default_rng(seed)
    matrix, x = random_matrix(rng)
    (n, p), (groups, member) = x.shape, random_groups(rng, len(x))
    coef, w, center = rng.normal(size=(p, 3)), rng.normal(size=n), rng.normal(5, 1, p)
    z, close = x - center, {"rtol": 1e-10, "atol": 1e-9}
    assert_allclose(pickle.loads(pickle.dumps(matrix)).dense(), x, **close)
    assert_allclose(matrix @ coef, x @ coef, **close)
    assert_allclose(matrix @ coef[:, 0], x @ coef[:, 0], **close)
    assert_allclose(matrix.squared_lengths(coef), np.square(x @ coef).sum(axis=1), **close)
    assert_allclose(matrix.rmatvec(w, center), w @ z, **close)
    assert_allclose(matrix.gram(w, center), z.T @ (z * w[:, None]), **close)
    assert_allclose(matrix.gram(w), x.T @ (x * w[:, None]), **close)
    assert_allclose(matrix.sums_by(groups, w, center), (member * w) @ z, **close)
    values = rng.normal(size=(2, n))
    by_run = [values[:, run] @ z[run] for run in (slice(7), slice(7, 7), slice(7, n))]
    assert_allclose(matrix.sums_by_run(np.array([7, 7, n]), values, center), by_run, **close)


@given(SEEDS)
def test_derived_matrices_are_those_of_the_array(seed):
    rng = np.random.default_rng(seed)
    (matrix, x), (other, y) = random_matrix(rng), random_matrix(rng)
    (n, p), (groups, member) = x.shape, random_groups(rng, len(x))
    mask, rows, shift = rng.random(p) < 0.6, rng.integers(n, size=4), rng.normal(size=(5, p))
    mixing = rng.normal(size=(p, 6)) * (rng.random((p, 6)) < 0.15)
    cases = [
        (matrix.take(rows), x[rows]),
        (matrix.take(slice(5, 50)), x[5:50]),
        (matrix.take(x[:, 0] > 99), x[:0]),
        (matrix.select(mask), x[:, mask]),
        (matrix.times(mixing), x @ mixing),
        (matrix.beside(other), np.hstack([x, y])),
        (matrix.minus(groups, shift), x - member.T @ shift[: len(member)]),
        (RowMatrix.stack([matrix, other.take(rows), matrix]), np.vstack([x, y[rows], x])),
    ]
    for found, expected in cases:
        w, center = rng.random(len(expected)), rng.normal(size=expected.shape[1])
        assert_allclose(found.dense(), expected, atol=1e-12)
        z = expected - center
        assert_allclose(found.gram(w, center), z.T @ (z * w[:, None]), rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("width", [1, 3, 20])
@pytest.mark.parametrize("looked_up", [False, True])
def test_centring_keeps_the_digits_of_a_raw_year(width, looked_up):
    rng = np.random.default_rng(0)
    table, codes = 1e8 + rng.normal(size=(50, width)), rng.integers(50, size=3000)
    x, w = table[codes], rng.random(3000)
    lookup = Lookup.of(codes, table, np.ones(width, dtype=bool))
    matrix = RowMatrix(x[:, :0].copy(), np.arange(0), width, (lookup,))
    z = x - x.mean(axis=0)
    found = (matrix if looked_up else RowMatrix.of(x)).gram(w, x.mean(axis=0))
    assert_allclose(found, z.T @ (z * w[:, None]), rtol=1e-9)


@given(SEEDS, st.integers(1, 6))
def test_sums_within_groups_do_not_depend_on_the_blocks(seed, count):
    rng = np.random.default_rng(seed)
    matrix, x = random_matrix(rng)
    groups, member = random_groups(rng, len(x))
    w, r = rng.random(len(x)), rng.normal(size=len(x))
    blocks = np.array_split(np.arange(len(x)), count)
    parts = [WithinSums.of(matrix.take(b), groups.take(b), w[b], r[b]) for b in blocks]
    found = sum(parts[1:], parts[0]).merged()
    z = x - member.T @ ((member * w) @ x / (member @ w)[:, None])
    assert_allclose(found.gram, z.T @ (z * w[:, None]), atol=1e-9)
    assert_allclose(found.score, r @ z, atol=1e-9)
    totals = [GroupTotals.of(g.keys, g.sums(x[b])) for b in blocks for g in [groups.take(b)]]
    assert_allclose(sum(totals[1:], totals[0]).sums, member @ x)


def test_numbers_that_differ_far_more_between_groups_keep_their_digits():
    rng = np.random.default_rng(0)
    (groups, member), small = random_groups(rng, 500), rng.integers(-9, 9, (500, 1))
    matrix, ones = RowMatrix.of(small + 2.0**30 * groups.codes[:, None]), np.ones(500)
    halves = [
        WithinSums.of(matrix.take(b), groups.take(b), ones[b], ones[b])
        for b in (slice(250), slice(250, 500))
    ]
    z = small - member.T @ (member @ small / member.sum(axis=1, keepdims=True))
    assert_allclose((halves[0] + halves[1]).merged().gram, z.T @ z, rtol=1e-7)
