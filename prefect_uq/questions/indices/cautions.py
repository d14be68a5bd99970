"""What a reader must know before trusting the indices and statistics."""

import xarray as xr

from prefect_uq.errors import count, listing
from prefect_uq.questions.indices.results import IndexResults
from prefect_uq.questions.indices.stored import diagnosis_of
from prefect_uq.questions.indices.untried_values import untried_value_warnings
from prefect_uq.store.store import Store


def index_warnings(results: IndexResults, store: Store) -> list[str]:
    warnings = []
    for name, dataset in results.stored.by_output.items():
        warnings += _output_warnings(name, dataset, store.aimed.exists)
    for name in results.implausible_outputs:
        warnings.append(
            f"The stored statistics of {name} contradict its runs, and are left out. "
            "Use `run` or `ask` to check the campaign again."
        )
    if "runs" in results.stored.history:
        warnings += untried_value_warnings(store, results.inputs)
    return warnings


def _output_warnings(name: str, dataset: xr.Dataset, has_aimed_runs: bool) -> list[str]:
    diagnosis, elements, warnings = diagnosis_of(dataset), dataset["mean"].size, []
    if diagnosis.problem:
        warnings.append(f"{name}: {diagnosis.problem}.")
    elif diagnosis.only_rounding:
        warnings.append(
            f"{name} is zero but for rounding error, so it cannot converge and has no indices. "
            "No runs are spent on it."
        )
    elif diagnosis.constant_elements == elements:
        runs = "the design's runs" if has_aimed_runs else "the runs"
        warnings.append(f"{name} is constant in {runs} so far, so its indices are undefined.")
    elif diagnosis.constant_elements:
        warnings.append(
            f"{name} is constant in {diagnosis.constant_elements:,} of its "
            f"{count(elements, 'element')}, whose indices are undefined."
        )
    if samples := diagnosis.contradicting_runs:
        warnings.append(
            f"Aimed runs contradict the statistics and indices of {name}: the design's runs "
            f"predict nothing like its result in sample {listing(samples)}. The values given leave "
            "that out, and the intervals are widened for it. Raise stop.min_runs until the design "
            "has runs at such inputs."
        )
    if diagnosis.refuted:
        where = " in some elements" * (elements > 1)
        warnings.append(
            f"The surrogate of {name} disagrees with the runs{where}, so the mean, standard "
            "deviation and quantiles given are the runs' own."
        )
    if diagnosis.long_tail:
        warnings.append(
            f"{name} has a long tail: rare extreme values hold much of its variance, so its "
            "intervals are wide and narrow slowly. Its logarithm, or truncated inputs, would "
            "settle in far fewer runs."
        )
    return warnings
