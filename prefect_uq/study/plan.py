"""Turns a study's [design] table into the `Plan` that draws and extends its design."""

import math
from itertools import count
from typing import Any

from prefect_uq.errors import choices
from prefect_uq.samplers.plans import Plan, make_plan
from prefect_uq.sensitivity.direct import columns_from_b
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.section import KeyProblem
from prefect_uq.study.settings import Design, Sensitivity

# The default criterion for a grouped design. It had the smallest error in the Sobol' indices in
# benchmarks/criteria.py.
_DEFAULT_OPTIMIZATION = "discrepancy"


def plan_for(design: Design, sensitivity: Sensitivity, inputs: Inputs, seed: int) -> Plan:
    """Return the plan of a study's design. Raise `KeyProblem` if the settings do not allow one."""
    options = design_options(design, sensitivity, inputs)
    if sensitivity.method == "direct" and design.method != "grouped_lhs":
        raise KeyProblem("sensitivity.method", '"direct" needs design.method = "grouped_lhs".')
    if sensitivity.method == "direct" and inputs.constraints:
        raise KeyProblem(
            "sensitivity.method",
            '"direct" needs every row of its design, and [constraints] rule some out. Remove it.',
        )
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
    """Return the fewest simulator runs after which the indices can be estimated.

    That is one step of the design, or for the direct method, one step of every distinct matrix.
    """
    if sensitivity.method != "direct":
        return plan.step
    return plan.step * len(set(direct_swaps(inputs)))


def extended_size(plan: Plan, inputs: Inputs, rows: int, lacking: int) -> int:
    """Return the size to which to extend a design of so many `rows` that lacks allowed ones."""
    # At most double it at once, since a lucky half may have enough allowed rows.
    return plan.limit or rows + min(math.ceil(lacking / inputs.allowed_share), max(rows, lacking))


def direct_swaps(inputs: Inputs) -> list[tuple[int, ...]]:
    """Return, for each matrix of the direct method, the columns that it takes from B, not A."""
    return columns_from_b(list(inputs.terms.values()), inputs.paired, inputs.d, bool(inputs.seeds))


def default_options(design: Design, sensitivity: Sensitivity) -> dict[str, Any]:
    """Return the options that the design method gets unless the study sets them itself."""
    if design.method != "grouped_lhs":
        return {}
    # The direct method needs the design's two halves to be independent samples, and optimising
    # would make them dependent.
    return {"optimization": "none" if sensitivity.method == "direct" else _DEFAULT_OPTIMIZATION}


def design_options(design: Design, sensitivity: Sensitivity, inputs: Inputs) -> dict[str, Any]:
    """Return the design method's options, with defaults added, in the form that samplers take.

    Input names in `subspaces` become column numbers, and each input that is not named there gets a
    subspace of its own.
    """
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
    """Return the smallest valid size of a partially stratified design that is at least `least`.

    `subspaces` has the number of inputs in each subspace. The size must be a whole m-th power for
    each such number m.
    """
    power = math.lcm(*subspaces)
    return next(size for base in count(2) if (size := base**power) >= least)
