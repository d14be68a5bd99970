"""A recorded graph as an ONNX model. This module needs the onnx extra."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
from onnx import ModelProto, TensorProto, ValueInfoProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.graph.tensors import OPSET, Graph, Tensor


@dataclass(frozen=True)
class Port:
    """An input or an output of the file."""

    tensor: Tensor
    shape: tuple[int, ...] = ()  # that of one point's values
    units: str | None = None


def encode(
    graph: Graph,
    inputs: Mapping[str, Port],
    outputs: Mapping[str, Port],
    description: str = "",
    metadata: Mapping[str, str] | None = None,
) -> ModelProto:
    """Return the model. Each output must be the result of a node of its own."""
    ports = {**inputs, **outputs}
    names = {port.tensor.number: name for name, port in ports.items()}
    # The other tensors are numbered, with a prefix that none of the user's names starts with.
    prefix = "_"
    while any(name.startswith(prefix) for name in ports):
        prefix += "_"

    def name_of(number: int) -> str:
        return names.get(number, f"{prefix}{number}")

    nodes = [
        helper.make_node(
            node.operator,
            list(map(name_of, node.operands)),
            [name_of(node.result)],
            **node.attributes,
        )
        for node in graph.nodes
    ]
    encoded = helper.make_graph(
        nodes,
        "surrogate",
        [_declared(name, port) for name, port in inputs.items()],
        [_declared(name, port) for name, port in outputs.items()],
        [numpy_helper.from_array(array, name_of(k)) for k, array in graph.constants.items()],
    )
    # This chooses the oldest file format that has these operators, which most runtimes can read.
    model = helper.make_model_gen_version(
        encoded,
        opset_imports=[helper.make_opsetid("", OPSET)],
        producer_name="prefect-uq",
        producer_version=version("prefect-uq"),
        doc_string=description,
    )
    helper.set_model_props(model, dict(metadata or {}))
    return model


def _declared(name: str, port: Port) -> ValueInfoProto:
    shape: list[str | int] = ["batch", *port.shape]
    return helper.make_tensor_value_info(name, TensorProto.DOUBLE, shape, port.units or "")


def evaluate(model: ModelProto, inputs: Mapping[str, Floats]) -> list[Floats]:
    """Return the model's outputs, by the slow evaluator that comes with the onnx package."""
    with np.errstate(all="ignore"):
        return [np.asarray(values) for values in ReferenceEvaluator(model).run(None, dict(inputs))]
