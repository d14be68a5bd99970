"""Writing the parameters file and reading the results file of Dakota's fork interface."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.files.numbers import is_number, parse_number
from prefect_uq.store.outcome import RunFailed, Shapes
from prefect_uq.study.simulator import DakotaSettings

# The file from which an analysis driver reads a run's inputs.
PARAMETERS = "params.in"
# The file to which an analysis driver writes a run's outputs.
RESULTS = "results.out"
# The tag of each block's header line in the standard format, and its tag in the aprepro format.
_APREPRO = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}
# A gradient or Hessian, in square brackets, which is skipped. A bracket that directly follows a
# word, as in T[1], is part of a label and does not match.
_DERIVATIVES = re.compile(r"(?<![^\s\]])\[[^\]]*(\]|\Z)(\s*\])?")


def responses(shapes: Shapes) -> list[str]:
    """Return Dakota's label for each output value. An array T has the labels T_1, T_2 and so on."""
    return [
        f"{name}_{k + 1}" if shape else name
        for name, shape in shapes.items()
        for k in range(prod(shape or ()))
    ]


def parameters(
    values: Mapping[str, Any],
    continuous: Collection[str],
    shapes: Shapes,
    number: int,
    settings: DakotaSettings,
    driver: str,
) -> str:
    """Return the text of the parameters file for a run with these input `values`.

    The inputs named in `continuous` are listed as derivative variables, although only function
    values are requested. `number` is the evaluation's id, and `driver` is the name that labels the
    analysis components.
    """
    is_aprepro = settings.format == "aprepro"
    derivatives = [(k, name) for k, name in enumerate(values, start=1) if name in continuous]
    blocks: dict[str, Any] = {
        "variables": [(value, name) for name, value in values.items()],
        "functions": [(1, f"ASV_{k}:{name}") for k, name in enumerate(responses(shapes), start=1)],
        "derivative_variables": [
            (place, f"DVV_{k}:{name}") for k, (place, name) in enumerate(derivatives, start=1)
        ],
        "analysis_components": [
            (text, f"AC_{k}:{driver}")
            for k, text in enumerate(settings.analysis_components, start=1)
        ],
        "eval_id": [],
        "metadata": [(name, f"MD_{k}") for k, name in enumerate(settings.metadata, start=1)],
    }
    text = ""
    for block, lines in blocks.items():
        head = (
            number if block == "eval_id" else len(lines),
            _APREPRO[block] if is_aprepro else block,
        )
        for value, tag in (head, *lines):
            word = (
                f"{value:.16e}"
                if isinstance(value, float)
                else str(int(value) if isinstance(value, bool) else value)
            )
            if is_aprepro:
                word = f'"{word}"' if isinstance(value, str) else word
                text += f"{'':20}{{ {tag:<15} = {word:>22} }}\n"
            else:
                text += f"{word:>43} {tag}\n"
    return text


@dataclass
class _Value:
    """A number in a results file, with the index of its line (from 0) and the label after it."""

    number: float
    line: int
    label: str = ""


def located_results(
    text: str, shapes: Shapes, metadata: int
) -> dict[str, tuple[Floats, list[int]]]:
    """Parse a results file, and return each output's values and the indices of their lines.

    Values are matched to outputs by label if the labels name every output, and otherwise by
    position. `metadata` is the number of extra values that may follow the outputs.
    """
    if text.lstrip().lower().startswith("fail"):
        raise RunFailed(f"the driver reported a failure in {RESULTS}")
    ordered = iter(_matched(_values(text, shapes), shapes, metadata))
    found = {}
    for name, shape in shapes.items():
        own = [next(ordered) for _ in range(prod(shape or ()))]
        numbers = np.reshape([value.number for value in own], shape or ())
        found[name] = numbers, sorted({value.line for value in own})
    return found


def _values(text: str, shapes: Shapes) -> list[_Value]:
    """Return the numbers in a results file with their labels, skipping gradients and Hessians."""
    values: list[_Value] = []
    text = _DERIVATIVES.sub(lambda match: "\n" * match[0].count("\n") + " ", text)
    for line, words in enumerate(map(str.split, text.split("\n"))):
        for word in words:
            can_be_label = bool(values) and not values[-1].label
            if is_number(word) and not (can_be_label and word in shapes):
                values.append(_Value(parse_number(word), line))
            elif can_be_label:
                values[-1].label = word
            else:
                raise RunFailed(f"{RESULTS} has {word[:40]!r} where a number should be")
    return values


def _matched(values: list[_Value], shapes: Shapes, metadata: int) -> list[_Value]:
    """Return the values that belong to the outputs, in the outputs' order.

    Labels decide if they are unique and name every output value. Otherwise position decides, and
    `RunFailed` is raised if the count is wrong or a scalar output's label is out of place.
    """
    wanted = [name.casefold() for name in responses(shapes)]
    labels = [value.label.casefold() for value in values]
    # A field's elements may also be labelled as T[1], T[2].
    labels = [k if k in wanted else re.sub(r"\[(\d+)\]$", r"_\1", k) for k in labels]
    places = {label: k for k, label in enumerate(labels)}
    if (
        len(places) == len(labels)
        and len(set(wanted)) == len(wanted)
        and set(wanted) <= set(places)
    ):
        return [values[places[name]] for name in wanted]
    if len(values) not in (len(wanted), len(wanted) + metadata):
        raise RunFailed(
            f"{RESULTS} has {len(values)} values, and the outputs need {len(wanted)}."
            + " Name any others in simulator.dakota.metadata." * (len(values) > len(wanted))
        )
    scalars = {name.casefold() for name, shape in shapes.items() if not shape}
    for place, (label, name) in enumerate(zip(labels, wanted, strict=False)):
        if label != name and label in scalars and labels.count(label) == 1:
            raise RunFailed(
                f"{RESULTS} has {values[place].label!r} as value {place + 1}, in another order "
                "than the outputs. Reorder the outputs, or label every value with its name."
            )
    return values[: len(wanted)]
