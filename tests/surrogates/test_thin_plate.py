import numpy as np
import pytest
from helpers import finish, manual, stored
from scipy.interpolate import RBFInterpolator

from prefect_uq.surrogates.thin_plate.model import ThinPlateSpline

RNG = np.random.default_rng(0)
X, Y = RNG.random((40, 3)), RNG.normal(size=(40, 2))


def refitted(x, y, folds, smoothing=0.0):
    residuals = np.empty_like(y)
    for fold in np.unique(folds):
        out = folds == fold
        residuals[out] = y[out] - RBFInterpolator(x[~out], y[~out], smoothing=smoothing)(x[out])
    return residuals


@pytest.mark.parametrize("smoothing", [0.0, 0.3])
def test_spline_equals_scipy(smoothing):
    points = np.random.default_rng(1).random((200, 3))
    expected = RBFInterpolator(X, Y, smoothing=smoothing)(points)
    np.testing.assert_allclose(ThinPlateSpline(X, Y, smoothing)(points), expected, atol=1e-9)


@pytest.mark.parametrize("smoothing", [0.0, 0.3])
@pytest.mark.parametrize("folds", [np.arange(40) // 7, np.arange(40)], ids=["groups", "one out"])
def test_closed_form_equals_refitting(folds, smoothing):
    found = ThinPlateSpline(X, Y, smoothing).residuals(folds)
    np.testing.assert_allclose(found, refitted(X, Y, folds, smoothing), atol=1e-9)


@pytest.mark.parametrize(("groups", "size"), [(4, 8), (1, 32)])
def test_campaign_cv_error_is_that_of_refitting_whole_groups(tmp_path, groups, size):
    design = {"group_size": size, "initial_groups": groups}
    study = manual(
        surrogate={"method": "thin_plate", "smoothing": 0.01}, design=design, stop={"max_runs": 32}
    )
    summary = finish(study, tmp_path, lambda a, b: 100 + np.sin(6 * a) * b).summary()
    tree = stored(tmp_path)
    y, folds = (
        tree["outputs/y"].values,
        tree["design/group"].values if groups > 1 else np.arange(32),
    )
    residuals = refitted(tree["design/unit"].values, y, folds, 0.01)
    assert summary["outputs"]["y"]["cv_error"] == pytest.approx(
        np.sqrt(np.mean(residuals**2)) / y.std()
    )
