"""What the user must be told of a fit, and the rule for what can be tested."""
