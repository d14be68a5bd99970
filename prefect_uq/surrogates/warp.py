"""The output warp: a monotone transform that makes a skewed output easier to fit.

It is a shifted Box-Cox transform. With v = 1 + (sign · y − low) / gap, the warped output is

    t = gap · (v^power − 1) / power,   or gap · log v when the power is 0.

So a power of 1 only shifts the output, 0 takes a logarithm and −1 a reciprocal.

Source: `scipy.special.boxcox`, which is the transform without the shift.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import exprel

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.graph.tensors import Tensor

# With a negative power, the inverse has a pole. To avoid it, the inverse continues as an
# exponential from this many times the distance between the origin and the furthest run.
_POLE_GUARD = 10.0
# Logarithms are capped here to keep the inverse finite. The real limits on predictions are set in
# extrapolation.py.
_MAX_LOG = 60.0
# The bounds of the logarithm of the distance from the origin to the nearest run.
_LOG_GAP_BOUNDS = (-20.0, 6.0)


@dataclass(frozen=True)
class Warp:
    """A Box-Cox transform whose origin lies just outside the range of the runs, and not at zero.

    Adding a constant to the output therefore does not change the fit. The field names are also the
    keys of the stored JSON.
    """

    sign: float  # 1 if the output's long tail points up, and −1 if it points down
    low: float  # the smallest value of sign · y among the runs
    high: float  # the largest value of sign · y among the runs
    gap: float = 2.0  # how far the origin lies below `low`
    power: float = 0.0

    # The bounds of the power, from a little past the reciprocal to no transform at all.
    power_bounds: ClassVar[tuple[float, float]] = (-1.2, 1.0)
    # The prior (mean, standard deviation) of the power, centred on the logarithm.
    power_prior: ClassVar[tuple[float, float]] = (0.0, 0.5)

    @property
    def log_gap_bounds(self) -> tuple[float, float]:
        return _LOG_GAP_BOUNDS

    @property
    def log_gap_prior(self) -> tuple[float, float]:
        """The prior puts the origin about one standard deviation from the runs."""
        return 0.0, 3.0

    @classmethod
    def spanning(cls, y: Floats) -> "Warp | None":
        """Return a mild warp to start from, or None for an output that should not have one."""
        sign = 1.0 if np.mean((y - y.mean()) ** 3) >= 0 else -1.0
        low, high = float((sign * y).min()), float((sign * y).max())
        # The principal components of an array are not warped, because its elements must remain
        # linear in them. Nor is an output with several runs tied next to the origin, because the
        # likelihood would then grow without limit as the gap shrinks.
        if y.shape[1] > 1 or np.count_nonzero(sign * y == low) > 2:
            return None
        return cls(sign, low, high)

    def covering(self, y: Floats) -> "Warp":
        """Return this warp for the range of y. The origin moves only if some y lies beyond it."""
        low, high = float((self.sign * y).min()), float((self.sign * y).max())
        room = self.gap - (self.low - low)
        return replace(self, low=low, high=high, gap=room if room > 0 else self.gap)

    def logs(self, y: Floats) -> Floats:
        """Return the logarithm of each y's distance from the origin, in units of the gap."""
        return np.log1p((self.sign * y - self.low) / self.gap)

    def forward(self, y: Floats) -> Floats:
        logs = self.logs(y)
        return self.gap * logs * exprel(self.power * logs)

    def inverse(self, t: Floats) -> Floats:
        t = t / self.gap
        top = np.log1p((self.high - self.low) / self.gap) + np.log(_POLE_GUARD)
        edge = top * exprel(self.power * top)
        inside = np.minimum(t, edge) if self.power < 0 else t
        if abs(self.power) < 1e-9:
            logs = inside
        else:
            logs = np.log1p(np.maximum(self.power * inside, -1 + 1e-15)) / self.power
        logs = logs + (t - inside) * np.exp(-self.power * top)
        return self.sign * (self.low + self.gap * np.expm1(np.minimum(logs, _MAX_LOG)))

    def inverse_graph(self, t: Tensor) -> Tensor:
        """Add to a graph what `inverse` computes."""
        t = t / self.gap
        top = np.log1p((self.high - self.low) / self.gap) + np.log(_POLE_GUARD)
        inside = t.at_most(top * exprel(self.power * top)) if self.power < 0 else t
        if abs(self.power) < 1e-9:
            logs = inside
        else:
            logs = (inside * self.power).at_least(-1 + 1e-15).log1p() / self.power
        logs = logs + (t - inside) * np.exp(-self.power * top)
        return ((logs.at_most(_MAX_LOG).exp() - 1) * self.gap + self.low) * self.sign

    def derivatives(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """Return three derivatives at y that the gradient of the likelihood needs.

        They are those of `forward` with respect to log(gap) and to the power, and that of `logs`
        with respect to log(gap).
        """
        logs = self.logs(y)
        p = self.power * logs
        logs_by_gap = np.expm1(-logs)
        small = np.abs(p) < 1e-4
        slope = np.where(small, 0.5 + p / 3, (np.exp(p) - exprel(p)) / np.where(small, 1.0, p))
        return (
            self.forward(y) + self.gap * np.exp(p) * logs_by_gap,
            self.gap * logs**2 * slope,
            logs_by_gap,
        )


@dataclass(frozen=True)
class OnsetWarp(Warp):
    """A warp whose origin is held at a floor or a ceiling, from which the output sets in.

    If the output grows as the p-th power of the distance from where it sets in, the power 1 / p
    straightens it. Only the power is tuned.
    """

    # The output may set in as anything from a tenth power to a cube root.
    power_bounds: ClassVar[tuple[float, float]] = (0.1, 3.0)
    power_prior: ClassVar[tuple[float, float]] = (0.7, 0.7)

    @classmethod
    def starting_at(cls, origin: float, y: Floats) -> "OnsetWarp | None":
        """Return the warp for values y that all lie on one side of `origin`, or else None."""
        sign = 1.0 if origin < y.min() else -1.0
        low, high = float((sign * y).min()), float((sign * y).max())
        gap = low - sign * origin
        return cls(sign, low, high, gap, cls.power_prior[0]) if gap > 0 else None

    @property
    def log_gap_bounds(self) -> tuple[float, float]:
        return np.log(self.gap), np.log(self.gap)

    @property
    def log_gap_prior(self) -> tuple[float, float]:
        return np.log(self.gap), 1.0

    def covering(self, y: Floats) -> "Warp":
        """Return this warp, since no value lies beyond its origin."""
        return self
