"""Regression tables for publication.

`groups` and `codings` say which rows a model has, and `names` what they are called. `counts` and
`estimates` find their numbers, which `rounding` writes, and `footer` describes the fit.
`side_by_side` joins the models into one `Grid`, from which `modac.tables` writes each format.
"""

from modac.publication.table import RegressionTable, regression_table

__all__ = ["RegressionTable", "regression_table"]
