"""One calibration from the runs so far: the posterior, its error, and the runs to make next."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from prefect_uq.arrays import Bools, Floats, Ints, is_new
from prefect_uq.inference.accuracy import emulator_error, held_out_error, sampling_error
from prefect_uq.inference.best_fit import BestFit, best_fit
from prefect_uq.inference.data import Measurements, Runs
from prefect_uq.inference.discrepancy import Discrepancy, find_discrepancies
from prefect_uq.inference.emulation import MIN_RUNS
from prefect_uq.inference.failures import FailingRegion
from prefect_uq.inference.likelihood import OutputLikelihood, Posterior
from prefect_uq.inference.local_modes import local_modes
from prefect_uq.inference.next_points import next_points
from prefect_uq.inference.observed import Observed, best_fitting_first, emulate
from prefect_uq.inference.prior import Prior
from prefect_uq.inference.rivals import rivals
from prefect_uq.inference.sampling import Draws, Sampler

# The fewest runs in a batch. So many of the latest runs are also held out to test the emulators.
BATCH = 8
# Without a tolerance, the draws are made as precise as this one would need.
_USUAL_TOLERANCE = 0.2
# The search for the best fit starts from this many of the best-fitting runs...
_BEST_STARTS = 8
# ...and from this many of the others, to find the local best fits elsewhere.
_OTHER_STARTS = 16
# At most this share of a batch tries rival modes.
_RIVAL_SHARE = 0.25
# The first draws are this many states of each particle.
_FIRST_STATES = 4
# If those are too few, this many are kept...
_MORE_STATES = 12
# ...with each of these numbers of steps between them in turn.
_STEPS_BETWEEN = (3, 6, 12)
# Sampling goes on until its error is this share of the tolerance, or of the emulator's error.
_SAMPLING_SHARE = 0.3
# The emulator's error is measured by reweighting this many draws.
_REWEIGHTED_DRAWS = 1000
# The error from leaving runs out is measured by reweighting this many.
_HELD_OUT_DRAWS = 4000
# At least this many of the held-out runs must lie in the posterior...
_MIN_CONFIRMING_RUNS = 3
# ...which is to have a log likelihood that is at most this far below that of the least likely draw.
_LIKELIHOOD_MARGIN = 3.0


class TooFewRuns(Exception):
    """Fewer than `MIN_RUNS` runs give every measured output."""


@dataclass(frozen=True)
class Accuracy:
    """The errors that accuracy.py describes, in posterior standard deviations."""

    emulator: float
    sampling: float
    # None if it was not measured, because the other errors are too large already, a rival mode is
    # still to be tried, or too few of the latest runs lie in the posterior to test it.
    held_out: float | None

    @property
    def error(self) -> float:
        return max(float(np.hypot(self.emulator, self.sampling)), self.held_out or 0.0)

    @property
    def is_tested(self) -> bool:
        """Whether runs that the emulators had not seen have had their say in `error`."""
        return self.held_out is not None

    def has_converged(self, tolerance: float) -> bool:
        return self.is_tested and self.error <= tolerance


@dataclass(frozen=True)
class Calibration:
    """Lists have an entry for each of the `Measurements`."""

    # Draws (n, d) of all inputs' scores; `Prior.x` gives their values. They come particle by
    # particle, so consecutive slices serve as chains. The inputs that are not learnt have the
    # values that they may have had in the measured use; see `Prior.in_another_use`.
    z: Floats
    # Draws (n,) of each learnt noise, or None for a stated one.
    noises: list[Floats | None]
    discrepancies: list[Discrepancy | None]
    accuracy: Accuracy
    # The row of the runs that fits the measurements best.
    best_run: int
    # The scores (d,) that fit best. A discrepancy can hide from the draws that these lie at the
    # edge of the prior.
    least_squares_z: Floats
    # The scores of the points to run next, the most useful first. There are none if the tolerance
    # is met, and can be fewer than were asked for if the inputs are discrete.
    next_z: Floats


def calibrate(
    prior: Prior,
    runs: Runs,
    measurements: Sequence[Measurements],
    tolerance: float | None,
    batch: int,
    seed: int,
) -> Calibration:
    """Sample the posterior, and choose `batch` more runs if there is a tolerance that it misses."""
    if _complete(runs) < MIN_RUNS:
        raise TooFewRuns
    rng = np.random.default_rng([seed, len(runs.x), len(runs.failed_x)])
    with threadpool_limits(1), np.errstate(all="ignore"):
        best = best_fitting_first(runs, measurements)[0]
        pairs = zip(measurements, runs.simulated, strict=True)
        measurements = [one.unbiased(simulated[best]) for one, simulated in pairs]
        observed, order = emulate(prior, runs, measurements), best_fitting_first(runs, measurements)
        fit, discrepancies = _fit(observed, prior.z(runs.x[_starts(order)]))
        posterior = Posterior(observed, discrepancies, fit.w, FailingRegion.of(prior, runs, order))
        sampler = Sampler(posterior, local_modes(posterior, fit), rng)
        draws, accuracy = _draw(posterior, sampler, runs, tolerance or _USUAL_TOLERANCE, rng)
        rival_z = rivals(posterior, fit, _evenly(draws.flat, _REWEIGHTED_DRAWS))
        if not runs.is_noisy:
            rival_z = rival_z[is_new(prior.x(rival_z), _tried(prior, runs))]
        if accuracy.error <= (tolerance or np.inf) and not len(rival_z):
            held_out = _held_out_error(posterior, runs, measurements, draws, fit)
            accuracy = replace(accuracy, held_out=held_out)
        states, next_z = draws.flat, np.zeros((0, prior.d))
        if tolerance and not accuracy.has_converged(tolerance):
            first = rival_z[: max(int(_RIVAL_SHARE * batch), 1)]
            # A noisy simulator tells more each time that it is run at the same point.
            tried = np.vstack([prior.x(first), _tried(prior, runs)[: 0 if runs.is_noisy else None]])
            others = next_points(
                posterior, states, sampler.tempered, fit, tried, batch - len(first), rng
            )
            next_z = np.vstack([first, others])
        outputs = [_representative(posterior, output) for output in range(len(measurements))]
        return Calibration(
            z=states[:, : prior.d],
            noises=[_noise_draws(output, states, rng) for output in outputs],
            discrepancies=[output.discrepancy for output in outputs],
            accuracy=accuracy,
            best_run=int(order[0]),
            least_squares_z=fit.w[: prior.d],
            next_z=next_z,
        )


def _starts(order: Ints) -> Ints:
    """Return the runs from which best fits are sought, given their order from the best-fitting."""
    best, others = np.split(order, [_BEST_STARTS])
    return np.r_[best, others[:: max(-(-len(others) // _OTHER_STARTS), 1)]]


def _tried(prior: Prior, runs: Runs) -> Floats:
    return np.vstack([runs.x[:, : prior.d], runs.failed_x[:, : prior.d]])


def _fit(observed: Sequence[Observed], starts: Floats) -> tuple[BestFit, list[Discrepancy | None]]:
    """Return the best fit from these scores, and what its residuals show beyond the noise."""
    fit = best_fit(observed, observed[0].unknowns.alike(starts))
    discrepancies = find_discrepancies(observed, fit)
    if any(discrepancies) and len(observed) > 1:
        # An output that the model gets wrong has drawn the fit away from the others.
        noises = [one.likelihood_noise if one else None for one in discrepancies]
        fit = best_fit(observed, fit.local_w, noises)
        again = zip(find_discrepancies(observed, fit), discrepancies, strict=True)
        discrepancies = [second or first for second, first in again]
    return fit, discrepancies


def _representative(posterior: Posterior, output: int) -> OutputLikelihood:
    """Return an output's largest group of uses, or the largest that shows a discrepancy."""
    groups = [one for one in posterior.outputs if one.observed.output == output]
    return max(groups, key=lambda one: (bool(one.discrepancy), one.observed.elements.counts.sum()))


