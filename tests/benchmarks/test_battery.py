"""The battery's simulator against textbook filters, its attacks, and its scores."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import chi2

from benchmarks.battery import ATTACKS, FLAWS, GROUPS, PLANTS, make_run, score, tuning_run
from benchmarks.battery.attacks import ACCEPTED, KINDS
from benchmarks.battery.parts import PARTS
from benchmarks.battery.runs import LARGEST_SIZE, flaw_of
from benchmarks.battery.scores import failure
from benchmarks.battery.simulator import ROWS, Attack, Flaw, draw_drive, simulate
from benchmarks.battery.trials import Settings, trials_of


def jacobian(function, x):
    steps = 1e-6 * np.eye(len(x))
    return np.array([np.subtract(function(x + d), function(x - d)) / 2e-6 for d in steps]).T


def predict(plant, x, u):
    """The mean, the transition and the process noise; by Van Loan's method in continuous time."""

    def f(state):
        return np.array(plant.dynamics(np, state, u, plant.params))

    n, A, Q = len(x), jacobian(f, x), np.diag(np.square(plant.process_sd))
    if plant.time == "discrete":
        return f(x), A, Q
    blocks = expm(plant.dt * np.block([[-A, Q], [np.zeros((n, n)), A.T]]))
    F = blocks[n:, n:].T
    mean = solve_ivp(lambda t, state: f(state), (0, plant.dt), x, rtol=1e-7, first_step=plant.dt)
    return mean.y[:, -1], F, F @ blocks[:n, n:]


def innovations(plant, trace):
    """An extended Kalman filter's, each over its standard deviation."""
    x, P = np.array(plant.start, float), np.diag(np.square(plant.start_sd))
    C, found = jacobian(plant.measurement, x), np.full(trace.outputs.shape, np.nan)
    for row, (y, u) in enumerate(zip(trace.outputs, trace.inputs, strict=True)):
        for k in np.flatnonzero(~np.isnan(y)):
            e, s = y[k] - C[k] @ x, C[k] @ P @ C[k] + plant.sensor_sd[k] ** 2
            K = P @ C[k] / s
            x, P, found[row, k] = x + K * e, P - s * np.outer(K, K), e / np.sqrt(s)
        x, F, Q = predict(plant, x, u)
        P = F @ P @ F.T + Q
    return found


@pytest.mark.parametrize("name", PLANTS)
def test_an_exact_models_innovations_are_white_and_of_unit_size(name):
    z = innovations(PLANTS[name], make_run(name, "clean").trace)
    for column in z.T:
        column = column[~np.isnan(column)]
        error = 4 / np.sqrt(len(column))
        assert abs(column.mean()) < error
        assert abs(column.var() - 1) < np.sqrt(2) * error
        assert abs(np.mean(column[1:] * column[:-1])) < error


def test_process_noise_passes_through_the_dynamics():
    plant = PLANTS["servo"]
    run = make_run("servo", "clean")
    x = np.column_stack([run.truth[f"state.{name}"] for name in plant.states])
    steps = [predict(plant, *row) for row in zip(x[:-1], run.trace.inputs, strict=False)]
    noise = x[1:] - [mean for mean, _, _ in steps]
    white = np.linalg.solve(np.linalg.cholesky(steps[0][2]), noise.T)
    np.testing.assert_allclose(np.cov(white), np.eye(3), atol=0.15)


@pytest.mark.parametrize("name", PLANTS)
def test_the_problem_has_the_simulators_equations(name):
    plant = PLANTS[name]
    model, x = plant.problem.model, np.add(plant.start, plant.start_sd)
    u = np.array([0.3 * low + 0.7 * high for low, high in plant.inputs.values()])
    ours = plant.dynamics(np, x, u, plant.params), plant.measurement(x)
    for function, expected in zip((model.dynamics, model.measurement), ours, strict=True):
        np.testing.assert_allclose(function(x, u, (), 0, model.params), expected, 1e-3, 1e-6)


