"""Writing and reading the store's `convergence` and `sensitivity` groups."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from prefect_uq.display.numbers import ENDS
from prefect_uq.questions.indices.findings import Diagnosis, Findings
from prefect_uq.questions.indices.statistics import QUANTILES
from prefect_uq.sensitivity.saltelli import Indices
from prefect_uq.sensitivity.shapley import KINDS
from prefect_uq.store.runs import DONE, Layout, LayoutOverCases
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.lookup import LOOKUP

# A row for each check, with each output's errors.
CONVERGENCE = "convergence"
# A group for each output, with the last check's indices and statistics.
SENSITIVITY = "sensitivity"
# The fields of `Diagnosis` that are stored under another name.
_STORED_NAMES = {"is_screened": "idle_tested", "too_few_draws": "too_few_judges"}
# These are variables here, so an output's dimension with such a name gets an underscore added.
_VARIABLES = ("mean", "std", "quantiles", "noise", *KINDS)
_TAKEN = {"single_input"} | {name + end for name in _VARIABLES for end in ENDS.values()}


@dataclass(frozen=True)
class StoredIndices:
    """The errors at each analysis so far, and each output's latest results. Both start empty."""

    history: xr.Dataset
    by_output: dict[str, xr.Dataset]

    @classmethod
    def read(cls, store: Store) -> Self:
        if (history := store.results.dataset(CONVERGENCE)) is None:
            return cls(xr.Dataset(), {})
        found = {k: store.results.dataset(f"{SENSITIVITY}/{k}") for k in history["output"].values}
        return cls(history, {name: one for name, one in found.items() if one is not None})

    @property
    def diagnoses(self) -> dict[str, Diagnosis]:
        return {name: diagnosis_of(dataset) for name, dataset in self.by_output.items()}

    @property
    def covers_every_combination(self) -> bool:
        """Whether all inputs are discrete and every combination of their values has been run."""
        history = self.history
        return "surrogate" in history and set(history["surrogate"].values[-1]) - {""} == {LOOKUP}

    def last_error(self, output: str, criterion: str) -> float:
        return float(self.history[criterion].sel(output=output).values[-1])


def datasets_of_check(
    findings: dict[str, Findings], store: Store, inputs: Inputs, second_order: bool
) -> dict[str, xr.Dataset]:
    """Lay out the findings of one analysis of the runs as datasets, by their path in the store."""
    runs = store.count(DONE) - len(store.aimed.rows(DONE))
    datasets = {
        CONVERGENCE: _history_with_check(store.results.dataset(CONVERGENCE), runs, findings)
    }
    for name, layout in store.outputs.items():
        dataset = _sensitivity_dataset(findings[name], layout, inputs, second_order)
        datasets[f"{SENSITIVITY}/{name}"] = dataset
    return datasets


def outputs_with_implausible_statistics(store: Store) -> list[str]:
    """Name the outputs whose stored mean or deviation lies far outside what their runs allow.

    Only results in version 1 of the storage format can have such values. Those are known by having
    no intervals.
    """
    names = []
    for name, dataset in StoredIndices.read(store).by_output.items():
        if "mean_low" not in dataset and dataset["mean"].size == 1 and store.count(DONE):
            y = store.values(name, np.array(store.samples(DONE)))
            mean, std, span = dataset["mean"].values, dataset["std"].values, np.ptp(y)
            if span and (np.abs(mean - y.mean()) > span or std > span):
                names.append(name)
    return names


