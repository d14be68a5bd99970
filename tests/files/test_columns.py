"""Numbers with units, and the difference between them and categories."""

import numpy as np
import pandas as pd
import pytest

from prefect_uq import InputError
from prefect_uq.files.columns import cells_of_frame, read_column


def read(*texts):
    return read_column("x", cells_of_frame(pd.DataFrame({"x": texts})).x)


@pytest.mark.parametrize(
    ("texts", "values", "unit"),
    [
        (["12.5%", "7 %", "0"], [12.5, 7, 0], "%"),
        (["$1,234.50", "-$2,000", "$-3"], [1234.5, -2000, -3], "$"),
        (["1.234,5 €", "7,25 €"], [1234.5, 7.25], "€"),
        (["70mm", "0.07 m", "5 mm", "1in"], [70, 70, 5, 25.4], "mm"),
        (["2 MPa", "3 MPa", "500 kPa", "1 bar", "1 mPa"], [2, 3, 0.5, 0.1, 1e-9], "MPa"),
        (["36 km/h", "1 m/s", "2 m/s"], [10, 1, 2], "m/s"),
        (["1 m²", "2 m^2", "5000 cm2"], [1, 2, 0.5], "m2"),
        (["3 \u00b5m", "4 \u03bcm", "1e-3 mm"], [3, 4, 1], "\u03bcm"),
        (["-5 °C", "20°C", "n/a", "-"], [-5, 20, np.nan, np.nan], "°C"),
        (["1.5e3 rpm", "900 rpm"], [1500, 900], "rpm"),
    ],
)
def test_numbers_are_read_in_their_commonest_unit(texts, values, unit):
    column = read(*texts)
    np.testing.assert_allclose(column.values, values, rtol=1e-13)
    assert column.unit == unit


@pytest.mark.parametrize(
    "texts",
    [
        ["5 mm", "6 mm", "7 kg"],
        ["5.5 mm", "6.5 mm", "7.5"],
        ["5mm", "6mm", "7"],
        ["12%", "15%", "0.2"],
        ["20 °C", "30 °C", "300 K"],
        ["$5", "$6", "€7"],
        ["1.5 m", "2.5 m", "3 furlongs"],
        ["1.5", "2.5", "3..5"],
        ["1.5", "2.5", "<0.1"],
    ],
)
def test_a_cell_that_cannot_be_converted_is_refused_by_row(texts):
    with pytest.raises(InputError, match="row 2, column 'x'"):
        read(*texts)


@pytest.mark.parametrize(
    "texts",
    [["304", "316L"] * 3, ["1st", "2nd", "3rd"], ["1", "2", "auto"] * 2, ["10x20", "10x30"] * 2],
)
def test_names_that_start_with_digits_stay_as_written(texts):
    assert read(*texts).values.tolist() == texts


@pytest.mark.parametrize("form", ["{}/1/2024", "{} Jan 2024", "{}.01.2024", "12:0{}", "{}Jan24"])
def test_dates_and_times_are_no_numbers_with_a_unit(form):
    texts = [form.format(day) for day in range(1, 6)]
    assert read(*texts).values.tolist() == texts
