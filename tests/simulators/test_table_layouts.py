"""Rows, headers and headings as solvers print them. Each gives the right number or a refusal."""

import numpy as np
import pytest
from helpers import TWO_INPUTS, read_output, write

from prefect_uq.store.outcome import RunFailed

REPORT = """\
  Drainage model 5.2 (build 4)

  **************************        Volume        Volume
  Routing Balance                hectare-m      10^6 ltr
  **************************     ---------     ---------
  Wet Weather Inflow .......         0.250         2.500
  Flooding Loss ............         0.012         0.120
  Balance Error (%) ........        -0.031

  *************
  Depth Summary
  *************

  ------------------------------------------------------
                         Average  Maximum  Time of Max
                           Depth    Depth   Occurrence
  Node        Type        Meters   Meters  days hr:min
  ------------------------------------------------------
  J1          JUNCTION      0.11     0.51     0  01:00
  J3          JUNCTION      0.16     0.69     0  01:05
  J30         OUTFALL       0.20     0.75     0  01:10

  ****************
  Flooding Summary
  ****************

  No nodes were flooded.

  ***************
  Outfall Summary
  ***************

  ------------------------------------
                   Avg       Max
  Outfall         Flow      Flow
  ------------------------------------
  J3             0.200     0.900
  Old weir       0.100     0.400
  ------------------------------------
  System         0.300     1.250
"""
TOUCHING = "  TIME        UX          UY\n" + "".join(
    f"{time:12.5E}{ux:12.5E}{uy:12.5E}\n" for time, ux, uy in [(1, 2, 3), (2, -4, -5), (3, -6, 7)]
)
BLANK_CELLS = """\
  Link   Type      Flow   Speed   Ratio
  C1     PIPE      4.25    1.10    0.50
  P1     PUMP      7.00            0.75
  C2     PIPE      6.50    1.90    0.25
"""
SERIES = """\
Date       Time      Inflow
06/01/2020 00:00:00  0.1
06/01/2020 01:00:00  0.4
06/01/2020 02:00:00  0.2

Totals

1 0.7 3.1 0.0
"""
PAGES = "".join(
    f"1    MODES{'PAGE':>40} {page}\n0\n     F R E Q U E N C I E S\n   MODE       CYCLES\n"
    + "".join(f"{mode:7}{10.0 * mode:13.4E}\n" for mode in range(12 * page - 11, 12 * page + 1))
    for page in (1, 2, 3)
)
STEPS = "".join(
    f"Step {k}\n\nLevels\n\nTank   Level\nT1       {k}.5\nT2       {k}.7\n\n" for k in (1, 2, 10)
)
FORCES = "# Time (total_x total_y) (wall_x wall_y)\n1 (-2.5 1) (3 4)\n2 (-3.5 1) (5 -6)\n"
CASES = "".join(
    f"{title}\n\n Displacements\n  Node   uy\n  1   {uy}\n\n"
    for title, uy in [("Load case 1   Dead", 0.6), ("Load case 2   Wind", 0.2), ("Snow", 0.1)]
)
BUCKLING = """\
  B U C K L I N G   O U T P U T

 MODE NO     BUCKLING
              FACTOR

    1        48.15000
"""
HISTORY = " Iter         Drag\n    1          2.0\n    2{:>13}\n"
HOURS = {"start": "2020-06-01T00:30:00", "stop": "2020-06-01T01:30:00", "count": 2}
DEPTHS, OUTFALLS = {"heading": "Depth Summary"}, {"heading": "Outfall Summary"}


def read(folder, text, **spec):
    (folder / "out").write_text(text)
    return read_output(folder, file="out", **spec)


