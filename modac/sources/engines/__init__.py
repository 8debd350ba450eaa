"""Data on Dask and Spark, whose rows stay at the workers."""
