"""One output's measurements in one group of uses, and the emulator that they are compared with.

If a group has R uses, the mean of their measurements scatters only 1 / √R as far as one does. With
μ the output's mean over all uses, that mean is modelled as

    μ + (f − μ) / √R,

where f is the output in a single use. This has the right mean and covariance. The uses' spread
about their mean is taken to be normal, with the variance that the output has from use to use.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prefect_uq.arrays import TINY, Floats, Ints
from prefect_uq.inference.data import Elements, Measurements, Runs
from prefect_uq.inference.emulation import best_emulator, near_first
from prefect_uq.inference.emulator import Emulator
from prefect_uq.inference.prior import Prior
from prefect_uq.inference.uses import Unknowns, groups_of


@dataclass(frozen=True)
class Observed:
    unknowns: Unknowns
    output: int  # its place among the `Measurements`
    group: int
    elements: Elements
    emulator: Emulator
    # Which of the emulator's elements these are, in order.
    places: Ints | slice

    @property
    def has_several_uses(self) -> bool:
        return self.elements.has_repeats and not self.unknowns.prior.is_learnt.all()

    @cached_property
    def errors(self) -> Floats:
        """The emulator's patterns of error, in units of the noise."""
        return self.emulator.errors[:, self.places] / self.elements.noise

    def points(self, w: Floats) -> Floats:
        return self.unknowns.prior.points(self.unknowns.in_group(w, self.group))

    def residuals(self, w: Floats, components: Floats) -> tuple[Floats, Floats | float]:
        """Return the measured means less their predictions, in units of their noise.

        `components` are those that the emulator predicts at the unknowns w. The second result is
        each element's standard deviation from use to use, if the group has several.
        """
        predicted, scatter = self.emulator.components.outputs(components)[:, self.places], 0.0
        if self.has_several_uses:
            in_uses = self._in_typical_uses(w)
            mean, scatter = in_uses.mean(axis=0), in_uses.std(axis=0)
            predicted = mean + (predicted - mean) / np.sqrt(self.elements.counts)
        np.subtract(self.elements.means, predicted, out=predicted)
        predicted /= self.elements.noise
        return predicted, scatter

    def residuals_at(self, w: Floats) -> tuple[Floats, Floats | float]:
        return self.residuals(w, self.emulator.components_and_share(self.points(w))[0])

    def independent_share(self, w: Floats) -> float:
        """Return the share of the elements whose spreads count as independent, at one point w.

        The elements of a curve rise and fall together from use to use. Their effective number is
        m² over the sum of their squared correlations.
        """
        if not self.has_several_uses:
            return 1.0
        in_uses, elements = self._in_typical_uses(w[None])[:, 0], self.elements
        deviations = (in_uses - in_uses.mean(axis=0)) / np.sqrt(len(in_uses))
        noise_variance = (elements.noise_range[0] * elements.noise) ** 2 * elements.counts
        deviations /= np.sqrt((deviations**2).sum(axis=0) + noise_variance + TINY)
        between = np.sum((deviations @ deviations.T) ** 2) - np.sum(
            (deviations**2).sum(axis=0) ** 2
        )
        return float(len(elements) / (len(elements) + between))

    def _in_typical_uses(self, w: Floats) -> Floats:
        prior = self.unknowns.prior
        uses = prior.in_typical_uses(self.unknowns.in_group(w, self.group))
        predicted = self.emulator.predict(prior.points(uses.reshape(-1, prior.d)))
        return predicted[:, self.places].reshape(len(uses), len(w), -1)


def best_fitting_first(runs: Runs, measurements: Sequence[Measurements]) -> Ints:
    """Return the order of the runs by their misfit. Those that lack an output come last."""
    total = np.zeros(len(runs.x))
    for elements, simulated in zip(map(Elements, measurements), runs.simulated, strict=True):
        residuals = (simulated[:, elements.columns] - elements.means) / elements.noise
        # The noise may be more than the study allows, since the model may be wrong.
        total += elements.misfit((residuals**2).sum(axis=1), (elements.noise_range[0], np.inf))
    return np.argsort(total, kind="stable")


def emulate(prior: Prior, runs: Runs, measurements: Sequence[Measurements]) -> list[Observed]:
    """Fit each measured output's emulator, to be best near the runs that fit the data best."""
    space, order = prior.scores.space, best_fitting_first(runs, measurements)
    points, groups = space.from_values(runs.x), groups_of(prior, measurements)
    unknowns, observed = Unknowns(prior, max(int(one.max()) for one in groups) + 1), []
    for output, (measured, simulated) in enumerate(zip(measurements, runs.simulated, strict=True)):
        whole = Elements(measured)
        training = near_first(space, points, simulated[:, whole.columns], whole.noise, order)
        emulator = best_emulator(training)
        for group in np.unique(groups[output]).tolist():
            rows = np.flatnonzero(groups[output] == group)
            elements = Elements(measured.take(rows))
            places = whole.element_of[rows[elements.columns]]
            # A slice spares a copy of every prediction.
            chosen = slice(None) if np.array_equal(places, np.arange(len(whole))) else places
            observed.append(Observed(unknowns, output, group, elements, emulator, chosen))
    return observed
