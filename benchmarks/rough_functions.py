"""Functions with jumps, floors, fronts, many inputs or noise, as real solvers have them.

Each kind of roughness comes twice. The constants of the surrogates and intervals were chosen with
`SEEN` in view, and `UNSEEN` was first run once they were fixed.
"""

import numpy as np
from functions import TARGETS, Problem, borehole, cube, ishigami, uniform
from scipy import special, stats


def lognormal(median, log_std):
    return stats.lognorm(log_std, scale=median)


def curved_jump(x1, x2, x3, x4, x5):
    outside = (x1 - 0.1) ** 2 + 1.5 * x2**2 > 0.6
    return 1.2 * outside + x3 + 0.5 * x1 * x4


def least_mode(strength, modulus, width, height, length, bolt):
    """The load that a strut carries before it yields, buckles or shears its bolt."""
    yields = strength * width * height
    buckles = np.pi**2 * modulus * height * width**3 / (12 * length**2)
    return np.minimum(np.minimum(yields, buckles), bolt)


def overflow(rain, area, runoff, storage, outlet):
    """The water that spills from a basin, which is none about half of the time."""
    return np.maximum(rain * area * runoff - storage - 0.3 * np.sqrt(outlet), 0)


def slanted_front(x1, x2, x3, x4, x5, x6):
    return np.tanh(15 * (x1 + 0.8 * x2 - 0.6 * x3 + 0.3 * x4 - 0.7)) + 0.8 * x5


def travelling_pulse(speed, delay, width, height):
    """A pulse as a probe sees it at 40 instants."""
    time = np.linspace(0, 3, 40)
    arrival = delay + 1 / speed
    return height[:, None] * np.exp(-(((time - arrival[:, None]) / width[:, None]) ** 2))


def few_of_60(*x):
    kinks = 2 * np.abs(x[7] - 0.4) + 3 * np.maximum(x[21] + x[40] - 1, 0) + x[3] * x[55]
    return kinks + 0.02 * sum(x[::3])


def pipe_friction(flow, diameter, viscosity, roughness, length, density):
    """The pressure lost along a pipe, which jumps where the flow turns turbulent."""
    speed = 4 * flow / (np.pi * diameter**2)
    reynolds = density * speed * diameter / viscosity
    turbulent = (1.8 * np.log10((roughness / diameter / 3.7) ** 1.11 + 6.9 / reynolds)) ** -2
    factor = np.where(reynolds < 2300, 64 / reynolds, turbulent)
    return factor * length / diameter * density * speed**2 / 2


def critical_path(a, b, c, d, e, f, g):
    """The duration of a project of seven tasks, on three paths."""
    return np.maximum(np.maximum(a + b, c + d), a + 0.5 * e + f) + 0.3 * g


def slip(shear, normal, friction, cohesion, stiffness):
    """How far a joint slides. It sticks about half of the time."""
    return np.maximum(shear - friction * normal - cohesion, 0) / stiffness


def titration(acid, base, acid_volume, base_volume, temperature):
    """The pH of a weakly buffered mixture, which swings where acid and base cancel."""
    excess = (acid * acid_volume - base * base_volume) / (acid_volume + base_volume)
    return 7 - 0.017 * (temperature - 25) - np.arcsinh(excess / 2e-4) / np.log(10)


def breakthrough(velocity, dispersion, retardation, decay, mass):
    """A spill's concentration at a well, on 50 days."""
    days = np.linspace(4, 200, 50)
    moved = days / retardation[:, None]
    spread = 4 * dispersion[:, None] * moved
    pulse = np.exp(-((50 - velocity[:, None] * moved) ** 2) / spread) / np.sqrt(np.pi * spread)
    return mass[:, None] * pulse * np.exp(-decay[:, None] * days)


def few_of_100(*x):
    saturating = np.minimum(2 * x[12] * (0.5 + x[77]), 1.2)
    return saturating + 0.6 * (x[45] > 0.65) + 0.8 * x[90] ** 2 + 0.01 * sum(x[::4])


