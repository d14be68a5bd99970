"""Starting the temporary server's process. This imports nothing slow, so it can come first.

The process spends seconds importing Prefect while the campaign loads its study and simulator. It
touches no database until `serve` is called, so one that proves needless is simply killed.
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

from prefect_uq.flows import NO_TELEMETRY
from prefect_uq.simulators.processes import Tethered

_EXIT_SECONDS = 5
_TEMPORARY = {
    "PREFECT_UI_ENABLED": "0",
    "PREFECT__SERVER_EPHEMERAL": "1",
    "PREFECT__SERVER_FINAL": "1",
}
_early: ContextVar["TemporaryServer | None"] = ContextVar("early_server", default=None)


class TemporaryServer:
    """`settings` are Prefect's, as variables, where they differ from the environment's."""

    def __init__(self, settings: dict[str, str]) -> None:
        # Any user of this machine can reach a port on loopback, but not read our environment.
        self.password = f"prefect-uq:{secrets.token_urlsafe(24)}"
        environment = NO_TELEMETRY | dict(os.environ) | settings | _TEMPORARY
        environment["PREFECT_SERVER_API_AUTH_STRING"] = self.password
        self.log: Path | None = None
        orders, self._orders = os.pipe()
        # The socket is opened here and handed over, so no other program can take the port between.
        with socket.create_server(("127.0.0.1", 0)) as listener, open(orders):
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.url = f"http://127.0.0.1:{listener.getsockname()[1]}/api"
            passed = [listener.fileno(), orders]
            self._child = Tethered(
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
        if self.log is None:
            logs.mkdir(exist_ok=True)
            self.log = logs / "prefect-server.log"
            self.log.write_bytes(b"")
            with suppress(BrokenPipeError):
                os.write(self._orders, json.dumps(str(self.log)).encode() + b"\n")

    def stop(self) -> None:
        if self.log and not self.has_exited:
            self._child.process.send_signal(signal.SIGUSR1)
            with suppress(subprocess.TimeoutExpired):
                self._child.process.wait(_EXIT_SECONDS)
        self._child.kill()
        os.close(self._orders)


@contextmanager
def early_server() -> Iterator[TemporaryServer | None]:
    """Start a server in case it is needed, for `temporary_server` to find."""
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
    if server := _early.get():
        yield server
        return
    server = TemporaryServer(settings)
    try:
        yield server
    finally:
        server.stop()
