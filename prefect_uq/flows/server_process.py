"""The temporary Prefect server's process. Its arguments are a listening socket and a pipe."""

import json
import os
import socket
import sys
import traceback
from importlib import import_module

# What Prefect's internals raise once they have moved or changed.
_MOVED = (ImportError, AttributeError, TypeError)


def _is_needed() -> bool:
    """A profile may name a server, which the campaign could not know when it started this."""
    from prefect.settings import get_current_settings

    return not get_current_settings().api.url


def _start_publicly(listener: socket.socket) -> None:
    """Become `prefect server start`, which is slower and opens the port by itself."""
    host, port = listener.getsockname()
    listener.close()
    for name in ("PREFECT__SERVER_EPHEMERAL", "PREFECT__SERVER_FINAL"):
        os.environ.pop(name, None)
    # Otherwise it would offer to write this address into the user's profile.
    os.environ["PREFECT_API_URL"] = f"http://{host}:{port}/api"
    options = ["--host", host, "--port", str(port), "--no-ui"]
    os.execv(sys.executable, [sys.executable, "-Pm", "prefect", "server", "start", *options])


def main(listener: socket.socket, orders: int) -> None:
    if not _is_needed():
        return
    trouble = ""
    try:
        application = import_module("prefect_uq.flows.server_app")
    except Exception:
        trouble = traceback.format_exc()
    with open(orders) as pipe, open(json.loads(pipe.readline()), "ab") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    if not trouble:
        try:
            application.serve(listener)
            return
        except _MOVED:
            trouble = traceback.format_exc()
    print(f"{trouble}Falling back to `prefect server start`.", file=sys.stderr, flush=True)
    _start_publicly(listener)


if __name__ == "__main__":
    main(socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]))
