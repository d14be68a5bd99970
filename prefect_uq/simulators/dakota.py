"""The files of Dakota's fork interface."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from prefect_uq.files.numbers import is_number, parse_number
from prefect_uq.store.outcome import RunFailed, Shapes
from prefect_uq.study.distributions import Input

PARAMETERS, RESULTS = "params.in", "results.out"
# Dakota lists variables by kind, not as declared, and many drivers read them by position.
_CONTINUOUS = {
    "normal": 0, "norm": 0, "lognormal": 1, "lognorm": 1, "uniform": 2, "loguniform": 3,
    "triangular": 4, "triang": 4, "expon": 5, "beta": 6, "gamma": 7, "gumbel_r": 8,
    "invweibull": 9, "weibull_min": 10,
}  # fmt: skip
_DISCRETE = {"poisson": 0, "binom": 1, "nbinom": 2, "geom": 3, "hypergeom": 4}


def _kind(item: Input) -> tuple[int, int]:
    """Sort continuous, discrete, listed and constant variables in that order, then by type."""
    name = item.spec["distribution"]
    if item.constant:
        return 3, [float, int, str].index(_type([item.spec["value"]]))
    if item.categories:
        return 2, [int, str, float].index(_type(item.categories))
    if item.discrete:
        return (1, _DISCRETE[name]) if name in _DISCRETE else (2, 0)
    return 0, _CONTINUOUS.get(name, max(_CONTINUOUS.values()) + 1)


def _type(values: list[Any]) -> type:
    kinds = set(map(type, values))
    return int if kinds <= {int, bool} else float if kinds <= {int, float} else str


def variable_order(inputs: Mapping[str, Input]) -> list[str]:
    return sorted(inputs, key=lambda name: _kind(inputs[name]))


def parameters(values: Mapping[str, Any], continuous: int, shapes: Shapes, number: int) -> str:
    """Write a parameters file. The first `continuous` values are the derivative variables."""
    responses = [
        f"{name}_{k + 1}" if shape else name
        for name, shape in shapes.items()
        for k in range(prod(shape or ()))
    ]
    lines: list[tuple[Any, str]] = [(len(values), "variables")]
    for name, value in values.items():
        value = int(value) if isinstance(value, bool) else value
        lines.append((f"{value:.16e}" if isinstance(value, float) else value, name))
    lines += [(len(responses), "functions")]
    lines += [(1, f"ASV_{k}:{name}") for k, name in enumerate(responses, start=1)]
    lines += [(continuous, "derivative_variables")]
    lines += [(k, f"DVV_{k}:{name}") for k, name in enumerate(list(values)[:continuous], start=1)]
    lines += [(0, "analysis_components"), (number, "eval_id"), (0, "metadata")]
    return "".join(f"{value!s:>43} {tag}\n" for value, tag in lines)


def results(text: str, shapes: Shapes) -> dict[str, Any]:
    """Read values in output order, each with an optional label."""
    if text.lstrip().lower().startswith("fail"):
        raise RunFailed(f"the driver reported a failure in {RESULTS}")
    numbers: list[float] = []
    labelled = True
    # Gradients and Hessians follow in brackets.
    for word in text.split("[")[0].split():
        if is_number(word) and (labelled or word not in shapes):
            numbers.append(parse_number(word))
            labelled = False
        elif labelled:
            raise RunFailed(f"{RESULTS} has {word[:40]!r} where a number should be")
        else:
            labelled = True
    sizes = [prod(shape or ()) for shape in shapes.values()]
    if len(numbers) != sum(sizes):
        raise RunFailed(f"{RESULTS} has {len(numbers)} values, and the outputs need {sum(sizes)}")
    parts = np.split(np.array(numbers), np.cumsum(sizes)[:-1])
    return {
        name: part.reshape(shapes[name] or ()) for name, part in zip(shapes, parts, strict=True)
    }
