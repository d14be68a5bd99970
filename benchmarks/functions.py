"""Test functions with their input distributions, as the study file would give them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass
class Problem:
    model: Callable  # takes one array per input, in order, and then the seeds if it is `noisy`
    inputs: dict
    noisy: bool = False
    reference_rows: int = 2**17  # base points of the direct estimate in reference.py

    def values(self, unit):
        return np.column_stack(
            [d.ppf(u) for d, u in zip(self.inputs.values(), unit.T, strict=True)]
        )

    def __call__(self, x):
        return self.model(*np.asarray(x).T)

    def truth(self, log2_size=20):
        """First-order, then total indices, from SciPy's estimator on the function itself."""
        found = stats.sobol_indices(
            func=lambda x: self.model(*x), n=2**log2_size, dists=list(self.inputs.values()), rng=0
        )
        return np.r_[found.first_order, found.total_order]


def uniform(**ranges):
    return {name: stats.uniform(low, high - low) for name, (low, high) in ranges.items()}


def cube(d, low=0.0, high=1.0):
    return uniform(**{f"x{i + 1}": (low, high) for i in range(d)})


def ishigami(x1, x2, x3):
    return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2


def borehole(rw, r, Tu, Hu, Tl, Hl, L, Kw):
    ratio = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (ratio * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw))


def otl_circuit(Rb1, Rb2, Rf, Rc1, Rc2, beta):
    gain = beta * (Rc2 + 9)
    base = 12 * Rb2 / (Rb1 + Rb2)
    return ((base + 0.74) * gain + 11.35 * Rf + 0.74 * Rf * gain / Rc1) / (gain + Rf)


def piston(M, S, V0, k, P0, Ta, T0):
    force = P0 * S + 19.62 * M - k * V0 / S
    gas = P0 * V0 * Ta / T0
    volume = S / (2 * k) * (np.sqrt(force**2 + 4 * k * gas) - force)
    return 2 * np.pi * np.sqrt(M / (k + S**2 * gas / volume**2))


def wing_weight(Sw, Wfw, A, sweep, q, taper, tc, Nz, Wdg, Wp):
    c = np.cos(np.radians(sweep))
    shape = (A / c**2) ** 0.6 * taper**0.04 * (100 * tc / c) ** -0.3
    return 0.036 * Sw**0.758 * Wfw**0.0035 * q**0.006 * shape * (Nz * Wdg) ** 0.49 + Sw * Wp


def sobol_g(*x):
    a = (0, 1, 4.5, 9, 99, 99, 99, 99)
    return np.prod([(np.abs(4 * v - 2) + k) / (1 + k) for v, k in zip(x, a, strict=True)], axis=0)


def front(x, y):
    step = (np.cos(np.pi * (2 * y - 1)) + 5) / (np.exp(10 - 40 * x) + 1)
    return np.tanh(2 * x * (2 * y - 1)) + step


def isotropic(*x):
    return 1 / (0.1 + sum((v - 0.5) ** 2 for v in x))


# The eight smooth functions on which accuracy is reported.
TARGETS = {
    "ishigami": Problem(ishigami, cube(3, -np.pi, np.pi)),
    "borehole": Problem(
        borehole,
        {"rw": stats.norm(0.1, 0.0161812), "r": stats.lognorm(1.0056, scale=np.exp(7.71))}
        | uniform(Tu=(63070, 115600), Hu=(990, 1110), Tl=(63.1, 116), Hl=(700, 820))
        | uniform(L=(1120, 1680), Kw=(9855, 12045)),
    ),
    "otl_circuit": Problem(
        otl_circuit,
        uniform(Rb1=(50, 150), Rb2=(25, 70), Rf=(0.5, 3))
        | uniform(Rc1=(1.2, 2.5), Rc2=(0.25, 1.2), beta=(50, 300)),
    ),
    "piston": Problem(
        piston,
        uniform(M=(30, 60), S=(0.005, 0.02), V0=(0.002, 0.01), k=(1000, 5000))
        | uniform(P0=(90000, 110000), Ta=(290, 296), T0=(340, 360)),
    ),
    "wing_weight": Problem(
        wing_weight,
        uniform(Sw=(150, 200), Wfw=(220, 300), A=(6, 10), sweep=(-10, 10), q=(16, 45))
        | uniform(taper=(0.5, 1), tc=(0.08, 0.18), Nz=(2.5, 6), Wdg=(1700, 2500), Wp=(0.025, 0.08)),
    ),
    "sobol_g": Problem(sobol_g, cube(8)),
    "front_2d": Problem(front, cube(2)),
    "isotropic_3d": Problem(isotropic, cube(3)),
}


def friedman(x1, x2, x3, x4, x5, x6):
    return 10 * np.sin(np.pi * x1 * x2) + 20 * (x3 - 0.5) ** 2 + 10 * x4 + 5 * x5


def robot_arm(*x):
    lengths, angles = np.array(x[:3]), np.cumsum(2 * np.pi * np.array(x[3:]), axis=0)
    return np.abs((lengths * np.exp(1j * angles)).sum(axis=0))


def oscillator(mass, k1, k2, strength, force, duration):
    omega = np.sqrt((k1 + k2) / mass)
    return 3 * strength - np.abs(2 * force / (mass * omega**2) * np.sin(omega * duration / 2))


def threshold(x1, x2, x3, x4):
    return 2.0 * (x1 + 0.5 * x2 > 0.8) + x3


def hinge(x1, x2, x3, x4):
    return np.maximum(x1 + 0.7 * x2 + 0.4 * x3 - 1.2, 0)


def corner_peak(*x):
    return (1 + sum(v * w for v, w in zip(x, (0.9, 0.6, 0.4, 0.2, 0.1), strict=True))) ** -6.0


def resonance(frequency, damping, load):
    return load / np.hypot(1 - frequency**2, 2 * damping * frequency)


def cone(*x):
    return np.sqrt(sum(w * (v - 0.45) ** 2 for v, w in zip(x, (4, 3, 2, 1, 1, 1), strict=True)))


def lognormal_sum(a, b, c):
    return a * b + 2 * c


# Functions with awkward shapes, to check that the defaults do not suit only the eight above.
OTHERS = {
    "friedman": Problem(friedman, cube(6)),
    "robot_arm": Problem(robot_arm, cube(6)),
    "oscillator": Problem(
        oscillator,
        {
            f"x{i + 1}": stats.norm(*moments)
            for i, moments in enumerate(
                [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (1, 0.2)]
            )
        },
    ),
    "threshold": Problem(threshold, cube(4)),
    "hinge": Problem(hinge, cube(4)),
    "cone": Problem(cone, cube(6)),
    "isotropic_8d": Problem(isotropic, cube(8)),
    "corner_peak": Problem(corner_peak, cube(5)),
    "resonance": Problem(
        resonance, uniform(frequency=(0.5, 1.5), damping=(0.05, 0.2), load=(0.7, 1.3))
    ),
    "lognormal_sum": Problem(
        lognormal_sum, {"a": stats.lognorm(0.7), "b": stats.lognorm(0.4), "c": stats.lognorm(0.5)}
    ),
}

PROBLEMS = TARGETS | OTHERS
