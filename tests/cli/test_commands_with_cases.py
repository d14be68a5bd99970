"""The commands, the repairs and the exports of a campaign with cases."""

import shutil

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import xarray as xr
from helpers import TWO_INPUTS, contents, stored, write

from prefect_uq import Campaign
from prefect_uq.repair.opening import examine

CASES = """
[cases]
cold = { T = 1, air = "dry" }
"hot, 007" = { T = 3, air = "wet" }
[design]
size = 8
[stop]
max_runs = 16
"""
OUTPUTS = '[simulator.outputs]\ny = {}\nz = { formula = "y - T * a" }'
DRIVER = """
    #!/bin/sh
    awk '{v[$2] = $1} END {printf "%.17g y\\n", v["T"] * v["a"] + v["b"]}' $1 > $2
"""


@pytest.fixture
def study(tmp_path):
    return write(tmp_path, study_toml=TWO_INPUTS + CASES + OUTPUTS)


def solved(path):
    table = pd.read_csv(path)
    return table.assign(y=table["T"] * table.a + table.b)


def tell(study, runs=16):
    points = (campaign := Campaign(study)).ask()[:runs]
    campaign.tell(points.assign(y=points["T"] * points.a + points.b))


@pytest.mark.slow
def test_tables_have_a_row_for_each_run(study, tmp_path, cli):
    cli("design", study, "-o", "design.csv")
    cli("ask", study, "-o", "asked.csv")
    assert (tmp_path / "design.csv").read_text() == (tmp_path / "asked.csv").read_text()
    results = solved("asked.csv")
    results.assign(y=results.y.where(results.index == 0)).to_csv("asked.csv", index=False)
    assert "not recorded yet" in cli("ask", study, "-o", "asked.csv")[2]
    results[["sample", "y"]].to_csv("doubtful.csv", index=False)
    assert "not recorded yet" in cli("ask", study, "-o", "doubtful.csv")[2]
    results[:1].to_csv("told.csv", index=False)
    assert "with 1 new result." in cli("tell", study, "told.csv")[1]
    assert cli("ask", study, "-o", "asked.csv")[0] == 0
    results.loc[3, "y"] = np.nan
    results[["sample", "case", "y"]].to_csv("told.csv", index=False)
    assert "with 14 new results." in cli("tell", study, "told.csv")[1]
    assert "Sample 1 (hot, 007): told as failed" in cli("status", study)[1]

    for name in ("runs.csv", "runs.nc", "runs.dat", "surrogate.onnx"):
        assert cli("export", study, "-o", name)[0] == 0
    exported = pd.read_csv("runs.csv")
    pd.testing.assert_frame_equal(exported[list(results)], results)
    assert np.allclose(exported.z.dropna(), exported.b.drop(3))
    with xr.open_dataset("runs.nc", engine="h5netcdf") as dataset:
        np.testing.assert_allclose(dataset["y"], results.y.to_numpy().reshape(8, 2))
        assert (dataset["a"].dims, dataset["T"].dims) == (("sample",), ("sample", "case"))
    for k, name in enumerate(("runs.csv", "runs.dat")):
        _, out, err = cli("import", study, name, "--dir", f"{k}.uq")
        assert "Imported 15 runs" in out
        assert "Checking convergence at 15 runs" in err
        y = stored(f"{k}.uq")["imported/outputs/y"]
        np.testing.assert_allclose(y, results.y.to_numpy().reshape(8, 2))

    write(tmp_path, points_csv="a,b\n0.5,0.25\n")
    assert cli("predict", study, "points.csv", "-o", "predicted.csv")[0] == 0
    predicted = pd.read_csv("predicted.csv")
    assert predicted.case.tolist() == ["cold", "hot, 007"]
    assert np.allclose(predicted.y, [0.75, 1.75], atol=1e-3)
    fed = {"a": np.array([0.5]), "b": np.array([0.25])}
    assert np.allclose(onnxruntime.InferenceSession("surrogate.onnx").run(["y"], fed), predicted.y)
    assert "Queued 1 run: sample 1." in cli("retry", study, "--case", "hot, 007")[1]


@pytest.mark.slow
@pytest.mark.parametrize("path", ["runs/status", "runs/attempts", "outputs/case", "outputs/z"])
def test_what_other_arrays_tell_is_rebuilt(study, path):
    tell(study, 5)
    zarr = study.with_suffix(".uq") / "samples.zarr"
    before = contents(zarr)
    shutil.rmtree(zarr / path / "c")
    assert len(Campaign(study).ask()) == 11
    assert contents(zarr) == before


def test_only_the_runs_whose_results_are_lost_are_queued_again(study):
    tell(study, 3)
    shutil.rmtree(study.with_suffix(".uq") / "samples.zarr/outputs/y/c")
    assert Campaign(study).retry() == [0, 0, 1]
    assert len(Campaign(study).ask()) == 16


@pytest.mark.slow
def test_a_dakota_driver_gets_each_case_and_its_folders_restore_the_outputs(tmp_path, cli, server):
    simulator = '[simulator]\ncommand = ["./d.sh"]\nprotocol = "dakota"\n'
    study = write(tmp_path, study_toml=TWO_INPUTS + CASES + simulator + OUTPUTS, d_sh=DRIVER)
    status, printed, _ = cli("check", study)
    assert (status, "In cold:\n  y = 1\n" in printed, "In hot, 007:\n  y = 2\n" in printed) == (
        0,
        True,
        True,
    )
    cli("run", study)
    folder = study.with_suffix(".uq")
    assert "wet" in (folder / "runs/000007-case2/params.in").read_text()
    tree = stored(folder)
    x = tree["design/x"].values
    assert np.allclose(tree["outputs/y"], x[:, :1] * [1, 3] + x[:, 1:])
    for path in ("outputs/y/c", "cases/2/sensitivity/y/total/c"):
        shutil.rmtree(folder / "samples.zarr" / path)
    assert Campaign(study).ask().empty
    assert not examine(folder)[1]
    for path in ("outputs/y", "cases/2/sensitivity/y/total"):
        xr.testing.assert_allclose(stored(folder)[path], tree[path])
