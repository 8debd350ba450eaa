"""The defaults of a fit. This file imports nothing, so that ``modac --help`` can show them."""

from typing import Any

DEFAULTS: dict[str, Any] = {
    "method": "modac",
    "rounds": "auto",
    "votes": None,
    "unshrink": False,
    "alpha": "auto",
    "L1_wt": 1.0,
    "adaptive": False,
    "ridge": 0.0,
    "scale": None,
    "cov_type": "nonrobust",
    "cov_kwds": None,
    "use_t": False,
    "curvature": False,
    "min_group": 5,
    "sample_rows": 100_000,
    "seed": 0,
}
