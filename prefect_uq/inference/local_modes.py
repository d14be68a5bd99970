"""A normal approximation of the posterior at each local best fit, for the sampler to propose from.

Tempering follows the regions that fit fairly well over a wide range. It can miss a narrow mode that
fits far better. The search for the best fit starts from the best runs, and so finds such a mode.
"""

import numpy as np
from scipy.linalg import block_diag

from prefect_uq.arrays import Floats
from prefect_uq.inference.best_fit import BestFit
from prefect_uq.inference.likelihood import OutputLikelihood, Posterior
from prefect_uq.inference.mixture import Mixture
from prefect_uq.surrogates.scores import MAX_SCORE

# A local best fit within this many standard deviations of a better one is the same mode.
_SAME_MODE = 3.0
# At most this many of the best modes are given.
_MAX_MODES = 8
# Each mode is given at these multiples of its width, since the emulators' error may widen it.
_WIDTHS = (1.0, 5.0)
# A learnt noise's scores are tabulated at this many points.
_NOISE_SCORES = 512


def local_modes(posterior: Posterior, fit: BestFit) -> Mixture:
    d, means, roots = posterior.unknowns.width, list[Floats](), list[Floats]()
    for w, root in zip(fit.local_w, fit.local_roots, strict=True):
        distances = [
            np.linalg.solve(r[:d, :d], w - m[:d]) for m, r in zip(means, roots, strict=True)
        ]
        if len(means) == _MAX_MODES or any(np.linalg.norm(one) < _SAME_MODE for one in distances):
            continue
        noises = [_noise(posterior, one, w) for one in posterior.with_sampled_noise]
        means.append(np.r_[w, [score for score, _ in noises]])
        roots.append(block_diag(root, *(deviation for _, deviation in noises)))
    count = len(means) * len(_WIDTHS)
    widened = np.concatenate([width * np.array(roots) for width in _WIDTHS])
    return Mixture(np.full(count, 1 / count), np.tile(means, (len(_WIDTHS), 1)), widened)


def _noise(posterior: Posterior, output: OutputLikelihood, w: Floats) -> tuple[float, float]:
    """Return the score of the likeliest noise at w, and its standard deviation."""
    elements, scores = output.observed.elements, np.linspace(-MAX_SCORE, MAX_SCORE, _NOISE_SCORES)
    noises = output.noise(np.tile(scores[:, None], posterior.width))
    squares = (output.observed.residuals_at(w[None])[0] ** 2).sum() + elements.squares.sum()
    count = elements.counts.sum()
    likeliest = np.sqrt(squares / count)
    low, high = np.interp(
        likeliest * np.exp(np.array([-1, 1]) / np.sqrt(2 * count)), noises, scores
    )
    return float(low + high) / 2, max(float(high - low) / 2, scores[1] - scores[0])
