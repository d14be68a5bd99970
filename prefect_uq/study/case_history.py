"""Telling which stored runs are those of a case, through any edits of the study.

A case is known by its values, and not by its name or place. A constant counts like a case's value,
so the runs of a study without cases are those of the case that has its constants.
"""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from prefect_uq.arrays import Ints
from prefect_uq.store.cases import Case, run_number
from prefect_uq.store.metadata import Metadata
from prefect_uq.store.tables import series_of

# A study as the store keeps it.
Stored = Mapping[str, Any]
_NO_CASE_HAS_THE_RUNS = (
    "cases: no case has the constants with which the stored runs were made, so those are put "
    "aside. If they had a case's values, first add those to [inputs] as constants, and revise"
)


class FormerCase(NamedTuple):
    """A case of an earlier form of the study, as it differs from one of the present form."""

    name: str
    # Whether it was the only case, so that a table did not have to name it.
    was_alone: bool
    # Its own values, and the present case's where those are new or different.
    values: dict[str, Any]
    changed: dict[str, Any]


def case_names(study: Stored) -> list[str]:
    """Return the cases' names. A study without cases has one case without a name."""
    return list(study.get("cases") or [""])


def _fixed_values(study: Stored, case: str) -> tuple[dict[str, Any], set[str]]:
    """Return the constants with the case's values, and the names of the latter."""
    own = study["cases"][case] if case else {}
    constants = {name: spec["value"] for name, spec in study["inputs"].items() if "value" in spec}
    return constants | own, set(own)


def _is_same(old: Stored, old_case: str, new: Stored, new_case: str) -> bool:
    (then, old_names), (now, new_names) = _fixed_values(old, old_case), _fixed_values(new, new_case)
    shared = then.keys() & now.keys()
    return old_names | new_names <= shared and all(then[name] == now[name] for name in shared)


def stored_number(study: Stored, case: str, history: Sequence[Metadata]) -> int | None:
    """Return the number under which a design has run a case of `study`, or None if it has not.

    `history` has the design's revisions, newest first.
    """
    if not case and not history[0].cases[0].name:
        # Without cases on either side, the other checks of an edit judge the constants.
        return history[0].cases[0].number
    same = (c for meta in history for c in meta.cases if _is_same(meta.study, c.name, study, case))
    return next((found.number for found in same), None)


def former_cases(study: Stored, case: str, history: Sequence[Metadata]) -> list[FormerCase]:
    """Return the cases, with other values than this one, from before any edit of the cases."""
    earlier = [meta.study for meta in history if meta.study]
    earlier += [meta.study | {"cases": table} for meta in history for table in meta.former_cases]
    (now, new_names), found = _fixed_values(study, case), []
    for old in (old for old in earlier if old.get("cases") != study.get("cases")):
        for name in (name for name in case_names(old) if not _is_same(old, name, study, case)):
            then, old_names = _fixed_values(old, name)
            keys = [key for key in now if key in old_names | new_names]
            changed = {key: now[key] for key in keys if then.get(key) != now[key]}
            values = {key: then[key] for key in then if key in old_names | new_names}
            # A value that has become an uncertain input has a column that tells it in any table.
            if changed or values.keys() - now.keys() - study["inputs"].keys():
                found.append(FormerCase(name, len(case_names(old)) == 1, values, changed))
    return found


def of_design(history: Sequence[Metadata], series: int) -> list[Metadata]:
    """Keep the revisions of one design."""
    return [meta for meta in history if meta.series == series and meta.study]


def numbered_cases(study: Stored, history: Sequence[Metadata]) -> list[Case]:
    """Number a study's cases. `history` has the campaign's revisions, newest first."""
    history = of_design(history, history[0].series)
    used = [case.number for meta in history for case in meta.cases]
    fresh, cases = count(max(used) + 1 if used else int("cases" in study)), list[Case]()
    for name in case_names(study):
        number = stored_number(study, name, history) if history else None
        if number is None or any(case.number == number for case in cases):
            number = next(fresh)
        cases.append(Case(name, number))
    return cases


def original_runs(meta: Metadata, samples: Ints, cases: Ints, history: Sequence[Metadata]) -> Ints:
    """Return the numbers under which a revision's runs were made, perhaps in an earlier design.

    `samples` are their original samples, and `cases` the positions of their cases in `meta`. A run
    that its design never had gets a negative number. `history` has the campaign's revisions.
    """
    numbers, designs = np.array([case.number for case in meta.cases])[cases], series_of(samples)
    for series in set(designs.tolist()) - {meta.series}:
        earlier = [other for other in of_design(history, series) if other.revision < meta.revision]
        for position, case in enumerate(meta.cases):
            number = stored_number(meta.study, case.name, earlier) if earlier else None
            numbers[(designs == series) & (cases == position)] = -1 if number is None else number
    return run_number(samples, numbers)


def edited_cases(study: Stored, history: Sequence[Metadata]) -> tuple[list[str], list[str]]:
    """Describe how the cases differ from the stored ones, in two lists of lines.

    The edits of the first need a revision, since they put finished runs aside or bring some back.
    Those of the second only add, rename or reorder cases.
    """
    old = {case.number: case.name for case in history[0].cases}
    new = {case.number: case.name for case in numbered_cases(study, history)}
    if "" in old.values() and "" in new.values():
        return [], []
    known = {case.number for meta in of_design(history, history[0].series) for case in meta.cases}
    gone, revising, free = [old[number] for number in old if number not in new], [], []
    for number, name in new.items():
        place = f"cases.{name}" if name else "cases"
        if number in old and not (name and old[number]):
            kept = f"is absent, and the runs of {old[number]} are kept"
            revising.append(f"{place}: {'takes over the stored runs' if name else kept}")
        elif number in old:
            is_taken = name in old.values()
            how = "takes the values and runs of" if is_taken else "was named"
            free += [f"{place}: {how} {old[number]}"] * (old[number] != name)
        elif number in known:
            revising.append(f"{place}: takes its runs back from an earlier revision")
        elif name in gone:
            gone.remove(name)
            revising.append(f"{place}: has other values, so its runs are made anew")
        else:
            free.append(f"{place}: is new" if name else "cases: is absent")
    for name in gone:
        if name and name in new.values():
            revising.append(f"cases.{name}: has other values, so its earlier runs are put aside")
        else:
            revising.append(f"cases.{name}: is removed" if name else _NO_CASE_HAS_THE_RUNS)
    if not (revising or free) and list(old) != list(new):
        free.append("cases: are in another order")
    return revising, free
