"""Putting the file together, and testing it against `predict` before it is written."""

from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.arrays import Floats
from prefect_uq.errors import CampaignError, InputError
from prefect_uq.files.writing import replacing
from prefect_uq.questions.answers import Answers
from prefect_uq.report.surrogate_file.inputs import GraphInputs, as_fed
from prefect_uq.report.surrogate_file.metadata import DESCRIPTION, Fitted, describe
from prefect_uq.store.remote import address
from prefect_uq.surrogates.graph.tensors import Graph, Tensor, hstack
from prefect_uq.surrogates.space import inside_cube

# The graph must agree with `predict` to this many standard deviations of the output.
_TOLERANCE = 1e-4
# It may also differ by this share of the output's value, which is the last few binary digits.
_ROUNDING = 1e-15
# The number of random points at which that is tested.
_TEST_POINTS = 32
# An ONNX file holds at most 2 GiB. This much is left for the constants, beside the nodes.
_MAX_CONSTANT_BYTES = 1_900_000_000


def require_onnx(path: Path) -> None:
    if find_spec("onnx") is None:
        raise InputError(f'{path}: needs the onnx extra. In a clone: pip install ".[onnx]"')


def write_surrogates(answers: Answers, path: Path) -> None:
    """Write every output's latest surrogate to one ONNX file."""
    from prefect_uq.report.surrogate_file.encoding import Port, encode, evaluate

    snapshot, inputs = answers.snapshot, answers.snapshot.inputs
    # Each case has surrogates of its own. A study without cases has just one set.
    views = snapshot.cases or {"": snapshot}
    fits = {case: _fits(view) for case, view in views.items()}
    graph = Graph()
    fed = GraphInputs(graph, inputs)
    outputs = {
        name: Port(_output(fed, name, fits.values(), layout.shape), layout.shape, layout.units)
        for name, layout in snapshot.outputs.items()
    }
    if sum(array.nbytes for array in graph.constants.values()) > _MAX_CONSTANT_BYTES:
        raise CampaignError(
            f"{path}: the surrogates need more than the 2 GB that an ONNX file can hold. Revise "
            "the study to have fewer or shorter arrays, or use `prefect-uq predict`."
        )
    ports = {
        k: Port(fed.given[k], (), item.spec.get("units")) for k, item in inputs.sampled.items()
    }
    model = encode(graph, ports, outputs, DESCRIPTION, describe(answers, fits))
    unit = np.random.default_rng(0).random((_TEST_POINTS, inputs.d))
    x = inputs.x(inside_cube(inputs.dependent(unit)))
    found = [y.reshape(len(x), len(views), -1) for y in evaluate(model, as_fed(inputs, x))]
    for position, (case, view) in enumerate(views.items()):
        _refuse_disagreement(view, fits[case], x, [y[:, position] for y in found])
    with replacing(path) as draft:
        draft.write_bytes(model.SerializeToString())


def _fits(snapshot: Snapshot) -> dict[str, Fitted]:
    """Return each output's surrogate and runs, or raise the reason why there is none to export."""
    place, method = address(snapshot.folder), snapshot.study.surrogate.method
    if not snapshot.is_checked or not snapshot.outputs:
        raise CampaignError(f"{place}: has no surrogate yet. Use `run` or `import` first.")
    if not isinstance(method, str) or method.startswith("<python>:"):
        raise InputError(
            f"{place}: its surrogate is a regressor of your own, which cannot be exported. To "
            "export one of the built-in kinds, remove surrogate.method and run the study again; "
            "the stored runs are kept."
        )
    predictor = snapshot.predictor
    return {
        name: (None, snapshot.training.giving(name))
        if predictor.is_constant(name)
        else predictor.fit(name)
        for name in snapshot.outputs
    }


def _output(
    fed: GraphInputs, name: str, by_case: Iterable[Mapping[str, Fitted]], shape: tuple[int, ...]
) -> Tensor:
    parts = [
        surrogate.graph(fed.points) if surrogate else fed.points.constant(training.y[name][0])
        for surrogate, training in (fits[name] for fits in by_case)
    ]
    values = hstack(parts) if len(parts) > 1 else parts[0]
    return fed.is_valid.where(values, np.nan).reshape(*shape)


def _refuse_disagreement(
    snapshot: Snapshot, fits: Mapping[str, Fitted], x: Floats, found: list[Floats]
) -> None:
    """Raise `CampaignError` unless the outputs that the graph gives at x are those of `predict`."""
    for (name, (surrogate, _)), values in zip(fits.items(), found, strict=True):
        expected = snapshot.predictor.predict(name, x)[0]
        std = surrogate.size * surrogate.deviations.std(axis=0).max() if surrogate else 0
        if not np.allclose(values.reshape(len(x), -1), expected, _ROUNDING, _TOLERANCE * std):
            raise CampaignError(
                f"The surrogate of {name} cannot be exported: its graph differs from `predict` by "
                f"more than {_TOLERANCE:g} standard deviations. Use `prefect-uq predict`."
            )
