"""From a formula to one frozen, picklable design that all partitions share."""
