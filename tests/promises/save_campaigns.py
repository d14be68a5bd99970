"""Save campaigns as a release stores them, for test_stored_campaigns.py to open ever after.

Run it once for each new format, with that release installed. By default it saves every campaign.

    python tests/promises/save_campaigns.py [NAME...]

Each archive holds a study, its model, its campaign folder, and `status.json`, which is what the
release's `status --json` printed. Every model appends a line to `calls` for each run it makes.
"""

import json
import re
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZIP_DEFLATED, ZipFile

COMMAND = [sys.executable, "-m", "prefect_uq"]
INPUTS = """\
seed = 3
[inputs]
a = { distribution = "uniform", low = 0, high = 1, units = "m" }
b = { distribution = "normal", mean = 1, std = 0.2 }
"""
FUNCTION = '[simulator]\nfunction = "model.py:f"\noutputs = ["y"]\n'
MODEL = """\
import os, time

def f(a, b):
    with open("calls", "a") as log:
        print(repr(a), repr(b), file=log)
    while os.path.exists("hold") and len(open("calls").readlines()) > 2:
        time.sleep(0.01)
    return abs(a - 0.3) + a * b
"""
RICH_STUDY = f"""{INPUTS}\
metal = {{ distribution = "categorical", values = ["tin", "gold"], weights = [3, 1] }}
n = {{ distribution = "integer", low = 1, high = 4 }}
g = {{ distribution = "constant", value = 9.81 }}
[simulator]
command = ["sh", "{{{{ study_dir }}}}/solver.sh", "{{{{ sample }}}}"]
templates = {{ "outputs.json" = "outputs.j2" }}
outputs.y = {{}}
outputs.path = {{ dimension = "time", coordinates = [0, 0.5, 1], units = "m" }}
[design]
initial_groups = 2
[sensitivity]
second_order = true
groups = {{ shape = ["a", "n"] }}
[stop]
cv_error = 1e-9
max_runs = 24
"""
RICH_OUTPUTS = """\
{"y": {{ (a - 0.3) | abs + n * b + (metal == "gold") }}, "path": [{{ a }}, {{ a * b }}, {{ n }}]}
"""
RICH_SOLVER = """\
echo $1 >> ../../../calls
[ $1 = 6 ] && echo "the mesh folded" >&2 && exit 4
while [ $1 = 18 ] && [ -e ../../../hold ]; do sleep 0.01; done
"""
RICH_RUNS = """\
a,b,metal,n,y,path[0],path[1],path[2]
0.5,1.0,tin,2,2.2,0.5,0.5,2
0.25,1.2,gold,1,2.25,0.25,0.3,1
0.75,0.8,tin,4,3.65,0.75,0.6,4
"""
LIMIT = """\
[probabilities]
high = { output = "y", above = 2 }
[stop]
probability_error = 0.1
"""
NOISY_MODEL = """\
import random

def f(a, b, rng):
    with open("calls", "a") as log:
        print(repr(a), repr(b), rng, file=log)
    return a + b + random.Random(rng).gauss(0, 0.1)
"""


def call(folder, *arguments):
    return subprocess.run([*COMMAND, *arguments], cwd=folder, capture_output=True, text=True).stdout


def kill_at_call(folder, calls):
    """Run with one worker, and `kill -9` the campaign while the model holds this call."""
    (folder / "hold").touch()
    with subprocess.Popen([*COMMAND, "run", "study.toml", "--workers", "1"], cwd=folder) as run:
        log = folder / "calls"
        while not log.exists() or len(log.read_text().splitlines()) < calls:
            time.sleep(0.005)
        run.kill()
    (folder / "hold").unlink()
    time.sleep(1)


def ended(folder):
    (folder / "study.toml").write_text(f"{INPUTS}{FUNCTION}[stop]\nindex_error = 0.003\n")
    (folder / "model.py").write_text(MODEL)
    call(folder, "run", "study.toml")


