"""The numerics of mixed models whose groups are the partitions.

Group k has the coefficients ``beta + A b_k``, so that its random columns are ``Z = X A``. Its q
effects are ``b_k = L u_k`` with standard normal u_k, and so have the covariance ``L L'``. The code
calls L the `root`, and its free entries theta.

================  ==================================================================
`model`           the parameters, and their layout in one vector
`densities`       each group's Gaussian density, reduced to its random columns
`normal`          the likelihood of those densities, which is exact for a linear model
`batches`         rows of several groups, and their sums by group
`modes`           the effects that are most likely given a group's rows
`quadrature`      the marginal likelihood of other families, and its derivatives
`steps`           what a partition does in a round
`ascent`          the driver's Newton step
`identification`  which variances the design can tell, and their degrees of freedom
`profile`         intervals for standard deviations and correlations
`new_group`       the interval for a new group's coefficient
================  ==================================================================
"""
