"""Versioned documents for what users store, as JSON files or inside pickles."""

from typing import Any

KINDS = ("scan", "plan", "density", "results")


def record(kind: str) -> Any:
    """The class that defines a kind of document. It loads on first use, to keep imports quick."""
    from modac.storage import documents

    return getattr(documents, f"{kind.capitalize()}Document")
