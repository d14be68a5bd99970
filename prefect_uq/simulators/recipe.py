"""Kept until campaign/revision.py imports CommandSetup."""

from prefect_uq.simulators.command_setup import CommandSetup


def Recipe(study, sources):  # type: ignore[no-untyped-def]
    return CommandSetup(study)
