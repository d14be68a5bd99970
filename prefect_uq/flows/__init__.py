"""The campaign flow, its Prefect server, and the choice of task runner."""
