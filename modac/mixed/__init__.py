"""The numerics of mixed models whose groups are the partitions.

Group k has the coefficients ``beta + A b_k``, so that its random columns are ``Z = X A``. Its
effects are ``b_k = L u_k`` with standard normal u_k, and so have the covariance ``L L'``.
"""
