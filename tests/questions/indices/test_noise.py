import numpy as np
import pandas as pd
import pytest
from helpers import (
    TWO_INPUTS,
    cube,
    finish,
    holds,
    ishigami,
    manual,
    stop_reason,
    stored,
    within,
    write,
)
from scipy import special, stats

from prefect_uq import Campaign, InputError, run_campaign
from prefect_uq.study.seeds import run_seeds

SEED = {"rng": {"distribution": "seed"}}
DOUBLING = {"groups_per_step": "double"}
CHAOS = {"method": "polynomial_chaos"}


def uniform(rng):
    return np.array([np.random.default_rng(seed).random() for seed in rng])


def noisy_plane(a, b, rng):
    return a + 2 * b + 0.4 * special.ndtri(uniform(rng))


PLANE = np.array([1, 4, 12 * 0.16]) / (5 + 12 * 0.16)


def repeats(folder):
    tree = stored(folder)
    return tree["extra/design/purpose"].values.tolist() if "extra" in tree.children else []


def test_seeds_are_distinct_and_look_random():
    samples = np.r_[0:100_000, 30_000_000:30_100_000]
    seeds = run_seeds(1, samples, 2)
    assert (seeds.min() > 0, seeds.max() < 2**31) == (True, True)
    assert len(np.unique(seeds[:, 0])) == len(samples)
    assert stats.kstest(np.diff(seeds[:, 0]) % 2**31 / 2**31, "uniform").pvalue > 0.001
    assert abs(np.corrcoef(seeds.T)[0, 1]) < 0.01


@pytest.mark.slow
def test_declared_noise_gets_its_share_and_the_indices_converge(tmp_path):
    inputs = {name: stats.uniform(-np.pi, 2 * np.pi) for name in ("x1", "x2")} | SEED
    study = manual(inputs, design=DOUBLING, surrogate=CHAOS, stop={"max_runs": 1024})
    result = finish(
        study, tmp_path, lambda x1, x2, rng: ishigami(x1, x2, np.pi * (2 * uniform(rng) - 1))
    )
    summary, output = result.summary(), result.summary()["outputs"]["y"]
    assert (summary["state"], list(output["total"])) == ("converged", ["x1", "x2"])
    assert output["index_error"] <= 0.05
    assert within(output["noise"], 0.2437)
    assert holds(output, "first", [0.3139, 0.4424])
    assert holds(output, "total", [0.3139, 0.4424])
    assert within(output["intervals"]["std"], 3.7208)
    assert "Noise, which remains" in repr(result)
    tree = stored(tmp_path)
    parents = tree["extra/design/parent"].values
    np.testing.assert_array_equal(tree["extra/design/x"], tree["design/x"].values[parents])
    seeds = np.r_[tree["design/seed_1"], tree["extra/design/seed_1"]]
    assert len(set(seeds)) == len(seeds)


def test_repeats_fit_inside_the_budget(tmp_path):
    study = manual(cube() | SEED, design={"size": 160}, surrogate=CHAOS, stop={"max_runs": 160})
    summary = finish(study, tmp_path, noisy_plane).summary()
    assert (summary["runs"]["done"], repeats(tmp_path)) == (160, ["repeat"] * 32)
    assert within(summary["outputs"]["y"]["noise"], PLANE[2])


def test_a_fine_pattern_is_not_taken_for_the_declared_noise(tmp_path):
    def model(a, b, rng):
        return a + 0.5 * np.sin(1e4 * b) + 0.05 * special.ndtri(uniform(rng))

    study = manual(cube() | SEED, design={"size": 128}, surrogate=CHAOS, stop={"max_runs": 160})
    output = finish(study, tmp_path, model).summary()["outputs"]["y"]
    parts = np.array([1 / 12, 1 / 8, 0.05**2])
    assert output["noise"]["high"] < 0.1
    assert within(output["noise"], parts[2] / parts.sum())
    assert holds(output, "total", parts[:2] / parts.sum())


def test_a_seed_that_changes_nothing_is_no_noise(tmp_path):
    result = finish(manual(cube() | SEED), tmp_path, lambda a, b, rng: a + 2 * b)
    assert result.summary()["outputs"]["y"]["noise"] == {"value": 0, "low": 0, "high": 0}
    assert "oise" not in repr(result)


