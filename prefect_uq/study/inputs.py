"""A study's inputs together: design columns, dependence, and the terms that get an index."""

import math
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.errors import listing
from prefect_uq.files.numbers import SAVED_PRECISION
from prefect_uq.formulas import Variable
from prefect_uq.formulas.definitions import in_order
from prefect_uq.samplers.allowed_region import AllowedRegion
from prefect_uq.samplers.correlation import copula_matrix
from prefect_uq.study.case_variables import over_cases
from prefect_uq.study.constraints import all_hold, allowed_region, clauses_of, restricted_levels
from prefect_uq.study.correlations import rank_correlations
from prefect_uq.study.distributions import parse_input
from prefect_uq.study.one_input import Input
from prefect_uq.study.section import KeyProblem
from prefect_uq.study.settings import Correlation, Sensitivity
from prefect_uq.study.variables import input_formulas, input_variables
from prefect_uq.surrogates.scores import Scores
from prefect_uq.surrogates.space import Axis, Space, inside_cube

# The combinations of discrete inputs that constraints allow are listed if there are at most this
# many to try.
_MAX_COMBINATIONS = 10_000


def recode(x: Floats, old: Input, new: Input) -> Floats:
    """Convert x of the `old` input into x of the `new` one, with NaN where it has no such value."""
    if not (old.categories or new.categories):
        return np.where(new.is_between_levels(x), np.nan, x)
    values, where = np.unique(x, return_inverse=True)
    return np.array([new.code_of(value) for value in old.as_given(values)], float)[where]


