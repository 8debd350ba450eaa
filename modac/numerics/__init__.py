"""The design matrix, its products, and the quadratics that they make. This layer knows no model."""