def _sensitivity_dataset(
    found: Findings, layout: Layout, inputs: Inputs, second: bool
) -> xr.Dataset:
    terms, shape = list(inputs.terms), layout.shape
    dims = tuple(dim + "_" if dim in _TAKEN else dim for dim in layout.dims)
    k = len(terms)
    variables: dict[str, Any] = {
        "input": ("input", terms),
        "is_group": ("input", np.arange(k) >= inputs.factors),
        "quantile": ("quantile", list(QUANTILES)),
    }
    if layout.coordinates:
        variables[dims[0]] = (dims, layout.coordinates, layout.coordinate_attrs)
    if isinstance(layout, LayoutOverCases):
        variables[dims[0]] = (dims[0], np.array(layout.cases, object))
    statistics = found.statistics
    for place, (end, suffix) in enumerate(ENDS.items()):
        variables["mean" + suffix] = (dims, statistics.mean[place].reshape(shape))
        variables["std" + suffix] = (dims, statistics.std[place].reshape(shape))
        quantiles = statistics.quantiles[place].reshape(-1, *shape)
        variables["quantiles" + suffix] = (("quantile", *dims), quantiles)
        if found.indices and found.indices.noise:
            variables["noise" + suffix] = ((), getattr(found.indices.noise, end)[0])
        for order in ("first", "total"):
            values = np.full((k, 1 + layout.size), np.nan)
            if found.indices:
                values = getattr(getattr(found.indices, order), end)
            variables[order + suffix] = ("input", values[:, 0])
            if dims:
                by_element = values[:, 1:].reshape(k, *shape)
                variables[f"{order}_by_element{suffix}"] = (("input", *dims), by_element)
        if second:
            pairs = np.full((k, k), np.nan)
            if found.indices:
                pairs[: inputs.factors, : inputs.factors] = getattr(found.indices.second, end)[
                    ..., 0
                ]
            variables["other"] = ("other", terms)
            variables["second" + suffix] = (("input", "other"), pairs)
    if inputs.have_shapley:
        variables |= _by_input(found.indices, inputs)
    attrs = {_STORED_NAMES.get(k, k): value for k, value in asdict(found.diagnosis).items()}
    return xr.Dataset(variables, attrs=attrs)


def _by_input(indices: Indices | None, inputs: Inputs) -> dict[str, Any]:
    """Lay out the Shapley effects, and the full first-order and independent total indices.

    For an independent input, the last two are simply its first-order and total Sobol' indices.
    """
    variables: dict[str, Any] = {"single_input": ("single_input", inputs.names)}
    factors = inputs.factor_columns
    alone = {term[0]: k for k, term in enumerate(factors) if len(term) == 1}
    for kind, sobol in zip(KINDS, (None, "first", "total"), strict=True):
        for end, suffix in ENDS.items():
            values = np.full(inputs.d, np.nan)
            if indices and indices.by_input:
                values[:] = getattr(indices.by_input[kind], end)[:, 0]
            if indices and sobol:
                values[list(alone)] = getattr(getattr(indices, sobol), end)[list(alone.values()), 0]
            variables[kind + suffix] = ("single_input", values)
    return variables


def diagnosis_of(found: xr.Dataset) -> Diagnosis:
    """Read an output's diagnosis. Attributes that an older format lacks take their defaults."""
    keys = {name: _STORED_NAMES.get(name, name) for name in Diagnosis.__dataclass_fields__}
    return Diagnosis(**{name: found.attrs[k] for name, k in keys.items() if k in found.attrs})


def _history_with_check(
    history: xr.Dataset | None, runs: int, findings: dict[str, Findings]
) -> xr.Dataset:
    """Add a row of errors to the history, dropping earlier rows with as many runs or more."""
    found = findings.values()
    columns: dict[str, Any] = {
        "cv_error": [f.surrogate.cv_error if f.surrogate else np.nan for f in found],
        "index_error": [f.indices.widest if f.indices else np.nan for f in found],
        "surrogate": np.array([f.surrogate.name if f.surrogate else "" for f in found], object),
    }
    row = xr.Dataset(
        {"runs": ("check", [runs])} | {k: (("check", "output"), [v]) for k, v in columns.items()},
        coords={"output": np.array(list(findings), object)},
    )
    if history is None or list(history["output"].values) != list(findings):
        return row
    earlier = history.isel(check=history["runs"].values < runs)
    return xr.concat([earlier, row], "check")
