"""Time adelie's cross-validated lasso on saved partitions. It runs in an environment of its own."""

import sys
import time

import adelie
import numpy as np

folder, family, count = sys.argv[1], sys.argv[2], int(sys.argv[3])
times, fitted = [], []
for index in (0, *range(count)):  # the first fit is a warm-up
    table = np.loadtxt(f"{folder}/{index}.csv", delimiter=",")
    y, x = table[:, 0].copy(), np.asfortranarray(table[:, 1:])
    x = np.asfortranarray((x - x.mean(axis=0)) / x.std(axis=0))
    glm = getattr(adelie.glm, family)(y)
    start = time.perf_counter()
    cv = adelie.cv_grpnet(
        x, glm, n_folds=10, seed=0, n_threads=1, progress_bar=False, min_ratio=1e-2
    )
    cv.fit(x, glm, progress_bar=False)
    times.append(time.perf_counter() - start)
    fitted.append(cv.lmdas[cv.best_idx])
print(np.mean(times[1:]), np.exp(np.mean(np.log(fitted[1:]))))
