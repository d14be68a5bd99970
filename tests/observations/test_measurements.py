"""Measurements as people give them, read and set beside their outputs."""

import json
import tomllib
from datetime import date, datetime

import numpy as np
import openpyxl
import pytest
from helpers import cube
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

from prefect_uq import Campaign, InputError, Study
from prefect_uq.observations.keeping import files_read, observed_outputs, with_files_read
from prefect_uq.store.layouts import name_dimensions
from prefect_uq.study.writing import as_stored, as_toml

CURVE = {"dimension": "t", "coordinates": [0, 10, 20, 30], "coordinate_units": "s", "units": "m"}
JUNE = {"dimension": "day", "coordinates": [date(2020, 6, day) for day in range(1, 31)]}
CASES = {"cold": {"T": 280}, "hot": {"T": 350}}
FILE = {"file": "m.csv", "column": "h", "coordinate_column": "time", "noise": 0.1}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def study_of(entry, output=None, **tables):
    return Study(cube(), {"outputs": {"y": output or {}}}, observations={"y": entry}, **tables)


def observed(entry, output=CURVE, text=None, **tables):
    if text is not None:
        with open("m.csv", "wb") as file:
            file.write(text if isinstance(text, bytes) else text.encode())
    study = with_files_read(study_of(entry, output, **tables), {})
    spec = study.simulator.outputs["y"]
    layouts = name_dimensions({"y": spec.known_shape or ()}, {"y": dict(spec)})
    # The campaign reads them back from JSON.
    copies = json.loads(json.dumps(files_read(study), allow_nan=False))
    return observed_outputs(study, copies, layouts)["y"]


def says(found, text):
    return any(text in note for note in found.notes)


@pytest.mark.parametrize(
    "text",
    [
        "time,h\n0,1.5\n5,2.25\n30,4\n",
        "Gauge 7\n\ntime;h\r\n0;1,5\r\n\r\n5;2,25\r\n30;4\r\n",
        "time\th\n0\t1.5\n5\t2.25\n30\t4\n".encode("utf-16"),
        "# time (s)  h (m)\n0 1.5\n5 2.25\n30 4\n",
        "Time [min],H [cm]\n0,150\n0.083333333333,225\n0.5,400\n",
        "time / ms,h / mm\n0,1500\n5000,2250\n30000,4000\n",
        "time,h\n(s),(cm)\n0,150\n5,225\n30,400\n",
        "time,h\n0 s,1.5 m\n5 s,225 cm\n0.5 min,4 m\n",
        "time,h\n0:00:00,1.5\n0:00:05,2.25\n0:00:30,4\n",
        "time,h,flag\n0,1.5,A\n1,NA\n2,,M\n3,-,\n4,#N/A,\n5,2.25,A\n6,nan,\n7\n8,-999,\n30,4,A\n",
        "time,h\n0,1.5\n5,2.25\n30,4\nMean,2.58\nSource: the laboratory\n",
        "time,h\n-1,9\n0,1.5\n5,2.25\n30,4\n31,9\n",
    ],
    ids=range(12),
)
def test_one_curve_in_many_forms(text):
    found = observed(FILE, text=text)
    assert found.values == pytest.approx([1.5, 2.25, 4])
    assert found.coordinates == pytest.approx([0, 5, 30])
    assert found.simulated(np.array([[1.0, 3, np.nan, 7]]))[0] == pytest.approx([1, 2, 7])


def test_what_is_dropped_or_assumed_is_said():
    text = "time,h (cm)\n0,150\n2,\n3,-9999\n5,225\n5,226\n40,1\n50,2\nTotal,7\n"
    found = observed(FILE, text=text)
    assert found.description == (
        "3 measurements (1.5 to 2.26 m) from column 'h' of m.csv, at t 0 to 5 s. "
        "The noise is 0.001 m."
    )
    for text in (
        "Line 9 is labelled 'Total'",
        "-9999 is taken to mark a gap, in 1 row",
        "no value in 2 cells: line 3, 4",
        "2 rows outside the output's range, 0 to 30 s, cannot be used: 40 to 50 s",
        "converted from cm to m, and so is their noise",
        "interpolated linearly to 2 measurements",
        "separate uses",
    ):
        assert says(found, text), text
    assert found.elements.tolist() == [0, 1, 1]


