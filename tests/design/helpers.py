"""What the tests of designs share."""

import json

from modac import DistributedGLM, DistributedGLMResults


def response_and_matrix(formula, data):
    """The complete rows, for data in memory."""
    rows = DistributedGLM.from_formula(formula, data, eval_env={})._source.rows
    return rows.y, rows.x.dense()


def reloaded(results, folder):
    """The results as they come back from JSON, and the version of that file."""
    results.save(folder / "fit.json")
    version = json.loads((folder / "fit.json").read_text())["version"]
    return DistributedGLMResults.load(folder / "fit.json"), version
