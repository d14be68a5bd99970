import itertools

import numpy as np
import pytest
from samplers.properties import cell_counts
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from prefect_uq.samplers import BOSLHS, Faure, FullFactorial, PartiallyStratified, metrics


def uniform(n, d, seed=0):
    return np.random.default_rng(seed).random((n, d))


@pytest.mark.parametrize("norm", [1, 2, 3, np.inf])
def test_distances_against_brute_force(norm):
    x, probes = uniform(700, 3), uniform(50, 3, 1)
    distances = pdist(x, "minkowski", p=norm)
    assert metrics.phi_p(x, 4, norm=norm) == pytest.approx(np.sum(distances**-4.0) ** 0.25)
    assert metrics.phi_p(x, 1e6, norm=norm) == pytest.approx(1 / distances.min())
    assert metrics.min_distance(x, norm=norm) == pytest.approx(distances.min())
    fill = cdist(probes, x, "minkowski", p=norm).min(axis=1).max()
    assert metrics.fill_distance(x, probes, norm=norm) == pytest.approx(fill)


def test_a_grids_fill_distance_is_half_a_cells_diagonal():
    assert metrics.fill_distance(FullFactorial(3).random(64)) == pytest.approx(np.sqrt(3) / 8)


def test_degenerate_designs():
    line = np.linspace(0, 1, 5)[:, None] * np.ones(2)
    assert metrics.phi_p([[0.5], [0.5]]) == np.inf
    assert metrics.correlation_condition(line) == np.inf
    assert metrics.coverage(line) == 0


def test_rankings():
    # The closest pairs tie, so the second closest decide.
    wide, narrow = [[0.0], [0.1], [0.6], [1.0]], [[0.0], [0.1], [0.8], [1.0]]
    assert metrics.compare_distances(wide, narrow) == -1
    assert metrics.compare_distances(narrow, wide) == 1
    assert metrics.compare_distances(wide, 1 - np.array(wide)) == 0
    designs = [uniform(8, 2, seed) for seed in range(6)]
    powers = 1, 2, 3, 10, 20, 50, 100
    worst = [max(np.sum(pdist(x) ** -p) ** (1 / p) for p in powers) for x in designs]
    assert metrics.morris_mitchell(designs) == np.argsort(worst).tolist()


def test_discrepancies_have_their_closed_forms_at_the_centre():
    centre = np.full((1, 3), 0.5)
    assert metrics.discrepancy(centre) ** 2 == pytest.approx((13 / 12) ** 3 - 1)
    assert metrics.discrepancy(centre, "wrap_around") ** 2 == pytest.approx(1.5**3 - (4 / 3) ** 3)
    l2_star = 3.0**-3 - 2 * (3 / 8) ** 3 + 0.5**3
    assert metrics.discrepancy(centre, "l2_star") ** 2 == pytest.approx(l2_star)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("decimals", [1, 9])
def test_star_discrepancy_against_brute_force(d, decimals):
    for seed in range(5):
        x = uniform(7, d, seed).round(decimals)
        worst = 0
        for corner in itertools.product(*np.vstack([x, np.ones(d)]).T):
            inside, within = np.all(x < corner, axis=1).mean(), np.all(x <= corner, axis=1).mean()
            worst = max(worst, np.prod(corner) - inside, within - np.prod(corner))
        assert metrics.discrepancy(x, "star") == pytest.approx(worst)


@pytest.mark.parametrize(("n", "coverage", "t"), [(16, 0.0625, 3), (256, 0.316406, 6)])
def test_dalbeys_tensor_product_columns(n, coverage, t):
    x = FullFactorial(4).random(n)
    assert metrics.coverage(x) == pytest.approx(coverage, rel=1e-5)
    assert metrics.correlation_condition(x) == pytest.approx(1)
    assert metrics.net_t_value(x) == t


def test_dalbeys_binning_table_for_a_grid():
    x = FullFactorial(2).random(16)
    assert metrics.binning_nonoptimality(x, 1) == (2, 4, 1)
    assert metrics.binning_nonoptimality(x, 2) == (0, 1, 0)


@pytest.mark.parametrize(("n", "d"), [(16, 2), (32, 2), (64, 1), (20, 3), (8, 70), (2, 3)])
def test_binning_against_brute_force(n, d):
    for x in uniform(n, d), qmc.Halton(d, rng=0).random(n), qmc.LatinHypercube(d, rng=1).random(n):
        depth = next(k for k in itertools.count(1) if 2 ** (k * d) >= n)
        s = max(cell_counts(x, 2**depth))
        g = next(
            g
            for g in range(1, depth + 1)
            if set(cell_counts(x, 2 ** (depth - g))) == {n / 2 ** ((depth - g) * d)}
        )
        g = 0 if g == s == 1 else g
        assert metrics.binning_nonoptimality(x) == (g, s, g > 0)


def test_binning_counts_the_share_of_subspaces():
    x = PartiallyStratified([2, 2], rng=0).random(256)
    assert metrics.binning_nonoptimality(x, 2).f == pytest.approx(4 / 6)


def test_condition_number_of_two_inputs():
    x = uniform(20, 2)
    r = abs(np.corrcoef(x.T)[0, 1])
    assert metrics.correlation_condition(x) == pytest.approx((1 + r) / (1 - r))


def test_t_values_of_known_nets():
    assert metrics.net_t_value(qmc.Sobol(2, rng=0).random(256)) == 0
    assert metrics.net_t_value(qmc.Sobol(3, scramble=False).random(256)) == 1
    faure = np.vstack([np.zeros(3), Faure(3, scramble=False).random(242)])
    assert metrics.net_t_value(faure, base=3) == 0
    assert metrics.net_t_value(np.full((8, 2), 0.1)) == 3


def test_the_spectrum_shows_sobols_regularity():
    def spike(x):
        spectrum = metrics.z_spectrum(x)[1:]
        return spectrum.max() / np.median(spectrum)

    irregular = max(spike(uniform(256, 4)), spike(BOSLHS(4, rng=0).random(256)))
    assert spike(qmc.Sobol(4, scramble=False).random(256)) > 3 * irregular
    assert metrics.z_spectrum(uniform(10, 70))[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("metric", "n", "d"),
    [
        (metrics.phi_p, 200_000, 2),
        (metrics.min_distance, 50_000, 40),
        (metrics.discrepancy, 200_000, 2),
        (lambda x: metrics.discrepancy(x, "star"), 100, 8),
        (lambda x: metrics.compare_distances(x, x), 20_000, 2),
        (lambda x: metrics.morris_mitchell([x, x]), 50_000, 2),
        (lambda x: metrics.binning_nonoptimality(x, 20), 64, 40),
        (metrics.coverage, 500, 12),
        (metrics.coverage, 3000, 900),
    ],
)
def test_costly_metrics_are_refused(metric, n, d):
    with pytest.raises(ValueError, match=f"too costly for {n:,} rows of {d} inputs: "):
        metric(uniform(n, d))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.phi_p([[0.5]]), "at least 2 rows"),
        (lambda: metrics.phi_p([0.1, 0.5]), "shape"),
        (lambda: metrics.min_distance([[0.1], [np.nan]]), "finite"),
        (lambda: metrics.discrepancy([[1.5]]), "unit cube"),
        (lambda: metrics.net_t_value(uniform(12, 2)), "8 or 16"),
    ],
)
def test_bad_designs_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
