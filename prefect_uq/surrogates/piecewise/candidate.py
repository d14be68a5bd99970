"""Finding where an output breaks: many starts with plane pieces, then curvature for the best."""

from dataclasses import asdict, dataclass, replace
from operator import itemgetter
from typing import Any, Self

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.cores import in_parallel
from prefect_uq.surrogates.base import Candidate, Data, Fit
from prefect_uq.surrogates.piecewise.coefficients import fit_weights
from prefect_uq.surrogates.piecewise.model import FORMS, Form, Piecewise, Terms

_SEARCH_RUNS, _MOST_RUNS = 256, 1024
_MOST_MAJOR_INPUTS, _MOST_MINOR_INPUTS, _MOST_CURVED_INPUTS = 8, 32, 6
_RUNS_PER_INPUT = 4
_STARTS, _KEPT_STARTS = 8, 3
_PLANE_STEPS, _CURVED_STEPS = 28, 40
_FORMS_GIVEN_CURVATURE = 3
# A form whose error is this many times the best so far is not cross-validated.
_HOPELESS = 2.0
# A gate starts no steeper than this, per standard deviation of the inputs, or it could not move.
_SOFT_GATE = 4.0
# How far from the centre a break may start, in standard deviations.
_FARTHEST_BREAK = 0.8


@dataclass(frozen=True)
class PiecewiseCandidate(Candidate):
    """`weights` has the fit to all runs, then one without each split.

    Each grows by itself from the rough guesses in `starts`. One that began at the fit to all runs
    would remember on which side of the break its held-out runs lie.
    """

    kind = "piecewise"

    form: str
    terms: Terms
    starts: Floats
    weights: Floats | None = None

    def with_planes(self, data: Data, used: Floats) -> tuple[Floats, Floats]:
        """Fit plane pieces from each start to each row of `used` runs: (rows, starts, ...)."""
        starts = np.tile(self.starts, (len(used), 1, 1))
        planes, used = replace(self.terms, curved=()), np.repeat(used, len(self.starts), axis=0)
        weights, scores = fit_weights(FORMS[self.form], planes, data, starts, used, _PLANE_STEPS)
        return weights.reshape(-1, *self.starts.shape), scores.reshape(-1, len(self.starts))

    def with_curvature(self, data: Data, used: Floats, earlier: Floats) -> tuple[Floats, Floats]:
        form = FORMS[self.form]
        missing = len(self.terms.degrees(data.space)) - earlier.shape[-1]
        starts = _softened(form, np.pad(earlier, [(0, 0), (0, 0), (0, missing)]))
        return fit_weights(form, self.terms, data, starts, used, _CURVED_STEPS)

    def retuned(self, data: Data) -> "PiecewiseCandidate":
        data = data.take(slice(_MOST_RUNS))
        used = np.vstack([np.ones(len(data)), ~np.array(data.splits())])
        earlier = self.weights
        if earlier is None or len(earlier) != len(used):
            planes, scores = self.with_planes(
                data.take(slice(_SEARCH_RUNS)), used[:, :_SEARCH_RUNS]
            )
            earlier = planes[np.arange(len(used)), scores.argmin(axis=1)]
        return replace(self, weights=self.with_curvature(data, used, earlier)[0])

    def build(self, data: Data) -> Fit:
        assert self.weights is not None
        refit_weights = np.resize(self.weights[1:], (data.split_count, *self.weights.shape[1:]))
        model, refits = (
            Piecewise(data.space, FORMS[self.form], self.terms, weights)
            for weights in (self.weights[:1], refit_weights)
        )
        own_refit = data.folds[:, None] % data.split_count
        held_out = np.take_along_axis(refits.predict(data.points), own_refit, axis=1)
        return Fit(self.kind, model, held_out, refits)

    def to_json(self) -> dict[str, Any]:
        assert self.weights is not None
        arrays = {"starts": self.starts.tolist(), "weights": self.weights.tolist()}
        return {"form": self.form, "terms": asdict(self.terms), **arrays}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        terms = stored["terms"]
        inputs = (tuple(terms[key]) for key in ("major", "minor", "curved"))
        arrays = np.array(stored["starts"]), np.array(stored["weights"])
        return cls(stored["form"], Terms(terms["scale"], *inputs), *arrays)


