import json
import os
import subprocess
import sys
import zipfile
from importlib.metadata import entry_points

import pytest
from helpers import ROOT, marked, survivors, wait_for

import prefect_uq

SCRIPT = """
import asyncio, json, os
before = dict(os.environ)
from scipy import stats
import prefect_uq
from prefect_uq import Study, run_campaign
assert dict(os.environ) == before

def model(a, b):
    return a + 2 * b

async def notebook_cell():
    study = Study({"a": stats.norm(), "b": stats.norm()}, model)
    return run_campaign(study, "study.uq").summary()

print(json.dumps([prefect_uq.__file__, asyncio.run(notebook_cell())]))
"""


@pytest.mark.slow
def test_wheel_runs_a_script_on_a_cold_prefect_home(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = marked(
        tmp_path, PYTHONPATH=str(tmp_path / "site"), PREFECT_HOME=str(tmp_path / "home")
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    location, summary = json.loads(done.stdout)
    assert location.startswith(os.fspath(tmp_path))
    assert round(summary["outputs"]["y"]["total"]["b"]["value"], 2) == 0.8
    assert all("| INFO " in line for line in done.stderr.splitlines()), done.stderr
    assert (tmp_path / "study.uq/report.html").exists()
    wait_for(lambda: not survivors(tmp_path), 2)


def test_public_names_and_prefect_collection():
    assert all(getattr(prefect_uq, name) for name in prefect_uq.__all__)
    assert entry_points(group="prefect.collections")["prefect_uq"].load() is prefect_uq
