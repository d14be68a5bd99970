import numpy as np

from prefect_uq.samplers.shared_draws import SharedDraws


def test_a_draw_is_made_once_and_leaves_the_generator_as_it_would():
    shared, calls = SharedDraws(max_bytes=48), []

    def drawn(seed, shift=0.0):
        rng, given = np.random.default_rng(seed), np.full(3, shift)
        found = shared.get(lambda: calls.append(seed) or given + rng.random(3), "key", given, rng)
        assert [*found, rng.random()] == [*np.random.default_rng(seed).random(4) + np.r_[given, 0]]
        found[:] = 0
        return len(calls)

    # There is room for two draws, so the first has been dropped by the end.
    assert [drawn(0), drawn(0), drawn(1), drawn(0, 1.0), drawn(1), drawn(0)] == [1, 1, 2, 3, 3, 4]
