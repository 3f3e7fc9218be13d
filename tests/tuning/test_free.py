"""What is free, and that covariances stay positive wherever θ goes."""

import numpy as np
import pytest

from nisme_jax import Initial, Model, Noise, Problem, Trace, TuneSettings
from nisme_jax.tuning.free import Free

RANDOM = np.random.default_rng(0)
OUTPUTS = RANDOM.normal(size=(200, 3))


def free_of(Q=1.0, R=1.0, outputs=OUTPUTS, **settings):
    model = Model(
        dynamics=None,
        measurement=None,
        time="discrete",
        states=["p", "q", "r"],
        outputs=["angle_1", "angle_2", "speed[1]"],
        params={"mass": 2, "drag": {"rates": [-1.0, 0.0, 3.0]}, "offset": 0.0, "name": "rig"},
    )
    problem = Problem(model, Noise(Q, R), Initial(0.0, 1.0))
    return Free(problem, TuneSettings(**settings), [Trace(time=np.arange(200), outputs=outputs)])


def test_what_is_free_follows_the_given_form():
    assert free_of(2.0, [1.0, 2.0, 3.0]).labels == [
        "noise.process",
        *(f"noise.measurement[{name}]" for name in ("angle_1", "angle_2", "speed[1]")),
    ]
    assert len(free_of(np.eye(3)).labels) == 6 + 1


def test_a_group_shares_one_value_and_the_rest_stay():
    grouped = free_of(0.0, [1.0, 4.0, 7.0], measurement=["angle_*"])
    assert grouped.checked(np.log([3.0])).noise.measurement == pytest.approx([6, 6, 7])


def test_full_matrices_stay_positive_and_zeros_stay_zero():
    singular = np.array([[1.0, 0, 1], [0, 0, 0], [1, 0, 1]])
    free = free_of(singular, np.diag([1e-9, 1.0, 1e9]))
    start = free.checked(np.zeros(9)).noise
    assert start.process == pytest.approx(singular, abs=2e-3)
    for theta in 8 * RANDOM.normal(size=(20, 9)):
        process, measurement = free.checked(theta).noise  # Problem refuses an indefinite matrix.
        assert not process[1].any() and (np.diag(measurement) > 0).all()


def test_parameters_keep_their_signs_and_their_zeros():
    free = free_of(0.0, params=["mass", "drag.rates", "offset"])
    params = free.checked(np.array([0, 1, -1, 1, -1.0])).model.params
    assert params["mass"] == pytest.approx(2 * np.e)
    assert params["drag"]["rates"] == pytest.approx([-1 / np.e, 0, 3 * np.e])
    assert params["offset"] < 0 and params["name"] == "rig"
    assert free.problem.model.params["drag"]["rates"][0] == -1


def test_a_variance_stays_above_its_sensor_s_rounding():
    ramp = 0.1 * np.arange(200) + 1e-4 * OUTPUTS[:, 1]
    outputs = np.column_stack([0.5 * OUTPUTS[:, 0].round(), ramp, OUTPUTS[:, 2]])
    least = free_of(0.0, [1.0, 2.0, 3.0], outputs).checked(np.full(3, -40.0)).noise.measurement
    assert least == pytest.approx([0.5**2 / 12, 0, 0], abs=1e-12)
