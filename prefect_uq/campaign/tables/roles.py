"""Telling the columns that only count, label or seed the runs from those that may be inputs.

A column is left out only for what its values show. Its name alone is never enough, and the order
of the rows plays no part.
"""

import re
import shlex

import numpy as np
import pandas as pd

from prefect_uq import limits
from prefect_uq.campaign.tables.candidates import Candidates
from prefect_uq.campaign.tables.regression import added_effect, has_same_ranks, unexplained
from prefect_uq.errors import InputError
from prefect_uq.files.cells import name_key
from prefect_uq.files.dates import date_interpretations

# A column that marks a table as this package's export or as Dakota's, with the columns that such a
# table has beside its inputs and outputs.
_BOOKKEEPING = {
    "run_status": {"sample", "run_status", "run_source", "revision"},
    "run_source": {"sample", "run_status", "run_source", "revision"},
    "eval_id": {"eval_id", "interface"},
    "%eval_id": {"%eval_id", "interface"},
}
# The names that suggest a counter. A spreadsheet may save a date as the number of its day.
_COUNTER_NAME = re.compile(
    r"((run|row|case|trial|sample|test|sim|simulation|job|design|experiment|eval|obs|record)"
    r"[ _.]?)?(id|no\.?|nr\.?|number|index|names|#)?|.*[ _.]id|date|unnamed.*|column \d+"
)
# The names that suggest a random seed.
_SEED_NAME = re.compile(r"(.*[ _.])?(seed|rng)")
# The start of a text such as "0.52 ± 0.1" or "~1.5", which is a measurement and no label.
_DECORATED_NUMBER = re.compile(r"[<>~≈≤≥(\[]?\s*[-+]?\d*[.,]\d+(?:$|[\s±()\]*+])")
# A counter may skip numbers, as when failed runs were deleted, up to this share of its range.
_MAX_SKIPPED = 0.25
# One that is also named like a counter may skip this share.
_MAX_SKIPPED_IF_NAMED = 0.75
# So many consecutive integers suggest a counter as strongly as a name does. Sweeps are shorter.
_LONG_NUMBERING = 200
# A column has an effect on an output if the F test's p-value is below this.
_EFFECT_P_VALUE = 1e-3
# If its name suggests a counter or a seed, it must also explain this share of what the other
# columns leave unexplained.
_EFFECT_AGAINST_NAME = 0.8
# A numbering in an output's order came from sorting, if other columns leave less than this of it.
_LEFT_IF_SORTED = 0.5
# Other columns account for a counter or an output if they leave less than this share of it.
_LEFT_IF_EXPLAINED = 0.2


def bookkeeping_columns(names: list[str]) -> list[str]:
    """Return the columns that an export or Dakota has added, if the table comes from either."""
    added = {key for name in names for key in _BOOKKEEPING.get(name_key(name), ())}
    return [name for name in names if name_key(name) in added]


def leave_out_unusable(found: Candidates) -> None:
    """Leave out the columns that cannot be inputs as they stand. Refuse them if they were named."""
    for name in found.names:
        values = found.columns[name]
        if not found.are_named and _holds_dates_as_text(values):
            found.leave_out(name, "it holds dates")
            continue
        if not (reason := _why_unusable(values, found)):
            continue
        if example := _unreadable_number(values):
            raise InputError(
                f"{name} has texts such as {example[:30]!r}, which are no plain numbers with a "
                f"unit. Keep only the numbers, or use --ignore {shlex.quote(name)}."
            )
        if not found.are_named:
            found.leave_out(name, reason)
        elif values.nunique() == 1 and values.dtype.kind not in "Mm":
            found.constants[name] = values.dropna().tolist()[0]
            found.columns = found.columns.drop(columns=name)
            found.notes.append(f"{name} is constant, so it gets no index.")
        elif _cannot_be_sampled(values):
            raise InputError(
                f"{name} cannot be an input: {reason}. An input needs numbers, or at most "
                f"{limits.CATEGORIES} categories. Change the column, or remove it from --input."
            )


def _holds_dates_as_text(values: pd.Series) -> bool:
    texts = values.dropna().unique().tolist()
    are_texts = bool(texts) and all(isinstance(text, str) for text in texts)
    return are_texts and not any(map(str.isdigit, texts)) and bool(date_interpretations(texts))