@pytest.mark.parametrize(
    ("text", "spec", "expected"),
    [
        # Rows with names, and headers of several lines.
        (REPORT, DEPTHS | {"row": "J3", "column": 4}, 0.69),
        (REPORT, DEPTHS | {"row": "j30", "column": "Maximum Depth"}, 0.75),
        (REPORT, DEPTHS | {"column": "Average", "dimension": "node"}, [0.11, 0.16, 0.2]),
        (REPORT, {"row": "Flooding Loss", "column": "10^6 ltr"}, 0.12),
        (REPORT, {"heading": "Routing Balance", "row": "Flooding Loss", "column": 2}, 0.012),
        (REPORT, {"row": "Balance Error"}, -0.031),
        (REPORT, OUTFALLS | {"row": "Old weir", "column": 3}, 0.4),
        (
            "Node depths\n\nJ1 0.1 0.5\nJ2 0.2 0.6\n\nPump\n\n1 10 900\n",
            {"table": 1, "column": 3},
            0.6,
        ),
        ("Depths\n\nJ1 0.5\n\nPump curve\n\n1 10\n", {"heading": "Depths", "column": 2}, 0.5),
        ("id  p\n10  1.5\nLake  2.5\n11  3.5\n", {"column": "p", "reduce": "sum"}, 7.5),
        ("mass = 12.5 kg\nspan = 3 m\n", {"row": "mass"}, 12.5),
        ("Item        A     B\nLeft wall  1.0   2.0\n", {"column": 2}, 1),
        ("Left wall 1.0 2.0\n", {"column": 3, "row": "Left wall"}, 2),
        (
            "+---+\n| n | b |\n+---+\n| x | 2 |\n+---+\n| y | 4 |\n",
            {"column": 2, "reduce": "sum"},
            6,
        ),
        # A total is a row only when it is asked for.
        (REPORT, OUTFALLS | {"column": "Max Flow", "reduce": "sum"}, 1.3),
        (REPORT, OUTFALLS | {"row": "System", "column": "Max Flow"}, 1.25),
        ("n  m\n1  0.5\n2  0.7\nTOTAL  1.2\n", {"column": 2, "reduce": "max"}, 0.7),
        (
            "Node  Flow\nJ1     1.0\nJ2     2.0\nTotal flow  3.0\n",
            {"column": 2, "reduce": "sum"},
            3,
        ),
        # What is absent gets its default, and never a later table's value.
        (REPORT, {"heading": "Flooding Summary", "row": "J3", "column": 2, "default": 0}, 0),
        (REPORT, {"heading": "Flooding Summary", "column": 2, "reduce": "sum", "default": 0}, 0),
        (REPORT, DEPTHS | {"row": "J2", "column": 4, "default": -1}, -1),
        (REPORT, {"heading": "Flooding Summary", "regex": r"J3\s+(\S+)", "default": 0}, 0),
        (BLANK_CELLS, {"row": "P1", "column": "Speed", "default": 0}, 0),
        ("Node    Flow\nTank 2   2.0\nPond     3.0\n", {"row": "Tank", "default": 0}, 0),
        (
            "Floods\nNo node floods.\nPumps\n1 2\n",
            {"heading": "Floods", "column": 2, "default": 0},
            0,
        ),
        ("Floods\nid v\nPumps\nid q\n1 2\n", {"heading": "Floods", "column": 2, "default": 0}, 0),
        ("dry\n", {"column": 2, "shape": 2, "default": 0}, [0, 0]),
        ('{"x": 1}', {"default": 5}, 5),
        # Fields that touch, or are blank.
        (TOUCHING, {"column": "UX", "dimension": "t"}, [2, -4, -6]),
        (TOUCHING, {"column": 3, "reduce": "min"}, -5),
        ("   6.2 -99.6\n   6.3-104.5\n", {"column": 2}, -104.5),
        ("    1  9.25  1.0\n    2100.25  2.0\n", {"column": 2}, 100.25),
        ("    1100.25\n    2200.50\n", {"column": 2, "widths": [5, 6]}, 200.5),
        ("STEEL12.50\nBRASS 8.25\n", {"column": 2, "widths": [5, 5], "row": 1}, 12.5),
        ("  1  0.15E-02\n  2  0.15-102\n", {"column": 2}, 0.15e-102),
        ("0.0-0.5  7\n0.5-1.0  9\n", {"column": 2}, 9),
        (BLANK_CELLS, {"column": 5, "dimension": "link"}, [0.5, 0.75, 0.25]),
        (BLANK_CELLS, {"column": "Ratio", "row": "P1"}, 0.75),
        # Vectors and comments.
        ("1     (0.25 1.5 0)\n2     (1.2e-10 7 0)\n3     (1 2 0)\n", {"column": 3, "row": 2}, 7),
        (FORCES, {"column": 2}, -3.5),
        (FORCES, {"column": "wall_y"}, -6),
        ("10\t((-2.5 1 0) (2 -1.4 0))\n", {"column": 6}, -1.4),
        ("1 (0.5,-1.5)\n", {"column": 3}, -1.5),
        ("# Probe 0 0.051 0.041 0.005\n# Time\n 67 -0.187 0.055 0\n", {"column": 3}, 0.055),
        ("\x1b[32m1 2.5\x1b[0m\n", {"column": 2}, 2.5),
        ("Log\nt T\n0 1\nres 0.1\n1 2\nres 0.2\n2 3\n", {"heading": "Log", "column": "T"}, 3),
        # Dates, pages and steps.
        ("date Q\n2020-01-01 00:00 1\n2020-01-02 00:00 3\n", {"column": "Q"}, 3),
        (SERIES, {"heading": "Inflow", "column": 3, "dimension": "t"}, [0.1, 0.4, 0.2]),
        (
            SERIES,
            {"column": "Inflow", "coordinate_column": "Date", "coordinates": HOURS},
            [0.25, 0.3],
        ),
        (SERIES, {"column": "Inflow", "coordinate_column": "Time", "reduce": "integral"}, 1980),
        (PAGES, {"heading": "F R E Q", "column": "CYCLES", "row": "3"}, 30),
        (PAGES, {"column": 2, "reduce": "sum"}, 6660),
        (
            STEPS,
            {"heading": "Levels", "row": "T1", "column": 2, "dimension": "k"},
            [1.5, 2.5, 10.5],
        ),
        (STEPS, {"heading": ["Step 1", "Levels"], "row": "T2", "column": "Level"}, 1.7),
        (STEPS, {"row": "T2", "column": "Level"}, 10.7),
        ("Part A\n1 5\n2 6\n\nPart B\n3 7\n4 8\n", {"heading": "Part A", "column": 2}, 6),
        ("Loads\n\n1 5\n2 6\n\nError norms\n\n1 7\n", {"heading": "Loads", "column": 2}, 6),
        (CASES, {"heading": ["Load case 1", "Displacements"], "column": "uy"}, 0.6),
        (CASES, {"heading": ["Wind", "Displacements"], "column": "uy"}, 0.2),
        (BUCKLING, {"heading": "B U C K", "column": "BUCKLING FACTOR", "default": 0}, 48.15),
        ("# Chunk x vx\n40 2\n 1 -1.0 0.5\n 2 0.0 0.1\n", {"column": "vx", "reduce": "max"}, 0.5),
        ("# mode   [cm-1]\n     1   22.80\n", {"column": "cm-1"}, 22.8),
        (BLANK_CELLS, {"column": "Speed", "reduce": "sum", "default": 0}, 3),
        # A heading narrows a pattern.
        (REPORT, DEPTHS | {"regex": r"^\s*J3 +\S+ +(\S+)"}, 0.16),
        (STEPS, {"heading": "Step 2", "regex": r"Step (\S+)"}, 2),
    ],
)
def test_the_right_value_is_read(tmp_path, text, spec, expected):
    np.testing.assert_allclose(read(tmp_path, text, **spec), expected)


