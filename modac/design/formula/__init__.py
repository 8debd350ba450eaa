"""A formula's text: parsing it, R's notation, its names, and what a stored one may hold."""
