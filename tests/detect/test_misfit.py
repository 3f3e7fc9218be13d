from itertools import product

import numpy as np
import pytest

from nisme_jax.detect.misfit import alarmed, excursions
from nisme_jax.model.learnt import Learnt


@pytest.mark.parametrize("seed", range(10))
def test_the_path_is_the_best_of_all_that_pay_for_both_edges(seed):
    z = np.random.default_rng(seed).uniform(-3, 6, 10)
    paths = np.array(list(product((0, 1), repeat=len(z))))
    changes = np.abs(np.diff(paths, prepend=0, append=0)).sum(1)
    best = paths[(paths @ (z - 1.5) - 1.7 * changes).argmax()]
    assert alarmed(z, Learnt(0, 1, 1.5, 1.7)).tolist() == best.tolist()


def test_excursions_are_the_largest_sums_between_the_cusums_zeros():
    assert excursions(np.array([-1, 2, -1, 3, -9, 1, 1, -1])) == [(4, 1, 4), (2, 5, 7)]
    assert excursions(-np.ones(3)) == []