SEEN = {
    "curved_jump": Problem(curved_jump, cube(5)),
    "least_mode": Problem(
        least_mode,
        {"strength": lognormal(250, 0.12), "modulus": lognormal(2.1e5, 0.05)}
        | uniform(width=(18, 22), height=(28, 32), length=(460, 600))
        | {"bolt": stats.norm(1.55e5, 1.8e4)},
    ),
    "overflow": Problem(
        overflow,
        {"rain": lognormal(2, 0.3)}
        | uniform(area=(0.8, 1.2), runoff=(0.4, 0.9), storage=(0.6, 1.4), outlet=(0.5, 1.5)),
    ),
    "slanted_front": Problem(slanted_front, cube(6)),
    "travelling_pulse": Problem(
        travelling_pulse,
        uniform(speed=(0.7, 1.4), delay=(0, 0.5), width=(0.15, 0.3), height=(0.7, 1.3)),
        reference_rows=2**16,
    ),
    "few_of_60": Problem(few_of_60, cube(60), reference_rows=2**16),
}
UNSEEN = {
    "pipe_friction": Problem(
        pipe_friction,
        uniform(flow=(2.8e-5, 4.4e-5), diameter=(0.019, 0.021), viscosity=(8e-4, 1.2e-3))
        | uniform(roughness=(1e-5, 2e-4), length=(9, 11), density=(990, 1000)),
    ),
    "critical_path": Problem(
        critical_path,
        {name: stats.triang(0.3, 3, 6) for name in "abcd"} | uniform(e=(2, 6), f=(2, 5), g=(1, 4)),
    ),
    "slip": Problem(
        slip,
        {"shear": stats.norm(60, 10), "normal": stats.norm(100, 12)}
        | uniform(friction=(0.4, 0.6), cohesion=(5, 15))
        | {"stiffness": lognormal(50, 0.15)},
    ),
    "titration": Problem(
        titration,
        uniform(acid=(0.09, 0.11), base=(0.085, 0.115), acid_volume=(23, 27))
        | uniform(base_volume=(24, 26), temperature=(15, 35)),
    ),
    "breakthrough": Problem(
        breakthrough,
        uniform(velocity=(0.7, 1.3), dispersion=(0.3, 1.0), retardation=(1.2, 2))
        | uniform(decay=(0, 0.008), mass=(0.8, 1.2)),
        reference_rows=2**16,
    ),
    "few_of_100": Problem(few_of_100, cube(100), reference_rows=2**16),
}


def draw(seeds):
    """One uniform number for each seed, as a simulator's own generator would give."""
    return np.array([np.random.default_rng(int(seed)).random() for seed in seeds])


def noisy_plane(a, b, seeds):
    return a + 2 * b + 0.4 * special.ndtri(draw(seeds))


def noisy_ishigami(x1, x2, seeds):
    return ishigami(x1, x2, np.pi * (2 * draw(seeds) - 1))


def growing_noise(x1, x2, x3, x4, seeds):
    """The noise is ten times as strong at one end of x1 as at the other."""
    return np.exp(x1) + 2 * x2 * x3 + (0.1 + 0.9 * x1) * special.ndtri(draw(seeds))


def noisy_borehole(*x):
    return borehole(*x[:-1]) * np.exp(0.2 * special.ndtri(draw(x[-1])))


def counts(rate, exposure, shielding, seeds):
    return stats.poisson.ppf(draw(seeds), rate * exposure * np.exp(-shielding))


def noisy_switch(x1, x2, x3, x4, seeds):
    return 2.0 * (x1 + 0.5 * x2 > 0.8) + 2 * x3 + 1.9 * (2 * draw(seeds) - 1)


def _noisy(model, inputs):
    return Problem(model, inputs, noisy=True, reference_rows=2**16)


# Noise makes 20 to 50% of each one's variance.
NOISY = {
    "noisy_plane": _noisy(noisy_plane, cube(2)),
    "noisy_ishigami": _noisy(noisy_ishigami, cube(2, -np.pi, np.pi)),
    "growing_noise": _noisy(growing_noise, cube(4)),
    "noisy_borehole": _noisy(noisy_borehole, TARGETS["borehole"].inputs),
    "counts": _noisy(counts, uniform(rate=(5, 20), exposure=(0.8, 1.2), shielding=(0, 0.8))),
    "noisy_switch": _noisy(noisy_switch, cube(4)),
}
