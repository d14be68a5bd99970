"""The role that `analyse` gives each column. Every table is built with its roles known."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from SALib.sample import sobol

from prefect_uq import InputError, analyse
from prefect_uq.campaign.tables.interpretation import Instructions, interpret
from prefect_uq.files.columns import cells_of_frame


def read(runs, **given):
    """Return the inputs and the notes, after checking that the rows' order changes neither."""
    found, shuffled = (
        interpret(cells_of_frame(table), Instructions(["y"], **given))
        for table in (runs, runs.sample(frac=1, random_state=0))
    )
    assert found.tables == shuffled.tables
    return found.tables["inputs"], " ".join(found.notes)


def scattered(rows=40, seed=0):
    runs = pd.DataFrame(np.random.default_rng(seed).uniform(1, 2, (rows, 2)), columns=["a", "b"])
    return runs.assign(y=np.exp(runs.a) + runs.a * runs.b)


def grid(**levels):
    runs = pd.DataFrame(product(*levels.values()), columns=list(levels))
    return runs.assign(y=np.exp(runs.select_dtypes("number").prod(axis=1) ** 0.2))


BOX = {"w": [1, 2, 3, 4], "l": [1, 2, 3, 4], "h": [1, 2, 3, 4]}


@pytest.mark.parametrize("name", ["run", "Versuch", "Job ID", "", "番号"])
@pytest.mark.parametrize("order", ["as made", "a", "y", "grid"])
def test_a_counter_is_left_out_with_the_flag_that_keeps_it(name, order):
    runs = grid(**BOX) if order == "grid" else scattered()
    runs = runs.sort_values(order) if order in runs else runs
    inputs, notes = read(runs.assign(**{name: np.arange(len(runs)) + 1}))
    assert list(inputs) == list(runs)[:-1]
    assert "it counts the runs" in notes
    assert "to --input" in notes


@pytest.mark.parametrize("name", ["Reynolds number", "pipe ID", "index", "mesh seed", "revision"])
@pytest.mark.parametrize("values", ["scattered", "consecutive"])
def test_whole_numbers_that_matter_are_inputs_whatever_their_name(name, values):
    runs, rng = scattered(), np.random.default_rng(1)
    column = np.sort(rng.choice(5000, 40, replace=False)) if values == "scattered" else range(1, 41)
    runs[name] = column
    runs["y"] += runs[name] / runs[name].std()
    assert read(runs)[0][name]["distribution"] == "integer"


def test_scattered_integers_stay_even_with_no_effect_and_their_range_is_an_estimate():
    runs = scattered().assign(case=np.random.default_rng(1).choice(4000, 40, replace=False) + 1000)
    spec = read(runs)[0]["case"]
    assert spec["estimated_from"] == 40
    assert spec["low"] < runs.case.min() < runs.case.max() < spec["high"]


def test_a_latin_hypercube_of_ranks_keeps_its_idle_column():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame({name: rng.permutation(30) + 1 for name in "abc"})
    assert list(read(runs.assign(y=runs.a * runs.b))[0]) == ["a", "b", "c"]


def test_bookkeeping_names_count_only_in_a_table_that_has_them_all():
    runs = scattered().assign(interface=["bonded", "sliding"] * 20, sample=list("ABCD") * 10)
    runs["sample"] = np.random.default_rng(0).permutation(runs["sample"].to_numpy())
    assert list(read(runs)[0]) == ["a", "b", "interface", "sample_"]
    assert list(read(runs.assign(eval_id=range(40)).drop(columns="sample"))[0]) == ["a", "b"]


def test_each_guess_names_its_flag_and_the_flag_is_obeyed():
    runs = scattered().assign(run=range(40), g=9.81, name=[f"c{k}" for k in range(40)])
    runs = runs.assign(seed=np.random.default_rng(0).integers(1e9, size=40), area=runs.a * runs.b)
    inputs, notes = read(runs)
    assert inputs.keys() == {"a", "b", "seed"}
    for name in ("run", "g", "name", "seed", "area"):
        assert f"add {name} to --input" in notes
        named = read(runs, inputs=["a", "b", name])[0]
        assert named.keys() == {"a", "b", "seed", name}
        assert named[name]["distribution"] != "seed"


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"inputs": ["aa"]}, "no column 'aa' for the input. Did you mean 'a'"),
        ({"inputs": ["a", "y"]}, "y is named as an input, and also"),
        ({"inputs": ["a", "name"]}, "name cannot be an input"),
        ({"keep_rows": [999]}, "no row 999"),
    ],
)
def test_instructions_that_cannot_be_followed_are_refused(given, words):
    with pytest.raises(InputError, match=words):
        read(scattered(120).assign(name=[f"c{k}" for k in range(120)]), **given)


@pytest.mark.parametrize("place", [0, 3])
@pytest.mark.parametrize(
    "derive",
    [
        lambda t: 4 * (t.w + t.l + t.h),
        lambda t: t.w * t.l,
        lambda t: t.w * t.l * t.h,
        lambda t: (t.w / t.h).round(3),
        lambda t: t[["w", "l", "h"]].max(axis=1),
        lambda t: np.where(t.w + t.l > 5, "large", "small"),
        lambda t: t.w > 2,
        lambda t: 10 * t.w + t.l,
        lambda t: t.w.astype(str) + "x" + t.l.astype(str),
        lambda t: np.where(t.w == t.l, "square", "oblong"),
    ],
)
def test_a_derived_column_with_few_values_is_left_out_wherever_it_stands(derive, place):
    runs = grid(**BOX)
    runs.insert(place, "derived", derive(runs))
    inputs, notes = read(runs)
    assert list(inputs) == ["w", "l", "h"]
    assert "derived is left out" in notes


