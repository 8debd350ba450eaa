"""The model that users build."""

from modac.model.glm import DistributedGLM

__all__ = ["DistributedGLM"]
