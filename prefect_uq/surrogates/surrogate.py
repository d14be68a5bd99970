"""From the runs of one output to its cross-validated surrogate."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.stats import qmc

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.surrogates.base import NO_FOLD, SPLITS, Data, Fit, FitError, Model
from prefect_uq.surrogates.blend import blend
from prefect_uq.surrogates.bounds import Guarded, guard, piled_bounds
from prefect_uq.surrogates.components import principal_components
from prefect_uq.surrogates.lookup import LOOKUP, Lookup, is_complete
from prefect_uq.surrogates.regressor import fit_regressor
from prefect_uq.surrogates.rounding import varying
from prefect_uq.surrogates.selection import EXACT, Contest, Tuning
from prefect_uq.surrogates.space import Space

_FEWEST_RUNS = _FEWEST_REPEATS = 4
_PROBE_POINTS = 2048


@dataclass(frozen=True)
class Runs:
    """Input values x (n, d), outputs y (n, m), and each run's fold.

    `weights` says how much a run counts as evidence of the error at fresh inputs: 1 for a run of
    the design, and less for one of a cluster. A run of `NO_FOLD` has none, and only trains.
    """

    x: Floats
    y: Floats
    folds: Ints
    weights: Floats


@dataclass(frozen=True)
class Surrogate:
    """An output of m elements is ``centre + size * model.predict(points) @ loadings``.

    All but `centre` and `bounds` is in units of `size`, so that no square overflows or vanishes.
    """

    name: str
    model: Model
    refits: Model  # see `Fit`
    splits: int
    loadings: Floats
    centre: Floats
    size: float
    bounds: tuple[Floats, Floats]  # each element's floor and ceiling, where the runs show one
    deviations: Floats  # (n, m): the runs less `centre`
    residuals: Floats  # (n, m): the runs less their predictions from the other folds
    weights: Floats  # (n,): as in `Runs`
    point_of: Ints  # (n,): runs at the same inputs have the same number
    disagreement: Floats  # (m,): the variance among the blended models, at fresh inputs
    extrapolated_share: float  # see `Guarded`
    tuning: Tuning | None

    @property
    def wildness(self) -> float:  # former name
        return self.extrapolated_share

    def predict(self, points: Floats) -> Floats:
        deviations = self.model.predict(points) @ self.loadings
        return np.clip(self.centre + self.size * deviations, *self.bounds)

    def mean(self, per_run: Floats) -> Floats:
        """Average over the runs, as far as each stands for fresh inputs."""
        return self.weights @ per_run / self.weights.sum()

    def variance(self, per_run: Floats) -> Floats:
        return self.mean((per_run - self.mean(per_run)) ** 2)

    @cached_property
    def distinct(self) -> float:
        """How many independent points the held-out errors come from."""
        return float(_point_weights(self.point_of, self.weights).sum())

    @property
    def cv_error(self) -> float:
        """Root mean squared held-out residual over the output's standard deviation."""
        spread = self.variance(self.deviations).sum() or self.deviations.var(axis=0).sum()
        return float(np.sqrt(self.mean(self.residuals**2).sum() / spread))

    @cached_property
    def squared_error(self) -> Floats:
        """Each element's mean squared error at new inputs. No input is new to a lookup."""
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
    """Fit an output of which some elements vary.

    `method` is a name or a regressor. `probe` has points drawn from the inputs' joint distribution,
    by default as independent. Tuning starts from the `earlier` check's, and stays there without
    `retune` or new runs.
    """
    if probe is None:
        probe = space.from_unit(qmc.Sobol(space.d, rng=0).random(_PROBE_POINTS))
    live, centre = varying(runs.y), runs.y.mean(axis=0)
    deviations = (runs.y - centre) * live
    deviations /= (size := float(np.abs(deviations).max()))
    components, loadings = principal_components(deviations)
    data, point_of = _distinct_runs(space, runs, components)
    weights = runs.weights * (data.folds[point_of] != NO_FOLD)
    point_weights = _point_weights(point_of, weights)
    bounds = _bounds(runs.y, weights, live)
    # A component mixes the elements of an array, so only a lone element's bounds can apply to it.
    scaled = [(bound - centre) / size / loadings[0] for bound in bounds]
    limits = (scaled[0], scaled[1]) if len(centre) == 1 else (np.array(-np.inf), np.array(np.inf))
    guarded = partial(guard, data=data, weights=point_weights, probe=probe, bounds=limits)

    # Only repeats that agree show that there is no noise for a lookup to copy.
    is_lookup = (
        method == "auto"
        and is_complete(data)
        and len(runs.x) - len(data) >= _FEWEST_REPEATS
        and np.abs(data.y[point_of] @ loadings - deviations).max() < EXACT
    )
    if earlier and (
        (earlier.method, earlier.smoothing) != (method, smoothing) or earlier.runs > len(data)
    ):
        earlier = None
    tuning, shares, entrants = None, np.zeros(0), list[Guarded]()
    with np.errstate(all="ignore"):
        if len(data) < _FEWEST_RUNS or not point_weights.any():
            if not is_lookup:
                raise FitError(f"it needs at least {_FEWEST_RUNS} distinct runs")
            others = (data.y.sum(axis=0) - data.y) / (len(data) - 1)
            fit = Fit(LOOKUP, Lookup(data), others, Lookup(data))
        else:
            contest = Contest(data, point_weights, probe, guarded)
            if not isinstance(method, str):
                contest.entrants.append(guarded(fit_regressor(data, method)))
            elif earlier and (not retune or earlier.runs == len(data)):
                contest.enter((tuning := earlier).recipes, tuned=True)
            if not contest.entrants:
                tuning = contest.hold(method, smoothing, earlier)
            entrants = contest.entrants
            fit, shares = blend(data, point_weights, entrants)
    if is_lookup:
        # Without a fold the lookup has gaps, so held-out runs are still the approximation's.
        tiled = replace(data, y=np.tile(data.y, data.split_count))
        fit, shares, entrants = (
            Fit(LOOKUP, Lookup(data), fit.held_out, Lookup(tiled)),
            shares[:0],
            [],
        )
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
        disagreement=_disagreement(entrants, shares, loadings),
        extrapolated_share=float(shares @ [entrant.extrapolated_share for entrant in entrants]),
        tuning=tuning,
    )