@pytest.mark.parametrize("attack", ATTACKS)
def test_attacks_land_where_the_truth_says(attack):
    plant, run = PLANTS["rooms"], make_run("rooms", attack)
    assert len(run.events) == {"clean": 0, "pair": 2, "staggered": 2}.get(attack, 1)
    for event in run.events:
        rows = np.flatnonzero(run.truth[f"active.{event.name}"])
        assert rows.tolist() == list(range(event.first_row, event.last_row + 1))
        assert 200 <= len(rows) <= 450
        assert ACCEPTED[0] <= event.size <= LARGEST_SIZE
    added = np.column_stack([run.truth[f"attack.{c.name}"] for c in run.problem.channels])
    active = np.column_stack([run.truth[f"active.{c.name}"] for c in run.problem.channels])
    assert not added[active == 0].any()
    outputs, inputs = run.trace.outputs - added[:, :3], run.trace.inputs + added[:, 3:]
    x = np.column_stack([run.truth[f"state.{name}"] for name in plant.states])
    stepped = np.array(plant.dynamics(np, x.T, inputs.T, plant.params)).T
    np.testing.assert_allclose(np.std(outputs - x[:, :3], 0), plant.sensor_sd, rtol=0.1)
    left = np.sqrt(np.mean((x[1:] - stepped[:-1]) ** 2, 0))
    np.testing.assert_allclose(left, plant.process_sd, rtol=0.1)


def test_a_frozen_sensor_repeats_its_last_sample_and_a_replay_an_earlier_stretch():
    def readings(attack):
        run = make_run("rooms", attack)
        [event] = run.events
        y = run.trace.outputs[:, run.problem.model.outputs.index(event.name)]
        return y[: event.first_row], y[event.first_row : event.last_row + 1]

    before, during = readings("frozen")
    assert (during == before[-1]).all()
    before, during = readings("replayed")
    assert during.tobytes() in before.tobytes()


def test_the_controller_sees_the_attacked_sensor():
    plant = PLANTS["rooms"]
    drive = draw_drive(plant, Flaw(), np.random.default_rng(0))
    warmer = Attack("t_west", range(300, 600), lambda honest, row: honest[row] + 1)
    clean, attacked = (simulate(plant, Flaw(), drive, attacks) for attacks in ([], [warmer]))
    moved = attacked.states[:, 0] - clean.states[:, 0]
    assert not moved[:301].any()
    assert (moved[350:600] < -0.3).all()


def test_a_slow_sensor_has_no_sample_between_its_rows():
    sampled = ~np.isnan(make_run("reactor", "clean").trace.outputs)
    assert sampled[:, :3].all()
    assert np.flatnonzero(sampled[:, 3]).tolist() == list(range(0, ROWS, 4))


def test_a_seed_repeats_a_run_and_tuning_has_its_own():
    first, again, other = (make_run("rooms", "clean", "bias", seed) for seed in (0, 0, 1))
    assert (first.trace.outputs == again.trace.outputs).all()
    for run in (other, tuning_run("rooms", "bias")):
        assert (first.trace.outputs != run.trace.outputs).all()


def sensor_errors(run):
    x = np.column_stack([run.truth[f"state.{name}"] for name in ("west", "hall", "east")])
    return (run.trace.outputs - x) / PLANTS["rooms"].sensor_sd


def test_the_tuning_run_has_the_judged_runs_bias():
    for run in (make_run("rooms", "clean", "bias", 3), tuning_run("rooms", "bias")):
        np.testing.assert_allclose(
            sensor_errors(run).mean(0), flaw_of("rooms", "bias").bias, 0, 0.1
        )


def test_flaws_of_the_sensors_noise():
    def errors(flaw):
        return sensor_errors(make_run("rooms", "clean", flaw))

    assert errors("noise_up").var() == pytest.approx(3, rel=0.1)
    assert errors("noise_down").var() == pytest.approx(1 / 3, rel=0.1)
    assert errors("quantised").var() == pytest.approx(1 + 3**2 / 12, rel=0.1)
    assert (np.abs(errors("tails")) > 4).sum() > 8
    coloured = errors("colour")
    assert np.mean(coloured[1:] * coloured[:-1]) / coloured.var() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("flaw", ["exact", "params_2", "params_10", "lag", "disturbance"])
