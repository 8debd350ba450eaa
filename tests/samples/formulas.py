"""Write the samples of formulas whose reading changed after release 0.2.0.

``python tests/samples/formulas.py FOLDER`` uses whichever modac is installed. Release 0.2.0 wrote
``v2/formulas``, and the first code with version 3 of the formats wrote ``v3/formulas``.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from modac import DistributedGLM, sites

MODELS = {
    "change": "post - pre ~ x + I(a & k > 1)",
    "booleans": "post ~ I(a + b) + I((a + b) * x) + I(-a * pre) + I(((x > 0) + (k > 1)) * pre)",
    "blanks": "post ~ s + I(s == 'yes'):x",
    "bands": "post ~ pd.cut(x, [-9, 0, 9])",
}
SINCE_VERSION_3 = {"cut": "post ~ cut(x, 3) + log(pre, 2) + cut(k, BREAKS)"}
BREAKS = [-np.inf, 1, np.inf]
STUDY = "post ~ I((a + b) * x)"


def rows():
    rng = np.random.default_rng(0)
    post, pre, x = rng.normal(size=(3, 60)) + np.array([[9], [8], [0]])
    a, b = rng.random((2, 60)) < 0.5
    k, s = rng.integers(4, size=60), rng.choice(["yes", "no", " "], 60)
    return pd.DataFrame({"post": post, "pre": pre, "x": x, "a": a, "b": b, "k": k, "s": s})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir(parents=True)
    for name, formula in (MODELS | SINCE_VERSION_3 if "v3" in folder.parts else MODELS).items():
        results = DistributedGLM.from_formula(formula, rows()).fit()
        results.save(folder / f"{name}.json")
        expected[name] = results.predict(rows()[:12]).replace(np.nan, None).tolist()
    sites.scan("post ~ I(a + b)", rows(), name="a").save(folder / "scan.json")
    sites.plan(STUDY).save(folder / "plan.json")
    expected["plan"] = sites.site(folder / "plan.json", rows(), name="a").mean.tolist()
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
