import json
from dataclasses import replace
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from nisme_jax.analysis import check
from nisme_jax.errors import InputError
from nisme_jax.model.mismatch import ErrorState, Limits, Mismatch
from nisme_jax.model.options import Options

Z = NormalDist().inv_cdf(0.9995)
A, G = np.array([[0.9, 0.3], [-0.2, 0.8]]), np.array([[1.0, 0, 0.5], [0.3, 0, 0]])
C, H = np.array([[1.0, 0], [0.5, 2], [0, 1]]), np.array([[0.0, 1, 0], [0, 0, 0], [0, 0, 2]])
Q, R = np.diag([0.02, 0.01]), np.array([[0.04, 0.01, 0], [0.01, 0.09, 0], [0, 0, 0.01]])


def test_the_rig_is_explained(plants):
    found = check(plants.rig("rk4"), dt=1e-3)
    data = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert [(m["attacked"], m["estimable"]) for m in data["modes"]] == [
        ([], True),
        (["command"], False),
    ]
    assert data["reduced_modes"] == [[]]
    assert data["smallest_attacks"]["command"]["one_row"] is None
    assert data["smallest_attacks"]["command"]["steady"] > 0
    text = " ".join(found.to_text().split())
    assert "rank condition" in text and "-0.9993" in text and "persistent rule" in text


@pytest.mark.parametrize(("sensors", "locatable"), [(1, 0), (2, 0), (3, 1), (4, 1), (5, 2)])
def test_fewer_than_half_of_an_integrators_sensors_can_be_located(plants, sensors, locatable):
    found = check(plants.car(sensors))
    assert (found.locatable, found.locatable_is_exact) == (locatable, True)
    assert [len(stealthy) for stealthy in found.stealthy_sets] == [sensors]


def test_a_state_that_is_never_seen_hides_no_attack(plants):
    H = [[1, 0], [0, 1]]
    problem = plants.linear([[1, 1], [0, 0.5]], np.zeros((2, 2)), [[0, 1], [0, 1]], H)
    found = check(problem)
    assert found.reduced_modes == [] and found.locatable == 2
    assert "Even with no attack" in found.notes[0]


def test_an_actuator_and_the_only_sensor_look_alike(plants):
    found = check(plants.linear([[0.5]], [[1, 0]], [[1]], [[0, 1]]))
    one, two, both = ("d1",), ("d2",), ("d1", "d2")
    assert found.indistinguishable == [(one, two), (one, both), (two, both)]
    assert found.locatable == 0 and "cancel each other" in found.modes[both]


def test_pairs_equal_the_ranks_of_long_responses(plants):
    """Two modes are alike if their impulse responses span the same, up to a bounded delay."""
    random, rows = np.random.default_rng(3), 12
    for _ in range(10):
        shapes = ((3, 3), (3, 4), (3, 3), (3, 4))
        a, g, c, h = (random.integers(-1, 2, s) * (random.random(s) < 0.45) for s in shapes)
        pulses = [h] + [c @ np.linalg.matrix_power(a, k) @ g for k in range(rows)]

        def rank(mode, pulses=pulses):
            cut = [pulse[:, [int(name[1]) - 1 for name in mode]] for pulse in pulses]
            whole = sum(np.kron(np.eye(rows, k=-k), cut[k]) for k in range(rows))
            ranks = [np.linalg.matrix_rank(part) if mode else 0 for part in (whole, whole[:-3])]
            return ranks[0] - ranks[1]

        found = check(plants.linear(a, g, c, h))
        modes = list(found.modes)
        ranks = {frozenset(mode): rank(mode) for mode in modes}
        expected = {
            (one, two)
            for index, one in enumerate(modes)
            for two in modes[index + 1 :]
            if ranks[frozenset(one)] == ranks[frozenset(two)] == ranks[frozenset(one + two)]
        }
        assert set(found.indistinguishable) == expected


