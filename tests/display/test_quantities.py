import pytest

from prefect_uq.display.quantities import Scale, number, quantity


@pytest.mark.parametrize(
    ("value", "units", "text"),
    [
        (355e6, "Pa", "355 MPa"),
        (-2.5e4, "N", "-25 kN"),
        (1e-7, "F", "100 nF"),
        (0.001, "m", "1 mm"),
        (0.0203, "m/s", "20.3 mm/s"),
        (0.05, "Pa s", "50 mPa s"),
        (210e3, "MPa", "210 GPa"),
        (0.004, "kg", "4 g"),
        (5e4, "Ω", "50 kΩ"),
        (2e-5, "um", "0.02 nm"),
        # These read well as they are.
        (7600, "Hz", "7600 Hz"),
        (0.25, "m", "0.25 m"),
        (0, "Pa", "0 Pa"),
        (12.5, "%", "12.5%"),
        # A prefix would be unusual, or would change the meaning.
        (86400, "s", "86400 s"),
        (2e4, "kg", "20000 kg"),
        (2e4, "g", "20000 g"),
        (2e4, "F", "20000 F"),
        (0.002, "m3/s", "0.002 m3/s"),
        (2e-6, "m^2", "2×10⁻⁶ m^2"),
        (0.05, "min", "0.05 min"),
        (3.55e8, None, "3.55×10⁸"),
    ],
)
def test_quantities_read_as_engineers_write_them(value, units, text):
    assert quantity(value, units) == text


def test_numbers_are_rounded_to_significant_digits():
    assert [number(v) for v in (15570, 999.6, 0.00012345, 9.999e5, -0.0)] == [
        "15600",
        "1000",
        "0.000123",
        "1×10⁶",
        "0",
    ]


def test_an_estimate_has_the_digits_that_its_interval_needs():
    scale = Scale.of("Pa", [2.17e8])
    assert scale.estimate(2.170512e8, 2.1701e8, 2.1709e8) == "217.05 [217.01, 217.09] MPa"
    assert scale.estimate(2.170512e8, 1.9e8, 2.4e8) == "217 [190, 240] MPa"
