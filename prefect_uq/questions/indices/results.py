"""The stored indices at one moment, in the form that words, tables and figures read them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.display.numbers import ENDS
from prefect_uq.errors import InputError
from prefect_uq.questions.indices.stored import StoredIndices, outputs_with_implausible_statistics
from prefect_uq.questions.indices.summary import summarise_outputs
from prefect_uq.samplers.subspaces import suggest_subspaces
from prefect_uq.sensitivity.integrate import surrogate_indices
from prefect_uq.sensitivity.misfit import measure_misfit
from prefect_uq.sensitivity.saltelli import IndexEstimate
from prefect_uq.store.store import Store

# Second-order indices that only a figure or a suggestion needs are integrated for this tolerance...
_FIGURE_TOLERANCE = 0.05
# ...and to this precision.
_FIGURE_PRECISION = 0.01


class IndexResults:
    """`summary` has each output's results as the JSON summary gives them."""

    def __init__(self, store: Store, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.study, self.inputs, self.outputs = snapshot.study, snapshot.inputs, snapshot.outputs
        self.stored = StoredIndices.read(store)
        self.implausible_outputs = outputs_with_implausible_statistics(store)
        self.summary = summarise_outputs(
            self.stored, self.outputs, self.inputs, self.implausible_outputs
        )
        self._pairs: dict[str, IndexEstimate] = {}

    def table(self) -> pd.DataFrame:
        """Return the Sobol' indices and their intervals, with a row for each (output, input)."""
        rows = {
            (name, term): {
                order + suffix: output[order][term][end]
                for order in ("first", "total")
                for end, suffix in ENDS.items()
            }
            for name, output in self.summary.items()
            for term in output["total"]
        }
        index = pd.MultiIndex.from_tuples(rows, names=["output", "input"])
        return pd.DataFrame(list(rows.values()), index=index, dtype=float)

    def pairs(self, output: str) -> IndexEstimate:
        """Return the matrix of second-order indices, working them out if none are stored.

        It has a row and a column for each independent input and each set of correlated inputs.
        """
        if output not in self._pairs:
            k, dataset = self.inputs.factors, self.stored.by_output.get(output, xr.Dataset())
            if "second" in dataset:
                parts: Any = [dataset["second" + end].values[:k, :k] for end in ENDS.values()]
            else:
                second = self._integrated_pairs(output)
                parts = [getattr(second, end)[..., 0] for end in ENDS]
            self._pairs[output] = IndexEstimate(*parts)
        return self._pairs[output]

    def subspaces(self, output: str | None) -> list[list[str]]:
        """Return the sets of inputs that interact enough to be stratified together."""
        if self.inputs.are_dependent:
            kind = "tied by constraints" if self.inputs.correlation is None else "correlated"
            raise InputError(f"Stratified designs need independent inputs, and these are {kind}.")
        pairs = self.pairs(self.snapshot.output(output))
        value, low = np.nan_to_num(pairs.value), np.nan_to_num(pairs.low)
        parts = suggest_subspaces(value, low, self.study.stop.max_runs)
        return [[self.inputs.names[i] for i in part] for part in parts]

    def _integrated_pairs(self, output: str) -> IndexEstimate | None:
        inputs, predictor = self.inputs, self.snapshot.predictor
        surrogate, training = predictor.fit(output)
        factors, unscreened = inputs.factor_columns, np.full(inputs.factors, np.nan)
        with threadpool_limits(1), np.errstate(all="ignore"):
            misfit = measure_misfit(surrogate, training.x, factors, unscreened, bool(inputs.seeds))
            return surrogate_indices(
                surrogate,
                misfit,
                predictor.base_matrices,
                factors,
                inputs.factors,
                _FIGURE_TOLERANCE,
                _FIGURE_PRECISION,
            ).indices.second