@pytest.mark.slow
def test_undeclared_noise_is_found_by_repeats(tmp_path):
    rng = np.random.default_rng(1)

    def model(a, b):
        return a + 2 * b + rng.normal(0, 0.4, len(a))

    stop = {"index_error": 0.05, "max_runs": 1024}
    summary = finish(manual(design=DOUBLING, surrogate=CHAOS, stop=stop), tmp_path, model).summary()
    assert summary["state"] == "converged"
    assert repeats(tmp_path)[:5] == ["noise_test"] * 4 + ["repeat"]
    assert within(summary["outputs"]["y"]["noise"], PLANE[2])
    assert holds(summary["outputs"]["y"], "total", PLANE[:2])


def test_noise_above_the_cv_target_stalls_and_says_what_to_set(tmp_path):
    rng = np.random.default_rng(1)
    study = manual(design=DOUBLING, surrogate=CHAOS, stop={"max_runs": 4096})
    result = finish(study, tmp_path, lambda a, b: a + 2 * b + rng.normal(0, 0.15, len(a)))
    summary, noise = result.summary(), 0.15**2 / (5 / 12 + 0.15**2)
    assert stop_reason(tmp_path) == ("stalled", "noise")
    assert summary["runs"]["done"] <= 512
    assert summary["outputs"]["y"]["cv_error"] == pytest.approx(noise**0.5, 0.2)
    assert holds(summary["outputs"]["y"], "first", np.array([0.2, 0.8]) * (1 - noise))
    assert "noise keeps cv_error above its target" in repr(result)


def test_roughness_is_not_called_noise(tmp_path):
    study = manual(design=DOUBLING, surrogate=CHAOS, stop={"max_runs": 1024})
    result = finish(study, tmp_path, lambda a, b: a + np.sin(1e5 * b))
    assert stop_reason(tmp_path) == ("stalled", "error_plateau")
    assert repeats(tmp_path) == ["noise_test"] * 4
    assert result.summary()["outputs"]["y"]["noise"] is None
    assert "nois" not in repr(result).lower()
    assert holds(result.summary()["outputs"]["y"], "total", [1 / 7, 6 / 7])


@pytest.mark.slow
def test_smooth_simulator_pays_for_no_repeats(tmp_path):
    study = manual(cube("abc"), design=DOUBLING, stop={"cv_error": 1e-9, "max_runs": 160})
    finish(study, tmp_path, lambda a, b, c: np.sin(5 * a * b) / (1 + c))
    assert repeats(tmp_path) == []


def test_direct_method_takes_the_noise_out_of_the_totals(tmp_path):
    tables = {"sensitivity": {"method": "direct"}, "design": {"size": 2048}}
    study = manual(cube() | SEED, stop={"max_runs": 5120}, **tables)
    output = finish(study, tmp_path, noisy_plane).summary()["outputs"]["y"]
    assert output["index_error"] < 0.1
    assert within(output["noise"], PLANE[2])
    assert holds(output, "first", PLANE[:2])
    assert holds(output, "total", PLANE[:2])


@pytest.mark.slow
def test_seed_reaches_the_simulator_and_the_tables_as_an_integer(tmp_path, cli, server):
    tables = '[stop]\nmax_runs = 20\n[simulator]\nfunction = "m.py:f"\noutputs = ["y", "seen"]'
    model = "def f(a, b, rng): return {'y': a + rng % 3, 'seen': rng * (type(rng) is int)}"
    path = write(
        tmp_path, study_toml=f'{TWO_INPUTS}rng = {{ distribution = "seed" }}\n{tables}', m_py=model
    )
    asked = Campaign(path).ask()
    assert (asked["rng"].dtype.kind, len(asked)) == ("i", 20)
    assert cli("check", path)[0] == 0
    assert cli("design", path, "-n", 16)[1].splitlines() == cli("ask", path)[1].splitlines()[:17]
    run_campaign(path)
    assert cli("export", path, "-o", "runs.csv")[0] == 0
    runs = pd.read_csv("runs.csv")
    assert runs["rng"].tolist() == runs["seen"].tolist() == asked["rng"].tolist()
    # Repeats of a point are distinct runs here, and only a second import adds nothing.
    for expected in ("Imported 20 runs", "Imported 0 runs"):
        assert expected in cli("import", path, "runs.csv", "--dir", "other.uq")[1]


def test_seed_is_no_uncertain_input():
    with pytest.raises(InputError, match=r"inputs\.rng: seed takes no parameters"):
        manual(cube() | {"rng": {"distribution": "seed", "low": 0}})
    with pytest.raises(InputError, match="has no uncertain input"):
        manual(SEED)
    with pytest.raises(InputError, match="'rng' is not an uncertain input"):
        manual(cube() | SEED, sensitivity={"groups": {"g": ["a", "rng"]}})
