"""Learning the levels, knots and types of a design from a scan of all pieces."""
