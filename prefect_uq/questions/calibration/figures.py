"""The calibration's figures: the data over the bands, the residuals, and the posterior's pairs."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.arrays import Floats
from prefect_uq.display import canvas
from prefect_uq.display.axes import ElementAxis, value_axis
from prefect_uq.display.canvas import BLUE, GREY, LIGHT_BLUE, ORANGE, NothingToDraw, text, thinned
from prefect_uq.files.dates import DATE_UNITS
from prefect_uq.questions.calibration import tables
from prefect_uq.questions.calibration.places import place_in_words
from prefect_uq.questions.calibration.stored import StoredCalibration
from prefect_uq.store.runs import Layout

KINDS = ("fit", "residuals", "pairs")
# A figure has a panel for at most this many of an output's curves.
_MAX_CURVES = 4
# A measured curve with more elements than this gets a second panel...
_MAX_UNMAGNIFIED = 300
# ...which shows this many of them.
_MAGNIFIED = 90
# The pairs show at most this many inputs...
_MAX_INPUTS = 6
# ...and this many draws, which keeps the page small.
_MAX_DRAWS = 1500
# The band before the data may stretch the axis by this many times the range of the rest, each way.
_MAX_STRETCH = 1.0
# An input's axis is logarithmic if its draws span more than this factor.
_LOG_RANGE = 30
_BINS = 40
_INK = "#1c2733"


def draw(
    stored: StoredCalibration | None, snapshot: Snapshot, kind: str, output: str | None
) -> Figure:
    if stored is None:
        raise NothingToDraw("there is no posterior")
    if kind == "pairs":
        return _pairs(stored, snapshot)
    name = next(iter(stored.findings.measured)) if output is None else snapshot.output(output)
    if name not in stored.outputs:
        raise NothingToDraw(f"{name} has not been predicted after the data")
    curves = _Curves(name, stored.outputs[name], snapshot)
    return curves.fit() if kind == "fit" else curves.residuals()


class _Curves:
    """An output as curves along its longest dimension. A number is one curve over the cases."""

    def __init__(self, name: str, dataset: xr.Dataset, snapshot: Snapshot) -> None:
        self._name, self._dataset, self._cases = name, dataset, list(snapshot.study.cases)
        self._layout = layout = snapshot.meta.outputs[name]
        self._axis = int(np.argmax(layout.shape)) if layout.shape else None
        self._is_measured = "measured" in dataset
        self._shape = (max(len(self._cases), 1), *layout.shape)
        if self._axis is None:
            self._x = np.arange(self._shape[0], dtype=float)
            self._elements = np.arange(self._shape[0])[None]
        else:
            size = layout.shape[self._axis]
            order = np.argsort(layout.coordinates or range(size), kind="stable")
            self._x = np.array(layout.coordinates or range(size), float)[order]
            flat = np.arange(np.prod(self._shape)).reshape(self._shape)
            self._elements = np.moveaxis(flat, 1 + self._axis, -1).reshape(-1, size)[:, order]
        self._curves = list(range(len(self._elements)))
        if self._is_measured:
            self._at, self._curve_of = (dataset[f"measured_{k}"].values for k in ("at", "curve"))
            if self._axis is None:
                self._at, self._curve_of = self._curve_of.astype(float), 0 * self._curve_of
            self._curves = np.unique(self._curve_of).tolist()
        self._curves = self._curves[:: -(-len(self._curves) // _MAX_CURVES)]

    def _values(self, key: str) -> Floats:
        return np.asarray(self._dataset[key].values)

    def _band(self, key: str, curve: int) -> Floats | None:
        """Return the median, and the low and high end, along one curve."""
        if key not in self._dataset:
            return None
        quantiles = self._dataset[key].sel(quantile=tables.LEVELS).values.reshape(3, -1)
        return np.asarray(quantiles[:, self._elements[curve]])

    def _placed(self, x: Floats) -> Any:
        is_dated = self._layout.coordinate_units == DATE_UNITS
        return np.rint(x * 1e3).astype("datetime64[ms]") if is_dated else x

    def _panels(
        self, curves: list[int], label: str, values: Floats, height: float
    ) -> tuple[Figure, list[Any]]:
        count, layout = len(curves), self._layout
        figure = Figure((canvas.WIDTH, 0.7 + height * count**0.7), layout="constrained")
        is_shared = len(set(curves)) == count
        every = list(figure.subplots(count, 1, sharex=is_shared, squeeze=False).ravel())
        for axes, curve in zip(every, curves, strict=True):
            value_axis(axes.yaxis, label, layout.units, values, 24)
            if len(self._elements) > 1:
                axes.set_title(text(self._title(curve), 70), loc="left", fontsize="medium")
            if self._axis is None:
                axes.set_xticks(self._x, [text(case, 14) for case in self._cases] or [""])
                axes.set_xlim(-0.6, len(self._x) - 0.4)
            else:
                dims, units = (layout.dims[self._axis],), layout.coordinate_units
                along = Layout(dims, self._x.shape, self._x.tolist(), coordinate_units=units)
                ElementAxis(along, most=along.size).label(axes)
            if axes is not every[-1]:
                axes.set_xlabel("")
        return figure, every

    def _magnify(self, axes: Any) -> None:
        """Show only the elements around the largest measurement."""
        peak = np.searchsorted(self._x, self._at[self._values("measured").argmax()])
        start = np.clip(peak - _MAGNIFIED // 2, 0, len(self._x) - _MAGNIFIED)
        axes.set_xlim(self._placed(self._x[[start, start + _MAGNIFIED - 1]]))
        axes.set_title("Around the largest measurement", loc="left", fontsize="medium")

    def _title(self, curve: int) -> str:
        """Name a curve by its case, and by its place along the output's other dimensions."""
        layout = self._layout
        others = [k for k in range(len(layout.shape)) if k != self._axis]
        across = Layout(
            tuple(layout.dims[k] for k in others), tuple(layout.shape[k] for k in others)
        )
        return place_in_words(across, self._cases, curve)

    def _fill(self, axes: Any, low: Floats, high: Floats, **style: Any) -> None:
        if self._axis is None:
            axes.bar(self._x, high - low, 0.6, low, linewidth=0, **style)
            axes.use_sticky_edges = False
        else:
            is_long = len(low) > canvas.MAX_OUTLINED
            axes.fill_between(self._placed(self._x), low, high, lw=0, rasterized=is_long, **style)

    def _line(self, axes: Any, y: Floats, **style: Any) -> None:
        if self._axis is None:
            axes.hlines(y, self._x - 0.3, self._x + 0.3, **style)
        else:
            axes.plot(self._placed(self._x), y, rasterized=len(y) > canvas.MAX_OUTLINED, **style)

    def _points(self, axes: Any, curve: int, y: Floats, **style: Any) -> Floats:
        """Draw a value for each measurement on one curve, and return those values."""
        rows = self._curve_of == curve
        x, is_many = self._at[rows], rows.sum() > canvas.MAX_OUTLINED
        if self._axis is None and len(x) > len(np.unique(x)):
            x = x + np.linspace(-0.25, 0.25, len(x))
        style = {"s": 4 if is_many else 14, "linewidths": 0, "color": _INK} | style
        axes.scatter(self._placed(x), y[rows], zorder=3, rasterized=is_many, **style)
        return np.asarray(y[rows])

    def fit(self) -> Figure:
        is_dense = self._is_measured and len(self._curves) == 1 and len(self._x) > _MAX_UNMAGNIFIED
        curves = self._curves * (1 + is_dense)
        values = self._values("measured" if self._is_measured else "quantiles")
        figure, every = self._panels(curves, self._name, values, 2.6)
        for axes, curve in zip(every, curves, strict=True):
            shown = []
            if (before := self._band("prior_quantiles", curve)) is not None:
                self._fill(axes, *before[1:], color=GREY, alpha=0.22, label="before the data")
            if (after := self._band("quantiles", curve)) is not None:
                self._fill(axes, *after[1:], color=LIGHT_BLUE, label="after the data")
                self._line(axes, after[0], color=BLUE, linewidth=1)
                shown.append(after.ravel())
            if (new := self._band("measurement_quantiles", curve)) is not None:
                dotted: Any = {"color": BLUE, "linewidth": 0.8, "linestyle": ":"}
                self._line(axes, new[1], label="a new measurement", **dotted)
                self._line(axes, new[2], **dotted)
                shown.append(new.ravel())
            if after is None:
                self._points(axes, curve, self._values("best_run"), color=ORANGE, label="best run")
            if self._is_measured:
                shown.append(self._points(axes, curve, self._values("measured"), label="measured"))
            if before is not None and (span := np.ptp(rest := np.concatenate(shown))):
                low, high = axes.get_ylim()
                stretch = _MAX_STRETCH * span
                axes.set_ylim(max(low, rest.min() - stretch), min(high, rest.max() + stretch))
        if is_dense:
            self._magnify(every[-1])
        if self._is_measured:
            figure.legend(*every[0].get_legend_handles_labels(), loc="outside upper left", ncols=4)
        return figure

    def residuals(self) -> Figure:
        if not self._is_measured:
            raise NothingToDraw(f"{self._name} was not measured")
        has_fit = "fitted" in self._dataset
        residuals = self._values("measured") - self._values("fitted" if has_fit else "best_run")
        figure, every = self._panels(
            self._curves, f"measured − {'fitted' if has_fit else 'best run'}", residuals, 1.8
        )
        for axes, curve in zip(every, self._curves, strict=True):
            axes.axhline(0, color=BLUE, linewidth=1)
            self._points(axes, curve, residuals)
            if has_fit:
                rows = np.flatnonzero(self._curve_of == curve)
                x, firsts = np.unique(self._at[rows], return_index=True)
                width = 2 * self._values("measured_noise")[rows[firsts]]
                if self._axis is None:
                    axes.bar(x, 2 * width, 0.6, -width, color=LIGHT_BLUE, alpha=0.6)
                    axes.use_sticky_edges = False
                elif len(x) == 1:
                    axes.vlines(self._placed(x), -width, width, LIGHT_BLUE, linewidth=24, zorder=0)
                else:
                    style: Any = {"color": LIGHT_BLUE, "alpha": 0.6, "linewidth": 0}
                    style["rasterized"] = len(x) > canvas.MAX_OUTLINED
                    axes.fill_between(self._placed(x), -width, width, **style)
        return figure