def test_switches_that_look_like_each_other_or_like_an_actuator(plants):
    problem = plants.custom(
        lambda x, u, s, *_: jnp.array([u[0] - (2 - s[0]) * x[0], -(3 - s[1] - s[2]) * x[1]]),
        lambda x, *_: x,
        ["u"],
        mean=[1.0, 0.0],
        states=["a", "b"],
        outputs=["ya", "yb"],
        inputs=["u"],
        switches=["valve", "left", "right"],
    )
    modes = [[], ["u"], ["valve"], ["u", "valve"], ["left"], ["right"]]
    found = check(problem, Options(modes=modes))
    assert found.indistinguishable == [(("left",), ("right",)), (("u",), ("u", "valve"))]
    assert any("changes nothing" in note and "left and right" in note for note in found.notes)


def test_the_limit_from_one_row_is_that_of_a_filter_with_a_vague_prior_on_the_attack(plants):
    limits = check(plants.linear(A, G, C, H, Q=Q, R=R)).smallest_attacks
    for limit, g, h in zip(limits.values(), G.T, H.T, strict=True):
        # The state is (x, this row's attack, the attack of the row before).
        move = np.vstack([np.column_stack([A, g, [0, 0]]), [0, 0, 0, 0], [0, 0, 1, 0]])
        seen = np.column_stack([C, h, [0, 0, 0]])
        noise = scipy.linalg.block_diag(Q, 1e5, 0)
        prior = scipy.linalg.solve_discrete_are(move.T, seen.T, noise, R)
        after = prior - prior @ seen.T @ np.linalg.solve(seen @ prior @ seen.T + R, seen @ prior)
        variance = after[2, 2] if h.any() else after[3, 3]
        assert limit.one_row == pytest.approx(Z * np.sqrt(variance), rel=1e-5)


def test_the_steady_limit_is_that_of_batch_least_squares(plants):
    limits = check(plants.linear(A, G, C, H, Q=Q, R=R)).smallest_attacks
    prior, rows = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R), 100
    seen = sum(np.kron(np.eye(rows, k=-k), C @ np.linalg.matrix_power(A, k)) for k in range(rows))
    noise = seen @ scipy.linalg.block_diag(prior, *[Q] * (rows - 1)) @ seen.T
    noise += np.kron(np.eye(rows), R)
    steps = seen @ np.vstack([0 * G, *[G] * (rows - 1)]) + np.tile(H, (rows, 1))
    expected = Z / np.sqrt(np.diag(steps.T @ np.linalg.solve(noise, steps)))
    assert [limit.steady for limit in limits.values()] == pytest.approx(expected, rel=1e-5)


def test_limits_follow_a_channels_unit_alone(plants):
    y, d = np.array([1e6, 1, 1e-5]), np.array([1e-4, 1e3, 1])
    other = plants.linear(A, G / d, y[:, None] * C, y[:, None] * H / d, Q=Q, R=np.outer(y, y) * R)
    one, two = (
        np.array(list(check(problem).smallest_attacks.values()))
        for problem in (plants.linear(A, G, C, H, Q=Q, R=R), other)
    )
    assert two == pytest.approx(one * d[:, None])


def test_a_channel_that_no_output_shows(plants):
    found = check(plants.linear(0.5 * np.eye(2), [[0], [1]], [[1, 0]]))
    assert found.smallest_attacks["d1"] == (None, None)
    assert found.indistinguishable == [((), ("d1",))]
    assert "never reaches an output" in found.to_text()


@pytest.mark.parametrize("modes", ["reduced", "all"])
def test_twenty_channels_give_a_short_text(plants, modes):
    found = check(plants.car(20), Options(modes=modes))
    assert len(found.reduced_modes) == 20 and found.locatable == 9
    assert any("cannot be run" in note for note in found.notes) == (modes == "all")
    assert len(found.to_text().splitlines()) < 80


def test_the_period_comes_from_the_argument_the_trace_or_the_model(plants):
    problem = plants.linear([[-100.0]], [[1]], [[1]], time="continuous")
    trace = plants.quiet(problem, 0.002)
    assert check(problem, trace=trace, dt=0.003).dt == 0.003
    assert check(problem, trace=trace).dt == pytest.approx(0.002)
    assert "assume 0.0001 s" in check(problem).notes[0]
    with pytest.raises(InputError, match="positive"):
        check(problem, dt=0.0)


