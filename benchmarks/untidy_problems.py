"""Probability problems as engineers meet them: floors, markers, jumps, crashes and the like.

`SEEN` were in view when the constants were chosen, and `UNSEEN` were not. Each true probability is
sampled from the function itself. Run this file to list them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from limit_states import (
    LimitState,
    lognormal,
    normal,
    oscillator,
    oscillator_inputs,
    scipy_law,
    shaft,
    standard,
)
from scipy import stats
from scipy.special import ndtr, ndtri
from tables import header, row

ABOVE_0 = {"output": "y", "above": 0}
BELOW_0 = {"output": "y", "below": 0}


@dataclass(frozen=True)
class Untidy:
    """`model` takes the inputs in order, and gives the output y or a dict of outputs.

    It gives NaN for a crash. `laws` is as in `LimitState`, but may also hold the weights of
    categories. `violates` is needed for a limit with `when`, and takes the outputs and the inputs.
    """

    family: str
    model: Callable
    laws: list
    limit: dict = field(default_factory=lambda: ABOVE_0)
    violates: Callable | None = None

    @property
    def inputs(self):
        def table(name, *rest):
            if name == "categorical":
                values = list(range(len(rest)))
                return {"distribution": name, "values": values, "weights": list(rest)}
            return LimitState(None, [(name, *rest)], np.nan).inputs["x1"]

        return {f"x{k + 1}": table(*law) for k, law in enumerate(self.laws)}

    def __call__(self, x):
        with np.errstate(all="ignore"):
            outputs = self.model(*np.asarray(x, float).T)
        return outputs if isinstance(outputs, dict) else {"y": outputs}

    def is_violated(self, x):
        outputs, limit = self(x), self.limit
        if self.violates:
            return self.violates(*outputs.values(), *x.T)
        y = outputs["y"]
        beyond = y > limit["above"] if "above" in limit else y < limit["below"]
        return beyond | (np.isnan(y) & limit.get("crash_counts", False))


def uniform(*ranges):
    return [("uniform", *pair) for pair in ranges]


def along(seed, x):
    """Return the coordinate of the points along a fixed random direction."""
    direction = np.random.default_rng(seed).standard_normal(len(x))
    return direction / np.linalg.norm(direction) @ np.array(x)


def positive(g):
    return np.maximum(g, 0)


def slow_flood(a, b, c, d):
    """A volume that sets in as a square, and is printed with three decimals."""
    g = (0.9 * a + 0.35 * b + 0.2 * c + 0.15 * d) / 0.9975 - 0.643
    return np.where(g > 0, np.round(0.001 + 0.07 * positive(g) ** 2, 3), 0)


def dyke(flow, friction, bottom, top, height, bank, length, width):
    """The water's height above a dyke's crest, from Manning and Strickler's formula."""
    depth = (positive(flow) / (width * friction * np.sqrt((top - bottom) / length))) ** 0.6
    return bottom + depth - height - bank


DYKE = [
    ("gumbel", 1335, 716),
    ("lognormal", 30, 7.5),
    *uniform((49, 51), (54, 56), (0.5, 1.5), (55, 56), (4990, 5010), (295, 305)),
]


def tanks(rain, area, runoff, pump, volume):
    """Two basins, each of which spills when it is full."""
    inflow = rain * area * runoff
    return positive(0.6 * inflow - volume) ** 2.5 + positive(0.4 * inflow - 11 * pump) ** 1.5


def column(load, modulus, width, crookedness, length):
    """The stress in a crooked column, or a marker once it buckles."""
    critical = np.pi**2 * modulus * width**4 / 12 / length**2
    stress = load / width**2 * (1 + 6 * crookedness / width / (1 - load / critical))
    return np.where(load < critical, stress, 1e30)


COLUMN = lognormal((1.5e5, 3e4), (2.1e11, 1e10), (0.05, 0.001), (2e-4, 1e-4), (2, 0.02))


def snap_through(load, rise, stiffness):
    """The deflection of a shallow arch, which jumps to another branch at its limit load."""
    ratio = load / (stiffness * rise**3)
    return rise * np.where(ratio < 1, 0.42 * (1 - np.sqrt(1 - ratio)), 2.1 + 0.1 * ratio)


def reactor(feed, cooling, energy, ambient, flow, fouling):
    """A temperature that runs away once the heat made exceeds the heat that can be removed."""
    heat = feed * flow * np.exp(energy * (ambient - 1)) * fouling / cooling
    return np.where(heat < 1.9, 300 * ambient + 25 * heat, 700 + 60 * feed)


