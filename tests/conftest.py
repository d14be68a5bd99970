import os
import shutil
import tempfile

import pytest

# Before Prefect is imported: no telemetry, and none of the developer's own settings or database.
for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]
HOME = tempfile.mkdtemp(prefix="prefect-home-")
os.environ |= {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_HOME": HOME,
}
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_unconfigure():
    shutil.rmtree(HOME, ignore_errors=True)


@pytest.fixture(scope="session")
def server_url(tmp_path_factory):
    """A real `prefect server start` on loopback, as a user would have."""
    from servers import prefect_server

    with prefect_server(tmp_path_factory.mktemp("server")) as url:
        yield url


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
