"""One check of the indices: fit, cross-validate and integrate a surrogate of every output."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.failure_regions import failure_regions
from prefect_uq.analysis.fits import OutputFit, fit_output
from prefect_uq.analysis.saltelli_runs import finished_matrices
from prefect_uq.analysis.training import MIN_VALIDATION_RUNS, Training, read_training
from prefect_uq.arrays import Ints
from prefect_uq.cores import in_parallel
from prefect_uq.questions.indices.aimed_runs import AimedRuns
from prefect_uq.questions.indices.estimated_inputs import allow_for_estimates
from prefect_uq.questions.indices.findings import (
    Findings,
    from_runs,
    on_simulator,
    on_surrogate,
    without_intervals,
)
from prefect_uq.questions.indices.screening import TESTED_RUNS, ScreeningTests
from prefect_uq.questions.indices.stop import targets_of
from prefect_uq.questions.indices.untried_values import untried_share
from prefect_uq.sensitivity.integrate import BaseMatrices, surrogate_indices
from prefect_uq.sensitivity.intervals import allowance_for_region
from prefect_uq.sensitivity.misfit import measure_misfit
from prefect_uq.sensitivity.saltelli import IndexEstimate, Indices
from prefect_uq.sensitivity.shapley import shapley_indices
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study
from prefect_uq.study.plan import direct_swaps
from prefect_uq.surrogates.base import FitError
from prefect_uq.surrogates.bounds import outer_bounds
from prefect_uq.surrogates.rounding import varying
from prefect_uq.surrogates.surrogate import Surrogate


class IndexCheck:
    """One estimate of every output's indices and statistics from the runs so far.

    The constructor reads the store, so that the outputs can then be worked on in parallel.
    `is_last` says that the budget allows no runs after this estimate.
    """

    def __init__(
        self,
        study: Study,
        inputs: Inputs,
        store: Store,
        base_matrices: BaseMatrices,
        *,
        is_last: bool,
    ) -> None:
        self._is_last = is_last
        self._study, self._inputs, self._store = study, inputs, store
        self._base_matrices = base_matrices
        # For the direct method, the samples of the finished runs of Saltelli's design.
        self._matrices: Ints | None = None
        if study.sensitivity.method == "direct":
            self._matrices = finished_matrices(store, direct_swaps(inputs))
        self._training: Training = read_training(store, inputs)
        self._untried_share = untried_share(store, inputs)
        self._failing_probability = sum(
            region.probability for region in failure_regions(store, inputs)
        )
        self._aimed = AimedRuns(store, inputs)
        self._tuned = {name: store.results.surrogate_settings(name) for name in store.outputs}
        self._screening = ScreeningTests(store, inputs)
        # The fits that `findings` has made, by output.
        self.fits: dict[str, OutputFit] = {}

    def findings(self) -> dict[str, Findings]:
        names = list(self._store.outputs)
        # Threads are not used for the direct method, which reads the store for each output, nor
        # for a user's regressor, which may not be thread-safe.
        parallel = self._matrices is None and isinstance(self._study.surrogate.method, str)
        # One BLAS thread is as fast on matrices this small, and gives the same digits anywhere.
        with threadpool_limits(1), np.errstate(all="ignore"):
            found = in_parallel(self._widened, names, worthwhile=parallel)
        return dict(zip(names, found, strict=True))

    def _widened(self, name: str) -> Findings:
        """Return an output's findings, with intervals that allow for what the runs cannot show.

        That is untried values of discrete inputs, regions where runs fail, the error of
        distributions that were estimated from a table, and what only aimed runs have met.
        """
        training = self._training.giving(name)
        found = allow_for_estimates(self._of_output(name, training), self._inputs)
        if contradiction := self._aimed.against(name, training.y[name], found.surrogate):
            found = contradiction.applied_to(found)
        if not found.indices:
            return found
        indices = found.indices.widened(lambda value: self._untried_share)
        if not self._failing_probability:
            return replace(found, indices=indices)
        wider = indices.widened(
            lambda value: allowance_for_region(value, self._failing_probability)
        )
        bounds = outer_bounds(training.y[name], training.typical(name))
        statistics = found.statistics.widened(self._failing_probability, bounds)
        found = replace(found, indices=wider, statistics=statistics)
        return found.noting(failure_allowance=wider.widest - indices.widest)

    def _of_output(self, name: str, training: Training) -> Findings:
        y, f = training.y[name], None
        if self._matrices is not None:
            f = self._store.values(name, self._matrices)
            f = f[:, np.isfinite(f).all(axis=(0, 2))]
        if not len(y) and len(self._training.x) and self._store.outputs[name].formula:
            # It counts as constant, so that no runs are spent on it.
            found = from_runs(np.full((1, y.shape[1]), np.nan), "no run gives it a value")
            return found.noting(constant_elements=y.shape[1])
        if len(y) < 2 or (f is not None and f.shape[1] < 2):
            y = y if len(y) else np.full((1, y.shape[1]), np.nan)
            return from_runs(y, "too few runs have finished").noting(constant_elements=0)
        if f is not None:
            found = on_simulator(f, len(self._inputs.terms), bool(self._inputs.seeds))
            if "cv_error" in targets_of(self._study.stop, name) or self._inputs.have_shapley:
                with suppress(FitError):
                    found = (
                        self._beside_direct(name, training, found) if varying(y).any() else found
                    )
            return found
        if not varying(y).any():
            # Runs from other ranges of the inputs cannot show that the output is constant in these.
            if training.is_mixed and training.draws < MIN_VALIDATION_RUNS:
                return from_runs(y, "too few runs can judge it").noting(constant_elements=0)
            return from_runs(y)
        try:
            if not training.weights.any() and not self._study.stop.max_runs:
                fit = self._fit(name, training.with_equal_weights())
                return without_intervals(self._on_surrogate(name, *fit))
            return self._on_surrogate(name, *self._fit(name, training))
        except FitError as error:
            problem = f"the surrogate could not be fitted: {error}"
            return from_runs(training.typical(name), problem).noting(constant_elements=0)

    def _beside_direct(self, name: str, training: Training, found: Findings) -> Findings:
        """Add what only a surrogate gives to indices that were estimated from the runs alone.

        That is the surrogate itself, with its held-out error, and any Shapley effects.
        """
        surrogate, training = self._fit(name, training)
        if self._inputs.have_shapley and found.indices:
            fitted = self._on_surrogate(name, surrogate, training).indices
            assert fitted is not None
            found = replace(found, indices=self._with_shapley(found.indices, fitted.by_input))
        return replace(found, surrogate=surrogate)

    def _with_shapley(self, indices: Indices, by_input: dict[str, IndexEstimate]) -> Indices:
        counts = bool(self._study.sensitivity.shapley)
        return replace(indices, by_input=by_input, by_input_counts=counts)

    def _fit(self, name: str, training: Training) -> tuple[Surrogate, Training]:
        settings, tuned = self._study.surrogate, self._tuned[name]
        self.fits[name] = found = fit_output(
            settings, self._inputs, self._base_matrices, training, tuned, is_last=self._is_last
        )
        return found.surrogate, found.training

    def _on_surrogate(self, name: str, surrogate: Surrogate, training: Training) -> Findings:
        inputs, seeded = self._inputs, bool(self._inputs.seeds)
        terms = list(inputs.terms.values())
        tolerance = targets_of(self._study.stop, name).get("index_error")
        involvement = self._screening.involvement(name, surrogate, training)
        misfit = measure_misfit(surrogate, training.x, terms, involvement, seeded)
        found = surrogate_indices(
            surrogate, misfit, self._base_matrices, terms, inputs.paired, tolerance
        )
        is_unresolved = False
        if inputs.have_shapley:
            seed, target = (
                self._store.meta.seed,
                tolerance if self._study.sensitivity.shapley else None,
            )
            by_input, is_unresolved = shapley_indices(
                surrogate, misfit, found, inputs.scores, seed, target, self._store.has_cases
            )
            found = replace(found, indices=self._with_shapley(found.indices, by_input))
        squares = (surrogate.residuals[training.in_design] ** 2).sum(axis=1)
        worst = training.samples[training.in_design][np.argsort(-squares, kind="stable")]
        return on_surrogate(surrogate, found, misfit, training.y[name], seeded).noting(
            worst_runs=worst[:TESTED_RUNS].tolist(),
            too_few_draws=training.has_too_few_draws,
            is_unresolved=is_unresolved,
        )
