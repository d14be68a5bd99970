"""What one analysis of the runs so far learns about one output."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.questions.indices import statistics
from prefect_uq.questions.indices.statistics import Statistics
from prefect_uq.sensitivity.direct import direct_indices
from prefect_uq.sensitivity.integrate import Integration
from prefect_uq.sensitivity.intervals import noise_share
from prefect_uq.sensitivity.misfit import Misfit
from prefect_uq.sensitivity.saltelli import Indices
from prefect_uq.surrogates.rounding import is_remainder, varying
from prefect_uq.surrogates.surrogate import Surrogate

# An output has a long tail if the tail alone adds more than this to the intervals' half-widths...
_LONG_TAIL_HALF_WIDTH = 0.01
# ...and that is more than this share of the largest half-width.
_LONG_TAIL_SHARE = 0.3


@dataclass(frozen=True)
class Diagnosis:
    """Why an output's intervals are as they are. It is stored as attributes beside its indices."""

    constant_elements: int = 0
    # Why the output has no indices or no intervals, in words. Empty if it has them.
    problem: str = ""
    # Whether the output is zero but for rounding errors.
    only_rounding: bool = False
    # Whether the statistics are the runs' own, because the runs contradict the surrogate's.
    refuted: bool = False
    long_tail: bool = False
    # The part of index_error that allows for regions where runs fail.
    failure_allowance: float = 0.0
    # The part of index_error that allows for distributions estimated from a table.
    estimate_allowance: float = 0.0
    # How many points have been run more than once.
    repeated_points: int = 0
    # The share of the held-out squared error by which repeated runs differ.
    noise_in_error: float = 0.0
    # The share of the held-out squared error by which predictions move when a fold is left out.
    moved_by_refits: float = 1.0
    # Whether runs repeated with some inputs changed have shown which inputs the error involves.
    is_screened: bool = False
    # Whether too few of the runs are independent draws of the inputs to measure the error on.
    too_few_draws: bool = False
    # Whether the integration error of the Shapley effects alone keeps index_error above its target.
    is_unresolved: bool = False
    # The sample numbers of the design's runs with the largest held-out residuals, worst first.
    worst_runs: list[int] = field(default_factory=list)
    # The sample numbers of aimed runs that contradict these results; see aimed_runs.py.
    contradicting_runs: list[int] = field(default_factory=list)
    # How probable inputs like those of such a run may be.
    contradicted_probability: float = 0.0


@dataclass(frozen=True)
class Findings:
    statistics: Statistics
    diagnosis: Diagnosis
    indices: Indices | None = None
    surrogate: Surrogate | None = None

    def noting(self, **diagnosis: Any) -> "Findings":
        """Return a copy with these fields of the diagnosis changed."""
        return replace(self, diagnosis=replace(self.diagnosis, **diagnosis))


def from_runs(y: Floats, problem: str = "") -> Findings:
    """Return the statistics of the runs y (n, elements) themselves, with no indices."""
    diagnosis = Diagnosis(int((~varying(y)).sum()), problem, is_remainder(y))
    return Findings(statistics.of_runs(y), diagnosis)


def on_surrogate(
    surrogate: Surrogate, found: Integration, misfit: Misfit, y: Floats, seeded: bool
) -> Findings:
    """Gather the indices integrated on a surrogate, its statistics, and their diagnosis.

    Where the runs `y` contradict the surrogate's statistics, the runs' own are given instead, and
    the indices' intervals are widened.
    """
    indices, repeats = found.indices, misfit.repeats
    described = statistics.of_surrogate(surrogate, found, misfit, y)
    if (refuted := statistics.is_refuted(described, surrogate)).any():
        of_runs = vars(statistics.of_runs(y[surrogate.weights > 0]))
        described = Statistics(
            **{k: np.where(refuted, of_runs[k], v) for k, v in vars(described).items()}
        )
        # The indices are shares of the variance that the runs have just contradicted. They are
        # widened by the contradicted elements' share of it, so a minor element changes them little.
        variance = surrogate.variance(surrogate.deviations)
        refuted_share = variance[refuted].sum() / variance.sum()
        indices = indices.widened(lambda value: refuted_share)
    if repeats.differ or seeded:
        indices = replace(indices, noise=noise_share(misfit, found.budget, found.refits))
    tail = found.of_surrogate.tail_error
    diagnosis = Diagnosis(
        constant_elements=int((~surrogate.deviations.any(axis=0)).sum()),
        refuted=bool(refuted.any()),
        long_tail=tail > max(_LONG_TAIL_HALF_WIDTH, _LONG_TAIL_SHARE * found.indices.widest),
        repeated_points=repeats.points,
        noise_in_error=min(repeats.share, 1.0),
        moved_by_refits=float(min(found.refits.change_variance[0] / (misfit.squares[0] + TINY), 1)),
        is_screened=not np.isnan(misfit.involvement).all(),
    )
    return Findings(described, diagnosis, indices, surrogate)


def without_intervals(found: Findings) -> Findings:
    """Keep the values but make the intervals say nothing, as the surrogate's error is unknown."""
    assert found.indices is not None
    statistics = {k: np.stack([v[0], *v[1:] * np.nan]) for k, v in vars(found.statistics).items()}
    problem = (
        "the runs lie on a grid, on lines or in only a part of the distributions, so the values "
        "come from a surrogate whose error is unknown. A few new runs would tell it"
    )
    diagnosis = replace(found.diagnosis, problem=problem, too_few_draws=True)
    return Findings(Statistics(**statistics), diagnosis, found.indices.widened(lambda value: 1))


def on_simulator(f: Floats, terms: int, seeded: bool) -> Findings:
    """Estimate indices from the simulator's own results f (matrices, rows, elements).

    The matrices are those of Saltelli's design, in the order of `direct.columns_from_b`. `terms` is
    the number of inputs and groups of inputs that get an index. If the simulator is `seeded`, the
    last matrix repeats the first with new random seeds.
    """
    plain = from_runs(np.vstack([f[0], f[1]]))
    if plain.diagnosis.constant_elements == f.shape[2]:
        return plain
    mean, std = plain.statistics.mean[0], plain.statistics.std[0]
    f = (f - mean) * (std > 0) / std.max()
    f, again = (f[:-1], f[-1]) if seeded else (f, None)
    reverse = f[2 + terms :] if len(f) > 2 + terms else None
    return replace(plain, indices=direct_indices(f[0], f[1], f[2 : 2 + terms], reverse, again))
