"""The commands that only read: another study than the stored one, and URLs in a file's place."""

import pytest
from helpers import TWO_INPUTS, finish, write

STUDY = f"""{TWO_INPUTS}c = {{ distribution = "constant", value = 1 }}
[surrogate]
method = "thin_plate"
[design]
size = 8
[stop]
max_runs = 8
[simulator]
function = "m.py:f"
outputs = ["y"]
"""


@pytest.mark.slow
def test_another_study_is_read_with_a_warning_and_the_folder_alone_without(tmp_path, cli):
    other = STUDY.replace("value = 1", "value = 2").replace("m.py:f", "m.py:g")
    study = write(tmp_path, s_toml=STUDY, t_toml=other, u_toml="[inputs", x_csv="a,b\n0.5,0.5\n")
    finish(study, None, lambda a, b, c: a + b)
    for command, *more in (
        ["status", "--json"],
        ["report"],
        ["export", "-o", "runs.csv"],
        ["export", "-o", "model.onnx"],
        ["predict", "x.csv"],
    ):
        status, out, error = cli(command, "s.toml", *more)
        assert status == 0 and "stored study" not in error
        assert cli(command, "s.uq", *more) == (0, out, error)
        *same, warning = cli(command, "t.toml", *more, "--dir", "s.uq")
        assert same == [0, out] and "t.toml differs from the campaign in s.uq" in warning
        assert 'simulator.function: was "m.py:f", is now "m.py:g"' in warning
        assert "inputs.c: was" in warning
    status, _, error = cli("status", "u.toml", "--dir", "s.uq")
    assert status == 0 and "stored study, which may differ" in error


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("export s.toml -o URL", "only a campaign can be at a URL"),
        ("ask s.toml -o URL", "only a campaign can be at a URL"),
        ("design s.toml -o URL", "only a campaign can be at a URL"),
        ("predict s.toml URL", "only a campaign can be at a URL"),
        ("tell s.toml URL", "only a campaign can be at a URL"),
        ("analyse URL --output y", "only a campaign can be at a URL"),
        ("init URL", "only a campaign can be at a URL"),
        ("run URL", "`STUDY --dir URL`"),
        ("status URL --dir s.uq", "`STUDY --dir URL`"),
    ],
)
def test_a_url_in_the_place_of_a_file_is_refused(tmp_path, cli, line, words):
    status, _, error = cli(*line.replace("URL", "s3://uqb/a.csv").split())
    assert status == 2 and error.startswith("s3://uqb/a.csv: ") and words in error
    status, _, error = cli(*line.replace("URL", "s3://me:secret@uqb/a.csv").split())
    assert status == 2 and "secret" not in error
    assert not list(tmp_path.iterdir())
