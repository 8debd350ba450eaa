"""What the user reads: statsmodels results that need no rows."""

from modac.results.results import (
    DistributedGLMResults,
    DistributedGLMResultsWrapper,
    restore_results,
    wrap,
)

__all__ = ["DistributedGLMResults", "DistributedGLMResultsWrapper", "restore_results", "wrap"]
