"""The scan's tests under a right model, and the screening of outliers and of a wrong start."""

from dataclasses import replace

import numpy as np
import pytest

from nisme_jax.detect.outliers import outliers
from nisme_jax.detect.scan import Scan, deletion_residuals, threshold
from nisme_jax.detect.screening import first_pass
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import Nominal
from nisme_jax.kalman.signatures import STEP, signatures_of
from tests.kalman.systems import SOURCES, Plant, log_likelihood

ABSORBING = Plant(
    A=np.diag([1.0, 0.8]), C=np.eye(2), Q=np.array([[0.05, 1e-4], [1e-4, 0.004]]), errors=(0.0,) * 3
)
"""Its first state is a fast random walk that one sensor sees, so an offset there is absorbed."""


def pass_of(plant, trace):
    return Nominal(plant.problem(), trace).run()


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
        (ABSORBING, 5),
    ],
)
def test_the_step_test_has_unit_variance_at_each_length(plant, spacing):
    rows = 1 << 15
    trace = plant.simulate(rows)
    trace.outputs[np.arange(rows) % spacing > 0, 0] = np.nan
    found = pass_of(plant, trace)
    signatures = signatures_of(found)
    tests = Scan(signatures, found, np.arange(SOURCES)).dispersion(np.ones(rows, bool))
    for level, variance in enumerate(tests.variance[:8]):
        independent = rows / max(1 << level, spacing, signatures.rho[:, STEP].max())
        error = 4 * np.sqrt(2 / independent)
        np.testing.assert_allclose(variance, 1, atol=error, err_msg=f"level {level}")


def test_a_step_is_found_on_its_source_and_rows():
    plant = Plant()
    trace = plant.simulate(2048, signals=on_first_sensor(2048, slice(512, 576), 0.6))
    found = pass_of(plant, trace)
    scan = Scan(signatures_of(found), found, np.arange(SOURCES))
    cost = np.full(SOURCES, threshold(2048, SOURCES))
    windows = scan.detections(np.ones((scan.levels, SOURCES)), cost)
    best = windows.where(windows.nats.argmax())
    assert (best.column, best.first, best.stop) == (0, 512, 576)


@pytest.mark.parametrize("plant", [Plant(), ABSORBING], ids=["stable", "absorbing"])
def test_a_lone_outlier_is_marked(plant):
    trace = plant.simulate(500, signals=on_first_sensor(500, 200, 4.0))
    assert np.argwhere(outliers(pass_of(plant, trace))).tolist() == [[200, 0]]


def test_an_edge_that_the_filter_absorbs_is_no_outlier():
    trace = ABSORBING.simulate(500, signals=on_first_sensor(500, slice(200, None), 4.0))
    found = pass_of(ABSORBING, trace)
    squares = deletion_residuals(found)[:, 0] ** 2
    assert squares[199:201].min() > 2 * threshold(500, 2) > squares[205:].max()
    assert not outliers(found).any()


def test_the_start_is_widened_if_filtering_again_gains_enough(monkeypatch):
    problem, trace = Plant().problem(), Plant().simulate(40)
    problem = replace(problem, initial=problem.initial._replace(mean=np.array([4.0, -0.2])))
    nominal = Nominal(problem, trace)
    given = log_likelihood(nominal.run())
    assert first_pass(nominal, may_widen=True)[1]
    gain = log_likelihood(nominal.run()) - given
    assert gain > 10
    for share in (1 - 1e-8, 1 + 1e-8):
        monkeypatch.setattr(SETTINGS, "change_nats", share * gain - SETTINGS.segment_nats)
        assert first_pass(Nominal(problem, trace), may_widen=True)[1] == (share < 1)
