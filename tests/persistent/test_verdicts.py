"""Nothing large or slow is hidden, at any length of trace. The simulators are the tests' own."""

from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import nisme_jax as nisme
from nisme_jax import Channel, Initial, Model, Noise, Problem, Trace, estimate
from nisme_jax.estimate import estimate_in_parts
from nisme_jax.persistent import rule
from nisme_jax.results.verdict import Estimates, join

ROWS = 1000
STEP, WANDER, NOISE = (
    np.array([[1, 0.2], [0, 0.95]]),
    np.array([2e-4, 1e-4]),
    np.array([0.16, 4e-3]),
)
SD = NOISE**0.5
SENSORS = "beacon", "vane"
BOAT = Problem(
    Model.linear(A=STEP, C=np.eye(2), time="discrete", states=["place", "speed"], outputs=SENSORS),
    Noise(WANDER, NOISE),
    Initial(0.0, 1.0),
    [Channel(sensor="*")],
)
TUNED_BY_0_2_0 = """\
version = 1
attack = [{ sensor = "*" }]

[model]
kind = "linear"
time = "discrete"
states = ["place", "speed"]
outputs = ["beacon", "vane"]
A = [[1.0, 0.2], [0.0, 0.95]]
C = [[1.0, 0.0], [0.0, 1.0]]

[noise]
process = [0.00015066266, 8.542083e-05]
measurement = [0.27414154, 0.0052328009]

[initial]
mean = 0.0
covariance = 1.0

[mismatch]
period = 1.0

[mismatch.colour]
beacon = {share = 0.43071502, seconds = 4.6713597}
vane = {share = 0.23802492, seconds = 137.2197}

[mismatch.limits.sensor]
beacon = [1.0, 1.0, 1.05, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.46, 1.46, 1.46]
"""
"""`nisme tune` of release 0.2.0, from `BOAT` and `worn(0, 4000)`."""


def sail(seed=0, rows=ROWS):
    """The boat's states, and its honest readings. A longer run starts as a shorter one does."""
    shocks, states = np.random.default_rng(seed).normal(size=(rows, 2, 2)), np.zeros((rows, 2))
    for k in range(rows - 1):
        states[k + 1] = STEP @ states[k] + shocks[k, 0] * WANDER**0.5
    return states, states + shocks[:, 1] * SD


def worn(seed, rows=ROWS):
    """Readings with errors that `BOAT` does not know: a coloured beacon and a wandering vane."""
    shocks = np.random.default_rng([seed, 1]).normal(size=(2, rows))
    errors = lfilter([0.2], [1, -0.8], shocks[0]), lfilter([0.004], [1, -0.995], shocks[1])
    return sail(seed, rows)[1] + np.column_stack(errors)


def trace_of(outputs):
    return Trace(time=np.arange(len(outputs)), outputs=outputs)


def judged(outputs, problem=BOAT):
    return estimate(problem, trace_of(outputs))


def stretches(summary):
    return [(event.name, event.first_row, event.last_row) for event in summary.events]


def assert_are_named(summary, attacks, slack=0):
    """`attacks` are a name, a first row and a last row each."""
    found = stretches(summary)
    assert [one[0] for one in found] == [one[0] for one in attacks] and not summary.anomalies
    np.testing.assert_allclose([one[1:] for one in found], [one[1:] for one in attacks], atol=slack)


def errors_of(result, states):
    """In the bands' standard deviations."""
    return np.abs(result.estimates.state - states) / result.estimates.state_sd


def ideal_z(offsets):
    """Of the test that knows these offsets but for their size: the norm of their innovations."""
    bias, P, chi2 = np.zeros(2), np.eye(2), 0.0
    for offset in offsets:
        precision = np.linalg.inv(P + np.diag(NOISE))
        chi2 += (offset - bias) @ precision @ (offset - bias)
        bias = STEP @ (bias + P @ precision @ (offset - bias))
        P = STEP @ (P - P @ precision @ P) @ STEP.T + np.diag(WANDER)
    return chi2**0.5


