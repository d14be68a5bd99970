"""Polynomial chaos as a candidate in model selection, cross-validated with its choice of terms."""

from collections import Counter
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from prefect_uq.surrogates.base import NO_FOLD, Candidate, Data, Fit
from prefect_uq.surrogates.chaos.basis import Basis, Term
from prefect_uq.surrogates.chaos.model import Chaos
from prefect_uq.surrogates.chaos.terms import select_terms
from prefect_uq.surrogates.warp import Warp

# The terms are chosen on at most this many runs. Their coefficients are fitted to all runs.
_MAX_SELECTION_RUNS = 1024
# An input counts as consistently selected if at least this share of the selections use it.
_CONSISTENT_SHARE = 0.7


@dataclass(frozen=True)
class ChaosCandidate(Candidate):
    """A chaos expansion on one input scale, with an optional warp of the output.

    The first entry of `selections` has the terms chosen on all runs. Each further entry has the
    terms chosen without one split, and is used to predict that split in cross-validation.
    """

    kind = "polynomial_chaos"
    can_be_exact = True

    scale: int
    warp: Warp | None = None
    selections: tuple[list[Term], ...] = ()

    def retuned(self, data: Data) -> "ChaosCandidate":
        basis, warp = Basis(data.space, self.scale), self.warp and self.warp.covering(data.y)

        def select(runs: Data) -> list[Term]:
            runs = runs.take(slice(_MAX_SELECTION_RUNS))
            # An input that takes k different values in the runs can support a degree of only k − 1.
            supported = [len(np.unique(column)) - 1 for column in runs.points[:, :, self.scale].T]
            targets = warp.forward(runs.y) if warp else runs.y
            return select_terms(
                basis.table(runs.points), targets, np.minimum(basis.degrees, supported)
            )

        sets = [data, *(data.take(~split) for split in data.splits())]
        return replace(self, warp=warp, selections=tuple(map(select, sets)))

    def build(self, data: Data) -> Fit:
        basis, warp = Basis(data.space, self.scale), self.warp and self.warp.covering(data.y)
        terms, *without_split = self.selections
        without_split = [without_split[k % len(without_split)] for k in range(data.split_count)]
        held_out, weights = data.y.copy(), []
        for split, own in zip(data.splits(), without_split, strict=True):
            refit = Chaos(data, basis, warp, own)
            held_out[split] = refit.held_out(np.where(split, data.folds, NO_FOLD))[split]
            weights.append(refit.weights_without(np.flatnonzero(split)))
        model = Chaos(data, basis, warp, terms)
        return Fit(self.kind, model, held_out, model.side_by_side(without_split, weights))

    def consistently_selected_inputs(self) -> list[int]:
        """Return the inputs that appear in most selections, whichever runs were left out."""
        votes = Counter(i for own in self.selections for i in {i for t in own for i, _ in t})
        return sorted(i for i in votes if votes[i] >= _CONSISTENT_SHARE * len(self.selections))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        selections = ([tuple(map(tuple, term)) for term in own] for own in stored["selections"])
        return cls(stored["scale"], stored["warp"] and Warp(**stored["warp"]), tuple(selections))
