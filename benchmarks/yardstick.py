"""The unit of cost: python benchmarks/yardstick.py SITES REPLICATES prints it, in seconds.

A yardstick is the CPU time, on one thread, of what any evaluation of the density needs: a
Cholesky factor, a triangular solve for all replicates, and a normal quantile and log-CDF for
each cell.
"""

import sys
import time
import timeit

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits


def yardstick(sites: int, replicates: int) -> float:
    rng = np.random.default_rng(0)
    points, cells = rng.random((sites, 2)), rng.random((sites, replicates))
    matrix = np.exp(-10 * cdist(points, points))

    def work() -> None:
        scores = special.ndtri(cells)
        special.log_ndtr(scores)
        root = linalg.cholesky(matrix, lower=True, check_finite=False)
        linalg.solve_triangular(root, scores, lower=True, check_finite=False)

    timer = timeit.Timer(work, timer=time.process_time)
    with threadpool_limits(1):
        return float(np.median(timer.repeat(max(5, int(1 / timer.timeit(1))), 1)))


if __name__ == "__main__":
    print(f"{yardstick(*map(int, sys.argv[1:])):.6f}")
