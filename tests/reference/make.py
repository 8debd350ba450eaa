"""Write values.json again: ``python -m tests.reference.make``.

Needs R with glmnet, car, sandwich, metafor and jsonlite.
"""

import subprocess
import tempfile
from pathlib import Path

from tests import datasets

HERE = Path(__file__).parent

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in ("crashes", "trial", "claims"):
            getattr(datasets, name)().to_csv(f"{folder}/{name}.csv", index=False)
        subprocess.run(["Rscript", "values.R", folder], cwd=HERE, check=True)
