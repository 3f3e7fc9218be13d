"""The persistent rule on real recordings, with the shipped configs as they are."""

import numpy as np
import pytest

from benchmarks import scoring, trials
from benchmarks.cases import CONFIGS
from nisme_jax import estimate, load_config


@pytest.mark.parametrize(
    ("plant", "name", "events", "share", "error"),
    [
        ("car", "subtle", 4, 0.99, 0.06),
        ("emps", "clean", 0, 1.0, 0.0),
        ("emps", "pulses", 8, 0.995, 0.2),
    ],
)
def test_real_recordings(shared, plant, name, events, share, error):
    config = load_config(CONFIGS / f"{plant}.toml")
    rows = {"clean": 4000, "pulses": 8000}.get(name)  # the accuracy benchmark has them whole
    trace, truth = trials.recording(config, shared / f"recordings/{plant}/{name}.csv", rows)
    result = estimate(config.problem, trace, config.options)
    attack, active = scoring.true_attacks(config.problem, truth, len(trace))
    sampled = ~np.isnan(trace.outputs)
    assert len(result.summary.events) == events
    assert ((result.estimates.active == active) | ~sampled).all(1).mean() >= share
    assert np.sqrt(np.mean((result.estimates.attack - attack)[sampled] ** 2)) <= error


def test_an_attack_does_not_spread_over_the_cars_own_errors_to_a_road_bump(shared):
    config = load_config(CONFIGS / "car.toml")
    trace = trials.recording(config, shared / "recordings/car/drive.csv")[0]
    trace.outputs[2257:2866, 1] += 0.2
    (event,) = estimate(config.problem, trace, config.options).summary.events
    assert (event.name, event.first_row) == ("wheel_fr", 2257) and abs(event.last_row - 2865) <= 5


def test_a_withheld_heater_is_recovered(shared):
    config = load_config(CONFIGS / "tclab.toml")
    trace = trials.recording(config, shared / "recordings/tclab/heaters.txt")[0]
    assert not estimate(config.problem, trace, config.options).summary.events
    trace, truth = trials.withheld(config.problem, trace, "heater_1")
    attack = estimate(config.problem, trace, config.options).estimates.attack[:, 0]
    assert np.sqrt(np.mean((attack - truth["attack.heater_1"]) ** 2)) <= 11
