"""Whole fits. They share one shape, so that each loss is compiled once."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

import nisme_jax as nisme
from nisme_jax import Noise, Signal, TuneSettings

ROWS = 3000
C = np.array([[1.0], [1.0], [0.5]])
MODEL = nisme.Model.linear(
    A=[[0.9]], C=C, states=["x"], outputs=["y1", "y2", "y3"], time="discrete"
)
TRUE = nisme.Problem(
    MODEL, Noise(0.04, [0.04, 0.09, 0.01]), nisme.Initial(0.0, 1.0), [nisme.Channel(sensor="y1")]
)
TRUTH = np.array([0.9, 0.04, 0.04, 0.09, 0.01])
SETTINGS = TuneSettings(process="diagonal", measurement="diagonal", params=["A"])


def simulated(size=0.0):
    attacks = {"y1": Signal(size=size, start=1000, end=2000)} if size else {}
    return nisme.simulate(TRUE, nisme.Scenario(rows=ROWS, attacks=attacks), seed=1)


def fit(trace, q=100.0, r=100.0, truths=None, **settings):
    noise = Noise(TRUE.noise.process * q, TRUE.noise.measurement * r)
    model = replace(MODEL, params=MODEL.params | {"A": [[0.5]]})
    start = replace(TRUE, model=model, noise=noise)
    return nisme.tune(start, trace, settings=replace(SETTINGS, **settings), truths=truths)


def found(tuned):
    return np.concatenate([tuned.problem.model.params["A"][0], *tuned.problem.noise])


def textbook_loss(values, outputs):
    """The negative log-likelihood of a scalar Kalman filter that takes one sensor at a time."""
    (a, q, *r), mean, variance, total = values.tolist(), 0.0, 1.0, 0.0
    for row in outputs[1:].tolist():
        mean, variance = a * mean, a * a * variance + q
        for y, c, noise in zip(row, C[:, 0].tolist(), r, strict=True):
            error, spread = y - c * mean, c * c * variance + noise
            total += (error**2 / spread + np.log(2 * np.pi * spread)) / 2
            mean, variance = mean + variance * c * error / spread, variance * noise / spread
    return total


def test_a_clean_trace_gives_the_maximum_likelihood():
    trace = simulated()[0]
    tuned = fit(trace)
    assert tuned.used[0].all() and tuned.converged and not tuned.notes
    assert -tuned.log_likelihood[1] == pytest.approx(textbook_loss(found(tuned), trace.outputs))
    best = minimize(
        lambda logs: textbook_loss(np.exp(logs), trace.outputs),
        np.log(TRUTH),
        method="SLSQP",
        bounds=np.log(TRUTH)[:, None] + [-0.3, 0.3],
        tol=1e-3,
    )
    assert -tuned.log_likelihood[1] < best.fun + 0.01
    assert tuned.held_out[1] > tuned.held_out[0] + 1000 and tuned.held_out_steps == 599
    assert tuned.innovations.size == pytest.approx(1, abs=0.02) and not tuned.innovations.coloured
    for value, true in zip(tuned.values, np.roll(TRUTH, -1), strict=True):
        assert value.identified
        assert abs(value.value - true) < 3.5 * value.standard_error < 0.35 * true
    assert "noise.measurement[y2]" in tuned.to_text() and "are white" in tuned.to_text()


@pytest.mark.parametrize(
    ("size", "process", "measurement"), [(0.4, 100, 0.01), (1.0, 0.01, 0.01), (500.0, 0.01, 100)]
)
def test_attacks_do_not_inflate_the_noise(size, process, measurement):
    tuned = fit(simulated(size)[0], process, measurement)
    assert found(tuned) == pytest.approx(TRUTH, rel=0.2)
    assert not tuned.used[0][1020:1980].any() and tuned.used[0].mean() > 0.6
    assert "set aside" in tuned.notes[0]


def test_the_attack_free_loss_takes_every_row():
    tuned = fit(simulated(1.0)[0], loss="attack_free", mismatch=False)
    assert tuned.used[0].all() and found(tuned)[2] > 4 * TRUTH[2]
    assert "y1" in tuned.innovations.coloured


@pytest.mark.parametrize("size", [0.6, 50.0])
def test_the_bank_explains_attacks_and_uses_every_row(size):
    tuned = fit(simulated(size)[0], 0.01, 0.01, loss="bank")
    assert tuned.used[0].all() and tuned.loss == "bank"
    assert found(tuned) == pytest.approx(TRUTH, rel=0.2)


def test_a_truth_gives_the_supervised_loss():
    trace, truth = simulated(2.0)
    tuned = fit(trace, truths=truth)
    assert tuned.loss == "supervised" and tuned.held_out[1] > tuned.held_out[0]
    for value, true in zip(tuned.values, np.roll(TRUTH, -1), strict=True):
        assert abs(value.value - true) < 3.5 * value.standard_error < true


def test_a_sensor_that_never_changes_keeps_its_variance():
    trace = simulated()[0].window(0, 500)
    trace.outputs[:, 1] = 0.0
    tuned = fit(trace)
    assert tuned.problem.noise.measurement[1] == pytest.approx(9.0)
    assert any("do not identify noise.measurement[y2]" in note for note in tuned.notes)


def test_a_variance_that_is_zero_in_truth_is_not_identified():
    exact = replace(TRUE, noise=Noise(0.04, [0.04, 0.09, 1e-12]))
    trace = nisme.simulate(exact, nisme.Scenario(rows=ROWS))[0]
    tuned = fit(trace)
    assert [v.name for v in tuned.values if not v.identified] == ["noise.measurement[y3]"]
    assert found(tuned)[:4] == pytest.approx(TRUTH[:4], rel=0.2)


def test_one_process_variance_is_split_only_when_it_cannot_work():
    """A position and a velocity, whose true variances are ten orders of magnitude apart."""
    model = nisme.Model.linear(
        A=[[1, 1e-3], [0, 1]], C=[[1, 0]], states=["q", "v"], outputs=["q"], time="discrete"
    )
    for process, split in (([1e-12, 1e-2], True), ([1e-2, 1e-2], False)):
        true = nisme.Problem(model, Noise(process, 1e-10), nisme.Initial(0.0, 1e-6))
        trace = nisme.simulate(true, nisme.Scenario(rows=500))[0]
        tuned = nisme.tune(replace(true, noise=Noise(1.0, 1.0)), trace)
        assert any("its own variance. To keep" in note for note in tuned.notes) == split
        assert tuned.problem.noise.process[1] == pytest.approx(1e-2, rel=0.2)


def test_an_unfinished_fit_says_so():
    tuned = fit(simulated()[0], 1e4, 1e-4, max_iterations=1, holdout=0.0)
    assert not tuned.converged and tuned.held_out is None
    assert any("tune.max_iterations" in note for note in tuned.notes)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "supervised"}, "Give a truth"),
        ({"loss": "bnak"}, "Did you mean 'bank'"),
        ({"params": ["a"]}, "Did you mean 'A'"),
        ({"measurement": ["z*"]}, "nothing matches 'z"),
        ({"measurement": ["y*", "y2"]}, "'y2' is in two groups"),
        ({"process": "fixed", "measurement": "fixed", "params": []}, "Nothing is free"),
        ({"holdout": 0.9}, "tune.holdout"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(nisme.InputError, match=message):
        fit(simulated()[0], **settings)