def search_piecewise(
    data: Data, scale: int, importance: Floats, to_beat: float
) -> list[PiecewiseCandidate]:
    """Return the likeliest forms, untuned, that might better the held-out error `to_beat`.

    `importance` has a rough total index per input.
    """
    data = data.take(slice(_SEARCH_RUNS))
    order = np.argsort(-importance, kind="stable")[: len(data) // _RUNS_PER_INPUT].tolist()
    major, minor = order[:_MOST_MAJOR_INPUTS], order[_MOST_MAJOR_INPUTS:][:_MOST_MINOR_INPUTS]
    curved = [i for i in major if not data.space.categorical[i]][:_MOST_CURVED_INPUTS]
    terms, every = Terms(scale, tuple(major), tuple(minor), tuple(curved)), np.ones((1, len(data)))

    def with_planes(name: str) -> tuple[float, PiecewiseCandidate, Floats]:
        recipe = PiecewiseCandidate(name, terms, _starts(FORMS[name], terms, data, importance))
        (weights,), (scores,) = recipe.with_planes(data, every)
        best = np.argsort(scores, kind="stable")[:_KEPT_STARTS]
        return scores[best[0]], replace(recipe, starts=recipe.starts[best]), weights[best[:1]]

    def with_curvature(found: tuple[float, PiecewiseCandidate, Floats]) -> float:
        return found[1].with_curvature(data, every, found[2])[1][0]

    found = sorted(in_parallel(with_planes, FORMS, worthwhile=data.is_large), key=itemgetter(0))
    found = found[:_FORMS_GIVEN_CURVATURE]
    scores = in_parallel(with_curvature, found, worthwhile=data.is_large)
    # A score is about the runs times the logarithm of the squared error at fresh inputs.
    hopeless = 2 * len(data) * np.log(_HOPELESS * to_beat)
    return [found[k][1] for k in np.argsort(scores, kind="stable")[:2] if scores[k] < hopeless]


def _starts(form: Form, terms: Terms, data: Data, importance: Floats) -> Floats:
    """Return weights (starts, polynomials, terms) of plane pieces that meet among the runs."""
    rng, planes = np.random.default_rng(0), replace(terms, curved=())
    table, inputs = planes.at(data.space, data.points), terms.major + terms.minor
    overall = np.linalg.solve(table @ table.T + np.eye(len(table)), table @ data.y[:, 0])
    sizes = np.repeat(np.sqrt(importance[list(inputs)]), list(map(data.space.width, inputs)))
    directions = rng.standard_normal((_STARTS, form.polynomials, len(sizes))) * sizes
    # An output often breaks across its overall slope, or across one of its leading inputs alone.
    directions[:2, 1] = overall[1:]
    directions[2:5, 1] = np.eye(3, len(sizes))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True) + TINY
    offsets = rng.uniform(-_FARTHEST_BREAK, _FARTHEST_BREAK, (*directions.shape[:2], 1))
    breaks = np.concatenate([offsets, directions], axis=-1)
    # The sizes below are all of the order of the output's own deviation, which is 1.
    if form.gates:
        starts = np.zeros_like(breaks)
        starts[:, 0] = overall / 2
        for gate in form.gates:
            starts[:, gate], starts[:, gate + 1, 0] = 2 * breaks[:, gate], 0.5
    else:
        starts = breaks / 2 + overall * form.has_rivals
        starts[:, 0] = overall
    return starts * planes.free(data.space, form)


def _softened(form: Form, weights: Floats) -> Floats:
    weights = weights.copy()
    for gate in form.gates:
        steepness = np.linalg.norm(weights[:, gate, 1:], axis=-1, keepdims=True)
        weights[:, gate] *= np.minimum(1, _SOFT_GATE / (steepness + TINY))
    return weights
