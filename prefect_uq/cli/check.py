"""The check command."""

import os
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prefect_uq.cli.options import FAILED, Folder, StudyFile, print_table, warn
from prefect_uq.errors import InputError

if TYPE_CHECKING:
    from prefect_uq.arrays import Floats
    from prefect_uq.formulas import Variable
    from prefect_uq.simulators.readers import Reading
    from prefect_uq.store.outcome import Outcome
    from prefect_uq.store.runs import Layout
    from prefect_uq.study.inputs import Inputs
    from prefect_uq.study.model import Study

# The quantiles of each input that are shown. The trial run is made at the middle one.
_LEVELS = {"1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99}


def check(study: StudyFile, /, *, directory: Folder = None) -> int:
    """Validate the study, show the inputs' quantiles, and try one run at the medians."""
    from prefect_uq.campaign.loop import Loop
    from prefect_uq.campaign.progress import watched_by
    from prefect_uq.cli.display import display
    from prefect_uq.flows.trial import trial_folder, try_runs
    from prefect_uq.observations.keeping import declared_layouts
    from prefect_uq.simulators.base import Job, run_folder
    from prefect_uq.store.cases import run_number
    from prefect_uq.study.model import in_case

    loop = Loop(study, directory)
    settings = loop.study.simulator
    x = _show_quantiles(loop.inputs)
    if settings.commands:
        _show_destinations(in_case(loop.study))
    elif not settings.can_be_run:
        _show_measurements(loop.study, declared_layouts(loop.study))
        print("\nThe study is valid. It names no simulator to try: use `ask` and `tell`.")
        return 0
    each_case = loop.inputs.each_case()
    print(
        f"\nTrying one run at the medians{' in each case' * bool(loop.study.cases)}...", flush=True
    )
    numbered = enumerate(each_case, start=bool(loop.study.cases))
    jobs = [Job(run_number(0, number), 1, own.rows(x)[0]) for number, own in numbered]
    runs = trial_folder(loop.folder)
    try:
        with display(quiet_start=True) as watcher, watched_by(watcher):
            outcomes = try_runs(loop.study, jobs, runs)
    finally:
        if not next(runs.glob("0*"), None):
            shutil.rmtree(runs, ignore_errors=True)
    for inputs, outcome in zip(each_case, outcomes, strict=False):
        if inputs.case:
            print(f"In {inputs.case}:", flush=True)
        folder = run_folder(runs, outcome.sample, 1)
        kept = folder if folder.exists() else None
        layouts = _show_run(in_case(loop.study, inputs.case), inputs.variables(x), outcome, kept)
        if not layouts:
            return FAILED
    _show_measurements(loop.study, layouts or {})
    seconds, where = sum(outcome.duration for outcome in outcomes), _where(kept)
    if kept and len(outcomes) > 1:
        where = f"\nThe runs' folders are kept in {os.path.relpath(runs)}."
    print(f"It took {seconds:.2g} s. The study is ready to run.{where}")
    return 0


def _where(kept: Path | None) -> str:
    return f"\nIts folder is kept in {os.path.relpath(kept)}." if kept else ""


def _show_run(
    study: "Study", inputs: dict[str, "Variable"], outcome: "Outcome", kept: Path | None
) -> dict[str, "Layout"] | None:
    """Print what a trial run gave, and return its outputs' layouts, or None if it failed."""
    from prefect_uq.simulators.base import place_of

    settings = study.simulator
    outcome = outcome.unless_marked(settings.failure_value)
    if not outcome.values:
        if kept and settings.commands and settings.protocol != "dakota":
            _show_other_outputs(study, outcome, kept)
        message = outcome.message + _where(kept)
        if message.startswith("missing output"):
            raise InputError(f"{place_of(study)}.outputs: {message}")
        warn(f"The run failed: {message}")
        return None
    _show_values(study, outcome, kept)
    return _show_derived_outputs(study, inputs, outcome)


def _show_quantiles(inputs: "Inputs") -> "Floats":
    """Print a table of each input's quantiles, and return the point to try as one row of x."""
    from prefect_uq.study.allowed_share import share_in_words
    from prefect_uq.study.derived_inputs import central_point, quantiles_of, undefined_inputs

    rows: list[list[Any]] = [["input", "distribution", *_LEVELS, ""]]
    for name, item in inputs.all.items():
        values = [item.spec.get("value")] * len(_LEVELS)
        if item.is_sampled or item.formula:
            values = item.as_given(quantiles_of(inputs, name, [*_LEVELS.values()]))
        rows.append([name, item.kind, *values, item.spec.get("units", "")])
    print_table(rows)
    x = central_point(inputs)
    if inputs.constraints:
        print(
            f"\nThe constraints leave {share_in_words(inputs.allowed_share)} of the stated "
            "distribution, and these quantiles are of that part. Where the medians\ntogether break "
            "a constraint, an allowed point near them stands in for them."
        )
    cases = [["case"]]
    for own in inputs.each_case():
        for _, problem in undefined_inputs(own, x).values():
            raise InputError(f"No run can be tried at the medians: {problem}.")
        differing = {k: value for k, value in own.rows(x)[0].items() if k not in inputs.all}
        cases[0][1:] = [k + " at the medians" * (k in own.formulas) for k in differing]
        cases.append([own.case, *differing.values()])
    if inputs.cases:
        print()
        print_table(cases)
    return x


def _show_destinations(study: "Study") -> None:
    """Print how each input reaches the command."""
    from prefect_uq.simulators.command_setup import CommandSetup
    from prefect_uq.study.variable_order import variable_order

    if study.simulator.protocol == "dakota":
        print(
            f"\nThe driver gets the variables in this order: {', '.join(variable_order(study))}."
            "\nIf it reads them by position and expects another, set simulator.dakota.variables."
        )
    destinations = CommandSetup(study).input_destinations()
    if any(destinations.values()):
        otherwise = "params.in" if study.simulator.protocol == "dakota" else "inputs.json"
        print()
        rows = [[k, ", ".join(destinations[k]) or f"only {otherwise}"] for k in study.inputs]
        print_table([["input", "goes into"], *rows])


def _show_values(study: "Study", outcome: "Outcome", folder: Path | None) -> None:
    """Print each output's value, and for a command where and how it was found."""
    from prefect_uq.simulators.readers import readings

    settings = study.simulator
    found = readings(folder, settings, settings.outputs) if folder and settings.commands else {}
    for name, value in (outcome.values or {}).items():
        _show_value(name, value, found.get(name))


def _show_derived_outputs(
    study: "Study", inputs: dict[str, "Variable"], outcome: "Outcome"
) -> dict[str, "Layout"]:
    """Print each derived output's value, and return all outputs' layouts.

    Refuse a formula that does not fit the result.
    """
    from prefect_uq.store.layouts import name_dimensions
    from prefect_uq.study.derived_outputs import derived_layouts, with_outputs

    values, settings = outcome.values or {}, study.simulator
    specs = {name: dict(output) for name, output in settings.outputs.items()}
    layouts = name_dimensions({name: value.shape for name, value in values.items()}, specs)
    derived, problems = derived_layouts(settings.derived_outputs, study.inputs, layouts)
    for problem in problems.values():
        raise InputError(f"{study.file}: {problem}")
    variables = with_outputs(inputs, layouts | derived, lambda name: values[name][None])
    for name, layout in derived.items():
        _show_value(name, variables[name].values[0], None)
        print(f"      from {layout.formula}")
    return layouts | derived


def _show_measurements(study: "Study", layouts: dict[str, "Layout"]) -> None:
    """Print what was read, dropped and assumed of each output's measurements."""
    from prefect_uq.observations.keeping import overview
    from prefect_uq.simulators.base import printable

    if lines := overview(study, layouts):
        print("\nThe measurements:", *map(printable, lines), "", sep="\n")


def _show_other_outputs(study: "Study", outcome: "Outcome", folder: Path) -> None:
    """If the command ended well and one output failed the run, print what each other one gives."""
    from prefect_uq.simulators import run_record
    from prefect_uq.simulators.base import printable
    from prefect_uq.simulators.readers import read_outputs, readings
    from prefect_uq.store.outcome import RunFailed

    settings = study.simulator
    if run_record.read(folder).exit != 0 or len(settings.outputs) == 1:
        return
    for name, spec in settings.outputs.items():
        try:
            value = read_outputs(folder, settings, {name: spec})[name]
        except RunFailed as error:
            cause = printable(str(error)).split("\n")[0]
            print(f"  {name} fails" + ("; see below" if cause in outcome.message else f": {cause}"))
        else:
            _show_value(name, value, readings(folder, settings, {name: spec})[name])
    sys.stdout.flush()


def _show_value(name: str, value: "Floats", reading: "Reading | None") -> None:
    from prefect_uq.simulators.base import printable

    span = f"array of shape {value.shape}, from {value.min():.6g} to {value.max():.6g}"
    print(f"  {name} = {span if value.ndim else format(value, '.10g')}")
    if reading:
        origin = "the default, because:" if reading.is_default else f"from {reading.source}"
        for line in "\n".join([origin, *reading.notes]).split("\n"):
            print(printable(f"      {line}"))
