"""Giving a Dask cluster TLS keys of its own. Without them, it runs anyone's code."""

import inspect
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

# The beginnings of the addresses at which a scheduler serves whoever connects.
OPEN_PROTOCOLS = ("tcp://", "ws://", "ucx")
# The prefix of the folder, among the runs' folders, from which batch jobs read their keys.
_KEYS_FOLDER = ".dask-keys-"
# A scheduler's web pages have no password. This is Dask's usual port, but for this machine alone.
_DASHBOARD = "127.0.0.1:8787"


def needs_keys(kind: Any, given: Mapping[str, Any]) -> bool:
    """Tell whether a cluster can take temporary keys, and no setting of the user's is in the way.

    `kind` is the cluster's class, and `given` its arguments.
    """
    import dask

    if "security" in given:
        return given["security"] is True
    if dask.config.get("distributed.comm.require-encryption", False):
        return False
    parameters = inspect.signature(kind).parameters.values()
    if not any(p.name == "security" or p.kind == p.VAR_KEYWORD for p in parameters):
        return False
    options = (given, _scheduler_options(kind, given))
    protocols = [str(o["protocol"]) for o in options if o.get("protocol")]
    protocols += [str(o["host"]) for o in options if "://" in str(o.get("host"))]
    return all(protocol.startswith("tls") for protocol in protocols)


@contextmanager
def secured_jobs(kind: Any, given: Mapping[str, Any], runs: Path) -> Iterator[dict[str, Any]]:
    """Yield the arguments that secure a dask-jobqueue cluster, and delete its keys afterwards.

    The jobs read the keys from a private folder in `runs`, or from `shared_temp_directory` if set.
    """
    import dask

    options = {"dashboard_address": _DASHBOARD} | _scheduler_options(kind, given)
    secured = {**given, "security": True, "scheduler_options": options}
    configured = dask.config.get(f"jobqueue.{_config_name(kind, given)}.shared-temp-directory", "")
    if given.get("shared_temp_directory") or configured:
        yield secured
        return
    runs.mkdir(parents=True, exist_ok=True)
    for left_by_a_kill in runs.glob(f"{_KEYS_FOLDER}*"):
        shutil.rmtree(left_by_a_kill, ignore_errors=True)
    with TemporaryDirectory(prefix=_KEYS_FOLDER, dir=runs.absolute()) as folder:
        yield secured | {"security": _keys_in(Path(folder))}


def _keys_in(folder: Path) -> Any:
    """Return new keys, of which the workers' are in files in `folder`.

    dask-jobqueue can write such files too, but prints a traceback if their folder is deleted.
    """
    from distributed import Security

    security = Security.temporary()
    for name in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
        path = folder / f"{name}.pem"
        path.touch(mode=0o600)
        path.write_text(getattr(security, name))
        setattr(security, name, str(path))
    return security


def _scheduler_options(kind: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a dask-jobqueue cluster's scheduler options, from its arguments or Dask's settings."""
    import dask

    if "scheduler_options" in given or not hasattr(kind, "job_cls"):
        return dict(given.get("scheduler_options", {}))
    return dask.config.get(f"jobqueue.{_config_name(kind, given)}.scheduler-options", None) or {}


def _config_name(kind: Any, given: Mapping[str, Any]) -> str:
    return given.get("config_name") or kind.job_cls.config_name
