"""`revise` and `cancel` find the commands that a dead coordinator left."""

import pandas as pd
import pytest
from helpers import TWO_INPUTS, lines, wait_for, write

from prefect_uq.campaign.session import open_session
from prefect_uq.simulators import run_record

SCRIPT = """
    #!/bin/sh
    echo $1 >> ../../../calls
    while [ ! -e ../../../go ]; do sleep 0.05; done
    echo "{\\"y\\": $1}" > outputs.json
"""
STUDY = f"""{TWO_INPUTS}
[design]
size = 8
[simulator]
command = ["./s.sh", "{{{{ a }}}}"]
outputs = ["y"]
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "edit"),
    [(STUDY, ("high = 1", "high = 2")), (STUDY.replace('["y"]', '["yy"]'), ('"yy"', '"y"'))],
    ids=["an input", "a mistyped output"],
)
def test_revise_refuses_while_they_run_and_then_collects_them(tmp_path, cli, study, edit):
    path, started = write(tmp_path, study_toml=study, s_sh=SCRIPT), []
    with open_session(path, None, 2, False) as session:
        session.loop.design()
        simulator = session.simulator
        for job in session.jobs([0, 1]):
            (folder := simulator.folder(job.sample, 1)).mkdir(parents=True)
            arguments = simulator.stage(job, folder).arguments
            started.append(run_record.start(folder, arguments, simulator.identity(job), 60, None))
    try:
        wait_for(lambda: len(lines(tmp_path / "calls")) == 2)
        path.write_text(study.replace(*edit))
        status, _, error = cli("revise", path)
        assert status == 2 and "2 commands still queued or running" in error
    finally:
        (tmp_path / "go").touch()
        for process in started:
            process.wait()
    assert "2 finished runs carry over" in cli("revise", path, "--dry-run")[1]
    assert "Not yet stored: 2 finished runs" in cli("cancel", path)[1]
    assert "2 finished runs carry over" in cli("revise", path)[1]
    assert "Not yet stored" not in cli("cancel", path)[1]
    cli("export", path, "-o", "runs.csv")
    runs = pd.read_csv(tmp_path / "runs.csv")
    assert len(runs) == 2 and runs.y.tolist() == runs.a.tolist()
