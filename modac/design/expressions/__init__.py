"""Compiling and evaluating one expression of a formula, such as ``log(x + 1)``."""
