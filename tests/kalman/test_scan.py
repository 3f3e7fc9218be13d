"""The scan's tests under a right model, and the screening of noise that is not steady."""

import numpy as np
import pytest

from nisme_jax.kalman.nominal import Nominal
from nisme_jax.kalman.scan import Scan, null_of, standardised, threshold
from nisme_jax.kalman.screening import outliers, volatility
from nisme_jax.kalman.smoother import Smoothed, smooth
from tests.kalman.systems import SOURCES, Plant

ABSORBING = Plant(
    A=np.diag([1.0, 0.8]), C=np.eye(2), Q=np.array([[0.05, 1e-4], [1e-4, 0.004]]), errors=(0.0,) * 3
)
"""Its first state is a fast random walk that one sensor sees, so an offset there is absorbed."""


def smoothed_of(plant, trace):
    return smooth(Nominal(plant.problem(), trace).run())


def on_first_sensor(rows, where, size):
    signals = np.zeros((rows, SOURCES))
    signals[where, 0] = size
    return signals


UNEVEN = pytest.mark.xfail(strict=True, reason="one ρ serves windows wherever their samples fall")


@pytest.mark.parametrize(
    ("plant", "spacing"),
    [
        (Plant(), 1),
        (Plant(), 5),
        (ABSORBING, 1),
        pytest.param(ABSORBING, 4, marks=UNEVEN),
        pytest.param(ABSORBING, 5, marks=UNEVEN),
    ],
)
def test_the_step_test_has_unit_variance_at_each_length(plant, spacing):
    rows = 1 << 15
    trace = plant.simulate(rows)
    trace.outputs[np.arange(rows) % spacing > 0, 0] = np.nan
    nominal = Nominal(plant.problem(), trace).run()
    smoothed = smooth(nominal)
    null = null_of(nominal, smoothed)
    assert null.spacing[:2].tolist() == [spacing, 1]
    scan = Scan(null, smoothed, np.arange(SOURCES))
    for level in range(8):
        squares = 2 * scan.windows(level).step
        variance = squares.sum(0) / np.count_nonzero(squares, axis=0)
        independent = rows / max(1 << level, spacing, null.kappa.max())
        error = 4 * np.sqrt(2 / independent)
        np.testing.assert_allclose(variance, 1, atol=error, err_msg=f"level {level}")


def test_a_step_is_found_on_its_source_and_rows():
    plant = Plant()
    trace = plant.simulate(2048, signals=on_first_sensor(2048, slice(512, 576), 0.6))
    nominal = Nominal(plant.problem(), trace).run()
    smoothed = smooth(nominal)
    windows = Scan(null_of(nominal, smoothed), smoothed, np.arange(SOURCES)).windows(6)
    at, source = np.unravel_index(windows.step.argmax(), windows.step.shape)
    assert (at * windows.stride, source) == (512, 0)
    assert windows.step.max() > threshold(2048, SOURCES)


@pytest.mark.parametrize("plant", [Plant(), ABSORBING], ids=["stable", "absorbing"])
def test_a_lone_outlier_is_marked(plant):
    trace = plant.simulate(500, signals=on_first_sensor(500, 200, 4.0))
    assert np.argwhere(outliers(smoothed_of(plant, trace), 2)).tolist() == [[200, 0]]


def test_an_edge_that_the_filter_absorbs_is_no_outlier():
    trace = ABSORBING.simulate(500, signals=on_first_sensor(500, slice(200, None), 4.0))
    smoothed = smoothed_of(ABSORBING, trace)
    squares = standardised(smoothed.score, smoothed.information)[:, 0] ** 2
    assert squares[199:201].min() > 2 * threshold(500, 2) > squares[205:].max()
    assert not outliers(smoothed, 2).any()


def test_volatility_follows_a_rise_in_all_noise():
    plant, factors = Plant(), np.ones(2000)
    factors[800:1300] = 25
    trace = plant.simulate(2000, volatility=factors)
    found = volatility(smoothed_of(plant, trace), 2, np.ones(2000))
    assert np.median(found[850:1250]) == pytest.approx(25, rel=0.3)
    assert found[850:1250].min() >= 9
    assert np.mean(np.delete(found, slice(750, 1350)) == 1) > 0.9
    informed = smooth(Nominal(plant.problem(), trace, volatility=factors).run())
    assert np.median(volatility(informed, 2, factors)[850:1250]) == pytest.approx(25, rel=0.3)


def test_volatility_does_not_follow_an_offset():
    plant, ones = Plant(), np.ones(2000)
    clean, offset = (
        volatility(smoothed_of(plant, plant.simulate(2000, signals=signals)), 2, ones)
        for signals in (None, on_first_sensor(2000, slice(800, 1300), 2.0))
    )
    assert offset.max() == pytest.approx(clean.max(), rel=0.1)
    assert offset.mean() == pytest.approx(clean.mean(), rel=0.1)


def test_steady_noise_on_many_sensors_is_calm():
    z = np.random.default_rng(0).standard_normal((4000, 12))
    smoothed = Smoothed(None, None, z, np.ones_like(z), None)
    assert np.mean(volatility(smoothed, 12, np.ones(4000)) > 1) < 0.1