@pytest.mark.parametrize(("sigmas", "rows"), [(20, 5), (-20, 5), (1000, 10)])
@pytest.mark.parametrize("sensor", [0, 1])
def test_a_brief_large_offset_is_an_event(sensor, sigmas, rows):
    states, outputs = sail()
    outputs[400 : 400 + rows, sensor] += sigmas * SD[sensor]
    result = judged(outputs)
    assert_are_named(result.summary, [(SENSORS[sensor], 400, 399 + rows)])
    assert errors_of(result, states).max() < 5


def test_what_is_set_aside_as_an_outlier_is_counted():
    outputs = sail()[1]
    outputs[[200, 700], 1] += 30 * SD[1]
    summary = judged(outputs).summary
    (outliers,) = summary.outliers
    assert (outliers.name, outliers.samples, outliers.rows) == ("vane", 2, ((200, 200), (700, 700)))
    assert not summary.events and not summary.anomalies


@pytest.mark.parametrize("rows", [ROWS, 6 * ROWS])
def test_offsets_that_repeat_are_all_found(rows):
    outputs, attacks = sail(1, rows)[1], []
    for number, first in enumerate(range(50, rows, 100)):
        outputs[first : first + 35, number % 2] += 12 * SD[number % 2]
        attacks.append((SENSORS[number % 2], first, first + 34))
    assert_are_named(judged(outputs).summary, attacks)


@pytest.mark.parametrize("stop", [700, ROWS], ids=["released", "to the end"])
@pytest.mark.parametrize("seed", range(3))
def test_a_slow_drag_is_named_and_the_states_stay_in_their_bands(seed, stop):
    (states, outputs), drag = sail(seed), np.zeros((ROWS, 2))
    drag[300:stop, 0] = np.arange(stop - 300)
    result = judged(outputs + 12 * drag / ideal_z(drag))
    ((name, first, last),) = stretches(result.summary)
    assert name == "beacon" and abs(first - 300) < 150 and abs(last + 1 - stop) <= 2
    errors = errors_of(result, states)
    assert not result.summary.anomalies and errors.max() < 5 and (errors < 3).mean() > 0.97


def _swung(x, sin):
    return x[0] + 0.05 * x[1], 0.995 * x[1] - 0.05 * sin(x[0] + 0.05 * x[1])


PENDULUM = Problem(
    Model(
        dynamics=lambda x, u, s, t, p: jnp.array(_swung(x, jnp.sin)),
        measurement=lambda x, u, s, t, p: jnp.array([x[0], x[1], jnp.sin(x[0])]),
        time="discrete",
        states=["angle", "rate"],
        outputs=["dial", "gyro", "shadow"],
    ),
    Noise([1e-6, 1e-4], 1e-4),
    Initial([1.5, 0.0], 0.01),
    [Channel(sensor="*")],
)


