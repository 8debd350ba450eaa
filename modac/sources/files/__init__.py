"""Data in files: finding them, reading each format, and agreeing on the columns' types."""
