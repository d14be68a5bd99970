"""Models with constraints on their inputs, and their true results, found without the package.

The statistics come from direct sampling with rejection. The Shapley effects come from the variance
that each subset of the inputs explains, which is summed on a fine tensor grid.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations
from math import comb

import numpy as np
from scipy import stats
from scipy.stats import qmc

LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
# The allowed points that direct sampling finds.
DRAWS = 2**22
# The number of Gauss nodes along an input that no constraint reads.
FREE_NODES = 6


@dataclass(frozen=True)
class Problem:
    """`model` and `allows` take the inputs by name. `allows` says in NumPy what `constraints` do.

    `cells` gives, for each continuous input of the constrained block, a span that holds its allowed
    values and the number of grid cells. The numbers differ, so that no cell lies on a diagonal.
    """

    laws: dict
    model: Callable
    constraints: dict
    allows: Callable
    cells: dict
    derived: dict = field(default_factory=dict)
    # The correlation of the first two inputs' normal scores.
    correlation: float = 0.0

    def tables(self):
        """Return the study's tables that describe the inputs, without the constraints."""
        tables = {"inputs": self.laws | {k: {"formula": v} for k, v in self.derived.items()}}
        if self.correlation:
            rank = 6 / np.pi * np.arcsin(self.correlation / 2)
            matrix = [[1, rank], [rank, 1]]
            tables["correlation"] = {"inputs": list(self.laws)[:2], "matrix": matrix}
        return tables

    def statistics(self):
        """Return the allowed share, and the mean, standard deviation and quantiles."""
        engine, found = qmc.Sobol(len(self.laws), rng=0), []
        while sum(map(len, found)) < DRAWS:
            unit = engine.random(2**20).clip(1e-12, 1 - 1e-12)
            if rho := self.correlation:
                z = stats.norm.ppf(unit[:, :2])
                unit[:, 1] = stats.norm.cdf(rho * z[:, 0] + np.sqrt(1 - rho**2) * z[:, 1])
            x = {name: law.ppf(u) for (name, law), u in zip(self.laws.items(), unit.T, strict=True)}
            kept = self.allows(**x)
            found.append(self.model(**{name: values[kept] for name, values in x.items()}))
        y = np.concatenate(found)
        return len(y) / engine.num_generated, [y.mean(), y.std(), *np.quantile(y, LEVELS)]

    def shapley_effects(self):
        """Return each input's Shapley effect, and the standard deviation on the grid."""
        nodes, weights = zip(*map(self._axis, self.laws), strict=True)
        d, x = len(nodes), dict(zip(self.laws, np.ix_(*nodes), strict=True))
        mass = self.allows(**x) * self._copula_density(x)
        for weight in np.ix_(*weights):
            mass = mass * weight
        mass /= mass.sum()
        y = np.where(mass > 0, self.model(**x), 0)
        weighted = mass * (y - (mass * y).sum())
        explained = {}
        for kept in (kept for size in range(d + 1) for kept in combinations(range(d), size)):
            others = tuple(set(range(d)) - set(kept))
            total, of_kept = weighted.sum(axis=others), mass.sum(axis=others)
            explained[frozenset(kept)] = np.sum(total**2 / np.maximum(of_kept, 1e-300))
        effects = np.array(
            [
                sum(
                    (explained[kept | {i}] - explained[kept]) / (d * comb(d - 1, len(kept)))
                    for kept in explained
                    if i not in kept
                )
                for i in range(d)
            ]
        )
        return list(effects / effects.sum()), np.sqrt(effects.sum())

    def _axis(self, name):
        law = self.laws[name]
        if name in self.cells:
            edges = np.linspace(*self.cells[name][:2], self.cells[name][2] + 1)
            return (middles := (edges[1:] + edges[:-1]) / 2), law.pdf(middles)
        if isinstance(law.dist, stats.rv_discrete):
            return (values := np.arange(law.support()[0], law.support()[1] + 1)), law.pmf(values)
        if np.isfinite(law.support()).all():
            nodes, weights = np.polynomial.legendre.leggauss(3 * FREE_NODES)
            return law.ppf((nodes + 1) / 2), weights
        nodes, weights = np.polynomial.hermite_e.hermegauss(FREE_NODES)
        return law.ppf(stats.norm.cdf(nodes)), weights

    def _copula_density(self, x):
        if not (rho := self.correlation):
            return 1.0
        u, v = (stats.norm.ppf(self.laws[name].cdf(x[name])) for name in list(x)[:2])
        return np.exp(-(rho**2 * (u**2 + v**2) - 2 * rho * u * v) / (2 * (1 - rho**2)))


