"""The results of a GLM: all that assumes independent rows."""

from modac.results.glm.results import DistributedGLMResults

__all__ = ["DistributedGLMResults"]
