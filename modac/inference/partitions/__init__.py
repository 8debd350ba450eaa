"""How the partitions differ: their own estimates, heterogeneity and random effects."""
