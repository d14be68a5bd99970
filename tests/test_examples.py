"""The examples run as they are, and agree with theory or with many direct runs."""

import runpy

import numpy as np
import pytest
from helpers import ROOT, holds, needs, stored, within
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