def test_bad_input_is_refused_by_name(plants):
    names = dict(states=["a", "b"], outputs=["y"])
    with pytest.raises(InputError, match="model.measurement returns shape"):
        check(plants.custom(lambda x, *_: -x, lambda x, *_: x, [], **names))
    with pytest.raises(InputError, match="no column 'accel'"):
        check(plants.car(), trace={"time": [0, 1]})


def test_a_precise_sensor_beside_a_vague_state(plants):
    """With no process noise, a force's estimate is the difference of two speed samples."""
    problem = plants.linear([[1, 1], [0, 1]], [[0], [1]], [[1, 0], [0, 1]], Q=0.0, R=[1e6, 1e-18])
    limit = check(problem).smallest_attacks["d1"]
    assert limit.one_row == pytest.approx(Z * np.sqrt(2e-18), rel=1e-6, abs=0)


def test_a_stiff_plant_has_the_limits_of_its_exact_samples(plants):
    F = np.array([[-0.05, 0.05], [0, -1000]])
    move = scipy.linalg.expm(F)
    push = np.linalg.solve(F, (move - np.eye(2)) @ G)
    noise = scipy.linalg.solve_continuous_lyapunov(F, move @ Q @ move.T - Q)
    found = check(plants.linear(F, G, C, H, Q=Q, R=R, time="continuous"), dt=1.0)
    wanted = check(plants.linear(move, push, C, H, Q=noise, R=R))
    for name, limit in wanted.smallest_attacks.items():
        assert found.smallest_attacks[name] == pytest.approx(limit, rel=1e-6)
    assert not found.notes


def test_error_states_count_as_if_the_model_had_them(plants):
    errors = ErrorState("colour", "y1", 0.75, 20.0), ErrorState("disturbance", "x1", 0.3, 5.0)
    plain = plants.linear([[0.5]], [[1, 0]], [[1], [1]], [[0, 1], [0, 0]], Q=0.01, R=0.04)
    found = check(replace(plain, mismatch=Mismatch(errors)), dt=2.0)
    slow, fast = np.exp(-2 / np.array([20, 5]))
    whole = plants.linear(
        [[0.5, 0, 0.3], [0, slow, 0], [0, 0, fast]],
        [[1, 0], [0, 0], [0, 0]],
        [[1, 0.03**0.5, 0], [1, 0, 0]],
        [[0, 1], [0, 0]],
        Q=[0.01, 1 - slow**2, 1 - fast**2],
        R=[0.01, 0.04],
    )
    wanted, exact = check(whole).smallest_attacks, check(plain).smallest_attacks
    for name, limit in found.smallest_attacks.items():
        assert limit == pytest.approx((exact[name].one_row, wanted[name].steady), rel=1e-6)
    assert any("[mismatch]" in note for note in found.notes)


def test_a_shared_error_with_one_weight_counts_as_a_bias(plants):
    plain = plants.linear([[0.5]], [[1, 0]], [[1], [1]], [[0, 1], [0, 0]], Q=0.01, R=0.04)
    errors = ErrorState("shared", "e", 0.1, 20.0, (-3.0, 0.0)), ErrorState("bias", "y1", 0.3, 20.0)
    shared, bias = (check(replace(plain, mismatch=Mismatch((e,))), dt=2.0) for e in errors)
    for name, limit in shared.smallest_attacks.items():
        assert limit == pytest.approx(bias.smallest_attacks[name], rel=1e-6)


@pytest.mark.parametrize(("period", "factor"), [(100.0, 1), (25.0, 9), (1.0, 16)])
def test_a_steady_limit_grows_with_its_sources_inflation(plants, period, factor):
    plain = plants.linear(A, G, C, H, Q=Q, R=R)
    limits = Limits(period, (("input.d2", (1.0, 4.0, 9.0, 16.0)),))
    found = check(replace(plain, mismatch=Mismatch(limits=limits)), dt=1.0).smallest_attacks
    ratios = [
        found[name].steady / was.steady for name, was in check(plain).smallest_attacks.items()
    ]
    assert ratios == pytest.approx([1, factor**0.5, 1])


def test_listed_modes_beside_a_few_switches_still_get_the_reduced_set(plants):
    problem = plants.linear(A, G[:, :1], C)
    problem = replace(problem, model=replace(problem.model, switches=list("abcde")))
    assert len(check(problem, Options(modes=[["d1"]])).reduced_modes) == 2**5
