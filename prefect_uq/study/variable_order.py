"""The order of the variables in Dakota's parameter files, which many drivers read by position.

Dakota lists variables by their kind of distribution, whatever order they were declared in.
"""

from collections.abc import Mapping
from typing import Any

from prefect_uq.study.distributions import parse_input
from prefect_uq.study.model import Study, in_case
from prefect_uq.study.one_input import Input

# The position of each continuous distribution in Dakota's order, under our names and SciPy's.
_CONTINUOUS = {
    "normal": 0, "norm": 0, "lognormal": 1, "lognorm": 1, "uniform": 2, "loguniform": 3,
    "triangular": 4, "triang": 4, "expon": 5, "beta": 6, "gamma": 7, "gumbel_r": 8,
    "invweibull": 9, "weibull_min": 10, "gumbel": 8, "weibull": 10, "exponential": 5, "pert": 6,
}  # fmt: skip
# The position of each discrete distribution in Dakota's order.
_DISCRETE = {"poisson": 0, "binom": 1, "nbinom": 2, "geom": 3, "hypergeom": 4}


def _sort_key(item: Input) -> tuple[int, int]:
    """Return an input's place in Dakota's order.

    Continuous inputs come first, then Dakota's named discrete distributions, then categorical and
    other discrete inputs, and then constants. Each class is sorted by distribution or value type.
    Derived inputs, which Dakota does not have, come last.
    """
    name = item.kind
    if item.formula:
        return 4, 0
    if item.constant:
        return 3, [float, int, str].index(_common_type([item.spec["value"]]))
    if item.categories:
        return 2, [int, str, float].index(_common_type(item.categories))
    if item.discrete:
        return (1, _DISCRETE[name]) if name in _DISCRETE else (2, 0)
    return 0, _CONTINUOUS.get(name, max(_CONTINUOUS.values()) + 1)


def _common_type(values: list[Any]) -> type:
    """Return the narrowest of int, float and str that can represent all the values."""
    kinds = set(map(type, values))
    return int if kinds <= {int, bool} else float if kinds <= {int, float} else str


def by_kind(inputs: Mapping[str, Input]) -> list[str]:
    """Return the inputs' names in Dakota's order. Inputs of one kind stay as they were declared."""
    return sorted(inputs, key=lambda name: _sort_key(inputs[name]))


def variable_order(study: Study) -> list[str]:
    """Return the inputs' names in the order in which they are written to a parameter file.

    An order that the study states is used as it is. Otherwise the stored campaign's order comes
    first, and any other inputs follow in Dakota's order.
    """
    inputs = in_case(study).inputs
    stored = [name for name in study._stored_order if name in inputs]
    return study.simulator.dakota.variables or list(dict.fromkeys(stored + by_kind(inputs)))


def with_stored_order(study: Study, order: list[str], stored_study: Mapping[str, Any]) -> Study:
    """Return a copy of `study` that keeps the variable order with which its campaign has run.

    Without this, a harmless edit such as a constant's 5 becoming 5.0 would change that input's
    kind, and so move the values that a driver reads by position. A campaign of format 1 has no
    stored `order`, so it is worked out from the inputs of its `stored_study`.
    """
    study = study.model_copy()
    inputs = stored_study.get("inputs", {}).items()
    study._stored_order = order or by_kind({name: parse_input(spec) for name, spec in inputs})
    return study
