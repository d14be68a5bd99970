"""Dakota's drivers, checked against real Dakota where it has an opinion."""

import subprocess
import sys

import pytest
from helpers import attempt, dakota_results, finish, write

from prefect_uq import InputError, Study
from prefect_uq.campaign.loop import Loop
from prefect_uq.store.outcome import RunFailed
from prefect_uq.study.variable_order import variable_order

DRIVER = """
    #!/bin/sh
    cp $1 seen; ls *.msh > files
    printf '1.5 T[1]\\n2.5 mass\\n9 cost\\n' > $2
"""
DECK = """
environment tabular_data tabular_data_file 'table.dat'
method sampling samples 1 seed 1
variables
  continuous_design 1 initial_point 0.5 descriptors 'design'
  normal_uncertain 1 means 0 std_deviations 1 descriptors 'x'
  continuous_state 1 initial_state 2 descriptors 'g'
  discrete_state_set string 1 elements 'tin' descriptors 'metal'
interface fork analysis_drivers './driver.sh' analysis_components 'mesh a' 'fine' {format}
  work_directory named 'work' directory_save copy_files 'parts/*.msh' link_files 'driver.*'
responses response_functions 2 descriptors 'T[1]' 'mass' metadata 'cost' no_gradients no_hessians
"""
STUDY = """
[inputs]
x = { distribution = "normal", mean = 0, std = 1 }
metal = { distribution = "constant", value = "tin" }
g = { distribution = "constant", value = 2.0 }
design = { distribution = "constant", value = 0.5 }
[simulator]
command = ["./driver.sh"]
protocol = "dakota"
outputs = ["T[1]", "mass"]
copy = ["parts/*.msh"]
link = ["driver.*"]
[simulator.dakota]
variables = ["design", "x", "g", "metal"]
analysis_components = ["mesh a", "fine"]
metadata = ["cost"]
"""


def words(path):
    def value(word):
        try:
            return float(word)
        except ValueError:
            # With a work directory, Dakota names the driver by its full path.
            return word.replace(f"{path.parent.parent}/", "")

    return [[value(word) for word in line.split()] for line in path.read_text().splitlines()]


@pytest.mark.parametrize("kind", ["standard", "aprepro"])
def test_the_driver_sees_what_real_dakota_gives_it(tmp_path, kind):
    pytest.importorskip("dakota")
    (tmp_path / "parts").mkdir()
    write(tmp_path / "parts", a_msh="", b_msh="", c_txt="")
    path = write(tmp_path, study_toml=f'{STUDY}format = "{kind}"', driver_sh=DRIVER)
    code = "import dakota.environment as d; d.study(callbacks={{}}, input_string={!r}).execute()"
    deck = DECK.format(format="aprepro" * (kind == "aprepro"))
    subprocess.run(
        [sys.executable, "-c", code.format(deck)], cwd=tmp_path, check=True, capture_output=True
    )
    theirs, ours = tmp_path / "work", tmp_path / "runs/000000"
    x = next(word for word in words(theirs / "seen")[2] if isinstance(word, float))
    (outcome,) = attempt(path, tmp_path, {"x": x, "metal": "tin", "g": 2.0, "design": 0.5})
    assert list(outcome.values.values()) == words(tmp_path / "table.dat")[1][-2:] == [1.5, 2.5]
    assert words(ours / "seen") == words(theirs / "seen")
    assert words(ours / "files") == words(theirs / "files") == [["a.msh"], ["b.msh"]]


@pytest.mark.parametrize(
    "text",
    [
        "200 stress\n1 mass",
        "200 Stress 7 volume 1 MASS",
        "1 f1\n200 f2",
        "1 mass 200 stress [ 1 2 ] [[ 1 0\n 0 1 ]] 5 cost",
        "1\n200\n5",
    ],
)
def test_labels_that_name_the_outputs_are_followed(text):
    assert dakota_results(text, {"mass": None, "stress": None}, 1) == {"mass": 1, "stress": 200}


def test_a_fields_labels_may_have_brackets():
    found = dakota_results("9 peak 2 T[2] 1 T[1]", {"T": (2,), "peak": None})
    assert (found["T"].tolist(), found["peak"]) == ([1, 2], 9)


def test_one_label_out_of_place_is_an_error():
    with pytest.raises(RunFailed, match="in another order"):
        dakota_results("200 stress\n1", {"mass": None, "stress": None})


def test_a_stored_campaign_keeps_its_order(tmp_path, cli):
    text = STUDY.split("copy =")[0].replace("value = 2.0", "value = 2")
    path = write(tmp_path, study_toml=text, driver_sh=DRIVER)
    assert "in this order: x, design, g, metal." in cli("check", path)[1]
    finish(Study.from_file(path), None, lambda x, **others: {"T[1]": x, "mass": x})
    write(tmp_path, study_toml=text.replace("value = 2", "value = 2.0"))
    assert variable_order(Study.from_file(path)) == ["x", "g", "design", "metal"]
    assert variable_order(Loop(path).study) == ["x", "design", "g", "metal"]


def test_an_order_must_name_every_input(tmp_path):
    with pytest.raises(InputError, match="must list every input once, but differs in 'g'"):
        Study.from_file(write(tmp_path, study_toml=STUDY.replace('"g", ', "")))
