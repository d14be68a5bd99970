"""The temporary server's database. A table of mounts stands in for a network file system."""

import os
import tempfile
from types import SimpleNamespace

import psutil
import pytest
from helpers import wait_for, write
from servers import is_up

from prefect_uq.flows.local_disk import SQLITE, is_on_network, private_local_folder
from prefect_uq.flows.server_launch import temporary_server


def mount(monkeypatch, *mounts):
    table = [SimpleNamespace(mountpoint=str(place), fstype=kind) for place, kind in mounts]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: table)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("nfs4", True), ("lustre", True), ("fuse.sshfs", True), ("xfs", False), ("fuseblk", False)],
)
def test_the_nearest_mount_decides(tmp_path, monkeypatch, kind, expected):
    home = tmp_path / "home"
    mount(monkeypatch, ("/", "ext4"), (home, "autofs"), (home, kind), (home / "own", "tmpfs"))
    (tmp_path / "link").symlink_to(home)
    assert is_on_network(tmp_path / "link/ada/.prefect") == expected
    assert not is_on_network(home / "own/.prefect")
    assert not is_on_network(tmp_path / "homework")


def test_a_folder_that_others_can_open_is_passed_over(tmp_path, monkeypatch):
    shared, taken, free = (tmp_path / name for name in ("shared", "taken", "free"))
    for folder in (shared, taken / f"prefect-uq-{os.getuid()}", free):
        folder.mkdir(parents=True)
        folder.chmod(0o755)
    mount(monkeypatch, (shared, "nfs"))
    monkeypatch.setattr(tempfile, "tempdir", str(shared))
    monkeypatch.setattr("prefect_uq.flows.local_disk._OTHER_TEMPORARY_FOLDERS", (taken, free))
    assert private_local_folder().parent == free


@pytest.mark.slow
@pytest.mark.parametrize("is_named", [False, True], ids=["default database", "the user's own"])
def test_the_database_stays_off_a_network_home(tmp_path, is_named):
    home, local = tmp_path / "home", tmp_path / "local"
    for folder in (home, local):
        folder.mkdir()
    table = f"""
        import psutil, types
        mount = types.SimpleNamespace(mountpoint={str(home)!r}, fstype="nfs4")
        psutil.disk_partitions = lambda all: [mount]
    """
    write(tmp_path, sitecustomize_py=table)
    path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    variables = {"PREFECT_HOME": str(home), "TMPDIR": str(local), "PYTHONPATH": path}
    if is_named:
        variables["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = f"{SQLITE}{home}/mine.db"
    with temporary_server(variables) as server:
        server.serve(tmp_path / "logs")
        wait_for(lambda: server.has_exited or is_up(server.url))
        assert not server.has_exited
    assert [path.name for path in home.glob("*.db")] == ["mine.db"] * is_named
    assert len(list(local.glob("*/prefect-*.db"))) == (not is_named)
