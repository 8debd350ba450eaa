"""The level and power of the test of heterogeneity: ``python -m benchmarks.heterogeneity``."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.reporting import publish
from modac import DistributedGLM, simulate

SITES, REPLICATIONS = 10, 200
# Family, rows at each site, covariates, and the shift of the first site's intercept.
SETTINGS = [
    ("gaussian", 300, 5, 0.3),
    ("binomial", 300, 5, 0.7),
    ("poisson", 300, 5, 0.3),
    ("binomial", 100, 15, 1.5),
]


def replicate(family, n, p, shift, seed):
    warnings.simplefilter("ignore")
    found = []
    for moved in (0.0, shift):
        # One seed gives both draws the same covariates and coefficients.
        data, other = (
            simulate(SITES * n, p, family, rho=0.3, nonzeros=3, intercept=a, seed=seed)[0]
            for a in (0.0, moved)
        )
        site = np.arange(SITES * n) // n
        model = DistributedGLM(
            data.y.where(site > 0, other.y), data.assign(y=1.0).to_numpy(), family, partitions=site
        )
        for options in ({}, {"rounds": 1}):
            test = model.fit(n_jobs=1, **options).heterogeneity()
            found.append(
                [
                    test.pvalue < 0.05,
                    np.mean(test.terms.pvalue < 0.05),
                    test.partitions.pvalue.idxmin() == 0,
                ]
            )
    return found


if __name__ == "__main__":
    rows = []
    with ProcessPoolExecutor() as pool:
        for setting in SETTINGS:
            runs = [pool.submit(replicate, *setting, seed) for seed in range(REPLICATIONS)]
            means = np.mean([run.result() for run in runs], axis=0)
            for name, null, shifted in zip(
                ("default", "`rounds=1`"), means[:2], means[2:], strict=True
            ):
                rows.append(
                    [
                        *setting[:3],
                        name,
                        f"{null[0]:.3f}",
                        f"{null[1]:.3f}",
                        setting[3],
                        f"{shifted[0]:.2f}",
                        f"{shifted[2]:.2f}",
                    ]
                )
    header = [
        "family",
        "rows a site",
        "p",
        "fit",
        "level, overall",
        "level, by term",
        "shift",
        "power",
        "shifted site ranks first",
    ]
    publish("inference.md", "heterogeneity", header, rows)
