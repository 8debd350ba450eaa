"""Data that are in memory: frames and arrays."""
