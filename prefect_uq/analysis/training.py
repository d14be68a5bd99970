"""The finished runs that a surrogate learns from."""

from dataclasses import dataclass

import numpy as np

from prefect_uq.analysis.clusters import fold_imported, uncrowded
from prefect_uq.arrays import Floats, Ints
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.fitting import Runs

# The purposes of the extra runs; see campaign/extra_runs.py.
REPEAT, NOISE_TEST, IDLE_TEST = "repeat", "noise_test", "idle_test"
# Past these a check would cost much and learn little. The earliest runs are used.
_MOST_RUNS, _MOST_VALUES, _FEWEST_RUNS = 8192, 20_000_000, 256
# Imported runs are clustered if they count for less than this share of their number.
_SCATTERED_SHARE = 0.8


@dataclass(frozen=True)
class Training:
    """The design's runs, then their repeats, then imported runs. See `Runs` for the weights."""

    samples: Ints
    x: Floats
    folds: Ints
    weights: Floats
    y: dict[str, Floats]  # each output, flattened to (runs, elements)
    of_design: int
    # How many independent draws of the inputs the runs are worth.
    draws: float
    has_clusters: bool

    def of(self, output: str) -> Runs:
        return Runs(self.x, self.y[output], self.folds, self.weights)

    def typical(self, output: str) -> Floats:
        """Return an output at the runs that follow the inputs' distribution, or else at all."""
        return self.y[output][self.weights > 0] if self.weights.any() else self.y[output]


def read_training(store: Store, inputs: Inputs) -> Training:
    """Saltelli's mixed runs and idle tests stay out, since they would predict their parents."""
    elements = sum(layout.size for layout in store.outputs.values())
    room = min(_MOST_RUNS, max(_FEWEST_RUNS, _MOST_VALUES // max(elements, 1)))
    rows = store.latin.rows(DONE)[:room]
    repeats, parents, counted = _repeats(store, store.latin.first + rows)
    imported, imported_folds, imported_weights = _imported(store, inputs, room - len(rows))
    # Imported folds come first, so that they keep their numbers while the design grows.
    groups = store.latin.design("group") + imported_folds.max(initial=-1) + 1
    parts = [store.latin.first + rows, repeats, imported]
    samples = np.concatenate(parts)
    return Training(
        samples=samples,
        x=np.vstack([store.x(part) for part in parts]),
        folds=np.concatenate([groups[rows], groups[parents - store.latin.first], imported_folds]),
        weights=np.concatenate([np.ones(len(rows)), counted, imported_weights]),
        y={name: store.values(name, samples) for name in store.outputs},
        of_design=len(rows),
        draws=len(rows) + float(imported_weights.sum()),
        has_clusters=bool(imported_weights.sum() < _SCATTERED_SHARE * len(imported)),
    )


def scattered_imports(store: Store, inputs: Inputs) -> Floats:
    """Return, as probabilities, the imported runs that lie alone, or by chance in a pair."""
    samples, _, weights = _imported(store, inputs, _MOST_RUNS)
    return store.imported.design("unit")[samples[weights >= 1 / 2] - store.imported.first]


def finished_extra(store: Store, *purposes: str) -> tuple[Ints, Ints, np.ndarray]:
    """Return the sample, parent and purpose of each finished extra run with one of `purposes`."""
    table = store.extra
    if not table.exists:
        return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, object)
    purpose = np.array(table.design("purpose").tolist(), object)
    rows = np.flatnonzero((table.status == DONE) & np.isin(purpose, purposes))
    return table.first + rows, table.design("parent")[rows], purpose[rows]


def _repeats(store: Store, design: Ints) -> tuple[Ints, Ints, Floats]:
    """A noise test was picked for its large error, so it does not count towards the mean error."""
    samples, parents, purposes = finished_extra(store, REPEAT, NOISE_TEST)
    kept = np.isin(parents, design)
    return samples[kept], parents[kept], (purposes[kept] == REPEAT).astype(float)


def _imported(store: Store, inputs: Inputs, room: int) -> tuple[Ints, Ints, Floats]:
    table = store.imported
    if not len(rows := table.rows(DONE)[:room]):
        return rows, rows, np.zeros(0)
    discrete = [item.discrete for item in inputs.sampled.values()]
    # Correlated inputs lie close together by right, so one speaks for each block.
    factors = list(inputs.terms.values())[: inputs.factors]
    columns = [term[0] for term in factors if not discrete[term[0]]]
    unit = table.design("unit")[rows]
    folds, weights = fold_imported(unit[:, columns], table.design("group")[rows])
    kept = weights > 0
    kept[~kept] = uncrowded(unit[~kept])
    return table.first + rows[kept], folds[kept], weights[kept]
