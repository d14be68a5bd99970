import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import TWO_INPUTS, contents, finish, stored, write

from prefect_uq import Study

MANUAL = f'{TWO_INPUTS}[simulator]\noutputs = ["y"]\n'
WATCH_IMPORTS = """
import sys
from prefect_uq.cli import call
status = call(sys.argv[1:])
assert not {"prefect", "numba", "matplotlib"} & set(sys.modules)
sys.exit(status)
"""


@pytest.mark.slow
def test_help_status_and_refusals_do_not_import_prefect(tmp_path):
    path = write(
        tmp_path,
        study_toml=MANUAL,
        bad_toml=f'{TWO_INPUTS}[simulator]\nfunction = "m.py:g"',
        m_py="",
    )
    finish(Study.from_file(path), None, lambda a, b: a + b)
    for arguments, status in ((["--help"], 0), (["status", path], 0), (["run", "bad.toml"], 2)):
        done = subprocess.run(
            [sys.executable, "-c", WATCH_IMPORTS, *arguments], cwd=tmp_path, capture_output=True
        )
        assert (done.returncode, b"Traceback" in done.stderr) == (status, False)
    assert not (tmp_path / "bad.uq").exists()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("runn study.toml", "runn"),
        ("run", "requires an argument"),
        ("run missing.toml", "no such file"),
        ("run study.toml", "no function or command"),
        ("run study.toml --workers 0", "workers must be"),
        ("status study.toml", "no campaign yet"),
        ("retry study.toml", "no campaign yet"),
        ("export study.toml -o runs.xlsx", "names no format"),
        ("ask study.toml -o study.toml", "is the study itself"),
        ("design study.toml -n 30", "24"),
        ("init study", "exists already"),
    ],
)
def test_bad_usage_exits_2_and_changes_nothing(tmp_path, cli, arguments, expected):
    write(tmp_path, study_toml=MANUAL)
    before = contents(tmp_path)
    status, out, error = cli(*arguments.split())
    assert (status, out, contents(tmp_path)) == (2, "", before)
    assert expected in error


def test_init_runs_as_it_is_and_a_second_run_calls_nothing(tmp_path, cli, server):
    assert cli("init", "beam")[0] == 0
    status, out, _ = cli("check", "beam.toml")
    assert (status, "deflection = 0.003" in out) == (0, True)
    status, out, error = cli("run", "beam.toml")
    assert (status, "deflection depends most on load" in out, "32 done" in error) == (0, True, True)
    runs = stored(tmp_path / "beam.uq")["runs"]
    assert cli("run", "beam.toml")[:2] == (0, out)
    assert stored(tmp_path / "beam.uq")["runs"].equals(runs)


def test_init_from_a_salib_file(tmp_path, cli):
    write(tmp_path, p_txt="# name low high\nx1 0 2 pair unif\nflow-rate 5 1 pair norm\nx3 1 3 NA\n")
    assert cli("init", "--salib", "p.txt")[0] == 0
    assert Study.from_file("study.toml").sensitivity.groups == {"pair": ["x1", "flow-rate"]}
    assert "y = 8\n" in cli("check", "study.toml")[1]


def test_check_shows_why_a_run_fails(tmp_path, cli):
    write(
        tmp_path,
        study_toml=MANUAL + 'function = "m.py:f"',
        m_py="def f(a, b):\n    return 1 / (a - b)",
    )
    status, _, error = cli("check", "study.toml")
    assert (status, "ZeroDivisionError" in error, 'm.py", line 2' in error) == (1, True, True)


def test_ask_tell_retry_and_export(tmp_path, cli):
    outputs = 'outputs.y = {}\noutputs.v = { dimension = "t", coordinates = [0.5, 1] }'
    inputs = '"=k/m²" = { distribution = "categorical", values = ["@a", "b c"] }\n'
    write(tmp_path, study_toml=f"{TWO_INPUTS}{inputs}[simulator]\n{outputs}")
    assert cli("ask", "study.toml", "-o", "p.csv")[0] == 0
    table = pd.read_csv("p.csv")
    assert list(table) == ["sample", "a", "b", "'=k/m²"]
    assert set(table["'=k/m²"]) == {"'@a", "b c"}
    table = table.assign(**{"Y": table.a + table.b, "v[1]": 2 * table.b, "v[0]": table.a})
    table.assign(Y=table.Y.mask(table.index == 7)).to_csv(
        "p.csv", sep=";", decimal=",", encoding="utf-16", index=False
    )
    assert "not recorded yet" in cli("ask", "study.toml", "-o", "p.csv")[2]
    assert "31 new results" in cli("tell", "study.toml", "p.csv")[1]
    assert "0 new results" in cli("tell", "study.toml", "p.csv")[1]
    assert cli("retry", "study.toml", 99)[0] == 2
    assert "sample 7" in cli("retry", "study.toml")[1]
    assert cli("ask", "study.toml")[1].splitlines()[1].startswith("7,")
    table.to_csv("p.csv", index=False)
    assert "Converged" in cli("tell", "study.toml", "p.csv")[1]
    summary = json.loads(cli("status", "study.toml", "--json")[1])
    assert summary["outputs"]["v"]["first"]["b"]["value"] == pytest.approx(0.8, abs=0.005)

    for name in ("e.csv", "e.nc", "e.dat"):
        assert cli("export", "study.toml", "-o", name)[0] == 0
    np.testing.assert_allclose(pd.read_csv("e.csv")["v[1]"], 2 * table.b, rtol=1e-14)
    np.testing.assert_array_equal(xr.load_dataset("e.nc")["v"].sel(t=1), 2 * table.b)
    dakota = pd.read_csv("e.dat", sep=r"\s+")
    assert list(dakota)[:4] == ["%eval_id", "interface", "a", "b"]
    np.testing.assert_allclose(dakota["y"], table.Y)
    assert cli("import", "study.toml", "e.csv", "--dir", "other.uq")[1] == "Imported 32 runs.\n"
    assert cli("import", "study.toml", "e.dat", "--dir", "third.uq")[1] == "Imported 32 runs.\n"


def test_design_is_the_campaigns_and_runs_nothing(tmp_path, cli):
    write(tmp_path, study_toml=MANUAL)
    written = cli("design", "study.toml")[1]
    status, table, _ = cli("design", "study.toml", "--compare", "-n", 16)
    assert (status, "boslhs" in table, "phi_10" in table) == (0, True, True)
    assert (
        len(cli("design", "study.toml", "--method", "full_factorial", "-n", 9)[1].splitlines())
        == 10
    )
    assert not (tmp_path / "study.uq").exists()
    assert written == cli("ask", "study.toml")[1]


def test_suggested_subspaces_make_a_valid_study(tmp_path, cli):
    study = MANUAL.replace(
        "[simulator]", 'c = { distribution = "uniform", low = 0, high = 1 }\n[simulator]'
    )
    finish(
        Study.from_file(write(tmp_path, study_toml=study)),
        None,
        lambda a, b, c: (a - 0.5) * c + b / 4,
    )
    suggestion = cli("design", "study.toml", "--suggest")[1]
    assert 'subspaces = [["a", "c"]]' in suggestion
    write(tmp_path, next_toml=study + suggestion)
    assert cli("design", "next.toml")[0] == 0
