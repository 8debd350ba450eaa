"""Predictions for new rows, and how well they agree with the response."""