def _pairs(stored: StoredCalibration, snapshot: Snapshot) -> Figure:
    """Draw the inputs that the findings name first, and those that the data leave alone last."""
    found, inputs = stored.findings, snapshot.inputs
    notable = {name for one in found.combinations for name in one.inputs}
    notable.update(*(mode.inputs for mode in found.modes))
    ranked = sorted(found.learnt, key=lambda name: (name not in notable, name in found.uninformed))
    names = [name for name in found.learnt if name in ranked[:_MAX_INPUTS]]
    count = len(names)
    height = 3.0 if count == 1 else min(2.6 * count, canvas.WIDTH * 0.9)
    figure = Figure((canvas.WIDTH, height), layout="constrained")
    grid: Any = figure.subplots(count, count, sharex="col", squeeze=False)
    prior = inputs.x(inputs.dependent(np.random.default_rng(0).random((2**16, inputs.d))))
    best = found.best_run.x if found.best_run else []
    views = [_InputView(snapshot, name, stored.draws[name], prior, best) for name in names]
    rows = thinned(len(views[0].draws), _MAX_DRAWS)
    for i, j in np.ndindex(count, count):
        axes, across, up = grid[i, j], views[j], views[i]
        if j > i:
            axes.remove()
            continue
        if i == j:
            across.histograms(axes)
        else:
            x, y = across.jittered()[rows], up.jittered()[rows]
            axes.scatter(x, y, s=5, color=BLUE, alpha=0.3, linewidths=0, rasterized=True)
            axes.plot(across.best, up.best, "x", color=ORANGE, markeredgewidth=2)
            up.lay_out(axes, "y", is_labelled=j == 0)
        across.lay_out(axes, "x", is_labelled=i == count - 1)
    return figure


