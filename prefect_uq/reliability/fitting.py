"""Building the surrogate of one margin from its runs, whatever they tell.

If no run is censored, the surrogate is Kriging of the margins. Otherwise it has two parts: a
boundary around the censored runs, and a surrogate of the other runs' margins, built likewise.

    censored runs exceed the limit:   the limit is exceeded beyond the boundary, or where the other
                                      runs' margin is positive
    censored runs do not:             it is exceeded only outside the boundary, and only where the
                                      other runs' margin is positive

The second part is left out if the limit lies on the censored runs' level, as in "does it flood?".
"""

import numpy as np

from prefect_uq.arrays import Bools, Floats
from prefect_uq.reliability.boundary import Boundary, Guide
from prefect_uq.reliability.censoring import (
    can_be_fitted,
    find_censoring,
    has_ceiling_within_limit,
    is_coarse_at_limit,
)
from prefect_uq.reliability.margin import Band, Combined, Margin, MarginRuns
from prefect_uq.reliability.values import Values
from prefect_uq.surrogates.scores import Scores

# Censored runs are split off at most this many times, as for a floor, a ceiling and a marker.
_MAX_SPLITS = 3


class Censored(Combined):
    """A margin that has the value `level` on one side of a boundary, and follows `rest` elsewhere.

    The boundary's own margin is positive on the side where the limit is, or can be, exceeded.
    """

    def __init__(
        self, boundary: Boundary, rest: Margin | None, level: float, rest_decides: bool
    ) -> None:
        self._boundary, self.rest, self._level = boundary, rest, level
        self.censored_levels = (level, *(rest.censored_levels if rest else ()))
        parts = [boundary, rest] if rest and rest_decides else [boundary]
        super().__init__(parts, needs_all=level <= 0)

    def output_band(self, u: Floats) -> Band | None:
        if not self.rest or not (rest := self.rest.output_band(u)):
            return None
        is_censored = (np.array(self._boundary.band(u)) > 0) == (self._level > 0)
        return Band(*np.where(is_censored, self._level, rest))


def fit_margin(
    scores: Scores, runs: MarginRuns, splits: int = _MAX_SPLITS, plateau: float | None = None
) -> Margin:
    """Return the surrogate of a margin that is not constant.

    `plateau` is the level of a floor or ceiling whose runs have already been split off.
    """
    margins, d = runs.margins, scores.space.d
    has_both_sides = margins.min() <= 0 < margins.max()
    # With discrete inputs alone, nothing lies between two runs, so ties and gaps are expected.
    has_gaps = not all(axis.discrete for axis in scores.space.axes)
    censoring = find_censoring(scores.space, runs) if splits and has_gaps else None
    if censoring and can_be_fitted(margins[~censoring.is_censored], d):
        level, others = censoring.level, runs.take(~censoring.is_censored)
        gap = np.abs(others.margins - level).min()
        is_adjacent = gap < np.ptp(others.margins)
        rest = fit_margin(scores, others, splits - 1, level if is_adjacent else plateau)
        is_beyond = censoring.is_censored == censoring.exceeds
        guide = _guide(rest, others.margins.max() if censoring.exceeds else others.margins.min())
        boundary = Boundary(scores, runs.points, is_beyond, guide, runs.is_noisy)
        return Censored(boundary, rest, level, rest_decides=abs(level) > gap / 2)
    if has_gaps and has_both_sides and (censoring or is_coarse_at_limit(margins)):
        has_guide = not censoring and can_be_fitted(margins, d)
        values = Values(scores, runs, plateau) if has_guide else None
        return Boundary(scores, runs.points, margins > 0, _guide(values, 0), runs.is_noisy)
    return Values(scores, runs, plateau, 0 if has_ceiling_within_limit(margins) else np.inf)


def with_crashes(
    scores: Scores, margin: Margin | None, points: Floats, is_crash: Bools, is_noisy: bool
) -> Margin:
    """Return a margin that is also positive where the simulator crashes.

    `margin` is that of the runs that finished, if it varies. Simulators often crash as they near a
    limit, so it serves as the guide.
    """
    boundary = Boundary(scores, points, is_crash, _guide(margin, None), is_noisy)
    return Censored(boundary, margin, np.inf, rest_decides=True)


def _guide(margin: Margin | None, last: float | None) -> Guide | None:
    """Return a guide from the first Kriging of values in `margin`, if there is one.

    `last` is the margin at which the boundary is first looked for, or None for the highest seen.
    """
    if isinstance(margin, Censored):
        return _guide(margin.rest, last)
    values = [one for one in (margin.surrogates if margin else []) if isinstance(one, Values)]
    return Guide(*values[0].rescaling(last)) if values else None
