"""Saltelli's design on a surrogate, grown until integration is the smaller error."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from prefect_uq.arrays import Floats
from prefect_uq.cores import in_parallel
from prefect_uq.sensitivity.intervals import Budget, variance_budget, with_surrogate_error
from prefect_uq.sensitivity.misfit import Misfit
from prefect_uq.sensitivity.refits import Refits, compare_refits
from prefect_uq.sensitivity.saltelli import Design, Indices, estimate
from prefect_uq.surrogates.base import FitError
from prefect_uq.surrogates.fitting import Surrogate

# Each replicate is a Sobol' sequence with its own scrambling, so their spread is an honest error.
REPLICATES = 8
_FIRST_ROWS, _MOST_ROWS = 256, 2**15
_REFIT_ROWS = 1024
# Bounds on arithmetic and memory, not on time, so that a seed fixes the result.
_WORK, _VALUES = 6e8, 2e7
# Simulator runs are dearer than arithmetic, so this many times the work is allowed when the
# integration error is in the way: over a quarter of the tolerance, and half of the whole error.
_EXTRA_WORK, _DEFAULT_TOLERANCE = 8, 0.02
# An integration error of this share of the whole adds 3% to it.
_SMALL_SHARE = 0.25
# Among the inputs, work is a prediction for each matrix plus two kernel factors for each input.
_WORK_PER_INPUT = 2


class Sample:
    """The matrices A and B as surrogate points, drawn once and shared by all outputs."""

    def __init__(self, d: int, to_points: Callable[[Floats], Floats], seed: int) -> None:
        self.d, self._to_points = d, to_points
        streams = np.random.default_rng([seed, 1]).spawn(REPLICATES)
        self._engines = [qmc.Sobol(2 * d, bits=52, rng=stream) for stream in streams]
        self._stages: list[tuple[Floats, Floats]] = []
        self._drawing = threading.Lock()

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_drawing"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _drawing=threading.Lock())

    def stage(self, k: int) -> tuple[Floats, Floats]:
        """Return the rows that double every replicate for the k-th time, replicate by replicate."""
        with self._drawing:
            while len(self._stages) <= k:
                rows = self._engines[0].num_generated or _FIRST_ROWS
                unit = np.vstack([engine.random(rows) for engine in self._engines])
                # An input's two columns are neighbours: early neighbours are the most even pairs.
                halves = unit[:, 0::2], unit[:, 1::2]
                self._stages.append((self._to_points(halves[0]), self._to_points(halves[1])))
            return self._stages[k]


@dataclass(frozen=True)
class Integration:
    """The simulator's `indices`, and what they were made from.

    `components` (replicates, n, r) is the surrogate at random inputs.
    """

    indices: Indices
    of_surrogate: Indices
    refits: Refits
    budget: Budget
    components: Floats


def surrogate_indices(
    surrogate: Surrogate,
    misfit: Misfit,
    sample: Sample,
    terms: Sequence[Sequence[int]],
    paired_terms: int = 0,
    tolerance: float | None = None,
    precision: float = 0.001,
) -> Integration:
    """Estimate the terms' indices.

    The first `paired_terms` get second-order indices too. `tolerance` is the campaign's
    index_error. An integration error below `precision` is not worth more work.
    """
    model, loadings = surrogate.model, surrogate.loadings
    matrices = 2 + len(terms) + paired_terms
    affordable = 3 * _WORK / (model.work * (matrices + _WORK_PER_INPUT * sample.d))
    points = 2 * sample.stage(0)[0][0].size
    most = min(_MOST_ROWS * REPLICATES, _VALUES / (matrices * len(loadings) + points))
    rows = int(np.clip(_VALUES / (matrices * len(loadings) * surrogate.splits), 64, _REFIT_ROWS))
    a, b = sample.stage(0)
    refits = compare_refits(surrogate, a[:rows], b[:rows], terms, paired_terms)
    stages: list[Floats] = []
    while True:
        halves = zip(*(np.split(m, 2) for m in sample.stage(len(stages))), strict=True)
        parts = in_parallel(
            lambda half: Design.evaluate(model, half[0], half[1], terms, paired_terms), halves
        )
        stages.append(np.hstack(parts).reshape(matrices, REPLICATES, -1, len(loadings)))
        f = np.concatenate(stages, axis=2)
        if not np.isfinite(f).all():
            raise FitError("it predicts values that are not finite")
        design = Design.of(f.reshape(matrices, -1, len(loadings)), len(terms))
        found = estimate(*design, loadings=loadings, blocks=REPLICATES)
        budget = variance_budget(found, refits, misfit)
        indices = with_surrogate_error(found, refits, misfit, budget)
        in_the_way = found.widest > max((tolerance or _DEFAULT_TOLERANCE) / 4, indices.widest / 2)
        allowed = min(most, affordable * (_EXTRA_WORK if in_the_way else 1))
        precise = not (in_the_way or found.widest > max(_SMALL_SHARE * indices.widest, precision))
        if precise or 2 * len(design.a) > allowed:
            break
    # Eight replicates can agree by chance, and promise digits that are not there.
    least = min(precision / 2, (tolerance or 1) / 4)
    components = np.concatenate([f[0], f[len(terms) + 1]], axis=1)
    return Integration(indices.at_least(least), found, refits, budget, components)
