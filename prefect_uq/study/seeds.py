"""Derives the seeds of a stochastic simulator's runs, and of designs, from the campaign's seed."""

import numpy as np

from prefect_uq.arrays import Ints

# Seeds stay below this prime, which is the largest signed 32-bit integer, so any solver takes them.
MODULUS = 2**31 - 1


def run_seeds(campaign_seed: int, samples: Ints, seed_inputs: int) -> Ints:
    """Return a seed from 1 to 2**31 - 2 for each sample and each seed input.

    The result has shape (len(samples), seed_inputs), and no seed repeats within a column. Simple
    random generators give similar first values for consecutive seeds, so the sample numbers are
    scrambled, twice: each time they are shifted and raised to the fifth power modulo `MODULUS`.
    That is a permutation, because 5 shares no factor with ``MODULUS - 1``.
    """
    shifts = np.random.default_rng([campaign_seed, 2]).integers(MODULUS, size=(seed_inputs, 2))
    seeds = np.asarray(samples, np.int64)[:, None]
    for shift in shifts.T:
        seeds = 1 + (seeds + shift) % (MODULUS - 1)
        squares = seeds * seeds % MODULUS
        seeds = squares * squares % MODULUS * seeds % MODULUS
    return seeds


def design_seed(campaign_seed: int, series: int) -> int:
    """Return the seed of a campaign's design number `series`, counted from 0.

    The first design uses the campaign's seed. A design that follows a revision of the study gets a
    different one, because it would otherwise repeat the earlier design's points in the unit cube.
    """
    return (
        int(np.random.default_rng([campaign_seed, 3, series]).integers(2**62))
        if series
        else campaign_seed
    )
