"""Open the results that --save wrote."""

import contextlib
import pickle
from typing import Any

import click

_NO_PICKLE = (pickle.UnpicklingError, EOFError, AttributeError, LookupError, ImportError)


def load_results(path: str) -> Any:
    """Saved results. A file of data that is given in their place is not unpickled."""
    from modac import DistributedGLMResults
    from modac.storage.files import is_json

    if is_json(path):
        return DistributedGLMResults.load(path)
    with open(path, "rb") as file, contextlib.suppress(*_NO_PICKLE):
        if b"modac." in file.peek(200)[:200] and hasattr(found := pickle.load(file), "_predictor"):
            return found
    raise click.UsageError(f"{path} holds no results of modac's. Give the file from --save first.")
