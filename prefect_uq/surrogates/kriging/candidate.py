"""Which Kriging models to try, and tuning each so that its held-out error is honest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Self

import numpy as np

from prefect_uq.arrays import Bools, Floats
from prefect_uq.cores import in_parallel
from prefect_uq.surrogates.base import Candidate, Data, Fit, fit_on_some
from prefect_uq.surrogates.kriging.kernels import KERNELS, Slanted
from prefect_uq.surrogates.kriging.likelihood import Settings, tune
from prefect_uq.surrogates.kriging.model import Kriging
from prefect_uq.surrogates.warp import Warp

# The cost of a fit grows as the cube of the runs, so each stage reads only the first so many.
_MOST_RUNS, _TUNING_RUNS, _SCREENING_RUNS = 2048, 320, 128
_SCREENING_RUNS_PER_INPUT = 5
# Iterations from the prior, from the settings of fewer runs, and for a split's own settings.
_COLD_STEPS, _WARM_STEPS, _BLIND_STEPS = 60, 25, 25
# Settings whose likelihood trails the best by more than this many nats are not tried further.
_MARGIN = 25.0
# A product kernel costs an exponential for each input, so it reads at most this many.
MOST_PRODUCT_INPUTS = 20
_GRADIENT_STEP = 0.05


@dataclass(frozen=True)
class KrigingCandidate(Candidate):
    """`blind` has settings tuned without each of a few sets of folds, to judge those folds by.

    With `clear_of`, it learns only from the runs that are not tied at the output's "floor" or
    "ceiling". It then models what lies beneath, which is smooth where the output has a kink.
    """

    kind = "kriging"

    settings: Settings
    blind: tuple[Settings, ...] = ()
    clear_of: str | None = None
    tuned_on: int = 0

    def _rows(self, data: Data) -> Bools:
        rows = rows_clear_of(self.clear_of, data)
        return rows & (np.cumsum(rows) <= _MOST_RUNS)

    def retuned(self, data: Data) -> "KrigingCandidate":
        data = data.take(self._rows(data))
        # Past this size, no new run is among those that any tuning reads.
        if self.tuned_on >= 2 * _TUNING_RUNS:
            return self
        settings = self.settings.covering(data.y)
        if self.tuned_on < _TUNING_RUNS:
            settings = tune(data.take(slice(_TUNING_RUNS)), settings, _WARM_STEPS)
        blind = tuple(
            tune(data.take(~split).take(slice(_TUNING_RUNS)), settings, _BLIND_STEPS)
            for split in data.splits(_blind_sets(data))
        )
        return replace(self, settings=settings, blind=blind, tuned_on=len(data))

    def build(self, data: Data) -> Fit:
        return fit_on_some(self._rows(data), data, self._fit)

    def _fit(self, data: Data) -> Fit:
        model, held_out = Kriging(data, self.settings.covering(data.y)), data.y.copy()
        for split, settings in zip(data.splits(len(self.blind)), self.blind, strict=True):
            held_out[split] = Kriging(data, settings.covering(data.y)).held_out(data)[split]
        return Fit("kriging", model, held_out, model.refits(data))

    def to_json(self) -> dict[str, Any]:
        tuned = {"settings": self.settings.to_json(), "blind": [s.to_json() for s in self.blind]}
        return vars(self) | tuned

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        settings, *blind = map(Settings.from_json, (stored["settings"], *stored["blind"]))
        return cls(settings, tuple(blind), stored["clear_of"], stored["tuned_on"])


def _blind_sets(data: Data) -> int:
    """Few runs need most of their number for tuning. Of many, half will do, and cost an eighth."""
    return min(data.split_count, 8 if len(data) <= 64 else 4 if len(data) <= 192 else 2)


def rows_clear_of(end: str | None, data: Data) -> Bools:
    if end is None:
        return np.ones(len(data), bool)
    y = data.y[:, 0]
    return y != (y.min() if end == "floor" else y.max())


def screen(data: Data, leading: Sequence[int]) -> list[Settings]:
    """Search input scales, kernels and output warps by likelihood; return a few, best first.

    `leading` lists the inputs that seem to matter, most of all first. With many inputs, some
    models read only those.
    """
    d, cost = data.space.d, attrgetter("cost")
    runs = max(_SCREENING_RUNS, min(_SCREENING_RUNS_PER_INPUT * d, _TUNING_RUNS))
    data = data.take(slice(runs))
    warp = Warp.spanning(data.y)
    few = tuple(sorted(leading[:MOST_PRODUCT_INPUTS])) if d > MOST_PRODUCT_INPUTS else None

    def start(name: str, scale: int, warp: Warp | None) -> Settings:
        reads_all = name == "radial gaussian" or not few
        return Settings.start(KERNELS[name], d, scale, warp, None if reads_all else few)

    def tuned(starts: list[Settings]) -> list[Settings]:
        return in_parallel(lambda s: tune(data, s, _COLD_STEPS), starts, worthwhile=data.is_large)

    kinds = ("product", "radial") if few != () else ("radial",)
    tried = tuned([start(f"{k} gaussian", s, warp) for s in data.space.scales for k in kinds])
    best = min(tried, key=cost)
    tried += tuned([start(f"{kind} matern52", best.scale, best.warp) for kind in kinds])
    best, *rest = sorted(tried, key=cost)
    kept = [best, *(s for s in rest[:2] if s.cost < best.cost + _MARGIN)]
    if warp:
        # Likelihood can favour a warp that predicts badly, so the plain output always competes.
        kept += tuned([start(best.kernel.name, best.scale, None)])
    return kept


def slanted(data: Data, settings: Settings, probe: Floats) -> Settings:
    """Return a slanted kernel's settings, starting along a fitted model's steepest directions."""
    data = data.take(slice(2 * _SCREENING_RUNS))
    settings = settings.covering(data.y)
    model, columns = Kriging(data, settings), settings.columns(data.space.d)
    at_probe, *moved = model.mixed(probe, probe + _GRADIENT_STEP, [[], *([i] for i in columns)])
    slopes = (np.stack(moved) - at_probe).reshape(len(columns), -1)
    slopes[data.space.categorical[columns]] = 0
    steepest = np.linalg.eigh(slopes @ slopes.T)[1].T[::-1][: Slanted.rank(len(columns))]
    start = Settings.start(
        KERNELS["slanted matern52"], data.space.d, settings.scale, settings.warp, settings.inputs
    )
    # The axes start long and each further direction weaker, so that the steepest leads.
    lengths = start.theta[: len(columns)] - 2
    directions = steepest * 0.5 / np.arange(1, len(steepest) + 1)[:, None] ** 2
    return tune(data, replace(start, theta=np.r_[lengths, directions.ravel()]), _COLD_STEPS)
