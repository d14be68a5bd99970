"""Probabilities in plain words."""

import math

import numpy as np

from prefect_uq.display.blocks import MAX_UNFOLDED_ROWS, NEGLIGIBLE, NOTABLE, Table
from prefect_uq.display.names import MAX_NAMED, joined, named
from prefect_uq.display.numbers import odds, odds_range, rounded
from prefect_uq.display.quantities import input_values, number, quantity
from prefect_uq.errors import listing
from prefect_uq.formulas.definitions import sources
from prefect_uq.questions.probabilities.cautions import fit_warning, ties_warning, undefined_warning
from prefect_uq.questions.probabilities.estimated_inputs import fewest_values, least_bound
from prefect_uq.questions.probabilities.results import ProbabilityResults
from prefect_uq.questions.probabilities.stored import StoredProbability
from prefect_uq.study.settings import Limit

# A formula's yield is given if its probability is at least this. A smaller one reads better alone.
_MIN_PROBABILITY_FOR_YIELD = 1e-4
# An interval's ends get three digits if they lie within this share of the probability.
_MAX_ERROR_FOR_THREE_DIGITS = 0.25


def event(results: ProbabilityResults, limit: Limit) -> str:
    """Return, for example, "stress goes above 235 MPa"."""
    crash = " in any case" * bool(results.inputs.cases)
    crash += ", or that the simulator fails," * limit.crash_counts
    if limit.when:
        return f"{named(limit.when)}{crash}"
    layout = results.layouts_of_run.get(output := str(limit.output))
    level = quantity(limit.level, layout.units if layout else None, digits=6)
    anywhere = " in any element" if layout and layout.shape else ""
    return f"{named(output)} goes {limit.side} {level}{anywhere}{crash}"


def sentence(results: ProbabilityResults, name: str) -> str:
    stored = results.stored.get(name)
    start = f"The chance that {event(results, results.limits[name])}"
    if not stored or not math.isfinite(stored.value):
        return f"{start} is not known yet."
    if not stored.low:
        text = f"{start} is at most {odds(stored.high, 1)}."
        return text + (f" The best guess is {odds(stored.value)}." if stored.value else "")
    ends = odds_range(stored.low, stored.high)
    text = f"{start} is about {odds(stored.value)} (95% interval: {ends})."
    has_yield = results.limits[name].when and _MIN_PROBABILITY_FOR_YIELD <= stored.value < 1
    return f"{text} {_yield(stored)}" if has_yield else text


def _yield(stored: StoredProbability) -> str:
    """Give the complement of a probability, with two digits of the share that is lost."""
    decimals = max(-1 - math.floor(math.log10(stored.value)), 0)
    steps = 100 * 10**decimals
    low, high = math.floor((1 - stored.high) * steps), math.ceil((1 - stored.low) * steps)
    value, low, high = (
        f"{k / steps:.{decimals}%}" for k in ((1 - stored.value) * steps, low, high)
    )
    return f"If that is a reject, the yield is {value} ({low} to {high})."


def shares(results: ProbabilityResults, name: str) -> Table:
    """List each comparison of a limit with the share of the violations in which it holds."""
    rows: list[tuple[str, ...]] = [
        (text, "under 1%" if 0 < share < NEGLIGIBLE else f"{share:.0%}")
        for text, share in sorted(results.shares(name).items(), key=lambda item: -item[1])
    ]
    # Conditions that are joined by `and` alone all hold in every violation.
    return Table(
        ("condition", "share of violations"), rows if any(r[1] != "100%" for r in rows) else []
    )


def numbers(results: ProbabilityResults, name: str) -> str:
    """Return, for example, "0.00241 [0.00228, 0.00259]", or nothing if there is no result yet."""
    stored = results.stored.get(name)
    if not stored or not math.isfinite(stored.value):
        return ""
    # Two digits would make a narrow interval look much wider than it is.
    digits = 3 if stored.error < _MAX_ERROR_FOR_THREE_DIGITS else 2
    low = stored.low and rounded(stored.low, digits, math.floor)
    value = number(stored.value) if stored.value else "no estimate"
    return f"{value} [{number(low)}, {number(rounded(stored.high, digits, math.ceil))}]"


def drivers(results: ProbabilityResults, name: str) -> str:
    """Say which inputs are furthest from their usual values when the limit is violated."""
    profile = results.profile(results.limits[name])
    if not profile or not profile.likeliest:
        return ""
    leading = [
        f"{named(results.inputs.names[k])} ({profile.drivers[k]:.0%})"
        for k in (-profile.drivers).argsort(kind="stable")[:MAX_NAMED]
        if profile.drivers[k] >= NOTABLE
    ]
    text = f"It is driven most by {joined(leading)}." if leading else "No one input drives that."
    if profile.is_violated_at_medians:
        text += " It happens even with every input at its median."
    elif len(profile.likeliest) > 1:
        text += f" It happens in {len(profile.likeliest)} separate regions of the inputs."
    return text


