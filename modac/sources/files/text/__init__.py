"""Formats whose cells have no type of their own: CSV, JSON Lines and spreadsheets."""
