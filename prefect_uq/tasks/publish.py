"""What a campaign shows in the Prefect UI, and the events it emits."""

import os
import re
from hashlib import sha256
from pathlib import Path
from typing import Any, Self

import pandas as pd
from prefect import get_run_logger
from prefect.artifacts import (
    create_progress_artifact,
    create_table_artifact,
    update_progress_artifact,
)
from prefect.events import emit_event

from prefect_uq.analysis.criteria import CriterionStatus
from prefect_uq.errors import Cancelled
from prefect_uq.questions.answers import Answers
from prefect_uq.store.folder import campaign_name
from prefect_uq.store.metadata import State
from prefect_uq.store.remote import address
from prefect_uq.tasks.outbox import Outbox
from prefect_uq.tasks.server_health import server_answers

# A table is cut to this many rows, since the Prefect UI shows it all on one page.
_MAX_ROWS = 1000


class Board:
    """The campaign's artifacts and events. A thread sends the artifacts, so no check waits.

    It is used inside a `with` block, and may be entered again.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._key = (
            re.sub(r"[^a-z0-9]+", "-", campaign_name(folder).lower()).strip("-") or "campaign"
        )
        self._progress: Any = None

    def __enter__(self) -> Self:
        self._outbox = Outbox()
        if self._progress is None:
            self._set_progress(0, "Waiting for the first check")
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Exception) and not isinstance(error, Cancelled):
            self._announce("failed", {"warnings": [str(error)]})
        self._outbox.close(server_answers)

    def _set_progress(self, percent: float, text: str) -> None:
        def send() -> None:
            if self._progress is None:
                self._progress = create_progress_artifact(percent, f"{self._key}-progress", text)
            else:
                update_progress_artifact(self._progress, percent, text)

        self._outbox.put("progress", send)

    def _table(self, name: str, frame: pd.DataFrame, description: str) -> None:
        # Tables take neither NumPy scalars nor NaN.
        rounded = frame.head(_MAX_ROWS).round(5)
        rows: Any = rounded.astype(object).where(rounded.notna(), None).to_dict("records")
        self._outbox.put(
            name, lambda: create_table_artifact(rows, f"{self._key}-{name}", description)
        )

    def checked(
        self, status: CriterionStatus | None, histories: dict[str, pd.DataFrame], max_runs: int
    ) -> None:
        """Show the progress after a check, and each table of the checks so far."""
        if status is None:
            return
        runs = status.runs
        get_run_logger().info("%d runs: %s", runs, status)
        expected = min(max_runs, status.forecast[1] if status.forecast else max_runs)
        text = f"{runs:,} runs: {status.criterion} {status.error:.3g}, target {status.target:g}"
        self._set_progress(min(99.0, 100 * runs / expected), text)
        for name, table in histories.items():
            self._table(name, table.iloc[::-1], "Each convergence check, the latest first")

    def finished(self, answers: Answers) -> None:
        state, runs = answers.snapshot.state, answers.snapshot.counts
        for answer in answers.each:
            for name, (table, description) in answer.artifacts().items():
                self._table(name, table, description)
        # A user's own flow may finish before the campaign has.
        if state != State.IN_PROGRESS:
            self._set_progress(100, f"Ended after {runs['done']:,} runs: {state.replace('_', ' ')}")
            self._announce(state, {"runs": runs, "warnings": answers.summary["warnings"]})

    def _announce(self, state: str, payload: dict[str, Any]) -> None:
        identity = sha256(os.fsencode(address(self._folder))).hexdigest()[:16]
        resource = {
            "prefect.resource.id": f"prefect-uq.campaign.{identity}",
            "prefect.resource.name": campaign_name(self._folder),
        }
        event = f"prefect-uq.campaign.{state.replace('_', '-')}"
        emit_event(event, resource, payload=payload | {"directory": address(self._folder)})
