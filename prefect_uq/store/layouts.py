"""Choosing the outputs' shapes from the first results, and naming their dimensions."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from prefect_uq.store.outcome import Outcome
from prefect_uq.store.runs import Layout

# An undeclared array's shape is fixed once this many results have it. Taking the first result alone
# would let one run that ended early make all the others fail.
_RESULTS_TO_AGREE = 3
Shapes = dict[str, tuple[int, ...]]


def declared_shape(spec: Mapping[str, Any]) -> tuple[int, ...] | None:
    if spec.get("coordinates"):
        return (len(spec["coordinates"]),)
    return None if spec.get("shape") is None else tuple(spec["shape"])


def agreed_shapes(
    results: Sequence[Outcome], specs: Mapping[str, Any], without_waiting: bool
) -> Shapes | None:
    """Return the commonest shapes among `results`, or None while more results should be awaited."""
    seen = Counter(tuple((k, v.shape) for k, v in o.values.items()) for o in results if o.values)
    if not seen:
        return None
    shapes, votes = seen.most_common(1)[0]
    certain = all(shape in ((), declared_shape(specs.get(name, {}))) for name, shape in shapes)
    return dict(shapes) if certain or without_waiting or votes >= _RESULTS_TO_AGREE else None


def name_dimensions(shapes: Shapes, specs: Mapping[str, Any]) -> dict[str, Layout]:
    """Return each output's layout, with its declared dimension names or made-up ones."""
    layouts, lengths = {}, dict.fromkeys(shapes, -1)
    for name, shape in shapes.items():
        spec, dims = specs.get(name, {}), []
        given = spec.get("dimension") or []
        for axis, length in enumerate(shape):
            dim = given[axis] if len(given) == len(shape) else f"{name}_{axis}"
            # One name cannot have two lengths, or be a variable too.
            while lengths.setdefault(dim, length) != length:
                dim = f"{name}_{dim}"
            dims.append(dim)
        labels = {key: spec.get(key) for key in ("coordinates", "units", "coordinate_units")}
        layouts[name] = Layout(tuple(dims), shape, **labels)
    return layouts
