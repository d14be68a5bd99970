"""What the calibration has learnt, and what it warns of, in sentences."""

import math

import numpy as np

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.display.blocks import NOTABLE
from prefect_uq.display.names import MAX_NAMED, all_named, joined, named
from prefect_uq.display.numbers import odds, rounded
from prefect_uq.display.quantities import number, quantity, significant_digits
from prefect_uq.errors import count, listing
from prefect_uq.questions.calibration import tables
from prefect_uq.questions.calibration.stored import (
    Combination,
    Findings,
    Measured,
    Misfit,
    Probability,
    StoredCalibration,
)
from prefect_uq.questions.calibration.summary import category_shares
from prefect_uq.store.metadata import State
from prefect_uq.study.model import runs_per_sample

# An input is called narrowed if its 90% range has shrunk to this share of what it was.
_MAX_NARROWED_SHARE = 0.8
# Two inputs are said to rise or fall together if their rank correlation is at least this large.
_MIN_CORRELATION = 0.7
# Residuals are called larger than the noise from this multiple of it.
_MIN_EXCESS = 1.2
# They are called correlated from this correlation of neighbours.
_MIN_RESIDUAL_CORRELATION = 0.2
# A posterior with a larger error than this is only a rough guide.
_MAX_TRUSTED_ERROR = 0.5
# So is an output whose surrogate misses by more than this share of its standard deviation.
_MAX_TRUSTED_OUTPUT_ERROR = 0.2
# A noise that is learnt from fewer measurements than this, beyond one for each learnt input,
# depends much on its prior.
_MIN_SPARE_MEASUREMENTS = 3
_SET_A_TARGET = "Set stop.posterior_error = 0.2 and run again. No run is repeated."


def learnt(stored: StoredCalibration, snapshot: Snapshot) -> list[str]:
    """Return a sentence on each kind of thing that the data say of the inputs."""
    found = stored.findings
    sentences = [_narrowed(stored, snapshot), _modes(found, snapshot)]
    sentences += map(_combination, found.combinations)
    if found.uninformed:
        sentences.append(f"The data say nothing about {all_named(found.uninformed, 'or')}.")
    return list(filter(None, sentences))


def _narrowed(stored: StoredCalibration, snapshot: Snapshot) -> str:
    found, phrases = stored.findings, {}
    informed = [name for name in found.learnt if name not in found.uninformed]
    for name in informed:
        item, draws = snapshot.inputs.sampled[name], stored.draws[name]
        if item.categories:
            shares = category_shares(item, draws)
            top = max(shares, key=lambda category: shares[category])
            phrases[name] = 1 - shares[top], f"{named(name)} at {top} (chance {odds(shares[top])})"
            continue
        now, earlier = tables.after(item, draws), tables.before(snapshot, name)
        # The range is judged by the prior's probability within it, which suits any prior's shape.
        share = float(np.ptp(item.probability(now))) / 0.9
        has_moved = abs(now[0] - earlier[0]) > np.ptp(now) / 2
        # A median between two modes is a value that the data rule out.
        is_split = any(name in mode.inputs for mode in found.modes)
        if (share <= _MAX_NARROWED_SHARE or has_moved) and not is_split:
            scale = tables.scale_of(item, now)
            digits = significant_digits(now[0] / scale.size, np.ptp(now) / scale.size)
            low, high = scale.number(now[1], digits), scale.quantity(now[2], digits)
            text = f"at {high}" if now[1] == now[2] else f"from {low} to {high}"
            phrases[name] = share, f"{named(name)} {text}"
    if not phrases:
        is_explained = found.modes or found.combinations or not informed
        return "" if is_explained else "The data narrow no single input by much."
    ranked = [text for _, text in sorted(phrases.values())]
    text = f"With 90% probability, the data put {joined(ranked[:MAX_NAMED])}."
    return text + f" They narrow {len(ranked) - MAX_NAMED} more." * (len(ranked) > MAX_NAMED)


