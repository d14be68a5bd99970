"""One convergence check: fit, cross-validate and estimate the indices of every output."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.findings import Findings, fit, from_runs, on_simulator, on_surrogate
from prefect_uq.analysis.training import read_training
from prefect_uq.analysis.unseen import unseen_share
from prefect_uq.arrays import Ints
from prefect_uq.sensitivity.integrate import Sample
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study
from prefect_uq.surrogates.base import FitError
from prefect_uq.surrogates.fitting import varying


def check_outputs(
    study: Study, inputs: Inputs, store: Store, sample: Sample, matrices: Ints | None
) -> dict[str, Findings]:
    """For the direct method, `matrices` has the finished samples of A, B, each AB and each BA."""
    training, findings = read_training(store), {}
    unseen = unseen_share(store, inputs)
    # One thread is as fast on matrices this small, and gives the same digits on any core count.
    with threadpool_limits(1), np.errstate(all="ignore"):
        for name, layout in store.outputs.items():
            x, y, folds = training.x, training.y[name], training.folds
            if not len(y):
                y = np.full((1, layout.size), np.nan)
            if len(y) < 2 or (matrices is not None and matrices.shape[1] < 2):
                found = replace(from_runs(y, "too few runs have finished"), constant=0)
            elif matrices is not None:
                found = on_simulator(store.values(name, matrices), len(inputs.terms))
                if study.stop.cv_error and varying(y).any():
                    with suppress(FitError):
                        found = replace(found, surrogate=fit(study, inputs, x, y, folds))
            elif not varying(y).any():
                found = from_runs(y)
            else:
                try:
                    found = on_surrogate(study, inputs, sample, fit(study, inputs, x, y, folds))
                except FitError as error:
                    found = from_runs(y, f"the surrogate could not be fitted: {error}")
            if found.indices and unseen:
                found = replace(
                    found, indices=found.indices.widened(lambda e: e.half_width + unseen)
                )
            findings[name] = found
    return findings
