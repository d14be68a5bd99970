"""Finding the runs that tell only their side of a boundary, and not how far beyond it they are.

Such runs are *censored*. They are those tied on a floor or a ceiling, and those across a jump in
the output, which includes a marker such as −9999. Fitting their values as numbers would move the
boundary. Using only their side is never wrong, so a false alarm costs no more than a few runs.

A gap in the sorted margins is a jump if Kriging finds the runs far likelier with the gap closed.
"""

from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import TINY, Bools, Floats
from prefect_uq.reliability.margin import MarginRuns
from prefect_uq.reliability.values import spread_of
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.kriging.tuning import likelihood_cost
from prefect_uq.surrogates.space import Space

# At least this many runs must share a value to form a plateau, unless it is the limit itself.
_MIN_TIED_RUNS = 3
# Values are fitted if there are this many distinct ones, plus one for each input.
_SPARE_VALUES = 3
# A gap is compared with the mean spacing of this many values next to it...
_NEIGHBOURS = 4
# ...and is tested if it is this many times as wide.
_MIN_GAP_RATIO = 4.0
# A gap is a jump if closing it raises the log likelihood by this much.
_MIN_LIKELIHOOD_GAIN = 8.0
# That test uses at most this many of the runs.
_MAX_TEST_RUNS = 96


@dataclass(frozen=True)
class Censoring:
    """Some runs at one end of the margins, all on the same side of the limit."""

    is_censored: Bools
    # Whether they are the highest margins and exceed the limit, or the lowest and do not.
    exceeds: bool
    # Their margin that is nearest to those of the other runs.
    level: float


def can_be_fitted(margins: Floats, d: int) -> bool:
    """Tell whether there are enough distinct values to show a slope in each of d inputs."""
    return len(np.unique(margins)) >= d + _SPARE_VALUES


def has_ceiling_within_limit(margins: Floats) -> bool:
    return bool(margins.max() <= 0 and np.sum(margins == margins.max()) >= _MIN_TIED_RUNS)


def is_coarse_at_limit(margins: Floats) -> bool:
    """Tell whether runs are tied next to the limit, as when the output is rounded or is a count."""
    nearest = margins[margins <= 0].max(), margins[margins > 0].min()
    return any(np.sum(margins == value) >= _MIN_TIED_RUNS for value in nearest)


def find_censoring(space: Space, runs: MarginRuns) -> Censoring | None:
    """Return the censored runs at one end of the margins, if there are any."""
    return _plateau(runs.margins) or _jump(space, runs)


def _plateau(margins: Floats) -> Censoring | None:
    low, high = float(margins.min()), float(margins.max())
    for level, exceeds in ((high, True), (low, False)):
        tied = margins == level
        if (level > 0) == exceeds and (tied.sum() >= _MIN_TIED_RUNS or abs(level) <= TINY):
            return Censoring(tied, exceeds, level)
    return None


def _jump(space: Space, runs: MarginRuns) -> Censoring | None:
    margins, values = runs.margins, np.unique(runs.margins)
    gaps = np.diff(values)
    holds_limit = (values[:-1] <= 0) & (values[1:] > 0)
    # A gap that does not hold the limit is tested only if it is wider than all others together.
    for k in np.flatnonzero(holds_limit | (gaps > gaps.sum() / 2)):
        below, above = values[: k + 1], values[k + 1 :]
        # The values that stay are those on the limit's side of the gap. If the gap holds the limit,
        # they are those within it, unless there are far more on the other side.
        exceeds = above[0] > 0 and (below[-1] > 0 or 2 * len(below) >= len(above))
        kept = below[::-1] if exceeds else above
        if not can_be_fitted(kept, space.d):
            continue
        spacing = np.abs(np.diff(kept[: _NEIGHBOURS + 1])).mean()
        if gaps[k] < _MIN_GAP_RATIO * spacing:
            continue
        is_above = margins >= above[0]
        closed = np.where(is_above, margins - above[0] + spacing, margins - below[-1])
        if _cost(space, runs, closed) < _cost(space, runs, margins) - _MIN_LIKELIHOOD_GAIN:
            level = float(above[0] if exceeds else below[-1])
            return Censoring(is_above == exceeds, bool(exceeds), level)
    return None


def _cost(space: Space, runs: MarginRuns, values: Floats) -> float:
    """Return the negative log likelihood of these values at the runs."""
    rows = np.arange(len(values))
    # The most extreme runs are always included, since a marker may have been seen only once.
    rows = np.unique([*rows[:_MAX_TEST_RUNS], runs.margins.argmin(), runs.margins.argmax()])
    spread = spread_of(values[rows])
    data = Data(space, runs.points[rows], values[rows, None] / spread, np.arange(len(rows)))
    return likelihood_cost(data, "trended matern52") + (len(rows) - 1) * np.log(spread)
