"""Saltelli's design on a surrogate, grown until integration is the smaller error."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.stats import qmc

from prefect_uq.arrays import Floats
from prefect_uq.sensitivity.intervals import unexplained, with_surrogate_error
from prefect_uq.sensitivity.saltelli import Indices, estimate
from prefect_uq.surrogates.base import FitError
from prefect_uq.surrogates.fitting import Surrogate

# Each replicate is a Sobol' sequence with its own scrambling, so their spread is an honest error.
_REPLICATES = 8
_FIRST_ROWS, _MOST_ROWS = 256, 2**15
# Bounds on arithmetic and memory, not on time, so that a seed fixes the result.
_WORK, _VALUES = 6e8, 2e7


class Sample:
    """The matrices A and B as surrogate points, drawn once and shared by all outputs."""

    def __init__(self, d: int, to_points: Callable[[Floats], Floats], seed: int) -> None:
        self.d, self._to_points = d, to_points
        streams = np.random.default_rng([seed, 1]).spawn(_REPLICATES)
        self._engines = [qmc.Sobol(2 * d, bits=52, rng=stream) for stream in streams]
        self._stages: list[tuple[Floats, Floats]] = []

    def stage(self, k: int) -> tuple[Floats, Floats]:
        """Return the rows that double every replicate for the k-th time, replicate by replicate."""
        while len(self._stages) <= k:
            rows = self._engines[0].num_generated or _FIRST_ROWS
            unit = np.vstack([engine.random(rows) for engine in self._engines])
            # An input's two columns are neighbours: early neighbours are the most even pairs.
            self._stages.append((self._to_points(unit[:, 0::2]), self._to_points(unit[:, 1::2])))
        return self._stages[k]


def surrogate_indices(
    surrogate: Surrogate,
    sample: Sample,
    terms: Sequence[Sequence[int]],
    paired_terms: int = 0,
    tolerance: float | None = None,
    precision: float = 0.001,
) -> tuple[Indices, Floats]:
    """Return the terms' indices, and the components (n, r) of the surrogate at A and B.

    The first `paired_terms` get second-order indices too. `tolerance` is the campaign's
    index_error. An integration error below `precision` is not worth more work.
    """
    model, loadings = surrogate.model, surrogate.loadings
    matrices = 2 + len(terms) + paired_terms
    affordable = _WORK / (model.work * (matrices + 2 * sample.d) / 3)
    most = min(_MOST_ROWS * _REPLICATES, _VALUES / (matrices * len(loadings) + 8 * sample.d))
    share = _unexplained(surrogate, sample.stage(0)[0])
    stages: list[Floats] = []
    while True:
        a, b = sample.stage(len(stages))
        at = [model.mixed(a, b, [[], *terms]), model.mixed(b, a, [[], *terms[:paired_terms]])]
        stages.append(np.concatenate(at).reshape(matrices, _REPLICATES, -1, len(loadings)))
        f = np.concatenate(stages, axis=2).reshape(matrices, -1, len(loadings))
        if not np.isfinite(f).all():
            raise FitError("it predicts values that are not finite")
        at_b = len(terms) + 1
        reverse = f[at_b + 1 :] if paired_terms else None
        found = estimate(f[0], f[at_b], f[1:at_b], reverse, loadings=loadings, blocks=_REPLICATES)
        indices = with_surrogate_error(found, surrogate, share)
        # Simulator runs are dearer than arithmetic, so work harder when integration is in the way.
        in_the_way = found.widest > max((tolerance or 0.02) / 4, indices.widest / 2)
        allowed = min(most, affordable * (8 if in_the_way else 1))
        precise = not (in_the_way or found.widest > max(0.2 * indices.widest, precision))
        if precise or 2 * f.shape[1] > allowed:
            break
    # Eight replicates can agree by chance, and promise digits that are not there.
    least = min(precision / 2, (tolerance or 1) / 4)
    return indices.widened(lambda e: np.maximum(e.half_width, least)), np.vstack([f[0], f[at_b]])


def _unexplained(surrogate: Surrogate, points: Floats) -> Floats:
    points = points[: max(128, int(_VALUES / 10 / surrogate.loadings.shape[1]))]
    members = [model.predict(points) @ surrogate.loadings for _, model in surrogate.model.members]
    return unexplained(surrogate, members)
