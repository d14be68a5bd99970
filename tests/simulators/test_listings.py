"""Several tables in one file, reductions, and curves on a run's own grid."""

from collections import Counter

import numpy as np
import pytest
from helpers import TWO_INPUTS, attempt, cube, manual, read_output, stored, write
from random_listings import outcome_of

from prefect_uq import Campaign, InputError, Study
from prefect_uq.store.outcome import RunFailed


def step(time, scale):
    return f"""
 displacements (vx,vy,vz) for set TIP and time  0.{time}E+01

       168  0.0E+00  0.0E+00 -{scale}.0E-02

 stresses (elem, integ.pnt.,sxx,syy,szz) for set EALL and time  0.{time}E+01

         1   1  {scale}.0E+02  2.0E+02  3.0E+02
         1   2 -{scale}.5E+02  2.1E+02  3.1E+02
"""


ONE_STEP, TWO_STEPS = step(1, 1), step(1, 1) + step(2, 2)
SAME_WIDTH = " displacements\n\n 7 0 0 -0.01\n 8 0 0 -0.02\n\n forces\n\n 20 0 0 200\n"
HEADERS = "t T\n0 300\n1 350\nt p\n0 5\n1 6\n"
CURVE = "t u\n0 1\n1 -3\n3 2\n"
# Random listings in which touching fields or a numbered title make a wrong reading look right.
RARE_SEEDS = [1002213, 1014286, 1024854, 1040100, 1050899, 1077287, 1081889, 1099619]
RARE_SEEDS += [2007754, 2033599, 2058201, 2066418, 3003253]
OWN_GRID = {"coordinate_column": "t", "coordinates": [0, 2, 4]}


def read(folder, text, **spec):
    (folder / "out").write_text(text)
    return read_output(folder, file="out", **spec)


@pytest.mark.parametrize(
    ("text", "spec", "expected"),
    [
        (ONE_STEP, {"heading": "Displacements", "column": 4, "row": 1}, -0.01),
        (ONE_STEP, {"table": 2, "column": 4, "dimension": "i"}, [200, 210]),
        (ONE_STEP, {"column": 5}, 310),
        (ONE_STEP, {"table": -1, "column": 3, "reduce": "max_abs"}, 150),
        (TWO_STEPS, {"heading": "displacements", "column": 4, "dimension": "t"}, [-0.01, -0.02]),
        (TWO_STEPS, {"heading": "stresses", "column": 3}, -250),
        (TWO_STEPS, {"heading": "stresses", "table": 1, "column": 3, "reduce": "min"}, -150),
        (SAME_WIDTH, {"heading": "forces", "column": 4}, 200),
        (HEADERS, {"column": "T", "dimension": "t"}, [300, 350]),
        (HEADERS, {"column": "p", "row": 1}, 5),
        ("t T\n0 1\n1 2\nt T\n2 3\n", {"column": "T", "dimension": "t"}, [1, 2, 3]),
        (
            "Run\n\n0 1\n1 2\n\nWarning: step cut\n\n0.5 3\n",
            {"column": 2, "dimension": "t"},
            [1, 2, 3],
        ),
        (
            "Run\n\n0 1\n1 2\n\nsaving the state\n\n2 3\n",
            {"column": 2, "dimension": "t"},
            [1, 2, 3],
        ),
        ("t T\n0 1\n0.1 2\n\nsaving the state\n\n5 3\n", {"column": "T"}, 3),
        ("0 1\n0 2\n\n1 3\n1 4\n", {"column": 2, "shape": [2, 2]}, [[1, 2], [3, 4]]),
        ("| t | u |\n| 0 | 1 |\n| 1 | 2 |\n", {"column": "u"}, 2),
        (CURVE, {"column": "u", "reduce": "max"}, 2),
        (CURVE, {"column": "u", "reduce": "mean"}, 0),
        (CURVE, {"column": "u", "reduce": "mean", "coordinate_column": "t"}, -2 / 3),
        (CURVE, {"column": "u", "reduce": "integral", "coordinate_column": "t"}, -2),
        (CURVE, {"regex": r"^\d (\S+)", "reduce": "min"}, -3),
        (CURVE, {"column": "u", "fill": "last"} | OWN_GRID, [1, -0.5, 2]),
        ('{"t": [0, 3], "y": [0, 6]}', {"fill": 0} | OWN_GRID, [0, 4, 0]),
        ('{"s": [[1, -7], [2, 3]]}', {"key": "s", "reduce": "max_abs"}, 7),
    ],
)
def test_the_right_value_is_read(tmp_path, text, spec, expected):
    np.testing.assert_allclose(read(tmp_path, text, **spec), expected)


