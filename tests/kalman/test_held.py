"""A large plant's held gains, against each row's own."""

import numpy as np
import pytest

from nisme_jax.kalman.smoother import smooth
from tests.kalman.systems import ring_pass


@pytest.mark.parametrize(("missing", "sigmas"), [(0.0, 1e-5), (0.03, 0.1)])
def test_held_gains_give_the_same_states_and_scores(missing, sigmas):
    nominal, fresh = ring_pass(missing), ring_pass(missing, hold=False)
    held = [block for block in map(nominal.block, nominal.indices()) if block.held]
    assert sum(len(block.gaps) for block in held) > nominal.total / 2
    assert any(block.gaps.any() for block in held) == (missing > 0)
    assert not any(fresh.block(index).held for index in fresh.indices())
    found, exact = smooth(nominal), smooth(fresh)
    state_error = (found.state - exact.state) / np.sqrt(exact.variance)
    sd_error = np.sqrt(found.variance / exact.variance) - 1
    shows = exact.information > 0
    score_error = (found.score - exact.score)[shows] / np.sqrt(exact.information[shows])
    for error in (state_error, sd_error, score_error):
        assert np.sqrt(np.mean(error**2)) < sigmas
    np.testing.assert_array_equal(nominal.dof, fresh.dof)
    assert not found.information[:, : nominal.ignored.shape[1]][nominal.ignored].any()


def test_held_gains_know_what_a_gap_hides():
    found, exact = smooth(ring_pass(0.03)), smooth(ring_pass(0.03, hold=False))
    assert (found.information <= 3 * exact.information + 1e-9).all()
