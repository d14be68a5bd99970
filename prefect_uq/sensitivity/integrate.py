"""The simulator's Sobol' indices, estimated by quasi-Monte Carlo integration of its surrogate.

The estimators and the matrices A and B are those of `saltelli`, which gives their source. The rows
come from several independently scrambled Sobol' sequences, called replicates, whose spread measures
the integration error. The rows double until that error is small beside the error of the surrogate,
or until a limit on work or memory is reached. The limits count operations and values instead of
seconds, so that a seed fixes the result.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from prefect_uq.arrays import Floats
from prefect_uq.cores import in_parallel
from prefect_uq.sensitivity.intervals import VarianceBudget, variance_budget, with_surrogate_error
from prefect_uq.sensitivity.misfit import Misfit
from prefect_uq.sensitivity.refits import Refits, compare_refits
from prefect_uq.sensitivity.saltelli import Indices, SaltelliOutputs, sobol_indices
from prefect_uq.surrogates.base import FitError
from prefect_uq.surrogates.surrogate import Surrogate

# The number of independently scrambled Sobol' sequences.
REPLICATES = 8
# The rows of each replicate in the first stage.
_FIRST_ROWS = 256
# The most rows that a replicate may grow to.
_MAX_ROWS = 2**15
# The most rows on which the surrogates that cross-validation has fitted are compared.
_REFIT_ROWS = 1024
# Sets the limit on arithmetic for one output, in the units of `Model.work`.
_WORK = 6e8
# With constraints, the same limit on the values that are tried for each of the two matrices.
_TRIED_VALUES = 2**26
# The most floating-point values that are held in memory for one output.
_MAX_VALUES = 2e7
# The limit on arithmetic is multiplied by this when the integration error could delay convergence,
# because arithmetic is cheaper than more simulator runs.
_EXTRA_WORK_FACTOR = 8
# The target for `index_error` that is assumed if the study sets none.
_DEFAULT_TOLERANCE = 0.02
# The integration error is negligible below this share of the whole error. Errors add in quadrature,
# so it then contributes about 3%.
_NEGLIGIBLE_SHARE = 0.25
# Besides one prediction for each matrix, a row costs this many predictions for each input: the
# input's kernel factors at A and at B.
_WORK_PER_INPUT = 2


class BaseMatrices:
    """The matrices A and B of a Saltelli design, drawn in stages and shared by all outputs.

    `to_points` maps rows of the d-dimensional unit cube to the points that a surrogate takes. It is
    also told how many independent samples those rows make up. `tried_per_row` is how many values it
    tries and rejects for each row, if there are constraints. An instance can be pickled, and used
    from several threads.
    """

    def __init__(
        self,
        d: int,
        to_points: Callable[[Floats, int], Floats],
        seed: int,
        tried_per_row: float = 0,
    ) -> None:
        self.d, self._to_points = d, to_points
        self.affordable_rows = _TRIED_VALUES / tried_per_row if tried_per_row else np.inf
        streams = np.random.default_rng([seed, 1]).spawn(REPLICATES)
        self._engines = [qmc.Sobol(2 * d, bits=52, rng=stream) for stream in streams]
        self._stages: list[tuple[Floats, Floats]] = []
        self._drawing = threading.Lock()

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_drawing"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _drawing=threading.Lock())

    def stage(self, k: int) -> tuple[Floats, Floats]:
        """Return the rows of A and of B that stage `k` adds, one Sobol' sequence after another.

        Stage 0 has the first rows, and every later stage doubles the total. Each stage is drawn
        once and then cached.
        """
        with self._drawing:
            while len(self._stages) <= k:
                rows = self._engines[0].num_generated or _FIRST_ROWS
                unit = np.vstack([engine.random(rows) for engine in self._engines])
                # Each input takes its A and B values from adjacent Sobol' dimensions, because
                # adjacent early dimensions have the most uniform two-dimensional projections.
                a, b = (self._to_points(unit[:, k::2], REPLICATES) for k in (0, 1))
                self._stages.append((a, b))
            return self._stages[k]


@dataclass(frozen=True)
class Integration:
    """The result of `surrogate_indices`.

    Attributes
    ----------
    indices
        The simulator's indices, whose intervals include the surrogate's error.
    of_surrogate
        The surrogate's own indices, whose intervals hold only the integration error.
    refits
        How the results vary when the surrogate is fitted again without parts of the runs.
    budget
        The simulator's variance, split into the surrogate's, what the surrogate misses, and noise.
    components
        The surrogate's predictions of the output's r principal components at the integration
        points, of shape (Sobol' sequences, rows, r).
    """

    indices: Indices
    of_surrogate: Indices
    refits: Refits
    budget: VarianceBudget
    components: Floats


def surrogate_indices(
    surrogate: Surrogate,
    misfit: Misfit,
    sample: BaseMatrices,
    terms: Sequence[Sequence[int]],
    paired_terms: int = 0,
    tolerance: float | None = None,
    precision: float = 0.001,
) -> Integration:
    """Estimate the simulator's Sobol' indices from its surrogate, with 95% intervals.

    Raises `FitError` if the surrogate predicts a value that is not finite.

    Parameters
    ----------
    surrogate, misfit
        The surrogate of one output, and the summary of its cross-validation residuals.
    sample
        The two independent samples of the inputs, A and B, that the integration uses.
    terms
        The columns of each input, or group of inputs, that gets an index.
    paired_terms
        How many of the first terms also get second-order indices.
    tolerance
        The study's target for the largest half-width of an index's interval, if it has one.
    precision
        An integration error below this is small enough, even for an exact surrogate.
    """
    model, loadings = surrogate.model, surrogate.loadings
    matrices = 2 + len(terms) + paired_terms
    affordable_rows = 3 * _WORK / (model.work * (matrices + _WORK_PER_INPUT * sample.d))
    affordable_rows = min(affordable_rows, sample.affordable_rows)
    values_per_row = 2 * sample.stage(0)[0][0].size
    max_rows = min(
        _MAX_ROWS * REPLICATES, _MAX_VALUES / (matrices * len(loadings) + values_per_row)
    )
    refit_rows = int(
        np.clip(_MAX_VALUES / (matrices * len(loadings) * surrogate.splits), 64, _REFIT_ROWS)
    )
    a, b = sample.stage(0)
    refits = compare_refits(surrogate, a[:refit_rows], b[:refit_rows], terms, paired_terms)
    stages: list[Floats] = []
    while True:
        halves = zip(*(np.split(m, 2) for m in sample.stage(len(stages))), strict=True)
        parts = in_parallel(
            lambda half: SaltelliOutputs.evaluate(model, half[0], half[1], terms, paired_terms),
            halves,
        )
        stages.append(np.hstack(parts).reshape(matrices, REPLICATES, -1, len(loadings)))
        f = np.concatenate(stages, axis=2)
        if not np.isfinite(f).all():
            raise FitError("it predicts values that are not finite")
        design = SaltelliOutputs.of(f.reshape(matrices, -1, len(loadings)), len(terms))
        found = sobol_indices(*design, loadings=loadings, blocks=REPLICATES)
        budget = variance_budget(found, refits, misfit)
        indices = with_surrogate_error(found, refits, misfit, budget)
        delays_convergence = found.widest > max(
            (tolerance or _DEFAULT_TOLERANCE) / 4, indices.widest / 2
        )
        allowed = min(max_rows, affordable_rows * (_EXTRA_WORK_FACTOR if delays_convergence else 1))
        precise = not (
            delays_convergence or found.widest > max(_NEGLIGIBLE_SHARE * indices.widest, precision)
        )
        if precise or 2 * len(design.a) > allowed:
            break
    # The few independent Sobol' sequences can agree closely by chance, so the intervals have a
    # minimum width.
    min_half_width = min(precision / 2, (tolerance or 1) / 4)
    components = np.concatenate([f[0], f[len(terms) + 1]], axis=1)
    return Integration(indices.at_least(min_half_width), found, refits, budget, components)
