"""A covariance for one output's residuals, and its restricted likelihood.

In units of the stated noise, the residuals along the output's curves have the covariance

    C = σ² I + a² H R H.

σ is a factor on the noise, and the second term is the model's own error. R is the correlation of a
first-order autoregression, ρ to the power of the lag, with ρ = exp(−1 / length). H is diagonal, and
lets that error grow as a power of the output's size.

Differencing, which takes ρ times each value from the next, makes H⁻¹ C H⁻¹ tridiagonal. So the
likelihood costs a time in proportion to the number of measurements.

The residuals of a best fit understate the errors, because the fit has absorbed a part of them.
`effects` therefore lists patterns that may be added to the residuals, each with a standard normal
weight: the inputs' slopes, and the emulator's errors. Integrating over those weights gives the
restricted likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky_banded, lapack

from prefect_uq.arrays import TINY, Floats
from prefect_uq.inference.data import Elements

# The model's error does not vanish with the output. Its size is taken at the output's own size plus
# this share of the mean size.
_SIZE_FLOOR = 0.1


def triangular_factor(matrix: Floats) -> Floats:
    """Return the square matrix R of the QR decomposition of a matrix that is not wide."""
    return np.asarray(np.linalg.qr(matrix, mode="r"), float)


@dataclass(frozen=True)
class ResidualModel:
    noise_factor: float = 1.0  # σ
    size: float = 0.0  # a, in the output's own units and at its mean size
    length: float = 0.0  # in measurements along a curve; 0 if neighbours are independent
    power: float = 0.0  # from 0 for an error of one size, to 1 for one in proportion to the output

    @property
    def correlation(self) -> float:
        """The correlation ρ of the model's errors at neighbouring measurements."""
        return float(np.exp(-1 / self.length)) if self.length else 0.0

    def model_error(self, values: Floats, mean_size: float) -> Floats:
        """Return the standard deviation of the model's error where it predicts these values."""
        relative = (np.abs(values) / (mean_size + TINY) + _SIZE_FLOOR) / (1 + _SIZE_FLOOR)
        return self.size * relative**self.power


class Residuals:
    """One output's residuals at the best fit, in units of its stated noise."""

    def __init__(
        self,
        elements: Elements,
        values: Floats,
        scatter: Floats | float = 0.0,
        independent_share: float = 1.0,
    ) -> None:
        """The last two describe the spread between uses; see `Observed`."""
        self.elements, self.values = elements, values
        self._scatter, self._independent_share = scatter, independent_share
        self.predicted = elements.means - values * elements.noise
        self.mean_size = float(np.abs(self.predicted).mean())

    def variances(self, model: ResidualModel) -> Floats:
        """Return the diagonal of C."""
        return model.noise_factor**2 + self._model_error(model) ** 2

    def long_run_variance(self, model: ResidualModel) -> float:
        """Return about the variance that independent errors would need to give as unsure a mean."""
        rho = model.correlation
        neighbours = min((1 + rho) / (1 - rho), len(self.values))
        return model.noise_factor**2 + neighbours * float(np.mean(self._model_error(model) ** 2))

    def whitened(self, model: ResidualModel, columns: Floats) -> tuple[Floats, float]:
        """Return L⁻¹ times the columns, for a matrix L with L Lᵀ = C, and log det C."""
        if not (model.size and model.length):
            variances = self.variances(model)
            return columns / np.sqrt(variances)[:, None], float(np.log(variances).sum())
        sizes, rho = self._model_error(model), self._correlations(model)
        noise = (model.noise_factor / sizes) ** 2
        diagonal = 1 - rho**2 + noise + rho**2 * np.roll(noise, 1)
        factor = cholesky_banded([diagonal, -np.roll(rho, -1) * noise], lower=True)
        differences = columns / sizes[:, None]
        differences[1:] -= rho[1:, None] * differences[:-1]
        result = lapack.dtbtrs(factor, differences, uplo="L")[0]
        return result, 2 * float(np.log(factor[0] * sizes).sum())

    def covariance_of(self, model: ResidualModel, columns: Floats) -> Floats:
        """Return Qᵀ C Q for the columns Q."""
        sizes, rho = self._model_error(model), self._correlations(model)
        differencing = np.array([np.ones(len(rho)), -np.roll(rho, -1)])
        summed = lapack.dtbtrs(differencing, columns * sizes[:, None], uplo="L", trans="T")[0]
        summed *= np.sqrt(1 - rho**2)[:, None]
        return np.asarray(model.noise_factor**2 * columns.T @ columns + summed.T @ summed, float)

    def cost(self, model: ResidualModel, effects: Floats, offset: Floats | float = 0.0) -> float:
        """Return the negative log restricted likelihood of the residuals less an `offset`."""
        columns = np.column_stack([effects, self.values - offset])
        whitened, log_determinant = self.whitened(model, columns)
        # The last element of this triangular factor is the length of what the effects leave over.
        stacked = np.vstack([whitened, np.eye(effects.shape[1], columns.shape[1])])
        *pivots, left_over = np.abs(triangular_factor(stacked).diagonal())
        factors = np.array([model.noise_factor])
        repeats = self.elements.log_density_of_repeats(factors, self._scatter)[0]
        means = (log_determinant + left_over**2) / 2 + np.log(pivots).sum()
        return float(means - self._independent_share * repeats)

    def _model_error(self, model: ResidualModel) -> Floats:
        return model.model_error(self.predicted, self.mean_size) / self.elements.noise

    def _correlations(self, model: ResidualModel) -> Floats:
        """Return each element's correlation with the one before it, which is 0 on a new curve."""
        return np.where(self.elements.starts_curve, 0.0, model.correlation)
