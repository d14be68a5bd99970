"""Why a job ended, in cases that need accounting, several nodes or a controller that forgets."""

import pytest
from helpers import write

from prefect_uq.simulators.run_record import RunRecord
from prefect_uq.simulators.slurm_messages import Ending
from prefect_uq.slurm.accounting import Accounting
from prefect_uq.slurm.endings import ending

EXITED_WELL = RunRecord(job="uq-0", began=1, finished=2, exit=0)
STEP = "slurmstepd: error: *** STEP 41.0 ON n1 CANCELLED AT 2026-01-05T10:00:00"


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("stderr.log", "", Ending.FINISHED),
        ("stderr.log", f"{STEP} ***", Ending.SIGNALLED),
        ("stderr.log", f"{STEP} ***\n" + "saving\n" * 400_000, Ending.SIGNALLED),
        ("stdout.log", f"{STEP} DUE TO PREEMPTION ***", Ending.PREEMPTED),
        ("solver.out", f"{STEP} DUE TO TIME LIMIT ***", Ending.OUT_OF_TIME),
        ("copied.out", f"{STEP.replace('41', '410')} DUE TO TIME LIMIT ***", Ending.FINISHED),
        ("slurm.log", "error: Detected 1 oom_kill event in StepId=41.batch.", Ending.OUT_OF_MEMORY),
        ("stderr.log", "srun: error: Node failure on n2", Ending.NODE_FAILED),
        ("stderr.log", f"MPI_ABORT was invoked on rank 3\n{STEP} ***", Ending.FINISHED),
        ("stdout.log", "error: cache exceeded memory limit, using the disk", Ending.FINISHED),
    ],
    ids=range(10),
)
def test_the_files_alone_tell(tmp_path, name, text, expected):
    (tmp_path / name).write_text(text + "\n")
    assert ending(tmp_path, EXITED_WELL, "41", {}) == expected


@pytest.mark.parametrize(
    "state", ["TIMEOUT", "OUT_OF_MEMORY", "PREEMPTED", "NODE_FAIL", "CANCELLED"]
)
@pytest.mark.parametrize("part", ["", "0"], ids=["job", "step"])
def test_exit_status_0_does_not_outweigh_a_state(tmp_path, state, part):
    assert ending(tmp_path, EXITED_WELL, "41", {"": "COMPLETED", part: state}) != Ending.FINISHED


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        (
            "41|COMPLETED|uq-0\n41.batch|COMPLETED|batch\n41.0|CANCELLED by 0|solve",
            Ending.SIGNALLED,
        ),
        ("41|COMPLETED|uq-0\n41.extern|CANCELLED|extern\n41.0|CANCELLED|orted", Ending.FINISHED),
        ("41|TIMEOUT|an older job with this id", Ending.FINISHED),
    ],
)
def test_the_accounting_is_heard(tmp_path, monkeypatch, printed, expected):
    write(tmp_path, sacct_sh=f"#!/bin/sh\necho '{printed}'").rename(tmp_path / "sacct")
    monkeypatch.setenv("PATH", str(tmp_path))
    states = Accounting("", lambda seconds=0: None).states("41", "uq-0")
    assert ending(tmp_path, EXITED_WELL, "41", states) == expected


def test_a_site_without_accounting_is_asked_once(tmp_path, monkeypatch):
    script = f"#!/bin/sh\necho >> {tmp_path}/asked; echo 'storage is disabled' >&2; exit 1"
    write(tmp_path, sacct_sh=script).rename(tmp_path / "sacct")
    monkeypatch.setenv("PATH", str(tmp_path))
    accounting = Accounting("", lambda seconds=0: None)
    assert [accounting.states(job, "uq-0") for job in ("41", "42")] == [{}, {}]
    assert (tmp_path / "asked").read_text() == "\n"
