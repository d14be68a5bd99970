import os
import shutil
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

# The tests call fsync many thousands of times, so their files go to memory where there is room.
with suppress(OSError):
    memory = os.statvfs("/dev/shm")
    is_usable = os.access("/dev/shm", os.W_OK) and not memory.f_flag & os.ST_NOEXEC
    if is_usable and memory.f_bavail * memory.f_frsize > 2**31:
        tempfile.tempdir = os.environ.setdefault("TMPDIR", "/dev/shm")

# Before Prefect is imported: no telemetry, and none of the developer's own settings or database.
for name in [name for name in os.environ if name.startswith(("PREFECT_", "AWS_"))]:
    del os.environ[name]
HOME = tempfile.mkdtemp(prefix="prefect-home-")
os.environ |= {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "ORT_DISABLE_TELEMETRY": "1",
    "PREFECT_HOME": HOME,
    "AWS_EC2_METADATA_DISABLED": "true",
}
os.environ.setdefault("OMP_NUM_THREADS", "1")


SHARED_SERVER = "TEST_SERVER_URL"
cleanup = ExitStack()
cleanup.callback(shutil.rmtree, HOME, ignore_errors=True)


def start_server():
    from servers import prefect_server

    os.environ[SHARED_SERVER] = cleanup.enter_context(prefect_server(Path(HOME, "server")))


def pytest_configure(config):
    """Start one server for all of xdist's workers. It comes up while their first tests run."""
    if config.getoption("numprocesses", None):
        start_server()


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: "server" in item.fixturenames)


def pytest_unconfigure():
    cleanup.close()


@pytest.fixture(scope="session")
def server_url():
    """A real `prefect server start` on loopback, as a user would have."""
    from helpers import wait_for
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker
    from servers import is_up

    if SHARED_SERVER not in os.environ:
        start_server()
    wait_for(lambda: is_up(os.environ[SHARED_SERVER]))
    yield os.environ[SHARED_SERVER]
    APILogWorker.drain_all()
    EventsWorker.drain_all()


@pytest.fixture
def server(server_url, monkeypatch):
    """Point this process, and the commands it starts, at that server."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    monkeypatch.setenv("PREFECT_API_URL", server_url)
    with temporary_settings({PREFECT_API_URL: server_url}):
        yield server_url


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Call the command line in this process, from `tmp_path`; give (status, stdout, stderr)."""
    from prefect_uq.cli import call

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        return call(list(map(str, arguments))), *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def slurm_session():
    from slurm_cluster import slurm_cluster

    if os.geteuid():
        pytest.skip("starting SLURM needs root")
    with slurm_cluster() as cluster:
        yield cluster


@pytest.fixture
def slurm(slurm_session, monkeypatch):
    """Point this process, and the commands it starts, at a real SLURM."""
    for name, value in slurm_session.variables.items():
        monkeypatch.setenv(name, value)
    yield slurm_session
    slurm_session.call("scancel", "--me", check=False)


@pytest.fixture(scope="session")
def s3_session():
    from s3_server import s3_server

    with s3_server() as server:
        yield server


@pytest.fixture
def s3(s3_session, monkeypatch, tmp_path):
    """Point this process, and the commands it starts, at a real S3 server and an empty cache."""
    for name, value in s3_session.variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    yield s3_session
    s3_session.fault = None
