"""The campaign flow, its Prefect server, and the choice of task runner."""

# The variables that turn Prefect's telemetry off. A user's own values go first.
NO_TELEMETRY = {"DO_NOT_TRACK": "1", "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
