"""An outbreak in a closed population, simulated one generation of cases at a time."""

import numpy as np

POPULATION = 500


def outbreak(reproduction, immune, first_cases, rng):
    """Return how many people catch the disease. `rng` is the run's seed."""
    random = np.random.default_rng(rng)
    susceptible, cases, total = round(POPULATION * (1 - immune)), first_cases, first_cases
    while cases:
        cases = random.binomial(susceptible, -np.expm1(-reproduction * cases / POPULATION))
        susceptible, total = susceptible - cases, total + cases
    return total
