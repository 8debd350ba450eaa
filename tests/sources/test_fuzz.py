"""A few seeds of each fuzzer. `tests.sources.fuzz` says how to run more."""

import pytest

from tests.sources import fuzz

SEEDS = range(70)


@pytest.mark.parametrize("case", fuzz.CASES)
def test_the_right_answer_or_a_clear_error(case, tmp_path):
    share = sum(fuzz.is_read(case, seed, tmp_path) for seed in SEEDS) / len(SEEDS)
    assert 0 < share < 0.5 if case.startswith("damaged") else share > 0.9
