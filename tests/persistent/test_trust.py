"""Verdicts that can be trusted, on data from simulators apart from the product's."""

from copy import deepcopy
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import nisme_jax as nisme
from benchmarks.battery import make_run, score, tuning_run
from nisme_jax import Channel, Initial, Model, Noise, Problem, Trace, estimate
from nisme_jax.estimate import estimate_in_parts
from nisme_jax.model.mismatch import ErrorState, Mismatch
from nisme_jax.model.precision import arithmetic
from nisme_jax.results.verdict import join
from nisme_jax.tuning.refit import refitted

ROWS = 1200
STEP, WANDER, NOISE = np.array([[1, 0.1], [0, 0.99]]), np.array([0.1, 1e-4]), np.array([0.25, 0.01])
CART = Problem(
    Model.linear(
        A=STEP, C=np.eye(2), time="discrete", states=["position", "speed"], outputs=["gps", "wheel"]
    ),
    Noise(WANDER, NOISE),
    Initial(0.0, 1.0),
    [Channel(sensor="gps"), Channel(sensor="wheel")],
)
ERRING = replace(CART, mismatch=Mismatch((ErrorState("bias", "wheel", 0.02, 1e4),)))


def drive(seed=0, start=0.0):
    """The cart's states, and its honest readings. Only the edges of an offset on `gps` show."""
    random, states = np.random.default_rng(seed), [np.array([start, 0.0])]
    for _ in range(ROWS - 1):
        states.append(STEP @ states[-1] + random.normal(size=2) * WANDER**0.5)
    return np.array(states), states + random.normal(size=(ROWS, 2)) * NOISE**0.5


def judged(outputs, problem=CART):
    return estimate(problem, Trace(time=np.arange(len(outputs)), outputs=outputs))


def stretches(findings):
    return [(one.name, one.first_row, one.last_row) for one in findings]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_offsets_of_which_only_the_edges_show_are_paired_rightly(seed):
    states, outputs = drive(seed)
    spans = [(100, 250, 8), (350, 500, -12), (600, 750, 12), (900, 1050, 30)]
    for first, stop, size in spans:
        outputs[first:stop, 0] += size
    result = judged(outputs)
    assert stretches(result.summary.events) == [("gps", a, b - 1) for a, b, _ in spans]
    errors = (result.estimates.state - states) / result.estimates.state_sd
    assert 0.88 < (np.abs(errors) < 1.96).mean() < 0.99 and not result.summary.anomalies
    assert not result.summary.notes


def test_a_slow_drag_that_is_released_does_not_accuse_the_recovered_sensor():
    states, outputs = drive()
    outputs[200:500, 0] += np.linspace(0, 15, 300)
    result = judged(outputs)
    ends = [one.last_row for one in (*result.summary.events, *result.summary.anomalies)]
    assert len(ends) == 1 and abs(ends[0] - 499) <= 1
    assert not result.estimates.active[500:].any()
    assert (np.abs(result.estimates.state - states) < 3 * result.estimates.state_sd)[
        520:
    ].mean() > 0.95


def test_a_jump_that_could_have_either_side_is_an_event_with_a_note_on_both():
    problem = replace(CART, initial=Initial(0.0, [1e6, 1.0]))
    states, outputs = drive()
    outputs[600:, 0] += 20
    result = judged(outputs, problem)
    ((name, first, last),) = stretches(result.summary.events)
    assert name == "gps" and 600 in (first, last + 1) and not result.summary.anomalies
    (note,) = (note for note in result.summary.notes if "which side" in note)
    assert "to 599" in note and "600 to 1199" in note
    assert (np.abs(result.estimates.state - states) < 3 * result.estimates.state_sd).mean() > 0.95


@pytest.mark.parametrize("covariance", [1.0, 0.0])
def test_a_wrong_start_is_no_attack(covariance):
    summary = judged(drive(start=30.0)[1], replace(CART, initial=Initial(0.0, covariance))).summary
    assert not summary.events and not summary.anomalies and "initial.mean" in summary.notes[0]


def test_an_early_outlier_is_no_wrong_start():
    outputs = drive()[1]
    outputs[5, 1] += 50
    summary = judged(outputs).summary
    assert not (summary.events or summary.anomalies or summary.notes)


def test_an_offset_throughout_may_be_calibration():
    outputs = drive()[1] + [0, 0.5]
    summary = judged(outputs).summary
    assert all(event.probability <= 0.5 for event in summary.events)
    assert "calibration" in " ".join(summary.notes)