def test_flaws_of_the_dynamics_fail_the_box_pierce_test(flaw):
    z = innovations(PLANTS["rooms"], make_run("rooms", "clean", flaw).trace)
    statistic = ROWS * sum(np.mean(z[k:] * z[:-k], 0) ** 2 for k in range(1, 21)) / z.var(0) ** 2
    assert (statistic.max() > chi2.isf(1e-3, 20)) == (flaw != "exact")


def result_of(run, events=(), anomalies=None):
    """States are exact on the first 900 rows. An event is a name, two rows and a probability."""
    names = [channel.name for channel in run.problem.channels]
    active = np.zeros((ROWS, len(names)), bool)
    summary = SimpleNamespace(events=[])
    for name, first, last, p in events:
        active[first : last + 1, names.index(name)] = True
        summary.events += [
            SimpleNamespace(name=name, first_row=first, last_row=last, probability=p, kind="other")
        ]
    if anomalies is not None:
        summary.anomalies = anomalies
    state = np.column_stack([run.truth[f"state.{name}"] for name in run.problem.model.states])
    state[900:] += 3
    zeros = np.zeros(active.shape)
    estimates = SimpleNamespace(
        active=active, state=state, state_sd=np.ones(state.shape), attack=zeros, attack_sd=zeros
    )
    return SimpleNamespace(summary=summary, estimates=estimates)


def test_scores_and_tables_on_known_answers():
    run = make_run("rooms", "offset")
    [true] = run.events
    late = (true.name, true.first_row + 12, true.last_row, 0.995)
    good = score(run, result_of(run, [late]))
    assert (good["exact"], good["coverage"], good["attacks"]) == (0.99, 0.75, [0.995])
    assert not good["wrong"]
    accusing = score(run, result_of(run, [late, (true.name, 0, 11, 0.95)]))
    assert (accusing["exact"], accusing["false_events"], accusing["wrong"]) == (0.98, 1, True)
    silent = score(run, result_of(run))
    assert (silent["attacks"], silent["wrong"]) == ([None], True)
    failed = failure(run, ValueError())
    assert failed.keys() - good.keys() == {"error"}

    about = {"condition": "tuned", "plant": "rooms", "attack": "offset", "flaw": "bias"}
    records = [about | scores for scores in (good, accusing, silent, failed)]
    records.append(records[0] | {"plant": "crane"})
    [table] = PARTS["tuned"](records).values()
    totals = [(row["Plants"], row["Wrong runs, %"]) for row in table if row["Flaw"] == "all"]
    assert totals == [("development", 75), ("held-out", 0)]
    [[row, *_]] = PARTS["calibration"](records).values()
    assert (row["Events at 0.99"], row["True at 0.99, %"], row["Found at 0.99, %"]) == (2, 100, 50)
    assert (row["Events at 0.9"], row["True at 0.9, %"]) == (3, pytest.approx(200 / 3))


def test_an_anomaly_counts_if_it_overlaps_the_unlisted_attack():
    run = make_run("rooms", "offset").unlisted()
    [true] = run.events
    assert true.name not in [channel.name for channel in run.problem.channels]

    def verdict(row, *suspects):
        anomaly = SimpleNamespace(first_row=0, last_row=row, suspects=suspects)
        scores = score(run, result_of(run, anomalies=[anomaly]))
        return scores["anomaly"], scores["suspected"]

    assert verdict(true.first_row, true.name, "heater1") == (True, True)
    assert verdict(true.first_row, "heater1", true.name) == (True, False)
    assert verdict(true.first_row - 1, true.name) == (False, False)


def test_each_plant_meets_every_attack_on_flawed_models():
    settings = Settings(list(PLANTS), ["tuned"], [0], [f for f in FLAWS if f != "exact"])
    for plant in (*GROUPS["development"], *GROUPS["held-out"]):
        assert {trial.attack for trial in trials_of(settings, plant)} == set(ATTACKS)
    unlisted = trials_of(replace(settings, conditions=["unlisted"], attacks=ATTACKS), "tank")
    assert [trial.attack for trial in unlisted] == list(KINDS)
