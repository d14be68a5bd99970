"""One input: its distribution, and the values that reach the simulator."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from prefect_uq.arrays import Floats


@dataclass(frozen=True)
class Input:
    """`spec` is the study file's table. A category's x is its position in `values`."""

    spec: dict[str, Any]
    law: Any = field(default=None, compare=False, repr=False)

    @property
    def constant(self) -> bool:
        return self.spec["distribution"] == "constant"

    @property
    def is_seed(self) -> bool:
        return self.spec["distribution"] == "seed"

    @property
    def is_sampled(self) -> bool:
        """Whether it is a column of the design, and gets an index."""
        return not (self.constant or self.is_seed)

    @property
    def categories(self) -> list[Any] | None:
        return self.spec.get("values")

    @property
    def estimated_from(self) -> int | None:
        """The number of rows that the distribution was estimated from, if it is not known."""
        return self.spec.get("estimated_from")

    @property
    def discrete(self) -> bool:
        return isinstance(getattr(self.law, "dist", self.law), stats.rv_discrete)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.law.support()).all())

    @property
    def levels(self) -> float:
        return float(np.ptp(self.law.support())) + 1 if self.discrete else math.inf

    def quantile(self, unit: Floats) -> Floats:
        return np.asarray(self.law.ppf(unit), dtype=float)

    def probability(self, x: Floats) -> Floats:
        """Invert `quantile`. A discrete value maps to the middle of its step."""
        return self.law.cdf(x) - (self.law.pmf(x) / 2 if self.discrete else 0)

    def log_density(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.law.logpmf(x) if self.discrete else self.law.logpdf(x)

    def code_of(self, value: Any) -> float:
        """Invert `as_given`. The result is NaN for a value that this input cannot express."""
        if self.categories:
            same = [k for k, v in enumerate(self.categories) if v == value and str(v) == str(value)]
            same = same or [k for k, v in enumerate(self.categories) if v == value]
            return same[0] if same else math.nan
        return (
            float(value)
            if is_finite_number(value) and not (self.discrete and value % 1)
            else math.nan
        )

    def as_given(self, x: Floats) -> list[Any]:
        """Return the Python values that the simulator receives."""
        if self.categories:
            return [self.categories[int(code)] for code in x]
        return (x.astype(np.int64) if self.discrete else x).tolist()


def is_finite_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308
