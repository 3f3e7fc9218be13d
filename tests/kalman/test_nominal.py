"""The nominal filter and its smoother, against a textbook filter and one dense Gaussian."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nisme_jax.detect.screening import first_pass
from nisme_jax.kalman.gains import Prediction
from nisme_jax.kalman.nominal import Nominal
from tests.kalman.systems import (
    SOURCES,
    SWITCH_MOTION,
    SWITCH_OUTPUT,
    Plant,
    effects,
    log_density,
    log_likelihood,
)

ROWS = 280


@cache
def awkward(rows=ROWS):
    """A trace and its pass, with gaps and known signals, all of which cross row 256."""
    random, signals = np.random.default_rng(1), np.zeros((ROWS, SOURCES))
    signals[240:270, :5] = random.standard_normal((30, 5))
    signals[100:130, 5], signals[250:262, 5], signals[30:40, 5] = 1.0, 0.8, 0.3
    trace = Plant().simulate(ROWS, 2, signals)
    trace.outputs[random.random((ROWS, 2)) < 0.15] = np.nan
    trace.outputs[255:257] = np.nan
    ignored = random.random((ROWS, 2)) < 0.05
    trace, signals, ignored = trace.window(0, rows), signals[:rows], ignored[:rows]
    present = ~np.isnan(trace.outputs) & ~ignored
    present[0] = False
    return trace, present, Nominal(Plant().problem(), trace).run(signals, ignored)


def assert_is_the_textbook_filter(trace, present, found):
    A, C, Q, R, mean, P = Plant().matrices()
    pushes, offsets = effects(trace.inputs, found.signals)
    innovation, (chi2, log_det) = np.zeros((ROWS, 2)), np.zeros((2, ROWS))
    for k, on in enumerate(present):
        error = (trace.outputs[k] - offsets[k] - C @ mean)[on]
        S = (C @ P @ C.T + R)[np.ix_(on, on)]
        innovation[k, on] = error / np.sqrt(S.diagonal())
        chi2[k], log_det[k] = error @ np.linalg.solve(S, error), np.linalg.slogdet(S)[1]
        K = P @ C[on].T @ np.linalg.inv(S)
        mean = A @ (mean + K @ error) + pushes[k]
        P = A @ (P - K @ S @ K.T) @ A.T + Q
    assert_allclose(found.steps.innovation, innovation, atol=1e-10)
    assert_allclose(found.chi2, chi2, atol=1e-9)
    assert_allclose(found.steps.log_det, log_det, atol=1e-10)
    assert_array_equal(found.present, present)
    assert not found.steps.undefined.any()


def test_the_filter_is_the_textbook_one():
    trace, present, found = awkward()
    assert len(found.blocks) == 2
    assert_is_the_textbook_filter(trace, present, found)


def test_the_screened_filter_is_the_textbook_one_without_outliers_and_missing_samples():
    trace = Plant().simulate(ROWS)
    outliers = [60, 150, 256], [0, 1, 0]
    trace.outputs[outliers] += [3.0, -4.0, 5.0]
    trace.outputs[20:25, 0] = trace.outputs[200] = np.nan
    present = ~np.isnan(trace.outputs)
    present[0] = present[outliers] = False
    screened, _ = first_pass(Nominal(Plant().problem(), trace))
    assert_is_the_textbook_filter(trace, present, screened.found)


@pytest.mark.parametrize("rows", [2, 10, 257, ROWS])
def test_the_smoother_is_the_dense_posterior(rows):
    trace, present, found = awkward(rows)
    dense, signals = Plant().dense(trace, present), found.signals.ravel()
    residual = dense.residual - dense.sensed @ signals
    weighed = np.linalg.solve(dense.covariance, dense.sensed)
    assert log_likelihood(found) == pytest.approx(log_density(residual, dense.covariance), abs=1e-8)
    for ours, expected in (
        (found.state[:, :2], dense.state + dense.moved @ signals + dense.gain @ residual),
        (found.smoothed.variance[:, :2], dense.variance),
        (found.smoothed.score, residual @ weighed),
        (found.smoothed.information, (weighed * dense.sensed).sum(0)),
    ):
        assert_allclose(ours.ravel(), expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("source", range(SOURCES))
def test_scores_are_derivatives_of_the_log_likelihood(source):
    trace, present, found = awkward()
    nominal, step = Nominal(Plant().problem(), trace), 0.1  # any step is exact for a quadratic
    for row in (0, 35, 110, 254, 255, 256, 257, ROWS - 1):
        change = np.zeros((ROWS, SOURCES))
        change[row, source] = step
        low, middle, high = (
            log_likelihood(nominal.run(found.signals + side * change, ~present))
            for side in (-1, 0, 1)
        )
        slope, curvature = (high - low) / (2 * step), (high - 2 * middle + low) / step**2
        assert found.smoothed.score[row, source] == pytest.approx(slope, abs=1e-7)
        assert found.smoothed.information[row, source] == pytest.approx(-curvature, abs=1e-7)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_switchs_column_is_the_difference_between_its_states(level):
    plant, signals = Plant(coupling=-0.2), np.zeros((50, SOURCES))
    signals[:, 5] = level
    found = Nominal(plant.problem(), plant.simulate(50)).run(signals)
    A, C = plant.matrices()[0][:2], plant.C - 0.2 * level * np.eye(2)
    A[:, :2] -= 0.2 * level * np.eye(2)
    for k in range(1, 50):
        _, G, whitened, H, P = (table[k] for table in found.system)
        W, K = whitened[:, :2] @ np.linalg.inv(C), (P @ whitened.T)[:5]
        predicted = found.steps.mean[k, :2]
        updated = predicted + K[:2] @ found.steps.white[k]
        assert_allclose(H[:, 5], W @ (SWITCH_OUTPUT - 0.2 * predicted), atol=1e-9)
        assert_allclose(G[:2, 5] + A @ K @ H[:, 5], SWITCH_MOTION - 0.2 * updated, atol=1e-9)


def test_a_pass_that_goes_on_from_a_prediction_is_the_rest_of_the_whole():
    trace, present, whole = awkward()
    start = Prediction(whole.steps.mean[110], whole.system.P[110])
    nominal = Nominal(Plant().problem(), trace, range(110, ROWS), start)
    rest = nominal.run(whole.signals[110:], ~present[110:])
    assert_allclose(rest.chi2, whole.chi2[110:], atol=1e-9)
    assert_allclose(rest.state, whole.state[110:], atol=1e-9)


def test_a_wild_sensor_changes_nothing_of_a_linear_filter():
    trace = Plant().simulate(ROWS)
    trace.outputs[200:265, 0] += 10.0
    present = np.arange(ROWS)[:, None] > [0, 0]
    found = Nominal(Plant().problem(), trace).run()
    dense = Plant().dense(trace, present)
    assert np.abs(found.steps.innovation).max() > 50
    assert log_likelihood(found) == pytest.approx(log_density(dense.residual, dense.covariance))
    expected = dense.state + dense.gain @ dense.residual
    assert_allclose(found.state[:, :2].ravel(), expected, atol=1e-8)
