"""Steps, variables, templates inside copied folders, and the files that a run leaves."""

import os

import numpy as np
import pandas as pd
import pytest
from helpers import TWO_INPUTS, attempt, cube, finish, manual, read_output, stored, write

from prefect_uq import InputError, Study
from prefect_uq.simulators.choose import open_simulator
from prefect_uq.store.outcome import RunFailed

POINT = {"a": 0.25, "b": 2}


def run(folder, simulator, files=(), inputs="", point=POINT):
    for name, data in dict(files).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        (folder / name).chmod(0o755)
    path = write(folder, study_toml=f"{TWO_INPUTS}{inputs}\n[simulator]\n{simulator}")
    return attempt(path, folder, point)[0]


def test_steps_run_in_turn_with_their_variables_and_their_words_stay_text(tmp_path):
    outcome = run(
        tmp_path,
        """steps = [["cp", "/bin/sh", "built"], ["./built", "-c", "echo $SCALE $HOME_TOO"],
                    ["echo", "$(touch pwned); {{ b }}"], ["./Allrun"]]
        env = { SCALE = "{{ 4 * a }}", HOME_TOO = 3, PATH = "/opt/bin:{{ environ.PATH }}" }
        copy = ["case/*"]
        outputs.y = { regex = '^(\\S+) 3' }""",
        {"case/Allrun": "#!/bin/sh\necho $PATH"},
    )
    printed = (tmp_path / "runs/000000/stdout.log").read_text().splitlines()
    assert outcome.values == {"y": 1}
    assert printed[1:] == ["$(touch pwned); 2", f"/opt/bin:{os.environ['PATH']}"]


def test_the_first_step_to_fail_ends_the_run_and_is_named(tmp_path):
    steps = 'steps = [["true"], ["sh", "-c", "exit 7"], ["touch", "late"]]\noutputs = ["y"]'
    assert run(tmp_path, steps).message.startswith("step 2 (sh) exited with status 7")
    assert not (tmp_path / "runs/000000/late").exists()


def test_templates_fill_their_own_places_in_a_copied_case(tmp_path):
    files = {
        "case/0/U.j2": "U {{ a }}\n",
        "case/1/U.j2": "U {{ b }}\n",
        "case/0/U": "U nominal\n",
        "case/top.j2": "top {{ a }}\n",
        "case/top": "top nominal\n",
        "decks/other.j2": "other {{ b }}\n",
    }
    simulator = """command = ["cat", "0/U", "1/U", "top", "other"]
        copy = ["case/*"]
        templates = ["case/**/*.j2", "decks/other.j2"]
        outputs.y = { regex = ' (\\S+)', dimension = "file" }"""
    assert run(tmp_path, simulator, files).values["y"].tolist() == [0.25, 2, 0.25, 2]
    assert not list((tmp_path / "runs").rglob("*.j2"))
    assert (tmp_path / "case/0/U").read_text() == "U nominal\n"


@pytest.mark.parametrize(
    ("before", "encoding"),
    [
        ("Träger\r\nmixed\nends\r", "cp1252"),
        ("水池 \x1a", "gbk"),
        ("\ufeffBOM é\r\n", "utf-8"),
        ("\ufeffwide é\r\n", "utf-16-be"),
        ("\x81\x8d\xff", "latin-1"),
    ],
)
def test_bytes_outside_the_placeholders_are_unchanged(tmp_path, before, encoding):
    template = before + "{% if a -%}\r\n{{ a }}{% endif %}\r\n"
    simulator = 'command = ["echo", "1"]\ntemplates = ["d.j2"]\noutputs.y.column = 1'
    run(tmp_path, simulator, {"d.j2": template.encode(encoding)})
    assert (tmp_path / "runs/000000/d").read_bytes() == f"{before}0.25\r\n".encode(encoding)


def test_names_with_dots_and_brackets_work_in_templates(tmp_path):
    names = ["a.mass", "body.v[1]"]
    outcome = run(
        tmp_path,
        """command = ["echo", "{{ a.mass }} {{ 2 * body.v[1] }} {{ a }} {{ inputs['a.mass'] }}"]
        outputs.y = { regex = '(\\S+)', dimension = "k" }""",
        inputs="".join(f'"{name}" = {{ distribution = "expon" }}\n' for name in names),
        point=POINT | dict(zip(names, (5, 6), strict=True)),
    )
    assert outcome.values["y"].tolist() == [5, 12, 0.25, 5]


@pytest.mark.parametrize(
    ("simulator", "words"),
    [
        ('command = ["true"]\nsteps = [["true"]]', "both command and steps"),
        ('steps = ["blockMesh", "simpleFoam"]', "list of commands"),
        ('steps = [["true"], ["no-such-solver"]]', "steps: the program 'no-such-solver'"),
        ('command = ["true"]\nenv = { PATH = "/opt:$PATH" }', "environ.PATH"),
        ('command = ["true"]\nenv = { "A;B" = "1" }', "no name for a variable"),
        ('command = ["true"]\nencoding = "cp9999"', "no encoding 'cp9999'"),
        ('command = ["true"]\ntemplates = ["mesh/*.tmpl"]', "there is no mesh/"),
        ('command = ["true"]\ntemplates = ["mesh/p.j2", "p.j2"]', "two files would be 'p'"),
        ('command = ["true"]\nlink = ["mesh"]\ntemplates = ["mesh/p.j2"]', "from link to copy"),
        ('command = ["true"]\nlink = ["mesh"]\ntemplates = { "mesh/q" = "p.j2" }', "linked"),
    ],
)
def test_a_set_up_that_cannot_work_is_refused(tmp_path, simulator, words):
    files = dict.fromkeys(["mesh/p.j2", "mesh/p", "p.j2"], "{{ a }}")
    with pytest.raises(InputError, match=words):
        run(tmp_path, f'outputs = ["y"]\n{simulator}', files)


