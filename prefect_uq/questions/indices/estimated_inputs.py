"""Allowing for distributions that were themselves estimated from a table's rows.

This is a parametric bootstrap: draw as many rows again, estimate the distributions again, and see
how far the surrogate's indices and statistics move.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import stats

from prefect_uq.arrays import Floats
from prefect_uq.questions.indices.findings import Findings
from prefect_uq.questions.indices.statistics import QUANTILES, Statistics
from prefect_uq.sensitivity.saltelli import IndexEstimate, SaltelliOutputs, sobol_indices
from prefect_uq.sensitivity.shapley import approximate_shapley_indices
from prefect_uq.study.estimation import estimate_again, fit_correlation
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.settings import Correlation, Sensitivity
from prefect_uq.surrogates.scores import Scores

# How many times the distributions are estimated again.
_REPLICATES = 16
# Turns the replicates' root mean square change into the half-width of a 95% interval.
_T_95 = stats.t.ppf(0.975, _REPLICATES)
# A larger table is imitated by this many rows, and the spread scaled down by the root of the ratio.
_MAX_TABLE_ROWS = 2000
# Each replicate integrates the surrogate on the same points. There are at most this many...
_MAX_POINTS = 512
# ...and fewer if all replicates together would take more kernel evaluations than this...
_MAX_WORK = 2e9
# ...but never fewer than this.
_MIN_POINTS = 64
# A replicate is left out if the share that any constraints leave shrinks by more than this factor.
_MAX_SHRINKAGE = 100


def allow_for_estimates(found: Findings, inputs: Inputs) -> Findings:
    """Widen every interval for the error of distributions that were estimated from a table.

    Such inputs have `estimated_from`, the table's number of rows. Their distributions are estimated
    again from simulated tables, to see how far the surrogate's results move.
    """
    sizes = [item.estimated_from for item in inputs.sampled.values() if item.estimated_from]
    if not sizes or not found.surrogate or not found.indices:
        return found
    surrogate, terms = found.surrogate, list(inputs.terms.values())
    cost = surrogate.model.work * _REPLICATES * (len(terms) + inputs.paired + 2)
    rows = 2 ** int(np.log2(np.clip(_MAX_WORK / cost, _MIN_POINTS, _MAX_POINTS)))
    unit = stats.qmc.Sobol(2 * inputs.d, rng=0).random(rows)

    def under(other: Inputs) -> list[Floats]:
        a, b = (inputs.space.from_values(other.x(other.dependent(unit[:, k::2]))) for k in (0, 1))
        design = SaltelliOutputs.of(
            SaltelliOutputs.evaluate(surrogate.model, a, b, terms, inputs.paired), len(terms)
        )
        indices = sobol_indices(*design, loadings=surrogate.loadings, blocks=2)
        y = surrogate.size * np.vstack([design.a, design.b]) @ surrogate.loadings
        second = indices.second.value if indices.second else np.zeros(0)
        described = [y.mean(axis=0), y.std(axis=0), np.quantile(y, QUANTILES, axis=0)]
        by_input = np.zeros(0)
        if inputs.have_shapley:
            scores = Scores(inputs.space, other.copula, other.x, other.regions)
            by_input = approximate_shapley_indices(surrogate, scores)[..., None]
        return [indices.first.value, indices.total.value, second, by_input, *described]

    drawn = min(min(sizes), _MAX_TABLE_ROWS)
    as_given, others = under(inputs), [under(other) for other in _estimated_again(inputs, drawn)]
    first, total, second, by_input, *of_statistics = (
        _T_95 * np.sqrt(np.mean((np.array(each) - value) ** 2, axis=0) * drawn / min(sizes))
        for value, each in zip(as_given, zip(*others, strict=True), strict=True)
    )
    before = found.indices
    indices = replace(
        before,
        first=_wider(before.first, first),
        total=_wider(before.total, total),
        second=before.second and _wider(before.second, second),
        by_input={
            kind: _wider(index, half_width)
            for (kind, index), half_width in zip(before.by_input.items(), by_input, strict=False)
        },
    )
    pairs = zip(vars(found.statistics).values(), of_statistics, strict=True)
    mean, std, quantiles = (
        _widened(ends[0], ends[1], ends[2], half_width) for ends, half_width in pairs
    )
    statistics = Statistics(mean, np.maximum(std, 0), np.clip(quantiles, *_quantile_bounds(found)))
    found = replace(found, indices=indices, statistics=statistics)
    return found.noting(estimate_allowance=indices.widest - before.widest)


def _quantile_bounds(found: Findings) -> tuple[Floats, Floats]:
    assert found.surrogate is not None
    floor, ceiling = found.surrogate.bounds
    quantiles = found.statistics.quantiles
    return np.minimum(floor, quantiles), np.maximum(ceiling, quantiles)


def _widened(value: Floats, low: Floats, high: Floats, half_width: Floats) -> Floats:
    """Add an independent error to both sides of an interval, and stack value, low and high."""
    half_width = np.nan_to_num(half_width)
    return np.stack(
        [
            value,
            value - np.hypot(value - low, half_width),
            value + np.hypot(high - value, half_width),
        ]
    )


def _wider(index: IndexEstimate, half_width: Floats) -> IndexEstimate:
    return IndexEstimate.between(*_widened(index.value, index.low, index.high, half_width))


def _estimated_again(inputs: Inputs, rows: int) -> Iterator[Inputs]:
    """Yield the inputs as they would be estimated from each of several new tables of this size."""
    rng = np.random.default_rng(0)
    for _ in range(_REPLICATES):
        x = inputs.x(inputs.correlated(rng.random((rows, inputs.d))))
        items = zip(inputs.sampled.items(), x.T, strict=True)
        again = {name: estimate_again(item, column) for (name, item), column in items}
        correlation = None
        if inputs.correlation is not None:
            matrix = fit_correlation(x, inputs.correlation != 0)
            correlation = Correlation(inputs=inputs.names, matrix=matrix.tolist())
        other = Inputs(inputs.all | again, correlation, Sensitivity(), None, inputs.constraints)
        # Another estimate may leave next to nothing inside the constraints, and cannot be sampled.
        if other.allowed_share >= inputs.allowed_share / _MAX_SHRINKAGE:
            yield other
