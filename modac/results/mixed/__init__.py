"""The results of a model with random effects."""

from modac.results.mixed.results import MixedResults

__all__ = ["MixedResults"]
