"""The persistent rule, on simulated attacks."""

import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import cases, trials
from nisme_jax import (
    Channel,
    Initial,
    Model,
    Noise,
    Options,
    Problem,
    Scenario,
    Signal,
    estimate,
    simulate,
)
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import Nominal
from nisme_jax.model.problem import target_names


def table(truth, kind, names):
    return np.column_stack([truth[f"{kind}.{name}"] for name in names])


def run(problem, scenario, seed=0):
    """The result, its share of exact rows, and its states' errors in standard deviations."""
    trace, truth = simulate(problem, scenario, seed)
    result = estimate(problem, trace)
    estimates = result.estimates
    exact = (estimates.active == table(truth, "active", target_names(problem))).all(1).mean()
    errors = (estimates.state - table(truth, "state", problem.model.states)) / estimates.state_sd
    return result, exact, np.abs(errors)


def stretches(result):
    return [(event.name, event.first_row, event.last_row) for event in result.summary.events]


def test_attacks_of_three_sigma_on_random_plants():
    covered = []
    for seed in range(4):
        case = trials.random_plant(seed)
        result, exact, errors = run(case.problem, case.scenario, seed)
        assert exact >= 0.97 and len(result.summary.events) == 4
        assert min(event.probability for event in result.summary.events) > 0.99
        covered.append((errors < 1.96).mean())
    assert 0.92 <= min(covered) <= max(covered) <= 0.98


def test_the_verdict_does_not_depend_on_units():
    case = trials.random_plant(3)
    trace = case.simulate()[0]
    before, after = (
        estimate(case.problem, trace),
        estimate(*trials.in_other_units(case.problem, trace)),
    )
    assert stretches(before) == stretches(after)
    np.testing.assert_allclose(
        after.estimates.attack[:, 0], 1000 * before.estimates.attack[:, 0], rtol=1e-4
    )


@pytest.mark.parametrize("names", [["y1"], ["u"], ["y1", "y2", "u"]])
@pytest.mark.parametrize("shape", ["constant", "random", "square"])
def test_a_huge_or_fast_attack_stays_out_of_the_state(names, shape):
    case = cases.small(900)
    attacks = {n: Signal(shape=shape, size=1e3, omega=0.1, start=300, end=600) for n in names}
    _, exact, errors = run(case.problem, replace(case.scenario, attacks=attacks))
    assert exact > 0.99 and errors.max() < 5


def test_heavy_tails_raise_no_event():
    case = cases.small(3000)
    result, _, errors = run(case.problem, replace(case.scenario, attacks={}, tails=2.5))
    assert not result.summary.events and errors.max() < 6


def test_a_wrong_start_or_wrong_noise_is_named_and_not_passed_off_as_an_attack():
    case = cases.small(600)
    problem, trace = case.problem, case.with_scenario(attacks={}).simulate()[0]
    summary = estimate(replace(problem, initial=Initial(30.0, 1e-2)), trace).summary
    assert not summary.events and "initial.mean" in " ".join(summary.notes)
    for factor, words in ((1e-2, "too low|No mode fits"), (1e2, "far smaller")):
        noise = Noise(*(factor * variances for variances in problem.noise))
        summary = estimate(replace(problem, noise=noise), trace).summary
        assert re.search(words, " ".join(summary.notes))


def cart(outputs=("position", "speed"), channels=None, noise=(0.25, 0.01)):
    model = Model.linear(
        A=[[0, 1], [0, 0]],
        B=[[0], [1]],
        C=np.eye(2)[: len(outputs)],
        time="continuous",
        states=["position", "speed"],
        inputs=["force"],
        outputs=outputs,
    )
    channels = channels or [Channel(sensor=name) for name in outputs]
    return Problem(model, Noise([0, 1e-2], noise), Initial(0.0, 1.0), channels)


@pytest.mark.parametrize(
    "attacks",
    [
        {"position": Signal(shape="ramp", size=5, start=100, end=200)},
        {
            "position": [
                Signal(shape="ramp", size=100, start=100, end=200),
                Signal(size=100, start=200),
            ]
        },
        {"speed": Signal(size=0.3, start=100, end=120)},
    ],
)
def test_a_drift_does_not_drag_the_state(attacks):
    result, exact, errors = run(cart(), Scenario(rows=3000, dt=0.1, attacks=attacks), seed=1)
    assert [event.name for event in result.summary.events] == list(attacks)
    assert exact > 0.98 and errors.max() < 5


