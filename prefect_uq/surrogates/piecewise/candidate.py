"""Piecewise models as candidates in model selection.

The fit has many local optima. So every form is first fitted with linear pieces from several
starting points, which is cheap. Only the best forms are then given quadratic terms.
"""

from dataclasses import asdict, dataclass, replace
from operator import itemgetter
from typing import Any, Self

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.cores import in_parallel
from prefect_uq.surrogates.base import Candidate, Data, Fit
from prefect_uq.surrogates.piecewise.coefficients import fit_weights
from prefect_uq.surrogates.piecewise.model import FORMS, Form, Piecewise, Terms

# The forms and the starting points are compared on at most this many runs.
_SEARCH_RUNS = 256
# The final coefficients are fitted to at most this many runs.
_MAX_RUNS = 1024
# At most this many of the most important inputs enter every polynomial.
_MAX_MAJOR_INPUTS = 8
# At most this many further inputs enter the base polynomial.
_MAX_MINOR_INPUTS = 32
# At most this many inputs get quadratic terms.
_MAX_CURVED_INPUTS = 6
# A model uses at most one input for this many runs.
_RUNS_PER_INPUT = 4
# The number of starting points that are tried for each form.
_STARTS = 8
# The number of those that are kept for cross-validation.
_KEPT_STARTS = 3
# The optimiser's steps for linear pieces.
_LINEAR_STEPS = 28
# The optimiser's steps for quadratic pieces.
_QUADRATIC_STEPS = 40
# This many of the best forms are given quadratic terms.
_QUADRATIC_FORMS = 3
# At most this many forms become candidates.
_MAX_CANDIDATES = 2
# A form is not cross-validated if its estimated error is this many times the best one so far.
_MAX_ERROR_RATIO = 2.0
# The steepest initial slope of a gate, per standard deviation of the inputs. A steeper gate has
# almost no gradient at the runs, so the optimiser could not move it.
_MAX_INITIAL_GATE_SLOPE = 4.0
# A break starts within this many standard deviations of the centre of the inputs.
_MAX_INITIAL_OFFSET = 0.8


