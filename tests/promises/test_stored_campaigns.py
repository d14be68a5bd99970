"""Campaigns that releases stored open whole, and go on without repeating a run."""

import json
from zlib import crc32

import numpy as np
import pytest
from helpers import RELEASED_CAMPAIGNS, contents, finish, lines, stored, unpack, within
from scipy import stats

from prefect_uq import Campaign, revise

SAVED = [path.stem for path in sorted(RELEASED_CAMPAIGNS.glob("*.zip"))]
WITH_A_MODEL = [name for name in SAVED if not name.endswith("mixed")]
TABLES = ("", "saltelli/", "imported/", "extra/", "carried/", "aimed/")
DONE = 2
# The probability that |a - 0.3| + a * b exceeds 2, for a uniform a and b ~ N(1, 0.2).
ABOVE_2 = stats.uniform.expect(lambda a: stats.norm.sf((2 - abs(a - 0.3)) / a, 1, 0.2), lb=0.3)


def assert_includes(found, released):
    """Later releases may add keys."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_includes(found[key], value)
    else:
        assert found == released


def journalled(folder):
    records = [line.split(" ", 1) for line in lines(folder / "journal")[1:]]
    assert all(int(checksum, 16) == crc32(record.encode()) for checksum, record in records)
    return [json.loads(record) for _, record in records]


def assert_keeps_every_run(before, journal, after):
    """Compare what plain xarray and the journal's documented lines hold."""
    for table in (table for table in TABLES if not table or table[:-1] in before.children):
        design = before[f"{table}design"].to_dataset().drop_vars("rank", errors="ignore")
        assert after[f"{table}design"].to_dataset()[list(design)].sel(design.coords).equals(design)
        finished = before[f"{table}runs/sample"][before[f"{table}runs/status"] >= DONE]
        for group in ("runs", "outputs"):
            old = before[table + group].to_dataset().sel(sample=finished)
            for name, values in old.items():
                assert after[f"{table}{group}/{name}"].sel(sample=finished).equals(values)
    for record in journal:
        table = TABLES[record["sample"] % 100_000_000 // 10_000_000]
        for name, value in record["values"].items():
            found = after[f"{table}outputs/{name}"].sel(sample=record["sample"])
            np.testing.assert_array_equal(found, value)


@pytest.mark.parametrize("name", WITH_A_MODEL)
@pytest.mark.slow
def test_reading_gives_the_released_results_and_changes_nothing(tmp_path, cli, name):
    folder = unpack(name, tmp_path)
    before, released = contents(folder), json.loads((tmp_path / "status.json").read_text())
    # One warning has been reworded, since "passed" could be read as a success.
    released["warnings"] = [w.replace("has passed", "has violated") for w in released["warnings"]]
    assert_includes(json.loads(cli("status", "study.toml", "--json")[1]), released)
    assert_includes(Campaign("study.toml").result().summary(), released)
    for command in ("status", "report", "export -o runs.csv", "design --suggest"):
        assert cli(command.split()[0], "study.toml", *command.split()[1:])[0] == 0
    assert len(lines(tmp_path / "runs.csv")) == 1 + sum(
        released["runs"][kind] for kind in ("done", "failed")
    )
    after = contents(folder)
    assert set(after) - set(before) <= {folder / "report.html", folder / "lock"}
    assert {path: after[path] for path in before} == before


@pytest.mark.parametrize("name", SAVED)
def test_writing_keeps_every_stored_value(tmp_path, name):
    folder = unpack(name, tmp_path)
    before, journal = stored(folder), journalled(folder)
    assert Campaign(tmp_path / "study.toml").retry([]) == []
    after = stored(folder)
    assert_includes(after.attrs, before.attrs | {"format_version": after.attrs["format_version"]})
    assert journalled(folder) in ([], journal)
    assert_keeps_every_run(before, [] if journalled(folder) else journal, after)
    results = ("convergence", "sensitivity", "probabilities", "surrogates", "revisions")
    for path, group in before.subtree_with_keys:
        if path.startswith(results) or path.endswith("design"):
            assert after[path].to_dataset().identical(group.to_dataset())


@pytest.mark.parametrize(
    ("name", "new_runs", "state"),
    [
        ("format-1-ended", 0, "converged"),
        ("format-1-direct", 0, "budget_exhausted"),
        ("format-1-interrupted", 14, "converged"),
        # Six were pending, and one of them has its result in its folder.
        ("format-1-commands", 5, "budget_exhausted"),
        ("format-2-aimed", 0, "converged"),
        ("format-2-noisy", 0, "budget_exhausted"),
        ("format-2-revised", 0, "converged"),
        ("format-2-unreached", 0, "stalled"),
    ],
)
@pytest.mark.slow
def test_run_resumes_without_repeating_a_run(tmp_path, cli, server, name, new_runs, state):
    folder = unpack(name, tmp_path)
    before, journal = stored(folder), journalled(folder)
    summary = json.loads(cli("run", "study.toml", "--json")[1])
    assert (summary["state"], summary["runs"]["pending"]) == (state, 0)
    assert len(set(lines(tmp_path / "calls"))) == len(lines(tmp_path / "calls")) == new_runs
    assert not any("versions" in warning for warning in summary["warnings"])
    assert_keeps_every_run(before, journal, stored(folder))


@pytest.mark.parametrize(
    ("name", "old", "new", "runs"),
    [
        ("format-1-ended", "index_error = 0.003", "index_error = 1e-6\nmax_runs = 48", 8),
        ("format-1-direct", "max_runs = 96", "max_runs = 128", 32),
    ],
)
@pytest.mark.slow
def test_an_ended_campaign_can_go_further(tmp_path, name, old, new, runs):
    folder, study, calls = unpack(name, tmp_path), tmp_path / "study.toml", []
    before = stored(folder)
    study.write_text(study.read_text().replace(old, new))
    finish(study, None, lambda a, b: calls.extend(a) or model(a, b))
    assert len(calls) == runs
    assert_keeps_every_run(before, [], stored(folder))


def model(a, b):
    return np.abs(a - 0.3) + a * b


@pytest.mark.slow
def test_a_campaign_killed_among_its_aimed_runs_converges_on_the_truth(tmp_path, cli, server):
    folder = unpack("format-2-aiming", tmp_path)
    before, journal = stored(folder), journalled(folder)
    summary = json.loads(cli("run", "study.toml", "--json")[1])
    assert summary["state"] == "converged"
    assert summary["probabilities"]["high"]["value"] == pytest.approx(ABOVE_2, rel=0.1)
    assert len(set(lines(tmp_path / "calls"))) == summary["runs"]["done"] - 9
    assert len(lines(tmp_path / "calls")) == summary["runs"]["done"] - 9
    assert_keeps_every_run(before, journal, stored(folder))


def test_a_stalled_campaign_still_says_why(tmp_path, cli):
    unpack("format-2-unreached", tmp_path)
    assert "even far out in the inputs' tails" in cli("status", "study.toml")[1]


@pytest.mark.slow
def test_a_noisy_campaign_goes_on_with_new_seeds(tmp_path):
    folder, study = unpack("format-2-noisy", tmp_path), tmp_path / "study.toml"
    before = stored(folder)
    study.write_text(study.read_text().replace("max_runs = 40", "max_runs = 60"))
    noise = np.random.default_rng(0)
    result = finish(study, None, lambda a, b, rng: a + b + noise.normal(0, 0.1, len(a)))
    after = stored(folder)
    assert_keeps_every_run(before, [], after)
    seeds = np.r_[after["design/seed_1"], after["extra/design/seed_1"]]
    assert len(set(seeds)) == len(seeds) >= result.summary()["runs"]["done"] > 40
    assert within(result.summary()["outputs"]["y"]["noise"], 0.01 / (1 / 12 + 0.04 + 0.01))


@pytest.mark.slow
def test_a_revised_campaign_can_return_to_its_first_study(tmp_path):
    folder, study = unpack("format-2-revised", tmp_path), tmp_path / "study.toml"
    first = stored(folder)["revisions/0"]
    study.write_text(study.read_text().replace("high = 1.5,", "high = 1,"))
    revise(study)
    assert Campaign(study).ask().empty
    for group in ("design", "outputs", "sensitivity/y"):
        assert stored(folder)[group].to_dataset().identical(first[group].to_dataset())


@pytest.mark.slow
def test_mixed_campaign_resumes_through_ask_and_tell(tmp_path):
    """It has an imported, a failed and mixed runs, and one result still in the journal."""
    folder, study = unpack("format-1-mixed", tmp_path), tmp_path / "study.toml"
    before, journal = stored(folder), journalled(folder)
    assert Campaign(study).result().summary()["runs"] == {"done": 33, "failed": 1, "pending": 15}
    summary = finish(study, None, lambda a, b: {"y": a + b, "v": np.c_[a, b]}).summary()
    assert summary["runs"] == {"done": 48, "failed": 1, "pending": 0}
    after = stored(folder)
    assert_keeps_every_run(before, journal, after)
    for table in TABLES[:3]:
        assert after[f"{table}design"].equals(before[f"{table}design"])
        done = after[f"{table}runs/status"].values == DONE
        np.testing.assert_array_equal(
            after[f"{table}outputs/v"][done], after[f"{table}design/x"][done]
        )
