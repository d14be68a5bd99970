"""The finished runs that a surrogate learns from, and the weight of each in validating it.

All of these runs train the surrogate. Its error is measured on held-out runs, and that is only fair
for runs that could be independent draws of the inputs. So each run has a validation weight: 1 for a
run of the design, less for one in a cluster, and 0 for one that is never held out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from prefect_uq.analysis.clusters import fold_imported, uncrowded
from prefect_uq.analysis.reweighting import weights_after_revision
from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.store.cases import EXTREMES, case_number_of, sample_of
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.base import NO_FOLD, SPLITS
from prefect_uq.surrogates.space import inside_cube
from prefect_uq.surrogates.surrogate import Runs

# The purposes of runs that copy a run of the design; see questions/indices/next_runs.py.
REPEAT = "repeat"
NOISE_TEST = "noise_test"
SCREENING_TEST = "idle_test"
# The parts of the training runs, in their order.
_DESIGN, _REPEATS, _IMPORTED, _CARRIED = range(4)
# With more runs than this a check would cost much and learn little, so only the earliest are used.
_MAX_RUNS = 8192
# For large array outputs, the runs are limited further to hold about this many values...
_MAX_VALUES = 20_000_000
# ...but never to fewer runs than this.
_MIN_RUN_LIMIT = 256
# Imported runs are called clustered if their weights add up to under this share of their number.
_MIN_SCATTERED_SHARE = 0.8
# Beside runs that were imported or carried over from before a revision of the study, cv_error is
# only trusted with this many independent draws.
MIN_VALIDATION_RUNS = 16
# Beside clustered runs it takes this many, as they make the surrogate far better in some places.
_MIN_VALIDATION_RUNS_WITH_CLUSTERS = 24


class Part(NamedTuple):
    """Some runs of one table, with their cross-validation folds and validation weights."""

    samples: Ints
    folds: Ints
    weights: Floats


class Extreme(NamedTuple):
    """What lies behind runs whose outputs are the greatest, or the least, over the cases."""

    choose: Callable[..., Floats]
    samples: Ints
    # By output and for each case: its values in those samples, and its surrogate's stored settings.
    by_case: dict[str, list[tuple[Floats, str | None]]]


@dataclass(frozen=True)
class Training:
    """The finished runs that train a surrogate, with their cross-validation folds and weights.

    They are the design's runs, their repeats, imported runs, and runs carried over from before the
    study was revised. A weight says how much a run counts in the held-out error. `x` has a column
    for each sampled input, and then for each that is now a constant but varies in the carried runs.
    """

    samples: Ints
    x: Floats
    folds: Ints
    weights: Floats
    own_weights: Floats  # as they would be without any carried runs
    y: dict[str, Floats]  # each output as (runs, elements); NaN where a run does not give it
    in_design: Bools
    is_repeat: Bools
    is_outside: Bools  # of the inputs' distribution
    has_clusters: bool
    # Whether there are imported or carried runs, or some of the design's have been left out.
    is_mixed: bool
    extreme: Extreme | None = None

    @property
    def draws(self) -> float:
        """How many independent draws of the inputs the runs are worth."""
        return float(self.weights[~self.is_repeat].sum())

    @property
    def has_too_few_draws(self) -> bool:
        """Whether the runs are worth too few independent draws to trust a held-out error."""
        if self.has_clusters:
            return round(self.draws) < _MIN_VALIDATION_RUNS_WITH_CLUSTERS
        return self.is_mixed and round(self.draws) < MIN_VALIDATION_RUNS

    def take(self, rows: Bools) -> "Training":
        arrays: Any = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, y={name: y[rows] for name, y in self.y.items()}, **arrays)

    def giving(self, output: str) -> "Training":
        """Return the runs that have this output. Those made before it was added may lack it."""
        known = ~np.isnan(self.y[output]).any(axis=1)
        alone = replace(self, y={output: self.y[output]})
        if known.all():
            return alone
        if (self.weights[~known] > self.own_weights[~known]).any():
            # The weights were worked out with runs that were carried over from before the study was
            # revised, and that lack this output. So go back to the weights without any carried
            # runs, and hold none of those out.
            folds = np.where(self.weights > self.own_weights, NO_FOLD, self.folds)
            alone = replace(alone, weights=self.own_weights, folds=folds)
        return replace(alone.take(np.array(known)), is_mixed=True)

    def with_equal_weights(self) -> "Training":
        """Hold out every run, so that a surrogate can be chosen even if no run has any weight.

        The held-out error is then no measure of the surrogate's real error.
        """
        return replace(self, folds=np.arange(len(self.x)) % SPLITS, weights=np.ones(len(self.x)))

    def of(self, output: str) -> Runs:
        return Runs(self.x, self.y[output], self.folds, self.weights)

    def typical(self, output: str) -> Floats:
        """Return an output at the runs that follow the distribution, or at all if none does."""
        own = self.giving(output)
        return own.y[output][own.weights > 0] if own.weights.any() else own.y[output]


def read_training(store: Store, inputs: Inputs) -> Training:
    """Gather the finished runs that train the surrogate, with their folds and weights.

    Runs that copy another run with only some inputs changed, for Saltelli's design or to screen
    inputs, are left out, since they would make that run look easy to predict. So are runs placed on
    purpose near a limit, which would make the surrogate fit the inputs' far tails at the cost of
    the rest.
    """
    elements = sum(layout.size for layout in store.outputs.values())
    room = min(_MAX_RUNS, max(_MIN_RUN_LIMIT, _MAX_VALUES // max(elements, 1)))
    design, repeats, imported = _own_parts(store, inputs, room)
    carried = _carried(store, inputs, room - len(design.samples) - len(imported.samples))
    # The design's folds come last, so that the others keep their numbers while it grows.
    carried = _after(carried, imported)
    parts = [
        _after(design, imported, carried),
        _after(repeats, imported, carried),
        imported,
        carried,
    ]
    samples, folds, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    source = np.repeat(np.arange(len(parts)), [len(part.samples) for part in parts])
    x = np.vstack([store.x(part.samples) for part in parts])
    x = np.hstack([x, held_values(store, inputs, samples)])
    is_repeat, is_outside = source == _REPEATS, ~inputs.can_give(x)
    own_weights = weights * (source != _CARRIED)
    if store.meta.earlier_inputs:
        fresh = own_weights[~is_repeat].sum()
        shares = weights_after_revision(inputs, store.meta.earlier_inputs, fresh, x[:, : inputs.d])
        shares *= ~is_outside
        weights, folds = weights * shares, np.where(shares > 0, folds, NO_FOLD)
    inside = (source == _IMPORTED) & ~is_outside
    return Training(
        samples=samples,
        x=x,
        folds=folds,
        weights=weights,
        own_weights=own_weights,
        y={name: store.values(name, samples) for name in store.outputs},
        in_design=source == _DESIGN,
        is_repeat=is_repeat,
        is_outside=is_outside,
        has_clusters=bool(imported.weights.sum() < _MIN_SCATTERED_SHARE * inside.sum()),
        is_mixed=bool((source >= _IMPORTED).any()),
        extreme=_extreme(store, samples),
    )


def _extreme(store: Store, samples: Ints) -> Extreme | None:
    if store.extreme_name is None:
        return None
    cases = store.each_case()
    by_case = {
        name: [(v.values(name, samples), v.results.surrogate_settings(name)) for v in cases]
        for name, layout in store.outputs.items()
        if layout.size == 1
    }
    return Extreme(EXTREMES[store.extreme_name], samples, by_case)


def _own_parts(store: Store, inputs: Inputs, room: int) -> tuple[Part, Part, Part]:
    """Return the design's runs, their repeats and the imported runs.

    The design's and the imported runs together are at most `room`. A repeat shares the
    cross-validation fold of the run that it repeats. The imported runs' fold numbers may clash with
    the design's, so the caller must shift them apart.
    """
    latin = store.latin
    rows, groups = latin.rows(DONE)[:room], design_folds(store, inputs)
    samples, parents, purposes = finished_extra(store, REPEAT, NOISE_TEST)
    kept = np.isin(parents, latin.first + rows)
    # A run repeated to test for noise was picked for its large error, so it does not count towards
    # the mean error.
    counted = (purposes[kept] == REPEAT).astype(float)
    return (
        Part(latin.first + rows, groups[rows], np.ones(len(rows))),
        Part(samples[kept], groups[parents[kept] - latin.first], counted),
        imported_part(store, inputs, room - len(rows)),
    )


def design_folds(store: Store, inputs: Inputs) -> Ints:
    """Return the cross-validation fold of each row of the design, which is its group.

    Constraints leave fewer runs in a group. Consecutive groups are then joined, so that a fold has
    about as many runs as it would without constraints.
    """
    groups = store.latin.design("group")
    if not inputs.constraints:
        return groups
    is_allowed = inputs.allows(store.latin.x)
    allowed_before: Ints = np.cumsum(is_allowed) - is_allowed
    return groups[allowed_before[np.searchsorted(groups, groups)]]


def _after(part: Part, *others: Part) -> Part:
    """Shift a part's cross-validation fold numbers to start after all those that `others` use."""
    first = max(other.folds.max(initial=-1) for other in others) + 1
    return part._replace(folds=np.where(part.folds == NO_FOLD, NO_FOLD, part.folds + first))


