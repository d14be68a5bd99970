"""The distributions and the dependence that a table's input columns show."""

import shlex
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from prefect_uq.analysis.dependence import correlated_pairs, groups_of, otherwise_dependent_pairs
from prefect_uq.campaign.tables.candidates import MAX_LEVELS, Candidates
from prefect_uq.campaign.tables.roles import is_seed_name
from prefect_uq.errors import listing
from prefect_uq.study.estimation import fit_continuous, fit_correlation, fit_integers
from prefect_uq.study.frames import input_values
from prefect_uq.study.inputs import Inputs

# Integers are taken as equally likely unless the chi-squared test's p-value is below this.
_UNEVEN_P_VALUE = 0.01
# A correlation that is too weak to be used is still reported if its p-value is below this.
_DOUBTFUL_P_VALUE = 0.02
# Floats hold every integer up to this size.
_MAX_INTEGER = 2**52


@dataclass(frozen=True)
class TableStudy:
    """A study file's [inputs] and [correlation], and sentences on the dependence assumed."""

    inputs: dict[str, dict[str, Any]]
    correlation: dict[str, Any] | None
    notes: list[str]


def study_of_columns(found: Candidates) -> TableStudy:
    """Estimate the joint distribution of columns that have a value in every row."""
    with_levels = found.with_levels()
    specs = {name: _distribution(found, name, name in with_levels) for name in found.names}
    inputs = Inputs.of_specs(specs, None)
    x = input_values(found.columns, inputs)
    groups = groups_of([*correlated_pairs(x), *otherwise_dependent_pairs(x, None)], inputs.d)
    group_of = {k: number for number, group in enumerate(groups) for k in group}
    doubts = [
        f"{inputs.names[i]} and {inputs.names[j]} have a rank correlation of "
        f"{stats.spearmanr(x[:, i], x[:, j]).statistic:.2f}, which may be chance, and are taken as "
        "independent. If they are not, add that to [correlation] in the study."
        for i, j in correlated_pairs(x, _DOUBTFUL_P_VALUE)
        if i not in group_of or group_of[i] != group_of.get(j)
    ]
    if not groups:
        note = "The inputs show no dependence, and are taken as independent."
        return TableStudy(specs, None, doubts or [note] * (inputs.d > 1))
    members = sorted(group_of)
    linked = np.equal.outer(*[[group_of[k] for k in members]] * 2)
    correlation = {
        "inputs": [inputs.names[k] for k in members],
        "matrix": fit_correlation(x[:, members], linked).tolist(),
    }
    notes = [
        f"{listing(inputs.names[k] for k in group)} depend on each other, and are taken as "
        "correlated. If one of them is a result, name it with --output or --ignore."
        for group in groups
    ]
    return TableStudy(specs, correlation, notes + doubts)


def study_of_lines(found: Candidates) -> TableStudy:
    """Give each input of a one-at-a-time sweep a uniform distribution over what was swept."""
    specs: dict[str, dict[str, Any]] = {}
    for name in found.names:
        values = sorted(set(found.columns[name].tolist()))
        specs[name] = (
            {"distribution": "uniform", "low": values[0], "high": values[-1]}
            if found.is_numeric(name)
            else {"distribution": "categorical", "values": values}
        )
    note = (
        "The runs vary one input at a time, so they cannot show how the inputs interact. Each "
        "input is taken as independent and uniform over its sweep."
    )
    return TableStudy(specs, None, [note])


def _distribution(found: Candidates, name: str, has_levels: bool) -> dict[str, Any]:
    """Return the study file's table for one column."""
    column = found.columns[name]
    estimated = {"estimated_from": len(column)}
    is_identifier = name in found.identifiers or (has_levels and is_seed_name(name))
    is_ordered = found.is_numeric(name) and not is_identifier
    if found.is_whole(name) and column.abs().max() < _MAX_INTEGER:
        column = column.astype(np.int64)
        is_gapless = column.nunique() == np.ptp(column) + 1
        if is_ordered and (is_gapless or not has_levels) and _is_even(column):
            spec = fit_integers(column.to_numpy())
            # Where every integer in a range occurs, its ends are known and not estimated.
            return spec if is_gapless else spec | estimated
    if is_ordered and not has_levels and column.nunique() > 2:
        return fit_continuous(np.sort(column.to_numpy(float))) | estimated
    counts = column.value_counts().sort_index()
    kind = "discrete" if is_ordered else "categorical"
    spec = {"distribution": kind, "values": counts.index.tolist()}
    # Equal counts come from a design, so they are known and not estimated.
    return spec if np.ptp(counts) <= 1 else spec | {"weights": counts.tolist()} | estimated


def _is_even(column: pd.Series) -> bool:
    """Tell whether a column's integers are spread evenly from its least to its greatest."""
    low, high = int(column.min()), int(column.max())
    bins = np.linspace(low - 0.5, high + 0.5, min(high - low + 1, MAX_LEVELS) + 1)
    expected = np.diff(np.floor(bins)) / (high - low + 1) * len(column)
    counts = np.histogram(column, bins)[0]
    return bool(stats.chisquare(counts, expected, sum_check=False).pvalue > _UNEVEN_P_VALUE)


def described(name: str, spec: dict[str, Any]) -> str:
    """Return a sentence on the distribution of an input, with the flag that leaves it out."""
    kind, values = spec["distribution"], spec.get("values", [])
    if kind == "empirical":
        text = f"follows its own values, from {spec['points'][0]:g} to {spec['points'][-1]:g}"
    elif kind == "categorical":
        text = f"is one of {len(values)} categories, as often as in the table: {listing(values, 6)}"
    elif kind == "discrete":
        levels = listing((f"{value:g}" for value in values), 6)
        text = f"is one of {len(values)} numbers, as often as in the table: {levels}"
    else:
        keys = [key for key in spec if key not in ("distribution", "estimated_from", "units")]
        text = f"is {kind}, with {' and '.join(f'{key} = {spec[key]:g}' for key in keys)}"
    return f"{name} {text}. If it is no input, use --ignore {shlex.quote(name)}."
