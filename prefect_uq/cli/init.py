"""The `init` command, which writes a study and a model to start from."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter


def init(
    name: Annotated[Path, Parameter(help="The study's name or path.")] = Path("study"),
    /,
    *,
    salib: Annotated[
        Path | None, Parameter(help="A SALib parameter file to take the inputs from.")
    ] = None,
) -> None:
    """Write a commented study and model that run as they are."""
    import shlex

    from prefect_uq.study.starter import write_starter

    study, model = write_starter(name, salib)
    print(
        f"Wrote {study} and {model}. Try them with:\n\n    prefect-uq run {shlex.quote(str(study))}"
    )
