"""One measured output together with its emulator: what the data are compared with.

Inputs that are not learnt take one unknown value in each use of the measured thing. If each element
was measured once, all measurements come from one use, and that value is sampled with the learnt
inputs, which is exact. If an element was measured in R uses, their mean scatters only 1 / √R as
far. With μ the output's mean over all uses, that mean is then modelled as

    μ + (f − μ) / √R,

where f is the output in a single use. This has the right mean and covariance.
"""

from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Floats, Ints
from prefect_uq.inference.data import Elements, Runs
from prefect_uq.inference.emulation import best_emulator, near_first
from prefect_uq.inference.emulator import Emulator
from prefect_uq.inference.prior import Prior


@dataclass(frozen=True)
class Observed:
    prior: Prior
    elements: Elements
    emulator: Emulator

    @property
    def has_several_uses(self) -> bool:
        return self.elements.has_repeats and not self.prior.is_learnt.all()

    def residuals(self, z: Floats, components: Floats) -> Floats:
        """Return the measured means less their predictions, in units of their noise.

        `components` are those that the emulator predicts at the scores z.
        """
        predicted = self.emulator.components.outputs(components)
        if self.has_several_uses:
            mean = self._in_typical_uses(z).mean(axis=0)
            predicted = mean + (predicted - mean) / np.sqrt(self.elements.counts)
        np.subtract(self.elements.means, predicted, out=predicted)
        predicted /= self.elements.noise
        return predicted

    def residuals_at(self, z: Floats) -> Floats:
        return self.residuals(z, self.emulator.components_and_share(self.prior.points(z))[0])

    def scatter(self, z: Floats) -> Floats | float:
        """Return how much the repeats of each element should differ by use, at one point z."""
        return self._in_typical_uses(z[None])[:, 0].std(axis=0) if self.has_several_uses else 0.0

    def _in_typical_uses(self, z: Floats) -> Floats:
        uses = self.prior.in_typical_uses(z)
        predicted = self.emulator.predict(self.prior.points(uses.reshape(-1, self.prior.d)))
        return predicted.reshape(len(uses), len(z), -1)


def best_fitting_first(runs: Runs, measured: list[Elements]) -> Ints:
    """Return the order of the runs by their misfit. Those that lack an output come last."""
    total = np.zeros(len(runs.x))
    for elements, simulated in zip(measured, runs.simulated, strict=True):
        residuals = (simulated[:, elements.columns] - elements.means) / elements.noise
        total += elements.misfit((residuals**2).sum(axis=1))
    return np.argsort(total, kind="stable")


def emulate(prior: Prior, runs: Runs, measured: list[Elements]) -> list[Observed]:
    """Fit each measured output's emulator, to be best near the runs that fit the data best."""
    space, order = prior.scores.space, best_fitting_first(runs, measured)
    points, observed = space.from_values(runs.x), []
    for elements, simulated in zip(measured, runs.simulated, strict=True):
        training = near_first(space, points, simulated[:, elements.columns], elements.noise, order)
        observed.append(Observed(prior, elements, best_emulator(training)))
    return observed
