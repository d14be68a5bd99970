"""Problems with a known probability that g falls below 0.

Those that are named with rp and a number are problems of the TNO reliability challenge, under their
numbers in otbenchmark. Run this file to check every probability by sampling the function itself.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from tables import header, row


@dataclass(frozen=True)
class LimitState:
    """`laws` has each input's distribution and its two parameters, as a study file orders them."""

    g: Callable
    laws: list
    probability: float

    @property
    def inputs(self):
        def table(name, first, second):
            keys = ("low", "high") if name == "uniform" else ("mean", "std")
            return {"distribution": name, keys[0]: first, keys[1]: second}

        return {f"x{k + 1}": table(*law) for k, law in enumerate(self.laws)}

    def __call__(self, x):
        return self.g(*np.asarray(x, float).T)


def normal(*moments):
    return [("normal", *pair) for pair in moments]


def lognormal(*moments):
    return [("lognormal", *pair) for pair in moments]


def standard(d):
    return normal(*[(0, 1)] * d)


def four_branches(x, y):
    along, across = np.abs(x + y) / np.sqrt(2), np.abs(x - y)
    return np.minimum(3 + 0.1 * across**2 - along, 6 / np.sqrt(2) - across)


def oscillator(m, c1, c2, r, force, t):
    return 3 * r - np.abs(2 * force * np.sin(np.sqrt((c1 + c2) / m) * t / 2) / (c1 + c2))


def oscillator_inputs(force):
    return normal((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), force, (1, 0.2))


def shaft(strength, diameter, load, length, torque):
    return strength - 32 / (np.pi * diameter**3) * np.hypot(load * length / 4, torque)


def rp35(x, y):
    return np.minimum(2 - y + np.exp(-0.1 * x**2) + (0.2 * x) ** 4, 4.5 - x * y)


def rp38(a, b, c, d, e, f, g):
    above = d**2 - 4 * e * f * g**2 + d * (f + 4 * e + 2 * f * g)
    return 15.59e4 - a * b**3 / (2 * c**3) * above / (d * e * (d + f + 2 * f * g))


def rp110(x, y):
    return np.minimum(
        np.where(x <= 3.5, 0.85 - 0.1 * x, 4 - x), np.where(y <= 2, 2.3 - y, 0.5 - 0.1 * y)
    )


LIMIT_STATES = {
    "four_branches": LimitState(four_branches, standard(2), 4.4573e-3),
    "multimodal": LimitState(
        lambda x, y: 2 + np.sin(2.5 * x) - (x**2 + 4) * (y - 1) / 20,
        normal((1.5, 1), (2.5, 1)),
        3.132e-2,
    ),
    "gayton_hat": LimitState(
        lambda x, y: 0.5 * (x - 2) ** 2 - 1.5 * (y - 5) ** 3 - 3, standard(2), 2.8745e-5
    ),
    "oscillator": LimitState(oscillator, oscillator_inputs((1, 0.2)), 2.860e-2),
    "rare_oscillator": LimitState(oscillator, oscillator_inputs((0.6, 0.1)), 9.1e-6),
    "rare_four_branches": LimitState(lambda x, y: four_branches(x, y) + 4, standard(2), 5.60e-9),
    "lognormal_sum": LimitState(
        lambda *x: 40 + 0.6 * np.sqrt(40) - sum(x), lognormal(*[(1, 0.2)] * 40), 1.981e-3
    ),
    "rp8": LimitState(
        lambda a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f,
        lognormal(*[(120, 12)] * 4, (50, 10), (40, 8)),
        7.898e-4,
    ),
    "rp14": LimitState(
        shaft,
        [
            ("uniform", 70, 80),
            *normal((39, 0.1)),
            ("gumbel", 1500, 350),
            *normal((400, 0.1), (250_000, 35_000)),
        ],
        7.7285e-4,
    ),
    "rp28": LimitState(
        lambda x, y: x * y - 146.14, normal((78064, 11710), (0.0104, 0.00156)), 1.4533e-7
    ),
    "rp33": LimitState(
        lambda x, y, z: np.minimum(3 * np.sqrt(3) - x - y - z, 3 - z), standard(3), 2.576e-3
    ),
    "rp35": LimitState(rp35, standard(2), 3.479e-3),
    "rp38": LimitState(
        rp38,
        normal(*[(mean, mean / 10) for mean in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)]),
        8.06e-3,
    ),
    "rp89": LimitState(lambda x, y: np.minimum(8 - x**2 - y, 6 - x / 5 - y), standard(2), 5.47e-3),
    "rp110": LimitState(rp110, standard(2), 3.196e-5),
    "rp111": LimitState(lambda x, y: 12.5 - np.abs(x * y), standard(2), 8.035e-7),
}


def scipy_law(name, first, second):
    if name == "uniform":
        return stats.uniform(first, second - first)
    if name == "gumbel":
        scale = second * np.sqrt(6) / np.pi
        return stats.gumbel_r(first - np.euler_gamma * scale, scale)
    if name == "lognormal":
        variance = np.log1p((second / first) ** 2)
        return stats.lognorm(np.sqrt(variance), scale=first * np.exp(-variance / 2))
    return stats.norm(first, second)


def sampled(problem, batches=16, size=2**18):
    """Return the probability and its standard error, from normal scores of a wider spread."""
    d, laws = len(problem.laws), [scipy_law(*law) for law in problem.laws]
    spread, estimates = np.sqrt(1 + stats.norm.isf(problem.probability) ** 2 / d), []
    for batch in range(batches):
        z = spread * stats.norm.ppf(stats.qmc.Sobol(d, bits=52, rng=batch).random(size))
        tails = stats.norm.sf(np.abs(z)).T
        x = [np.where(s > 0, f.isf(p), f.ppf(p)) for f, s, p in zip(laws, z.T, tails, strict=True)]
        weights = spread**d * np.exp(-(z**2).sum(axis=1) * (1 - spread**-2) / 2)
        estimates.append(np.mean(weights * (problem.g(*x) < 0)))
    return np.mean(estimates), stats.sem(estimates)


if __name__ == "__main__":
    header("Problem", "Listed", "Sampled", "Standard error")
    for name, problem in LIMIT_STATES.items():
        value, error = sampled(problem)
        row(name, f"{problem.probability:.4g}", f"{value:.4g}", f"{error / value:.1%}")
