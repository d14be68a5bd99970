import json
import os
import socket
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import contents, evaluate, finish, manual, stored

from prefect_uq import Campaign, InputError
from prefect_uq.store import lock

READER = """
import sys, xarray as xr
tree = xr.open_datatree(sys.argv[1], engine="zarr").load()
assert "prefect_uq" not in sys.modules
print(int((tree["runs/status"] == 2).sum()))
"""


@pytest.mark.slow
def test_layout_in_plain_xarray(tmp_path):
    finish(manual(design={"initial_groups": 3}), tmp_path, lambda a, b: a + 2 * b)
    path = tmp_path / "samples.zarr"
    read = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", READER, path],
        capture_output=True,
        text=True,
    )
    assert (read.stdout, read.stderr) == ("24\n", "")
    with warnings.catch_warnings(action="error"):
        tree, design = stored(tmp_path), xr.open_zarr(path, group="design", chunks=None)
    assert {"format_version", "study", "seed", "package_versions"} <= set(tree.attrs)
    assert (design["rank"].dims, design["rank"].dtype.kind) == (("sample", "input"), "i")
    assert tree["runs/status"].values.tolist() == [2] * 24 + [0] * 8
    assert tree["runs/status"].attrs["flag_meanings"] == "planned pending done failed"
    np.testing.assert_array_equal(tree["outputs/y"][:24], design["x"].values[:24] @ [1, 2])
    assert np.isnan(tree["outputs/y"][24:]).all()
    assert tree["convergence/runs"].values.tolist() == [24]
    assert tree["sensitivity/y/total"].sel(input="b").item() == pytest.approx(0.8, abs=0.002)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_consolidated_metadata_is_what_zarr_would_write(tmp_path):
    finish(manual(), tmp_path, lambda a, b: np.c_[a, b])
    ours = zarr.open_group(tmp_path / "samples.zarr", mode="r").metadata.to_dict()
    theirs = zarr.consolidate_metadata(tmp_path / "samples.zarr").metadata.to_dict()
    assert ours == theirs


def test_newer_format_is_refused(tmp_path):
    Campaign(manual(), tmp_path).ask()
    root = tmp_path / "samples.zarr/zarr.json"
    metadata = json.loads(root.read_text())
    metadata["attributes"]["format_version"] += 1
    root.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="Upgrade prefect-uq"):
        Campaign(manual(), tmp_path)


@pytest.mark.parametrize("name", ["thesis.tex", "samples.zarr/zarr.json"])
def test_other_folders_are_refused_untouched(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match="not a campaign"):
        Campaign(manual(), tmp_path).ask()
    assert contents(tmp_path) == {tmp_path / name: b"{}"}


def test_a_moved_campaign_goes_on(tmp_path):
    campaign = Campaign(manual(), tmp_path / "here")
    campaign.tell(evaluate(lambda a, b: a, campaign.ask()[:10]))
    (tmp_path / "here").rename(tmp_path / "there")
    assert Campaign(manual(), tmp_path / "there").ask().index[0] == 10


def test_simultaneous_writers_lose_nothing(tmp_path):
    results = evaluate(lambda a, b: a, Campaign(manual(), tmp_path).ask())

    def tell(part):
        campaign = Campaign(manual(), tmp_path)
        for row in range(part, 32, 4):
            campaign.tell(results[row : row + 1])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(tell, range(4)))
    np.testing.assert_array_equal(stored(tmp_path)["outputs/y"], results["y"])


def test_holder_on_another_machine_counts_while_its_heart_beats(tmp_path):
    holder = {
        "host": f"not-{socket.gethostname()}",
        "pid": 7,
        "since": time.time(),
        "running": True,
    }
    path = tmp_path / "lock"
    path.write_text(json.dumps(holder))
    with ThreadPoolExecutor() as pool:
        asking = pool.submit(Campaign(manual(), tmp_path).ask)
        while not asking.done():
            path.touch()
            time.sleep(0.02)
    assert "process 7 on not-" in str(asking.exception())
    os.utime(path, (0, time.time() - lock._STALE_SECONDS))
    assert len(Campaign(manual(), tmp_path).ask()) == 32
