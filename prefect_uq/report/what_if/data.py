"""The data of the what-if part, kept to a size that can be sent by mail.

All input values lie in one table. Its first rows are draws of the study's own distribution, at
which every output is given. The runs and each limit's draws follow, each as a range of rows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.what_if import LimitDraws, OutputDraws, Unavailable, may_fail
from prefect_uq.arrays import Floats
from prefect_uq.display.canvas import thinned
from prefect_uq.display.quantities import Scale
from prefect_uq.questions.answers import Answers
from prefect_uq.report.what_if.columns import KNOT_LEVELS, column, packed
from prefect_uq.report.what_if.controls import Controls
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.space import inside_cube

# There are at most this many draws of the study's distribution...
_MAX_DRAWS = 2**14
# ...and at least this many...
_MIN_DRAWS = 2**11
# ...and in between, as many as fit, and need this many products of a draw with a run or with an
# element of an output.
_DRAW_WORK = 2**26
# The draws of all limits together may take this share of the room...
_LIMIT_SHARE = 0.3
# ...but each limit keeps at least this many.
_MIN_LIMIT_DRAWS = 512
# The page holds at most this many of an output's runs.
_MAX_RUNS = 1000
# Further cases are left out once the outputs come to this many single numbers in all.
_MAX_NUMBERS = 240
# The bytes that a draw takes for each input, for each single number, and for its weight and side.
_INPUT_BYTES = 2
_NUMBER_BYTES = 6
_WEIGHT_BYTES = 5
# The bytes of a column's knots.
_KNOT_BYTES = 2048
# Base64 holds this many bytes in each character.
_BYTES_PER_CHARACTER = 0.75
# An array is given as this many single numbers.
_NUMBERS_OF_ARRAY = 3


@dataclass(frozen=True)
class WhatIfPart:
    # What the page's script reads, or None if it could give no result at all.
    data: dict[str, Any] | None
    unavailable: list[Unavailable]
    cases_left_out: int


class _Table:
    """The rows of input values that the page holds. Equal ranges are stored once."""

    def __init__(self, controls: Controls) -> None:
        self.controls, self.parts = controls, list[Floats]()
        self._ranges: dict[bytes, list[int]] = {}
        self._covered: dict[tuple[bytes, int], int] = {}
        self.coverages: list[list[str]] = []

    def rows(self, x: Floats) -> list[int]:
        """Add rows, and return where they start and end."""
        if (key := x.tobytes()) not in self._ranges:
            start = sum(map(len, self.parts))
            self._ranges[key] = [start, start + len(x)]
            self.parts.append(x)
        return self._ranges[key]

    def coverage(self, found: OutputDraws | LimitDraws) -> int | None:
        """Return the place in `coverages` of what the runs behind a result cover."""
        if found.run_x is None:
            return None
        if (key := (found.run_x.tobytes(), found.min_category_runs)) not in self._covered:
            self._covered[key] = len(self.coverages)
            self.coverages.append(self.controls.coverage(found.run_x, found.min_category_runs))
        return self._covered[key]


def what_if_part(answers: Answers, characters: int) -> WhatIfPart | None:
    """Fit the data into so many characters, if it can be. Return None before any results."""
    if not answers.snapshot.is_checked:
        return None
    with threadpool_limits(1), np.errstate(all="ignore"):
        return _part(answers, int(_BYTES_PER_CHARACTER * characters))


def _part(answers: Answers, room: int) -> WhatIfPart:
    snapshot, inputs = answers.snapshot, answers.snapshot.inputs
    layouts = snapshot.meta.outputs.values()
    numbers = sum(_NUMBERS_OF_ARRAY if layout.size > 1 else 1 for layout in layouts)
    cases = dict(list(answers.cases.items())[: _MAX_NUMBERS // max(numbers, 1)])
    # All cases at once have each output twice, as its greatest and its least.
    copies = len(cases) + 2 if answers.cases else 1
    work = copies * sum(layout.size + len(snapshot.training.x) for layout in layouts)
    controls, numbers = inputs.d + len(inputs.formulas), copies * numbers
    size = _INPUT_BYTES * controls + _NUMBER_BYTES * numbers
    room -= _KNOT_BYTES * (controls + numbers) + size * min(len(snapshot.training.x), _MAX_RUNS)
    limits = len(snapshot.study.probabilities) * (1 + len(cases))
    size_of_limits = max(limits, 1) * (_INPUT_BYTES * controls + _WEIGHT_BYTES)
    limit_draws = int(np.clip(_LIMIT_SHARE * room / size_of_limits, _MIN_LIMIT_DRAWS, _MAX_DRAWS))
    room -= bool(limits) * limit_draws * size_of_limits
    x = _draws(
        inputs, int(np.clip(min(room / size, _DRAW_WORK / max(work, 1)), _MIN_DRAWS, _MAX_DRAWS))
    )
    table = _Table(Controls(inputs, x))
    everything = table.rows(x)
    views, unavailable = [], []
    for case, own in {"": answers, **cases}.items():
        found = [one for answer in own.each for one in answer.what_if(x)]
        unavailable += [one for one in found if isinstance(one, Unavailable)]
        is_failing = may_fail(own.snapshot, x)
        view = {
            "case": case,
            "limits": [
                _limit(one, table, limit_draws) for one in found if isinstance(one, LimitDraws)
            ],
            "outputs": [_output(one, table) for one in found if isinstance(one, OutputDraws)],
            "unavailable": [vars(one) for one in found if isinstance(one, Unavailable)],
            "mayFail": packed(is_failing, "u1") if is_failing.any() else None,
        }
        views.append(view)
    if not any(view["limits"] or view["outputs"] for view in views):
        return WhatIfPart(None, list(dict.fromkeys(unavailable)), 0)
    estimated = [item.estimated_from for item in inputs.sampled.values() if item.estimated_from]
    data = {
        "draws": everything,
        "knotLevels": packed(KNOT_LEVELS, "f8"),
        "controls": table.controls.data(np.vstack(table.parts)),
        "coverages": table.coverages,
        "estimatedFrom": min(estimated, default=None),
        "views": views,
    }
    return WhatIfPart(data, [], len(answers.cases) - len(cases))


def _draws(inputs: Inputs, count: int) -> Floats:
    unit = qmc.Sobol(inputs.d, rng=0).random_base2((count - 1).bit_length())[:count]
    return inputs.x(inside_cube(inputs.dependent(unit)))


def _output(found: OutputDraws, table: _Table) -> dict[str, Any]:
    scale = Scale.of(found.units, np.quantile(found.band[1], [0.05, 0.95]))
    rows = np.flatnonzero(found.run_weights)
    rows = rows[thinned(len(rows), _MAX_RUNS)]
    return {
        "name": found.name,
        "units": scale.units,
        "error": found.error,
        # The three rows of the band, and then the runs.
        "values": column(np.r_[found.band.ravel(), found.run_values[rows]] / scale.size),
        "runRows": table.rows(found.run_x[rows]),
        "runWeights": packed(found.run_weights[rows], "f4"),
        "coverage": table.coverage(found),
    }


def _limit(found: LimitDraws, table: _Table, most: int) -> dict[str, Any]:
    kept = min(len(found.x), most)
    return {
        "name": found.name,
        "studied": dict(zip(("value", "low", "high"), found.studied, strict=True)),
        "rows": table.rows(found.x[:kept]),
        "weights": packed(found.weights[:kept] * len(found.x) / kept, "f4"),
        "sides": packed(found.sides[:kept], "u1"),
        "isComplete": found.is_complete,
        "lowFactor": found.low_factor,
        "highAllowance": found.high_allowance,
        "searchedDownTo": found.searched_down_to,
        "countsCrashes": found.counts_crashes,
        "coverage": table.coverage(found),
    }
