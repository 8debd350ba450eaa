"""Estimates that were made elsewhere, and come without rows."""
