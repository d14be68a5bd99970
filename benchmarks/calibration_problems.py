"""Calibration problems, each with its posterior from the exact likelihood.

The measurements are the model's values at `truth`, plus noise from a fixed seed. The problems in
`TUNING` were used to choose the method's constants. Those in `UNSEEN` were not.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import emcee
import numpy as np
from scipy import stats
from scipy.optimize import minimize
from scipy.special import exp1, logsumexp
from sklearn.mixture import GaussianMixture

LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
# The prior of a learnt noise.
NOISE_PRIOR = {"distribution": "loguniform", "low": 0.01, "high": 10.0}


def uniform(low, high):
    return {"distribution": "uniform", "low": low, "high": high}


def loguniform(low, high):
    return {"distribution": "loguniform", "low": low, "high": high}


def normal(mean, std):
    return {"distribution": "normal", "mean": mean, "std": std}


def law(spec):
    """Return SciPy's distribution for an input of a study."""
    if spec["distribution"] == "normal":
        return stats.norm(spec["mean"], spec["std"])
    if spec["distribution"] == "loguniform":
        return stats.loguniform(spec["low"], spec["high"])
    return stats.uniform(spec["low"], spec["high"] - spec["low"])


@dataclass(frozen=True)
class Problem:
    inputs: dict
    # Maps columns (n, 1) of the inputs, and any case's values, to the output (n, m), or NaN.
    model: Callable
    truth: dict
    noise: float | str  # a standard deviation, or a percentage of each measured value
    learns_noise: bool = False
    cases: dict = field(default_factory=dict)
    # Tells which rows of the inputs lie in the first of two modes.
    in_first_mode: Callable | None = None
    # Further points near which the posterior may have a mode.
    other_modes: tuple = ()

    def simulate(self, x):
        """Return the output (n, m) at the rows of x, with the cases side by side."""
        columns = {name: x[:, [k]] for k, name in enumerate(self.inputs)}
        with np.errstate(all="ignore"):
            return np.hstack([self.model(**columns, **one) for one in self.cases.values() or [{}]])

    def deviations(self, values):
        if isinstance(self.noise, str):
            return float(self.noise.rstrip("%")) / 100 * np.abs(values)
        return np.full(len(values), self.noise)

    def measured(self):
        exact = self.simulate(np.array([list(self.truth.values())], float))[0]
        return exact + self.deviations(exact) * np.random.default_rng(1).normal(size=len(exact))

    @property
    def names(self):
        return [*self.inputs, *["y_noise"] * self.learns_noise]


