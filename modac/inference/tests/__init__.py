"""Tests of hypotheses, and the intervals and regions that go with them."""