def _modes(found: Findings, snapshot: Snapshot) -> str:
    if not found.modes:
        return ""
    parts = []
    for mode in found.modes:
        values = []
        for name, (low, median, high) in list(mode.inputs.items())[:MAX_NAMED]:
            units = snapshot.inputs.sampled[name].spec.get("units")
            digits = significant_digits(median, high - low)
            values.append(f"{named(name)} near {quantity(median, units, digits)}")
        parts.append(f"{joined(values)} ({mode.weight:.0%})")
    return (
        f"The posterior has {len(parts)} separate modes, which each fit the data: "
        f"{'; or '.join(parts)}. A mean or median may lie between them."
    )


def _combination(one: Combination) -> str:
    text = f"{all_named(one.inputs)} are known only in combination"
    if len(one.inputs) == 2 and abs(one.correlation) >= _MIN_CORRELATION:
        text += f": as one rises, the other {'rises' if one.correlation > 0 else 'falls'}"
    others = "the other" + "s" * (len(one.inputs) > 2)
    factor = number(1 / max(one.conditional_share, 1e-6), digits=2)
    return f"{text}. Knowing {others} would narrow one of them {factor} times."


def probability_numbers(one: Probability) -> str:
    low, high = one.low and rounded(one.low, 2, math.floor), rounded(one.high, 2, math.ceil)
    return f"{number(one.value)} [{number(low)}, {number(high)}]"


def probability(one: Probability) -> str:
    return _chance(one) + " No runs have been made to test that." * (not one.is_tested)


def _chance(one: Probability) -> str:
    start = f"Given the data, the chance that {named(one.condition)}"
    if not one.low:
        return f"{start} is at most {odds(one.high, 1)}."
    if one.value == 1:
        return f"{start} is at least {odds(one.low, -1)}."
    ends = f"{odds(one.low, -1)} to {odds(one.high, 1)}"
    return f"{start} is about {odds(one.value)} (95% interval: {ends})."


def best_run(found: Findings, snapshot: Snapshot) -> str:
    if not (best := found.best_run):
        return ""
    misses = [
        f"{named(name)} by {quantity(one.rms, snapshot.outputs[name].units, digits=2)}"
        + ("" if one.efficiency is None else f" (efficiency {one.efficiency:.3f})")
        for name, one in best.residuals.items()
    ]
    return f"In root mean square, the best run made misses the measured {joined(misses)}."


def next_measurement(found: Findings) -> str:
    if not found.next_measurements:
        return ""
    one = found.next_measurements[0]
    ranked = sorted(one.narrowing, key=lambda name: -one.narrowing[name])
    gains = [f"{named(k)} by {one.narrowing[k]:.0%}" for k in ranked if one.narrowing[k] >= NOTABLE]
    if not gains:
        return f"No one further measurement would narrow an input by {NOTABLE:.0%}."
    where = f" ({one.place})" * bool(one.place)
    return f"To learn most, measure {named(one.output)}{where}: that would narrow {joined(gains)}."


def accuracy(found: Findings, snapshot: Snapshot) -> str:
    if not (one := found.accuracy):
        return ""
    runs = count(found.runs * runs_per_sample(snapshot.study), "run")
    text = (
        f"From {runs}, each quantile of the posterior is known to about "
        f"{number(rounded(one.error, 2, math.ceil) if one.error else 0)} of its standard deviation"
    )
    if one.held_out is None:
        return f"{text}. No runs within the posterior have been held out to test that."
    return f"{text}. That includes a test with the latest runs held out."


def scatter(found: Findings, snapshot: Snapshot) -> str:
    """Say what is assumed of the inputs that are not learnt."""
    others = [name for name in snapshot.inputs.names if name not in found.learnt]
    if not others or not found.learnt:
        return ""
    has_repeats = any(one.has_repeats for one in found.measured.values())
    verb, noun = ("are", "values") if len(others) > 1 else ("is", "value")
    return (
        f"{all_named(others)} {verb} not learnt, and counted as scatter. All measurements are "
        f"taken to come from one use of the thing, with the same unknown {noun}"
        f"{' in every case' * bool(snapshot.study.cases)}"
        f"{', except that repeats come from separate uses' * has_repeats}. Results after the data "
        "are for another use."
    )