def test_markers_of_gaps():
    text = "time,h\n0,1\n10,-999\n20,Ice\n30,-1\n"
    assert observed(FILE | {"missing": ["ice", -1]}, text=text).values.tolist() == [1, -999]
    plausible = "time,h\n0,-1500\n10,-999\n20,-20\n30,999\n"
    assert len(observed(FILE, text=plausible).values) == 4


def test_columns_by_number_need_no_header():
    entry = {"file": "m.csv", "column": 2, "coordinate_column": 1}
    for text in ("0 1.5\n5 2\n", "0,1.5\n5,2\n", "Run 7\nt;h (m)\n0;1,5\n5;2\n"):
        found = observed(entry, text=text)
        assert (found.values.tolist(), found.coordinates.tolist()) == ([1.5, 2], [0, 5])


@pytest.mark.parametrize(
    ("dates", "keys"),
    [
        ("2020-06-02 2020-06-03T12:00", {}),
        ("2020-06-02T02:00+02:00 2020-06-03T12:00Z", {}),
        ("02.06.2020 03.06.2020_12:00", {}),
        ("06/02/2020 06/03/2020_12:00", {"day_first": False}),
        ("2/6/2020 3/6/2020_12:00", {"day_first": True}),
        ("2-Jun-2020 3-Jun-2020_12:00", {}),
        ("2_Jun_2020 3_Jun_2020_12:00_PM", {}),
        ("6/2/20_12:00_AM 6/3/20_12:00_PM", {"day_first": False}),
        ("2_June_2020 3_June_2020_12:00", {}),
        ("20200602 20200603T12", {}),
    ],
)
def test_dates(dates, keys):
    rows = "".join(f"{day.replace('_', ' ')},1\n" for day in dates.split())
    assert observed(FILE | keys, JUNE, "time,h\n" + rows).positions.ravel().tolist() == [1, 2.5]


def test_dates_and_days_are_joined_by_a_start():
    days = {"dimension": "day", "coordinates": list(range(30)), "coordinate_units": "d"}
    entry = FILE | {"start": date(2020, 6, 1)}
    assert observed(entry, days, "time,h\n2020-06-04,1\n").positions.item() == 3
    assert observed(entry, JUNE, "time (h),h\n36,1\n").positions.item() == 1.5


def test_a_workbook():
    book = openpyxl.Workbook()
    for row in (["time", "h (L/s)"], [datetime(2020, 6, 2), 1500], [datetime(2020, 6, 5), 250]):
        book.active.append(row)
    book.save("m.xlsx")
    found = observed(FILE | {"file": "m.xlsx"}, JUNE | {"units": "m3/s"})
    assert found.values == pytest.approx([1.5, 0.25])
    assert found.positions.ravel().tolist() == [1, 4]


def test_repeats_of_a_number_and_of_a_curve():
    found = observed({"file": "m.csv", "noise": 1}, {}, "y\n3\n4\n5\nmean\n")
    assert (found.values.tolist(), found.elements.tolist()) == ([3, 4, 5], [0, 0, 0])
    assert found.simulated(np.array([[7.0]])).tolist() == [[7, 7, 7]]
    found = observed(FILE | {"column": ["a", "b"]}, text="time,a,b\n0,1,2\n10,3,\n20,5,6\n")
    assert found.elements.tolist() == [0, 0, 1, 2, 2]
    assert found.series.tolist() == [0, 1, 0, 0, 1]
    found = observed({"values": [[1, 2, 3, 4], [5, np.nan, 7, 8]]})
    assert found.elements.tolist() == [0, 1, 2, 3, 0, 2, 3]


