"""The time to choose a calibration's next runs: python benchmarks/calibration_time.py

A campaign of 10 inputs is given a tolerance that it cannot meet, and so goes on to 200 runs and
beyond. The time is the processor's, for the whole `ask` that checks those runs and returns more.
"""

import time
from tempfile import TemporaryDirectory

from calibration import study_of
from calibration_problems import PROBLEMS
from tables import header, row

from prefect_uq import Campaign

RUNS = 200


def seconds_to_ask(problem, seed):
    study = study_of(problem, seed, posterior_error=1e-3, on_stall=False, max_runs=2 * RUNS)
    with TemporaryDirectory() as folder:
        campaign, done = Campaign(study, folder), 0
        points = campaign.ask()
        while done < RUNS:
            y = problem.simulate(points[list(problem.inputs)].to_numpy(float))
            done, start = done + len(points), time.process_time()
            campaign.tell(points.assign(y=list(y)))
            points = campaign.ask()
        return done, len(points), time.process_time() - start


if __name__ == "__main__":
    header("Problem", "Runs", "Next runs", "Seconds")
    for name in ("ten storeys", "twelve layers"):
        runs, chosen, seconds = seconds_to_ask(PROBLEMS[name], seed=0)
        row(name, runs, chosen, f"{seconds:.1f}")
