import ctypes
import os
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from helpers import TWO_INPUTS, attempt, cube, write

from prefect_uq import InputError, Study
from prefect_uq.simulators.base import Job
from prefect_uq.simulators.choose import open_simulator


def study(function, **more):
    return Study(cube("a"), {"function": function, "outputs": ["y"], **more})


def test_each_kind_of_failure_costs_one_run(tmp_path):
    def model(a):
        print("solver says", a)
        if a == "raise":
            raise ValueError("mesh inverted")
        if a == "segfault":
            ctypes.string_at(0)
        if a == "exit":
            os._exit(3)
        if a == "hang":
            (tmp_path / "child").write_text(str(subprocess.Popen(["sleep", "600"]).pid))
            time.sleep(600)
        odd = {"nan": np.nan, "inf": [1, np.inf], "none": None, "name": {"z": 1}, "complex": 1j}
        return odd.get(a, os.getpid())

    reasons = {
        "raise": "ValueError: mesh inverted",
        "segfault": "SIGSEGV",
        "exit": "status 3",
        "hang": "timed out after 2 s",
        "nan": "has NaN",
        "inf": "has infinity",
        "none": "not a real number",
        "name": "missing output 'y'",
        "complex": "not a real number",
    }
    *failed, first, second = attempt(
        study(model, timeout=2), tmp_path, *({"a": a} for a in [*reasons, 1, 2])
    )
    for outcome, (kind, reason) in zip(failed, reasons.items(), strict=True):
        assert outcome.values is None
        assert reason in outcome.message
        assert f"solver says {kind}" in outcome.message
    assert first.values == second.values != {"y": os.getpid()}
    for pid in (int((tmp_path / "child").read_text()), int(first.values["y"])):
        assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == "zombie"


def test_blas_threads_are_shared_between_workers(tmp_path, monkeypatch):
    def threads(a):
        from threadpoolctl import threadpool_info

        return max(pool["num_threads"] for pool in threadpool_info())

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert attempt(study(threads), tmp_path, {"a": 0})[0].values["y"] <= max(1, os.cpu_count() // 2)


def test_vectorized_call_isolates_the_run_to_blame(tmp_path):
    def model(a):
        assert 5 not in a
        return np.outer(a, [1, 2])

    outcomes = []
    with open_simulator(study(model, vectorized=True), 1, tmp_path) as simulator:
        simulator.run_batch(
            [Job(k, 1, {"a": k}) for k in range(8)], lambda new: not outcomes.extend(new)
        )
    assert [o.values and o.values["y"][1] for o in outcomes] == [0, 2, 4, 6, 8, None, 12, 14]


@pytest.mark.parametrize(
    ("reference", "code", "expected"),
    [
        ("modle.py:f", "", "there is no file modle.py"),
        ("model.py:simulat", "def simulate(a, b): ...", "Did you mean 'simulate'"),
        ("model.py:f", "def f(a, c): ...", r"keyword arguments \(a, b\), but takes \(a, c\)"),
        ("model.py:f", "import nowhere", "No module named 'nowhere'(.|\n)*line 1"),
        ("model.py:f", "def f(:", "SyntaxError"),
        ("no.package:f", "", "No module named 'no'"),
    ],
)
def test_unusable_function_is_refused_before_any_run(tmp_path, reference, code, expected):
    path = write(
        tmp_path, study_toml=f'{TWO_INPUTS}[simulator]\nfunction = "{reference}"', model_py=code
    )
    with pytest.raises(InputError, match=f"study.toml: simulator.function: .*{expected}"):
        attempt(path, tmp_path)


def test_version_follows_the_model_and_the_modules_beside_it(tmp_path):
    model = "from physics import K\ndef f(a, b): return K"
    versions = []
    for code, k in ((model, 1), (model, 1), (model, 20), (model + " + 0", 20)):
        path = write(
            tmp_path,
            s_toml=f'{TWO_INPUTS}[simulator]\nfunction = "m.py:f"',
            m_py=code,
            physics_py=f"K = {k}",
        )
        (outcome,) = attempt(path, tmp_path, {"a": 0, "b": 0})
        assert outcome.values == {"y": k}
        versions.append(outcome.version)
    assert versions[0] == versions[1]
    assert len(set(versions)) == 3


def test_unnamed_output_does_not_take_an_inputs_name(tmp_path):
    (outcome,) = attempt(Study(cube("xy"), lambda x, y: x + y), tmp_path, {"x": 1, "y": 2})
    assert outcome.values == {"y_output": 3}


@pytest.mark.parametrize(("value", "expected"), [("1", 7), ("__import__('threading').Lock()", 3)])
def test_function_from_a_module_goes_whole_or_else_by_name(tmp_path, monkeypatch, value, expected):
    write(tmp_path, solver_py=f"K, HELD = 3, {value}\ndef f(a): return K if HELD else 0")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "solver", raising=False)
    import solver

    solver.K = 7
    assert attempt(study(solver.f), tmp_path, {"a": 0})[0].values == {"y": expected}


def test_each_call_has_its_own_log_and_no_nul_bytes(tmp_path):
    def model(a):
        print("solving at", a)
        return a

    outcomes = attempt(study(model), tmp_path, *({"a": a} for a in (1, 2, 3)))
    assert [outcome.log for outcome in outcomes] == [f"solving at {a}\n" for a in (1, 2, 3)]