def test_a_gap_keeps_the_number_of_its_use():
    rows = observed(FILE, text="time,h\n0,1\n10,\n20,\n0,\n10,2\n0,3\n")
    columns = observed(FILE | {"column": ["a", "b"]}, text="time,a,b\n0,1,2\n10,,3\n20,4,\n")
    arrays = observed({"values": [[np.nan, 1, np.nan, 2], [3, 4, np.nan, np.nan]]})
    number = observed({"values": [1, np.nan, 2]}, {})
    uses = [found.uses.tolist() for found in (rows, columns, arrays, number)]
    assert uses == [[0, 1, 2], [0, 1, 1, 0], [0, 0, 1, 1], [0, 2]]
    many = observed({"values": [1] * 9}, {})
    assert says(many, "skewed") and not says(number, "skewed")


def test_a_noise_in_percent_is_relative():
    entry = {"file": "m.csv", "noise_column": "sd"}
    assert observed(entry, text="t,y,sd (%)\n0,1,5\n").is_relative
    assert not observed(entry, text="t,y,sd\n0,1,5\n").is_relative
    assert observed({"value": 1, "noise": "5%"}, {}).is_relative


def test_a_column_that_may_be_the_coordinates_is_never_ignored_in_silence():
    def read(heading, *cells):
        return observed({"file": "m.csv"}, text=f"{heading},y\n" + ",1\n".join(cells) + ",1\n")

    with pytest.raises(InputError, match=r"'at' \(0 to 15 s\) differs .* \(0 to 30 s\)"):
        read("at (s)", "0", "5", "10", "15")
    with pytest.raises(InputError, match="add coordinate_column = 'at'"):
        read("at", "0:00:00", "0:00:01", "0:00:02", "0:00:30")
    assert says(read("at (ms)", "0", "1e4", "2e4", "3e4"), "Column 'at' agrees")
    assert says(read("row", "1", "2", "3", "4"), "Column 'row' (1 to 4) is not used")
    assert not says(read("flag", "A", "B", "A", "A"), "Column")


def test_a_clock_is_described_as_it_was_read():
    assert says(observed(FILE, text="time,h\n0:00:05,1\n"), "hours, minutes and seconds")
    assert says(observed(FILE, text="time,h\n0:00,1\n"), "hours and minutes")


def test_coordinates_that_fall():
    falling = {"dimension": "z", "coordinates": [30, 20, 0]}
    y = np.array([[3.0, 2, 0]])
    found = observed({"values": [1, 1], "coordinates": [5, 25]}, falling)
    assert found.simulated(y)[0] == pytest.approx([0.5, 2.5])
    found = observed({"values": [7, 8, 9]}, falling)
    assert (found.simulated(y).tolist(), found.coordinates.tolist()) == (y.tolist(), [30, 20, 0])


def test_several_dimensions():
    field = {"dimension": ["t", "sensor"], "shape": [4, 2]}
    y = np.random.default_rng(0).random((4, 2))
    long = observed({"file": "m.csv"}, field, "sensor,t,y\n1,0.5,1\n0.25,2.5,2\n0,3,3\n")
    truth = RegularGridInterpolator((range(4), range(2)), y)([[0.5, 1], [2.5, 0.25], [3, 0]])
    assert long.simulated(y.reshape(1, -1))[0] == pytest.approx(truth)
    assert says(long, "taken from columns 't', 'sensor'")
    wide = observed(FILE | {"column": ["a", "b"]}, field, "time,a,b\n1,5,6\n3,7,8\n")
    assert wide.simulated(y.reshape(1, -1))[0].tolist() == y[[1, 3]].ravel().tolist()
    assert wide.series.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("entry", "text"),
    [
        (FILE, "case,time,h\nHot,10,2\ncold,0,1\n"),
        (FILE | {"case_column": "test"}, "test,time,h\nhot,10,2\ncold,0,1\n"),
        (FILE | {"column": {"cold": "a", "hot": "b"}}, "time,a,b\n0,1,\n10,,2\n"),
        ({"values": {"cold": [1, None], "hot": [None, 2]}, "coordinates": [0, 10]}, None),
        ({"values": [[1, None, None, None], [None, 2, None, None]]}, None),
    ],
)
def test_cases(entry, text):
    found = observed(entry, text=text, cases=CASES)
    assert (found.values.tolist(), found.series.tolist()) == ([1, 2], [0, 1])
    assert found.simulated(np.arange(8.0)[None]).tolist() == [[0, 5]]


