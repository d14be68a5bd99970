"""The surrogate of the greatest, or the least, of several outputs that each have a surrogate.

Where one output overtakes another, their envelope has a kink. A model fitted to the envelope itself
needs many runs to find it, while the envelope of their own models has it for nothing. Its held-out
predictions and its refits are likewise the envelopes of theirs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.base import Model
from prefect_uq.surrogates.lookup import LOOKUP
from prefect_uq.surrogates.surrogate import Surrogate

ENVELOPE = "envelope"


@dataclass
class Envelope(Model):
    """Chooses among `models`, each scaled and shifted, and a `constant` if there is one."""

    models: Sequence[Model]
    scales: Floats
    shifts: Floats
    constant: float | None
    choose: Callable[..., Floats]

    def __post_init__(self) -> None:
        self.work = sum(model.work for model in self.models)

    @property
    def unshared_work(self) -> float:
        return sum(model.unshared_work for model in self.models)

    def chosen(self, predictions: Sequence[Floats]) -> Floats:
        """Return the envelope, given what each model predicts."""
        parts = zip(predictions, self.scales, self.shifts, strict=True)
        values = [scale * predicted + shift for predicted, scale, shift in parts]
        if self.constant is not None:
            values.append(np.full_like(values[0], self.constant))
        return self.choose(values, axis=0)

    def predict(self, points: Floats) -> Floats:
        return self.chosen([model.predict(points) for model in self.models])

    def mixed(self, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]) -> Floats:
        return self.chosen([model.mixed(a, b, subsets) for model in self.models])


def envelope(
    parts: Sequence[Surrogate], constants: Sequence[float], y: Floats, choose: Callable[..., Floats]
) -> Surrogate:
    """Join the surrogates of scalar outputs, and any outputs that are constant.

    All must have been fitted to the same runs, in which the envelope is y (n, 1). `choose` is
    `np.max` or `np.min`.
    """
    centre = y.mean(axis=0)
    size = float(np.abs(y - centre).max())
    sizes = np.array([part.size for part in parts]) / size
    loadings = np.array([part.loadings.item() for part in parts])
    shifts = np.array([(part.centre - centre).item() for part in parts]) / size
    constant = (choose(constants) - centre).item() / size if constants else None
    model, refits = (
        Envelope(models, sizes * loadings, shifts, constant, choose)
        for models in ([part.model for part in parts], [part.refits for part in parts])
    )
    held_out = model.chosen([(p.deviations - p.residuals) / p.loadings for p in parts])
    floors, ceilings = ([*(p.bounds[k].item() for p in parts), *constants] for k in (0, 1))
    # The doubts about a surrogate count only if it gives the envelope in some run.
    own = [(part.centre + part.size * part.deviations - y) / size for part in parts]
    nearest = set(np.abs(np.hstack(own)).argmin(axis=1).tolist())
    return Surrogate(
        name=LOOKUP if all(part.name == LOOKUP for part in parts) else ENVELOPE,
        model=model,
        refits=refits,
        splits=parts[0].splits,
        loadings=np.ones((1, 1)),
        centre=centre,
        size=size,
        bounds=(choose(floors, keepdims=True), choose(ceilings, keepdims=True)),
        deviations=(y - centre) / size,
        residuals=(y - centre) / size - held_out,
        weights=parts[0].weights,
        point_of=parts[0].point_of,
        disagreement=np.max([parts[k].disagreement * sizes[k] ** 2 for k in nearest], axis=0),
        extrapolated_share=max(parts[k].extrapolated_share for k in nearest),
        tuning=None,
    )