def _between(low, high):
    return stats.uniform(low, high - low)


def _mixture(sand, silt, loam, water):
    clay = 1 - sand - silt - loam
    return np.exp(1.5 * clay) * (1 + 0.5 * water) + 2 * sand - 4 * silt * loam + np.sin(3 * silt)


def _three_times(first, second, third, rate):
    return np.exp(-rate * (second - first)) + np.sin(3 * third) * (1 + first) + second**2


def _ishigami(x1, x2, x3):
    return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2


def _peak(a, b, c, d):
    return np.sin(4 * a + 2 * b) + 3 * b * c + np.exp(c) * (1 + 0.2 * d)


def _two_loads(wind, snow, width, stiffness):
    return np.hypot(wind, 0.7 * snow) * (1 + 0.05 * wind) / (stiffness * width**2)


def _bolts(bolts, spacing, load, friction):
    return load / (bolts * friction) * (1 + 0.4 * np.exp(-spacing / 30)) + 0.02 * bolts * spacing


PROBLEMS = {
    "Simplex": Problem(
        dict.fromkeys(["sand", "silt", "loam", "water"], _between(0, 1)),
        _mixture,
        {"whole": "clay >= 0"},
        lambda sand, silt, loam, **_: sand + silt + loam <= 1,
        {"sand": (0, 1, 101), "silt": (0, 1, 103), "loam": (0, 1, 107)},
        derived={"clay": "1 - sand - silt - loam"},
    ),
    "Ordering": Problem(
        dict.fromkeys(["first", "second", "third"], _between(0, 1)) | {"rate": _between(0.5, 3)},
        _three_times,
        {"in_order": "first < second < third"},
        lambda first, second, third, **_: (first < second) & (second < third),
        {"first": (0, 1, 100), "second": (0, 1, 103), "third": (0, 1, 106)},
    ),
    "Ishigami on a ring": Problem(
        dict.fromkeys(["x1", "x2", "x3"], _between(-np.pi, np.pi)),
        _ishigami,
        {"ring": "1.5 < hypot(x1, x3) < pi"},
        lambda x1, x3, **_: (x1**2 + x3**2 > 1.5**2) & (x1**2 + x3**2 < np.pi**2),
        {"x1": (-np.pi, np.pi, 901), "x3": (-np.pi, np.pi, 907)},
    ),
    "Slanted tube": Problem(
        dict.fromkeys("abcd", _between(0, 1)),
        _peak,
        {"tube": "(a - b) ** 2 + (b + c - 1) ** 2 < 0.0068"},
        lambda a, b, c, **_: (a - b) ** 2 + (b + c - 1) ** 2 < 0.0068,
        {"a": (0, 1, 101), "b": (0, 1, 103), "c": (0, 1, 107)},
    ),
    "Correlated loads": Problem(
        {
            "wind": stats.gumbel_r(4, 1),
            "snow": stats.norm(6, 1.5),
            "width": stats.norm(1, 0.04),
            "stiffness": stats.lognorm(0.08, scale=2),
        },
        _two_loads,
        {"envelope": "wind + snow < 11"},
        lambda wind, snow, **_: wind + snow < 11,
        {"wind": (1, 13, 601), "snow": (-3, 10, 607)},
        correlation=0.5,
    ),
    "Integer and length": Problem(
        {
            "bolts": stats.randint(3, 9),
            "spacing": _between(20, 80),
            "load": stats.norm(10, 1),
            "friction": _between(0.3, 0.5),
        },
        _bolts,
        {"fits": "bolts * spacing <= 260"},
        lambda bolts, spacing, **_: bolts * spacing <= 260,
        {"spacing": (20, 80, 4001)},
    ),
}