def test_a_number_in_each_case():
    y = np.array([[10.0, 20]])
    assert observed({"values": [1, 2]}, {}, cases=CASES).simulated(y).tolist() == [[10, 20]]
    assert observed({"value": {"hot": 2}}, {}, cases=CASES).simulated(y).tolist() == [[20]]


def test_noise():
    values = {"values": [0, 2, -40, 10]}
    found = observed(values | {"noise": "5 %"})
    assert found.noise.scale == pytest.approx([0.1, 0.1, 2, 0.5]) and says(found, "1 zero got")
    floored = observed(values | {"noise": "5%", "min_noise": 0.3})
    assert floored.noise.scale == pytest.approx([0.3, 0.3, 2, 0.5])
    assert observed(values | {"noise": [1, 2, 3, 4]}).noise.scale.tolist() == [1, 2, 3, 4]
    entry = {"file": "m.csv", "column": "h", "noise_column": "sd"}
    for text in ("t,h,sd (cm)\n0,1,10\n5,,\n10,4,20\n", "t,h,sd\n0,1,10%\n10,4,5%\n"):
        assert observed(entry, text=text).noise.scale == pytest.approx([0.1, 0.2])
    learnt = observed(values | {"noise": stats.uniform(1, 2), "units": "cm"}).noise
    assert learnt.prior(np.array([0.5])) == pytest.approx(0.02)
    unstated = observed(values)
    low, high = unstated.noise.prior(np.array([0.0, 1]))
    assert low < 0.1 and high > 40 and says(unstated, "No noise is given")


@pytest.mark.parametrize(
    ("entry", "output", "text", "message"),
    [
        (FILE, CURVE, None, "observations.y: .*m.csv: there is no such file"),
        (FILE, CURVE, "time,hh\n0,1\n", "no header line names the column 'h'"),
        ({"file": "m.csv"}, CURVE, "Run 7\nt,volt\n0,1\n", "above its numbers is 't,volt'"),
        ({"file": "m.csv"}, CURVE, "at,y\n0,1\n5,2\n", "with coordinate_column = 'at'"),
        ({"value": 20, "units": "°C"}, {"units": "K"}, None, "whose formula converts.$"),
        ({"value": 20, "units": "degC"}, {"units": "°C"}, None, 'add units = "°C"'),
        (FILE, CURVE, "time,h\n0,1\n5,<0.1\n", "line 3, column 'h': '<0.1' is not a number"),
        (FILE, CURVE, "time,h\n0,inf\n", "line 2, column 'h': 'inf' is not a finite"),
        (FILE, CURVE, "time,h\n0,1\n,2\n", "line 3, column 'time': is empty beside"),
        (FILE, CURVE, "time,h\n0,\n", "has no number in column 'h'"),
        (FILE, CURVE, "time,h (m),h (cm)\n0,1,100\n", "2 columns named 'h'"),
        (FILE, CURVE, "time,h (kg)\n0,1\n", "in kg, which cannot be converted"),
        (FILE, CURVE, "time (m),h\n0,1\n", "coordinates are in m, which cannot"),
        (FILE, CURVE, "time,h\n40,1\n", "all the measurements lie outside .* 0 to 30"),
        (FILE, CURVE, "time,h\n2020-06-01,1\n", "are dates, and the output's are numbers"),
        (FILE, JUNE, "time,h\n06/02/2020,1\n", "Set day_first"),
        (FILE, JUNE, "time,h\n2020-06-01,1\n2020-06-31,1\n", "line 3, .*'2020-06-31' cannot"),
        (FILE, {"shape": 3}, "time,h\n1,1\n2,1\n3,1\n", "count from 0 to 2. But .* 1 to 3"),
        (FILE, {}, "time,h\n1,1\n", "is one number, so coordinate_column"),
        ({"file": "m.csv", "column": 1}, {}, "1,5\n2,25\n", "could mark decimals"),
        ({"file": "m.csv", "noise_column": "s"}, {}, "y,s\n1,0\n", "line 2, .* above 0"),
        ({"values": [1, 2, 3]}, CURVE, None, "has 3 values in the study, but the output has 4"),
        ({"value": 0, "noise": "5%"}, {}, None, "5% of 0 is no noise"),
        (12.3, {}, None, "observations.y: must be a table"),
        ({"noise": 1}, {}, None, "has no measurement"),
        ({"value": 1, "file": "m.csv"}, {}, None, "both value and file"),
        ({"value": [1, 2]}, {}, None, "use the key values"),
        ({"values": [[1, 2], [3]]}, {}, None, "rows of different lengths"),
        ({"value": 1, "noise": 0}, {}, None, "noise: is a standard deviation"),
        ({"value": 1, "noise": "sigma"}, {}, None, "name a column with noise_column"),
        ({"value": 1, "noise": stats.norm(1, 1)}, {}, None, "goes below 0"),
        ({"value": 1, "column": "h"}, {}, None, "column: says how a file is read"),
        ({"value": {"hot": 1}}, {}, None, r"'hot' is not a case. The study has no \[cases\]"),
        ({"values": [1], "coordinates": [1, 2]}, CURVE, None, "has 2 entries, for 1 measured"),
    ],
)
def test_refusals(entry, output, text, message):
    with pytest.raises(InputError, match=message):
        observed(entry, output, text)


