"""Prefect's server application on a given socket. This relies on Prefect's internals."""

import asyncio
import os
import signal
import socket
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import uvicorn
from prefect.server.api.server import create_app
from prefect.server.database import provide_database_interface
from prefect.server.database.configurations import AioSqliteConfiguration
from prefect.server.database.dependencies import temporary_database_config
from prefect.settings import get_current_settings

_SQLITE = "sqlite+aiosqlite:///"


async def _migrate() -> None:
    database = provide_database_interface()
    await database.create_db()
    await (await database.engine()).dispose()


def create_database() -> None:
    """Build a missing SQLite database aside: one killed half built would never open again."""
    secret = get_current_settings().server.database.connection_url
    url = secret.get_secret_value() if secret else ""
    path = Path(url.removeprefix(_SQLITE))
    if not url.startswith(_SQLITE) or not path.is_absolute() or "?" in url or path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=path.parent, prefix="new-database-") as folder:
        draft, whole = Path(folder, "draft.db"), Path(folder, "whole.db")
        with temporary_database_config(AioSqliteConfiguration(f"{_SQLITE}{draft}")):
            asyncio.run(_migrate())
        with closing(sqlite3.connect(draft)) as source, closing(sqlite3.connect(whole)) as copy:
            source.backup(copy)
        # Another campaign may have got there first, or the file system may have no links.
        with suppress(OSError):
            os.link(whole, path)


class _Server(uvicorn.Server):
    """Ends on SIGUSR1 alone.

    A scheduler sends SIGTERM to every process of a job, and the flow still has its last state
    to report.
    """

    def handle_exit(self, sig: int, frame: object) -> None:
        if sig == signal.SIGUSR1:
            self.should_exit = True


def serve(listener: socket.socket) -> None:
    create_database()
    server = _Server(uvicorn.Config(create_app, factory=True, log_level="error", lifespan="on"))
    signal.signal(signal.SIGUSR1, server.handle_exit)
    asyncio.run(server.serve([listener]))
