"""Tests, intervals and effects, each a function of an estimate."""
