"""Refusing constraints that leave too little of the inputs' distribution to sample."""

import numpy as np

from prefect_uq import limits
from prefect_uq.errors import listing
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.section import KeyProblem

# With no point found among n, a share is below this number divided by n, with 95% confidence.
_RULE_OF_THREE = 3


def share_in_words(share: float) -> str:
    """Write a share as a percentage with two digits, and never with an exponent."""
    digits = 2 if share < 0.99 else 4
    return np.format_float_positional(100 * share, digits, fractional=False, trim="-") + "%"


def check_allowed_share(inputs: Inputs) -> None:
    """Raise `KeyProblem`, with the share that the constraints leave, if that is too small."""
    for clause in inputs.clauses:
        is_fixed = clause.names.isdisjoint(inputs.names)
        if is_fixed and not clause.logic.holds(inputs.variables(inputs.x(inputs.middle))).all():
            raise KeyProblem(
                f"constraints.{clause.constraint}",
                "does not hold for the study's constants, so it leaves 0% of the inputs' "
                "distribution. Correct it, or them.",
            )
    if inputs.allowed_share >= limits.MIN_ALLOWED_SHARE:
        return
    tightest = min(inputs.regions, key=lambda region: region.survey.share)
    block = {inputs.names[column] for column in tightest.columns}
    names = list(dict.fromkeys(c.constraint for c in inputs.clauses if c.names & block))
    left = f"only {share_in_words(inputs.allowed_share)} of the inputs' distribution"
    if not inputs.allowed_share:
        tried = tightest.survey.tried
        left = (
            f"0% of the inputs' distribution, or at most {share_in_words(_RULE_OF_THREE / tried)}: "
            f"none of {tried:,} points meets {listing(names)}"
        )
    elif len(names) < len(inputs.constraints):
        left += f", and {listing(names)} alone {share_in_words(tightest.survey.share)}"
    fix = "Narrow or truncate the inputs' own ranges to the part that matters."
    if len(block) > 1:
        fix += (
            " For an equality, or a narrow band around one, make an input a formula of the others, "
            'as in clay = { formula = "1 - sand - silt" }.'
        )
    is_one = len(inputs.constraints) == 1
    raise KeyProblem(
        f"constraints.{names[0]}" if is_one else "constraints",
        f"{'leaves' if is_one else 'leave'} {left}. At least "
        f"{share_in_words(limits.MIN_ALLOWED_SHARE)} is needed. {fix}",
    )