def test_a_force_is_seen_through_position_alone():
    problem = cart(["position"], [Channel(actuator="force")], 1e-6)
    problem = replace(problem, model=replace(problem.model, integrator="euler"))
    attacks = {"force": Signal(size=3, start=20, end=40)}
    result, _, _ = run(problem, Scenario(rows=600, dt=0.1, attacks=attacks))
    assert stretches(result) == [("force", 200, 399)]
    assert result.summary.events[0].size == pytest.approx(3, abs=0.1)


def test_two_sensors_that_disagree_are_both_suspects():
    model = Model.linear(A=[[1]], C=[[1], [1]], time="discrete", states=["x"], outputs=["a", "b"])
    channels = [Channel(sensor="a"), Channel(sensor="b")]
    problem = Problem(model, Noise(1e4, 1.0), Initial(0.0, 1e4), channels)
    scenario = Scenario(rows=600, attacks={"a": Signal(size=6, start=200, end=400)})
    summary = run(problem, scenario)[0].summary
    (event,) = summary.events
    assert {event.name, *event.alternatives} == {"a", "b"} and event.probability < 0.8
    assert "another explanation" in " ".join(summary.notes)


def test_with_no_attack_the_states_are_the_least_squares_solution():
    case = cases.small(30)
    problem, trace = case.problem, case.with_scenario(attacks={}).simulate(2)[0]
    A, B, C = (problem.model.params[key] for key in "ABC")
    q, r = problem.noise.process[:, None] ** -0.5, problem.noise.measurement[:, None] ** -0.5
    later, earlier = np.eye(31)[1:], np.eye(31)[:-1]
    design = [
        np.eye(4, 124),
        np.kron(later, q * np.eye(4)) - np.kron(earlier, q * A),
        np.kron(later, r * C),
    ]
    wanted = [
        np.zeros(4),
        (trace.inputs[:-1] @ (q * B).T).ravel(),
        (trace.outputs[1:] * r.T).ravel(),
    ]
    covariance = np.linalg.inv(np.vstack(design).T @ np.vstack(design))
    mean = covariance @ np.vstack(design).T @ np.concatenate(wanted)
    estimates = estimate(problem, trace).estimates
    np.testing.assert_allclose(estimates.state.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(estimates.state_sd.ravel(), covariance.diagonal() ** 0.5, rtol=1e-7)


def test_a_very_wide_start_is_never_reported_as_too_certain():
    problem = replace(cart(["position"], noise=1e-6), initial=Initial(0.0, 1e6))
    result, _, errors = run(problem, Scenario(rows=50, dt=0.1, initial_state=[300, -50]))
    assert (result.estimates.state_sd[0] >= result.estimates.state_sd[25]).all()
    assert errors.max() < 5


def test_listed_modes_and_max_attacked_bound_the_verdict():
    case = cases.small(400)
    attacks = {name: Signal(size=2, start=100, end=300) for name in ("y1", "y2")}
    trace = case.with_scenario(attacks=attacks).simulate()[0]
    assert estimate(case.problem, trace, Options(max_attacked=1)).estimates.active.sum(1).max() == 1
    assert stretches(estimate(case.problem, trace, Options(modes=[["y2"]]))) == [("y2", 100, 299)]


def test_held_gains_and_a_reduced_bias_agree_with_the_whole_plant(monkeypatch):
    case = cases.ring(18, 3, 400).with_scenario(missing=0.002)
    trace = case.simulate()[0]
    assert Nominal(case.problem, trace).run().is_held
    held, exact, errors = run(case.problem, case.scenario)
    monkeypatch.setattr(SETTINGS, "rank", 36)
    whole = estimate(case.problem, trace, Options(gains="exact"))
    assert exact > 0.99 and 0.92 < (errors < 1.96).mean() < 0.98
    assert stretches(held) == stretches(whole)
    got, want = held.estimates, whole.estimates
    assert np.quantile(np.abs(got.state - want.state)[1:] / want.state_sd[1:], 0.99) < 0.1
    assert np.quantile(np.abs(got.state_sd / want.state_sd - 1)[1:], 0.995) < 0.05
    assert (np.abs(got.attack - want.attack) <= 0.5 * want.attack_sd).all()


def test_many_large_pulses_are_not_taken_for_one_signal():
    case, spans = cases.small(1000), [(first, first + 60) for first in range(40, 1000, 120)]
    attacks = {"y1": [Signal(size=300, start=first, end=stop) for first, stop in spans]}
    result, _, _ = run(case.problem, replace(case.scenario, attacks=attacks))
    assert stretches(result) == [("y1", first, stop - 1) for first, stop in spans]