def _complete(runs: Runs) -> int:
    """Count the runs that give every measured output."""
    return int(np.all([np.isfinite(y).all(axis=1) for y in runs.simulated], axis=0).sum())


def _draw(
    posterior: Posterior, sampler: Sampler, runs: Runs, tolerance: float, rng: np.random.Generator
) -> tuple[Draws, Accuracy]:
    """Draw until the sampling error is small beside the tolerance or the emulator's error."""
    draws = sampler.draws(_FIRST_STATES, steps_between=1)
    some = _evenly(draws.states[-1], _REWEIGHTED_DRAWS)
    emulator = emulator_error(posterior, some, _learnt(posterior, some), runs.is_noisy, rng)
    sampling = sampling_error(values := _learnt(posterior, draws.flat))
    if emulator <= tolerance:
        for steps_between in _STEPS_BETWEEN:
            sampler.learn_from(draws)
            draws = sampler.draws(_MORE_STATES, steps_between)
            earlier, values = values, _learnt(posterior, draws.flat)
            sampling = sampling_error(values, earlier)
            if sampling <= _SAMPLING_SHARE * tolerance:
                break
    return draws, Accuracy(emulator, sampling, None)


def _evenly(states: Floats, count: int) -> Floats:
    return states[:: max(len(states) // count, 1)]


def _learnt(posterior: Posterior, states: Floats) -> Floats:
    """Return the values of the learnt inputs and of the sampled noises, a column for each."""
    prior = posterior.prior
    noises = [one.noise(states) for one in posterior.with_sampled_noise]
    return np.column_stack([prior.x(states[:, : prior.d])[:, prior.is_learnt], *noises])


def _held_out_error(
    posterior: Posterior,
    runs: Runs,
    measurements: Sequence[Measurements],
    draws: Draws,
    fit: BestFit,
) -> float | None:
    """Return how far the latest runs have moved the posterior, or None if they cannot test it."""
    prior, states = posterior.prior, _evenly(draws.flat, _HELD_OUT_DRAWS)
    run_x, may_all_be_run = runs.x[:, : prior.d], prior.is_discrete.all() and not runs.is_noisy
    # If every likely combination of discrete inputs has been run, nothing is left to predict.
    if may_all_be_run and not is_new(prior.x(draws.flat[:, : prior.d]), run_x).any():
        return 0.0
    is_likely = _is_likely(posterior, states, prior.z(run_x[-BATCH:]))
    earlier_runs = runs.take(slice(-BATCH))
    if is_likely.sum() < _MIN_CONFIRMING_RUNS or _complete(earlier_runs) < MIN_RUNS:
        return None
    observed = emulate(prior, earlier_runs, measurements)
    discrepancies = [one.discrepancy for one in posterior.outputs]
    earlier = Posterior(observed, discrepancies, fit.w, posterior.failing)
    return held_out_error(posterior, earlier, states, _learnt(posterior, states))


def _is_likely(posterior: Posterior, states: Floats, z: Floats) -> Bools:
    """Tell which scores z fit some group of uses about as well as some of these draws do."""
    at_runs = posterior.at_median_noises(posterior.unknowns.alike(z), states)
    both, by_group = np.vstack([at_runs, states]), defaultdict[int, Any](float)
    for output in posterior.outputs:
        by_group[output.observed.group] += output(both)
    of_runs, of_draws = np.hsplit(np.array(list(by_group.values())), [len(z)])
    return np.array((of_draws.min(axis=1) - of_runs.T <= _LIKELIHOOD_MARGIN).any(axis=1))


def _noise_draws(
    output: OutputLikelihood, states: Floats, rng: np.random.Generator
) -> Floats | None:
    if output.observed.elements.noise_prior is None:
        return None
    if (found := output.discrepancy) is None:
        return output.noise(states)
    # The noise then stands for all that the model misses, whose size was estimated with it.
    freedom = found.degrees_of_freedom
    return found.spread * np.sqrt(freedom / rng.chisquare(freedom, len(states)))
