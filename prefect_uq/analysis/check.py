"""One convergence check: fit, cross-validate and estimate the indices of every output."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.failure_regions import failure_regions
from prefect_uq.analysis.findings import Findings, from_runs, on_simulator, on_surrogate
from prefect_uq.analysis.stopping import criteria
from prefect_uq.analysis.training import IDLE_TEST, Training, finished_extra, read_training
from prefect_uq.analysis.unseen import unseen_share
from prefect_uq.arrays import TINY, Floats, Ints
from prefect_uq.cores import in_parallel
from prefect_uq.sensitivity.integrate import Sample, surrogate_indices
from prefect_uq.sensitivity.intervals import allowance_for_region
from prefect_uq.sensitivity.misfit import measure_misfit
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study
from prefect_uq.surrogates.base import FitError
from prefect_uq.surrogates.bounds import outer_bounds
from prefect_uq.surrogates.candidates import Tuning
from prefect_uq.surrogates.fitting import Runs, Surrogate, fit_surrogate
from prefect_uq.surrogates.rounding import varying

_WORST_RUNS = 8
# Beside clustered imports, cv_error is trusted from this many independent runs.
_FEWEST_JUDGES = 24
# The share of the error that idle tests leave to their inputs: this multiple of what they found,
# since they are few, and no less than this.
_PER_IDLE_EFFECT, _LEAST_INVOLVEMENT = 2.0, 0.03
_SHARED_BLAME = 0.5


def fit_output(
    study: Study,
    inputs: Inputs,
    sample: Sample,
    runs: Runs,
    tuned: str | None,
    *,
    retune: bool = True,
) -> Surrogate:
    """`tuned` is what the last check stored of this output's surrogate."""
    method, smoothing = study.surrogate.method, study.surrogate.smoothing
    earlier, probe = Tuning.from_json(tuned) if tuned else None, sample.stage(0)[0]
    return fit_surrogate(
        inputs.space, runs, method, smoothing, probe=probe, earlier=earlier, retune=retune
    )


