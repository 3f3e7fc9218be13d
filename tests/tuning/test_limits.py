"""Limits on innocent residuals."""

import numpy as np
from scipy.signal import lfilter

import nisme_jax as nisme
from nisme_jax.model.precision import arithmetic
from nisme_jax.tuning.limits import with_limits

ROWS = 600
MODEL = nisme.Model.linear(
    A=[[0.9]], C=[[1.0], [1.0]], states=["x"], outputs=["a", "b"], time="discrete"
)
PROBLEM = nisme.Problem(MODEL, nisme.Noise(0.01, 1.0), nisme.Initial(0.0, 0.05))
BURST, EVERY = np.arange(ROWS) // 16 == 20, np.ones(ROWS, bool)


def factors(offset, used):
    random = np.random.default_rng(0)
    state = lfilter([0.1], [1, -0.9], random.normal(size=ROWS))
    outputs = state[:, None] + random.normal(size=(ROWS, 2)) + np.outer(BURST, [offset, 0])
    with arithmetic():
        limited = with_limits(PROBLEM, [nisme.Trace(time=np.arange(ROWS), outputs=outputs)], [used])
    return dict(limited.mismatch.limits.inflation)


def test_an_exact_model_gets_no_limits():
    assert not factors(0.0, EVERY)


def test_a_burst_raises_its_sensors_limit_most_on_its_own_time_scale():
    found = factors(3.0, EVERY)
    assert found["sensor.a"][4] > 2 * found["sensor.a"][0]
    assert max(found["sensor.a"]) > 2 * max(found.get("sensor.b", [1]))


def test_rows_that_are_set_aside_do_not_count():
    assert not factors(30.0, ~BURST)