class Inputs:
    """All the inputs of a study, and the conversions between probabilities and their values.

    `terms` maps each name that gets an index to its design columns.

    The first `factors` terms are independent and cover every column: single inputs, or blocks
    that correlations or constraints tie together. The study's named groups follow.

    With `constraints`, the joint distribution is the stated one restricted to where they hold. `x`
    and `unit` still convert by each input's stated distribution.

    `held` has the former distributions of constants that varied in runs of an earlier revision.
    They stay axes of the surrogate, which can then learn from those runs.

    With `cases`, `all` has only the inputs that are the same in every case, and `cases` has all
    that the simulator gets in each. `each_case` gives those as `Inputs` of their own.
    """

    def __init__(
        self,
        inputs: dict[str, Input],
        correlation: Correlation | None,
        sensitivity: Sensitivity,
        held: dict[str, Input] | None = None,
        constraints: Mapping[str, str] | None = None,
        cases: Mapping[str, dict[str, Input]] | None = None,
    ) -> None:
        self.cases = dict(cases or {})
        # The name of the one case that these inputs are of, if they come from `each_case`.
        self.case = ""
        self.held = held or {}
        self.held_at = [item.code_of(inputs[k].spec["value"]) for k, item in self.held.items()]
        self.all = inputs
        self.sampled = {name: item for name, item in self.all.items() if item.is_sampled}
        self.seeds = [name for name, item in self.all.items() if item.is_seed]
        self.formulas = input_formulas(inputs)
        self.names = list(self.sampled)
        self.d = len(self.names)
        matrix = np.eye(self.d)
        if correlation:
            at = [self.names.index(name) for name in correlation.inputs]
            matrix[np.ix_(at, at)] = rank_correlations(correlation, self.sampled)
        self.correlation = matrix if np.count_nonzero(matrix) > self.d else None
        groups = {
            label: sorted({self.names.index(name) for name in members})
            for label, members in sensitivity.groups.items()
        }
        self.constraints = dict(constraints or {})
        self.clauses = clauses_of(self.constraints, inputs)
        is_read = np.array([[k in c.names for k in self.names] for c in self.clauses], bool)
        is_read = is_read.reshape(-1, self.d)
        count, block_of = connected_components((matrix != 0) | (is_read.T @ is_read))
        # Whether the constraints change each input's distribution, if only through a correlation.
        self.is_constrained: Bools = np.isin(block_of, block_of[is_read.any(axis=0)])
        self.terms: dict[str, list[int]] = {}
        for block in (np.flatnonzero(block_of == k).tolist() for k in range(count)):
            members = [self.names[i] for i in block]
            label, is_constrained = "+".join(members), self.is_constrained[block[0]]
            for name, columns in groups.items():
                if len(block) > 1 and columns == block:
                    label = name
                elif 0 < len(set(block) & set(columns)) < len(block):
                    raise KeyProblem(
                        f"sensitivity.groups.{name}",
                        f"splits the {'dependent' if is_constrained else 'correlated'} inputs "
                        f"{listing(members)}. Take all or none.",
                    )
            if len(block) > 1 and (label in self.all or groups.get(label, block) != block):
                raise KeyProblem(
                    "constraints" if is_constrained else "correlation",
                    f"its block's name {label!r} is taken. Rename that.",
                )
            self.terms[label] = block
        self.factors = count
        self.terms |= groups
        # How many of the first terms get second-order indices.
        self.paired = count * sensitivity.second_order
        # The direct method has no surrogate to draw from, so it fits one only on request.
        by_default = self.are_dependent and sensitivity.method != "direct"
        self.have_shapley = by_default if sensitivity.shapley is None else sensitivity.shapley

    @classmethod
    def of_specs(
        cls,
        specs: Mapping[str, Any],
        correlation: Mapping[str, Any] | None,
        constraints: Mapping[str, str] | None = None,
    ) -> Self:
        """Build them from a study file's [inputs], [correlation] and [constraints] alone."""
        parsed = {name: parse_input(spec) for name, spec in specs.items()}
        table = Correlation(**correlation) if correlation else None
        return cls(parsed, table, Sensitivity(), constraints=constraints)

    def each_case(self) -> list[Self]:
        """Return the inputs in each case. A study without cases has just these."""
        found = []
        for name, inputs in self.cases.items():
            found.append(one := copy(self))
            one.case, one.cases, one.all, one.formulas = name, {}, inputs, input_formulas(inputs)
        return found or [self]

    @property
    def case_values(self) -> list[str]:
        """The names to which the cases give values."""
        first = next(iter(self.cases.values()), {})
        return [name for name, item in first.items() if item.constant and name not in self.all]

    @property
    def are_dependent(self) -> bool:
        """Whether correlations or constraints tie any inputs together."""
        return self.factors < self.d

    @property
    def kind_of_dependence(self) -> str:
        """The word for inputs that are tied together."""
        return "dependent" if self.constraints else "correlated"

    @property
    def middle(self) -> Floats:
        """The centre of the unit cube, as one row."""
        return np.full((1, self.d), 0.5)

    @property
    def factor_columns(self) -> list[list[int]]:
        return list(self.terms.values())[: self.factors]

    @cached_property
    def space(self) -> Space:
        """The coordinates in which surrogates see the sampled and held inputs."""
        return Space(
            [
                Axis(
                    item.quantile,
                    item.position,
                    item.bounded,
                    bool(item.categories),
                    item.levels,
                    item.discrete,
                )
                for item in (self.sampled | self.held).values()
            ],
            self.held_at,
            self._allowed_combinations(),
            is_constrained=bool(self.constraints),
        )

    @property
    def copula(self) -> Floats:
        """The correlation of the inputs' normal scores."""
        if self.correlation is None:
            return np.eye(self.d)
        return np.where(np.eye(self.d, dtype=bool), 1.0, copula_matrix(self.correlation))

    @cached_property
    def scores(self) -> Scores:
        return Scores(self.space, self.copula, self.x, self.regions)

    @cached_property
    def regions(self) -> list[AllowedRegion]:
        """Where the constraints hold, for each factor that has any."""
        regions = []
        for columns in (block for block in self.factor_columns if self.is_constrained[block[0]]):
            block = {self.names[column]: column for column in columns}
            copula = self.copula[np.ix_(columns, columns)]
            regions.append(allowed_region(self.constraints, self.clauses, self.all, block, copula))
        return regions

    @property
    def allowed_share(self) -> float:
        """The share of the stated distribution in which the constraints hold, to about 1%."""
        return math.prod(region.survey.share for region in self.regions)

    @property
    def tried_per_point(self) -> float:
        """About how many values are drawn and tested to find one point within the constraints."""
        return sum(len(region.columns) / region.survey.share for region in self.regions)

    def allows(self, x: Floats) -> Bools:
        """Tell in which rows the constraints hold. Any columns for held inputs are ignored."""
        return all_hold(self.clauses, self.all, x[:, : self.d])

    def constrained_values(self, column: int) -> Floats:
        """Return a large, sorted sample of an input whose distribution the constraints change."""
        region = next(region for region in self.regions if column in region.columns)
        unit = inside_cube(ndtr(np.sort(region.survey.z[:, region.columns.index(column)])))
        return self.sampled[self.names[column]].quantile(unit)

    @cached_property
    def marginals(self) -> list[Input]:
        """The sampled inputs, each discrete one with its probabilities under the constraints."""
        items = list(self.sampled.values())
        for region in self.regions:
            for place, column in enumerate(region.columns):
                if items[column].discrete:
                    items[column] = restricted_levels(items[column], region, place)
        return items

    def _allowed_combinations(self) -> Floats | None:
        """Return every allowed x, if there are constraints and only a few discrete values."""
        levels = [item.levels for item in self.sampled.values()]
        if not self.constraints or self.held or math.prod(levels) > _MAX_COMBINATIONS:
            return None
        values = [
            item.listed_numbers or item.law.support()[0] + np.arange(item.levels)
            for item in self.sampled.values()
        ]
        x = np.array(list(product(*values)), float)
        return x[self.allows(x)]

    def x(self, unit: Floats) -> Floats:
        """Turn cumulative probabilities (n, d) into the sampled inputs' values."""
        items = self.sampled.values()
        return np.column_stack([item.quantile(u) for item, u in zip(items, unit.T, strict=True)])

    def unit(self, x: Floats) -> Floats:
        """Turn the sampled inputs' values (n, d) into cumulative probabilities."""
        items = self.sampled.values()
        return np.column_stack([item.probability(v) for item, v in zip(items, x.T, strict=True)])

    def dependent(self, unit: Floats, samples: int = 1) -> Floats:
        """Turn independent uniforms into cumulative probabilities with the joint distribution.

        The rows make up so many `samples` of equal size. The constraints are applied to each as a
        whole, so that they stay independent.
        """
        unit = np.array(self.correlated(unit))
        for region, sample in product(self.regions, np.split(unit, samples)):
            z = region.in_place_of(ndtri(inside_cube(sample[:, region.columns])))
            sample[:, region.columns] = inside_cube(ndtr(z))
        return unit

    def correlated(self, unit: Floats) -> Floats:
        """Give independent uniforms the study's correlation, without regard to its constraints."""
        if self.correlation is None:
            return unit
        root = np.linalg.cholesky(copula_matrix(self.correlation))
        return ndtr(ndtri(inside_cube(unit)) @ root.T)

    def points(self, unit: Floats, samples: int = 1) -> Floats:
        """Return the same as `dependent`, as points for a surrogate."""
        return self.space.from_unit(self.dependent(unit, samples))

    def log_density(self, x: Floats) -> Floats:
        """Return each row's joint log density, which is minus infinity if the row holds a NaN."""
        items, known = self.sampled.values(), np.isfinite(x).all(axis=1, keepdims=True)
        x = np.where(known, x, self.x(self.middle))
        total = np.sum([item.log_density(v) for item, v in zip(items, x.T, strict=True)], axis=0)
        if self.correlation is not None:
            scores, matrix = ndtri(inside_cube(self.unit(x))), copula_matrix(self.correlation)
            excess = scores @ (np.linalg.inv(matrix) - np.eye(self.d)) * scores
            total = total - (excess.sum(axis=1) + np.linalg.slogdet(matrix)[1]) / 2
        total = total - math.log(self.allowed_share)
        return np.where(known.ravel() & self.allows(x), total, -np.inf)

    def recoded(self, x: Floats, source: "Inputs") -> Floats:
        """Convert x of the `source` study into x of this one, whose inputs it must all have."""
        given = dict(zip(source.names, x.T, strict=True))
        return np.column_stack(
            [recode(given[name], source.sampled[name], item) for name, item in self.sampled.items()]
        )

    def in_range(self, x: Floats) -> Bools:
        """Tell for each value (n, d) whether it is in its input's range, allowing for rounding."""
        low, high = np.transpose([item.law.support() for item in self.sampled.values()])
        slack = SAVED_PRECISION * np.abs(x)
        return (low - slack <= x) & (x <= high + slack)

    def can_give(self, x: Floats) -> Bools:
        """Tell which rows the distribution can give. Columns for held inputs may follow."""
        held = (x[:, self.d :] == self.held_at[: x.shape[1] - self.d]).all(axis=1)
        possible = self.in_range(x[:, : self.d]) & ~self.between_levels(x)
        return possible.all(axis=1) & held & self.allows(x)

    def between_levels(self, x: Floats) -> Bools:
        """Tell for each value (n, d) whether it falls between the levels of a discrete input."""
        pairs = zip(self.sampled.values(), x.T, strict=False)
        return np.column_stack([item.is_between_levels(values) for item, values in pairs])

    def can_learn_from(self, x: Floats) -> Bools:
        """Tell which rows a surrogate can be trained on.

        A value outside a bounded range is usable. One beyond the finite end of a half-bounded
        input, such as a negative value of a lognormal one, has no normal score and is not.
        """
        bounded = [item.bounded for item in self.sampled.values()]
        return np.array((self.in_range(x) | bounded).all(axis=1))

    def variables(self, x: Floats) -> dict[str, Variable]:
        """Return every input but the seeds, for a formula. Columns for held inputs may follow.

        Those that depend on the case lie over `case`; see case_variables.py.
        """
        if not self.cases:
            return input_variables(self.all, x, self.held)
        each = {case: input_variables(own, x, self.held) for case, own in self.cases.items()}
        return {
            name: first if name in self.all else over_cases({k: each[k][name] for k in each})
            for name, first in next(iter(each.values())).items()
        }

    def columns(self, x: Floats, seeds: Ints | None = None) -> dict[str, list[Any]]:
        """Return every input's values as the simulator receives them, constant and derived too.

        Columns for held inputs may follow. Without `seeds`, as for a trial run, each seed is 1.
        """
        seeds = np.ones((len(x), len(self.seeds)), int) if seeds is None else seeds
        varying = zip((self.sampled | self.held).items(), x.T, strict=False)
        given = {name: item.as_given(values) for (name, item), values in varying}
        given |= dict(zip(self.seeds, seeds.T.tolist(), strict=True)) | self._derived_columns(x)
        return {
            name: given[name] if name in given else [item.spec["value"]] * len(x)
            for name, item in self.all.items()
        }

    def _derived_columns(self, x: Floats) -> dict[str, list[Any]]:
        """Return the derived inputs' values. A count must reach a solver as 12, and not as 12.0."""
        if not self.formulas:
            return {}
        variables, columns = self.variables(x), {}
        whole = {name for name, item in (self.all | self.held).items() if item.is_whole}
        for name, formula in in_order(self.formulas, self.formulas).items():
            columns[name] = values = variables[name].values.tolist()
            if formula.is_whole(whole):
                whole.add(name)
                columns[name] = [int(value) if math.isfinite(value) else value for value in values]
        return columns

    def rows(self, x: Floats) -> list[dict[str, Any]]:
        """Return the same values as `columns`, as one dict for each run."""
        columns = self.columns(x)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
