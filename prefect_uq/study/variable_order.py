"""The order of the variables in Dakota's files, which many drivers read by position."""

from collections.abc import Mapping
from typing import Any

from prefect_uq.study.distributions import parse_input
from prefect_uq.study.model import Study
from prefect_uq.study.one_input import Input

# Dakota lists variables by kind, not as declared.
_CONTINUOUS = {
    "normal": 0, "norm": 0, "lognormal": 1, "lognorm": 1, "uniform": 2, "loguniform": 3,
    "triangular": 4, "triang": 4, "expon": 5, "beta": 6, "gamma": 7, "gumbel_r": 8,
    "invweibull": 9, "weibull_min": 10, "gumbel": 8, "weibull": 10,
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


def by_kind(inputs: Mapping[str, Input]) -> list[str]:
    return sorted(inputs, key=lambda name: _kind(inputs[name]))


def variable_order(study: Study) -> list[str]:
    """Return the study's own order, or else the stored campaign's, or else Dakota's by kind."""
    stored = [name for name in study._stored_order if name in study.inputs]
    return study.simulator.dakota.variables or list(dict.fromkeys(stored + by_kind(study.inputs)))


def with_stored_order(study: Study, order: list[str], stored_study: Mapping[str, Any]) -> Study:
    """An edit such as a constant's 5 becoming 5.0 must not move what a driver reads.

    A campaign of format 1 has stored no `order`, and ran with that of its `stored_study` by kind.
    """
    study = study.model_copy()
    inputs = stored_study.get("inputs", {}).items()
    study._stored_order = order or by_kind({name: parse_input(spec) for name, spec in inputs})
    return study
