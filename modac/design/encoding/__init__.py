"""Turning a piece of the data into rows, by a design that is already learned."""
