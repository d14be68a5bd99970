import numpy as np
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
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Results for each sample, May\n\n" + PLAIN,
        "sample results\n" + PLAIN,
        "Results, sample, May 2026\nrun 3 of 4\n" + PLAIN,
        "# sample débit\n0 1.5\n1 -2.25D-03\n",
        'note,débit , Sample\n\n"a, b",1.5,0\n,,\n"two\nlines",-0.00225,1.0\n\n',
        '"sample","débit"\n"0","1,5"\n"1","-0,00225"\n',
    ],
)
def test_forms_of_the_same_table(tmp_path, data):
    assert read(tmp_path, data) == ([0, 1], [1.5, -0.00225])


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("sample\tdébit\n0\t1,234\n", "line 2.*decimals or thousands"),
        ("sample;débit\n0;1.234\n1;2,5\n", "line 2.*decimals or thousands"),
        ("sample;débit\n0;1.234,5\n", "line 2.*grouping mark"),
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
