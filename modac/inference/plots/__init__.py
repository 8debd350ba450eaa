"""Figures, which need Matplotlib."""