def held_values(store: Store, inputs: Inputs, samples: Ints) -> Floats:
    """Return the values (samples, inputs) of the inputs that a revision has made constants.

    Runs carried over from before that revision have their own values. All others have the constant.
    """
    values, table = np.tile(inputs.held_at, (len(samples), 1)), store.carried
    if (here := table.holds(samples)).any():
        for k in range(len(inputs.held)):
            values[here, k] = table.design(f"held_{k + 1}")[samples[here] - table.first]
    return values


def x_with_held(store: Store, inputs: Inputs, samples: Ints) -> Floats:
    """Return the runs' x, followed by any inputs that varied in them and are now constants."""
    return np.hstack([store.x(samples), held_values(store, inputs, samples)])


def stored_inputs(store: Store, inputs: Inputs, samples: Ints) -> dict[str, list[Any]]:
    """Return every input's values as the simulator received them, for samples in rising order."""
    x = x_with_held(store, inputs, samples)
    return inputs.columns(x, store.seeds(samples, len(inputs.seeds)))


def run_inputs(store: Store, inputs: Inputs, runs: Ints) -> dict[str, list[Any]]:
    """Return the same as `stored_inputs` for runs given by number, in any order and any cases."""
    columns: dict[str, list[Any]] = {}
    for case, own in zip(store.cases, inputs.each_case(), strict=True):
        places = np.flatnonzero(case_number_of(runs) == case.number)
        if not len(places) and columns:
            continue
        samples, rows = np.unique(sample_of(runs[places]), return_inverse=True)
        for name, values in stored_inputs(store, own, samples).items():
            column = columns.setdefault(name, [None] * len(runs))
            for place, row in zip(places.tolist(), rows.tolist(), strict=True):
                column[place] = values[row]
    return columns


