"""The density of the measurements, given the inputs and any learnt noises.

A *state* is a row of the d inputs' normal scores, followed by the normal score of each noise that
is sampled. In units of the stated noise, an output's residuals r are normal with the covariance

    (σ² + v φ) I + v Uᵀ S² U,

where σ is the factor on the noise and v is the emulator's variance share at the inputs. U and S are
the directions and sizes of the emulator's error, and φ allows for error in other directions. Adding
that error keeps regions that have few runs in the posterior until a run has ruled them out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from prefect_uq.arrays import Floats
from prefect_uq.inference.discrepancy import Discrepancy
from prefect_uq.inference.failures import FailingRegion
from prefect_uq.inference.observed import Observed
from prefect_uq.inference.prior import Prior
from prefect_uq.surrogates.space import inside_cube

# This share of the emulator's error variance is spread evenly over all directions, as φ.
_UNSEEN_ERROR_SHARE = 0.05


@dataclass(frozen=True)
class Comparison:
    """One output's residuals at n states, reduced to what the likelihood needs."""

    along_errors: Floats  # (n, k): U r
    other_squares: Floats  # (n,): the squared length of the rest of r
    shares: Floats  # (n,): v, without the nugget
    noise: Floats  # (n,): σ


@dataclass(frozen=True)
class OutputLikelihood:
    observed: Observed
    discrepancy: Discrepancy | None
    scatter: Floats | float  # of each element from use to use
    noise_column: int | None  # in a state, if the noise is sampled

    @cached_property
    def _errors(self) -> tuple[Floats, Floats]:
        emulator = self.observed.emulator
        errors = self._stretched(emulator.errors / self.observed.elements.noise)
        _, sizes, directions = np.linalg.svd(errors, full_matrices=False)
        return np.asarray(sizes, float), np.asarray(directions, float)

    @property
    def error_sizes(self) -> Floats:
        """The diagonal of S."""
        return self._errors[0]

    def _stretched(self, residuals: Floats) -> Floats:
        return self.discrepancy.stretched(residuals) if self.discrepancy else residuals

    def noise(self, states: Floats) -> Floats:
        elements = self.observed.elements
        if self.noise_column is None or elements.noise_prior is None:
            return np.full(
                len(states), self.discrepancy.likelihood_noise if self.discrepancy else 1
            )
        noise = elements.noise_prior(inside_cube(ndtr(states[:, self.noise_column])))
        return np.maximum(noise, elements.noise_range[0])

    def compare(self, states: Floats, points: Floats) -> Comparison:
        emulator, z = self.observed.emulator, states[:, : self.observed.prior.d]
        components, shares = emulator.components_and_share(points)
        along, squares = np.empty((len(z), len(self.error_sizes))), np.empty(len(z))
        for rows in emulator.blocks(len(z)):
            residuals = self._stretched(self.observed.residuals(z[rows], components[rows]))
            along[rows] = residuals @ self._errors[1].T
            squares[rows] = np.einsum("ij,ij->i", residuals, residuals)
        others = np.maximum(squares - np.einsum("ij,ij->i", along, along), 0)
        has_others = along.shape[1] < len(self.observed.elements)
        return Comparison(along, others * has_others, shares, self.noise(states))

    def log_density(self, compared: Comparison, shares: Floats) -> Floats:
        """Return the log density, with these shares v of the emulator's error in the noise."""
        elements, sizes = self.observed.elements, self.error_sizes
        unseen = _UNSEEN_ERROR_SHARE * (sizes @ sizes) / len(elements)
        variance = compared.noise**2 + shares * unseen
        along = variance[:, None] + shares[:, None] * sizes**2
        total = (compared.along_errors**2 / along + np.log(along)).sum(axis=1)
        total += compared.other_squares / variance + (len(elements) - len(sizes)) * np.log(variance)
        if self.noise_column is None:
            return -0.5 * total
        return elements.log_density_of_repeats(compared.noise, self.scatter) - 0.5 * total

    def __call__(self, states: Floats, points: Floats) -> Floats:
        compared = self.compare(states, points)
        return self.log_density(compared, compared.shares + self.observed.emulator.nugget)


class Posterior:
    """The prior and the likelihood of states."""

    def __init__(
        self,
        prior: Prior,
        observed: Sequence[Observed],
        discrepancies: Sequence[Discrepancy | None],
        best_z: Floats,
        failing: FailingRegion | None,
    ) -> None:
        self.prior, self.failing, self.width = prior, failing, prior.d
        self.outputs: list[OutputLikelihood] = []
        for one, discrepancy in zip(observed, discrepancies, strict=True):
            # With a discrepancy, the residuals' size has been estimated together with it.
            is_sampled = one.elements.noise_prior is not None and discrepancy is None
            column = self.width if is_sampled else None
            self.outputs.append(OutputLikelihood(one, discrepancy, one.scatter(best_z), column))
            self.width += is_sampled

    def draw_from_prior(self, count: int, rng: np.random.Generator) -> Floats:
        noises = rng.standard_normal((count, self.width - self.prior.d))
        return np.hstack([self.prior.draw(count, rng), noises])

    def log_prior(self, states: Floats) -> Floats:
        z, noises = np.hsplit(states, [self.prior.d])
        return self.prior.log_density(z) - 0.5 * (noises**2).sum(axis=1)

    def log_likelihood(self, states: Floats) -> Floats:
        z = states[:, : self.prior.d]
        points = self.prior.points(z)
        total = np.sum([output(states, points) for output in self.outputs], axis=0)
        if self.failing:
            total += self.failing.log_success(z)
        return np.where(np.isnan(total), -np.inf, total)
