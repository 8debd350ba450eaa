"""Data that this machine reads a frame at a time: functions, iterators and queries."""
