"""Tables as text, HTML, LaTeX and CSV, in which a user's text stays text."""
