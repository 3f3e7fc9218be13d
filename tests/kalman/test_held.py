"""A large plant's held gains, against each row's own."""

import numpy as np
import pytest

from tests.kalman.systems import ring_pass


@pytest.mark.parametrize(("missing", "sigmas"), [(0.0, 1e-5), (0.03, 0.1)])
def test_held_gains_give_the_same_states_and_scores(missing, sigmas):
    nominal, fresh = ring_pass(missing), ring_pass(missing, hold=False)
    held = np.concatenate([block for block in nominal.blocks if len(block) > 1])
    assert nominal.is_held and len(held) > len(nominal) / 2 and not fresh.is_held
    assert nominal.present[held].all() == (missing == 0)
    found, exact = nominal.smoothed, fresh.smoothed
    state_error = (nominal.state - fresh.state) / np.sqrt(exact.variance)
    sd_error = np.sqrt(found.variance / exact.variance) - 1
    shows = exact.information > 0
    score_error = (found.score - exact.score)[shows] / np.sqrt(exact.information[shows])
    for error in (state_error, sd_error, score_error):
        assert np.sqrt(np.mean(error**2)) < sigmas
    np.testing.assert_array_equal(nominal.present, fresh.present)
    assert not found.information[:, : nominal.present.shape[1]][~nominal.present].any()


def test_held_gains_know_what_a_gap_hides():
    found, exact = ring_pass(0.03).smoothed, ring_pass(0.03, hold=False).smoothed
    assert (found.information <= 3 * exact.information + 1e-9).all()
