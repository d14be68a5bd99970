"""Finding the columns of a table that cannot vary independently of the others.

Indices are computed by mixing the inputs' values freely, so an exact relation between columns would
be broken, and the surrogate asked about runs that cannot exist. Each relation is therefore
resolved: a derived column is left out, and columns that describe one item become one input.
"""

import math
import shlex
from itertools import combinations

import numpy as np
from scipy import stats

from prefect_uq import limits
from prefect_uq.analysis.dependence import groups_of, looks_sampled, pairs_with_gaps
from prefect_uq.arrays import Floats
from prefect_uq.campaign.tables import regression
from prefect_uq.campaign.tables.candidates import MAX_LEVELS, Candidates
from prefect_uq.errors import listing
from prefect_uq.study.frames import JOINED_NAMES, joined

# Formulas are fitted to at most this many rows.
_MAX_ROWS = 4000
# Up to this many different items always count as a catalogue, and never as a sample of a range.
_SMALL_CATALOGUE = 12
# At most this share of a catalogue's items may occur in only one run.
_MAX_SINGLE_ITEMS = 0.2
# Rounding may have merged a sample's values, down to this share of the number of its points.
_MIN_DISTINCT_SHARE = 0.75
# Two columns move together if their rank correlation is above this.
_STRONG_CORRELATION = 0.8
# One column can stand in for another if their rank correlation is above this.
_STAND_IN_CORRELATION = 0.95
# A column is taken for a result only if the others leave less than this share of the output.
_LEFT_IF_EXPLAINED = 0.2
# The share of tables with independent columns in which one may seem to determine another.
_FALSE_ALARMS = 0.05
# The share of such tables in which two columns may be joined into one input.
_FALSE_JOINS = 0.01


def varies_one_at_a_time(found: Candidates) -> bool:
    """Tell whether each run differs from one baseline in at most one of several columns."""
    x = found.encoded()
    if x.shape[1] < 2 or not len(x):
        return False
    return bool(((x != stats.mode(x, axis=0).mode).sum(axis=1) <= 1).all())


def resolve_relations(found: Candidates) -> None:
    """Leave out or join columns until those that remain can be mixed freely."""
    if len(found.encoded()) < 3:
        return
    _resolve_keys(found)
    for name in set(filter(found.is_numeric, found.names)) - found.identifiers:
        if looks_sampled(found.columns[name].dropna().to_numpy()):
            found.sampled.add(name)
    if not found.are_named:
        _join_indicators(found)
        _leave_out_results(found)
        _leave_out_derived(found)
    _join_items(found)
    if found.are_named and (derived := _derived_columns(found)):
        name = _best_to_leave_out(found, derived)
        found.notes.append(
            f"{name} follows from other inputs, which a correlation describes only roughly, so the "
            f"indices may be wrong. To avoid that, remove {shlex.quote(name)} from --input."
        )


def _count(x: Floats) -> int:
    """Return the number of different rows, or of different values in one column."""
    return len(np.unique(x, axis=0))


def _repeated(x: Floats) -> list[int]:
    """Return the columns whose values are used twice on average, and could be categories."""
    return [k for k in range(x.shape[1]) if _count(x[:, k]) <= min(limits.CATEGORIES, len(x) / 2)]


def _resolve_keys(found: Candidates) -> None:
    """Handle each key: a column whose value tells those of others, as a part number does."""
    distinct = found.columns.nunique()
    for key in sorted(found.names, key=lambda name: -distinct[name]):
        if key not in found.names or key in found.sampled or distinct[key] > limits.CATEGORIES:
            continue
        names, x = found.names, found.encoded()
        if not (places := _determined_by(x, names.index(key))):
            continue
        followers, key_values = [names[k] for k in places], x[:, names.index(key)]
        if sample := _sampled_columns(found, [key, *followers]):
            found.sampled.update(sample)
            found.notes.append(
                f"{listing(sample)} repeat together, and are taken as points drawn from continuous "
                "ranges. If they describe items of a catalogue, --ignore all of them but one."
            )
            for label in [] if found.are_named else sorted({key, *followers} - set(sample)):
                if _count(x[:, names.index(label)]) == _count(key_values):
                    found.leave_out(label, f"it labels the combinations of {listing(sample)}")
        elif found.are_named:
            continue
        elif factors := _crossed(x, places, _count(key_values)):
            found.leave_out(key, f"it follows from {listing(names[k] for k in factors)}")
        else:
            for name in followers:
                reason = f"{key} determines it, so the index of {key} includes its effect"
                found.leave_out(name, reason)
            if not all(_is_smooth(x[:, k], key_values) for k in places):
                found.identifiers.add(key)


