"""The numerics of mixed models whose groups are the partitions.

Group k has the coefficients ``beta + A b_k``, so that its random columns are ``Z = X A``. Its q
effects are ``b_k = L u_k`` with standard normal u_k, and so have the covariance ``L L'``. The code
calls L the `root`, and its free entries theta. `modac.likelihoods.mixed` joins these parts into the
likelihood that Newton's method maximises.

================  ==================================================================
`model`           the parameters, and their layout in one vector
`densities`       each group's Gaussian density, reduced to its random columns
`normal`          the likelihood of those densities, which is exact for a linear model
`batches`         rows of several groups, and their sums by group
`modes`           the effects that are most likely given a group's rows
`quadrature`      the marginal likelihood of other families
`node_count`      how many nodes that takes
`derivatives`     the likelihood's score and information
`solving`         where Newton's step leads from those
`steps`           the other sums that a partition takes
`identification`  which variances the design can tell, and their degrees of freedom
`profile`         intervals for standard deviations and correlations
`new_group`       the interval for a new group's coefficient
================  ==================================================================
"""
