"""The former name of `run_record`, kept until its importers have moved."""

from prefect_uq.simulators.run_record import RECORD_FILE as CLAIM
from prefect_uq.simulators.run_record import RunRecord as Claim
from prefect_uq.simulators.run_record import is_running, read

__all__ = ["CLAIM", "Claim", "is_running", "read"]