def _distinct_runs(space: Space, runs: Runs, components: Floats) -> tuple[Data, Ints]:
    """Average the repeats of each point, or a fold would be predicted from its own copies."""
    _, first, point_of = np.unique(runs.x, axis=0, return_index=True, return_inverse=True)
    point_of, first = np.argsort(np.argsort(first))[point_of.ravel()], np.sort(first)
    merged = np.zeros((len(first), components.shape[1]))
    np.add.at(merged, point_of, components / np.bincount(point_of)[point_of, None])
    folds = runs.folds[first]
    judged = folds != NO_FOLD
    _, numbers, sizes = np.unique(folds[judged], return_inverse=True, return_counts=True)
    # A fold that holds most of the runs would leave too few to learn from.
    too_large = len(sizes) < 2 or len(folds) - sizes.max() < max(3, len(folds) / 3)
    folds[judged] = np.arange(len(numbers)) if too_large else numbers
    splits = int(np.clip(folds.max() + 1, 2, SPLITS))
    return Data(space, space.from_values(runs.x[first]), merged, folds, splits), point_of


def _point_weights(point_of: Ints, weights: Floats) -> Floats:
    heaviest = np.zeros(point_of.max() + 1)
    np.maximum.at(heaviest, point_of, weights)
    return heaviest


def _bounds(y: Floats, weights: Floats, live: Bools) -> tuple[Floats, Floats]:
    floor, ceiling = piled_bounds(y, y[weights > 0])
    return np.where(live, floor, -np.inf), np.where(live, ceiling, np.inf)


def _disagreement(entrants: list[Guarded], shares: Floats, loadings: Floats) -> Floats:
    members = np.flatnonzero(shares)
    if len(members) < 2:
        return np.zeros(loadings.shape[1])
    each = np.stack([entrants[k].at_probe for k in members])
    apart = (each - np.tensordot(shares[members], each, 1)) * np.sqrt(shares[members, None, None])
    covariance = np.tensordot(apart, apart, ([0, 1], [0, 1])) / each.shape[1]
    return np.maximum((covariance @ loadings * loadings).sum(axis=0), 0)
