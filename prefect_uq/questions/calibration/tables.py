"""The calibration's tables."""

import numpy as np
import xarray as xr

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.arrays import Floats
from prefect_uq.display.blocks import NEGLIGIBLE, NOTABLE, Table
from prefect_uq.display.names import joined
from prefect_uq.display.quantities import Scale, quantity, significant_digits
from prefect_uq.questions.calibration.places import place_in_words
from prefect_uq.questions.calibration.stored import BestRun, Findings, StoredCalibration
from prefect_uq.questions.calibration.summary import category_shares
from prefect_uq.study.derived_inputs import quantiles_of
from prefect_uq.study.observations import noise_name
from prefect_uq.study.one_input import Input

# A value is shown as its median, and the ends of the range that holds it with 90% probability.
LEVELS = [0.5, 0.05, 0.95]
# Beyond this many digits, a range shows only a surrogate's rounding.
_MAX_DIGITS = 8


def shown(scale: Scale, quantiles: Floats) -> str:
    """Write the quantiles at `LEVELS` as, for example, "2.31 (2.12 to 2.5)"."""
    median, low, high = quantiles
    digits = min(significant_digits(median / scale.size, (high - low) / scale.size), _MAX_DIGITS)
    return "{} ({} to {})".format(*(scale.number(value, digits) for value in quantiles))


def after(item: Input, draws: Floats) -> Floats:
    return np.quantile(draws, LEVELS, method="inverted_cdf" if item.discrete else "linear")


def before(snapshot: Snapshot, name: str) -> Floats:
    return quantiles_of(snapshot.inputs, name, LEVELS)


def scale_of(item: Input, quantiles: Floats) -> Scale:
    units = item.spec.get("units")
    return Scale(units or "") if item.discrete else Scale.of(units, quantiles)


def inputs(stored: StoredCalibration, snapshot: Snapshot) -> Table:
    """Return each learnt input and noise: its median and 90% range before and after the data."""
    found, rows = stored.findings, []
    best = dict(
        zip(snapshot.inputs.names, found.best_run.x if found.best_run else (), strict=False)
    )
    for name in found.learnt:
        item, draws = snapshot.inputs.sampled[name], stored.draws[name]
        if item.categories:
            marginal = snapshot.inputs.marginals[snapshot.inputs.names.index(name)]
            prior = {str(k): marginal.law.pmf(code) for code, k in enumerate(item.categories)}
            shares = (_likeliest(one) for one in (prior, category_shares(item, draws)))
            rows.append((name, *shares, str(item.categories[int(best[name])])))
            continue
        now = after(item, draws)
        scale = scale_of(item, now)
        digits = significant_digits(now[0] / scale.size, (now[2] - now[1]) / scale.size)
        cells = shown(scale, before(snapshot, name)), shown(scale, now)
        rows.append((scale.label(name), *cells, scale.number(best[name], digits)))
    for name, layout in snapshot.outputs.items():
        if name in found.measured and (noise := stored.draws.get(noise_name(name))) is not None:
            scale = Scale.of(layout.units, now := np.quantile(noise, LEVELS))
            rows.append((scale.label(noise_name(name)), "", shown(scale, now), ""))
    return Table(("input", "before the data", "after the data", "best run"), rows)


def _likeliest(shares: dict[str, float]) -> str:
    ranked = sorted(shares, key=lambda category: -shares[category])
    return joined([f"{k} {shares[k]:.0%}" for k in ranked if k == ranked[0] or shares[k] >= 0.005])


def outputs(stored: StoredCalibration, snapshot: Snapshot) -> Table:
    """Return the outputs after the data. An array is shown where its median is highest."""
    rows, cases = list[tuple[str, ...]](), list(snapshot.study.cases)
    for name, layout in snapshot.meta.outputs.items():
        if "quantiles" not in (dataset := stored.outputs.get(name, xr.Dataset())):
            continue
        quantiles = dataset["quantiles"].sel(quantile=LEVELS).values.reshape(3, -1, layout.size)
        share = stored.findings.output_errors.get(name)
        error = "" if share is None else f"{share:.0%}" if share >= NEGLIGIBLE else "under 1%"
        for case, own in enumerate(quantiles.transpose(1, 0, 2)):
            highest = int(own[0].argmax())
            place = place_in_words(layout, cases, case * layout.size + highest)
            scale = Scale.of(layout.units, own[:, highest])
            where = f"highest at {place}" if layout.shape else place
            rows.append((scale.label(name), shown(scale, own[:, highest]), error, where))
    heads = ("output", "after the data", "surrogate's error", "where")
    width = len(heads) - (not any(row[-1] for row in rows))
    return Table(heads[:width], [row[:width] for row in rows])


def best_run(best: BestRun, snapshot: Snapshot) -> Table:
    rows: list[tuple[str, ...]] = [
        (
            name,
            quantity(one.rms, snapshot.outputs[name].units),
            "" if one.efficiency is None else f"{one.efficiency:.3f}",
        )
        for name, one in best.residuals.items()
    ]
    return Table(("output", "root mean square residual", "efficiency"), rows)


def next_measurements(found: Findings, snapshot: Snapshot) -> Table:
    """Return the measurements that would narrow some input notably."""
    rows: list[tuple[str, ...]] = []
    for one in found.next_measurements:
        ranked = sorted(one.narrowing, key=lambda name: -one.narrowing[name])
        gains = [f"{k} by {one.narrowing[k]:.0%}" for k in ranked if one.narrowing[k] >= NOTABLE]
        noise = quantity(one.noise, snapshot.outputs[one.output].units, digits=2)
        what = ", ".join(filter(None, (one.output, one.place)))
        if gains:
            rows.append((what, noise, joined(gains)))
    return Table(("measure", "with a noise of", "narrows"), rows)
