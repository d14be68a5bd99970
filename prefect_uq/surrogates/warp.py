"""Monotone transforms of an output that make it easier to fit."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

from prefect_uq.arrays import Floats

# A negative power has a pole. From this many times the largest run's distance from the origin, the
# inverse goes on as an exponential instead.
_POLE_GUARD = 10.0
# Only keeps the inverse finite. bounds.py decides how far a prediction may really go.
_LARGEST_LOG = 60.0


@dataclass(frozen=True)
class Warp:
    """A shifted Box-Cox transform: power 0 is a logarithm, -1 a reciprocal, 1 no change.

    Its origin lies `gap` beyond the nearest run instead of at zero, so adding a constant to the
    output changes nothing. `sign` is -1 when the long tail points down.
    """

    sign: float
    low: float
    high: float
    gap: float = 2.0
    power: float = 0.0

    @classmethod
    def spanning(cls, y: Floats) -> "Warp | None":
        """Return a mild warp to start from, or None for an output that should not have one."""
        sign = 1.0 if np.mean((y - y.mean()) ** 3) >= 0 else -1.0
        low, high = float((sign * y).min()), float((sign * y).max())
        # Components must stay linear in the elements, and ties at the origin have no density.
        if y.shape[1] > 1 or np.count_nonzero(sign * y == low) > 2:
            return None
        return cls(sign, low, high)

    def covering(self, y: Floats) -> "Warp":
        """Return this warp, moved as little as it takes to be defined at every y."""
        low, high = float((self.sign * y).min()), float((self.sign * y).max())
        room = self.gap - (self.low - low)
        return replace(self, low=low, high=high, gap=room if room > 0 else self.gap)

    def logs(self, y: Floats) -> Floats:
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
        return self.sign * (self.low + self.gap * np.expm1(np.minimum(logs, _LARGEST_LOG)))

    def derivatives(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """Return d forward / d log gap, d forward / d power and d logs / d log gap."""
        logs = self.logs(y)
        p = self.power * logs
        shrink = np.expm1(-logs)
        small = np.abs(p) < 1e-4
        slope = np.where(small, 0.5 + p / 3, (np.exp(p) - exprel(p)) / np.where(small, 1.0, p))
        return self.forward(y) + self.gap * np.exp(p) * shrink, self.gap * logs**2 * slope, shrink
