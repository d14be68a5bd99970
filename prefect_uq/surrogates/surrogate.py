"""Fitting a cross-validated surrogate to the runs of one output.

The output is standardised and reduced to principal components, and repeated runs are averaged.
Model selection then fits the candidates, and the best few are averaged into one `Surrogate`.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.stats import qmc

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.surrogates.base import NO_FOLD, SPLITS, Data, Fit, FitError, Model
from prefect_uq.surrogates.blend import blend
from prefect_uq.surrogates.bounds import floor_and_ceiling
from prefect_uq.surrogates.components import principal_components
from prefect_uq.surrogates.extrapolation import BoundedFit, limit_extrapolation
from prefect_uq.surrogates.graph.points import GraphPoints
from prefect_uq.surrogates.graph.tensors import Tensor
from prefect_uq.surrogates.lookup import LOOKUP, Lookup, is_complete
from prefect_uq.surrogates.regressor import fit_regressor
from prefect_uq.surrogates.rounding import varying
from prefect_uq.surrogates.selection import EXACT, ModelSelection, Tuning
from prefect_uq.surrogates.space import Space

# A surrogate needs at least this many distinct runs.
_MIN_RUNS = 4
# This many repeated runs must agree before a simulator is trusted to have no noise.
_MIN_REPEATS = 4
# The number of points drawn from the inputs' distribution when the caller gives none.
_PROBE_POINTS = 2048


@dataclass(frozen=True)
class Runs:
    """Input values x (n, d), outputs y (n, m), and each run's fold.

    `weights` says how much each run counts when the surrogate's error is measured. It is 1 for a
    run of the design, and less for a run that has close neighbours. A run whose fold is `NO_FOLD`
    is used only for training.
    """

    x: Floats
    y: Floats
    folds: Ints
    weights: Floats


@dataclass(frozen=True)
class Surrogate:
    """The surrogate of an output with m elements, and its cross-validation on n runs.

    `model` predicts r principal components, and the output is
    ``centre + size * model.predict(points) @ loadings``. Only `centre`, `size` and `bounds` are in
    the output's units. The rest is divided by `size`, so that squares cannot overflow or underflow.
    """

    name: str
    model: Model
    refits: Model  # the models fitted without each split, with their predictions side by side
    splits: int  # the number of those models
    loadings: Floats  # (r, m): maps the components to the elements
    centre: Floats  # (m,): the mean of the runs
    size: float  # the largest distance of any run from `centre`
    bounds: tuple[Floats, Floats]  # each element's floor and ceiling, infinite if it has none
    deviations: Floats  # (n, m): the runs minus `centre`
    residuals: Floats  # (n, m): the runs minus their held-out predictions
    weights: Floats  # (n,): how much each run counts when the error is measured
    point_of: Ints  # (n,): a label that is equal for runs with the same input values
    disagreement: Floats  # (m,): the variance among the averaged models, at random inputs
    extrapolated_share: float  # the share of the variance that rests on far extrapolation
    tuning: Tuning | None  # the result of model selection, unless none was needed

    def predict(self, points: Floats) -> Floats:
        deviations = self.model.predict(points) @ self.loadings
        return np.clip(self.centre + self.size * deviations, *self.bounds)

    def graph(self, points: GraphPoints) -> Tensor:
        """Add to a graph what `predict` computes."""
        deviations = self.model.graph(points) @ self.loadings
        return (deviations * self.size + self.centre).clip(*self.bounds)

    def mean(self, per_run: Floats) -> Floats:
        """Return the weighted mean over the runs of an array that has a row for each run."""
        return self.weights @ per_run / self.weights.sum()

    def variance(self, per_run: Floats) -> Floats:
        return self.mean((per_run - self.mean(per_run)) ** 2)

    @cached_property
    def distinct(self) -> float:
        """The effective number of independent points on which the held-out error was measured."""
        return float(_point_weights(self.point_of, self.weights).sum())

    @property
    def cv_error(self) -> float:
        """The root mean squared held-out residual, divided by the output's standard deviation."""
        spread = self.variance(self.deviations).sum() or self.deviations.var(axis=0).sum()
        return float(np.sqrt(self.mean(self.residuals**2).sum() / spread))

    @cached_property
    def squared_error(self) -> Floats:
        """Each element's expected squared error at random inputs.

        It is zero for a lookup table, which holds a run for every possible combination of inputs.
        """
        return self.mean(self.residuals**2) * (self.name != LOOKUP)


