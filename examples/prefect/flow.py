"""The same cantilever as a flow with tasks of its own. Run this file to deploy it."""

import sys
from pathlib import Path

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_table_artifact

WIDTH = 0.05  # m
LENGTH = 2.0  # m


@task(retries=2)
def bend(load, height):
    return 6 * load * LENGTH / (WIDTH * height**2)


@flow
def solve(load: float, height: float):
    get_run_logger().info("Bending a section of %.1f mm", 1000 * height)
    outputs = {"stress": bend(load, height)}
    # A deployment needs this line only if its workers share no storage with the campaign.
    create_table_artifact([outputs], key="outputs")
    return outputs


if __name__ == "__main__":
    source = flow.from_source(str(Path(__file__).parent.absolute()), "flow.py:solve")
    source.deploy("cluster", work_pool_name=sys.argv[1])
