"""Tables as text, HTML, LaTeX, Markdown, CSV and Word, in which a user's text stays text."""
