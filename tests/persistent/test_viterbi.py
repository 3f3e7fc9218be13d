from itertools import combinations, pairwise

import numpy as np
import pytest

from nisme_jax.persistent.viterbi import best_path


@pytest.mark.parametrize("guard", [0, 3, 8])
@pytest.mark.parametrize("seed", range(5))
def test_the_path_is_the_best_of_all_sets_of_windows_that_lie_a_guard_apart(seed, guard):
    random = np.random.default_rng(seed)
    stop = np.sort(random.integers(12, 60, 11))
    first, gains = stop - random.integers(1, 12, 11), random.uniform(-2, 6, 11)
    sets = (list(some) for count in range(12) for some in combinations(range(11), count))
    allowed = (s for s in sets if all(stop[a] + guard <= first[b] for a, b in pairwise(s)))
    assert best_path(first, stop, gains, guard).tolist() == max(
        allowed, key=lambda s: gains[s].sum()
    )


def test_windows_that_gain_nothing_make_no_path():
    assert not best_path(np.array([0, 20]), np.array([5, 30]), np.array([-1.0, 0.0]), 8).size
