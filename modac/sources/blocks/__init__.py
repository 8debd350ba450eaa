"""Encoded rows in blocks: reading them, keeping them, and sorting them by partition."""
