"""One input: its distribution, and the values that reach the simulator."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from prefect_uq.arrays import Bools, Floats
from prefect_uq.formulas import Formula

# SciPy's search for a beta distribution's quantile fails, with a warning, below this probability.
_MIN_BETA_PROBABILITY = 1e-30


@dataclass(frozen=True)
class Input:
    """An input, with its table from the study file (`spec`) and its SciPy distribution (`law`).

    The package holds an input's values as floats, called x. A category's x is its position in the
    list of categories, and any other input's x is the value itself. A derived input has a `formula`
    of other inputs in place of a distribution.
    """

    spec: dict[str, Any]
    law: Any = field(default=None, compare=False, repr=False)

    @property
    def kind(self) -> str:
        """The name of its distribution, or "formula"."""
        return self.spec.get("distribution", "formula")

    @cached_property
    def formula(self) -> Formula | None:
        return Formula.parse(self.spec["formula"]) if "formula" in self.spec else None

    @property
    def constant(self) -> bool:
        return self.kind == "constant"

    @property
    def is_seed(self) -> bool:
        return self.kind == "seed"

    @property
    def is_sampled(self) -> bool:
        """Whether it is a column of the design, and gets an index."""
        return not (self.constant or self.is_seed or self.formula)

    @property
    def is_whole(self) -> bool:
        """Whether the simulator gets it as an integer. This cannot tell for a derived input."""
        if self.constant or "values" in self.spec:
            values = [self.spec["value"]] if self.constant else self.spec["values"]
            return all(isinstance(value, int) for value in values)
        return self.discrete

    @property
    def categories(self) -> list[Any] | None:
        """The unordered values of a categorical input."""
        return self.spec["values"] if self.kind == "categorical" else None

    @property
    def listed_numbers(self) -> list[float] | None:
        """The values of a `discrete` input, in rising order."""
        return self.spec["values"] if self.kind == "discrete" else None

    @property
    def estimated_from(self) -> int | None:
        """The number of rows that the distribution was estimated from, if it is not known."""
        return self.spec.get("estimated_from")

    @property
    def discrete(self) -> bool:
        """Whether it takes separate values: categories, listed numbers or integers."""
        return isinstance(getattr(self.law, "dist", self.law), stats.rv_discrete)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.law.support()).all())

    @property
    def levels(self) -> float:
        """How many different values it can take."""
        if self.listed_numbers:
            return len(self.listed_numbers)
        return float(np.ptp(self.law.support())) + 1 if self.discrete else math.inf

    def is_between_levels(self, x: Floats) -> Bools:
        """Tell which values fall in the gaps between those that a discrete input can take."""
        if numbers := self.listed_numbers:
            return ~np.isin(x, numbers) & (numbers[0] < x) & (x < numbers[-1])
        return (x % 1 != 0) & self.discrete

    def quantile(self, unit: Floats) -> Floats:
        if numbers := self.listed_numbers:
            # SciPy gives one less than the first value at a probability of zero.
            return np.clip(self.law.ppf(unit), numbers[0], numbers[-1])
        if self.kind in ("beta", "pert"):
            unit = np.where(np.asarray(unit) < _MIN_BETA_PROBABILITY, 0, unit)
        return np.asarray(self.law.ppf(unit), dtype=float)

    def probability(self, x: Floats) -> Floats:
        """Invert `quantile`. A discrete value maps to the middle of its step in probability."""
        return self.law.cdf(x) - (self.law.pmf(x) / 2 if self.discrete else 0)

    def position(self, x: Floats) -> Floats:
        """Return where values lie in the input's range, from 0 to 1, as a surrogate sees them.

        This is `probability`, but without its steps for a discrete number, so that a surrogate
        can predict between the levels.
        """
        if numbers := self.listed_numbers:
            ends, margin = np.array([numbers[0], numbers[-1]], float), 0.5 / len(numbers)
            if _is_geometric(numbers):
                x, ends = np.log(np.clip(x, *ends)), np.log(ends)
            return np.interp(x, ends, [margin, 1 - margin])
        if self.discrete and (fraction := x % 1).any():
            below, above = self.probability(np.floor(x)), self.probability(np.ceil(x))
            return below + fraction * (above - below)
        return self.probability(x)

    def log_density(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.law.logpmf(x) if self.discrete else self.law.logpdf(x)

    def code_of(self, value: Any) -> float:
        """Invert `as_given`. The result is NaN for a value that this input cannot express."""
        if self.categories:
            # True equals 1 and 1.0 in Python, so a category that is also written alike comes first.
            equal = [k for k, category in enumerate(self.categories) if category == value]
            identical = [k for k in equal if str(self.categories[k]) == str(value)]
            return (identical or equal)[0] if equal else math.nan
        is_possible = is_finite_number(value) and not self.is_between_levels(np.array(value, float))
        return float(value) if is_possible else math.nan

    def as_given(self, x: Floats) -> list[Any]:
        """Return the Python values that the simulator receives."""
        if self.categories:
            return [self.categories[int(code)] for code in x]
        if self.listed_numbers:
            as_written = {float(number): number for number in self.listed_numbers}
            return [as_written.get(value, value) for value in x.tolist()]
        return (x.astype(np.int64) if self.discrete else x).tolist()


def _is_geometric(levels: list[float]) -> bool:
    """Tell whether rising numbers are more evenly spaced on a logarithmic scale than on theirs."""
    if levels[0] <= 0:
        return False
    steps, log_steps = np.diff(levels), np.diff(np.log(levels))
    return bool(log_steps.max() / log_steps.sum() < steps.max() / steps.sum() - 1e-9)


def is_finite_number(value: Any) -> bool:
    """Tell whether a value is an int or a float, but no bool, that fits in a finite float."""
    return type(value) in (int, float) and abs(value) < 1e308