class _InputView:
    """One input's draws, and the axis that suits them."""

    def __init__(
        self, snapshot: Snapshot, name: str, draws: Floats, prior: Floats, best: list[float]
    ) -> None:
        column, self._item = snapshot.inputs.names.index(name), snapshot.inputs.sampled[name]
        self._name, self.draws, self._prior, self.best = name, draws, prior[:, column], best[column]
        low, high = np.quantile(self.draws, [0.001, 0.999])
        self._is_log = bool(0 < _LOG_RANGE * low < high and np.median(self.draws) < high / 8)
        self._edges: Floats
        if self._item.discrete and not self._item.listed_numbers and high - low < _BINS:
            last = len(self._item.categories) - 1 if self._item.categories else high + 1
            self._edges = np.arange(0 if self._item.categories else low - 1, last + 2) - 0.5
        elif self._is_log:
            self._edges = np.geomspace(low / 1.2, high * 1.2, _BINS)
        else:
            margin = 0.1 * (high - low) or 0.1 * abs(high) or 1
            self._edges = np.linspace(low - margin, high + margin, _BINS)

    def jittered(self) -> Floats:
        """Spread a discrete input's draws over their bin, so that their number shows."""
        width = 0.6 * (self._edges[1] - self._edges[0]) * self._item.discrete
        rng = np.random.default_rng(list(self._name.encode()))
        return self.draws + width * rng.uniform(-0.5, 0.5, len(self.draws))

    def histograms(self, axes: Any) -> None:
        after, before = (
            np.histogram(x, self._edges)[0] / len(x) for x in (self.draws, self._prior)
        )
        axes.stairs(after, self._edges, fill=True, color=LIGHT_BLUE)
        axes.stairs(before, self._edges, color=GREY, baseline=None, linewidth=1.4)
        axes.plot(self.best, 0, "x", color=ORANGE, markeredgewidth=2, clip_on=False, zorder=4)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)

    def lay_out(self, axes: Any, which: str, is_labelled: bool) -> None:
        axis = getattr(axes, f"{which}axis")
        scale = "log" if self._is_log else "linear"
        axes.set(**{f"{which}scale": scale, f"{which}lim": self._edges[[0, -1]]})
        value_axis(axis, self._name, self._item.spec.get("units"), self.draws, 16)
        if categories := self._item.categories:
            codes = np.arange(len(categories))[:: -(-len(categories) // 6)]
            axis.set_ticks(codes, [text(categories[k], 8) for k in codes])
        elif not self._is_log:
            axes.locator_params(axis=which, nbins=4, integer=self._item.discrete)
        if not is_labelled:
            axis.set_label_text("")
            axis.set_tick_params(which="both", label1On=False)
