"""The method of Tang, Zhou and Song (2020), one file for each step. It works on arrays alone.

=================  ================================================================
`pilot`            the estimate that a partition starts from, as a rule its lasso
`bias_correction`  eq. 3 and 4: a partition's confidence density
`marginal`         eq. 5: the density of a contrast
`combination`      eq. 5 and 6: the product of the densities, and its mode
`ridge`            Remark 2 (Remark 1, the adaptive lasso, is `modac.lasso.adaptive`)
`meta_analysis`    Remark 3
`voting`           Remark 4
`dispersion`       every rule for phi
`steps`            these put together, as what a partition does in one round
=================  ================================================================
"""