def warnings(found: Findings, snapshot: Snapshot) -> list[str]:
    texts = [_misfit(name, one, one.misfit) for name, one in found.measured.items() if one.misfit]
    for name, end in found.edges.items():
        side = "lower" if end < 0 else "upper"
        is_bounded = snapshot.inputs.sampled[name].bounded
        where = f"pressed against the {side} end" if is_bounded else f"far out in the {side} tail"
        doubt = "rules out" if is_bounded else "makes very unlikely"
        texts.append(
            f"The posterior of {name} is {where} of its prior. The data may want a value that the "
            f"prior {doubt}. Widen it and use `prefect-uq revise`, or check the model and units."
        )
    if found.accuracy and found.accuracy.error > _MAX_TRUSTED_ERROR:
        fix = "It needs more runs." if snapshot.study.stop.posterior_error else _SET_A_TARGET
        texts.append(
            f"The posterior is only a rough guide, since its quantiles may be off by "
            f"{number(found.accuracy.error, 2)} of its standard deviation or more. {fix}"
        )
    texts += _prediction_warnings(found, snapshot)
    entries = snapshot.study.observations
    informed = len(found.learnt) - len(found.uninformed)
    spare = sum(one.count for one in found.measured.values()) - informed
    if few := [
        name
        for name, one in found.measured.items()
        if name in entries
        and entries[name].noise is None
        and entries[name].learns_noise
        and min(one.count, spare) < _MIN_SPARE_MEASUREMENTS
    ]:
        texts.append(
            f"There are too few measurements of {listing(few)} to learn their noise, so the "
            "posterior's width rests on a guess at it. Give `noise` in [observations]."
        )
    return texts


def _prediction_warnings(found: Findings, snapshot: Snapshot) -> list[str]:
    tolerance, texts = snapshot.study.stop.posterior_error, []
    for name, one in found.probabilities.items():
        if tolerance and snapshot.state == State.CONVERGED and not one.is_confirmed(tolerance):
            texts.append(
                f"The chance of {named(name)} after the data is less sure than "
                "stop.posterior_error asks, since the runs made to test it have not confirmed the "
                "surrogate. Its interval allows for that. To allow more such runs, lower "
                "stop.posterior_error a little and run again."
            )
        elif not tolerance and one.error > _MAX_TRUSTED_ERROR:
            texts.append(
                f"The chance of {named(name)} after the data is only a rough guide, since the runs "
                f"leave the surrogate unsure there. {_SET_A_TARGET}"
            )
    if rough := {k: v for k, v in found.output_errors.items() if v > _MAX_TRUSTED_OUTPUT_ERROR}:
        shares = joined([f"{named(name)} by {share:.0%}" for name, share in rough.items()])
        texts.append(
            "Some results after the data are only a rough guide, above all in their tails. As a "
            f"share of the output's standard deviation, the surrogate misses {shares}. For more "
            "runs, raise stop.min_runs. To aim them, set stop.posterior_error and give the output "
            "a limit in [probabilities]."
        )
    return texts


def _misfit(name: str, measured: Measured, misfit: Misfit) -> str:
    signs = []
    if misfit.times_noise and misfit.times_noise >= _MIN_EXCESS:
        signs.append(f"{number(misfit.times_noise, 2)} times as large as the stated noise")
    if misfit.correlation >= _MIN_RESIDUAL_CORRELATION:
        signs.append(f"correlated along the series ({misfit.correlation:.2f} between neighbours)")
    worth = max(round(misfit.effective_count), 1)
    counted = (
        f", and its {measured.count:,} measurements count as about {worth:,} independent ones"
        if misfit.correlation >= _MIN_RESIDUAL_CORRELATION and worth < measured.count
        else ""
    )
    return (
        f"The model does not fit {name} within its noise: the residuals are "
        f"{' and '.join(signs) or 'uneven in size'}. The posterior is widened to allow for that"
        f"{counted}. The inputs may be making up for what the model lacks, so take care in using "
        "them for other outputs."
    )


def advice(snapshot: Snapshot) -> str:
    if snapshot.study.stop.posterior_error:
        return "To add measurements or change a noise, edit them and run again. No run is repeated."
    return "For a surer posterior, set stop.posterior_error and run again. No run is repeated."
