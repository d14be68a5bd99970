"""A former name, kept until its last user has moved."""

from importlib import import_module

runs_in_all = import_module("prefect_uq.questions.indices.forecast").forecast_total_runs
