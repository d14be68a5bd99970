"""Axes with units, which are logarithmic or dated where their values are.

The data of a figure stay in the study's own units. Only the ticks and the label are scaled.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullFormatter

from prefect_uq.arrays import Floats
from prefect_uq.display.canvas import PANEL_CHARACTERS, text
from prefect_uq.display.quantities import Scale
from prefect_uq.files.dates import DATE_UNITS
from prefect_uq.store.runs import Layout
from prefect_uq.study.inputs import Inputs

# An axis is logarithmic if its largest value is more than this multiple of its smallest...
_LOG_RANGE = 8
# ...and its median is nearer to their geometric mean than this share of the way to their mean.
_LOG_MEDIAN = 0.3
# Over fewer decades than this, a logarithmic axis also has ticks between the powers of ten.
_FEW_DECADES = 2
# A tick's label has at most this many digits, which hides floating-point error.
_TICK_DIGITS = 12
# A curve is jagged if it goes up and down by more than this multiple of its range in all.
_JAGGED_TRAVEL = 12
# This many points of a jagged curve can be told apart across a page.
_JAGGED_POINTS = 96
# No curve has more points than this, which keeps the page small.
_MAX_POINTS = 1500


class _Ticks(Formatter):
    def __init__(self, scale: Scale) -> None:
        self._scale = scale

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._scale.number(x, _TICK_DIGITS).replace("-", "−")

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        # On a linear axis, the tick at zero can be a rounding error away from it.
        noise = max(map(abs, values), default=0) * 1e-12 * (min(values, default=0) < 0)
        return [self(value if abs(value) > noise else 0) for value in values]


def value_axis(axis: Any, name: str, units: str | None, values: Any, width: int = 32) -> str:
    """Label `axes.xaxis` or `axes.yaxis` in the units that suit these values. Return the label."""
    scale = Scale.of(units, [np.abs(values).max(initial=0, where=np.isfinite(values))])
    axis.set_major_formatter(_Ticks(scale))
    axis.set_label_text(label := text(scale.label(name), width, lines=3))
    return label


def _use_log_if_spread_so(axes: Any, x: Floats) -> bool:
    """Make the x axis logarithmic if these values are spread evenly only on such an axis."""
    if not 0 < _LOG_RANGE * x.min() < x.max():
        return False
    geometric, arithmetic = np.sqrt(x.min()) * np.sqrt(x.max()), (x.min() + x.max()) / 2
    if np.median(x) > geometric + _LOG_MEDIAN * (arithmetic - geometric):
        return False
    axes.set_xscale("log")
    is_short = np.log10(x.max() / x.min()) < _FEW_DECADES
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if is_short else (1,), numticks=5))
    axes.xaxis.set_minor_formatter(NullFormatter())
    return True


def input_axis(axes: Any, inputs: Inputs, column: int, x: Floats) -> None:
    """Label the x axis for an input whose values are `x`."""
    name = inputs.names[column]
    item = inputs.sampled[name]
    if item.categories:
        codes = np.arange(len(item.categories))[:: -(-len(item.categories) // 8)]
        axes.set_xticks(codes, [text(item.categories[k], 10) for k in codes], rotation=30)
        axes.set_xlabel(text(Scale(item.spec.get("units", "")).label(name), PANEL_CHARACTERS, 3))
        return
    if not _use_log_if_spread_so(axes, x):
        axes.locator_params(axis="x", nbins=4, integer=item.discrete)
    value_axis(axes.xaxis, name, item.spec.get("units"), x, PANEL_CHARACTERS)


class ElementAxis:
    """The x axis of an array output, or of some `part` of it, with at most so many `positions`.

    If there are more elements than that, neighbouring ones are averaged.
    """

    def __init__(self, layout: Layout, most: int = _MAX_POINTS, part: slice = slice(None)) -> None:
        has_coordinates = len(layout.dims) == 1 and layout.coordinates
        along = np.array(layout.coordinates if has_coordinates else range(layout.size), float)
        self._layout, self._part, self._along = layout, part, along[part]
        self._window = -(-len(self._along) // most)
        self._starts = np.arange(0, len(self._along), self._window)
        self._has_dates = bool(has_coordinates) and layout.coordinate_units == DATE_UNITS
        self.positions: Any = self.averaged(along)
        if self._has_dates:
            self.positions = np.rint(self.positions * 1e3).astype("datetime64[ms]")

    @classmethod
    def smoothing(cls, layout: Layout, curves: Floats) -> Self:
        """Return an axis that averages these curves (k, elements) if they are jagged."""
        return cls(layout, _JAGGED_POINTS // 2 if _is_jagged(curves) else _MAX_POINTS)

    @classmethod
    def magnifying(cls, layout: Layout, curves: Floats) -> Self:
        """If these curves are jagged, return an axis of the part in which they differ most."""
        if not _is_jagged(curves):
            return cls(layout)
        start = int(np.convolve(np.ptp(curves, axis=0), np.ones(_JAGGED_POINTS), "valid").argmax())
        return cls(layout, part=slice(start, start + _JAGGED_POINTS))

    def averaged(self, values: Floats, weights: Floats | float = 1.0) -> Floats:
        """Turn a value for each element into one for each position, leaving out any NaN."""
        weights = np.nan_to_num(weights * np.isfinite(values))
        sums, totals = (
            np.add.reduceat(terms[..., self._part], self._starts, axis=-1)
            for terms in (np.nan_to_num(values) * weights, weights)
        )
        return np.divide(sums, totals, out=np.full(sums.shape, np.nan), where=totals > 0)

    def label(self, axes: Any) -> None:
        layout = self._layout
        name = layout.dims[0] if len(layout.dims) == 1 else "element, in row order"
        if self._has_dates:
            locator = AutoDateLocator(minticks=4, maxticks=10)
            axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
            axes.set_xlabel(text(name))
        else:
            if not _use_log_if_spread_so(axes, self._along):
                is_whole = not (self._along % 1).any()
                axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=is_whole))
            value_axis(axes.xaxis, name, layout.coordinate_units, self._along)
        if self._window > 1:
            axes.set_xlabel(f"{axes.get_xlabel()}, averaged over {self._window:,} values at a time")
        elif len(self._along) < layout.size:
            part = f"the {len(self._along)} of {layout.size:,} values where the curves differ most"
            axes.set_xlabel(f"{axes.get_xlabel()}: {part}")


def _is_jagged(curves: Floats) -> bool:
    curves = np.nan_to_num(curves)
    travel = np.abs(np.diff(curves)).sum(axis=-1)
    is_long = curves.shape[-1] > _JAGGED_POINTS
    return is_long and bool(travel.max() > _JAGGED_TRAVEL * np.ptp(curves))


def possible_range(runs: Floats) -> tuple[float, float]:
    """Return the range within which to draw an output. It has no sign that no run has had."""
    return (0 if np.nanmin(runs) >= 0 else -np.inf), (0 if np.nanmax(runs) <= 0 else np.inf)