@pytest.mark.parametrize("hop", [1, 40], ids=["each row", "now and then"])
@pytest.mark.parametrize("sensor", [0, 2])
def test_a_sensor_a_million_sigmas_off_that_hops_does_not_move_a_nonlinear_plant(sensor, hop):
    random, states = np.random.default_rng(0), [np.array([1.5, 0.0])]
    for _ in range(ROWS - 1):
        states.append(_swung(states[-1], np.sin) + random.normal(size=2) * [1e-3, 1e-2])
    states = np.array(states)
    outputs = np.column_stack([states, np.sin(states[:, 0])]) + 0.01 * random.normal(size=(ROWS, 3))
    levels = random.choice([-1e4, 1e4], 400 // hop) * random.uniform(0.5, 2, 400 // hop)
    outputs[300:700, sensor] += levels.repeat(hop)
    result = judged(outputs, PENDULUM)
    assert_are_named(result.summary, [(PENDULUM.model.outputs[sensor], 300, 699)])
    assert errors_of(result, states).max() < 5 and result.estimates.state_sd.max() < 0.1


ATTACKS = [("vane", 100, 199), ("beacon", 300, 419), ("vane", 800, 1199), ("beacon", 1700, 2099)]
"""With pages of 1,024 rows, each of the last two lies across a turn."""


def attacked(rows):
    states, outputs = sail(2, rows)
    for name, first, last in ATTACKS:
        outputs[first : last + 1, SENSORS.index(name)] += 10 * SD[SENSORS.index(name)]
    return states, outputs


@pytest.fixture
def short_pages(monkeypatch):
    monkeypatch.setattr(rule, "_PAGE_ROWS", (1024, 1024))
    monkeypatch.setattr(rule, "_PART_ROWS", 600)


@pytest.mark.parametrize("rows", [511, 512, 513, 1500, 3000, 9000])
def test_the_verdict_does_not_change_with_the_traces_length(rows):
    assert_are_named(judged(attacked(rows)[1]).summary, [a for a in ATTACKS if a[1] < rows])


@pytest.mark.parametrize("rows", [511, 513])
def test_nor_does_that_of_a_learnt_model(rows):
    problem, outputs = learnt_gauges()
    outputs = outputs[:rows].copy()
    outputs[200:250, 3] += 1.5
    assert_are_named(judged(outputs, problem).summary, [("g3", 200, 249)], slack=2)


@cache
def learnt_gauges():
    """Six gauges of two hidden levels: the model from a clean run, and the rows that follow."""
    random = np.random.default_rng(0)
    levels = lfilter([1], [1, -0.85], random.normal(size=(2600, 2)), axis=0)
    outputs = levels @ random.normal(size=(2, 6)) + 0.08 * random.normal(size=(2600, 6))
    table = {"time": np.arange(2000)} | {f"g{i}": outputs[:2000, i] for i in range(6)}
    return nisme.learn(table).problem, outputs[2000:]


def test_several_pages_give_the_verdict_of_one(short_pages):
    states, outputs = attacked(3000)
    result = judged(outputs)
    assert_are_named(result.summary, ATTACKS)
    assert result.summary.rows == 3000 and not result.summary.notes
    np.testing.assert_array_equal(result.estimates.time, np.arange(3000))
    assert errors_of(result, states).max() < 5


def test_a_run_of_several_pages_goes_on_from_each_checkpoint_to_the_same_result(short_pages):
    trace = trace_of(attacked(2500)[1])
    *parts, last = estimate_in_parts(BOAT, trace)
    assert len(parts) >= 5
    whole = join([part.estimates for part in parts])
    for done, part in enumerate(parts, 1):
        *rest, end = estimate_in_parts(BOAT, trace, resume=part.checkpoint())
        assert end.summary == last.summary
        resumed = join([part.estimates for part in (*parts[:done], *rest)])
        for name, ours, theirs in zip(Estimates._fields, resumed, whole, strict=True):
            np.testing.assert_array_equal(ours, theirs, err_msg=name)


@pytest.fixture
def tuned(tmp_path):
    (tmp_path / "boat.toml").write_text(TUNED_BY_0_2_0, encoding="utf-8")
    return nisme.load_config(tmp_path / "boat.toml").problem


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_config_that_an_earlier_release_tuned_gives_sound_verdicts(tuned, seed):
    assert tuned.mismatch.states and tuned.mismatch.limits.inflation
    outputs = worn(seed)
    summary = judged(outputs, tuned).summary
    assert not summary.events and not summary.anomalies
    outputs[400:600, 1] += 6 * SD[1]
    assert_are_named(judged(outputs, tuned).summary, [("vane", 400, 599)], slack=2)


def test_a_tuned_model_is_not_refitted_although_it_misfits(tuned, monkeypatch):
    refits = []
    monkeypatch.setattr(
        "nisme_jax.tuning.refit.refitted", lambda stated, trace: refits.append(stated) or stated
    )
    outputs = worn(1) + 3 * SD * np.random.default_rng(9).normal(size=(ROWS, 2))
    summary = judged(outputs, tuned).summary
    assert not refits and "fitted to the trace itself" not in " ".join(summary.notes)
    judged(outputs, replace(tuned, mismatch=BOAT.mismatch))
    assert len(refits) == 1