def _why_unusable(values: pd.Series, found: Candidates) -> str:
    """Return why a column is no input, whatever the other columns hold, or else ""."""
    distinct, filled = values.nunique(), values.count()
    if not distinct:
        return "it is empty"
    if 2 * values[found.finished].count() < found.finished.sum():
        return f"it has a value in only {filled:,} of the rows"
    if distinct == 1:
        return "it is constant"
    if values[found.finished].nunique() == 1:
        return "it is constant in the rows that have results"
    if values.dtype.kind in "Mm":
        return "it holds dates or times"
    if values.dtype.kind != "f" and distinct > min(limits.CATEGORIES, filled / 2):
        example = min(values.dropna().map(str))
        return f"its {distinct:,} different texts, such as {example[:30]!r}, label the runs"
    return ""


def _unreadable_number(values: pd.Series) -> str:
    """Return an example if most of a column's texts are decorated numbers, and else ""."""
    texts = {cell for cell in values if isinstance(cell, str) and _DECORATED_NUMBER.match(cell)}
    return min(texts) if 2 * len(texts) > max(len(values) / 2, values.nunique()) else ""


def _cannot_be_sampled(values: pd.Series) -> bool:
    is_text = values.dtype.kind != "f"
    has_too_many = is_text and values.nunique() > limits.CATEGORIES
    return has_too_many or values.dtype.kind in "Mm" or not values.count()


def is_seed_name(name: str) -> bool:
    return bool(_SEED_NAME.fullmatch(name_key(name)))


def set_aside_seeds(found: Candidates, named: list[str]) -> None:
    """Move the random seeds out of the columns, except for any that is `named` as an input."""
    with_levels = found.with_levels()
    for name in found.names:
        if name in named or not is_seed_name(name):
            continue
        may_be_seed = found.is_whole(name) and name not in with_levels
        if may_be_seed and not _has_effect(found, name, _EFFECT_AGAINST_NAME):
            found.seeds[name] = found.columns.pop(name)
            found.notes.append(
                f"{name} is taken as a random seed. To give it an index, add {shlex.quote(name)} "
                "to --input."
            )


def leave_out_counters(found: Candidates) -> None:
    """Leave out the columns that number the runs.

    Consecutive integers may also be a sweep or a Latin hypercube, so one that visibly affects an
    output stays.
    """
    numberings = [name for name in found.names if _is_numbering(found, name)]
    for name in sorted(numberings, key=lambda name: not _is_counter_name(name)):
        if _counts_runs(found, name, [other for other in numberings if other in found.names]):
            found.leave_out(name, "it counts the runs")


def _is_counter_name(name: str) -> bool:
    return bool(_COUNTER_NAME.fullmatch(name_key(name)))


def _is_numbering(found: Candidates, name: str) -> bool:
    """Tell whether a column gives each distinct row its own integer, and skips few."""
    if not found.is_whole(name):
        return False
    values = found.columns.drop_duplicates()[name].dropna()
    if not values.is_unique:
        return False
    most = _MAX_SKIPPED_IF_NAMED if _is_counter_name(name) else _MAX_SKIPPED
    return bool(1 - len(values) / (np.ptp(values) + 1) <= most)


def _counts_runs(found: Candidates, name: str, numberings: list[str]) -> bool:
    """Tell whether a column only counts the runs, from its name, first number and effect.

    `numberings` are all the columns, this one included, that give each row its own integer.
    """
    is_named = _is_counter_name(name)
    if len(numberings) == 1 and len(found.names) > 1:
        is_named |= found.columns[name].nunique() >= _LONG_NUMBERING
    if not is_named and (found.columns[name].min() not in (0, 1) or found.names == [name]):
        return False
    column, others, outputs = _split(found, name)
    if others.size and len(column) > 2:
        # Runs are often numbered in the order of a grid, or after sorting by an input or an output.
        if unexplained(column, others) < _LEFT_IF_EXPLAINED:
            return True
        for y in outputs:
            if has_same_ranks(column, y) and (is_named or unexplained(y, others) < _LEFT_IF_SORTED):
                return True
    if not is_named and len(numberings) > 1:
        # A table has no use for several unrelated counters, but a Latin hypercube looks like that.
        return False
    return not _has_effect(found, name, _EFFECT_AGAINST_NAME if is_named else 0)


def _has_effect(found: Candidates, name: str, least_share: float) -> bool:
    """Tell whether a column explains at least this share of what the others leave of an output."""
    column, others, outputs = _split(found, name)
    effects = (added_effect(column, others, y) for y in outputs if len(y) > 2)
    return any(share >= least_share and p_value < _EFFECT_P_VALUE for share, p_value in effects)


def _split(found: Candidates, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a column (n,), the other columns (n, k) and the outputs (m, n) of finished runs."""
    x, place, width = found.encoded(with_results=True), found.names.index(name), len(found.names)
    return x[:, place], np.delete(x[:, :width], place, axis=1), x[:, width:].T