def test_refusals_with_cases():
    with pytest.raises(InputError, match="does not say in which case"):
        observed(FILE, text="time,h\n0,1\n", cases=CASES)
    with pytest.raises(InputError, match=r"line 2, .*'hott' is not a case. Did you mean 'hot'"):
        observed(FILE, text="case,time,h\nhott,0,1\n", cases=CASES)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"stop": {"posterior_error": 0.2}}, "stop.posterior_error: has nothing to apply to"),
        ({"calibration": {"inputs": ["a"]}}, "calibration.inputs: has nothing to apply to"),
        ({"observations": {"z": {"value": 1}}}, "observations.z: 'z' is not an output"),
        ({"observations": {"a": {"value": 1}}}, "'a' is an input"),
        (
            {"observations": {"y": {"value": 1}}, "calibration": {"inputs": ["c"]}},
            "calibration.inputs: 'c' is not an uncertain input",
        ),
    ],
)
def test_refusals_across_tables(tables, message):
    with pytest.raises(InputError, match=message):
        Study(cube(), {"outputs": ["y"]}, **tables)


def test_a_misfit_is_refused_before_a_folder_is_made(tmp_path):
    with pytest.raises(InputError, match="has 2 values"):
        Campaign(study_of({"values": [1, 2]}, CURVE), tmp_path / "c")
    assert not (tmp_path / "c").exists()


def test_the_stored_study_reads_back():
    entry = {"values": [1, np.nan], "coordinates": [date(2020, 6, 1), date(2020, 6, 2)]}
    stored = as_stored(study_of(entry | {"noise": stats.loguniform(1, 2)}, JUNE, seed=1))
    stored = json.loads(json.dumps(stored, allow_nan=False))
    assert as_stored(Study(**tomllib.loads(as_toml(stored)))) == stored


def test_check_shows_what_was_read(tmp_path, cli):
    (tmp_path / "m.csv").write_text("t,y\n0,1\n0.5,\n1.5,3\n9,4\n")
    (tmp_path / "model.py").write_text("def f(a):\n    return [a, a, a]\n")
    (tmp_path / "s.toml").write_text(
        '[inputs]\na = { distribution = "expon" }\n[simulator]\nfunction = "model.py:f"\n'
        'outputs.y = { dimension = "t", coordinates = [0, 1, 2] }\n'
        '[observations]\ny = { file = "m.csv", noise = 0.1 }'
    )
    status, out, _ = cli("check", "s.toml")
    assert status == 0 and "y: 2 measurements (1 to 3) from column 'y' of m.csv" in out
    assert "no value in 1 cell: line 3" in out and "1 row outside the output's range" in out
