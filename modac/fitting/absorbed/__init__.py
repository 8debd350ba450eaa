"""Fixed effects with very many levels, which are profiled out and get no coefficients.

``absorb=`` and ``varying="Intercept"`` both come here. The rows stay in any order, with a code for
each factor. `levels` counts them, `sums` is the pass over them, and `deviance` gives Newton's
method the deviance of the coefficients alone. `fit` and `own_intercepts` put those together.
"""
