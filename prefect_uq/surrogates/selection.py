"""Which surrogates a check tries: a full search now and then, and between those the best so far."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.cores import in_parallel
from prefect_uq.surrogates.base import Candidate, Data, Fit, FitError
from prefect_uq.surrogates.blend import squared_errors
from prefect_uq.surrogates.bounds import Guarded, is_tied_at_floor
from prefect_uq.surrogates.chaos.model import ChaosCandidate
from prefect_uq.surrogates.kriging.candidate import (
    MOST_PRODUCT_INPUTS,
    KrigingCandidate,
    rows_clear_of,
    screen,
    slanted,
)
from prefect_uq.surrogates.kriging.likelihood import Settings
from prefect_uq.surrogates.piecewise.candidate import PiecewiseCandidate, search_piecewise
from prefect_uq.surrogates.thin_plate.model import SplineCandidate, spline_scales

# A held-out error below this, in standard deviations, is rounding.
EXACT = 1e-5
# The search is made again once the runs have grown by this factor.
_SEARCH_AGAIN = 1.45
# For a campaign's last check, whose results stand, it is made again from this factor.
_SEARCH_AT_THE_END = 1.15
# Up to this many runs chaos is always tried: it can turn from useless to exact within one group.
_ALWAYS_CHAOS_RUNS = 128
# Between searches, only this many candidates go on, and none with over this times the best error.
_MOST_CARRIED, _CARRIED_ERROR = 3, 1.8
# Models of breaks are tried if the smooth ones err by more than this, and there are enough runs.
_ROUGH_ERROR, _ROUGH_RUNS = 0.03, 48
_SPLINE_RUNS_PER_INPUT, _MOST_SPLINE_RUNS = 3, 1024
_IMPORTANCE_POINTS = 256
# Outputs are rounded to this many binary digits of their interquartile range.
_ROUNDING_BITS = 14

_KINDS: dict[str, type[Candidate]] = {
    kind.kind: kind
    for kind in (ChaosCandidate, KrigingCandidate, PiecewiseCandidate, SplineCandidate)
}


@dataclass(frozen=True)
class Tuning:
    """All that a check tuned: its candidates, best first, with their held-out errors."""

    recipes: tuple[Candidate, ...]
    errors: tuple[float, ...]
    runs: int
    searched_at: int  # the runs at the last full search
    method: str
    smoothing: float
    # Whether runs outside the inputs' distribution, if there are any, have helped.
    uses_outside: bool = True

    def for_the_last_check(self, runs: int) -> Self:
        is_due = runs >= _SEARCH_AT_THE_END * self.searched_at
        return replace(self, searched_at=0) if is_due else self

    def to_json(self) -> str:
        recipes = [{"kind": recipe.kind, **recipe.to_json()} for recipe in self.recipes]
        return json.dumps(vars(self) | {"recipes": recipes})

    @classmethod
    def from_json(cls, text: str) -> Self:
        stored = json.loads(text)
        recipes = tuple(_KINDS[item["kind"]].from_json(item) for item in stored["recipes"])
        return cls(**stored | {"recipes": recipes, "errors": tuple(stored["errors"])})


class Contest:
    """The candidates for one output at one check. `guard` keeps a fit within its bounds."""

    def __init__(
        self, data: Data, run_weights: Floats, probe: Floats, guard: Callable[[Fit], Guarded]
    ) -> None:
        self._data, self._rounded = data, replace(data, y=_rounded(data.y))
        self._run_weights, self._probe, self._guard = run_weights, probe, guard
        self._recipes: list[Candidate] = []
        self._failure: Exception = FitError("no candidate gave finite predictions")
        self.entrants: list[Guarded] = []

    def enter(self, recipes: Sequence[Candidate], *, tuned: bool = False) -> None:
        """Tune and fit these candidates. One that cannot be fitted drops out."""

        def fit(recipe: Candidate) -> tuple[Candidate, Guarded] | None:
            data = self._data if recipe.can_be_exact else self._rounded
            try:
                recipe = recipe if tuned else recipe.retuned(data)
                entrant = self._guard(recipe.build(data))
            except FitError as error:
                self._failure = error
            except np.linalg.LinAlgError as error:
                self._failure = FitError(f"its equations cannot be solved ({error})")
            else:
                if np.isfinite(entrant.fit.held_out).all() and np.isfinite(entrant.at_probe).all():
                    return recipe, entrant
            return None

        for recipe, entrant in filter(
            None, in_parallel(fit, recipes, worthwhile=self._data.is_large)
        ):
            self._recipes.append(recipe)
            self.entrants.append(entrant)

    def _errors(self) -> Floats:
        if not self.entrants:
            raise self._failure
        return np.sqrt(squared_errors(self._data, self._run_weights, self.entrants).sum(axis=1))

    def _best_error(self) -> float:
        return self._errors().min() if self.entrants else np.inf

    def hold(self, method: str, smoothing: float, earlier: Tuning | None) -> Tuning:
        """Enter the candidates that `method` allows, starting from the `earlier` check's."""
        runs = len(self._data)
        searched_at = earlier.searched_at if earlier else 0
        if earlier and runs < _SEARCH_AGAIN * searched_at:
            self._carry_on(earlier)
        # An exact fit that stops being so has met something new.
        if not self.entrants or (earlier and earlier.errors[0] < EXACT < self._best_error()):
            self._recipes, self.entrants, searched_at = [], [], runs
            self._search(method, smoothing)
        errors = self._errors()
        order = np.argsort(errors, kind="stable")
        self.entrants = [self.entrants[k] for k in order]
        self._recipes = [self._recipes[k] for k in order]
        return Tuning(
            tuple(self._recipes),
            tuple(errors[order].tolist()),
            runs,
            searched_at,
            method,
            smoothing,
        )

    def _carry_on(self, earlier: Tuning) -> None:
        ranked = list(zip(earlier.recipes, earlier.errors, strict=True))[:_MOST_CARRIED]
        carried = [recipe for recipe, error in ranked if error <= _CARRIED_ERROR * ranked[0][1]]
        if len(self._data) <= _ALWAYS_CHAOS_RUNS:
            carried += [
                recipe
                for recipe in earlier.recipes
                if isinstance(recipe, ChaosCandidate) and all(recipe is not c for c in carried)
            ]
        self.enter(carried)

    def _search(self, method: str, smoothing: float) -> None:
        data, space = self._rounded, self._data.space
        if method == "thin_plate":
            return self.enter([SplineCandidate(scale, smoothing) for scale in spline_scales(space)])
        if method != "kriging" or space.d > MOST_PRODUCT_INPUTS:
            for scale in space.scales:
                self.enter([ChaosCandidate(scale)])
                if method != "kriging" and self._best_error() < EXACT:
                    return None
        leading = self._leading_inputs() if space.d > MOST_PRODUCT_INPUTS else []
        if method == "kriging":
            self._recipes, self.entrants = [], []
        screened = screen(data, leading)
        recipes: list[Candidate] = []
        if method != "polynomial_chaos":
            recipes += [KrigingCandidate(settings) for settings in screened]
        if method != "kriging" and screened[0].warp:
            recipes.append(ChaosCandidate(screened[0].scale, screened[0].warp))
        if method == "auto" and _SPLINE_RUNS_PER_INPUT * space.d < len(data) <= _MOST_SPLINE_RUNS:
            recipes += [SplineCandidate(scale, smoothing) for scale in spline_scales(space)]
        self.enter(recipes)
        if method == "auto" and len(data) >= _ROUGH_RUNS and self._best_error() > _ROUGH_ERROR:
            self.enter(self._rough_candidates(screened[0], leading))
        return None

    def _rough_candidates(self, best: Settings, leading: Sequence[int]) -> list[Candidate]:
        data, recipes = self._rounded, list[Candidate]()
        if data.space.d > 1:
            recipes.append(KrigingCandidate(slanted(data, best, self._probe[:_IMPORTANCE_POINTS])))
        if data.y.shape[1] > 1:
            return recipes
        for end, sign in (("floor", 1), ("ceiling", -1)):
            clear = data.take(rows_clear_of(end, data))
            if is_tied_at_floor(sign * data.y)[0] and len(clear) >= _ROUGH_RUNS // 3:
                plain = next(s for s in screen(clear, leading) if s.warp is None)
                recipes.append(KrigingCandidate(plain, clear_of=end))
        return recipes + list(
            search_piecewise(data, best.scale, self._importance(), self._best_error())
        )

    def _importance(self) -> Floats:
        """Return a rough total index of each input, averaged over the best two candidates."""
        a, b = np.split(self._probe[: 2 * _IMPORTANCE_POINTS], 2)
        inputs = [[], *([i] for i in range(self._data.space.d))]
        each = [
            self.entrants[k].fit.model.mixed(a, b, inputs) for k in self._errors().argsort()[:2]
        ]
        return np.mean([((f[1:] - f[0]) ** 2).sum(axis=2).mean(axis=1) / 2 for f in each], axis=0)

    def _leading_inputs(self) -> list[int]:
        """Return the inputs that the best chaos keeps whichever runs it sees, by importance."""
        if not self.entrants:
            return []
        chaos, importance = self._recipes[self._errors().argmin()], self._importance()
        assert isinstance(chaos, ChaosCandidate)
        return sorted(chaos.steady_inputs(), key=lambda i: -importance[i])


def _rounded(y: Floats) -> Floats:
    """Round far below any error that matters for an index.

    A likelihood search can turn a change in the last digit into another model. Rounding makes
    an output in other units, or with an offset, the very same numbers.
    """
    middle = np.ptp(np.quantile(y[:, 0], [0.25, 0.75]))
    step = 2.0 ** (np.floor(np.log2(np.clip(middle, 2.0**-20, 1))) - _ROUNDING_BITS)
    return np.round(y / step) * step
