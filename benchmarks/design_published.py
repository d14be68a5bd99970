"""Compare the stratified designs and BOSLHS with the figures that their authors published.

OMP_NUM_THREADS=1 python benchmarks/design_published.py
"""

import time

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from prefect_uq.samplers import BOSLHS, LatinHypercube, MonteCarlo, PartiallyStratified, metrics

# The number of independent designs from which each standard deviation is estimated.
REPEATS = 3000

# Each design, with the standard deviations of the estimated mean in Table 3 of Shields and Zhang
# (2016): for Rosenbrock's function, and for Schwefel's with N(0, 1) and with N(1, 1) inputs.
TABLE_3 = {
    "SRS": (MonteCarlo(100, rng=0), (8.778, 247.5, 3131.0)),
    "LHS": (LatinHypercube(100, rng=1), (6.756, 234.1, 245.9)),
    "PSS-2^50": (PartiallyStratified([2] * 50, rng=2), (4.856, 227.1, 358.5)),
    "PSS-4^25": (PartiallyStratified([4] * 25, rng=3), (4.588, 234.2, 983.7)),
    "LPSS-2^50": (PartiallyStratified([2] * 50, latinized=True, rng=4), (4.819, 220.1, 241.0)),
    "LPSS-4^25": (PartiallyStratified([4] * 25, latinized=True, rng=5), (3.813, 226.9, 236.2)),
}

# The numbers of rows at which Dalbey and Karystinos (2011) give the centred discrepancy in 4-D.
BOSLHS_SIZES = 128, 256, 1024, 4096
# Their values at those sizes, without and with subspace filling.
BOSLHS_PUBLISHED = {
    False: (0.028994, 0.0190745, 0.00732929, 0.0036876),
    True: (0.025565, 0.0159709, 0.006744, 0.00318505),
}


def rosenbrock(x):
    return np.sum(100 * (x[:, :-1] ** 2 - x[:, 1:]) ** 2 + (x[:, :-1] - 1) ** 2, axis=1)


def schwefel(x):
    return np.sum(np.cumsum(x, axis=1) ** 2, axis=1)


def shields_and_zhang():
    print(f"Deviation of the mean, {REPEATS} repeats: measured (ratio to published)")
    for name, (engine, published) in TABLE_3.items():
        means = []
        for _ in range(REPEATS):
            z = ndtri(x := engine.random(625))
            means.append([rosenbrock(x).mean(), schwefel(z).mean(), schwefel(z + 1).mean()])
        pairs = zip(np.std(means, axis=0, ddof=1), published, strict=True)
        print(f"  {name:10}", *(f"{value:9.4g} ({value / theirs:.3f})" for value, theirs in pairs))

    # Schwefel's sum is the quadratic form x'Wx, so its variance under random sampling is exact.
    weights = 100 - np.maximum.outer(np.arange(100), np.arange(100))
    linear, quadratic = np.sum((2 * weights.sum(axis=1)) ** 2), 2 * np.sum(weights**2)
    exact = np.sqrt(np.array([quadratic, linear + quadratic]) / 625)
    print(f"  SRS on Schwefel, in theory: {exact[0]:.1f} and {exact[1]:.0f}")
    # Stratifying pairs cuts each input into 25 strata, which leaves only the linear part's variance
    # within the strata. It hardly reduces the variance of the quadratic part.
    edges = ndtri(np.linspace(0, 1, 26))
    inside = 1 - np.mean((25 * np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi)) ** 2)
    expected = np.sqrt((inside * linear + quadratic) / 625)
    print(f"  PSS-2^50 on Schwefel N(1, 1), in theory: about {expected:.0f}")


def boslhs():
    print("\nBOSLHS in 4-D, mean centred discrepancy of 40: measured (ratio to published)")
    for pairs, published in BOSLHS_PUBLISHED.items():
        designs = [BOSLHS(4, subspace_filling=pairs, rng=seed).random(4096) for seed in range(40)]
        for n, theirs in zip(BOSLHS_SIZES, published, strict=True):
            value = np.mean([qmc.discrepancy(x[:n]) ** 0.5 for x in designs])
            print(f"  subspace_filling={pairs!s:5} {n:5} {value:.5f} ({value / theirs:.3f})")
        sound = all(
            metrics.binning_nonoptimality(x[: 2**k], m) == (0, 1, 0)
            for x in designs
            for k in range(1, 13)
            for m in (1, 4)
        )
        symmetric = all(np.array_equal(x[::2], 1 - x[1::2]) for x in designs)
        print(f"  Latin and binning optimal at every doubling: {sound}; symmetric: {symmetric}")

    times = np.empty((9, 2))
    for seed, row in enumerate(times):
        for k, engine in enumerate([BOSLHS, qmc.LatinHypercube]):
            start = time.process_time()
            engine(8, rng=seed).random(65_536)
            row[k] = time.process_time() - start
    ours, theirs = np.median(times, axis=0)
    print(
        f"  65,536 x 8: {ours:.3f} s, SciPy's LatinHypercube {theirs:.4f} s, {ours / theirs:.1f}x"
    )


if __name__ == "__main__":
    shields_and_zhang()
    boslhs()
