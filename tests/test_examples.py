"""The examples run as they are, and agree with theory or with many direct runs."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    COMMAND,
    ROOT,
    attempt,
    command,
    holds,
    lines,
    needs,
    stored,
    wait_for,
    within,
    write,
)
from scipy import stats

from prefect_uq import Study, run_campaign

pytestmark = pytest.mark.usefixtures("server")


def converged(name, folder):
    study = Study.from_file(ROOT / f"examples/{name}/study.toml")
    summary = run_campaign(study, folder).summary()
    assert (summary["state"], summary["runs"]["failed"]) == ("converged", 0)
    return summary["outputs"] | summary["probabilities"], [
        item.law for item in study.inputs.values()
    ]


def totals(model, laws):
    found = stats.sobol_indices(func=lambda x: model(*x), n=2**16, dists=laws, rng=0)
    return found.total_order


@needs("ccx")
def test_calculix_beam_matches_beam_theory(tmp_path):
    def deflection(load, length, width, height, modulus):
        return 4 * load * length**3 / (modulus * width * height**3)

    outputs, laws = converged("beam", tmp_path)
    tree = stored(tmp_path)
    load, length, width, height, _ = x = tree["design/x"].values.T
    np.testing.assert_allclose(tree["outputs/deflection"], deflection(*x), rtol=0.015)
    # The outermost integration point lies a little inside the surface, and away from the root.
    at_the_root = 6 * load * length / (width * height**2)
    np.testing.assert_allclose(tree["outputs/stress"] / at_the_root, 0.95, atol=0.05)
    found = [index["value"] for index in outputs["deflection"]["total"].values()]
    np.testing.assert_allclose(found, totals(deflection, laws), atol=0.005)
    # CalculiX's stress is a fixed part of beam theory's, and the load's tail is known exactly.
    part = np.mean(tree["outputs/stress"] / at_the_root).item()
    length, width, height = (law.rvs(10**5, seed) for seed, law in enumerate(laws[1:4]))
    chance = laws[0].sf(355e6 / part * width * height**2 / (6 * length)).mean()
    assert outputs["yielding"]["value"] == pytest.approx(chance, rel=0.1)


@needs("ccx")
def test_calculix_boom_in_three_cases_is_killed_and_resumed_without_repeating_a_run(tmp_path):
    def theory(load, width, height, down, side):
        sag = 4 * down * load * 2.0**3 / (210e9 * width * height**3)
        return sag, 6 * load * 2.0 * (down / height + side / width) / (width * height)

    shutil.copytree(ROOT / "examples/boom", tmp_path, dirs_exist_ok=True)
    with (tmp_path / "study.toml").open("a") as study:
        study.write("[sensitivity]\nshapley = false\n[execution]\nworkers = 2\n")
    # This stands before the real solver on the path, and notes each of its starts.
    (tmp_path / "bin").mkdir()
    counting = f'#!/bin/sh\ncksum boom.inp >> {tmp_path}/calls\nexec {shutil.which("ccx")} "$@"'
    write(tmp_path / "bin", ccx_sh=counting).rename(tmp_path / "bin/ccx")
    path = os.environ | {"PATH": f"{tmp_path}/bin{os.pathsep}{os.environ['PATH']}"}
    for calls in (20, 62):
        with subprocess.Popen([*COMMAND, "run", "study.toml"], cwd=tmp_path, env=path) as run:
            wait_for(lambda calls=calls: len(lines(tmp_path / "calls")) >= calls)
            run.kill()
    summary = json.loads(command("run", "study.toml", "--json", cwd=tmp_path, env=path).stdout)
    assert (summary["state"], summary["runs"]["failed"]) == ("converged", 0)
    calls = lines(tmp_path / "calls")
    assert len(calls) == len(set(calls)) == summary["runs"]["done"]

    tree, (down, side) = stored(tmp_path / "study.uq"), np.array([[1, 0.7, 0.2], [0.05, 0.22, 0.5]])
    done = (tree["runs/status"] == 2).all("case").values
    load, width, height, strength = tree["design/x"].values[done].T[:, :, None]
    assert (width * height <= 0.006).all()
    sag, at_the_root = theory(load, width, height, down, side)
    np.testing.assert_allclose(tree["outputs/sag"][done], sag, rtol=0.015)
    # The outermost integration point lies a little inside the corner, and away from the root.
    stress = tree["outputs/stress"].values[done]
    np.testing.assert_allclose(stress / at_the_root, 0.92, atol=0.05)
    np.testing.assert_allclose(tree["outputs/reserve"][done], strength - stress)

    laws = [item.law for item in Study.from_file(tmp_path / "study.toml").inputs.values()][:4]
    x = np.array([law.rvs(2 * 10**5, seed) for seed, law in enumerate(laws)])[:, :, None]
    load, width, height, strength = x[:, (x[1] * x[2] <= 0.006).ravel()]
    per_load = (stress / at_the_root).mean(axis=0) * theory(1, width, height, down, side)[1]
    chances = [own["probabilities"]["yielding"]["value"] for own in summary["cases"].values()]
    np.testing.assert_allclose(chances, laws[0].sf(strength / per_load).mean(axis=0), rtol=0.1)
    in_any_case = laws[0].sf(strength[:, 0] / per_load.max(axis=1)).mean()
    assert summary["probabilities"]["yielding"]["value"] == pytest.approx(in_any_case, rel=0.1)
    worst = (strength - load * per_load).min(axis=1).mean()
    assert summary["worst"]["reserve"]["mean"] == pytest.approx(worst, rel=0.01)


@pytest.mark.slow
def test_discharge_curves_of_different_lengths(tmp_path):
    discharge = runpy.run_path(ROOT / "examples/discharge/model.py")["discharge"]
    outputs, _ = converged("discharge", tmp_path)
    tree = stored(tmp_path)
    done = tree["runs/status"].values == 2
    runs = [discharge(*x) for x in tree["design/x"].values[done]]
    assert len({len(run["t"]) for run in runs}) > 20
    curves = [np.interp(np.arange(0, 3601, 60), run["t"], run["voltage"]) for run in runs]
    np.testing.assert_allclose(tree["outputs/voltage"][done], curves)
    energy = [np.trapezoid(run["power"], run["t"]) for run in runs]
    np.testing.assert_allclose(tree["outputs/energy"][done], energy)
    assert outputs["runtime"]["total"]["current"]["low"] > 0.6


@pytest.mark.slow
def test_epidemic_gets_its_noise_share(tmp_path):
    outbreak = runpy.run_path(ROOT / "examples/epidemic/model.py")["outbreak"]
    outputs, laws = converged("epidemic", tmp_path)
    rng = np.random.default_rng(0)
    a, b = (np.array([law.rvs(20_000, rng) for law in laws], object) for _ in range(2))

    def run(*from_b):
        x = np.where(np.isin(range(4), from_b)[:, None], b, a)
        return np.array([outbreak(r, i, int(n), int(seed)) for r, i, n, seed in x.T])

    def moved(*from_b):
        return np.mean((run(*from_b) - y) ** 2) / 2 / y.var()

    y = run()
    noise = moved(3)
    assert within(outputs["cases"]["noise"], noise)
    assert holds(outputs["cases"], "total", [max(moved(k, 3) - noise, 0) for k in range(3)])
    assert within(outputs["cases"]["intervals"]["mean"], y.mean())


@pytest.fixture
def own_programs(monkeypatch):
    """Put the programs of the tests' own environment, such as python and fmpy, on the PATH."""
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.parametrize("rain", [20, 62])
def test_swmm_tables_agree_with_its_own_water_balance(tmp_path, own_programs, rain):
    study = Study.from_file(ROOT / "examples/storm/study.toml")
    point = dict(zip(study.inputs, [rain, 60, 1, 0.015, 5, 7, 0.013], strict=True))
    values = attempt(study, tmp_path, point)[0].values
    lines = (tmp_path / "runs/000000/site.rpt").read_text().splitlines()
    flooded, outflow = (
        next(float(line.split()[-1]) for line in lines if name in line)
        for name in ("Flooding Loss", "External Outflow")
    )
    assert (values["flood_volume"], flooded > 0) == (pytest.approx(flooded, abs=0.002), rain > 50)
    # The hydrograph is in m3/s every five minutes, and the balance in millions of litres.
    assert values["hydrograph"].sum() * 300 / 1000 == pytest.approx(outflow, rel=0.03)
    assert values["hydrograph"].max() == pytest.approx(values["peak_flow"], rel=0.05)