@pytest.mark.parametrize(
    "derive",
    [
        lambda t: t.a + t.b,
        lambda t: (t.a * 4).round(),
        lambda t: t.a * t.b > 2.2,
        lambda t: np.where(t.y > t.y.median(), "fail", "pass"),
        lambda t: 250 / t.y,
    ],
)
def test_a_column_derived_from_scattered_inputs_or_the_output_is_left_out(derive):
    runs = scattered(60)
    runs.insert(0, "derived", derive(runs))
    assert list(read(runs)[0]) == ["a", "b"]


def test_a_dominant_input_is_not_taken_for_a_result():
    runs = scattered().assign(metal=["steel", "lead"] * 20)
    assert list(read(runs.assign(y=runs.a + 9 * (runs.metal == "lead")))[0]) == ["a", "b", "metal"]
    assert list(read(runs.assign(y=runs.a))[0]) == ["a", "b", "metal"]


def test_the_columns_of_a_fractional_factorial_design_all_stay():
    runs = pd.DataFrame(product([-1, 1], repeat=5), columns=list("abcde"))
    runs = runs.assign(f=runs.a * runs.b, g=runs.c * runs.d * runs.e)
    assert list(read(runs.assign(y=runs.a + 0.3 * runs.f + 0.1 * runs.c))[0]) == list("abcdefg")
    square = pd.DataFrame([(i, j, (i + j) % 5) for i in range(5) for j in range(5)])
    assert list(read(square.assign(y=square.sum(axis=1)))[0]) == ["0", "1", "2"]


@pytest.mark.parametrize("repeats", ["seeds", "scenarios"])
def test_a_sample_that_is_run_repeatedly_is_no_catalogue(repeats):
    points = scattered(24).assign(design=range(24))
    runs = pd.concat([points.assign(y=points.y + k, load=k) for k in range(3)], ignore_index=True)
    inputs = read(runs.drop(columns="load") if repeats == "seeds" else runs)[0]
    assert list(inputs) == ["a", "b", "seed" if repeats == "seeds" else "load"]
    assert inputs["a"]["distribution"] == "uniform"


def test_the_repeated_values_of_a_small_saltelli_design_are_no_levels():
    x = sobol.sample({"num_vars": 3, "names": list("abc"), "bounds": [[0, 1]] * 3}, 8, seed=1)
    inputs, notes = read(pd.DataFrame(x, columns=list("abc")).assign(y=x.sum(axis=1)))
    assert {spec["distribution"] for spec in inputs.values()} == {"uniform"}
    assert "no dependence" in notes


def test_indicator_columns_become_one_input():
    dummies = pd.get_dummies(np.random.default_rng(0).choice(list("uvw"), 20)).astype(int)
    assert list(read(scattered(20).join(dummies))[0]) == ["a", "b", "u+v+w"]


def test_a_grid_with_a_constraint_is_not_taken_as_independent():
    assert "w, l depend" in read(grid(w=range(1, 7), l=range(1, 7)).query("w <= l"))[1]


def test_a_strong_correlation_is_found_in_few_rows():
    runs = scattered(12)
    assert "a, b depend" in read(runs.assign(b=runs.a + runs.b / 4))[1]


def test_measurements_that_cannot_be_read_are_not_taken_for_labels():
    runs = scattered()
    with pytest.raises(InputError, match=r"b has texts such as .* no plain numbers"):
        read(runs.assign(b=[f"{b:.3f} ± 0.1" for b in runs.b]))


def test_categories_that_differ_in_case_spacing_or_unicode_form_are_merged():
    spellings = ["béton armé", "béton armé", "Béton  Armé", "be\u0301ton\u00a0arme\u0301", "none"]
    inputs, notes = read(scattered().assign(wall=spellings * 8))
    assert (inputs["wall"]["values"], inputs["wall"]["weights"]) == (
        ["béton armé", "none"],
        [32, 8],
    )
    assert "are merged" in notes


def test_a_row_with_a_missing_input_is_left_out_but_a_sparse_remark_costs_no_row():
    runs = scattered().assign(rock=["clay", "sand"] * 20, remark=None)
    runs.loc[4, "b"], runs.loc[7, "rock"], runs.loc[9, "a"] = np.nan, None, np.inf
    runs.loc[:5, "remark"] = ["slow", "rerun"] * 3
    found = interpret(cells_of_frame(runs), Instructions(["y"]))
    assert sorted(set(runs.index) - set(found.runs.index)) == [4, 7, 9]
    assert "b has no value in row 4" in " ".join(found.notes)
    assert "remark is left out" in " ".join(found.notes)


def test_a_level_at_which_every_run_fails_is_not_extrapolated_to():
    runs = grid(a=[1.5, 2.5, 3.5, 4.5], b=[0.1, 0.2, 0.4, 0.8])
    inputs, notes = read(runs.assign(y=runs.y.mask(runs.a > 4)))
    assert (inputs["a"]["values"], "They cluster" in notes) == ([1.5, 2.5, 3.5], True)


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%Y-%m-%d", "%m/%d/%Y"])
def test_dates_written_as_text_are_left_out_unless_they_are_named(form):
    days = pd.date_range("2026-03-01", periods=4).strftime(form)
    runs = scattered().assign(day=np.tile(days, 10))
    inputs, notes = read(runs)
    assert (list(inputs), "day is left out: it holds dates" in notes) == (["a", "b"], True)
    assert list(read(runs, inputs=["a", "b", "day"])[0]) == ["a", "b", "day"]


def test_rows_that_repeat_a_run_are_counted_once_with_a_note(caplog):
    runs = scattered(24)
    assert (
        analyse(pd.concat([runs, runs[:3]], ignore_index=True), "y").summary()["runs"]["done"] == 24
    )
    assert "3 of the rows repeat an earlier one" in caplog.text
