"""A program that calls the user's function once. A SLURM job runs it in the run's folder."""

import faulthandler
import json
import os
import pickle
from pathlib import Path

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.files.writing import write_file
from prefect_uq.simulators.worker import call_or_explain, load_checked
from prefect_uq.store.outcome import RunFailed

# The file in a run's folder that holds the worker's setup and the run's inputs.
CALL_FILE = "call.pickle"
# The file in a run's folder that receives the outputs, or else the reason for the failure.
_REPLY_FILE = "reply.json"


def read_reply(folder: Path) -> dict[str, Floats]:
    """Return the outputs that `main` wrote to the folder, or raise `RunFailed` with the reason."""
    try:
        reply = json.loads((folder / _REPLY_FILE).read_text())
    except (OSError, ValueError):
        raise RunFailed("the function's process ended without a result") from None
    if isinstance(reply, str):
        raise RunFailed(reply)
    return {name: np.array(values, float) for name, values in reply.items()}


def main(folder: Path) -> None:
    """Make the call that is stored in the folder, and write its result there."""
    faulthandler.enable()
    # A job that an earlier release has queued has no parent.
    setup, inputs, *rest = pickle.loads((folder / CALL_FILE).read_bytes())
    parent, name = rest or (None, "")
    os.chdir(setup["folder"])
    function = load_checked(setup)
    reply = (
        function
        if isinstance(function, str)
        else call_or_explain(function, [inputs], setup, parent, name)
    )
    reply = reply if isinstance(reply, str) else reply[0]
    write_file(folder / _REPLY_FILE, json.dumps(reply, default=lambda array: array.tolist()))


if __name__ == "__main__":
    main(Path.cwd())
