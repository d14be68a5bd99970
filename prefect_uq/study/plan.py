"""From the study's [design] table to the sampler's plan."""

import math
from itertools import count
from typing import Any

from prefect_uq.errors import choices
from prefect_uq.samplers.plans import Plan, make_plan
from prefect_uq.sensitivity.direct import columns_from_b
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.section import KeyProblem
from prefect_uq.study.settings import Design, Sensitivity

# The criterion with the smallest index error in benchmarks/criteria.py.
_DEFAULT_OPTIMIZATION = "discrepancy"


def plan_for(design: Design, sensitivity: Sensitivity, inputs: Inputs, seed: int) -> Plan:
    options = design_options(design, sensitivity, inputs)
    if sensitivity.method == "direct" and design.method != "grouped_lhs":
        raise KeyProblem("sensitivity.method", '"direct" needs design.method = "grouped_lhs".')
    try:
        return make_plan(
            design.method,
            inputs.d,
            seed=seed,
            group_size=design.group_size,
            size=design.first_size,
            options=options,
            correlation=inputs.correlation,
        )
    except ValueError as error:
        raise KeyProblem("design", str(error)) from None


def smallest_step(plan: Plan, sensitivity: Sensitivity, inputs: Inputs) -> int:
    """Return the fewest runs from which a check can be made."""
    if sensitivity.method != "direct":
        return plan.step
    return plan.step * len(set(direct_swaps(inputs)))


def direct_swaps(inputs: Inputs) -> list[tuple[int, ...]]:
    return columns_from_b(list(inputs.terms.values()), inputs.paired, inputs.d, bool(inputs.seeds))


def default_options(design: Design, sensitivity: Sensitivity) -> dict[str, Any]:
    if design.method != "grouped_lhs":
        return {}
    # Saltelli's estimators need independent halves, which optimising would tie together.
    return {"optimization": "none" if sensitivity.method == "direct" else _DEFAULT_OPTIMIZATION}


def design_options(design: Design, sensitivity: Sensitivity, inputs: Inputs) -> dict[str, Any]:
    options = default_options(design, sensitivity) | design.options
    parts = options.get("subspaces")
    if isinstance(parts, list) and all(isinstance(part, list) for part in parts):
        for name in (name for part in parts for name in part):
            if name not in inputs.names:
                hint = choices(name, inputs.names, "uncertain inputs")
                raise KeyProblem("design.subspaces", f"{name!r} is not an uncertain input. {hint}")
        columns = [[inputs.names.index(name) for name in part] for part in parts]
        alone = set(range(inputs.d)).difference(*columns)
        options["subspaces"] = columns + [[i] for i in sorted(alone)]
    return options


def latinized_size(subspaces: list[int], least: int) -> int:
    """Return the smallest size from `least` on that splits evenly into each subspace's strata."""
    power = math.lcm(*subspaces)
    return next(size for base in count(2) if (size := base**power) >= least)
