"""The design matrix and its products. This layer knows no model."""