def scattered_runs(store: Store, inputs: Inputs) -> Floats:
    """Return the well-scattered runs from outside the design, as points in the unit cube.

    These are the runs that were imported, or carried over from before the study was revised, and
    that lie in no cluster of more than two. Each input is mapped by its distribution function.
    """
    imported, carried = imported_part(store, inputs), _carried(store, inputs, _MAX_RUNS)
    x = store.x(np.concatenate([imported.samples, carried.samples]))
    weights = np.concatenate([imported.weights, carried.weights]) * inputs.can_give(x)
    if len(carried.samples):
        # Carried runs that fill only a part of the new range count as a cluster too.
        shares = weights_after_revision(inputs, store.meta.earlier_inputs, 0, x)
        weights[len(imported.samples) :] *= shares[len(imported.samples) :]
    return inputs.unit(x[weights >= 1 / 2])


def copied_samples(store: Store, purpose: str) -> Ints:
    """Return the design's samples that have been copied for this purpose, finished or not."""
    table = store.extra
    if not table.exists:
        return np.zeros(0, np.int64)
    return table.design("parent")[table.design("purpose") == purpose]


def finished_extra(store: Store, *purposes: str) -> tuple[Ints, Ints, np.ndarray]:
    """Return the finished runs that copy a run of the design for one of these `purposes`.

    The three arrays hold each copy's sample number, that of the run it copies, and its purpose.
    """
    table = store.extra
    if not table.exists:
        return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, object)
    purpose = np.array(table.design("purpose").tolist(), object)
    rows = np.flatnonzero((table.status == DONE) & np.isin(purpose, purposes))
    return table.first + rows, table.design("parent")[rows], purpose[rows]