def test_what_falls_below_min_size_is_listed_apart():
    problem = replace(CART, channels=[Channel(sensor="gps"), Channel(sensor="wheel", min_size=1.0)])
    outputs = drive()[1]
    outputs[200:400, 1] += 0.6
    outputs[700:900, 1] += 2.0
    result = judged(outputs, problem)
    assert stretches(result.summary.below_min_size) == [("wheel", 200, 399)]
    assert stretches(result.summary.events) == [("wheel", 700, 899)]
    assert result.estimates.active.sum() == 200


def test_a_freeze_within_an_offset_keeps_the_offset():
    outputs = drive()[1]
    outputs[100:500, 1] += 2.0
    outputs[300:330, 1] = outputs[299, 1]
    active = judged(outputs).estimates.active
    assert np.flatnonzero(active[:, 1]).tolist() == list(range(100, 500)) and not active[:, 0].any()


def test_a_plant_at_rest_is_not_frozen():
    quiet = replace(CART, noise=Noise([1e-8, 1e-8], NOISE))
    outputs = np.random.default_rng(0).normal(size=(ROWS, 2)) * NOISE**0.5
    outputs[400:800, 1] = 0.0
    summary = judged(outputs, quiet).summary
    assert not summary.events and not summary.anomalies


def test_a_model_that_is_undefined_where_the_plant_goes_is_refused():
    model = Model(
        dynamics=lambda x, u, s, t, p: x - 0.02 * jnp.sqrt(x),
        measurement=lambda x, u, s, t, p: x,
        time="discrete",
        states=["level"],
        outputs=["gauge"],
    )
    level = np.clip(1 - 0.01 * np.arange(300), 0, None) ** 2
    outputs = level + 0.02 * np.random.default_rng(0).normal(size=300)
    with pytest.raises(
        nisme.InputError, match=r"NaN or infinity .* first at time \d+\. Keep roots"
    ):
        judged(outputs[:, None], Problem(model, Noise(1e-5, 4e-4), Initial(1.0, 0.01)))


def test_a_run_goes_on_from_each_of_its_checkpoints_to_the_same_result(monkeypatch):
    monkeypatch.setattr("nisme_jax.persistent.rule._PART_ROWS", 500)
    outputs = drive()[1]
    outputs[100:300, 0] += 12
    outputs[600:900, 1] += np.sin(np.arange(300) / 20) + 1.5
    trace, saved, whole = Trace(time=np.arange(ROWS), outputs=outputs), [], []
    for part in estimate_in_parts(CART, trace):
        saved += [deepcopy(part.checkpoint())] if part.checkpoint else []
        whole.append(part)
    assert len(saved) > 1 and len(whole[-1].summary.events) == 2
    for done, arrays in enumerate(saved, 1):
        parts = [*whole[:done], *estimate_in_parts(CART, trace, resume=arrays)]
        assert parts[-1].summary == whole[-1].summary
        rows = [join([p.estimates for p in run if p.estimates]) for run in (parts, whole)]
        np.testing.assert_array_equal(rows[0].state_sd, rows[1].state_sd)


def test_a_drag_after_an_unknown_start_does_not_accuse_the_rows_before_it():
    outputs = drive()[1]
    outputs[500:800, 0] += np.linspace(0, 20, 300)
    result = judged(outputs, replace(ERRING, initial=Initial(0.0, [1e6, 1.0])))
    assert not result.estimates.active[:450].any() and not result.estimates.active[800:].any()
    ends = [one.last_row for one in (*result.summary.events, *result.summary.anomalies)]
    assert len(ends) == 1 and abs(ends[0] - 799) <= 1


def test_a_regime_in_which_the_model_errs_more_is_no_string_of_attacks():
    outputs = drive()[1]
    outputs[100:250, 1] += 1.0
    outputs[400:, 1] += lfilter([0.02], [1, -0.9], np.random.default_rng(1).normal(size=ROWS - 400))
    assert stretches(judged(outputs, ERRING).summary.events) == [("wheel", 100, 249)]


def test_added_noise_is_named_although_the_model_errs():
    outputs = drive()[1]
    outputs[400:800, 1] += np.random.default_rng(1).normal(size=400)
    ((name, first, last),) = stretches(judged(outputs, ERRING).summary.events)
    assert name == "wheel" and abs(first - 400) <= 3 and abs(last - 799) <= 3


def three_gauges(errors=(), rows=ROWS, **channel):
    """Of a level that is always 0."""
    model = Model.linear(A=[[0]], C=[[1]] * 3, time="discrete", states=["x"], outputs=list("abc"))
    channels = [Channel(sensor="a", **channel)]
    problem = Problem(model, Noise(1e-2, 1.0), Initial(0.0, 1e-2), channels, Mismatch(errors))
    return problem, np.random.default_rng(0).normal(size=(rows, 3))


