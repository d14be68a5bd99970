import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import TWO_INPUTS, attempt, dakota_results, read_output, survivors, wait_for, write

from prefect_uq import InputError, Study
from prefect_uq.store.outcome import RunFailed

POINT = {"a": 0.1 + 0.2, "b": 1e-7}


def study(folder, simulator, inputs="", **files):
    return write(folder, study_toml=f"{TWO_INPUTS}{inputs}\n[simulator]\n{simulator}", **files)


def test_inputs_arrive_whole_by_every_route(tmp_path):
    hostile = "$(touch pwned); {{ a }} 'x'"
    path = study(
        tmp_path,
        """command = ["./solver.sh", "{{ n }}", "{{ inputs['the metal'] }}"]
        templates = ["deck.in.j2"]
        copy = ["table.txt"]
        link = ["mesh.txt"]
        stdin = "deck.in"
        outputs.y.regex = 'a=(\\S+)'""",
        inputs='n = { distribution = "integer", low = 1, high = 9 }\n'
        '"the metal" = { distribution = "constant", value = "tin" }',
        solver_sh='#!/bin/sh\nprintf "%s\\n" "$@"; cat - table.txt mesh.txt',
        table_txt="copied\n",
        mesh_txt="linked\n",
        **{"deck.in_j2": "a={{ a }} b={{ b }} n={{ n }}\n"},
    )
    row = POINT | {"n": 3, "the metal": hostile}
    (outcome,) = attempt(path, tmp_path, row)
    folder = tmp_path / "runs/000000"
    assert outcome.values == {"y": 0.1 + 0.2}
    assert json.loads((folder / "inputs.json").read_text()) == row
    deck = "a=0.30000000000000004 b=1e-07 n=3"
    assert (folder / "stdout.log").read_text().splitlines() == [
        "3",
        hostile,
        deck,
        "copied",
        "linked",
    ]
    assert [(folder / name).is_symlink() for name in ("table.txt", "mesh.txt")] == [False, True]


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        ("exit 4", "exited with status 4"),
        ("kill -SEGV $$", "SIGSEGV"),
        ("true", "outputs.json: there is no such file"),
        ("echo '{\"y\": 1' > outputs.json", "not valid JSON"),
        ("echo '{\"y\": NaN}' > outputs.json", "has NaN"),
        ("echo '{\"z\": 1}' > outputs.json", "missing output 'y'"),
        ("trap '' TERM; sleep 600 & setsid sleep 600 & sleep 600", "timed out after 1 s"),
    ],
)
def test_failure_has_its_reason_and_log(tmp_path, monkeypatch, script, reason):
    monkeypatch.setenv("TEST_MARK", str(tmp_path))
    settings = 'command = ["./s.sh"]\noutputs = ["y"]\ntimeout = 1'
    (outcome,) = attempt(
        study(tmp_path, settings, s_sh=f"#!/bin/sh\necho last words >&2\n{script}"), tmp_path, POINT
    )
    assert outcome.values is None
    assert reason in outcome.message
    assert "last words" in outcome.message
    wait_for(lambda: not survivors(tmp_path), 2)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ('command = ["no-such-solver"]', "not on the PATH"),
        ('command = ["./deck.j2"]', "chmod"),
        ('command = ["sh", "s.sh"]', "study_dir"),
        ('command = ["sh", "{{ study_dir }}/t.sh"]', "there is no .*t.sh"),
        ('command = ["true", "{{ c }}"]', "there is no input 'c'"),
        (
            'command = ["true"]\ntemplates = ["deck.j2"]',
            "deck.j2: there is no input 'aa'. Did you mean 'a'",
        ),
        ('command = ["true"]\ncopy = ["mesh"]', "there is no mesh"),
    ],
)
def test_unusable_command_is_refused_before_any_run(tmp_path, settings, expected):
    path = study(
        tmp_path,
        f'outputs = ["y"]\n{settings}',
        deck_j2="{% if a > 5 %}{{ aa }}{% endif %}",
        s_sh="",
    )
    with pytest.raises(InputError, match=expected):
        attempt(path, tmp_path)


LISTING = """Heat solver 2.1, T in kelvin
 time   T   flux
 -----  --- ----
 0.0D+00  3.0D+02  1
 step 2 did not converge at first
 1.0D+00  3.5D+02  2
 4.0D+00  5.0D+02  3
Done in 12 s
"""


