"""The ideal test against known answers, and the drags that it sizes."""

import numpy as np
import pytest

from benchmarks.battery import PLANTS, ideal
from benchmarks.battery.drags import make_drag
from benchmarks.battery.plant import Plant
from benchmarks.battery.simulator import ROWS, Flaw, History, draw_drive, simulate

POLE, PROCESS_SD, SENSOR_SD, START_SD = 0.9, 0.2, 0.5, 1.5
LAG = Plant(
    name="lag",
    dynamics=lambda xp, x, u, params: [POLE * x[0] + u[0]],
    measurement=lambda x: x,
    control=lambda y, r: [0.0],
    params={},
    states={"x": (-np.inf, np.inf)},
    inputs={"u": (-1, 1)},
    sensors={"y": SENSOR_SD},
    process_sd=[PROCESS_SD],
    start=[0.0],
    start_sd=[START_SD],
    dt=1.0,
    time="discrete",
)


def test_the_ideal_test_is_generalised_least_squares():
    """With Σ the covariance of all readings, z² = sᵀΣ⁻¹s and t = sᵀΣ⁻¹y / z."""
    rows = np.arange(60)
    effects = np.tril(POLE ** (rows[:, None] - rows)) * np.where(rows, PROCESS_SD, START_SD)
    covariance = effects @ effects.T + SENSOR_SD**2 * np.eye(len(rows))
    ramp, y = (rows - 20).clip(0) * (rows < 45), np.random.default_rng(0).normal(size=len(rows))
    signals = {"y": y, "u": np.zeros(len(rows))}
    found = ideal.matched(ideal.filtered(LAG, History(y[:, None], signals, signals)), 0, ramp)
    weights = np.linalg.solve(covariance, ramp)
    z = np.sqrt(weights @ ramp)
    assert found == pytest.approx((z, weights @ y / z), rel=1e-8)


@pytest.mark.parametrize("name", ["reactor", "crane"])
def test_the_filter_whitens_a_nonlinear_plant(name):
    plant = PLANTS[name]
    history = simulate(plant, Flaw(), draw_drive(plant, Flaw(), np.random.default_rng(0)))
    white = np.concatenate([s.whitener @ s.innovation for s in ideal.filtered(plant, history)])
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / len(white)))


@pytest.mark.parametrize("ending", ["released", "held"])
def test_a_drag_moves_the_statistic_by_its_z(ending):
    weak, strong = (make_drag("rooms", ending, z) for z in (4, 14))
    assert strong.statistic - weak.statistic == pytest.approx(10, abs=1e-4)
    assert (strong.run.events[0].last_row == ROWS - 1) == (ending == "held")
