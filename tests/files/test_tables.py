import numpy as np
import openpyxl
import pytest

from prefect_uq import InputError
from prefect_uq.files.numbers import parse_number
from prefect_uq.files.tables import read_table
from prefect_uq.files.writing import write_csv

PLAIN = "sample,débit\n0,1.5\n1,-2.25e-3\n"


def read(tmp_path, data):
    path = tmp_path / "t.csv"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    table = read_table(path, ["sample"])
    return table.numbers("sample").tolist(), table.numbers("débit").tolist()


@pytest.mark.parametrize(
    "data",
    [
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace(".", ","),
        PLAIN.replace(",", "   "),
        PLAIN.upper(),
        PLAIN.replace("1.5", "\x1b[31m1.5\x1b[0m"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Results for each sample, May\n\n" + PLAIN,
        "sample results\n" + PLAIN,
        "Results, sample, May 2026\nrun 3 of 4\n" + PLAIN,
        "# sample débit\n0 1.5\n1 -2.25D-03\n",
        'note,débit , Sample\n\n"a, b",1.5,0\n,,\n"two\nlines",-0.00225,1.0\n\n',
        '"sample","débit"\n"0","1,5"\n"1","-0,00225"\n',
        '"sample,""débit"""\n"0,""1.5"""\n"1,""-0.00225"""\n',
        '"sample;débit",,\n"0;1,5",,\n"1;-0,00225",,\n',
        'sample,débit,note\n"0,1.5,""a, b"""\n1,-0.00225,c\n',
        "| sample | débit |\n|---|--:|\n| 0 | 1.5 |\n| 1 | -0.00225 |\n",
        '"sample" "débit"\n"1" 0 1.5\n"2" 1 -0.00225\n',
    ],
)
def test_forms_of_the_same_table(tmp_path, data):
    assert read(tmp_path, data) == ([0, 1], [1.5, -0.00225])


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("sample\tdébit\n0\t1,234\n", "line 2.*decimals or thousands"),
        ("sample;débit\n0;1.234\n1;2,5\n", "line 2.*decimals or thousands"),
        ("sample;débit\n0;12.34,5\n", "line 2.*stray mark"),
        ("sample,débit\n0,1,5\n", "line 2: has 3 cells.*semicolons"),
        ("sample,débit\n0,1\n1\n", "line 3: ends before"),
        ("sample,débit\n0,12 kg\n", "line 2.*'12 kg' is not a number"),
        ("sample,Débit,DÉBIT\n0,1,2\n", "2 columns named"),
        ("sample,debit\n0,1\n", "Did you mean 'debit'"),
        ("run,débit\n0,1\n", "no header line names the column 'sample'"),
        (PLAIN.encode() + b"\xff", "is not utf-8 text"),
        (b"PK\x03\x04\x14\x00\x00\x00\x08" + b"abc" * 20, "not a text file"),
    ],
)
def test_ambiguous_or_broken_tables_name_the_cause(tmp_path, data, expected):
    with pytest.raises(InputError, match=expected):
        read(tmp_path, data)


@pytest.mark.parametrize(
    ("text", "value"), [("1.5D+03", 1500), ("-.5d-1", -0.05), ("0.15-102", 0.15e-102)]
)
def test_fortran_numbers(text, value):
    assert parse_number(text) == value


def test_written_text_is_no_formula_and_reads_back(tmp_path):
    path = tmp_path / "t.csv"
    write_csv(path, {"sample": [0, 1], "=name": ["@SUM(A1)", "-3"], "y": [0.1 + 0.2, np.nan]})
    assert path.read_text() == "sample,'=name,y\n0,'@SUM(A1),0.30000000000000004\n1,-3,\n"
    assert read_table(path, ["sample"]).texts("=name") == ["@SUM(A1)", "-3"]


def test_names_that_differ_by_case_alone_stay_apart(tmp_path):
    (tmp_path / "t.dat").write_text("t T r\n1 2 3\n")
    table = read_table(tmp_path / "t.dat", ["T", "r"])
    assert [table.numbers(name)[0] for name in ("t", "T", "r")] == [1, 2, 3]
    assert not table.has("R")


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("sample,débit\n-,m³/s\n0,1.5\n1,2\n", [1.5, 2]),
        ("sample;débit\n;[1/s]\n0;1.234,5\n1;2.000\n", [1234.5, 2000]),
        ('sample,débit\n0,"1,234"\n1,0.5\n', [1234, 0.5]),
        ("sample\tdébit\n0\t1,234,567\n1\t2,000\n", [1234567, 2000]),
        ("sample;débit\n0;1\u00a0234,5\n1;1'000\n", [1234.5, 1000]),
        ("sample|débit\n0|#DIV/0!\n1|2\n", [np.nan, 2]),
        ("débit;sample\n#WERT!;0\nErr:502;1\n", [np.nan, np.nan]),
    ],
)
def test_units_thousands_and_error_cells(tmp_path, data, expected):
    np.testing.assert_array_equal(read(tmp_path, data), [[0, 1], expected])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbooks_sheet_is_found_by_its_columns_or_named(tmp_path):
    runs = [["My runs"], [], ["sample", "y"], ["", "m"], [0, 0.1 + 0.2], [1, "#N/A"], [2, 1234.5]]
    path = workbook(tmp_path / "runs.xlsx", notes=[["made in May"]], June=runs)
    table = read_table(path, ["sample", "y"])
    np.testing.assert_allclose(table.numbers("y"), [0.1 + 0.2, np.nan, 1234.5], rtol=1e-15)
    assert table.rows[0][0] == 5
    workbook(path, June=runs, July=[["sample", "y"], [0, 7]])
    with pytest.raises(InputError, match=r"Name one, as in 'runs\.xlsx#June'"):
        read_table(path, ["sample", "y"])
    assert read_table(tmp_path / "runs.xlsx#July", ["y"]).numbers("y").tolist() == [7]


def test_a_formula_without_a_result_is_not_taken_for_a_failed_run(tmp_path):
    with pytest.raises(InputError, match="runs!B2 has no stored result"):
        read_table(workbook(tmp_path / "t.xlsx", runs=[["sample", "y"], [0, "=1+1"]]), ["y"])
    (tmp_path / "t.xlsx").write_text("sample,y")
    with pytest.raises(InputError, match="no Excel workbook"):
        read_table(tmp_path / "t.xlsx", ["y"])
