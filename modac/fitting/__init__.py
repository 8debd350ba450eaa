"""Run the method's rounds over a source of rows, and turn their outcome into an estimate."""
