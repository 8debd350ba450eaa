"""From a path or an address to the files that hold the data."""
