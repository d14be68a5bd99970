"""Drawing from the posterior by sequential Monte Carlo.

A population of particles starts as draws from the prior. The likelihood is raised to a power β that
rises from 0 to 1, each time by as much as leaves most of the particles effective. After each rise
the particles are resampled by their weights, and moved by Metropolis–Hastings steps.

The proposals come from a mixture q that is fitted to the particles. A proposal is either a fresh
draw from q, which lets particles pass between separate modes, or a random-walk step in the shape of
one of its components, which lets them leave q behind where it is too narrow. That component k is
drawn by its share rₖ of q at the particle. With π the density sought, the two are accepted by

    π(new) q(old) / (π(old) q(new))   and   π(new) rₖ(new) / (π(old) rₖ(old)).
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from prefect_uq.arrays import Floats, Ints
from prefect_uq.inference.mixture import Mixture, fit_mixture

# The number of particles.
PARTICLES = 2000
# Each rise of β leaves this share of the particles effective.
_EFFECTIVE_SHARE = 0.6
# After this many rises β goes to 1, whatever that leaves.
_MAX_RISES = 60
# After each rise, the particles make steps until they have moved this far on average, where a fresh
# draw counts as 1...
_MOVEMENT = 2.0
# ...but at most this many steps.
_MAX_STEPS = 12
# This share of the proposals are fresh draws.
_FRESH_SHARE = 0.5
# The other steps start at this size, in standard deviations of a component.
_FIRST_STEP_SIZE = 0.7
# That size is adapted so that this share of them is accepted.
_TARGET_ACCEPTANCE = 0.3
# The proposals' mixture also has each component this many times as wide, to reach into the tails...
_TAIL_WIDTH = 2.0
# ...with this share of its weight.
_TAIL_WEIGHT = 0.15
# The modes that are known beforehand have this share of the weight.
_MODES_WEIGHT = 0.1
# At the posterior, the particles are moved at most this many more times...
_MAX_LAST_MOVES = 12
# ...until their mean log likelihood gains no more than this many standard errors.
_SIGNIFICANT_GAIN = 2.0
# The particles at the last β up to this one are kept, to show where other modes may lie.
_EXPLORING_POWER = 0.1
# A mixture is fitted to at most this many draws.
_MAX_FITTED_DRAWS = 8000


class Target(Protocol):
    def draw_from_prior(self, count: int, rng: np.random.Generator) -> Floats: ...

    def log_prior(self, states: Floats) -> Floats: ...

    def log_likelihood(self, states: Floats) -> Floats: ...


@dataclass(frozen=True)
class Draws:
    """Successive states (steps, particles, dimensions) of the particles.

    Particles that descend from the same one are neighbours. So the two halves of the population
    are nearly separate samplings, and differ if the steps have not mixed them.
    """

    states: Floats

    @property
    def flat(self) -> Floats:
        """All states, particle by particle."""
        return self.states.transpose(1, 0, 2).reshape(-1, self.states.shape[2])


class Sampler:
    """Making one brings the particles to the posterior. `draws` then goes on moving them.

    `modes` says where the posterior may have modes that tempering would miss.
    """

    def __init__(self, target: Target, modes: Mixture, rng: np.random.Generator) -> None:
        self._target, self._modes, self._rng = target, modes, rng
        self._step_size = _FIRST_STEP_SIZE
        self._states = target.draw_from_prior(PARTICLES, rng)
        self._log_prior = target.log_prior(self._states)
        self._log_likelihood = target.log_likelihood(self._states)
        # Draws from a wider distribution than the posterior.
        self.tempered = self._states.copy()
        self._power = 0.0
        for rises in range(1, _MAX_RISES + 1):
            rise = self._next_rise() if rises < _MAX_RISES else 1 - self._power
            self._resample(rise)
            self._power = 1.0 if rise == 1 - self._power else self._power + rise
            self._move()
            if self._power <= _EXPLORING_POWER:
                self.tempered = self._states.copy()
            if self._power == 1:
                break
        # The particles go on moving for as long as they are passing into a better mode.
        for _ in range(_MAX_LAST_MOVES):
            before = self._log_likelihood.copy()
            self._move()
            gains = self._log_likelihood - before
            if gains.mean() <= _SIGNIFICANT_GAIN * gains.std() / np.sqrt(PARTICLES):
                break

    def draws(self, count: int, steps_between: int) -> Draws:
        """Return `count` further states of each particle, each after so many steps."""
        states = []
        for _ in range(count):
            for _ in range(steps_between):
                self._step()
            states.append(self._states.copy())
        return Draws(np.stack(states))

    def learn_from(self, draws: Draws) -> None:
        """Fit the proposals to these draws, which describe the posterior better than one state."""
        flat = draws.flat
        self._propose_from(fit_mixture(flat[:: -(-len(flat) // _MAX_FITTED_DRAWS)]))

    def _move(self) -> None:
        """Make steps until the particles have mixed, and let the proposals follow them."""
        fitted, moved = fit_mixture(self._states), 0.0
        for _ in range(_MAX_STEPS // 2):
            self._propose_from(fitted)
            if (moved := moved + self._step() + self._step()) >= _MOVEMENT:
                break
            fitted = fitted.refitted(self._states, rounds=1)

    def _propose_from(self, fitted: Mixture) -> None:
        tails = replace(fitted, roots=_TAIL_WIDTH * fitted.roots)
        self._proposal = fitted.joined(tails, _TAIL_WEIGHT)
        if self._power == 1:
            self._proposal = self._proposal.joined(self._modes, _MODES_WEIGHT)
        self._log_proposal, self._memberships = self._proposal.evaluate(self._states)

    def _weights(self, rise: float) -> Floats:
        weights = np.exp(rise * (self._log_likelihood - self._log_likelihood.max()))
        return weights / weights.sum()

    def _next_rise(self) -> float:
        wanted = _EFFECTIVE_SHARE * np.isfinite(self._log_likelihood).sum()

        def surplus(log_rise: float) -> float:
            return float(1 / (self._weights(np.exp(log_rise)) ** 2).sum() - wanted)

        rest = 1 - self._power
        if surplus(np.log(rest)) >= 0:
            return rest
        return float(np.exp(brentq(surplus, np.log(np.finfo(float).tiny), np.log(rest), xtol=0.01)))

    def _resample(self, rise: float) -> None:
        """Copy each particle in proportion to its weight, by systematic resampling."""
        places = (np.arange(PARTICLES) + self._rng.random()) / PARTICLES
        rows = np.searchsorted(np.cumsum(self._weights(rise)), places).clip(max=PARTICLES - 1)
        self._states, self._log_prior = self._states[rows], self._log_prior[rows]
        self._log_likelihood = self._log_likelihood[rows]

    def _step(self) -> float:
        """Make one step with every particle, and return how far they moved on average."""
        rng, mixture = self._rng, self._proposal
        is_fresh = rng.random(PARTICLES) < _FRESH_SHARE
        chosen = self._choose(np.where(is_fresh, mixture.weights[:, None], self._memberships))
        sizes = np.where(is_fresh, 1.0, self._step_size)[:, None]
        normals = rng.standard_normal(self._states.shape)
        trial = np.where(is_fresh[:, None], mixture.means[chosen], self._states)
        trial += sizes * np.einsum("nij,nj->ni", mixture.roots[chosen], normals)

        log_prior, log_likelihood = self._target.log_prior(trial), np.full(PARTICLES, -np.inf)
        if (allowed := np.isfinite(log_prior)).any():
            log_likelihood[allowed] = self._target.log_likelihood(trial[allowed])
        log_proposal, memberships = mixture.evaluate(trial)
        log_ratio = self._power * (log_likelihood - self._log_likelihood)
        at = chosen, np.arange(PARTICLES)
        of_shares = np.log(memberships[at] / self._memberships[at])
        log_ratio += np.where(is_fresh, self._log_proposal - log_proposal, of_shares)
        log_ratio += log_prior - self._log_prior
        accepted = np.log(rng.random(PARTICLES)) < log_ratio

        self._states[accepted], self._log_prior[accepted] = trial[accepted], log_prior[accepted]
        self._log_likelihood[accepted] = log_likelihood[accepted]
        self._log_proposal[accepted] = log_proposal[accepted]
        self._memberships[:, accepted] = memberships[:, accepted]
        acceptance = accepted[~is_fresh].mean()
        self._step_size *= np.exp(2 * (acceptance - _TARGET_ACCEPTANCE))
        # A random-walk step of size s lessens the correlation with the start by about s² / 2.
        return float(np.mean(accepted * np.where(is_fresh, 1, np.minimum(sizes[:, 0] ** 2 / 2, 1))))

    def _choose(self, probabilities: Floats) -> Ints:
        """Draw a component for each particle, from its column of probabilities."""
        below = np.cumsum(probabilities, axis=0)[:-1] < self._rng.random(PARTICLES)
        return np.asarray(below.sum(axis=0), np.int64)