@pytest.mark.parametrize(
    ("text", "spec", "words"),
    [
        (
            ONE_STEP,
            {"column": 4, "row": 1},
            "(?s)2 tables.*table = 1.*-1.0E-02.*table = 2.*stresses",
        ),
        ("t T\n0 1\n1 2\n\n7 8 9\n\n2 3\n", {"column": "T"}, "2 tables"),
        (SAME_WIDTH, {"column": 4}, "2 tables"),
        ("nodes\n1 5\nelements\n1 7\n", {"column": 2}, "2 tables"),
        (HEADERS, {"column": 2, "dimension": "t"}, "2 tables"),
        (TWO_STEPS, {"heading": "stresses", "column": 3, "reduce": "max"}, "2 tables"),
        (ONE_STEP, {"heading": "strains", "column": 3}, "no table below 'strains'"),
        (ONE_STEP, {"table": 3, "column": 3}, "no table 3"),
        (ONE_STEP + "   1   3  NaN  1  1\n", {"table": 2, "column": 3, "reduce": "max"}, "NaN"),
        (CURVE, {"column": "u"} | OWN_GRID, 'covers 0 to 3.*fill = "last"'),
        ('{"t": [0, 5], "y": [0, 1, 2]}', OWN_GRID, r"has shape \(2,\)"),
    ],
)
def test_a_file_that_could_mean_two_things_is_refused(tmp_path, text, spec, words):
    with pytest.raises(RunFailed, match=words):
        read(tmp_path, text, **spec)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_functions_curves_may_differ_in_length(tmp_path, vectorized):
    def curve(a, b):
        return {"t": np.arange(int(a)), "v": b * np.arange(int(a))}

    def curves(a, b):
        return {key: [curve(*row)[key] for row in zip(a, b, strict=True)] for key in "tv"}

    outputs = {"v": OWN_GRID | {"fill": "last"}, "peak": {"key": "v", "reduce": "max"}}
    simulator = {"function": curves if vectorized else curve, "vectorized": vectorized}
    study = Study(cube(), simulator | {"outputs": outputs})
    short, long = attempt(study, tmp_path, {"a": 4, "b": 2}, {"a": 9, "b": 1})
    assert (short.values["v"].tolist(), short.values["peak"]) == ([0, 4, 6], 6)
    assert (long.values["v"].tolist(), long.values["peak"]) == ([0, 2, 4], 8)


def test_told_curves_may_differ_in_length_and_a_shape_error_says_how(tmp_path):
    campaign = Campaign(manual(outputs={"v": OWN_GRID | {"fill": -1}}), tmp_path)
    points = campaign.ask()[:2]
    with pytest.raises(InputError, match="If its length varies"):
        campaign.tell(points.assign(v=[[0, 3], [0, 1, 2, 3]]))
    campaign.tell(points.assign(t=[[0, 3], [0, 1, 2, 4]], v=[[0, 3], [0, 1, 2, 3]]))
    assert stored(tmp_path)["outputs/v"].values[:2].tolist() == [[0, 2, -1], [0, 2, 3]]


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"reduce": "integral"}, "needs the run's own grid"),
        ({"reduce": "max", "dimension": "t"}, "gives one number"),
        ({"fill": "first"} | OWN_GRID, 'must be "last" or a number'),
        ({"heading": "stresses"}, "Add column"),
    ],
)
def test_keys_that_contradict_each_other_are_refused(spec, words):
    with pytest.raises(InputError, match=words):
        Study(cube(), {"command": ["solver"], "outputs": {"y": spec}})


def test_check_shows_each_values_line_and_keeps_its_folder(tmp_path, cli):
    study = '[simulator]\ncommand = ["cat", "{{ study_dir }}/out.dat"]\n[simulator.outputs]\n'
    outputs = 'peak = { heading = "stresses", column = 3, reduce = "max_abs" }'
    write(tmp_path, study_toml=TWO_INPUTS + study + outputs, out_dat=ONE_STEP)
    for _ in range(2):
        assert "from stdout.log, line 8: 1 2 -1.5E+02" in cli("check", "study.toml")[1]
    assert [path.parent.parent.name for path in tmp_path.glob("*/*/stdout.log")] == ["study.check"]


def test_a_failed_launch_shows_its_cause_and_not_only_the_advice(tmp_path):
    script = (
        'exec >&2; echo -----; echo "There are not enough slots"; seq -f "advice %g" 40; exit 1'
    )
    study = Study(cube(), {"command": ["sh", "-c", script], "outputs": ["y"]})
    message = attempt(study, tmp_path, {"a": 0, "b": 0})[0].message.split("\n")
    assert (message[1], message[-1]) == ("There are not enough slots", "advice 40")


@pytest.mark.parametrize(
    ("start", "command", "words"),
    [
        (b"#!/bin/sh\r\n", ["./s.sh"], "Windows line ends"),
        (b"cd .\r\n", ["sh", "{{ study_dir }}/s.sh"], "Windows line ends"),
        (b"\xef\xbb\xbf#!/bin/sh\n", ["./s.sh"], "byte-order mark"),
    ],
)
def test_a_script_saved_on_windows_is_named(tmp_path, monkeypatch, start, command, words):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, s_sh="").write_bytes(start)
    with pytest.raises(InputError, match=words):
        attempt(Study(cube(), {"command": command, "outputs": ["y"]}), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("first_seed", range(0, 1500, 500))
def test_no_random_listing_is_misread(tmp_path, first_seed):
    outcomes = Counter(outcome_of(seed, tmp_path) for seed in range(first_seed, first_seed + 500))
    assert outcomes["wrong"] == 0
    assert outcomes["refused"] < 0.1 * outcomes["right"]


@pytest.mark.parametrize("seed", RARE_SEEDS)
def test_listings_with_rare_coincidences_are_not_misread(tmp_path, seed):
    assert outcome_of(seed, tmp_path) != "wrong"