def resonator(inductance, capacitance, resistance):
    frequency = 1 / (2 * np.pi * np.sqrt(inductance * capacitance))
    return {"f": frequency, "q": np.sqrt(inductance / capacitance) / resistance}


def bracket(load, width, height, modulus, strength, length, density):
    return {
        "stress": 6 * load * length / (width * height**2),
        "sag": 4 * load * length**3 / (modulus * width * height**3),
        "mass": density * width * height * length,
    }


def hidden(d, gentle, steep, steepness):
    """Two flat ways to fail, at these distances. Ordinary runs show only the gentle one."""
    first, second = np.linalg.qr(np.random.default_rng(d).standard_normal((d, d)))[0][:2]
    return lambda *x: np.maximum(first @ x - gentle, steepness * (second @ x - steep))


def network(demand, level, roughness, pump, leak, elevation):
    """A pressure that falls slowly with demand, and quickly once a tank runs dry."""
    usual = 40 * pump - 9 * demand**2 * roughness - 2 * leak - elevation
    return np.minimum(usual, 150 * (level + 0.25 - 0.3 * demand - 0.1 * leak))


CRASHES = {"crash_counts": True}
SEEN = {
    "slow_flood": Untidy("floor", slow_flood, standard(4)),
    "sudden_leak": Untidy(
        "floor", lambda *x: np.sqrt(positive(sum(x) / 10 - 1.17)), lognormal(*[(1, 0.2)] * 10)
    ),
    "collapse": Untidy(
        "marker", lambda r, s: np.where(r > s, r - s, -9999), normal((10, 1), (5, 1)), BELOW_0
    ),
    "buckling_first": Untidy(
        "marker",
        lambda a, b, c, d, e: np.where(
            b - 0.5 * c + 0.3 * a > 3.2, 1e30, np.exp(0.3 * a + 0.1 * d + 0.1 * b) + 0.1 * e
        ),
        standard(5),
        {"output": "y", "above": 2.6},
    ),
    "snap_through": Untidy(
        "jump",
        snap_through,
        lognormal((0.5, 0.08), (1, 0.05), (1, 0.1)),
        {"output": "y", "above": 1},
    ),
    "step_at_limit": Untidy(
        "jump",
        lambda *x: (g := along(1, x) + 0.05 * x[0] ** 2 - 2.6) + 1.5 * np.sign(g),
        standard(8),
    ),
    "diverges_near_limit": Untidy(
        "crash",
        lambda *x: np.where((g := oscillator(*x)) < 0.1, np.nan, g),
        oscillator_inputs((0.8, 0.15)),
        BELOW_0 | CRASHES,
    ),
    "mesh_fails": Untidy(
        "crash",
        lambda a, b, c: np.where(b - 0.4 * c > 2.7, np.nan, a + 0.2 * b**2 + 0.3 * c - 3),
        standard(3),
        ABOVE_0 | CRASHES,
    ),
    "parabola_verdict": Untidy(
        "verdict", lambda a, b: 1.0 * (a + 0.15 * b**2 > 2.8), standard(2), ABOVE_0
    ),
    "flawed_weld": Untidy(
        "category",
        lambda r, s, flaw: r * np.where(flaw == 1, 0.5, 1) - s,
        [*normal((12, 1), (6, 0.8)), ("categorical", 999, 1)],
        BELOW_0,
    ),
    "steep_second_mode": Untidy("second mode", hidden(3, 3.2, 2.8, 30), standard(3)),
    "steep_among_eight": Untidy("second mode", hidden(8, 3.2, 3.0, 10), standard(8)),
    "resonator_yield": Untidy(
        "formula",
        resonator,
        normal((0.1, 0.002), (2.533e-7, 6e-9), (140, 6)),
        {"when": "f < 960 or f > 1040 or q < 4"},
        lambda f, q, *_: (f < 960) | (f > 1040) | (q < 4),
    ),
}
UNSEEN = {
    "dyke_overflow": Untidy("floor", lambda *x: positive(dyke(*x)) ** 1.5, DYKE),
    "two_basins": Untidy(
        "floor",
        tanks,
        [("gumbel", 20, 5), *uniform((1.6, 2.4), (0.4, 0.7)), *normal((1.4, 0.15), (24, 2))],
    ),
    "crooked_column": Untidy("marker", column, COLUMN, {"output": "y", "above": 2.35e8}),
    "shaft_breaks": Untidy(
        "marker",
        lambda *x: np.where((g := shaft(*x)) > 5, g, -1),
        [
            *uniform((70, 80)),
            *normal((39, 0.1)),
            ("gumbel", 1500, 350),
            *normal((400, 0.1), (250_000, 35_000)),
        ],
        BELOW_0,
    ),
    "runaway": Untidy(
        "jump",
        reactor,
        [*lognormal((1, 0.1), (1, 0.12)), *normal((8, 0.5), (1, 0.02), (1, 0.05), (1, 0.05))],
        {"output": "y", "above": 450},
    ),
    "slip_among_twelve": Untidy(
        "jump",
        lambda *x: np.where((g := sum(x[:6]) / sum(x[6:])) > 1.25, 4 * g, g),
        lognormal(*[(1, 0.15)] * 12),
        {"output": "y", "above": 2},
    ),
    "buckled_solver": Untidy(
        "crash",
        lambda *x: np.where((y := column(*x)) > 1e29, np.nan, y),
        COLUMN,
        {"output": "y", "above": 1.2e8} | CRASHES,
    ),
    "only_crashes": Untidy(
        "crash",
        lambda a, b, c, d: np.where(a * b > 1.55, np.nan, a + c * d),
        lognormal(*[(1, 0.15)] * 4),
        {"output": "y", "above": 10} | CRASHES,
    ),
    "yielding_verdict": Untidy(
        "verdict",
        lambda strength, load, area, factor: 1.0 * (load * factor / area > strength),
        [*lognormal((300, 25)), ("gumbel", 150, 30), *normal((1, 0.04)), *uniform((0.9, 1.3))],
        {"output": "y", "above": 0.5},
    ),
    "rare_supplier": Untidy(
        "category",
        lambda load, area, strength, supplier, shift: (
            load / area
            - strength * np.choose(supplier.astype(int), [1, 0.95, 0.6, 1.05]) * (1 - 0.03 * shift)
        ),
        [
            *lognormal((100, 15), (1, 0.05), (200, 15)),
            ("categorical", 600, 300, 2, 98),
            ("categorical", 1, 1),
        ],
    ),
    "dry_tank": Untidy(
        "second mode",
        network,
        [
            *lognormal((1, 0.15)),
            *normal((0.55, 0.13)),
            *uniform((0.8, 1.2)),
            *normal((1, 0.04), (1, 0.3), (16, 1.5)),
        ],
        BELOW_0,
    ),
    "steep_among_five": Untidy("second mode", hidden(5, 3.9, 3.6, 20), standard(5)),
    "bracket": Untidy(
        "formula",
        bracket,
        [
            ("gumbel", 1000, 150),
            *normal((0.03, 0.001), (0.05, 0.001), (2e11, 1e10)),
            *lognormal((1.3e8, 1e7)),
            *normal((1, 0.01), (7800, 100)),
        ],
        {"when": "stress > x5 or (sag > 0.0075 and mass < 11.5)"},
        lambda stress, sag, mass, *x: (stress > x[4]) | ((sag > 0.0075) & (mass < 11.5)),
    ),
}
UNTIDY = SEEN | UNSEEN


