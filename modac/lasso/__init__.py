"""The lasso that gives a partition its pilot: arrays in, arrays out."""

from modac.lasso.tuning import Curve, LassoFit, Penalty, fit_lasso

__all__ = ["Curve", "LassoFit", "Penalty", "fit_lasso"]
