"""The check command."""

import os
import shutil
from typing import Any

from prefect_uq.cli.options import FAILED, Folder, StudyFile, print_table, warn
from prefect_uq.errors import InputError


def check(study: StudyFile, /, *, directory: Folder = None) -> int:
    """Validate the study, show the inputs' quantiles, and try one run at the medians."""
    import numpy as np

    from prefect_uq.campaign.loop import Loop
    from prefect_uq.campaign.progress import watched_by
    from prefect_uq.cli.display import display
    from prefect_uq.flows.trial import trial_folder, try_run
    from prefect_uq.simulators.base import place_of, printable
    from prefect_uq.simulators.readers import readings
    from prefect_uq.study.variable_order import variable_order

    loop = Loop(study, directory)
    settings = loop.study.simulator
    inputs, levels = loop.inputs, np.array([0.01, 0.25, 0.5, 0.75, 0.99])
    x = inputs.x(np.tile(levels[:, None], inputs.d))
    rows: list[list[Any]] = [["input", "distribution", "1%", "25%", "median", "75%", "99%", ""]]
    for name, values in inputs.columns(x).items():
        spec = inputs.all[name].spec
        values = [None] * len(levels) if name in inputs.seeds else values
        rows.append([name, spec["distribution"], *values, spec.get("units", "")])
    print_table(rows)
    if settings.protocol == "dakota":
        order = ", ".join(variable_order(loop.study))
        print(
            f"\nThe driver gets the variables in this order: {order}."
            "\nIf it reads them by position and expects another, set simulator.dakota.variables."
        )
    if settings.function is None and not settings.command:
        print("\nThe study is valid. It names no simulator to try: use `ask` and `tell`.")
        return 0
    print("\nTrying one run at the medians...", flush=True)
    runs = trial_folder(loop.folder)
    try:
        with display(quiet_start=True) as watcher, watched_by(watcher):
            outcome = try_run(loop.study, inputs.rows(x)[2], runs)
    finally:
        if not (kept := next(runs.glob("0*"), None)):
            shutil.rmtree(runs, ignore_errors=True)
    where = f"\nIts folder is kept in {os.path.relpath(kept)}." if kept else ""
    outcome = outcome.unless_marked(settings.failure_value)
    if not outcome.values:
        message = outcome.message + where
        if message.startswith("missing output"):
            raise InputError(f"{place_of(loop.study)}.outputs: {message}")
        warn(f"The run failed: {message}")
        return FAILED
    sources = {}
    if kept and settings.command:
        sources = readings(kept, settings, settings.outputs)
    for name, value in outcome.values.items():
        span = f"array of shape {value.shape}, from {value.min():.6g} to {value.max():.6g}"
        print(f"  {name} = {span if value.ndim else format(value, '.10g')}")
        if name in sources:
            print(printable(f"      from {sources[name].source}"))
    print(f"It took {outcome.duration:.2g} s. The study is ready to run.{where}")
    return 0