@pytest.mark.parametrize(
    ("text", "spec", "expected"),
    [
        (LISTING, {"column": "T"}, 500),
        (LISTING, {"column": 2, "row": 1}, 300),
        (LISTING, {"column": "flux", "dimension": "t"}, [1, 2, 3]),
        (LISTING, {"column": "T", "coordinate_column": "time", "coordinates": [0, 2]}, [300, 400]),
        (LISTING, {"regex": r"^ \S+  (\S+D\S+)"}, 500),
        (LISTING, {"regex": r"^ \S+  (\S+D\S+)", "dimension": "t"}, [300, 350, 500]),
        ("t;U\r\n0;1,5\r\n1;2,5\r\n", {"column": "u"}, 2.5),
        ("t T\n0 300\n1 350\nIterations 12\n", {"column": "T"}, 350),
        ("Run 7\n0 300\n1 350\nIterations 12\n", {"column": 2}, 350),
        ("probe T\nleft 300\nright 350\n", {"column": "T", "row": 1}, 300),
        ("0, 1.5\n0.5, 2.5\n", {"column": 2}, 2.5),
        ("4.5\n", {"column": 1}, 4.5),
        ("0, 1.5\n1, 2.5\n", {"column": 2}, 2.5),
        ("0,1.5\n1,2.5\n", {"column": 1}, 1),
        ("0,5\t1,5\n1,5\t2,5\n", {"column": 2}, 2.5),
        ('{"note": "1D3", "y": [1.5D+03, .5]}', {}, [1500, 0.5]),
    ],
)
def test_output_readers(tmp_path, text, spec, expected):
    (tmp_path / "out").write_text(text)
    np.testing.assert_array_equal(read_output(tmp_path, file="out", **spec), expected)


@pytest.mark.parametrize("last", ["2", "2 ******", "2 1.#INF", "2 NaN"])
@pytest.mark.parametrize("column", ["T", 2])
def test_a_spoilt_last_row_fails_instead_of_giving_the_one_before(tmp_path, last, column):
    (tmp_path / "out").write_text(f"t T\n0 300\n1 350\n{last}\n")
    with pytest.raises(RunFailed):
        read_output(tmp_path, file="out", column=column)


DRIVER = f"""#!{sys.executable}
import sys
rows = [line.split() for line in open(sys.argv[1])]
x, u, n, metal = (row[0] for row in rows[1:5])
with open(sys.argv[2], "w") as out:
    f = float(x) + 10 * float(u) + 100 * int(n) + len(metal)
    out.write(f"{{f:.12E}} f\\n" + f"{{len(rows)}}\\n")
"""
DECK = """
environment tabular_data tabular_data_file 'table.dat'
method sampling samples 4 seed 1
variables
  uniform_uncertain 1 lower_bounds 0 upper_bounds 1 descriptors 'u'
  normal_uncertain 1 means 0 std_deviations 1 descriptors 'x'
  histogram_point_uncertain
    string 1 pairs_per_variable 2 abscissas 'gold' 'tin' counts 1 1 descriptors 'metal'
    integer 1 pairs_per_variable 2 abscissas 1 2 counts 1 1 descriptors 'n'
interface fork analysis_drivers './driver.sh' parameters_file 'p' results_file 'r' file_save
responses response_functions 2 descriptors 'f' 'lines' no_gradients no_hessians
"""


def test_one_driver_under_real_dakota_and_under_ours(tmp_path, cli):
    pytest.importorskip("dakota")
    path = write(
        tmp_path,
        study_toml="""
        [inputs]
        metal = { distribution = "categorical", values = ["gold", "tin"] }
        n = { distribution = "integer", low = 1, high = 2 }
        u = { distribution = "uniform", low = 0, high = 1 }
        x = { distribution = "normal", mean = 0, std = 1 }
        [simulator]
        command = ["./driver.sh"]
        protocol = "dakota"
        outputs = ["f", "lines"]
        """,
        driver_sh=DRIVER,
    )
    code = (
        "import sys, dakota.environment as d; d.study(callbacks={}, "
        "input_string=sys.argv[1]).execute()"
    )
    subprocess.run(
        [sys.executable, "-c", code, DECK], cwd=tmp_path, check=True, capture_output=True
    )
    table = [line.split()[2:] for line in (tmp_path / "table.dat").read_text().splitlines()[1:]]
    rows = [
        {"metal": metal, "n": int(n), "u": float(u), "x": float(x)} for x, u, n, metal, *_ in table
    ]
    for outcome, theirs in zip(attempt(Study.from_file(path), tmp_path, *rows), table, strict=True):
        assert list(outcome.values.values()) == pytest.approx(
            list(map(float, theirs[-2:])), rel=1e-8
        )
    ours = (tmp_path / "runs/000003/params.in").read_text()
    assert ours.split()[1::2] == next(tmp_path.glob("p.4")).read_text().split()[1::2]
    assert cli("import", path, "table.dat")[:2] == (0, "Imported 4 runs.\n")


def test_dakota_results_with_labels_and_fortran_exponents():
    found = dakota_results(" 1.5D+03 f\n2 3 field_2\n[ 0 1 ]", {"f": None, "field": (2,)})
    assert {name: value.tolist() for name, value in found.items()} == {"f": 1500, "field": [2, 3]}


@pytest.mark.parametrize("text", ["FAIL", "1.0 f", "1 2 3", "f 1 2"])
def test_bad_dakota_results_fail_the_run(text):
    with pytest.raises(RunFailed):
        dakota_results(text, {"f": None, "g": None})
