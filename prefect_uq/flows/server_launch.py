"""Starts and stops the process of the temporary Prefect server.

This module imports nothing slow, so the process can be started early. It then spends its seconds of
importing Prefect while the campaign loads the study and the simulator. It opens no database until
`TemporaryServer.serve` is called, so it can simply be killed if it is not needed.
"""

import json
import os
import secrets
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from prefect_uq.files.writing import make_own_folder
from prefect_uq.flows import NO_TELEMETRY
from prefect_uq.simulators.processes import GuardedProcess

# How long the server gets to shut down before it is killed.
_EXIT_SECONDS = 5
# The environment variables that make Prefect's application a temporary server without a UI.
_TEMPORARY_SERVER_VARIABLES = {
    "PREFECT_UI_ENABLED": "0",
    "PREFECT__SERVER_EPHEMERAL": "1",
    "PREFECT__SERVER_FINAL": "1",
}
# The server that `early_server` has started, if there is one.
_early: ContextVar["TemporaryServer | None"] = ContextVar("early_server", default=None)


class TemporaryServer:
    """A Prefect server in a child process, on a free loopback port and with a random password.

    `settings` has Prefect settings, as environment variables, that override this process's own.
    """

    def __init__(self, settings: dict[str, str]) -> None:
        # Any user of this machine can connect to the port, so the server needs a password. It is
        # passed in the environment, which other users cannot read.
        self.password = f"prefect-uq:{secrets.token_urlsafe(24)}"
        environment = NO_TELEMETRY | dict(os.environ) | settings | _TEMPORARY_SERVER_VARIABLES
        environment["PREFECT_SERVER_API_AUTH_STRING"] = self.password
        self.log: Path | None = None
        pipe_reader, self._log_pipe = os.pipe()
        # The child inherits the open socket, so no other program can take the port in the meantime.
        with socket.create_server(("127.0.0.1", 0)) as listener, open(pipe_reader):
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.url = f"http://127.0.0.1:{listener.getsockname()[1]}/api"
            passed = [listener.fileno(), pipe_reader]
            self._child = GuardedProcess(
                [sys.executable, "-Pm", "prefect_uq.flows.server_process", *map(str, passed)],
                pass_fds=passed,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=environment,
            )

    @property
    def has_exited(self) -> bool:
        return self._child.process.poll() is not None

    def serve(self, logs: Path) -> None:
        """Tell the process to start serving, with its log in `logs`. Later calls do nothing."""
        if self.log is None:
            make_own_folder(logs)
            self.log = logs / "prefect-server.log"
            # The old log may be a link to some other file, so it is replaced and not emptied.
            self.log.unlink(missing_ok=True)
            self.log.touch()
            with suppress(BrokenPipeError):
                os.write(self._log_pipe, json.dumps(str(self.log)).encode() + b"\n")

    def stop(self) -> None:
        """Give a running server a few seconds to shut down, and then kill the process."""
        if self.log and not self.has_exited:
            self._child.process.send_signal(signal.SIGUSR1)
            with suppress(subprocess.TimeoutExpired):
                self._child.process.wait(_EXIT_SECONDS)
        self._child.kill()
        os.close(self._log_pipe)


@contextmanager
def early_server() -> Iterator[TemporaryServer | None]:
    """Start a server's process in advance, for `temporary_server` to use within the block.

    Yields None, and starts nothing, if PREFECT_API_URL names a server.
    """
    server = None if os.environ.get("PREFECT_API_URL") else TemporaryServer({})
    token = _early.set(server)
    try:
        yield server
    finally:
        _early.reset(token)
        if server:
            server.stop()


@contextmanager
def temporary_server(settings: dict[str, str]) -> Iterator[TemporaryServer]:
    """Yield the server that `early_server` started, or else a new one that is stopped on exit."""
    if server := _early.get():
        yield server
        return
    server = TemporaryServer(settings)
    try:
        yield server
    finally:
        server.stop()
