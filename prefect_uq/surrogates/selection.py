"""Model selection: which candidate surrogates a check fits, and how they are ranked.

A full search of all families is expensive, so it is repeated only when the runs have grown enough.
The checks in between retune the best few candidates of the previous check. Candidates are ranked by
their held-out error.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.cores import in_parallel
from prefect_uq.surrogates.base import Candidate, Data, Fit, FitError
from prefect_uq.surrogates.blend import squared_errors
from prefect_uq.surrogates.bounds import is_tied_at_floor
from prefect_uq.surrogates.chaos.candidate import ChaosCandidate
from prefect_uq.surrogates.extrapolation import BoundedFit
from prefect_uq.surrogates.kriging.candidate import (
    MAX_PRODUCT_INPUTS,
    KrigingCandidate,
    rows_clear_of,
    shortlist,
)
from prefect_uq.surrogates.kriging.hyperparameters import Hyperparameters
from prefect_uq.surrogates.kriging.tuning import with_directions
from prefect_uq.surrogates.piecewise.candidate import PiecewiseCandidate, search_piecewise
from prefect_uq.surrogates.thin_plate.candidate import SplineCandidate, spline_candidates

# A fit counts as exact if its held-out error is below this many standard deviations.
EXACT = 1e-5
# The full search is repeated once the runs have grown by this factor.
_GROWTH_FOR_SEARCH = 1.45
# At a campaign's last check, whose results are final, this smaller growth is enough.
_GROWTH_FOR_LAST_SEARCH = 1.15
# Up to this many runs, polynomial chaos is retuned at every check, even if it ranked badly. One
# more group of runs can be enough for it to find the exact terms.
_ALWAYS_CHAOS_RUNS = 128
# Between searches, at most this many candidates are kept for the next check.
_MAX_KEPT = 3
# A candidate is not kept if its error is more than this many times the best one.
_MAX_KEPT_ERROR_RATIO = 1.8
# Candidates for jumps, fronts and kinks are tried only if the best held-out error is above this.
_ROUGH_ERROR = 0.03
# Those candidates need at least this many runs.
_MIN_ROUGH_RUNS = 48
# Kriging on the runs above a floor, or below a ceiling, needs at least this many such runs.
_MIN_CLEAR_RUNS = 16
# The number of points at which the inputs' importance and the model's gradient are estimated.
_IMPORTANCE_POINTS = 256
# Outputs are rounded to this many binary digits of their interquartile range.
_ROUNDING_BITS = 14

# The class of each family of candidates, by the name under which it is stored.
_FAMILIES: dict[str, type[Candidate]] = {
    family.kind: family
    for family in (ChaosCandidate, KrigingCandidate, PiecewiseCandidate, SplineCandidate)
}


@dataclass(frozen=True)
class Tuning:
    """The stored result of model selection for one output at one check."""

    candidates: tuple[Candidate, ...]  # the tuned candidates, best first
    errors: tuple[float, ...]  # their held-out errors
    runs: int  # the number of distinct runs at this check
    searched_at: int  # the number of distinct runs at the last full search
    method: str  # the study's surrogate.method
    smoothing: float  # the study's surrogate.smoothing
    # Whether runs from outside the inputs' distribution, if there are any, were used for training.
    uses_outside: bool = True

    def for_the_last_check(self, runs: int) -> Self:
        """Return a copy that forces a full search, unless few runs were added since the last."""
        is_due = runs >= _GROWTH_FOR_LAST_SEARCH * self.searched_at
        return replace(self, searched_at=0) if is_due else self

    def to_json(self) -> str:
        fields = dict(vars(self))
        candidates = [{"kind": one.kind, **one.to_json()} for one in fields.pop("candidates")]
        # The stored format has the candidates under the key "recipes".
        return json.dumps({"recipes": candidates, **fields})

    @classmethod
    def from_json(cls, text: str) -> Self:
        stored = json.loads(text)
        candidates = tuple(_FAMILIES[one["kind"]].from_json(one) for one in stored.pop("recipes"))
        return cls(candidates, tuple(stored.pop("errors")), **stored)


class ModelSelection:
    """Fits and ranks the candidates for one output at one check, and keeps the results in `fits`.

    `run_weights` weighs each run's held-out error. `probe` has points drawn from the inputs'
    distribution. `bound` limits how far a fit may predict outside the range of the runs.
    """

    def __init__(
        self, data: Data, run_weights: Floats, probe: Floats, bound: Callable[[Fit], BoundedFit]
    ) -> None:
        self._data, self._rounded_data = data, replace(data, y=_rounded(data.y))
        self._run_weights, self._probe, self._bound = run_weights, probe, bound
        self._failure: Exception = FitError("no candidate gave finite predictions")
        self._candidates: list[Candidate] = []
        self.fits: list[BoundedFit] = []

    def select(self, method: str, smoothing: float, earlier: Tuning | None) -> Tuning:
        """Fit and rank the candidates that `method` allows.

        `earlier` is the result of the previous check. Its best candidates are only retuned, unless
        a full search is due.
        """
        runs = len(self._data)
        searched_at = earlier.searched_at if earlier else 0
        if earlier and runs < _GROWTH_FOR_SEARCH * searched_at:
            self.add(_worth_keeping(earlier, runs))
        # If the previous fit was exact and this one is not, the new runs have shown a behaviour
        # that another family may describe better.
        if not self.fits or (earlier and earlier.errors[0] < EXACT < self._best_error()):
            self._candidates, self.fits, searched_at = [], [], runs
            self._search(method, smoothing)
        errors = self._errors()
        order = np.argsort(errors, kind="stable")
        self.fits = [self.fits[k] for k in order]
        self._candidates = [self._candidates[k] for k in order]
        ranked_errors = tuple(errors[order].tolist())
        return Tuning(tuple(self._candidates), ranked_errors, runs, searched_at, method, smoothing)

    def add(self, candidates: Sequence[Candidate], *, retune: bool = True) -> None:
        """Tune and fit these candidates. Any that cannot be fitted is skipped."""

        def fit(candidate: Candidate) -> tuple[Candidate, BoundedFit] | None:
            data = self._data if candidate.can_be_exact else self._rounded_data
            try:
                candidate = candidate.retuned(data) if retune else candidate
                bounded = self._bound(candidate.build(data))
            except FitError as error:
                self._failure = error
            except np.linalg.LinAlgError as error:
                self._failure = FitError(f"its equations cannot be solved ({error})")
            else:
                if np.isfinite(bounded.fit.held_out).all() and np.isfinite(bounded.at_probe).all():
                    return candidate, bounded
            return None

        results = in_parallel(fit, candidates, worthwhile=self._data.is_worth_threads)
        for candidate, bounded in filter(None, results):
            self._candidates.append(candidate)
            self.fits.append(bounded)

    def _errors(self) -> Floats:
        """Return each fit's held-out error. If there is no fit, raise the reason for that."""
        if not self.fits:
            raise self._failure
        return np.sqrt(squared_errors(self._data, self._run_weights, self.fits).sum(axis=1))

    def _best_error(self) -> float:
        return self._errors().min() if self.fits else np.inf

    def _search(self, method: str, smoothing: float) -> None:
        """Add the candidates that `method` allows, the cheapest first, until one fits exactly."""
        data, space = self._rounded_data, self._data.space
        if method == "thin_plate":
            self.add(spline_candidates(space, smoothing))
            return
        # With many inputs, chaos is fitted even if only Kriging is wanted, to rank the inputs.
        has_many_inputs = space.d > MAX_PRODUCT_INPUTS
        if method != "kriging" or has_many_inputs:
            self._add_chaos(stop_if_exact=method != "kriging")
            if method != "kriging" and self._best_error() < EXACT:
                return
        important_inputs = self._important_inputs() if has_many_inputs else []
        if method == "kriging":
            self._candidates, self.fits = [], []
        # Kriging's search also finds the scale and the warp that the other families use.
        shortlisted = shortlist(data, important_inputs)
        best = shortlisted[0]
        candidates: list[Candidate] = []
        if method != "polynomial_chaos":
            candidates += map(KrigingCandidate, shortlisted)
        if method != "kriging" and best.warp:
            candidates.append(ChaosCandidate(best.scale, best.warp))
        # The spline hardly ever beats Kriging, so it is tried only if the study sets its smoothing.
        if method == "auto" and smoothing:
            candidates += spline_candidates(space, smoothing)
        self.add(candidates)
        if method == "auto" and len(data) >= _MIN_ROUGH_RUNS and self._best_error() > _ROUGH_ERROR:
            self.add(self._rough_candidates(best, important_inputs))

    def _add_chaos(self, stop_if_exact: bool) -> None:
        """Add a chaos expansion on each input scale.

        With `stop_if_exact`, an exact expansion makes the other scales unnecessary. If several are
        exact, only the one with the fewest terms is kept.
        """
        space = self._data.space
        # A polynomial of high enough degree is exact at the levels of a discrete input on every
        # scale. Between the levels they differ, so all scales are tried even after an exact fit.
        has_levels = any(axis.discrete and not axis.categorical for axis in space.axes)
        for scale in space.scales:
            self.add([ChaosCandidate(scale)])
            if stop_if_exact and not has_levels and self._best_error() < EXACT:
                return
        if stop_if_exact and self._best_error() < EXACT:
            term_counts = {
                k: len(candidate.selections[0])
                for k, candidate in enumerate(self._candidates)
                if isinstance(candidate, ChaosCandidate) and self._errors()[k] < EXACT
            }
            simplest = min(term_counts, key=term_counts.__getitem__)
            self._candidates, self.fits = [self._candidates[simplest]], [self.fits[simplest]]

    def _rough_candidates(
        self, best: Hyperparameters, important_inputs: Sequence[int]
    ) -> list[Candidate]:
        """Return candidates for an output with an oblique front, a floor, a jump or a kink."""
        data, candidates = self._rounded_data, list[Candidate]()
        if data.space.d > 1:
            slanted = with_directions(data, best, self._probe[:_IMPORTANCE_POINTS])
            candidates.append(KrigingCandidate(slanted))
        # The remaining candidates can model only a single output column.
        if data.y.shape[1] > 1:
            return candidates
        for end, sign in (("floor", 1), ("ceiling", -1)):
            clear = data.take(rows_clear_of(end, data))
            if is_tied_at_floor(sign * data.y)[0] and len(clear) >= _MIN_CLEAR_RUNS:
                unwarped = next(one for one in shortlist(clear, important_inputs) if not one.warp)
                candidates.append(KrigingCandidate(unwarped, clear_of=end))
        candidates += search_piecewise(data, best.scale, self._importance(), self._best_error())
        return candidates

    def _importance(self) -> Floats:
        """Return a rough total Sobol' index of each input, averaged over the best two fits."""
        a, b = np.split(self._probe[: 2 * _IMPORTANCE_POINTS], 2)
        subsets = [[], *([i] for i in range(self._data.space.d))]
        each = [self.fits[k].fit.model.mixed(a, b, subsets) for k in self._errors().argsort()[:2]]
        return np.mean([((f[1:] - f[0]) ** 2).sum(axis=2).mean(axis=1) / 2 for f in each], axis=0)

    def _important_inputs(self) -> list[int]:
        """Return the inputs that the best chaos expansion relies on, the most important first."""
        if not self.fits:
            return []
        chaos, importance = self._candidates[self._errors().argmin()], self._importance()
        assert isinstance(chaos, ChaosCandidate)
        return sorted(chaos.consistently_selected_inputs(), key=lambda i: -importance[i])


def _worth_keeping(earlier: Tuning, runs: int) -> list[Candidate]:
    """Return those of the previous check's candidates that should be retuned on the new runs."""
    best_few = list(zip(earlier.candidates, earlier.errors, strict=True))[:_MAX_KEPT]
    kept = [one for one, error in best_few if error <= _MAX_KEPT_ERROR_RATIO * earlier.errors[0]]
    if runs <= _ALWAYS_CHAOS_RUNS:
        # The errors are in rising order, so the kept candidates are the first ones.
        kept += [one for one in earlier.candidates[len(kept) :] if isinstance(one, ChaosCandidate)]
    return kept


def _rounded(y: Floats) -> Floats:
    """Round standardised outputs to a step far smaller than any error that matters to an index.

    A change in the last digit can lead the optimiser to a different model. After rounding, an
    output gives the same numbers, and so the same model, whatever its units or its offset.
    """
    interquartile_range = np.ptp(np.quantile(y[:, 0], [0.25, 0.75]))
    step = 2.0 ** (np.floor(np.log2(np.clip(interquartile_range, 2.0**-20, 1))) - _ROUNDING_BITS)
    return np.round(y / step) * step
