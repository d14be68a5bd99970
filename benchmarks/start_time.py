"""Seconds from the command to the first run: python benchmarks/start_time.py"""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from cache import HERE
from tables import header, row

STUDY = """
inputs.a = { distribution = "uniform", low = 0, high = 1 }
inputs.b = { distribution = "uniform", low = 0, high = 1 }
simulator = { function = "model.py:f", outputs = ["y"] }
"""
MODEL = (
    "import time\ndef f(a, b):\n    print(time.time(), file=open('calls', 'a'))\n    return a + b"
)


def seconds_to_first_run(home):
    environment = {name: value for name, value in os.environ.items() if "PREFECT" not in name}
    environment |= {"PYTHONPATH": str(HERE.parent), "PREFECT_HOME": home}
    with TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(STUDY)
        Path(folder, "model.py").write_text(MODEL)
        start, arguments = time.time(), [sys.executable, "-m", "prefect_uq", "run", "study.toml"]
        subprocess.run(arguments, cwd=folder, env=environment, check=True, capture_output=True)
        return min(map(float, Path(folder, "calls").read_text().split())) - start


if __name__ == "__main__":
    # The very first start also compiles modules and the design's optimiser, so it is not counted.
    with TemporaryDirectory() as home:
        seconds_to_first_run(home)
    with TemporaryDirectory() as home:
        first, *later = (seconds_to_first_run(home) for _ in range(3))
    header("With a new Prefect database, s", "Later, s")
    row(f"{first:.1f}", f"{np.mean(later):.1f}")
