"""The hyperparameters of Kriging, and their form in a stored campaign."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.kriging.kernels import KERNELS, Kernel
from prefect_uq.surrogates.warp import Warp

# The largest nugget allowed. At this value the model is practically pure noise.
MAX_NUGGET = 1e3
# The nugget from which tuning starts.
_INITIAL_NUGGET = 1e-4


@dataclass(frozen=True)
class Hyperparameters:
    """Everything that defines a Kriging model apart from its runs.

    The field names are also the keys of the stored JSON, so they must not change.
    """

    kernel: Kernel
    scale: int  # the scale of the inputs, one of those in space.py
    theta: Floats  # the kernel's parameters
    nugget: float  # the variance of the noise, as a share of the process variance
    warp: Warp | None  # the transform of the output, if there is one
    cost: float = np.inf  # the negative log posterior that tuning reached; lower is better
    inputs: tuple[int, ...] | None = None  # the inputs that the kernel uses, or None for all

    @classmethod
    def initial(
        cls,
        kernel: Kernel,
        d: int,
        scale: int,
        warp: Warp | None,
        inputs: tuple[int, ...] | None = None,
    ) -> "Hyperparameters":
        """Return a starting point for tuning, with the kernel's parameters at their prior mean."""
        theta = kernel.prior(len(inputs) if inputs else d)[0]
        return cls(kernel, scale, theta, _INITIAL_NUGGET, warp, inputs=inputs)

    def columns(self, d: int) -> list[int]:
        """Return the numbers of the inputs that the kernel uses, out of d inputs in all."""
        return list(self.inputs or range(d))

    def covering(self, y: Floats) -> "Hyperparameters":
        """Return a copy whose warp is shifted, if necessary, to be defined at every value of y."""
        return replace(self, warp=self.warp and self.warp.covering(y))

    def warped(self, y: Floats) -> Floats:
        return self.warp.forward(y) if self.warp else y

    def unwarp(self, targets: Floats) -> Floats:
        return self.warp.inverse(targets) if self.warp else targets

    def to_json(self) -> dict[str, Any]:
        warp = self.warp and asdict(self.warp)
        return vars(self) | {"kernel": self.kernel.name, "theta": self.theta.tolist(), "warp": warp}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Hyperparameters":
        typed: dict[str, Any] = {
            "kernel": KERNELS[stored["kernel"]],
            "theta": np.array(stored["theta"]),
            "warp": stored["warp"] and Warp(**stored["warp"]),
            "inputs": stored["inputs"] and tuple(stored["inputs"]),
        }
        return cls(**stored | typed)
