"""Axes and curves, as a reader meets them."""

import numpy as np
import pytest
from helpers import exactly, finish, manual

from prefect_uq.display.axes import ElementAxis
from prefect_uq.display.canvas import panels
from prefect_uq.files.dates import DATE_UNITS, seconds_of
from prefect_uq.store.runs import Layout

DAYS = np.arange(1461)


def ticks(axis):
    axis.figure.draw_without_rendering()
    low, high = axis.get_view_interval()
    pairs = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
    return [label.get_text() for at, label in pairs if low <= at <= high]


@pytest.mark.parametrize(
    ("coordinates", "units", "scale", "label", "shown"),
    [
        (np.geomspace(10, 1e5, 9), "Hz", "log", "x (kHz)", ["0.01", "0.1", "1", "10", "100"]),
        (np.linspace(0, 0.004, 9), "s", "linear", "x (ms)", ["0", "1", "2", "3", "4"]),
        (np.arange(1, 101), None, "linear", "x", ["0", "20", "40", "60", "80", "100"]),
        (
            seconds_of("2013-01-01") + 86400 * DAYS,
            DATE_UNITS,
            "linear",
            "x",
            ["2013", "2014", "2015", "2016", "2017"],
        ),
    ],
)
def test_an_axis_follows_its_coordinates(coordinates, units, scale, label, shown):
    along = ElementAxis(Layout(("x",), coordinates.shape, list(coordinates), None, units))
    (axes,) = panels()[1]
    axes.plot(along.positions, coordinates)
    along.label(axes)
    assert (axes.get_xscale(), axes.get_xlabel(), ticks(axes.xaxis)) == (scale, label, shown)


def test_only_jagged_curves_are_averaged_or_magnified():
    layout, smooth = Layout(("day",), DAYS.shape), np.sin(DAYS / 100)[None]
    assert len(ElementAxis.smoothing(layout, smooth).positions) == 1461
    jagged = np.array([DAYS % 2, DAYS % 2 + (np.abs(DAYS - 1000) < 40)], float)
    along = ElementAxis.smoothing(layout, jagged)
    assert len(along.positions) == 48
    np.testing.assert_allclose(along.averaged(jagged[0])[:-1], 0.5, atol=0.02)
    assert (along.averaged(jagged[0], weights=DAYS % 2) == 1).all()
    shown = ElementAxis.magnifying(layout, jagged).positions
    assert len(shown) == 96 and shown[0] <= 961 and shown[-1] >= 1039


@pytest.mark.slow
def test_no_curve_of_a_volume_is_negative(tmp_path):
    def model(a, b):
        depth = np.maximum(np.add.outer(a + 0.3 * b, np.linspace(-1.1, 0, 12)), 0)
        return {"volume": depth**2 + 1e-4 * b[:, None]}

    limits = {"p": {"output": "volume", "above": 0.02}}
    study = manual(outputs={"volume": {"units": "L"}}, probabilities=limits, **exactly(24))
    result = finish(study, tmp_path, model)
    assert result.to_xarray()["sensitivity/volume/quantiles"].min() < 0.01
    for axes in (*result.plot("effects").axes, *result.plot("distribution").axes):
        assert 0 <= axes.dataLim.y0 < 0.01
    assert result.plot("exceedance").axes[0].dataLim.x0 >= 0