def _determined_by(x: Floats, key: int) -> list[int]:
    """Return the columns that have one value for each of the key's, other than by chance."""
    if key not in (repeated := _repeated(x)):
        return []
    items = _count(x[:, key])
    pairs = [(key, k) for k in repeated if k != key and _count(x[:, [key, k]]) == items]
    false_alarms = _FALSE_ALARMS / math.comb(max(len(repeated), 2), 2)
    return [k for _, k in pairs_with_gaps(x, pairs, false_alarms)]


def _sampled_columns(found: Candidates, names: list[str]) -> list[str]:
    """Return those of the `names` that hold a random sample whose points were run repeatedly.

    The named columns repeat their values together. A sample's columns have nearly a value for each
    point, and unlike the sizes in a catalogue of parts they do not rise together. A short sample
    must also have numbers that are not round, unless the user has named the inputs. A column of
    consecutive integers only numbers the points.
    """
    points = found.columns[names].dropna().drop_duplicates()
    sample = [
        name
        for name in names
        if found.is_numeric(name)
        and points[name].nunique() >= _MIN_DISTINCT_SHARE * len(points)
        and not (found.is_whole(name) and np.ptp(points[name]) == len(points) - 1)
    ]
    if len(points) <= _SMALL_CATALOGUE or len(sample) < 2:
        return []
    is_round = not all(looks_sampled(points[name].to_numpy()) for name in sample)
    if is_round and len(points) <= MAX_LEVELS and not found.are_named:
        return []
    correlations = np.abs(_rank_correlations(points[sample].to_numpy()))
    return sample if np.median(correlations.max(axis=0)) < _STRONG_CORRELATION else []


def _crossed(x: Floats, columns: list[int], items: int) -> tuple[int, ...]:
    """Return a few of the `columns` that form a full grid of exactly `items` combinations.

    The result is empty if no two to four of them do.
    """
    levels = {k: _count(x[:, k]) for k in columns}
    for size in range(2, min(len(columns), 4) + 1):
        for some in combinations(columns, size):
            if math.prod(levels[k] for k in some) == items == _count(x[:, some]):
                return some
    return ()


def _is_smooth(column: Floats, key: Floats) -> bool:
    """Tell whether a column only rises or only falls with its key, or is a simple formula of it."""
    key, column = np.unique(np.c_[key, column], axis=0).T
    steps = np.diff(column)
    is_monotonic = (steps >= 0).all() or (steps <= 0).all()
    return bool(is_monotonic or regression.follows_formula(column, key[:, None]))


def _rank_correlations(x: Floats) -> Floats:
    """Return Spearman's matrix of the columns, with zeros on its diagonal."""
    with np.errstate(all="ignore"):
        matrix = np.nan_to_num(np.corrcoef(stats.rankdata(x, axis=0), rowvar=False))
    return matrix * (1 - np.eye(x.shape[1]))


def _leave_out_results(found: Candidates) -> None:
    """Leave out the columns computed from an output, such as a safety factor or a verdict.

    A dominant input also orders the output, but the other columns then cannot explain the output.
    """
    names, x = found.names, found.encoded(with_results=True)[:_MAX_ROWS]
    if len(x) < 3:
        return
    x, outputs = x[:, : len(names)], x[:, len(names) :].T
    for y in (y for y in outputs if _count(y) > 2):
        tied = [
            k
            for k, column in enumerate(x.T)
            if regression.has_same_ranks(column, y)
            or (_count(column) <= MAX_LEVELS and regression.is_step_function(column, y))
        ]
        others = np.delete(x, tied, axis=1)
        if not (tied and others.size) or regression.unexplained(y, others) > _LEFT_IF_EXPLAINED:
            continue
        for k in tied:
            # If one other column stands in for it, either of the two may be the true input.
            closest = np.abs(_rank_correlations(np.c_[x[:, k], others])[0]).max()
            is_ambiguous = closest > _STAND_IN_CORRELATION and _count(x[:, k]) > 2
            if names[k] in found.names and not is_ambiguous:
                found.leave_out(names[k], "it follows from an output")


def _leave_out_derived(found: Candidates) -> None:
    while derived := _derived_columns(found):
        found.leave_out(
            _best_to_leave_out(found, derived),
            "it follows from other columns, so it is an output or a derived input, and their "
            "indices include its effect",
        )


