"""A study's [constraints]: where they hold, and which inputs they tie together."""

import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Bools, Floats
from prefect_uq.errors import InputError
from prefect_uq.formulas import AllOf, Condition, Logic
from prefect_uq.formulas.definitions import in_order
from prefect_uq.formulas.logic import names_read
from prefect_uq.samplers.allowed_region import AllowedRegion
from prefect_uq.study.distributions import parse_input
from prefect_uq.study.one_input import Input
from prefect_uq.study.section import KeyProblem
from prefect_uq.study.variables import (
    input_formulas,
    input_variables,
    refuse_outputs,
    refuse_seeds,
    without_runs,
)
from prefect_uq.surrogates.scores import MAX_SCORE
from prefect_uq.surrogates.space import inside_cube

# To test many points quickly, each input's values are tabulated at this many intervals of its
# normal score. Interpolating between them is off by about a millionth of its spread.
_TABLE_INTERVALS = 8192
# Among an integer input's values that a survey has not met, at most this many are tried...
_UNMET_VALUES = 256
# ...each in this many of the survey's points.
_POINTS_FOR_UNMET_VALUE = 2048
# What none of n points has shown may still have the probability of this number divided by n.
_RULE_OF_THREE = 3


class Clause(NamedTuple):
    """A constraint, or one of the parts that `and` joins in it. Only a clause ties inputs."""

    constraint: str
    logic: Logic
    # The inputs that it reads, directly or through formulas.
    names: frozenset[str]


def check_constraints(
    texts: Mapping[str, str], inputs: Mapping[str, Input], outputs: Collection[str]
) -> None:
    """Raise `KeyProblem` for a mistake in a constraint's text."""
    variables = without_runs(inputs, {}) if texts else {}
    for name, text in texts.items():
        try:
            condition = Condition.parse(text)
            refuse_seeds(condition.names, inputs)
            refuse_outputs(condition.names, outputs, "Make it a limit in [probabilities].")
            condition.split(variables)
        except InputError as error:
            raise KeyProblem(f"constraints.{name}", str(error)) from None


def clauses_of(texts: Mapping[str, str], inputs: Mapping[str, Input]) -> list[Clause]:
    variables, formulas = without_runs(inputs, {}) if texts else {}, input_formulas(inputs)
    clauses = []
    for name, text in texts.items():
        logic = Condition.parse(text).split(variables)
        for part in logic.parts if isinstance(logic, AllOf) else [logic]:
            names = names_read(part)
            needed = (formula.names for formula in in_order(formulas, names).values())
            clauses.append(Clause(name, part, names.union(*needed)))
    return clauses


def all_hold(clauses: list[Clause], inputs: Mapping[str, Input], x: Floats) -> Bools:
    """Tell where the clauses hold. x has a column for each of the `inputs` that is sampled."""
    holds = np.ones(len(x), bool)
    variables = input_variables(inputs, x) if clauses else {}
    for clause in clauses:
        holds &= clause.logic.holds(variables)
    return holds


def allowed_region(
    texts: Mapping[str, str],
    clauses: list[Clause],
    inputs: Mapping[str, Input],
    block: Mapping[str, int],
    copula: Floats,
) -> AllowedRegion:
    """Return the region of one block, given its inputs' design columns by name and their copula."""
    own = {c.constraint: texts[c.constraint] for c in clauses if not c.names.isdisjoint(block)}
    needed = set(block).union(*(clause.names for clause in clauses if clause.constraint in own))
    specs = {name: item.spec for name, item in inputs.items() if name in needed}
    return _cached_region(json.dumps([own, specs, block, copula.tolist()]))


@lru_cache(maxsize=256)
def _cached_region(description: str) -> AllowedRegion:
    """A study's inputs are built many times, and surveying a small region takes a while."""
    texts, specs, block, copula = json.loads(description)
    inputs = {name: parse_input(spec) for name, spec in specs.items()}
    clauses = [clause for clause in clauses_of(texts, inputs) if not clause.names.isdisjoint(block)]
    needed = set(block).union(*(clause.names for clause in clauses))
    test = _TestOfScores(clauses, {name: item for name, item in inputs.items() if name in needed})
    return AllowedRegion(list(block.values()), np.array(copula), test)


def restricted_levels(item: Input, region: AllowedRegion, place: int) -> Input:
    """Return a discrete input with the probabilities that its values have in a region.

    `place` is its position among the region's inputs. A value that the region's survey has not met
    counts as impossible, unless one of its points stays allowed with that value. It then gets the
    largest probability that it could have.
    """
    z = region.survey.z
    values, counts = np.unique(item.quantile(inside_cube(ndtr(z[:, place]))), return_counts=True)
    probabilities = dict(zip(values.tolist(), counts / len(z), strict=True))
    others = list(range(len(item.categories))) if item.categories else item.listed_numbers
    if not others:
        others = item.quantile(ndtr(np.linspace(-MAX_SCORE, MAX_SCORE, _UNMET_VALUES))).tolist()
    moved = z[:_POINTS_FOR_UNMET_VALUE].copy()
    for value in set(others) - probabilities.keys():
        moved[:, place] = ndtri(inside_cube(item.probability(np.array(float(value)))))
        if region.holds(moved).any():
            most = item.law.pmf(value) / region.survey.share
            probabilities[value] = min(most, _RULE_OF_THREE / len(z))
    values, weights = np.array(sorted(probabilities.items())).T
    return replace(item, law=stats.rv_discrete(values=(values, weights / weights.sum())))


class _TestOfScores:
    """Tells whether clauses hold at normal scores, without SciPy's slow quantile functions."""

    def __init__(self, clauses: list[Clause], inputs: Mapping[str, Input]) -> None:
        self._clauses, self._inputs = clauses, inputs
        self._sampled = [item for item in inputs.values() if item.is_sampled]
        probabilities = ndtr(np.linspace(-MAX_SCORE, MAX_SCORE, _TABLE_INTERVALS + 1))
        self._values = [item.quantile(probabilities) for item in self._sampled]
        self._rises = [np.diff(values, append=values[-1]) for values in self._values]

    def __call__(self, z: Floats) -> Bools:
        x = np.empty(z.shape[::-1])
        for k, item in enumerate(self._sampled):
            scores = z[:, k].clip(-MAX_SCORE, MAX_SCORE)
            places = (scores + MAX_SCORE) * (_TABLE_INTERVALS / (2 * MAX_SCORE))
            rows = places.astype(np.intp)
            rises = self._rises[k].take(rows)
            x[k] = self._values[k].take(rows) + (places - rows) * rises
            if item.discrete and (is_at_step := rises != 0).any():
                x[k, is_at_step] = item.quantile(ndtr(scores[is_at_step]))
        return all_hold(self._clauses, self._inputs, x.T)