@dataclass(frozen=True)
class PiecewiseCandidate(Candidate):
    """A piecewise model of one form, with its starting points and its fitted coefficients.

    The first entry of `weights` is fitted to all runs, and each further one without one split. All
    of them begin at the rough guesses in `starts`. A fit that began at the result for all runs
    would already know on which side of the break its held-out runs lie.
    """

    kind = "piecewise"

    form: str
    terms: Terms
    starts: Floats
    weights: Floats | None = None

    def fit_linear(self, data: Data, used: Floats) -> tuple[Floats, Floats]:
        """Fit linear pieces from every starting point, to each set of runs in `used` (sets, n).

        The results are the coefficients and the scores. Their first two axes are (sets, starts).
        """
        starts = np.tile(self.starts, (len(used), 1, 1))
        linear, used = replace(self.terms, curved=()), np.repeat(used, len(self.starts), axis=0)
        weights, scores = fit_weights(FORMS[self.form], linear, data, starts, used, _LINEAR_STEPS)
        return weights.reshape(-1, *self.starts.shape), scores.reshape(-1, len(self.starts))

    def fit_quadratic(self, data: Data, used: Floats, earlier: Floats) -> tuple[Floats, Floats]:
        """Fit all terms to each set of runs in `used`, from the `earlier` coefficients."""
        form = FORMS[self.form]
        missing = len(self.terms.degrees(data.space)) - earlier.shape[-1]
        starts = _with_flatter_gates(form, np.pad(earlier, [(0, 0), (0, 0), (0, missing)]))
        return fit_weights(form, self.terms, data, starts, used, _QUADRATIC_STEPS)

    def retuned(self, data: Data) -> "PiecewiseCandidate":
        data = data.take(slice(_MAX_RUNS))
        used = np.vstack([np.ones(len(data)), ~np.array(data.splits())])
        earlier = self.weights
        if earlier is None or len(earlier) != len(used):
            linear, scores = self.fit_linear(data.take(slice(_SEARCH_RUNS)), used[:, :_SEARCH_RUNS])
            earlier = linear[np.arange(len(used)), scores.argmin(axis=1)]
        return replace(self, weights=self.fit_quadratic(data, used, earlier)[0])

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
    """Return untuned candidates for the forms that might achieve a held-out error below `to_beat`.

    `importance` has a rough total Sobol' index of each input.
    """
    data = data.take(slice(_SEARCH_RUNS))
    order = np.argsort(-importance, kind="stable")[: len(data) // _RUNS_PER_INPUT].tolist()
    major, minor = order[:_MAX_MAJOR_INPUTS], order[_MAX_MAJOR_INPUTS:][:_MAX_MINOR_INPUTS]
    curved = [i for i in major if not data.space.categorical[i]][:_MAX_CURVED_INPUTS]
    terms, every = Terms(scale, tuple(major), tuple(minor), tuple(curved)), np.ones((1, len(data)))

    def fit_linear(name: str) -> tuple[float, PiecewiseCandidate, Floats]:
        candidate = PiecewiseCandidate(name, terms, _starts(FORMS[name], terms, data, importance))
        (weights,), (scores,) = candidate.fit_linear(data, every)
        best = np.argsort(scores, kind="stable")[:_KEPT_STARTS]
        return scores[best[0]], replace(candidate, starts=candidate.starts[best]), weights[best[:1]]

    def fit_quadratic(found: tuple[float, PiecewiseCandidate, Floats]) -> float:
        return found[1].fit_quadratic(data, every, found[2])[1][0]

    found = sorted(
        in_parallel(fit_linear, FORMS, worthwhile=data.is_worth_threads), key=itemgetter(0)
    )
    found = found[:_QUADRATIC_FORMS]
    scores = in_parallel(fit_quadratic, found, worthwhile=data.is_worth_threads)
    # A fit's score is roughly n log(mean squared error), so an error converts to a score like this.
    max_score = 2 * len(data) * np.log(_MAX_ERROR_RATIO * to_beat)
    best = np.argsort(scores, kind="stable")[:_MAX_CANDIDATES]
    return [found[k][1] for k in best if scores[k] < max_score]


def _starts(form: Form, terms: Terms, data: Data, importance: Floats) -> Floats:
    """Return initial coefficients (starts, polynomials, terms), with breaks that cross the runs."""
    rng, linear = np.random.default_rng(0), replace(terms, curved=())
    table, inputs = linear.at(data.space, data.points), terms.major + terms.minor
    overall = np.linalg.solve(table @ table.T + np.eye(len(table)), table @ data.y[:, 0])
    sizes = np.repeat(np.sqrt(importance[list(inputs)]), list(map(data.space.width, inputs)))
    directions = rng.standard_normal((_STARTS, form.polynomials, len(sizes))) * sizes
    # A break is often perpendicular to the output's overall gradient, or to one important input.
    # So the first starts use those directions, and only the rest are random.
    directions[:2, 1] = overall[1:]
    directions[2:5, 1] = np.eye(3, len(sizes))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True) + TINY
    offsets = rng.uniform(-_MAX_INITIAL_OFFSET, _MAX_INITIAL_OFFSET, (*directions.shape[:2], 1))
    breaks = np.concatenate([offsets, directions], axis=-1)
    # The initial coefficients are of the order of the output's standard deviation, which is 1.
    if form.gates:
        starts = np.zeros_like(breaks)
        starts[:, 0] = overall / 2
        for gate in form.gates:
            starts[:, gate], starts[:, gate + 1, 0] = 2 * breaks[:, gate], 0.5
    else:
        starts = breaks / 2 + overall * form.is_extreme
        starts[:, 0] = overall
    return starts * linear.free(data.space, form)


def _with_flatter_gates(form: Form, weights: Floats) -> Floats:
    """Return the coefficients with any steep gate flattened, so that it can be moved again."""
    weights = weights.copy()
    for gate in form.gates:
        steepness = np.linalg.norm(weights[:, gate, 1:], axis=-1, keepdims=True)
        weights[:, gate] *= np.minimum(1, _MAX_INITIAL_GATE_SLOPE / (steepness + TINY))
    return weights