def _carried(store: Store, inputs: Inputs, room: int) -> Part:
    table = store.carried
    if not len(rows := table.rows(DONE)):
        return Part(rows, rows, np.zeros(0))
    usable = inputs.can_learn_from(table.x[rows]) & ~store.is_aimed(table.first + rows)
    rows = rows[usable][: max(room, 0)]
    return Part(table.first + rows, table.design("group")[rows], table.design("evidence")[rows])


def imported_part(store: Store, inputs: Inputs, room: int = _MAX_RUNS) -> Part:
    """Return at most `room` imported runs, with their cross-validation folds and weights.

    Among the runs inside the inputs' distribution that are never held out, only one is kept from
    each group that lies very close together.
    """
    table = store.imported
    if not len(rows := table.rows(DONE)):
        return Part(rows, rows, np.zeros(0))
    rows = rows[inputs.can_learn_from(table.x[rows])]
    # Choose at random, since the first rows of a sorted table would cover one end of an input.
    if len(rows) > room:
        rows = np.sort(np.random.default_rng(0).choice(rows, max(room, 0), replace=False))
    folds, weights = fold_given(inputs, table.x[rows], table.design("group")[rows])
    unit, inside = table.design("unit")[rows], inputs.can_give(table.x[rows])
    crowd, kept = inside & (weights == 0), np.ones(len(rows), bool)
    kept[crowd] = uncrowded(unit[crowd])
    return Part(table.first + rows[kept], folds[kept], weights[kept])


def fold_given(inputs: Inputs, x: Floats, dealt: Ints) -> tuple[Ints, Floats]:
    """Return the cross-validation fold and weight of runs that were not drawn by the design.

    `dealt` has the folds that the runs keep if none lies close to another. Runs that cluster share
    a fold and a total weight of 1. Runs that cannot measure the error, such as those outside the
    inputs' distribution, get `NO_FOLD` and weight 0.
    """
    discrete = [item.discrete for item in inputs.sampled.values()]
    # Dependent inputs are expected to lie close together, so only one of each block is tested.
    factors = inputs.factor_columns
    columns = [term[0] for term in factors if not discrete[term[0]]]
    folds, weights, inside = np.full(len(x), NO_FOLD), np.zeros(len(x)), inputs.can_give(x)
    unit = inputs.unit(x[inside])
    for column in (column for column in columns if inputs.is_constrained[column]):
        values = inputs.constrained_values(column)
        unit[:, column] = np.interp(x[inside, column], values, np.linspace(0, 1, len(values)))
    unit = inside_cube(unit)[:, columns]
    folds[inside], weights[inside] = fold_imported(unit, dealt[inside])
    return folds, weights
