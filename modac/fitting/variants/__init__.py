"""Fits other than the plain one: under constraints, with a penalty, or with further parameters."""