def needed_inputs(results: ProbabilityResults) -> set[str]:
    """Return the inputs that matter to some limit, or all of them if that is not known."""
    inputs, needed = results.inputs, set[str]()
    for name, limit in results.limits.items():
        profile, stored = results.stored_profiles.get(limit), results.stored.get(name)
        if not (profile and profile.likeliest and stored and stored.low):
            return set(inputs.names)
        needed |= {inputs.names[k] for k in np.flatnonzero(profile.drivers >= NEGLIGIBLE)}
        # A condition can depend on inputs in a way that leaves the spread of each unchanged.
        for read in limit.condition.names:
            needed |= {read, *sources(inputs.formulas, read)}
    return needed


def likeliest_inputs(results: ProbabilityResults, name: str) -> Table:
    """List each input with its share in violations, its median, and its value in each region."""
    profile, inputs = results.profile(results.limits[name]), results.inputs
    if not profile or not profile.likeliest or profile.is_violated_at_medians:
        return Table()
    regions = [f"region {k + 1} ({share:.0%})" for k, share in enumerate(profile.shares)]
    regions = regions if len(regions) > 1 else ["likeliest violation"]
    table = Table(("input", "share", "median", *regions))
    points = np.array([profile.medians, *profile.likeliest])
    for k in (-profile.drivers).argsort(kind="stable"):
        item = inputs.sampled[inputs.names[k]]
        label, cells = input_values(inputs.names[k], item, points[:, k], digits=4)
        is_folded = inputs.d > MAX_UNFOLDED_ROWS and table.rows and profile.drivers[k] < NEGLIGIBLE
        rows = table.folded if is_folded else table.rows
        rows.append((label, f"{profile.drivers[k]:.0%}", *cells))
    return table


def warnings(results: ProbabilityResults) -> list[str]:
    """Say what a reader must know before trusting the probabilities."""
    if results.dataset is None or not results.stored:
        return []
    tolerance, texts = results.study.stop.probability_error, []
    for name, stored in results.stored.items():
        texts += _about_runs(results, name)
        if error := results.dataset.attrs.get("fit_errors", {}).get(name):
            texts.append(fit_warning(name, error))
        if stored.violations and stored.is_noisy and tolerance and stored.error > tolerance:
            texts.append(
                f"The simulator is noisy near the limit of {name}, which keeps its interval wider "
                "than stop.probability_error asks."
            )
    counts_crashes = all(results.limits[name].crash_counts for name in results.stored)
    if (failures := results.dataset.attrs["failed_near_limits"]) and not counts_crashes:
        texts.append(
            "The simulator fails near a limit: {:,} of the {:,} runs aimed there failed. The "
            "probabilities without crash_counts allow for the output lying on either side of the "
            "limit around them.".format(*failures)
        )
    return texts + _estimation_warnings(results)


def _about_runs(results: ProbabilityResults, name: str) -> list[str]:
    """Warn if no run violates a limit, if every run does, or if some lie exactly on it."""
    limit, texts = results.limits[name], []
    margins = results.event(limit).possible_margins
    if not results.stored[name].violations:
        chance = "chance before the data" if results.study.observations else "chance"
        texts.append(
            f"No run has violated the limit of {name}, so its {chance} has only an upper bound."
        )
    elif (margins > 0).all():
        texts.append(f"Every run has violated the limit of {name}. Check its value and units.")
    # Where an output rests at the limit and otherwise violates it, the ties are what was meant.
    rests_at_limit = (margins >= 0).all() and margins.any()
    if (ties := int((margins == 0).sum())) and not rests_at_limit:
        texts.append(ties_warning(name, limit, ties))
    if undefined := results.event(limit).undefined_runs:
        texts.append(undefined_warning(name, undefined))
    return texts


def _estimation_warnings(results: ProbabilityResults) -> list[str]:
    if not (n := fewest_values(results.inputs)):
        return []
    names = [k for k, item in results.inputs.sampled.items() if item.estimated_from == n]
    return [
        f"The distribution of {listing(names, MAX_NAMED)} is estimated from {n:,} values, which "
        f"cannot bound a chance below about {odds(least_bound(n))}. If you know a distribution, "
        "tails included, remove its estimated_from in the study."
    ]