def test_a_lasting_offset_that_is_weak_is_named_without_certainty():
    problem, outputs = three_gauges((ErrorState("bias", "b", 0.1, 1e4),), 4 * ROWS)
    outputs[400:800, 0] += 0.42
    summary = judged(outputs, problem).summary
    (event,) = summary.events
    assert not summary.anomalies and event.name == "a" and event.probability < 0.99
    assert abs(event.first_row - 400) < 60 and abs(event.last_row - 799) < 60


def test_noise_that_grows_on_one_sensor_is_neither_a_glitch_nor_a_rough_spell():
    problem, outputs = three_gauges((ErrorState("bias", "b", 0.1, 1e4),))
    outputs[400:800, 0] *= 5
    ((name, first, last),) = stretches(judged(outputs, problem).summary.events)
    assert name == "a" and abs(first - 400) <= 5 and abs(last - 799) <= 5


def test_a_large_signal_is_followed_through_its_faint_parts():
    problem, outputs = three_gauges((ErrorState("bias", "b", 0.1, 1e4),))
    outputs[300:900, 0] += 3 + 40 * np.exp(-(((np.arange(600) - 300) / 60) ** 2))
    ((name, first, last),) = stretches(judged(outputs, problem).summary.events)
    assert name == "a" and abs(first - 300) <= 3 and abs(last - 899) <= 3


def test_a_refit_lets_no_bias_wander_as_far_as_min_size():
    problem, outputs = three_gauges(min_size=0.3)
    outputs[:, 0] += 2 + 0.03 * np.random.default_rng(1).normal(size=ROWS).cumsum()
    with arithmetic():
        errors = refitted(problem, Trace(time=np.arange(ROWS), outputs=outputs)).mismatch.states
    (bias,) = (error for error in errors if (error.kind, error.name) == ("bias", "a"))
    assert bias.size > 1 and bias.size * (ROWS / bias.seconds) ** 0.5 < 0.101


# A slice of the battery. Its plants share compiled programs, so one serves for many runs.


@pytest.mark.parametrize(
    "attack", ["clean", "offset", "frozen", "replayed", "noisy", "weak", "pair", "staggered"]
)
def test_attacks_on_an_exact_model_are_named(attack):
    run = make_run("tank", attack, "exact", 0)
    found = score(run, estimate(run.problem, run.trace))
    assert found["exact"] > 0.97 and not found["false_events"] and not found["anomalies"]
    assert all(probability > 0.99 for probability in found["attacks"])
    assert 0.88 < found["coverage"] < 0.99


def test_health_is_judged_with_and_without_the_events():
    run = make_run("tank", "offset", "exact", 0)
    summary = estimate(run.problem, run.trace).summary
    assert summary.health.fits and summary.health.unexplained < 0.01
    assert summary.health_without_events.unexplained > 10 * summary.health.unexplained


@pytest.mark.parametrize("attack", ["offset", "actuator_offset"])
def test_an_unlisted_cause_is_an_anomaly_and_no_listed_channel_is_blamed(attack):
    run = make_run("tank", attack, "exact", 1).unlisted()
    found = score(run, estimate(run.problem, run.trace))
    assert found["suspected"] and not found["events"]


def test_a_worn_plant_accuses_nothing_untuned_and_is_judged_rightly_once_tuned():
    clean, attacked = (make_run("tank", attack, "params_2", 0) for attack in ("clean", "offset"))
    summary = estimate(clean.problem, clean.trace).summary
    assert not summary.events and "does not describe" in " ".join(summary.notes)

    tuned = nisme.tune(clean.problem, tuning_run("tank", "params_2").trace).problem
    assert tuned.mismatch.states and tuned.model.states == clean.problem.model.states
    for run in (clean, attacked):
        found = score(run, estimate(tuned, run.trace))
        assert found["exact"] > 0.99 and not found["false_events"] and not found["anomalies"]


def test_undeclared_held_samples_are_left_out_with_a_note():
    outputs = drive()[1]
    outputs[:, 0] = outputs[::10, 0].repeat(10)
    summary = judged(outputs).summary
    assert not summary.events and not summary.anomalies and "NAME.held" in summary.notes[0]


def test_a_pause_that_tuning_saw_is_no_freeze_but_a_far_longer_one_is():
    clean, outputs = drive(1)[1], drive(2)[1]
    clean[300:360, 0], outputs[100:200, 0] = clean[300, 0], outputs[100, 0]
    outputs[600:900, 0] = outputs[600, 0]
    tuned = nisme.tune(CART, Trace(time=np.arange(ROWS), outputs=clean))
    assert tuned.problem.mismatch.limits.pauses == (("gps", 59.0),) and "59 s" in tuned.notes[0]
    assert stretches(judged(outputs, tuned.problem).summary.events) == [("gps", 601, 899)]
