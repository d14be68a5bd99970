"""The values of a stochastic simulator's seed inputs, and the seeds of designs."""

import numpy as np

from prefect_uq.arrays import Ints

# A prime, and the largest seed that a 32-bit solver can take.
MODULUS = 2**31 - 1


def run_seeds(campaign_seed: int, samples: Ints, seed_inputs: int) -> Ints:
    """Return seeds (samples, seed_inputs) from 1 to 2^31 - 2. No two runs get the same.

    Seeds in a regular sequence make simple generators start alike, so they are scrambled: raising
    to the fifth power only reorders the numbers below this prime.
    """
    shifts = np.random.default_rng([campaign_seed, 2]).integers(MODULUS, size=(seed_inputs, 2))
    seeds = np.asarray(samples, np.int64)[:, None]
    for shift in shifts.T:
        seeds = 1 + (seeds + shift) % (MODULUS - 1)
        squares = seeds * seeds % MODULUS
        seeds = squares * squares % MODULUS * seeds % MODULUS
    return seeds


def design_seed(campaign_seed: int, series: int) -> int:
    """A revised study's design needs a seed of its own, or it would repeat the old coordinates."""
    return (
        int(np.random.default_rng([campaign_seed, 3, series]).integers(2**62))
        if series
        else campaign_seed
    )
