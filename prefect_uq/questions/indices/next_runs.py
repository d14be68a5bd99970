"""Runs beside the design that find out where a surrogate's error comes from.

Each one copies a run of the design.

- A noise test repeats the worst predicted runs, once the error has levelled off.
- Repeats of the design's first runs measure a noise that is declared or has been found.
- A screening test changes, in the worst predicted runs, only the inputs that seem not to matter.
  If the output stays the same, those inputs do not cause the error, and their intervals shrink.
"""

import numpy as np

from prefect_uq.analysis.training import NOISE_TEST, SCREENING_TEST, copied_samples
from prefect_uq.questions.indices.stop import may_be_noise, targets_of, unmet_criteria
from prefect_uq.questions.indices.stored import StoredIndices
from prefect_uq.questions.protocol import Copies
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.settings import Stop

# How many runs the noise test repeats.
_NOISE_TEST_RUNS = 4
# Noise matters if it makes at least this share of the held-out squared error.
_SIGNIFICANT_NOISE_SHARE = 0.1
# The share of the design's runs that is repeated where noise matters...
_REPEATS_WITH_SIGNIFICANT_NOISE = 1 / 4
# ...and where there is noise that does not.
_REPEATS_WITH_SLIGHT_NOISE = 1 / 16
# A screening test is only worth its runs beside a design of at least this size...
_MIN_RUNS_FOR_SCREENING = 96
# ...whose index_error is still more than this multiple of the target.
_MIN_ERROR_RATIO_FOR_SCREENING = 2.0
# An input seems not to matter if its total index is below this...
_NEGLIGIBLE_INDEX = 0.005
# ...or below this share of the upper end of its interval.
_NEGLIGIBLE_SHARE_OF_BOUND = 0.2
# Such an input is tested only if that upper end is above this.
_MIN_BOUND_TO_SCREEN = 0.015
# The most runs spent on screening tests, for all outputs together.
_MAX_SCREENING_RUNS = 24


def repeats_per_run(store: Store, inputs: Inputs) -> float:
    """Return the share of the design's runs to repeat, in order to measure the noise.

    It depends on how much of the held-out error is noise. Before that has been estimated, a
    simulator that takes a random seed is assumed to be noisy.
    """
    shares = [one.noise_in_error for one in StoredIndices.read(store).diagnoses.values()]
    if max(shares, default=len(inputs.seeds)) >= _SIGNIFICANT_NOISE_SHARE:
        return _REPEATS_WITH_SIGNIFICANT_NOISE
    return _REPEATS_WITH_SLIGHT_NOISE if inputs.seeds or any(shares) else 0.0


def diagnostic_runs(store: Store, inputs: Inputs, stop: Stop) -> Copies | None:
    """Return copies of the worst predicted runs that would explain the latest error, if any.

    A noise test repeats those runs unchanged, once the error has levelled off as if by noise. A
    screening test changes only the inputs that seem not to matter, to show that the error does not
    depend on them.
    """
    stored = StoredIndices.read(store)
    diagnoses, unmet = stored.diagnoses, [name for name, _ in unmet_criteria(stored, stop)]
    suspected = [
        name
        for name in unmet
        if not diagnoses[name].repeated_points
        and may_be_noise(stored.history.sel(output=name), diagnoses[name])
    ]
    if suspected and not len(copied_samples(store, NOISE_TEST)):
        # With several outputs, each one's worst run comes before any second worst.
        ranked = zip(*(diagnoses[name].worst_runs for name in suspected), strict=False)
        worst = list(dict.fromkeys(sample for rank in ranked for sample in rank))
        return Copies(NOISE_TEST, np.array(worst[:_NOISE_TEST_RUNS], np.int64))
    screened = len(copied_samples(store, SCREENING_TEST))
    if store.latin.released < _MIN_RUNS_FOR_SCREENING or screened >= _MAX_SCREENING_RUNS:
        return None
    for name in (name for name in unmet if not diagnoses[name].is_screened):
        if columns := _inputs_to_screen(stored, name, inputs, stop):
            worst = diagnoses[name].worst_runs
            # An earlier test that ruled out no input must have changed one that matters. So each
            # further test takes only the half of the inputs that have the smallest indices.
            earlier_tests = screened // len(worst)
            columns = columns[: -(-len(columns) // 2**earlier_tests)]
            return Copies(SCREENING_TEST, np.array(worst, np.int64), columns)
    return None


def _inputs_to_screen(stored: StoredIndices, output: str, inputs: Inputs, stop: Stop) -> list[int]:
    """Return the columns of inputs with a tiny total index but a wide interval, smallest first."""
    target = targets_of(stop, output).get("index_error")
    error = stored.last_error(output, "index_error")
    if not target or not error > _MIN_ERROR_RATIO_FOR_SCREENING * target:
        return []
    total, high = (stored.by_output[output][name].values for name in ("total", "total_high"))
    is_small = total < np.maximum(_NEGLIGIBLE_INDEX, _NEGLIGIBLE_SHARE_OF_BOUND * high)
    is_candidate, factors = is_small & (high > _MIN_BOUND_TO_SCREEN), inputs.factor_columns
    order = [k for k in np.argsort(total[: len(factors)], kind="stable") if is_candidate[k]]
    # A correlated or constrained input cannot be changed freely.
    alone = [factors[k][0] for k in order if len(factors[k]) == 1]
    return [column for column in alone if not inputs.is_constrained[column]]
