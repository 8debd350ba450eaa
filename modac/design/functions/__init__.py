"""The functions that a formula can call: splines, centring, and R's own."""
