"""Inference for generalized linear models on data that lie in pieces."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from modac import errors, sites
    from modac.combiner import combine
    from modac.density import ConfidenceDensity
    from modac.model import DistributedGLM
    from modac.publication import regression_table
    from modac.results import DistributedGLMResults
    from modac.simulation import simulate

__version__ = "0.2.0"
__all__ = [
    "ConfidenceDensity",
    "DistributedGLM",
    "DistributedGLMResults",
    "combine",
    "errors",
    "regression_table",
    "simulate",
    "sites",
]

_HOMES = {
    "ConfidenceDensity": "density",
    "DistributedGLM": "model",
    "DistributedGLMResults": "results",
    "combine": "combiner",
    "regression_table": "publication",
    "simulate": "simulation",
}


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `modac --help` need not wait for statsmodels.
    if name not in __all__:
        raise AttributeError(f"module 'modac' has no attribute {name!r}")
    module = importlib.import_module(f"modac.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