@pytest.mark.parametrize(
    ("text", "spec", "words"),
    [
        (REPORT, {"heading": "Flooding Summary", "column": 2}, "no table below 'Flooding Summary'"),
        (REPORT, {"row": "J3", "column": 3}, "2 tables with row 'J3'"),
        (REPORT, DEPTHS | {"row": "J3", "column": "Depth"}, "several columns are named 'Depth'"),
        (REPORT, DEPTHS | {"row": "J3", "column": 2}, r"\[2\] JUNCTION, \[3\] 0.16"),
        (REPORT, DEPTHS | {"row": "J3", "column": "Flow", "default": 0}, "no column 'Flow'"),
        (REPORT, DEPTHS | {"row": "J4", "column": 3}, "no row 'J4'"),
        (" 1 1 Speed fixed\n\n  alpha    CL\n ------- -----\n", {"column": 2}, "no rows"),
        (" 1   5.00  100.0\n 2*******  900.0\n", {"column": 2, "reduce": "max"}, "line 2.*stars"),
        (" 1   5.00\n 2*******\n", {"column": 2, "default": 0}, "line 2.*stars"),
        ("  5.00  1.0\n***********\n", {"column": 1}, "line 2.*stars"),
        ("J1   ******\nJ2     2.50\n", {"column": 2, "row": 1}, "line 1.*stars"),
        ("1 2.5 3\n2 3.5 4\n3 5\n", {"column": 2}, "line 3: has 2 fields"),
        (" 1 1.252.50 7\n", {"column": 3}, "line 1.*widths"),
        (" STEP   DISP   LOAD\n    11000.25   7.00\n", {"column": 2}, "line 2.*'STEP'"),
        (BLANK_CELLS, {"column": "Speed", "reduce": "max"}, "line 3"),
        ("t T\n0 1\n1 2\n\nWarning: cut\n2\n", {"column": "T"}, "line 6"),
        (STEPS + "Step 11\n\nLevels\n", {"heading": "Levels", "column": 2}, "no rows"),
        ("In\nt q\n0 1\n1 2\n\nOut\nt q\n0 3\n1 4\n", {"column": "q"}, "2 tables"),
        ("Depths\n1 5\n2 6\nPumps\n10 9\n", {"heading": "Depths", "column": 2}, "cannot tell"),
        (SERIES, {"column": "Inflow", "coordinate_column": 1, "coordinates": [0, 1]}, "as dates"),
        ("t T\n0 1\n1 2\n2 did not converge\n", {"column": "T"}, "line 4"),
        ("Node  Flow\nin     1.0\nout    dry\n", {"column": 2, "default": 0}, "line 3"),
        *(
            (HISTORY.format(word), {"column": "Drag", "default": 0}, "line 3")
            for word in ("-nan(ind)", "1.#QNAN", "diverged", "NaN")
        ),
        # A pattern must not pass over a spoilt value, or take a part of a number.
        ("E = 1.5\nE = *****\n", {"regex": r"E = ([\d.]+)"}, "line 2: has \\*+ in place"),
        ("E = NaN\n", {"regex": r"E = ([\d.]+)", "default": 0}, "line 1: has NaN"),
        ("E = 1.5E+03\n", {"regex": r"E = ([\d.]+)"}, "captures only '1.5'"),
        ("E = -1.5\n", {"regex": r"E\D+([\d.]+)"}, "captures only '1.5'"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(tmp_path, text, spec, words):
    with pytest.raises(RunFailed, match=words):
        read(tmp_path, text, **spec)


def test_a_named_encoding_serves_the_headings(tmp_path, cli):
    (tmp_path / "out.txt").write_bytes(
        "\n".join(["Узел   Глубина", "Шлюз       2.5"]).encode("cp1251")
    )
    simulator = """[simulator]\ncommand = ["cat", "{{ study_dir }}/out.txt"]\nencoding = "cp1251"
        outputs.y = { row = "Шлюз", column = "Глубина" }"""
    assert "y = 2.5" in cli("check", write(tmp_path, study_toml=TWO_INPUTS + simulator))[1]


def test_check_shows_what_it_decided(tmp_path, cli):
    simulator = """[simulator]\ncommand = ["cat", "{{ study_dir }}/out.txt"]
        outputs.last = { column = "T" }
        outputs.found = { regex = '^\\d (\\S+)' }
        outputs.absent = { regex = 'flood (\\S+)', default = 0 }"""
    write(tmp_path, study_toml=TWO_INPUTS + simulator, out_txt="t T\n0 1\nWarning: cut\n1 2\n2 4\n")
    shown = cli("check", "study.toml")[1]
    for words in (
        "table of 3 rows, first at line 2: 0 1",
        "last at line 5: 2 4",
        "passed over line 3: Warning: cut",
        "column 2 of 2, named 'T'",
        "3 matches, took the last",
        "the default, because:\n      nothing in stdout.log matches",
    ):
        assert words in shown


def test_check_goes_through_every_output_when_one_fails(tmp_path, cli):
    simulator = """[simulator]\ncommand = ["echo", "1 2"]
        outputs = { p = { column = 3 }, q = { column = 2 }, r = { regex = 'r(.)' } }"""
    status, shown, error = cli("check", write(tmp_path, study_toml=TWO_INPUTS + simulator))
    assert (status, "ends before column 3" in error) == (1, True)
    for words in ("p fails; see below", "q = 2", "r fails: missing output 'r'"):
        assert words in shown