def _draws(law, unit, spread):
    """Return an input's values and their weights. Every category is drawn equally often."""
    if law[0] == "categorical":
        chances = np.array(law[1:]) / sum(law[1:])
        codes = (unit * len(chances)).astype(int)
        return codes, chances[codes] * len(chances)
    z = spread * ndtri(unit)
    frozen, tails = scipy_law(*law), ndtr(-np.abs(z))
    weights = spread * np.exp(-(z**2) * (1 - spread**-2) / 2)
    return np.where(z > 0, frozen.isf(tails), frozen.ppf(tails)), weights


def sampled(problem, batches=16, size=2**17):
    """Return the probability and its standard error, from normal scores of a wider spread."""
    d, estimates = len(problem.laws), []
    for batch in range(batches):
        unit = stats.qmc.Sobol(d, bits=52, rng=batch).random(size).T
        pairs = zip(problem.laws, unit, strict=True)
        x, weights = np.stack([_draws(*pair, np.sqrt(1 + 6 / d)) for pair in pairs], axis=1)
        estimates.append(np.mean(weights.prod(axis=0) * problem.is_violated(x.T)))
    return float(np.mean(estimates)), float(stats.sem(estimates))


if __name__ == "__main__":
    header("Problem", "Family", "Inputs", "Probability", "Standard error")
    for name, problem in UNTIDY.items():
        value, error = sampled(problem)
        row(name, problem.family, len(problem.laws), f"{value:.4g}", f"{error / value:.1%}")
