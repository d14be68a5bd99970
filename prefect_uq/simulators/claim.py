"""The former name of `run_record`, kept until its importers have moved."""

from prefect_uq.simulators.run_record import is_running

__all__ = ["is_running"]
