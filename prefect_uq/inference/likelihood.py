"""The density of the measurements, given the inputs and any learnt noises.

A *state* is a row of the unknowns in uses.py, followed by the normal score of each noise that is
sampled. In units of the stated noise, an output's residuals r are normal with the covariance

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
    of_repeats: Floats  # (n,): the log density of any repeats about their means


@dataclass(frozen=True)
class OutputLikelihood:
    observed: Observed
    discrepancy: Discrepancy | None
    # The power on the density of the repeats, which keeps one use from being counted many times.
    weight_of_repeats: float
    noise_column: int | None  # in a state, if the noise is sampled

    @cached_property
    def _errors(self) -> tuple[Floats, Floats]:
        errors = self._stretched(self.observed.errors)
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

    def compare(self, states: Floats) -> Comparison:
        one, noise = self.observed, self.noise(states)
        components, shares = one.emulator.components_and_share(one.points(states))
        along = np.empty((len(states), len(self.error_sizes)))
        squares, of_repeats = np.empty((2, len(states)))
        # Repeats share the model's error, so they differ only by the noise itself.
        own = (
            np.full(len(states), self.discrepancy.model.noise_factor) if self.discrepancy else noise
        )
        for rows in one.emulator.blocks(len(states)):
            residuals, scatter = one.residuals(states[rows], components[rows])
            residuals = self._stretched(residuals)
            along[rows] = residuals @ self._errors[1].T
            squares[rows] = np.einsum("ij,ij->i", residuals, residuals)
            of_repeats[rows] = one.elements.log_density_of_repeats(own[rows], scatter)
        others = np.maximum(squares - np.einsum("ij,ij->i", along, along), 0)
        others *= along.shape[1] < len(one.elements)
        return Comparison(along, others, shares, noise, self.weight_of_repeats * of_repeats)

    def log_density(self, compared: Comparison, shares: Floats) -> Floats:
        """Return the log density, with these shares v of the emulator's error in the noise."""
        return compared.of_repeats - 0.5 * sum(self._terms(compared, shares))

    def squares(self, states: Floats, error_factors: Floats) -> Floats:
        """Return the sum of squared standard residuals, if the emulator's error is so enlarged."""
        compared = self.compare(states)
        shares = error_factors**2 * (compared.shares + self.observed.emulator.nugget)
        return self._terms(compared, shares)[0]

    def _terms(self, compared: Comparison, shares: Floats) -> tuple[Floats, Floats]:
        """Return the sum of squared standard residuals, and the covariance's log determinant."""
        count, sizes = len(self.observed.elements), self.error_sizes
        variance = compared.noise**2 + shares * _UNSEEN_ERROR_SHARE * (sizes @ sizes) / count
        along = variance[:, None] + shares[:, None] * sizes**2
        squares = (compared.along_errors**2 / along).sum(axis=1) + compared.other_squares / variance
        return squares, np.log(along).sum(axis=1) + (count - len(sizes)) * np.log(variance)

    def __call__(self, states: Floats) -> Floats:
        compared = self.compare(states)
        return self.log_density(compared, compared.shares + self.observed.emulator.nugget)


class Posterior:
    """The prior and the likelihood of states."""

    def __init__(
        self,
        observed: Sequence[Observed],
        discrepancies: Sequence[Discrepancy | None],
        best_w: Floats,
        failing: FailingRegion | None,
    ) -> None:
        self.unknowns, self.failing = observed[0].unknowns, failing
        self.prior = self.unknowns.prior
        self.outputs: list[OutputLikelihood] = []
        noise_columns: dict[int, int] = {}
        for one, discrepancy in zip(observed, discrepancies, strict=True):
            column = None
            # With a discrepancy, the residuals' size has been estimated together with it.
            if one.elements.noise_prior and not discrepancy:
                unused = self.unknowns.width + len(noise_columns)
                column = noise_columns.setdefault(one.output, unused)
            # The outputs of one use may all tell the same of its spread.
            alike = (
                sum(other.group == one.group for other in observed) if one.has_several_uses else 1
            )
            weight = one.independent_share(best_w) / alike
            self.outputs.append(OutputLikelihood(one, discrepancy, weight, column))
        self.width = self.unknowns.width + len(noise_columns)

    @property
    def with_sampled_noise(self) -> list[OutputLikelihood]:
        """For each noise in a state, the output's group that has the most elements."""
        by_size = sorted(self.outputs, key=lambda one: len(one.observed.elements))
        by_column = {one.noise_column: one for one in by_size}
        return [by_column[column] for column in range(self.unknowns.width, self.width)]

    def at_median_noises(self, w: Floats, draws: Floats) -> Floats:
        """Complete rows of unknowns to states, with each sampled noise at the draws' median."""
        noises = np.median(draws[:, self.unknowns.width :], axis=0)
        return np.hstack([w, np.tile(noises, (len(w), 1))])

    def draw_from_prior(self, count: int, rng: np.random.Generator) -> Floats:
        noises = rng.standard_normal((count, self.width - self.unknowns.width))
        return np.hstack([self.unknowns.draw(count, rng), noises])

    def log_prior(self, states: Floats) -> Floats:
        w, noises = np.hsplit(states, [self.unknowns.width])
        return self.unknowns.log_density(w) - 0.5 * (noises**2).sum(axis=1)

    def log_likelihood(self, states: Floats) -> Floats:
        total = np.sum([output(states) for output in self.outputs], axis=0)
        if self.failing:
            total += sum(map(self.failing.log_success, self.unknowns.in_every_group(states)))
        return np.where(np.isnan(total), -np.inf, total)
