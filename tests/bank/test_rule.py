"""The paper's rule, from a trace to estimates."""

from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import cases, trials
from nisme_jax import (
    Channel,
    Initial,
    InputError,
    Model,
    Noise,
    Options,
    Problem,
    Scenario,
    Signal,
    Trace,
    estimate,
    load_config,
    simulate,
)

CONFIGS = Path(__file__).parents[2] / "configs"
CASE = cases.small(300)
SURE = Options(rule="paper", confidence=0.999999)


def run(options=SURE, **scenario):
    trace, truth = CASE.with_scenario(**scenario).simulate()
    return estimate(CASE.problem, trace, options), truth


def test_an_attack_stands_on_the_rows_from_which_it_acted():
    attacks = {"y1": Signal(size=9, start=50, end=100), "u": Signal(size=9, start=150, end=200)}
    result, truth = run(attacks=attacks)
    estimates = result.estimates
    for column, name, first in ((0, "y1", 50), (3, "u", 150)):
        assert np.flatnonzero(estimates.attack[:, column] > 4).tolist() == [
            *range(first, first + 50)
        ]
        rows = slice(first, first + 50)
        error = estimates.attack[rows, column] - truth[f"attack.{name}"][rows]
        assert 0.6 < np.std(error / estimates.attack_sd[rows, column]) < 1.4
    assert np.isnan(estimates.attack[-1, 3]) and estimates.attack[-1, 0] == 0
    assert result.to_frame()["attack.u"].null_count() == 1
    assert result.summary.health.fits


def test_an_attack_on_a_silent_sensor_is_unknown_and_its_event_goes_on():
    trace = CASE.with_scenario(attacks={"y1": Signal(size=9, start=50, end=100)}).simulate()[0]
    trace.outputs[70:75, 0] = np.nan
    result = estimate(CASE.problem, trace, SURE)
    assert np.isnan(result.estimates.attack[70:75, 0]).all()
    event = max(result.summary.events, key=lambda e: e.last_row - e.first_row)
    assert (event.name, event.first_row, event.last_row) == ("y1", 50, 99)
    assert event.size == pytest.approx(9, abs=0.1)


def test_an_attack_on_an_unlisted_sensor_is_reported_as_no_fit():
    trace = CASE.with_scenario(attacks={}).simulate()[0]
    trace.outputs[100:, 4:] += 5 * np.random.default_rng(0).normal(size=(201, 2))
    summary = estimate(CASE.problem, trace, SURE).summary
    assert not summary.health.fits
    assert "No mode fits" in " ".join(summary.notes)


def test_float32_gives_the_same_decisions():
    single, double = (run(replace(SURE, precision=p))[0].estimates for p in ("float32", "float64"))
    assert (single.active == double.active).all(1).mean() >= 0.99
    assert 0 < np.abs(single.state - double.state).max() < 1e-3


def handover(x, u, switches, t, params):
    """Two cells that grow slowly; the spare sensor moves from the first to the second."""
    return jnp.array([x[0], x[1], jnp.where(t < 100.5, x[0], x[1])])


def test_the_reduced_set_follows_a_model_that_varies_with_time():
    model = Model(
        dynamics=lambda x, u, s, t, p: 1.001 * x,
        measurement=handover,
        time="discrete",
        states=["a", "b"],
        outputs=["ya", "yb", "spare"],
    )
    channels = [Channel(sensor="ya"), Channel(sensor="yb")]
    problem = Problem(model, Noise(1e-2, 1e-2), Initial(0.0, 1e-2), channels)
    attacks = {"ya": Signal(size=3, start=20, end=80), "yb": Signal(size=3, start=170, end=230)}
    trace, truth = simulate(problem, Scenario(rows=251, attacks=attacks))
    result = estimate(problem, trace, replace(SURE, modes="reduced", reduce_every=50))
    assert [(e.name, e.first_row, e.last_row) for e in result.summary.events] == [
        ("ya", 20, 79),
        ("yb", 170, 229),
    ]
    states = np.column_stack([truth["state.a"], truth["state.b"]])
    assert np.abs((result.estimates.state - states) / result.estimates.state_sd).max() < 4.5
    assert result.estimates.state_sd.max() < 0.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": [0, 1, 1]}, "row 2: 1.0 is not later"),
        ({"inputs": [0, np.nan, 0]}, "row 1, column 'u'"),
        ({"outputs": np.zeros((3, 5))}, r"Make it \(3, 6\)"),
    ],
)
def test_bad_arrays_are_refused_with_the_place(change, message):
    arrays = {"time": [0, 1, 2], "inputs": [0, 0, 0], "outputs": np.zeros((3, 6)), **change}
    with pytest.raises(InputError, match=message):
        estimate(CASE.problem, Trace(**arrays), SURE)


def test_a_discrete_model_does_not_cross_lost_rows_silently():
    trace = CASE.simulate()[0]
    gapped = replace(trace, time=trace.time + 5 * (trace.time > 99))
    assert "before row 100" in estimate(CASE.problem, gapped, SURE).summary.notes[0]


def test_a_bank_too_large_is_refused_with_the_way_out():
    channels = [Channel(name=f"d{i}", H=np.eye(6)[i % 6]) for i in range(40)]
    with pytest.raises(InputError, match="max_attacked"):
        estimate(replace(CASE.problem, channels=channels), CASE.simulate()[0], SURE)


def test_the_spoofed_car(shared):
    config = load_config(CONFIGS / "car.toml", ["decision.rule=paper"])
    trace, truth = trials.recording(config, shared / "recordings/car/spoofed.csv")
    estimates = estimate(config.problem, trace, config.options).estimates
    attack = np.column_stack([truth[f"attack.{c.name}"] for c in config.problem.channels])
    sampled = ~np.isnan(trace.outputs)
    assert ((estimates.active == (attack != 0)) | ~sampled).all(1).mean() >= 0.97
    assert np.sqrt(np.mean((estimates.attack - attack)[sampled] ** 2)) <= 0.06