@pytest.mark.parametrize("key", ["copy", "link"])
@pytest.mark.parametrize(("script", "is_fresh"), [("true", False), ("echo 1 7 > post/f", True)])
def test_an_old_result_that_is_never_rewritten_fails_the_run(tmp_path, key, script, is_fresh):
    (tmp_path / "post").mkdir()
    (tmp_path / "post/f").write_text("1 7\n")
    os.utime(tmp_path / "post/f", (0, 0))
    simulator = f"""command = ["sh", "-c", "{script}"]\n{key} = ["post"]
        outputs.y = {{ file = "post/f", column = 2, default = 0 }}"""
    outcome = run(tmp_path, simulator)
    assert outcome.values == ({"y": 7} if is_fresh else None)
    assert ("never rewritten" in outcome.message) != is_fresh


def test_an_edit_inside_a_copied_folder_is_noticed_during_a_campaign(tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case/mesh").write_text("coarse")
    simulator = '[simulator]\ncommand = ["true"]\ncopy = ["case"]\noutputs = ["y"]'
    study = Study.from_file(write(tmp_path, study_toml=TWO_INPUTS + simulator))
    with open_simulator(study, 1, tmp_path / "runs") as running:
        assert not running.has_changed()
        (tmp_path / "case/mesh").write_text("fine")
        assert running.has_changed()


def test_a_wildcard_passes_over_an_old_result(tmp_path):
    simulator = """command = ["sh", "-c", "mkdir post/20; echo 2 > post/20/u"]\ncopy = ["post"]
        outputs.y = { file = "post/*/u", column = 1, latest = true }"""
    assert run(tmp_path, simulator, {"post/500/u": "1\n"}).values == {"y": 2}


def test_several_matches_are_refused_unless_the_latest_is_wanted(tmp_path):
    for time in ("10", "9.5", "1e-05"):
        (tmp_path / time).mkdir()
        (tmp_path / time / "u").write_text(time)
    with pytest.raises(RunFailed, match=r"matches 3 files.*latest = true"):
        read_output(tmp_path, file="*/u", column=1)
    assert read_output(tmp_path, file="*/u", column=1, latest=True) == 10
    with pytest.raises(RunFailed, match="no such file"):
        read_output(tmp_path, file="*/v", column=1, default=0)


def test_check_lists_where_each_input_goes_and_warns_of_one_that_goes_nowhere(
    tmp_path, cli, caplog
):
    simulator = '[simulator]\ncommand = ["cat", "d"]\ntemplates = ["d.j2"]\noutputs.y.column = 1'
    write(
        tmp_path,
        study_toml=TWO_INPUTS + simulator,
        d_j2="{{ a }}{% for b in [] %}{{ b }}{% endfor %}",
    )
    assert "a      d\nb      only inputs.json\n" in cli("check", "study.toml")[1]
    assert "no template or argument uses b." in caplog.text


@pytest.mark.parametrize("convert", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize("peak", [{"peak": {"key": "x", "reduce": "sum"}}, {"time": {}}])
def test_a_function_may_return_a_table(tmp_path, convert, peak):
    def records(a, b):
        return convert(np.array([(0, a), (1, b)], dtype=[("time", float), ("x", float)]))

    study = Study(cube(), {"function": records, "outputs": {"x": {}} | peak})
    values = attempt(study, tmp_path, POINT)[0].values
    assert values["x"].tolist() == [0.25, 2]
    assert values[next(iter(peak))].tolist() == (2.25 if "peak" in peak else [0, 1])


@pytest.mark.parametrize(
    ("coordinates", "expected", "units"),
    [
        (
            {"start": 10, "stop": 1e3, "count": 3, "spacing": "log", "units": "Hz"},
            [10, 100, 1e3],
            "Hz",
        ),
        (
            {"start": "2020-06-01", "stop": "2020-06-02", "count": 3},
            np.array(["2020-06-01T00", "2020-06-01T12", "2020-06-02T00"], "datetime64[ns]"),
            None,
        ),
    ],
)
def test_coordinates_keep_their_units_and_dates(tmp_path, coordinates, expected, units):
    study = manual(outputs={"y": {"dimension": "along", "coordinates": coordinates}})
    result = finish(study, tmp_path, lambda a, b: np.outer(a + b, [1, 2, 3]))
    for along in (stored(tmp_path)["outputs/along"], result.to_xarray()["sensitivity/y/along"]):
        np.testing.assert_array_equal(along, expected)
        assert along.attrs.get("units") == units
    label = result.plot("distribution").axes[0].get_xlabel()
    assert label == ("along (Hz)" if units else "along")
