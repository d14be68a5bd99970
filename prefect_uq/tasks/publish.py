"""What a campaign shows in the Prefect UI, and the events it emits."""

import re
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any, Self

import pandas as pd
import xarray as xr
from prefect import get_run_logger
from prefect.artifacts import (
    create_progress_artifact,
    create_table_artifact,
    update_progress_artifact,
)
from prefect.events import emit_event

from prefect_uq.analysis.forecast import Standing
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.errors import Cancelled
from prefect_uq.report import limit_words
from prefect_uq.store.folder import campaign_name
from prefect_uq.tasks.outbox import Outbox

# The Prefect UI shows a table on one page.
_MOST_ROWS = 1000


class Board:
    """The campaign's artifacts and events. A thread sends the artifacts, so no check waits."""

    def __init__(self, folder: Path, server_answers: Callable[[], bool]) -> None:
        self._folder, self._server_answers = folder, server_answers
        self._key = (
            re.sub(r"[^a-z0-9]+", "-", campaign_name(folder).lower()).strip("-") or "campaign"
        )
        self._progress: Any = None
        self._outbox = Outbox()

    def __enter__(self) -> Self:
        self._set_progress(0, "Waiting for the first check")
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Exception) and not isinstance(error, Cancelled):
            self._announce("failed", {"warnings": [str(error)]})
        self._outbox.close(self._server_answers)

    def _set_progress(self, percent: float, text: str) -> None:
        def send() -> None:
            if self._progress is None:
                self._progress = create_progress_artifact(percent, f"{self._key}-progress", text)
            else:
                update_progress_artifact(self._progress, percent, text)

        self._outbox.put("progress", send)

    def _table(self, name: str, frame: pd.DataFrame, description: str) -> None:
        # Tables take neither NumPy scalars nor NaN.
        rounded = frame.head(_MOST_ROWS).round(5)
        rows: Any = rounded.astype(object).where(rounded.notna(), None).to_dict("records")
        self._outbox.put(
            name, lambda: create_table_artifact(rows, f"{self._key}-{name}", description)
        )

    def checked(self, history: xr.Dataset | None, now: Standing | None, budget: int) -> None:
        if now is None or history is None:
            return
        get_run_logger().info("%d runs: %s", now.runs, now)
        expected = min(budget, now.runs_in_all[1] if now.runs_in_all else budget)
        text = f"{now.runs:,} runs: {now.criterion} {now.error:.3g}, target {now.target:g}"
        self._set_progress(min(99.0, 100 * now.runs / expected), text)
        table = history.to_dataframe(["check", "output"]).reset_index().iloc[::-1]
        self._table("convergence", table, "Each convergence check, the latest first")

    def finished(self, snapshot: Snapshot) -> None:
        state, runs = snapshot.state, snapshot.summary["runs"]
        self._set_progress(100, f"Ended after {runs['done']:,} runs: {state.replace('_', ' ')}")
        if snapshot.sensitivity:
            table = (
                snapshot.indices()
                .reset_index()
                .sort_values(["output", "total"], ascending=[True, False])
            )
            self._table("indices", table, "Sobol' indices with their 95% intervals")
        if probabilities := snapshot.summary["probabilities"]:
            # As text, since a table's numbers are rounded to a few decimals.
            rows = [
                {"name": k, "probability": limit_words.numbers(snapshot, k)} for k in probabilities
            ]
            self._table("probabilities", pd.DataFrame(rows), "Each chance with its 95% interval")
        self._announce(state, {"runs": runs, "warnings": snapshot.summary["warnings"]})

    def _announce(self, state: str, payload: dict[str, Any]) -> None:
        identity = sha256(bytes(self._folder)).hexdigest()[:16]
        resource = {
            "prefect.resource.id": f"prefect-uq.campaign.{identity}",
            "prefect.resource.name": campaign_name(self._folder),
        }
        event = f"prefect-uq.campaign.{state.replace('_', '-')}"
        emit_event(event, resource, payload=payload | {"directory": str(self._folder)})
