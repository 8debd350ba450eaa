"""Versioned documents for what users store, as JSON files or inside pickles."""

from typing import Any

# The newest version of each format. A document is written in the oldest that can hold it.
VERSIONS = {"scan": 3, "plan": 3, "density": 3, "results": 3}
KINDS = tuple(VERSIONS)


def record(kind: str) -> Any:
    """The class that defines a kind of document. It loads on first use, to keep imports quick."""
    from modac.storage import documents

    return getattr(documents, f"{kind.capitalize()}Document")
