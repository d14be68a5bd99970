"""What the file says about its inputs, its outputs and how far it can be trusted."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.analysis.training import Training
from prefect_uq.arrays import Floats
from prefect_uq.questions.answers import Answers
from prefect_uq.report.surrogate_file.inputs import category_codes
from prefect_uq.study.one_input import Input
from prefect_uq.surrogates.surrogate import Surrogate

# An output's surrogate, which is None if the output is constant, and the runs behind it.
Fitted = tuple[Surrogate | None, Training]

DESCRIPTION = (
    "Surrogates of a simulator's outputs, fitted to its runs. Every input and output is float64, "
    "in the study's units, with the batch as its first axis. The metadata 'inputs' and 'outputs' "
    "are JSON, and give units, the codes of categories, the ranges covered and the held-out errors."
)
_OUTSIDE_RANGES = (
    "Outside the ranges and categories that the runs cover, or outside the constraints, the file "
    "still gives numbers and no warning. They are extrapolated or level off, no run has tested "
    "them, and the held-out error does not apply. Compare your inputs with 'covered' in the "
    "metadata 'inputs'. An unknown category code, or a value that is not finite, makes every "
    "output of that point NaN."
)


def describe(answers: Answers, fits: Mapping[str, Mapping[str, Fitted]]) -> dict[str, str]:
    """Return the file's metadata. ONNX holds only text there, so anything nested is JSON.

    `fits` are by case and then by output. A study without cases has the one case "".
    """
    snapshot, inputs = answers.snapshot, answers.snapshot.inputs
    runs = [training.x for own in fits.values() for _, training in own.values()]
    nested = {
        "inputs": {
            name: _input(item, [x[:, i] for x in runs])
            for i, (name, item) in enumerate(inputs.sampled.items())
        },
        "outputs": {name: _output(snapshot, name, fits) for name in snapshot.outputs},
        "constants": {name: item.spec for name, item in inputs.all.items() if item.constant},
        "derived_inputs": {name: item.spec for name, item in inputs.all.items() if item.formula},
        "constraints": inputs.constraints,
        "warnings": answers.summary["warnings"],
    }
    nested |= {"cases": snapshot.study.cases} if snapshot.cases else {}
    plain = {"study": snapshot.name, "state": snapshot.state.value, "outside": _OUTSIDE_RANGES}
    return plain | {key: json.dumps(value, allow_nan=False) for key, value in nested.items()}


def _input(item: Input, runs_by_output: list[Floats]) -> dict[str, Any]:
    """Describe an input. What is covered is so by the runs of every output."""
    entry = {
        "units": item.spec.get("units"),
        "distribution": {key: value for key, value in item.spec.items() if key != "units"},
    }
    if not item.categories:
        low, high = max(map(np.min, runs_by_output)), min(map(np.max, runs_by_output))
        return entry | {"covered": {"low": low, "high": high}}
    tried = [
        category
        for position, category in enumerate(item.categories)
        if all(position in x for x in runs_by_output)
    ]
    codes = category_codes(item).tolist()
    return entry | {"categories": item.categories, "codes": codes, "covered": tried}


def _output(
    snapshot: Snapshot, name: str, fits: Mapping[str, Mapping[str, Fitted]]
) -> dict[str, Any]:
    layout, of_run = snapshot.outputs[name], snapshot.meta.outputs[name]
    entry = {
        "units": layout.units,
        "dimensions": layout.dims,
        "shape": layout.shape,
        "coordinates": of_run.coordinates,
        "coordinate_units": of_run.coordinate_units,
    }
    if not snapshot.cases:
        return entry | _fit(snapshot, name, *fits[""][name])
    return entry | {"cases": {k: _fit(v, name, *fits[k][name]) for k, v in snapshot.cases.items()}}


def _fit(
    snapshot: Snapshot, name: str, surrogate: Surrogate | None, training: Training
) -> dict[str, Any]:
    """Describe a surrogate. Its held-out error is None unless the runs can measure one."""
    cv_error = rms_error = None
    if surrogate and snapshot.training.giving(name).weights.any():
        cv_error = surrogate.cv_error
        rms_error = surrogate.size * np.sqrt(surrogate.mean(surrogate.residuals**2).mean())
    return {
        "surrogate": surrogate.name if surrogate else "constant",
        "runs": len(training.x),
        "cv_error": cv_error,
        "rms_error": rms_error,
    }