def interrupted(folder):
    """Its two results are in the journal alone, since an array's shape takes three to settle."""
    study = INPUTS + '[simulator]\nfunction = "model.py:f"\n[design]\ninitial_groups = 2\n'
    (folder / "study.toml").write_text(study + "[stop]\nmax_runs = 16\n")
    model = MODEL.replace("abs(a - 0.3) + a * b", '{"y": a * b, "v": [a, b, a + b]}')
    (folder / "model.py").write_text(model)
    kill_at_call(folder, 3)


def direct(folder):
    tables = '[sensitivity]\nmethod = "direct"\n[stop]\nindex_error = 0.01\nmax_runs = 96\n'
    (folder / "study.toml").write_text(INPUTS + FUNCTION + tables)
    (folder / "model.py").write_text(MODEL)
    call(folder, "run", "study.toml")


def commands(folder):
    """Run 6 failed, and run 18 finished after the kill, so only its folder knows the result."""
    files = {"study.toml": RICH_STUDY, "outputs.j2": RICH_OUTPUTS, "solver.sh": RICH_SOLVER}
    for name, text in (files | {"old.csv": RICH_RUNS}).items():
        (folder / name).write_text(text)
    call(folder, "import", "study.toml", "old.csv")
    kill_at_call(folder, 19)


def aimed(folder):
    """It has converged on a probability, with runs aimed at the limit."""
    (folder / "study.toml").write_text(INPUTS + FUNCTION + LIMIT)
    (folder / "model.py").write_text(MODEL)
    call(folder, "run", "study.toml")


def aiming(folder):
    """It was killed during its second aimed run. The design has eight runs."""
    (folder / "study.toml").write_text(INPUTS + FUNCTION + LIMIT)
    (folder / "model.py").write_text(MODEL.replace("> 2:", "> 9:"))
    kill_at_call(folder, 10)


def unreached(folder):
    """It has stalled, since the output never comes near the limit."""
    limit = LIMIT.replace("above = 2", "below = -50")
    (folder / "study.toml").write_text(INPUTS + FUNCTION + limit)
    (folder / "model.py").write_text(MODEL)
    call(folder, "run", "study.toml")


def revised(folder):
    """The range of `a` was widened after the first campaign had ended, and it was run again."""
    study = f"{INPUTS}{FUNCTION}[design]\ninitial_groups = 2\n[stop]\ncv_error = 0.2\n"
    (folder / "study.toml").write_text(study)
    (folder / "model.py").write_text(MODEL)
    call(folder, "run", "study.toml")
    (folder / "study.toml").write_text(study.replace("high = 1,", "high = 1.5,"))
    call(folder, "revise", "study.toml")
    call(folder, "run", "study.toml")


def noisy(folder):
    """It has a seed input and repeated runs, and has used up its budget."""
    inputs = INPUTS + 'rng = { distribution = "seed" }\n'
    stop = "[stop]\nindex_error = 0.005\nmax_runs = 40\n"
    (folder / "study.toml").write_text(inputs + FUNCTION + stop)
    (folder / "model.py").write_text(NOISY_MODEL)
    call(folder, "run", "study.toml")


def save(make):
    with TemporaryDirectory() as name:
        folder = Path(name)
        make(folder)
        (folder / "status.json").write_text(call(folder, "status", "study.toml", "--json"))
        root = json.loads((folder / "study.uq/samples.zarr/zarr.json").read_text())
        archive = f"format-{root['attributes']['format_version']}-{make.__name__}.zip"
        with ZipFile(Path(__file__).parent / "campaigns" / archive, "w", ZIP_DEFLATED) as saved:
            for path in sorted(folder.rglob("*")):
                left_out = {"logs", "__pycache__", "report.html", "lock", "calls"} & {*path.parts}
                if path.is_file() and not left_out:
                    data = re.sub(rb'"host": "[^"]*"', b'"host": "node"', path.read_bytes())
                    saved.writestr(str(path.relative_to(folder)), data)


if __name__ == "__main__":
    campaigns = (ended, interrupted, direct, commands, aimed, aiming, unreached, revised, noisy)
    for campaign in campaigns:
        if campaign.__name__ in sys.argv[1:] or not sys.argv[1:]:
            save(campaign)
