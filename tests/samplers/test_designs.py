import itertools

import numpy as np
import pytest
from samplers.properties import cell_counts, is_latin, is_open, phi
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import qmc

from prefect_uq import samplers as s

SEQUENCES = {
    "grouped": lambda rng: s.GroupedLHS(3, group_size=5, optimization="maximin", rng=rng),
    "boslhs": lambda rng: s.BOSLHS(3, rng=rng),
    "random": lambda rng: s.MonteCarlo(3, rng=rng),
    "sobol": lambda rng: s.Sobol(3, rng=rng),
    "halton": lambda rng: s.Halton(3, rng=rng),
    "leaped": lambda rng: s.Halton(3, leap=409, rng=rng),
    "faure": lambda rng: s.Faure(3, rng=rng),
    "van_der_corput": lambda rng: s.VanDerCorput(base=3, rng=rng),
    "additive": lambda rng: s.AdditiveRecurrence(3, rng=rng),
}
BATCHES = {
    "lhs": lambda rng: s.LatinHypercube(3, rng=rng),
    "improved": lambda rng: s.ImprovedLHS(3, rng=rng),
    "voronoi": lambda rng: s.VoronoiLHS(3, rng=rng),
    "array": lambda rng: s.OrthogonalArray(3, rng=rng),
    "stratified": lambda rng: s.PartiallyStratified([2, 1], rng=rng),
}


@pytest.mark.parametrize("name", SEQUENCES | BATCHES)
def test_engines_follow_scipys_protocol(name):
    make = (SEQUENCES | BATCHES)[name]
    engine = make(0)
    assert isinstance(engine, qmc.QMCEngine)
    assert engine.random(0).shape == (0, engine.d)
    first, second = engine.random(16), engine.random(16)
    assert first.shape == (16, engine.d) and is_open(first) and engine.num_generated == 32
    assert not np.isin(second, first).any()
    assert np.array_equal(engine.reset().random(16), first)
    assert np.array_equal(make(0).fast_forward(16).random(16), second)
    assert not np.array_equal(make(1).random(16), first)
    assert is_open(make(np.random.default_rng(0)).random(16))
    with pytest.raises(ValueError, match="whole number"):
        engine.random(-1)
    with pytest.raises(ValueError, match="at most"):
        engine.random(10**12)


@pytest.mark.parametrize("name", SEQUENCES)
def test_sequences_continue_however_the_calls_divide_them(name):
    engine = SEQUENCES[name](0)
    pieces = []
    for n in 1, 6, 30, 3:
        piece = engine.random(n)
        pieces.append(piece.copy())
        piece[:] = 0
    assert np.array_equal(np.vstack(pieces), SEQUENCES[name](0).random(40))


@pytest.mark.parametrize("n", [1, 2, 7, 20])
@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("symmetric", [False, True])
def test_latin_hypercubes(n, centered, symmetric):
    x = s.LatinHypercube(3, centered=centered, symmetric=symmetric, rng=0).random(n)
    assert is_latin(x)
    if n > 1:
        assert np.allclose(x * n % 1, 0.5) == centered
    if n > 2:
        assert (cdist(x, 1 - x).min(axis=1).max() < 1e-12) == symmetric


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("n", [1, 2, 13, 64])
def test_constructions_are_latin_and_spread_out(d, n):
    plain = [qmc.LatinHypercube(d, rng=seed).random(n) for seed in range(9)]
    for engine in s.ImprovedLHS(d, rng=0), s.VoronoiLHS(d, rng=0), s.PropagatedLHS(d):
        x = engine.random(n)
        assert x.shape == (n, d) and is_latin(x)
        if d > 1 and n == 64:
            assert phi(x) < np.median([phi(other) for other in plain])


def test_propagation_puts_one_copy_in_each_block():
    assert cell_counts(s.PropagatedLHS(3).random(27), 3) == [1] * 27


def test_full_factorial_is_the_grid_of_cell_centres():
    x = s.FullFactorial(2, levels=[2, 3]).random(6)
    assert np.allclose(x, list(itertools.product([1 / 4, 3 / 4], [1 / 6, 1 / 2, 5 / 6])))
    assert cell_counts(s.FullFactorial(3).random(125), 5) == [1] * 125


@pytest.mark.parametrize("latinized", [False, True])
@pytest.mark.parametrize(
    ("subspaces", "parts", "n"),
    [
        ([4, 1, 1], [[0, 1, 2, 3], [4], [5]], 625),
        ([3], [[0, 1, 2]], 27),
        ([[4, 0], [1, 3, 2]], [[4, 0], [1, 3, 2]], 64),
    ],
)
def test_every_subspace_is_stratified(subspaces, parts, n, latinized):
    x = s.PartiallyStratified(subspaces, latinized=latinized, rng=1).random(n)
    for part in parts:
        assert cell_counts(x[:, part], round(n ** (1 / len(part)))) == [1] * n
    assert is_latin(x) == latinized


