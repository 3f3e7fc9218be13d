import jax.numpy as jnp
import numpy as np
import pytest

from nisme_jax.errors import InputError
from nisme_jax.model.channels import Channel
from nisme_jax.model.noise import Initial, Noise
from nisme_jax.model.plant import Model
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace
from nisme_jax.report.digest import Digest
from nisme_jax.report.page import render_report
from nisme_jax.report.recover import recovered_outputs
from nisme_jax.results.verdict import Estimates


def test_bins_hold_the_extremes_and_means_of_their_rows_however_the_run_is_cut(make_run):
    run = make_run(rows=7000)
    run.trace.outputs[::3, 1] = np.nan
    digest = Digest(run.problem, 7000)
    for start, stop in [(0, 1), (1, 1), (1, 4500), (4500, 4503), (4503, 7000)]:
        part = Estimates(*(column[start:stop] for column in run.estimates))
        digest.add(part, run.trace.window(start, stop))
    grouped, bins = run.trace.outputs.reshape(1000, 7, 2), digest.bins["measured"]
    np.testing.assert_array_equal(bins.low, np.nanmin(grouped, axis=1))
    np.testing.assert_array_equal(bins.high, np.nanmax(grouped, axis=1))
    np.testing.assert_allclose(bins.mean, np.nanmean(grouped, axis=1), atol=1e-14)


def test_rows_that_are_missing_or_given_twice_are_refused(make_run):
    run = make_run()
    with pytest.raises(InputError, match="0 still to come"):
        run.digest().add(run.estimates, run.trace)
    with pytest.raises(InputError, match="has 0 of 200 rows"):
        render_report(Digest(run.problem, 200), run.summary, "")


def test_recovery_drops_sensor_attacks_but_keeps_what_really_changed_the_plant():
    model = Model(
        dynamics=lambda x, u, switches, t, params: x,
        measurement=lambda x, u, s, t, params: jnp.array([x[0] ** 2 + u[0] + 100 * s[0] + t, x[0]]),
        states=["x"],
        inputs=["push"],
        outputs=["power", "heading"],
        switches=["breaker"],
        angles=["heading"],
        time="discrete",
    )
    channels = [Channel(sensor="power"), Channel(actuator="push"), Channel(sensor="heading")]
    problem = Problem(model, Noise(1.0, 1.0), Initial(0.0, 1.0), channels)
    time, state = np.array([0.0, 1.0]), np.array([[3.0], [-1.0]])
    attack = np.array([[7.0, 0.5, 4.0], [np.nan, 0.0, 0.0]])
    active = np.array([[1, 1, 1, 1], [1, 0, 0, 0]], bool)
    estimates = Estimates(time, state, state * 0, attack, attack * 0, active, time, time)
    trace = Trace(time=time, inputs=[10.0, 20.0], outputs=[[0, 7.0], [np.nan, 2 * np.pi - 1.1]])
    expected = [[9 + 10.5 + 100, 3.0], [1 + 20 + 1, 2 * np.pi - 1]]
    np.testing.assert_allclose(recovered_outputs(problem, estimates, trace), expected)

    digest = Digest(problem, 2)
    digest.add(estimates, trace)
    assert digest.bins["applied"].high.ravel().tolist() == [10.5, 20.0]


def test_a_partial_truth_is_scored_only_where_it_and_the_sensor_have_a_value(make_run):
    run = make_run(attacks=[(0, 50, 100, 2.0), (1, 0, 200, 1.0)])
    run.trace.outputs[:10, 0] = np.nan
    size = np.zeros(200)
    size[55:110] = 2.5
    score = run.digest({"attack.left": size}).score
    assert (score.rows, score.exact) == (190, 175)
    assert (score.hits[0], score.misses[0], score.false_alarms[0]) == (45, 10, 5)
    assert score.scored.tolist() == [190, 0]
    assert score.size_error(0) == pytest.approx(np.sqrt((45 * 0.5**2 + 10 * 2.5**2) / 55))


def test_truth_with_a_time_column_is_matched_by_time(make_run):
    run = make_run()
    time = np.arange(80, 400) / 10 + 1e-9
    score = run.digest({"time": time, "active.left": time < 9.95}).score
    assert (score.rows, score.exact, score.hits[0]) == (120, 120, 20)
    with pytest.raises(InputError, match="'attack.left' has 3 rows"):
        run.digest({"attack.left": np.zeros(3)})
