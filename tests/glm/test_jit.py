"""The cache of compiled kernels."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np
from modac.lasso.kernels import drift
assert drift(np.ones(2), np.zeros(2)) == 1
"""


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_is_made_anew(ending, tmp_path):
    def run():
        env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, "-c", SCRIPT], env=env, check=True)

    run()
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(b"")
    run()
    assert file.stat().st_size
