"""The program that the temporary Prefect server's process runs.

Its arguments are two file descriptors: a listening socket, and a pipe on which the campaign sends
the path of the log file when it wants the server to start.
"""

import json
import os
import socket
import sys
import traceback
from importlib import import_module
from importlib.metadata import version

from prefect_uq.flows.local_disk import SQLITE, is_on_network, private_local_folder

# The errors that are raised if this version of Prefect has changed the internals that we use.
_CHANGED_INTERNALS_ERRORS = (ImportError, AttributeError, TypeError)


def _is_needed() -> bool:
    """Return whether Prefect's settings name no server.

    A Prefect profile may name one. The campaign starts this process before it imports Prefect, so
    it could not check that itself.
    """
    from prefect.settings import get_current_settings

    return not get_current_settings().api.url


def _restart_if_database_is_remote() -> None:
    """Replace this process with one that has a local database, if Prefect's default is not local.

    Prefect reads its settings once, at its import. A database that the user has named is kept.
    """
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    url = settings.server.database.connection_url
    is_default = url and url.get_secret_value() == f"{SQLITE}{settings.home / 'prefect.db'}"
    if is_default and is_on_network(settings.home) and (folder := private_local_folder()):
        # One version of Prefect cannot open a database that a later one has migrated.
        database = folder / f"prefect-{version('prefect')}.db"
        for name in ("PREFECT_SERVER", "PREFECT_API"):
            os.environ[f"{name}_DATABASE_CONNECTION_URL"] = f"{SQLITE}{database}"
        os.environ["PREFECT_SERVER_MEMO_STORE_PATH"] = str(database.with_suffix(".toml"))
        os.execv(sys.executable, sys.orig_argv)


def _exec_prefect_server(listener: socket.socket) -> None:
    """Replace this process with `prefect server start`, on the address of `listener`.

    That command is slower and opens the port itself, but it uses none of Prefect's internals.
    """
    host, port = listener.getsockname()
    listener.close()
    for name in ("PREFECT__SERVER_EPHEMERAL", "PREFECT__SERVER_FINAL"):
        os.environ.pop(name, None)
    # Without this variable, the command would offer to save the address in the user's profile.
    os.environ["PREFECT_API_URL"] = f"http://{host}:{port}/api"
    options = ["--host", host, "--port", str(port), "--no-ui"]
    os.execv(sys.executable, [sys.executable, "-Pm", "prefect", "server", "start", *options])


def main(listener: socket.socket, pipe_reader: int) -> None:
    """Import the server, wait for the path of the log file, and serve on `listener`.

    If the import fails or Prefect's internals have changed, fall back to `prefect server start`.
    """
    if not _is_needed():
        return
    _restart_if_database_is_remote()
    failure = ""
    try:
        application = import_module("prefect_uq.flows.server_app")
    except Exception:
        failure = traceback.format_exc()
    with open(pipe_reader) as pipe, open(json.loads(pipe.readline()), "ab") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    if not failure:
        try:
            application.serve(listener)
            return
        except _CHANGED_INTERNALS_ERRORS:
            failure = traceback.format_exc()
    print(f"{failure}Falling back to `prefect server start`.", file=sys.stderr, flush=True)
    _exec_prefect_server(listener)


if __name__ == "__main__":
    main(socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]))
