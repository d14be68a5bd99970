"""The probability of violating a limit after the data, counted over the posterior's draws.

Its 95% interval adds four errors in quadrature, on the scale of the probability's normal score:
that of the count, that which the outputs' emulators expect, the change from holding runs out of
them, and that of the posterior itself. A posterior whose quantiles are off by a share of its
standard deviation moves that score by at most about as much. The interval also allows for a region
that no run has visited, as far as an emulator's error shows that it has not found the form.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import TINY, Floats
from prefect_uq.formulas import Logic
from prefect_uq.formulas.logic import names_read
from prefect_uq.inference.data import Runs
from prefect_uq.inference.failures import FailingRegion
from prefect_uq.inference.prediction import TestedPrediction
from prefect_uq.inference.prior import Prior
from prefect_uq.questions.calibration.runs import CalibrationRuns
from prefect_uq.questions.calibration.stored import Probability
from prefect_uq.store.runs import Layout
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.settings import Limit
from prefect_uq.study.variables import output_variable

# The probability outside each end of an interval.
_TAIL = 0.025
# The emulators' error is measured by the counts of this many possible simulators.
_SIMULATORS = 40
# Consecutive draws are alike, so a count's variance is taken from the means of this many batches.
_BATCHES = 40
# Where a count is too small for that, this many of the posterior's draws count as one.
_DRAWS_PER_INDEPENDENT_DRAW = 4
# A count is too small if fewer than this many draws lie on its rarer side.
_MIN_COUNT = 20
# The draws count too few events to make a probability surer once it is this close to 0 or 1.
_MIN_RESOLVED = 1e-3
# The doubt about a draw's side of a limit is measured by this many possible simulators...
_SIMULATORS_FOR_DOUBT = 12
# ...whose errors are enlarged by these factors in turn, to find the draws nearest to the limit...
_DOUBT_FACTORS = 4.0 ** np.arange(8)
# ...until this many draws are in doubt.
_MIN_DRAWS_IN_DOUBT = 32


def outputs_read(
    limit: Limit, inputs: Inputs, layouts: Mapping[str, Layout], runs: CalibrationRuns
) -> list[str]:
    """Name the outputs that a limit depends on. Raise `InputError` if it does not apply."""
    outputs = {name: output_variable(layouts[name], y) for name, y in runs.y.items()}
    read = names_read(limit.condition.split(inputs.variables(runs.x[:, : inputs.d]) | outputs))
    return [name for name in layouts if name in read]


class PosteriorEvents:
    """Limits applied to the `predictions` of the outputs at the scores z."""

    def __init__(
        self,
        inputs: Inputs,
        layouts: Mapping[str, Layout],
        runs: CalibrationRuns,
        prior: Prior,
        z: Floats,
        predictions: Mapping[str, TestedPrediction],
    ) -> None:
        self._layouts, self._runs, self._prior, self._z = layouts, runs, prior, z
        self._predictions = predictions
        self._variables = inputs.variables(prior.x(z)) | {
            name: output_variable(layouts[name], one.prediction.values)
            for name, one in predictions.items()
        }

    def probability(
        self, limit: Limit, posterior_error: float, draws: int, rng: np.random.Generator
    ) -> Probability:
        """`draws` counts the posterior's own. Raise `InputError` if the limit does not apply."""
        logic, read = self._split(limit)
        crash = self.crash if limit.crash_counts else np.zeros(len(self._z))
        holds = self._holds(logic, {k: one.prediction.with_errors(rng) for k, one in read.items()})
        violates = np.maximum(holds, crash)
        value = float(violates.mean())
        possible = np.array(list(self._possible(logic, read, _SIMULATORS, 1.0, rng)))
        # If every input is learnt, another use has the inputs of the measured one, which worked.
        is_sure_crash = (crash > 1 - _TAIL) & (not self._prior.is_learnt.all())
        least = np.maximum(possible, is_sure_crash).mean(axis=1)
        most = np.maximum(possible, np.where(crash > _TAIL, 1, crash)).mean(axis=1)
        emulated = np.array([np.quantile(least, _TAIL), np.quantile(most, 1 - _TAIL)])
        held_out = _score_shifts(*self._with_runs_held_out(logic, read, crash, rng))
        count = _effective_count(violates, draws)
        low, high = _interval(value, emulated, held_out, count, posterior_error)
        unseen = max((one.unseen_share(_TAIL) for one in read.values()), default=0.0)
        shares = np.maximum(possible, crash).mean(axis=1)
        expected = _score_shifts(*np.quantile(shares, [0.5, _TAIL, 1 - _TAIL]))
        return Probability(
            condition=limit.condition.text + ", or the simulator fails" * limit.crash_counts,
            value=value,
            low=low * (1 - unseen),
            high=high + unseen * (1 - high),
            error=max(*expected, *held_out),
            is_tested=all(one.is_tested for one in read.values()),
        )

    def doubt(self, limits: Sequence[Limit], rng: np.random.Generator) -> Floats:
        """Weigh each draw by how unsure its side of these limits is. Each limit counts alike."""
        total = np.zeros(len(self._z))
        for limit in limits:
            logic, read = self._split(limit)
            for factor in _DOUBT_FACTORS:
                sides = list(self._possible(logic, read, _SIMULATORS_FOR_DOUBT, factor, rng))
                sides.append(self._holds(logic, {k: v.earlier_values for k, v in read.items()}))
                if np.count_nonzero(variance := np.var(sides, axis=0)) >= _MIN_DRAWS_IN_DOUBT:
                    break
            total += variance / (variance.sum() + TINY)
        return total * (1 - self.crash)

    def _split(self, limit: Limit) -> tuple[Logic, dict[str, TestedPrediction]]:
        logic = limit.condition.split(self._variables)
        return logic, {k: one for k, one in self._predictions.items() if k in names_read(logic)}

    def _possible(
        self,
        logic: Logic,
        read: Mapping[str, TestedPrediction],
        count: int,
        factor: float,
        rng: np.random.Generator,
    ) -> Iterator[Floats]:
        """Yield where the condition holds for each of `count` possible simulators."""
        outputs = {k: v.prediction.possible(count, factor * v.excess, rng) for k, v in read.items()}
        for _ in range(count if read else 1):
            yield self._holds(logic, {name: next(values) for name, values in outputs.items()})

    def _with_runs_held_out(
        self,
        logic: Logic,
        read: Mapping[str, TestedPrediction],
        crash: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Return the probability by the full emulators, by both sets of them, and by either.

        Draws that change sides in opposite directions thus do not cancel.
        """
        noise = {name: one.prediction.scatter(rng) for name, one in read.items()}
        now = self._holds(logic, {k: v.prediction.values + noise[k] for k, v in read.items()})
        earlier = self._holds(logic, {k: v.earlier_values + noise[k] for k, v in read.items()})
        sides = [now, np.minimum(now, earlier), np.maximum(now, earlier)]
        return np.asarray(np.maximum(sides, crash).mean(axis=1))

    def _holds(self, logic: Logic, values: Mapping[str, Floats]) -> Floats:
        outputs = {name: output_variable(self._layouts[name], y) for name, y in values.items()}
        return logic.holds(self._variables | outputs).astype(float)

    @cached_property
    def crash(self) -> Floats:
        """The probability that the simulator fails at each draw."""
        runs = Runs(self._runs.x, [], self._runs.failed_x)
        region = FailingRegion.of(self._prior, runs, np.arange(len(runs.x))[::-1])
        return -np.expm1(region.log_success(self._z)) if region else np.zeros(len(self._z))


def _effective_count(violates: Floats, draws: int) -> float:
    """Return how many independent draws would count as precisely as these do."""
    count, share = len(violates), violates.mean()
    if count * min(share, 1 - share) < _MIN_COUNT:
        return min(count, draws / _DRAWS_PER_INDEPENDENT_DRAW)
    means = [batch.mean() for batch in np.array_split(violates, _BATCHES)]
    variance = np.var(means, ddof=1) / _BATCHES
    return float(share * (1 - share) / max(variance, share * (1 - share) / count))


def _score_shifts(centre: float, low: float, high: float) -> Floats:
    """Return how far the normal scores of two probabilities lie below and above that of a third."""
    return np.diff(ndtri(np.clip([low, centre, high], _MIN_RESOLVED, 1 - _MIN_RESOLVED)))


def _interval(
    value: float, emulated: Floats, held_out: Floats, count: float, posterior_error: float
) -> tuple[float, float]:
    """Widen the range of the `emulated` probabilities by the other three errors."""
    hits, misses = value * count, (1 - value) * count
    # These are Clopper and Pearson's bounds.
    counted = (
        stats.beta.ppf(_TAIL, hits, misses + 1) if hits else 0.0,
        stats.beta.ppf(1 - _TAIL, hits + 1, misses) if misses else 1.0,
    )
    # A count of none or all has no finite score, so half a draw stands in for it.
    centre, *scores = ndtri(np.clip([value, *emulated], 0.5 / count, 1 - 0.5 / count))
    ends = []
    for sign, bound, score, shift in zip((-1, 1), counted, scores, held_out, strict=True):
        errors = ndtri(bound) - centre, max(sign * (score - centre), 0), shift, posterior_error
        ends.append(float(ndtr(centre + sign * np.linalg.norm(errors))))
    return min(ends[0], value, emulated[0]), max(ends[1], value, emulated[1])
