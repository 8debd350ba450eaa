"""Marginal effects and ratios."""
