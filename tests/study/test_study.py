import tomllib

import pytest
from helpers import ROOT, TWO_INPUTS, write

from prefect_uq import InputError, Study
from prefect_uq.study.writing import as_stored, as_toml

SIMULATOR = '[simulator]\noutputs = ["y"]\n'
CORRELATION = '[correlation]\ninputs = ["a", "b", "c"]\nmatrix = '


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('c = { distribution = "nromal", mean = 0, std = 1 }', "inputs.c: .*Did you mean 'normal'"),
        ('c = { distribution = "normal", mean = 0, sd = 1 }', "inputs.c: normal takes mean, std"),
        ('c = { distribution = "normal", mean = 0, std = -1 }', "inputs.c: std must be above 0"),
        ('c = { distribution = "normal", mean = "0", std = 1 }', "mean must be a finite number"),
        ('c = { distribution = "normal", mean = nan, std = 1 }', "mean must be a finite number"),
        ('c = { distribution = "uniform", low = 2, high = 1 }', "low .2. must be below high"),
        ('c = { distribution = "lognormal", log_mean = 1, std = 1 }', "but got log_mean and std"),
        (
            'c = { distribution = "triangular", low = 0, mode = 3, high = 1 }',
            "between low and high",
        ),
        ('c = { distribution = "integer", low = 0.5, high = 3 }', "whole numbers"),
        ('c = { distribution = "beta", a = -1, b = 1 }', "beta does not allow a = -1"),
        ('c = { distribution = "expon", truncate = [-2, -1] }', "no probability inside truncate"),
        (
            'c = { distribution = "categorical", values = [1, 2], weights = [1] }',
            "weights must list",
        ),
        ("c = 3", "inputs.c: must be a table"),
        ('y = { distribution = "expon" }', "'y' is in use already"),
        ('sample = { distribution = "expon" }', "kept for the number of a run"),
        ('c = { distribution = "expon", scale = 0,5 }', "line 6(.|\n)*decimal point"),
        ("c = { distribution = “expon” }", "(.|\n)*curly quotes"),
    ],
)
def test_bad_input_names_place_and_fix(tmp_path, line, expected):
    path = write(tmp_path, study_toml=f"#{TWO_INPUTS}{line}\n{SIMULATOR}")
    with pytest.raises(InputError, match=f"study.toml: .*{expected}"):
        Study.from_file(path)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[stop]\ncv_eror = 0.1", "stop.cv_eror: unknown key. Did you mean 'cv_error'"),
        ("[stopp]", "stopp: unknown key. Did you mean 'stop'"),
        ("[stop]\nmax_runs = 4", "stop.max_runs: .*smallest step has 8 runs"),
        ("[stop]\nmax_runs = 1000000000", "stop.max_runs: .*1000000"),
        ("[stop]\nmax_runs = true", "stop.max_runs: must be a valid integer"),
        ("[design]\ngroupsize = 4", "design.groupsize: .*Did you mean 'group_size'"),
        ('[design]\nmethod = "sobel"', "design: .*Did you mean 'sobol'"),
        ('[design]\nmethod = "full_factorial"\nsize = 30', "design: .*27"),
        ('[surrogate]\nmethod = "krigging"', "surrogate.method: .*Did you mean 'kriging'"),
        ('[sensitivity]\ngroups = { g = ["a", "z"] }', "groups.g: 'z' is not an uncertain input"),
        (CORRELATION + "[[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]", "not positive definite"),
        (CORRELATION + "[[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]]", "symmetric"),
        (
            CORRELATION
            + '[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]\n[sensitivity.groups]\ng = ["a", "c"]',
            "splits the correlated inputs a, b",
        ),
        ('[execution]\naddress = "tcp://127.0.0.1:1"', 'needs runner = "dask"'),
        ('command = "solver deck"', "simulator.command: .*list of words"),
        ('templates = ["deck.j2"]', "simulator.templates: is for a command"),
    ],
)
def test_bad_setting_names_place_and_fix(tmp_path, text, expected):
    path = write(
        tmp_path, study_toml=f'{TWO_INPUTS}c = {{ distribution = "expon" }}\n{SIMULATOR}{text}'
    )
    with pytest.raises(InputError, match=f"study.toml: .*{expected}"):
        Study.from_file(path)


@pytest.mark.parametrize("name", ["a/b", "..", "zarr.json", "a", "new\nline"])
def test_unusable_output_names_are_refused(name):
    with pytest.raises(InputError, match="Rename it"):
        Study({"a": {"distribution": "expon"}}, {"outputs": [name]})


def test_limits_are_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="limit is 200"):
        Study({f"x{i}": {"distribution": "expon"} for i in range(100_000)}, {"outputs": ["y"]})
    with pytest.raises(InputError, match="limit of 4 MiB"):
        Study.from_file(write(tmp_path, study_toml="#" * 5 * 2**20))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_study_file_as_windows_saves_it(tmp_path, encoding):
    original = ROOT / "examples/borehole/study.toml"
    text = original.read_text(encoding="utf-8").replace("\n", "\r\n")
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert (
        Study.from_file(tmp_path / "s.toml").model_dump() == Study.from_file(original).model_dump()
    )


@pytest.mark.parametrize("example", ["borehole", "filter"])
def test_the_reports_study_reads_back_the_same(example):
    study = as_stored(Study.from_file(ROOT / "examples" / example / "study.toml"))
    assert as_stored(Study(**tomllib.loads(as_toml(study)))) == study