def fit_surrogate(
    space: Space,
    runs: Runs,
    method: Any = "auto",
    smoothing: float = 0.0,
    *,
    probe: Floats | None = None,
    earlier: Tuning | None = None,
    retune: bool = True,
) -> Surrogate:
    """Fit a surrogate to an output in which at least one element varies between runs.

    `method` is the study's surrogate.method: a name, or a scikit-learn style regressor. `probe` has
    points drawn from the inputs' joint distribution; by default the inputs are drawn independently.
    Tuning starts from `earlier`, the result of the previous check. That result is used unchanged if
    `retune` is false or there are no new runs.
    """
    if probe is None:
        probe = space.from_unit(qmc.Sobol(space.d, rng=0).random(_PROBE_POINTS))
    varies, centre = varying(runs.y), runs.y.mean(axis=0)
    deviations = (runs.y - centre) * varies
    deviations /= (size := float(np.abs(deviations).max()))
    components, loadings = principal_components(deviations)
    data, point_of = _distinct_runs(space, runs, components)
    weights = runs.weights * (data.folds[point_of] != NO_FOLD)
    point_weights = _point_weights(point_of, weights)
    # The runs that constraints leave of a Latin design are not Latin, and are nearly random.
    bounds = _bounds(runs.y, weights, varies, is_even=not space.is_constrained)
    # The models predict principal components, which mix the elements of an array. So the floor and
    # the ceiling can be applied to the models themselves only if the output is a single number.
    scaled = [(bound - centre) / size / loadings[0] for bound in bounds]
    limits = (scaled[0], scaled[1]) if len(centre) == 1 else (np.array(-np.inf), np.array(np.inf))
    bounded = partial(
        limit_extrapolation, data=data, weights=point_weights, probe=probe, bounds=limits
    )

    # A lookup table would reproduce any noise, so it is used only if repeated runs have agreed.
    is_lookup = (
        method == "auto"
        and is_complete(data)
        and len(runs.x) - len(data) >= _MIN_REPEATS
        and np.abs(data.y[point_of] @ loadings - deviations).max() < EXACT
    )
    if earlier and (
        (earlier.method, earlier.smoothing) != (method, smoothing) or earlier.runs > len(data)
    ):
        earlier = None
    tuning, shares, fits = None, np.zeros(0), list[BoundedFit]()
    with np.errstate(all="ignore"):
        if len(data) < _MIN_RUNS or not point_weights.any():
            if not is_lookup:
                raise FitError(f"it needs at least {_MIN_RUNS} distinct runs")
            others = (data.y.sum(axis=0) - data.y) / (len(data) - 1)
            fit = Fit(LOOKUP, Lookup(data), others, Lookup(data))
        else:
            selection = ModelSelection(data, point_weights, probe, bounded)
            if not isinstance(method, str):
                selection.fits.append(bounded(fit_regressor(data, method)))
            elif earlier and (not retune or earlier.runs == len(data)):
                tuning = earlier
                selection.add(earlier.candidates, retune=False)
            if not selection.fits:
                tuning = selection.select(method, smoothing, earlier)
            fits = selection.fits
            fit, shares = blend(data, point_weights, fits)
    if is_lookup:
        # A lookup table cannot predict a run that is left out of it, so the held-out predictions
        # remain those of the fitted surrogate.
        tiled = replace(data, y=np.tile(data.y, data.split_count))
        fit = Fit(LOOKUP, Lookup(data), fit.held_out, Lookup(tiled))
        shares, fits = shares[:0], []
    return Surrogate(
        name=fit.name,
        model=fit.model,
        refits=fit.refits,
        splits=data.split_count,
        loadings=loadings,
        centre=centre,
        size=size,
        bounds=bounds,
        deviations=deviations,
        residuals=deviations - fit.held_out[point_of] @ loadings,
        weights=weights,
        point_of=point_of,
        disagreement=_disagreement(fits, shares, loadings),
        extrapolated_share=float(shares @ [one.extrapolated_share for one in fits]),
        tuning=tuning,
    )


def _distinct_runs(space: Space, runs: Runs, components: Floats) -> tuple[Data, Ints]:
    """Merge runs with the same inputs into their average, and return each run's row in the result.

    Otherwise a held-out run could be predicted from its own repeat in another fold.
    """
    _, first, point_of = np.unique(runs.x, axis=0, return_index=True, return_inverse=True)
    point_of, first = np.argsort(np.argsort(first))[point_of.ravel()], np.sort(first)
    merged = np.zeros((len(first), components.shape[1]))
    np.add.at(merged, point_of, components / np.bincount(point_of)[point_of, None])
    folds = runs.folds[first]
    can_be_held_out = folds != NO_FOLD
    _, numbers, sizes = np.unique(folds[can_be_held_out], return_inverse=True, return_counts=True)
    # If one fold has most of the runs, holding it out would leave too few to learn from. Each run
    # then becomes a fold of its own.
    too_large = len(sizes) < 2 or len(folds) - sizes.max() < max(3, len(folds) / 3)
    folds[can_be_held_out] = np.arange(len(numbers)) if too_large else numbers
    splits = int(np.clip(folds.max() + 1, 2, SPLITS))
    return Data(space, space.from_values(runs.x[first]), merged, folds, splits), point_of


def _point_weights(point_of: Ints, weights: Floats) -> Floats:
    """Return for each distinct point the largest weight among its runs."""
    heaviest = np.zeros(point_of.max() + 1)
    np.maximum.at(heaviest, point_of, weights)
    return heaviest


def _bounds(y: Floats, weights: Floats, varies: Bools, is_even: bool) -> tuple[Floats, Floats]:
    floor, ceiling = floor_and_ceiling(y, y[weights > 0], is_even)
    return np.where(varies, floor, -np.inf), np.where(varies, ceiling, np.inf)


def _disagreement(fits: list[BoundedFit], shares: Floats, loadings: Floats) -> Floats:
    """Return each element's variance among the averaged fits, as a mean over the probe points."""
    members = np.flatnonzero(shares)
    if len(members) < 2:
        return np.zeros(loadings.shape[1])
    each = np.stack([fits[k].at_probe for k in members])
    offsets = (each - np.tensordot(shares[members], each, 1)) * np.sqrt(shares[members, None, None])
    covariance = np.tensordot(offsets, offsets, ([0, 1], [0, 1])) / each.shape[1]
    return np.maximum((covariance @ loadings * loadings).sum(axis=0), 0)