def _derived_columns(found: Candidates) -> list[str]:
    """Return each column that is a function of the others."""
    names, x = found.names, found.encoded()[:_MAX_ROWS]
    if len(names) < 2:
        return []
    numeric = [k for k, name in enumerate(names) if found.is_numeric(name)]
    levels = set(map(names.index, found.with_levels()))
    is_associated = np.abs(_rank_correlations(x)).max(axis=0) > 1e-9
    for pair in pairs_with_gaps(x):
        is_associated[list(pair)] = True
    derived = []
    for k, name in enumerate(names):
        column, others = x[:, k], x[:, [other for other in numeric if other != k]]
        # In a fractional factorial design, a true input equals a product of others. Unlike a
        # derived column, it uses its levels equally often, and is independent of each other column.
        is_balanced = np.ptp(np.unique(column, return_counts=True)[1]) == 0
        if name in found.identifiers or (is_balanced and not is_associated[k]):
            continue
        if (k in numeric and regression.follows_formula(column, others)) or (
            k in levels and _is_classification(column, others, x[:, sorted(levels - {k})])
        ):
            derived.append(name)
    return derived


def _is_classification(column: Floats, numbers: Floats, levels: Floats) -> bool:
    """Tell whether a column with few values sorts the runs by some `numbers` or some `levels`."""
    return (
        any(regression.is_step_function(column, other) for other in numbers.T)
        or (_count(column) == 2 and regression.is_threshold(column, numbers))
        or regression.is_lookup(column, levels)
    )


def _best_to_leave_out(found: Candidates, derived: list[str]) -> str:
    """Choose among columns that follow from each other, as a sum and each of its terms do.

    The best one leaves the others most nearly independent. Where that does not decide, it is the
    one with the most levels, and then the one furthest to the right.
    """
    names, x = found.names, found.encoded()
    dependence = dict(zip(names, (_rank_correlations(x) ** 2).sum(axis=0), strict=True))
    # A squared rank correlation between independent columns is about 1/n by chance.
    least = max(dependence[name] for name in derived) - 2 * math.sqrt(len(names)) / len(x)
    levels = {name: _count(x[:, names.index(name)]) for name in derived}
    return max(
        (name for name in reversed(derived) if dependence[name] >= least),
        key=lambda name: min(levels[name], MAX_LEVELS, len(x) // 2),
    )


def _is_catalogue(x: Floats) -> bool:
    """Tell whether the rows are a few items, nearly all of which occur more than once."""
    counts = np.unique(x, axis=0, return_counts=True)[1]
    return len(counts) <= limits.CATEGORIES and np.mean(counts == 1) <= _MAX_SINGLE_ITEMS


def _join_items(found: Candidates) -> None:
    """Make one input of each group of columns that occur in only some of their combinations."""
    names, x = found.names, found.encoded()
    repeated = [k for k in _repeated(x) if names[k] not in found.sampled]
    pairs = list(combinations(repeated, 2))
    pairs = pairs_with_gaps(x, pairs, _FALSE_JOINS / max(len(pairs), 1))
    for group in groups_of(pairs, len(names)):
        members, items = [names[k] for k in group], _count(x[:, group])
        extra = [k for k in group if _crossed(x, [other for other in group if other != k], items)]
        if extra and not found.are_named:
            factors = listing(name for name in members if name != names[extra[-1]])
            found.leave_out(names[extra[-1]], f"it follows from {factors}")
        elif not extra and _is_catalogue(x[:, group]):
            _join(found, members)


def _join_indicators(found: Candidates) -> None:
    """Make one input of neighbouring 0/1 columns of which exactly one is set in each row."""
    names, x, start = found.names, found.encoded(), 0
    while start < len(names):
        sum_to_one = (np.cumsum(x[:, start:], axis=1) == 1).all(axis=0)
        are_binary = np.logical_and.accumulate(np.isin(x[:, start:], (0, 1)), axis=1).all(axis=0)
        sizes = np.flatnonzero(sum_to_one & are_binary)
        size = int(sizes[0]) + 1 if len(sizes) else 1
        if size > 2:
            _join(found, names[start : start + size])
        start += size


def _join(found: Candidates, members: list[str]) -> None:
    """Replace some columns by one of categories, which has each of their combinations."""
    name = JOINED_NAMES.join(members)[: limits.NAME_LENGTH].strip()
    place, values = found.names.index(members[0]), joined(found.columns[members])
    found.columns = found.columns.drop(columns=members)
    found.columns.insert(place, name, values)
    found.identifiers.add(name)
    found.sources[name] = [
        part for member in members for part in found.sources.get(member, [member])
    ]
    found.notes.append(
        f"{listing(members)} occur in only {values.nunique()} combinations, so they are taken as "
        f"one input, {name}. If one of them is no input, use --ignore."
    )