class Check:
    """For the direct method, `matrices` has the finished samples, in the order that `swaps` gives.

    The store is read here at once, so that the outputs can then be worked on side by side.
    """

    def __init__(
        self, study: Study, inputs: Inputs, store: Store, sample: Sample, matrices: Ints | None
    ) -> None:
        self._study, self._inputs, self._store = study, inputs, store
        self._sample, self._matrices = sample, matrices
        self._training: Training = read_training(store, inputs)
        self._unseen = unseen_share(store, inputs)
        self._failing = sum(region.probability for region in failure_regions(store, inputs))
        self._tuned = {name: store.results.settings(name) for name in store.outputs}
        tests, parents, _ = finished_extra(store, IDLE_TEST)
        known = np.isin(parents, self._training.samples)
        self._tested_rows = np.searchsorted(
            self._training.samples[: self._training.of_design], parents[known]
        )
        self._test_x = store.x(tests[known])
        self._test_moves = np.zeros((0, inputs.d), bool)
        if known.any():
            # A discrete input can be drawn again and keep its value, but not its probability.
            drawn = store.extra.design("unit")[tests[known] - store.extra.first]
            self._test_moves = (
                drawn != store.latin.design("unit")[parents[known] - store.latin.first]
            )
        self._test_y = {name: store.values(name, tests[known]) for name in store.outputs}

    def findings(self) -> dict[str, Findings]:
        names = list(self._store.outputs)
        # The direct method reads the store for each output, and a user's regressor may not be
        # safe in threads.
        parallel = self._matrices is None and isinstance(self._study.surrogate.method, str)
        # One BLAS thread is as fast on matrices this small, and gives the same digits anywhere.
        with threadpool_limits(1), np.errstate(all="ignore"):
            found = in_parallel(self._widened, names, worthwhile=parallel)
        return dict(zip(names, found, strict=True))

    def _widened(self, name: str) -> Findings:
        """Allow for what the finished runs cannot show: untried values, and failing regions."""
        found = self._of_output(name)
        if not found.indices:
            return found
        indices = found.indices.widened(lambda value: self._unseen)
        if not self._failing:
            return replace(found, indices=indices)
        wider = indices.widened(lambda value: allowance_for_region(value, self._failing))
        bounds = outer_bounds(self._training.y[name], self._training.typical(name))
        statistics = found.statistics.widened(self._failing, bounds)
        found = replace(found, indices=wider, statistics=statistics)
        return found.noting(failure_allowance=wider.widest - indices.widest)

    def _of_output(self, name: str) -> Findings:
        y, matrices = self._training.y[name], self._matrices
        if len(y) < 2 or (matrices is not None and matrices.shape[1] < 2):
            y = y if len(y) else np.full((1, y.shape[1]), np.nan)
            return from_runs(y, "too few runs have finished").noting(constant_elements=0)
        if matrices is not None:
            f, seeded = self._store.values(name, matrices), bool(self._inputs.seeds)
            found = on_simulator(f, len(self._inputs.terms), seeded)
            if "cv_error" in criteria(self._study.stop, name) and varying(y).any():
                with suppress(FitError):
                    found = replace(found, surrogate=self._fit(name))
            return found
        if not varying(y).any():
            return from_runs(y)
        try:
            return self._on_surrogate(name)
        except FitError as error:
            problem = f"the surrogate could not be fitted: {error}"
            return from_runs(self._training.typical(name), problem).noting(constant_elements=0)

    def _fit(self, name: str) -> Surrogate:
        runs, tuned = self._training.of(name), self._tuned[name]
        return fit_output(self._study, self._inputs, self._sample, runs, tuned)

    def _on_surrogate(self, name: str) -> Findings:
        training, inputs, surrogate = self._training, self._inputs, self._fit(name)
        terms, tolerance = (
            list(inputs.terms.values()),
            criteria(self._study.stop, name).get("index_error"),
        )
        involvement = self._involvement(name, surrogate)
        misfit = measure_misfit(surrogate, training.x, terms, involvement, bool(inputs.seeds))
        found = surrogate_indices(surrogate, misfit, self._sample, terms, inputs.paired, tolerance)
        squares = (surrogate.residuals[: training.of_design] ** 2).sum(axis=1)
        return on_surrogate(surrogate, found, misfit, training.y[name], bool(inputs.seeds)).noting(
            worst_runs=training.samples[np.argsort(-squares, kind="stable")[:_WORST_RUNS]].tolist(),
            too_few_judges=training.has_clusters and training.draws < _FEWEST_JUDGES,
        )

    def _involvement(self, name: str, surrogate: Surrogate) -> Floats:
        """Return by term the most of the error that can involve it, or NaN if no test moved it.

        A test moves a few inputs of a badly predicted run. Had they caused its residual, the
        output would move by about as much.
        """
        terms, rows = self._inputs.terms.values(), self._tested_rows
        involvement = np.full(len(terms), np.nan)
        if not len(rows):
            return involvement
        x, space = self._training.x[rows], self._inputs.space
        moved = (self._test_y[name] - self._training.y[name][rows]) / surrogate.size
        before, after = (surrogate.predict(space.from_values(v)) for v in (x, self._test_x))
        surprise = moved - (after - before) / surrogate.size
        effects = np.minimum((moved**2).sum(axis=1), (surprise**2).sum(axis=1))
        squares = (surrogate.residuals[rows] ** 2).sum(axis=1)
        patterns, batch_of = np.unique(self._test_moves, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            if (batch := batch_of.ravel() == number).sum() < _WORST_RUNS / 2:
                continue
            share = _PER_IDLE_EFFECT * effects[batch].sum() / (squares[batch].sum() + TINY)
            # Inputs that were moved together share the blame, which then says nothing of any one.
            if share < _SHARED_BLAME or pattern.sum() == 1:
                tested = [pattern[term].all() for term in terms]
                least = np.fmin(involvement[tested], share)
                involvement[tested] = np.clip(least, _LEAST_INVOLVEMENT, 1)
        return involvement
