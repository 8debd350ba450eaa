"""Quick ways to a point near the pooled MLE, from which Newton's method takes few steps."""
