"""The `design` command, which writes, compares or suggests designs without running anything."""

import secrets
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from prefect_uq.cli.options import (
    Destination,
    Folder,
    StudyFile,
    print_table,
    refuse_overwriting,
    warn,
)
from prefect_uq.errors import InputError

if TYPE_CHECKING:
    from prefect_uq.arrays import Floats, Ints
    from prefect_uq.samplers.plans import Plan
    from prefect_uq.study.inputs import Inputs

# A note under the comparison names up to this many methods, and says "Most methods" for more.
_MAX_METHODS_NAMED = 4


def design(
    study: StudyFile,
    /,
    *,
    output: Destination = None,
    size: Annotated[
        int | None, Parameter(name=["--size", "-n"], help="Rows, if not the first step's.")
    ] = None,
    method: Annotated[
        str | None, Parameter(help="A design method to use in place of the study's.")
    ] = None,
    compare: Annotated[
        bool, Parameter(help="Print every method's metrics at this size.", show_default=False)
    ] = False,
    suggest: Annotated[
        bool,
        Parameter(
            help="From the campaign's results, print which inputs to stratify together.",
            show_default=False,
        ),
    ] = False,
    directory: Folder = None,
) -> None:
    """Write a design as CSV without running anything, or compare the design methods."""
    from prefect_uq import limits
    from prefect_uq.campaign.locating import locate
    from prefect_uq.files.writing import write_csv
    from prefect_uq.samplers import comparison
    from prefect_uq.study.model import inputs_of
    from prefect_uq.study.plan import design_options
    from prefect_uq.study.seeds import run_seeds

    refuse_overwriting(study, output)
    parsed, folder = locate(study, directory)
    if suggest:
        return _suggest(folder)
    inputs, settings = inputs_of(parsed), parsed.design
    size = settings.first_size if size is None else size
    if not 1 <= size <= limits.RUNS:
        raise InputError(f"--size must be from 1 to {limits.RUNS:,}, but is {size:,}.")
    if (seed := parsed.seed) is None:
        warn(
            "The study has no seed. To get this design again, add: seed = "
            f"{(seed := secrets.randbits(32))}"
        )
    try:
        if output or not compare:
            options = (
                design_options(settings, parsed.sensitivity, inputs)
                if method in (None, settings.method)
                else {}
            )
            shared: dict[str, Any] = {
                "group_size": settings.group_size,
                "correlation": inputs.correlation,
            }
            shared |= {"seed": seed, "options": options}
            plan = comparison.plan_of_size(method or settings.method, inputs.d, size, **shared)
            samples, x = _allowed_rows(plan, inputs, size)
            seeds = run_seeds(seed, samples, len(inputs.seeds))
            write_csv(output, _table(inputs, samples, x, seeds))
        if compare:
            _print_comparison(comparison.compare(inputs.d, size, seed=seed))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{study}: design: {error}") from None
    return None


def _table(inputs: "Inputs", samples: "Ints", x: "Floats", seeds: "Ints") -> dict[str, list[Any]]:
    """Return the columns that `ask` would give, with a row for each sample in each case."""
    from prefect_uq.store.cases import CASE

    by_case = [
        {"sample": samples.tolist()}
        | ({CASE: [own.case] * len(x)} if own.case else {})
        | own.columns(x, seeds)
        for own in inputs.each_case()
    ]
    return {k: [one[k][row] for row in range(len(x)) for one in by_case] for k in by_case[0]}


def _allowed_rows(plan: "Plan", inputs: "Inputs", size: int) -> tuple["Ints", "Floats"]:
    """Return the numbers and the x of the design's first rows that meet the constraints."""
    import numpy as np

    from prefect_uq.study.plan import extended_size

    unit = plan.extend(np.empty((0, inputs.d)), size)
    while len(rows := np.flatnonzero(inputs.allows(x := inputs.x(unit)))[:size]) < size:
        if plan.limit:
            warn(f"Only {len(rows):,} of the design's {size:,} points meet the constraints.")
            break
        wanted = extended_size(plan, inputs, len(unit), size - len(rows))
        unit = np.vstack([unit, plan.extend(unit, wanted)])
    return rows, x[rows]


def _print_comparison(table: list[dict[str, Any]]) -> None:
    """Print the methods' metrics without any empty row or column, and then each note once."""
    names = [name for name in table[0] if name not in ("method", "note")]
    scored = [row for row in table if any(row[name] is not None for name in names)]
    names = [name for name in names if any(row[name] is not None for row in scored)]
    rows = [[row["method"], *(row[k] and float(f"{row[k]:.3g}") for k in names)] for row in scored]
    print_table([["method", *names], *rows])
    print("\nLower is better, except for min_distance and coverage.")
    notes: dict[str, list[str]] = {}
    for row in table:
        if "note" in row:
            notes.setdefault(row["note"], []).append(row["method"])
    for note, methods in notes.items():
        named = ", ".join(methods) if len(methods) <= _MAX_METHODS_NAMED else "Most methods"
        print(f"{named}: {note}")


def _suggest(folder: Path) -> None:
    """For each output, print a [design] table that stratifies interacting inputs together."""
    from prefect_uq.questions.answers import Answers
    from prefect_uq.result import Result
    from prefect_uq.study.plan import latinized_size
    from prefect_uq.study.writing import table_lines

    answers = Answers.read(folder)
    result, first_size = Result(answers), answers.snapshot.study.design.first_size
    for output, found in answers.summary["outputs"].items():
        if found["index_error"] is None:
            print(f"# {output} has no indices.\n")
        elif together := [part for part in result.suggest_subspaces(output) if len(part) > 1]:
            table = {"method": "partially_stratified", "latinized": True, "subspaces": together}
            table["size"] = latinized_size(list(map(len, together)), first_size)
            print(f"# For {output}, these inputs interact:\n[design]\n{table_lines(table)}\n")
        else:
            print(f"# For {output}, no interaction is clear enough to stratify for.\n")
