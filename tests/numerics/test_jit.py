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


def test_the_kernels_also_run_with_compilation_turned_off():
    script = """
import modac, numpy as np, statsmodels.api as sm
data, _ = modac.simulate(300, 2, nonzeros=1)
model = modac.DistributedGLM.from_formula("y ~ x1 + x2", data, "binomial", partitions=2)
expected = sm.Logit.from_formula("y ~ x1 + x2", data).fit(disp=False)
assert np.allclose(model.fit().params, expected.params, atol=1e-5)
assert np.allclose(model.fit(rounds=1).params, expected.params, atol=0.2)
"""
    subprocess.run(
        [sys.executable, "-c", script], env={**os.environ, "NUMBA_DISABLE_JIT": "1"}, check=True
    )
