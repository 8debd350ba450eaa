"""Fitting a model with random effects, whose likelihood is in `modac.mixed`."""
