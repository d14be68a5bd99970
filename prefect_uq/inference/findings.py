"""What the draws say of the learnt inputs, beyond each one's own quantiles.

Inputs are compared as normal scores, in which every prior is standard normal. So "narrowed" means
the same for a uniform input as for a long-tailed one. Columns are those of all d inputs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components

from prefect_uq.arrays import TINY, Floats, Ints
from prefect_uq.inference.mixture import fit_mixture
from prefect_uq.inference.prior import Prior

# Findings are worked out from at most this many draws, and as many from the prior.
_DRAWS = 6000
# An input is uninformed if the data change no probability of it by more than this.
_MAX_UNINFORMED_CHANGE = 0.08
# Inputs are known only in combination if the others' values would cut one's spread to this share.
_MAX_CONDITIONAL_SHARE = 0.3
# An input belongs to a combination if leaving it out widens that spread by this factor.
_MIN_CONTRIBUTION = 1.5
# The square of a standardised score is tried only if it has at least this standard deviation.
_MIN_SQUARE_SPREAD = 0.5
# Two components of the mixture belong to one mode if they share this much of the lighter one.
_MIN_OVERLAP = 0.01
# A mode is reported if it holds at least this share of the posterior.
_MIN_MODE_WEIGHT = 0.01
# An input tells modes apart if their means differ by this many standard deviations within them.
_MIN_MODE_DISTANCE = 3.0
# A posterior is pressed against an end of its range if, within this many of its standard
# deviations from that end...
_EDGE_WIDTH = 0.25
# ...it has this share of its draws. An exponential density has 22% there, and a flat one 7%.
_MIN_EDGE_SHARE = 0.1
# That share must also be this many times the prior's.
_MIN_EDGE_RATIO = 2.5
# A posterior is in the tail of an unbounded prior if its median has a score beyond this.
_TAIL_SCORE = 2.75


@dataclass(frozen=True)
class Combination:
    """Inputs that the data pin down together far better than singly."""

    columns: list[int]
    # Given the others, the spread of the best determined one is this share of its own spread.
    conditional_share: float
    # The rank correlation of the first two.
    correlation: float


@dataclass(frozen=True)
class Mode:
    weight: float
    # The quantiles 5, 50 and 95% of each input's value within the mode, as (3, d).
    quantiles: Floats


@dataclass(frozen=True)
class Findings:
    uninformed: list[int]
    combinations: list[Combination]
    # The heaviest first. It is empty if the posterior is in one piece.
    modes: list[Mode]
    # The inputs whose values tell those modes apart.
    separating: list[int]
    # Each input that is pressed against an end of its prior: −1 for the low end, 1 for the high.
    edges: dict[int, int]


def findings(prior: Prior, z: Floats, least_squares_z: Floats | None = None) -> Findings:
    """Describe the posterior that has the draws z, and the best fit if that is given."""
    z, before = z[:: -(-len(z) // _DRAWS)], prior.draw(_DRAWS, np.random.default_rng(0))
    x, x_before = prior.x(z), prior.x(before)
    learnt = np.flatnonzero(prior.is_learnt).tolist()
    continuous = [column for column in learnt if not prior.is_discrete[column]]
    labels = _mode_labels(z[:, continuous]) if continuous else np.zeros(len(z), np.int64)
    weights = np.bincount(labels) / len(z)
    members = [labels == k for k in np.argsort(-weights) if weights[k] >= _MIN_MODE_WEIGHT]
    # Between two modes every input seems to follow from any other, so only one mode is looked at.
    scores, scores_before = (_of_values(prior, *pair) for pair in ((z, x), (before, x_before)))
    combinations = _combinations(scores[members[0]], scores_before, learnt)
    combined = {column for one in combinations for column in one.columns}
    separating = [k for k in continuous if _separates(z[:, k], members)]
    modes = [Mode(float(m.mean()), np.quantile(x[m], [0.05, 0.5, 0.95], axis=0)) for m in members]
    changes = stats.ks_2samp(x, x_before, method="asymp").statistic
    edges = {}
    for k in continuous:
        ends = [_edge(prior, k, z[rows, k], x[rows, k], x_before[:, k]) for rows in members]
        if least_squares_z is not None:
            ends.append(_tail(least_squares_z[k]))
        if end := next(filter(None, ends), 0):
            edges[k] = end
    return Findings(
        uninformed=[k for k in learnt if changes[k] < _MAX_UNINFORMED_CHANGE and k not in combined],
        combinations=combinations,
        modes=modes if len(modes) > 1 else [],
        separating=separating,
        edges=edges,
    )


def _of_values(prior: Prior, z: Floats, x: Floats) -> Floats:
    """Give all draws of one level of a discrete input the same score."""
    return np.where(prior.is_discrete, prior.z(x), z)


def _mode_labels(z: Floats) -> Ints:
    """Number the separate pieces of the draws, as chains of overlapping normal components."""
    memberships = fit_mixture(z).evaluate(z)[1]
    counts = memberships.sum(axis=1)
    overlaps = memberships @ memberships.T / (np.minimum.outer(counts, counts) + TINY)
    piece_of = connected_components(overlaps > _MIN_OVERLAP)[1]
    return np.asarray(piece_of[memberships.argmax(axis=0)], np.int64)


def _separates(scores: Floats, members: list) -> bool:
    means = [scores[rows].mean() for rows in members]
    within = np.sqrt(np.mean([scores[rows].var() for rows in members]))
    return bool(np.ptp(means) > _MIN_MODE_DISTANCE * within)


def _combinations(z: Floats, before: Floats, columns: list[int]) -> list[Combination]:
    """Group the inputs that the data tie to each other. Ties that the prior has do not count."""
    is_tied, shares = np.eye(z.shape[1], dtype=bool), np.ones(z.shape[1])
    for column in columns:
        others = [k for k in columns if k != column]
        share = _conditional_share(z, column, others)
        if share > _MAX_CONDITIONAL_SHARE * _conditional_share(before, column, others):
            continue
        # The inputs that matter least to the tie are dropped first.
        while len(others) > 1:
            without = [_conditional_share(z, column, [k for k in others if k != j]) for j in others]
            if min(without) > min(_MIN_CONTRIBUTION * share, 1 - _MAX_CONDITIONAL_SHARE):
                break
            del others[int(np.argmin(without))]
        is_tied[column, others], shares[column] = True, share
    count, group_of = connected_components(is_tied, directed=False)
    groups = [np.flatnonzero(group_of == k) for k in range(count)]
    return [
        Combination(
            group.tolist(),
            float(shares[group].min()),
            float(stats.spearmanr(z[:, group[0]], z[:, group[1]]).statistic),
        )
        for group in groups
        if len(group) > 1
    ]


def _conditional_share(z: Floats, column: int, others: list[int]) -> float:
    """Return the share of one score's spread that a cubic in each of the others leaves.

    The score's square is tried too, since the others may fix it but for its sign, as on a ring.
    """
    if not np.ptp(z[:, column]):
        return 1.0
    standard = (z - z.mean(axis=0)) / (z.std(axis=0) + TINY)
    given, own = standard[:, others], standard[:, [column]] ** [1, 2]
    terms = np.hstack([np.ones((len(z), 1)), given, given**2, given**3])
    weights = np.linalg.lstsq(terms.T @ terms, terms.T @ own)[0]
    spreads = own.std(axis=0)
    varies = spreads > _MIN_SQUARE_SPREAD
    return float(((own - terms @ weights).std(axis=0)[varies] / spreads[varies]).min())


def _tail(score: float) -> int:
    return int(np.sign(score)) if abs(score) > _TAIL_SCORE else 0


def _edge(prior: Prior, column: int, z: Floats, x: Floats, x_before: Floats) -> int:
    """Return −1 or 1 if one input's draws are pressed against that end of its prior, or else 0."""
    axis = prior.scores.space.axes[column]
    if not axis.bounded:
        return _tail(float(np.median(z)))
    # A prior that spans decades is judged by its probabilities too, and both views must agree.
    views = (x, x_before), (axis.probability(x), axis.probability(x_before))
    ends = np.array([np.finfo(float).tiny, 1])
    for side, *both_ends in zip((-1, 1), axis.quantile(ends), ends, strict=True):
        verdicts = []
        for end, (after, before) in zip(both_ends, views, strict=True):
            width = _EDGE_WIDTH * after.std()
            share, share_before = (np.mean(np.abs(v - end) <= width) for v in (after, before))
            verdicts.append(share >= max(_MIN_EDGE_SHARE, _MIN_EDGE_RATIO * share_before))
        if all(verdicts):
            return side
    return 0