@pytest.mark.parametrize(
    ("size", "latinized", "rosenbrock", "schwefel"),
    [(1, False, 6.756, 245.9), (4, False, 4.588, 983.7), (4, True, 3.813, 236.2)],
)
def test_shields_and_zhang_table_3(size, latinized, rosenbrock, schwefel):
    engine = s.PartiallyStratified([size] * (100 // size), latinized=latinized, rng=0)
    means = []
    for _ in range(120):
        x = engine.random(625)
        valley = 100 * (x[:, :-1] ** 2 - x[:, 1:]) ** 2 + (x[:, :-1] - 1) ** 2
        means.append([valley.sum() / 625, np.sum(np.cumsum(ndtri(x) + 1, axis=1) ** 2) / 625])
    assert np.mean(means, axis=0) == pytest.approx([2013, 343_400], rel=1e-3)
    # Three standard errors of a deviation from 120 repeats.
    assert np.std(means, axis=0) == pytest.approx([rosenbrock, schwefel], rel=0.2)


@pytest.mark.parametrize("latinized", [False, True])
@pytest.mark.parametrize(
    ("q", "strength"), [(2, 2), (3, 2), (4, 2), (8, 2), (9, 2), (16, 2), (2, 3), (4, 3), (5, 4)]
)
def test_orthogonal_arrays_have_their_strength(q, strength, latinized):
    n = q**strength
    x = s.OrthogonalArray(q + 1, strength=strength, latinized=latinized, rng=0).random(n)
    for columns in itertools.combinations(range(q + 1), strength):
        assert cell_counts(x[:, columns], q) == [1] * n
    assert is_latin(x) or not latinized


def is_binning_optimal(x):
    n, d = x.shape
    return all(
        set(cell_counts(x, 2**depth)) == {max(n >> depth * d, 1)}
        for depth in range(1, n.bit_length() // d + 2)
    )


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("d", [1, 2, 3, 4, 5, 8, 16])
def test_boslhs_at_every_doubling(d, pairs):
    x = s.BOSLHS(d, subspace_filling=pairs, rng=d).random(1024)
    assert np.array_equal(x[::2], 1 - x[1::2])
    for n in 2 ** np.arange(1, 11):
        assert is_latin(x[:n])
        if d % 2 == 0 or not pairs:
            assert is_binning_optimal(x[:n])
        if pairs:
            assert all(is_binning_optimal(x[:n, k : k + 2]) for k in range(0, d, 2))


@pytest.mark.parametrize(("pairs", "published"), [(False, 0.0191), (True, 0.0160)])
def test_boslhs_has_the_published_discrepancy(pairs, published):
    designs = [s.BOSLHS(4, subspace_filling=pairs, rng=seed).random(256) for seed in range(10)]
    assert np.mean([qmc.discrepancy(x) ** 0.5 for x in designs]) < 1.1 * published


def test_unscrambled_sequences_match_scipy_and_the_lectures():
    halton = qmc.Halton(4, scramble=False).random(600)
    assert np.allclose(s.Halton(4, scramble=False).random(599), halton[1:])
    assert np.allclose(s.Halton(4, scramble=False, leap=11).random(54), halton[11::11])
    sobol = qmc.Sobol(4, scramble=False).random(64)
    assert np.array_equal(s.Sobol(4, scramble=False).random(63), sobol[1:])
    fifths = s.VanDerCorput(base=5, scramble=False).random(7).ravel()
    assert np.allclose(25 * fifths, [5, 10, 15, 20, 1, 6, 11])
    steps = np.diff(s.AdditiveRecurrence(3, rng=0).random(9), axis=0) % 1
    assert np.allclose(steps, np.sqrt([2, 3, 5]) % 1)


@pytest.mark.parametrize(("d", "base", "m"), [(2, 2, 6), (3, 3, 4), (4, 5, 3)])
def test_faure_has_one_point_in_every_elementary_box(d, base, m):
    x = s.Faure(d, rng=0).random(base**m)
    for split in itertools.product(range(m + 1), repeat=d):
        if sum(split) == m:
            assert cell_counts(x, base ** np.array(split)) == [1] * base**m


def test_scrambling_keeps_leaped_halton_stratified():
    x = s.Halton(2, leap=7, rng=0).random(72)
    assert cell_counts(x, np.array([8, 9])) == [1] * 72


@pytest.mark.parametrize("seed", range(4))
def test_subsets_against_brute_force(seed):
    x = np.random.default_rng(seed).random((14, 2))

    def fill(rows):
        return cdist(x, x[list(rows)]).min(axis=1).max()

    greedy, exchanged = s.greedy_subset(x, 4, rng=seed), s.exchange_subset(x, 4, rng=seed)
    best = min(map(fill, itertools.combinations(range(14), 4)))
    assert best <= fill(exchanged) <= fill(greedy) <= 2 * best
    for leaver, entrant in np.ndindex(4, 14):
        assert fill([*np.delete(exchanged, leaver), entrant]) >= fill(exchanged) - 1e-12


@pytest.mark.parametrize("choose", [s.greedy_subset, s.exchange_subset])
def test_subsets_never_choose_a_row_twice(choose):
    assert sorted(choose(np.zeros((5, 2)), 5, rng=0)) == [0, 1, 2, 3, 4]
