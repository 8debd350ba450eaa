"""Write R's reference values again: ``python -m tests.reference.make [SCRIPT]``.

Needs R with glmnet, car, sandwich, metafor, lme4, MASS, pROC, emmeans, brglm2 and jsonlite.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests import datasets

HERE = Path(__file__).parent
DATA = ("crashes", "trial", "claims", "births", "absences", "herds", "firms")
DATA += ("sleep", "verbal", "children", "seizures", "melanoma")
SCRIPTS = ("values.R", "analysis.R", "mixed.R", "factors.R", "anova.R", "margins.R", "tables.R")
SCRIPTS += ("rare_events.R",)

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in DATA:
            getattr(datasets, name)().to_csv(f"{folder}/{name}.csv", index=False)
        for script in sys.argv[1:] or SCRIPTS:
            subprocess.run(["Rscript", script, folder], cwd=HERE, check=True)
