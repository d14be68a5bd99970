"""What several test files share."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from textwrap import dedent

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from scipy import stats

from prefect_uq import Campaign, Study
from prefect_uq.simulators import dakota
from prefect_uq.simulators.base import Job
from prefect_uq.simulators.choose import open_simulator
from prefect_uq.simulators.readers import read_outputs
from prefect_uq.study.simulator import SimulatorSettings

ROOT = Path(__file__).parent.parent
RELEASED_CAMPAIGNS = ROOT / "tests/promises/campaigns"
COMMAND = [sys.executable, "-m", "prefect_uq"]
ISHIGAMI_INPUTS = {name: stats.uniform(-np.pi, 2 * np.pi) for name in ("x1", "x2", "x3")}
ISHIGAMI_FIRST = [0.31391, 0.44241, 0.0]
ISHIGAMI_TOTAL = [0.55759, 0.44241, 0.24368]
TWO_INPUTS = """
seed = 1
[inputs]
a = { distribution = "uniform", low = 0, high = 1 }
b = { distribution = "uniform", low = 0, high = 1 }
"""


def ishigami(x1, x2, x3):
    return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2


def cube(names="ab"):
    return {name: stats.uniform(0, 1) for name in names}


def manual(inputs=None, outputs=("y",), **tables):
    """A study whose runs are made through ask and tell."""
    return Study(inputs or cube(), {"outputs": outputs}, **{"seed": 0, **tables})


def evaluate(model, points):
    values = model(**{name: points[name].to_numpy() for name in points})
    values = values if isinstance(values, dict) else {"y": values}
    return pd.DataFrame({name: list(v) for name, v in values.items()}, index=points.index)


def finish(study, folder, model):
    """Run a vectorised model to the campaign's end."""
    campaign = Campaign(study, folder)
    while len(points := campaign.ask()):
        campaign.tell(evaluate(model, points))
    return campaign.result()


def ends(output, order):
    """Return value, low and high of one kind of index as arrays."""
    return [
        np.array([i[end] for i in output[order].values()], float)
        for end in ("value", "low", "high")
    ]


def holds(output, order, truth):
    _, low, high = ends(output, order)
    return bool(np.all((low <= np.add(truth, 1e-5)) & (np.subtract(truth, 1e-5) <= high)))


def within(interval, truth):
    return interval["low"] <= truth <= interval["high"]


def exactly(runs):
    """The tables of a study that makes one check, after this many runs."""
    return {"design": {"size": runs}, "stop": {"index_error": 0.02, "max_runs": runs}}


def stored(folder):
    return xr.open_datatree(Path(folder) / "samples.zarr", engine="zarr").load()


def stop_reason(folder):
    """Return the stored state, and the code of the reason that is stored with it."""
    attrs = stored(folder).attrs
    return attrs["state"], attrs["reason"] and attrs["reason"]["code"]


def unpack(name, folder):
    """Unpack a campaign that a release saved, and return its campaign folder."""
    shutil.unpack_archive(RELEASED_CAMPAIGNS / f"{name}.zip", folder)
    return folder / "study.uq"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def write(folder, **files):
    """Write files named by keyword, with `_` for the last dot, and return the first."""
    paths = [folder / ".".join(name.rsplit("_", 1)) for name in files]
    for path, text in zip(paths, files.values(), strict=True):
        path.write_text(dedent(text).lstrip("\n"))
        if path.suffix == ".sh":
            path.chmod(0o755)
    return paths[0]


def command(*arguments, cwd, env=None):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        cwd=cwd,
        env=env,
        capture_output=True,
        text=True,
        timeout=400,
    )


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def marked(folder, **more):
    """Return an environment by which `survivors` knows the processes a test started."""
    return os.environ | {"TEST_MARK": str(folder)} | more


def survivors(folder):
    found = []
    for process in psutil.process_iter():
        try:
            if process.environ().get("TEST_MARK") == str(folder):
                found.append(process.cmdline())
        except psutil.Error:
            continue
    return found


def needs(program):
    """Mark a test as one for `make test-all`, which CI runs with the program installed."""
    missing = shutil.which(program) is None and not os.environ.get("CI")
    skip = pytest.mark.skipif(missing, reason=f"{program} is not installed")
    return lambda test: pytest.mark.slow(skip(test))


def dakota_results(text, shapes, metadata=0):
    return {
        name: found[0] for name, found in dakota.located_results(text, shapes, metadata).items()
    }


def read_output(folder, **spec):
    settings = SimulatorSettings(command=["solver"], outputs={"y": spec})
    return read_outputs(folder, settings, settings.outputs)["y"]


def attempt(study, folder, *rows):
    """Run the study's simulator once for each dict of inputs, outside any campaign."""
    study = study if isinstance(study, Study) else Study.from_file(study)
    with open_simulator(study, 2, folder / "runs") as simulator:
        return [simulator.run(Job(k, 1, row)) for k, row in enumerate(rows)]


def waiting_model(free_calls):
    """Return a model that notes its calls, and after so many waits for the file "go"."""
    return f"""
import os, time
def f(a, b):
    with open("calls", "a") as log:
        print(a, file=log)
    while len(open("calls").readlines()) > {free_calls} and not os.path.exists("go"):
        time.sleep(0.02)
    return a + b
"""
