"""From the study's [design] table to the sampler's plan."""

import math
from itertools import count
from typing import TYPE_CHECKING, Any

from prefect_uq.errors import choices
from prefect_uq.samplers.plans import Plan, make_plan
from prefect_uq.sensitivity.direct import swaps
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.section import KeyProblem

if TYPE_CHECKING:
    from prefect_uq.study.model import Study

# The criterion with the smallest index error in benchmarks/criteria.py.
_DEFAULT_OPTIMIZATION = "discrepancy"


def plan_for(study: "Study", inputs: Inputs, seed: int) -> Plan:
    design, direct = study.design, study.sensitivity.method == "direct"
    options = design_options(study, inputs)
    if direct and design.method != "grouped_lhs":
        raise KeyProblem("sensitivity.method", '"direct" needs design.method = "grouped_lhs".')
    try:
        plan = make_plan(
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
    least = plan.step
    if direct:
        least *= len(set(swaps(list(inputs.terms.values()), inputs.paired, inputs.d)))
    if study.stop.max_runs < least:
        raise KeyProblem(
            "stop.max_runs",
            f"is {study.stop.max_runs}, but this design's smallest step has {least} runs. "
            "Raise it.",
        )
    return plan


def default_options(study: "Study") -> dict[str, Any]:
    if study.design.method != "grouped_lhs":
        return {}
    # Saltelli's estimators need independent halves, which optimising would tie together.
    return {
        "optimization": "none" if study.sensitivity.method == "direct" else _DEFAULT_OPTIMIZATION
    }


def design_options(study: "Study", inputs: Inputs) -> dict[str, Any]:
    options = default_options(study) | study.design.options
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
