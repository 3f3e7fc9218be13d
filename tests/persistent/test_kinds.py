"""Each event's kind, on a cart from a simulator apart from the product's."""

from dataclasses import replace

import numpy as np
import pytest

from nisme_jax import Channel, Initial, Model, Noise, Problem, Trace, estimate

ROWS, ON = 900, slice(500, 750)
COMMAND = 1 + np.sin(np.arange(ROWS) / 17) + np.sin(np.arange(ROWS) / 43)
PROBLEM = Problem(
    Model.linear(
        A=[[0.9]],
        B=[[0.1]],
        C=[[1.0]] * 3,
        time="discrete",
        states=["speed"],
        inputs=["drive"],
        outputs=["a", "b", "c"],
    ),
    Noise(1e-5, 4e-4),
    Initial(0.0, 1.0),
    [Channel(sensor="*"), Channel(actuator="drive")],
)


def recorded(applied=COMMAND):
    random, speed = np.random.default_rng(0), np.zeros(ROWS)
    for k in range(ROWS - 1):
        speed[k + 1] = 0.9 * speed[k] + 0.1 * applied[k] + 1e-5**0.5 * random.normal()
    outputs = speed[:, None] + 0.02 * random.normal(size=(ROWS, 3))
    return Trace(time=np.arange(ROWS) / 10, inputs=COMMAND[:, None], outputs=outputs)


SHAPES = {
    "offset": lambda y: y[ON] + 0.2,
    "ramp": lambda y: y[ON] + np.linspace(0, 0.4, 250),
    "gain": lambda y: 1.2 * y[ON],
    "delay": lambda y: y[ON.start - 7 : ON.stop - 7],
    "frozen": lambda y: y[ON.start - 1],
    "noise": lambda y: y[ON] + 0.2 * np.random.default_rng(1).normal(size=250),
    "replay": lambda y: y[120:370],
    "other": lambda y: y[ON] + 0.3 + 0.25 * np.sin(np.arange(250) / 5),
}


def main_event(trace):
    return max(estimate(PROBLEM, trace).summary.events, key=lambda e: e.last_row - e.first_row)


@pytest.mark.parametrize("kind", SHAPES)
def test_on_a_sensor(kind):
    trace = recorded()
    trace.outputs[ON, 1] = SHAPES[kind](trace.outputs[:, 1])
    event = main_event(trace)
    assert (event.name, event.kind) == ("b", kind)
    assert event.replay_of == (pytest.approx(event.start - 38) if kind == "replay" else None)


@pytest.mark.parametrize("kind", ["offset", "gain", "frozen", "delay"])
def test_on_an_actuator(kind):
    applied = COMMAND.copy()
    applied[ON] = SHAPES[kind](COMMAND)
    event = main_event(recorded(applied))
    assert (event.name, event.kind) == ("drive", kind)


def test_a_replay_with_fresh_noise_on_a_slow_sensor():
    trace = recorded()
    noise = 0.02 * np.random.default_rng(2).normal(size=250)
    trace.outputs[ON, 1] = SHAPES["replay"](trace.outputs[:, 1]) + noise
    outputs = np.where((np.arange(ROWS) % 2 > 0)[:, None] & [False, True, False], np.nan, 1)
    event = main_event(replace(trace, outputs=trace.outputs * outputs))
    assert event.kind == "replay" and event.replay_of == pytest.approx(event.start - 38, abs=0.5)