@needs("simpleFoam")
def test_openfoam_channel_matches_poiseuille_flow(tmp_path):
    def speed(pressure_drop, gap, viscosity, density):
        return pressure_drop * gap**2 / (8 * viscosity * 0.1)

    outputs, laws = converged("channel", tmp_path)
    tree = stored(tmp_path)
    np.testing.assert_allclose(tree["outputs/speed"], speed(*tree["design/x"].values.T), rtol=0.005)
    found = [index["value"] for index in outputs["speed"]["total"].values()]
    np.testing.assert_allclose(found, totals(speed, laws), atol=0.005)


def built_fmu(folder):
    """Compile an FMU in which a force of 1 N pushes a body, so that its speed is time / mass."""
    library, source = folder / "body.so", ROOT / "tests/simulators/body_fmu.c"
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", library], check=True)
    with zipfile.ZipFile(folder / "model.fmu", "w") as fmu:
        fmu.write(library, "binaries/linux64/body.so")
        fmu.write(source.with_suffix(".xml"), "modelDescription.xml")


@needs("cc")
@pytest.mark.parametrize("as_function", [False, True])
def test_the_manuals_fmu_recipe_runs(tmp_path, own_programs, as_function):
    built_fmu(tmp_path)
    section = (ROOT / "docs/simulators.md").read_text().split("### An FMU")[1]
    text = section.split("```toml")[1].split("```")[0]
    if as_function:
        (tmp_path / "model.py").write_text(
            "import fmpy\ndef run(**x): return fmpy.simulate_fmu('model.fmu', start_values=x)"
        )
        text = re.sub(r"command = .*\ncopy = .*", 'function = "model.py:run"', text)
        text = re.sub(r"file = .*\ncolumn", "key", text)
    (tmp_path / "study.toml").write_text(text)
    (outcome,) = attempt(tmp_path / "study.toml", tmp_path, {"body.mass": 1.6})
    assert outcome.values, outcome.message
    np.testing.assert_allclose(outcome.values["speed"], np.linspace(0, 2, 21) / 1.6, atol=1e-9)
