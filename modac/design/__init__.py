"""From a formula to one frozen, picklable recipe that all partitions share."""
