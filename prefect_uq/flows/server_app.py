"""Runs Prefect's server application on an open socket. This relies on Prefect's internals."""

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

from prefect_uq.flows.local_disk import SQLITE


async def _migrate() -> None:
    """Create Prefect's tables in the configured database, and close the connections to it."""
    database = provide_database_interface()
    await database.create_db()
    await (await database.engine()).dispose()


def create_database() -> None:
    """Create Prefect's SQLite database if it does not exist yet.

    It is built in a temporary folder and linked into place when complete, because a database left
    half built by a killed process could never be opened again.
    """
    secret = get_current_settings().server.database.connection_url
    url = secret.get_secret_value() if secret else ""
    path = Path(url.removeprefix(SQLITE))
    if not url.startswith(SQLITE) or not path.is_absolute() or "?" in url or path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=path.parent, prefix="new-database-") as folder:
        draft, whole = Path(folder, "draft.db"), Path(folder, "whole.db")
        with temporary_database_config(AioSqliteConfiguration(f"{SQLITE}{draft}")):
            asyncio.run(_migrate())
        with closing(sqlite3.connect(draft)) as source, closing(sqlite3.connect(whole)) as copy:
            source.backup(copy)
        # This fails if another campaign has just created the database, or if the file system has no
        # hard links. In the second case Prefect creates the database itself.
        with suppress(OSError):
            os.link(whole, path)


class _Server(uvicorn.Server):
    """A server that shuts down on SIGUSR1, and ignores SIGINT and SIGTERM.

    A batch scheduler sends SIGTERM to every process of a job at once, and the server must stay up
    for the flow to report its final state.
    """

    def handle_exit(self, sig: int, frame: object) -> None:
        if sig == signal.SIGUSR1:
            self.should_exit = True


def serve(listener: socket.socket) -> None:
    """Serve Prefect's API on `listener` until this process receives SIGUSR1."""
    create_database()
    server = _Server(uvicorn.Config(create_app, factory=True, log_level="error", lifespan="on"))
    signal.signal(signal.SIGUSR1, server.handle_exit)
    asyncio.run(server.serve([listener]))