class Exact:
    """A problem's posterior over the cumulative probabilities of its inputs and any learnt noise.

    The prior of those probabilities is uniform, so the posterior follows the likelihood.
    """

    def __init__(self, problem):
        self.problem, self.measured = problem, problem.measured()
        specs = [*problem.inputs.values(), *[NOISE_PRIOR] * problem.learns_noise]
        self.laws = [law(spec) for spec in specs]

    def values(self, unit):
        return np.column_stack([one.ppf(u) for one, u in zip(self.laws, unit.T, strict=True)])

    def unit(self, point):
        noise = [self.problem.noise] * self.problem.learns_noise
        pairs = zip(self.laws, [*point.values(), *noise], strict=True)
        return np.array([one.cdf(value) for one, value in pairs])

    def log_density(self, unit):
        problem, x = self.problem, self.values(unit.clip(1e-15, 1 - 1e-15))
        noise = x[:, -1:] if problem.learns_noise else problem.deviations(self.measured)
        residuals = (problem.simulate(x[:, : len(problem.inputs)]) - self.measured) / noise
        logs = -(residuals**2 / 2 + np.log(noise)).sum(axis=1)
        return np.where(((unit > 0) & (unit < 1)).all(axis=1) & np.isfinite(logs), logs, -np.inf)

    def summary(self, count=40_000):
        """Return the quantiles and other facts of the posterior.

        emcee explores each mode. Rounds of importance sampling then weigh the modes, and remove any
        error from chains that have not mixed.
        """
        rng, starts = np.random.default_rng(0), [self.problem.truth, *self.problem.other_modes]
        unit = np.vstack([self._chain(self.unit(start), rng) for start in starts])
        # The first rounds draw from a flatter density, so that the last mixture covers every tail.
        for power in (0.5, 0.5, 0.5, 1):
            unit, effective, log_evidence = self._resampled(unit, power, count, rng)
        x, in_first_mode = self.values(unit), self.problem.in_first_mode
        return {
            "quantiles": np.quantile(x, LEVELS, axis=0).tolist(),
            "deviations": x.std(axis=0).tolist(),
            "mode_weight": in_first_mode and float(in_first_mode(x).mean()),
            "effective_draws": effective,
            # The exponential of the entropy is the volume that the posterior takes in the cube.
            "share_of_prior": float(np.exp(log_evidence - self.log_density(unit[::10]).mean())),
        }

    def _resampled(self, unit, power, count, rng):
        """Draw by importance sampling, from a mixture with long tails that is fitted to unit."""
        mixture = GaussianMixture(32, reg_covar=1e-6 * unit.var(axis=0).min(), random_state=0)
        mixture.fit(unit[rng.choice(len(unit), 12_000)])
        parts = zip(mixture.means_, mixture.covariances_, strict=True)
        laws = [
            stats.multivariate_t(mean, covariance, df=5, seed=rng) for mean, covariance in parts
        ]
        pairs = list(zip(laws, (10 * count * mixture.weights_).astype(int) + 100, strict=True))
        unit = np.vstack([one.rvs(size) for one, size in pairs])
        logs = power * np.hstack([self.log_density(part) for part in np.array_split(unit, 200)])
        logs -= logsumexp([one.logpdf(unit) + np.log(size) for one, size in pairs], axis=0)
        weights = np.exp(logs - logsumexp(logs))
        rows = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
        return unit[rows], float(1 / (weights**2).sum()), logsumexp(logs)

    def _chain(self, start, rng, walkers=128, steps=3000):
        mode = minimize(
            lambda unit: -self.log_density(unit[None])[0], start, method="Nelder-Mead"
        ).x
        first = mode + 1e-4 * rng.normal(size=(20 * walkers, len(start)))
        first = first[np.isfinite(self.log_density(first))][:walkers]
        moves = [emcee.moves.StretchMove(), emcee.moves.DEMove()]
        sampler = emcee.EnsembleSampler(
            walkers, len(start), self.log_density, moves=moves, vectorize=True
        )
        state = emcee.State(first, random_state=np.random.RandomState(0).get_state())
        sampler.run_mcmc(state, steps)
        return sampler.get_chain(discard=steps // 3, thin=20, flat=True)


def quantile_error(draws, truth):
    """Return the largest miss of any quantile, in the true posterior's standard deviations.

    The draws may lack the last column, which is that of a learnt noise.
    """
    columns = slice(draws.shape[1])
    misses = np.abs(np.quantile(draws, LEVELS, axis=0) - np.array(truth["quantiles"])[:, columns])
    return float((misses / truth["deviations"][columns]).max())


def _oscillator(amplitude, damping, frequency, offset):
    t = np.linspace(0.2, 5, 25)
    return offset + amplitude * np.exp(-damping * t) * np.cos(frequency * t)


def _ridge(modulus, thickness, creep):
    """A plate's deflection tells only its stiffness, which two of the inputs make up."""
    t = np.linspace(0, 1, 10)
    return (1 + creep * t) / (modulus * thickness**3)


def _two_sources(position, depth, strength):
    """A line of sensors cannot tell on which side of it a source lies."""
    sensors = np.linspace(-2, 2, 9)
    return strength / (0.5 + (sensors - position) ** 2 + depth**2)


def _bilinear(modulus, strength, hardening):
    strain = np.linspace(0.1, 2, 20)
    return np.minimum(modulus * strain, strength + hardening * (modulus * strain - strength))


def _two_decays(fast, fast_rate, slow, slow_rate, idle_1, idle_2, idle_3, idle_4):
    t = np.geomspace(0.05, 10, 24)
    return fast * np.exp(-fast_rate * t) + slow * np.exp(-slow_rate * t) + 1e-4 * idle_1 * idle_2


def _layers(**conductivities):
    """The temperatures and the flux in a wall of layers, which is heated evenly throughout."""
    k = np.hstack(list(conductivities.values()))
    depth = np.arange(k.shape[1]) + 0.5
    from_left = np.cumsum((k.shape[1] - depth) / k, axis=1)
    from_right = np.cumsum((depth / k)[:, ::-1], axis=1)
    return np.hstack([from_left, from_right])


def _logistic(rate, capacity, start):
    t = np.linspace(0.5, 10, 16)
    grown = capacity / (1 + (capacity / start - 1) * np.exp(-rate * t))
    # The solver is unstable where growth is quick and large, which cuts through the posterior.
    return np.where(rate + 0.04 * capacity > 1.235, np.nan, grown)


TUNING = {
    "oscillator, learnt noise": Problem(
        {
            "amplitude": uniform(0.5, 3),
            "damping": uniform(0.05, 1),
            "frequency": uniform(1, 3),
            "offset": normal(0, 0.5),
        },
        _oscillator,
        {"amplitude": 1.8, "damping": 0.35, "frequency": 2.2, "offset": 0.2},
        0.08,
        learns_noise=True,
    ),
    "ridge": Problem(
        {"modulus": uniform(0.5, 2), "thickness": uniform(0.7, 1.4), "creep": uniform(0, 1)},
        _ridge,
        {"modulus": 1.1, "thickness": 1.0, "creep": 0.4},
        0.01,
    ),
    "two modes": Problem(
        {"position": uniform(-2, 2), "depth": normal(0.2, 0.8), "strength": uniform(0.5, 3)},
        _two_sources,
        {"position": 0.4, "depth": 0.9, "strength": 1.6},
        0.02,
        in_first_mode=lambda x: x[:, 1] > 0,
        other_modes=({"position": 0.4, "depth": -0.9, "strength": 1.6},),
    ),
    "kink": Problem(
        {"modulus": uniform(0.5, 3), "strength": uniform(0.5, 2.5), "hardening": uniform(0, 0.5)},
        _bilinear,
        {"modulus": 1.7, "strength": 1.3, "hardening": 0.15},
        0.03,
    ),
    "uninformed inputs": Problem(
        {
            "fast": uniform(0.5, 3),
            "fast_rate": loguniform(1, 10),
            "slow": uniform(0.2, 2),
            "slow_rate": loguniform(0.05, 0.8),
            **{f"idle_{k}": uniform(0, 1) for k in range(1, 5)},
        },
        _two_decays,
        {"fast": 2, "fast_rate": 3, "slow": 0.8, "slow_rate": 0.2}
        | {f"idle_{k}": 0.5 for k in range(1, 5)},
        0.02,
    ),
    "twelve layers": Problem(
        {f"k{k}": loguniform(0.5, 2) for k in range(12)},
        _layers,
        {f"k{k}": float(1.5 ** np.sin(2.0 * k)) for k in range(12)},
        0.5,
    ),
    "failing runs": Problem(
        {"rate": uniform(0.2, 1.5), "capacity": uniform(5, 20), "start": loguniform(0.1, 2)},
        _logistic,
        {"rate": 0.8, "capacity": 10, "start": 0.5},
        0.3,
    ),
}


def _breakthrough(velocity, dispersion, mass, decay):
    """A tracer's concentration one unit downstream, at 1,000 times."""
    t = np.linspace(0.05, 4, 1000)
    spread = 4 * dispersion * t
    return mass / np.sqrt(np.pi * spread) * np.exp(-((1 - velocity * t) ** 2) / spread - decay * t)


def _reactions(first, second, first_energy, second_energy, feed, temperature):
    """The intermediate of two reactions in a row, whose rates follow Arrhenius's law."""
    t, cold = np.linspace(0.3, 4, 8), 1000 / temperature - 1000 / 350
    k1, k2 = first * np.exp(-first_energy * cold), second * np.exp(-second_energy * cold)
    return feed * k1 / (k1 - k2) * (np.exp(-k2 * t) - np.exp(-k1 * t))


def _resonance(frequency, damping, gain, delay, floor):
    w = np.linspace(0.4, 2.2, 15)
    response = gain * np.exp(-1j * w * delay) / (1 - (w / frequency) ** 2 + 2j * damping * w)
    return np.hstack([response.real + floor, response.imag])


def _crack(position, depth):
    """A crack lowers a beam's frequencies by the same amounts on either side of its middle."""
    return np.arange(1, 4) ** 2 * (1 - depth * np.sin(np.pi * np.arange(1, 4) * position) ** 2 / 4)


def _rating(coefficient, exponent, datum, bank, plain):
    """A river's discharge, which has a kink where the water tops the bank."""
    stage = np.linspace(0.6, 3, 18)
    over = np.maximum(stage - bank, 0)
    return coefficient * (stage - datum) ** exponent + plain * over


def _pumping(transmissivity, storage, leak, rate, distance, skin):
    t = np.geomspace(0.1, 30, 14)
    u = distance**2 * storage / (4 * transmissivity * t)
    drawdown = rate / (4 * np.pi * transmissivity) * (exp1(u) + skin) / (1 + leak * t)
    return np.where(storage * leak > 0.012, np.nan, drawdown)


def _masses(**stiffnesses):
    """The natural frequencies of a chain of unit masses, with and without a mass added on top."""
    k = np.hstack(list(stiffnesses.values()))
    above, at = np.pad(k[:, 1:], ((0, 0), (0, 1))), np.arange(k.shape[1])
    matrix = np.zeros((len(k), len(at), len(at)))
    matrix[:, at, at] = k + above
    matrix[:, at[1:], at[:-1]] = matrix[:, at[:-1], at[1:]] = -k[:, 1:]
    loaded = np.r_[np.ones(len(at) - 1), 0.5]
    both = matrix, matrix * np.outer(loaded, loaded)
    return np.hstack([np.sqrt(np.linalg.eigvalsh(one)) for one in both])


UNSEEN = {
    "1,000 observations": Problem(
        {
            "velocity": uniform(0.5, 1.5),
            "dispersion": loguniform(0.02, 0.3),
            "mass": uniform(0.5, 2),
            "decay": uniform(0, 0.5),
        },
        _breakthrough,
        {"velocity": 0.9, "dispersion": 0.08, "mass": 1.2, "decay": 0.2},
        0.05,
        learns_noise=True,
    ),
    "three cases": Problem(
        {
            "first": loguniform(1, 4),
            "second": loguniform(0.1, 0.8),
            "first_energy": uniform(2, 6),
            "second_energy": uniform(2, 6),
            "feed": normal(1, 0.1),
        },
        _reactions,
        {"first": 2, "second": 0.3, "first_energy": 3.5, "second_energy": 4.5, "feed": 1.05},
        "3%",
        cases={k: {"temperature": t} for k, t in {"cold": 335, "warm": 350, "hot": 365}.items()},
    ),
    "narrow posterior": Problem(
        {
            "frequency": uniform(0.8, 1.6),
            "damping": uniform(0.1, 0.5),
            "gain": uniform(0.5, 2),
            "delay": uniform(0, 0.6),
            "floor": normal(0, 0.3),
        },
        _resonance,
        {"frequency": 1.25, "damping": 0.22, "gain": 1.3, "delay": 0.2, "floor": -0.1},
        0.04,
    ),
    "mirrored crack": Problem(
        {"position": loguniform(0.1, 0.95), "depth": uniform(0.05, 0.9)},
        _crack,
        {"position": 0.28, "depth": 0.5},
        "0.3%",
        in_first_mode=lambda x: x[:, 0] < 0.5,
        other_modes=({"position": 0.72, "depth": 0.5},),
    ),
    "river's bank": Problem(
        {
            "coefficient": loguniform(2, 20),
            "exponent": uniform(1.2, 2.2),
            "datum": uniform(0, 0.5),
            "bank": uniform(1.2, 2.6),
            "plain": uniform(5, 40),
        },
        _rating,
        {"coefficient": 7, "exponent": 1.6, "datum": 0.25, "bank": 1.95, "plain": 22},
        "2%",
    ),
    "pumping test": Problem(
        {
            "transmissivity": loguniform(0.3, 5),
            "storage": loguniform(0.02, 0.5),
            "leak": uniform(0, 0.05),
            "rate": normal(10, 0.5),
            "distance": normal(2, 0.1),
            "skin": uniform(0, 1),
        },
        _pumping,
        {"transmissivity": 1.4, "storage": 0.1, "leak": 0.02, "rate": 10.2, "distance": 2}
        | {"skin": 0.3},
        0.03,
    ),
    "ten storeys": Problem(
        {f"k{k}": normal(1, 0.08) for k in range(10)},
        _masses,
        {f"k{k}": float(1 + 0.08 * np.cos(1.3 * k)) for k in range(10)},
        "1%",
    ),
}

PROBLEMS = TUNING | UNSEEN
