"""The accuracy benchmark's scores, on a case small enough to count."""

import numpy as np
import pytest

from benchmarks import scoring, trials
from nisme_jax.model.channels import Channel
from nisme_jax.model.noise import Initial, Noise
from nisme_jax.model.plant import Model
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace
from nisme_jax.results.verdict import Estimates

MODEL = Model.linear(
    A=[[0.5]],
    B=[[2.0]],
    C=[[1], [1]],
    time="discrete",
    states=["x"],
    inputs=["u"],
    outputs=["a", "b"],
)
PROBLEM = Problem(
    MODEL, Noise(1.0, 1.0), Initial(0.0, 1.0), [Channel(sensor="a"), Channel(actuator="u")]
)
TRUTH = {
    "attack.a": np.array([0, 2, 2, 2, 2, 0, 0, 0, 0, 0.0]),
    "attack.u": np.array([0, 0, 0, 0, 0, 0, 0, 0, 3, 0.0]),
    "state.x": np.ones(10),
}
ACTIVE = np.array([[0, 0, 1, 0, 1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 0, 1, 0, 0, 0]], bool).T


def trace(*gaps):
    outputs = np.zeros((10, 2))
    outputs[list(gaps), 0] = np.nan
    return Trace(time=0.5 * np.arange(10), inputs=np.arange(10), outputs=outputs)


def test_flicker_false_and_missed_events():
    assert scoring.detection(PROBLEM, trace(), ACTIVE, TRUTH) == (0.6, 3, 1, 1, 0.5)


def test_a_sensor_is_scored_only_where_it_has_a_sample():
    assert scoring.detection(PROBLEM, trace(1, 3), ACTIVE, TRUTH) == (0.8, 2, 1, 1, 0.0)


def test_an_alarm_need_not_name_the_channel():
    alarm = np.array([0, 1, 1, 1, 1, 0, 0, 0, 1, 1], bool)
    assert scoring.detection(PROBLEM, trace(), alarm, TRUTH) == (0.9, 2, 0, 0, 0.0)


def test_no_truth_means_no_attack():
    found = scoring.detection(PROBLEM, trace(), ACTIVE, {})
    assert found[:4] == (0.7, 3, 3, 0) and np.isnan(found.delay)


def test_errors_count_an_unknown_size_as_zero():
    attack, state, ones = 2.5 * ACTIVE, np.full((10, 1), 2.0), np.ones(10)
    attack[8, 1] = np.nan
    estimates = Estimates(ones, state, state, attack, 1.0 * ACTIVE, ACTIVE, ones, ones)
    got = scoring.errors(PROBLEM, trace(), estimates, TRUTH)
    assert got == pytest.approx(((17.5 / 5) ** 0.5, (23.75 / 20) ** 0.5, 0.4, 1.0, 1.0))
    assert scoring.errors(PROBLEM, trace(), estimates, TRUTH, ["u"]).attack_rms == 3


def test_a_withheld_input_becomes_the_attack():
    hidden, truth = trials.withheld(PROBLEM, trace(), "u")
    assert not hidden.inputs.any() and truth["attack.u"].tolist() == list(range(10))
