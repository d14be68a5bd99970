"""Every question's answer, read from the store at one moment."""

from prefect_uq.analysis.snapshot import Snapshot

Answers = Snapshot
