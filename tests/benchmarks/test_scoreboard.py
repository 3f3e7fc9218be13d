"""The scoreboard's marks, its choice of recordings, and its variations of the settings."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import recordings, variations
from benchmarks.battery.runs import TrueEvent
from benchmarks.scoreboard import Marks, marks_of
from nisme_jax.backend.compiling import program
from nisme_jax.detect.settings import SETTINGS


@pytest.mark.parametrize(
    ("name", "first", "last", "marks"),
    [
        ("a", 45, 70, Marks(1, 1, 0, 0)),
        ("a", 45, 50, Marks(1, 0, 0, 0)),
        ("a", 0, 99, Marks(1, 0, 1, 1)),
        ("b", 40, 69, Marks(1, 0, 1, 1)),
    ],
)
def test_an_event_names_an_attack_or_is_false(name, first, last, marks):
    event = SimpleNamespace(name=name, first_row=first, last_row=last, probability=1.0)
    result = SimpleNamespace(
        summary=SimpleNamespace(events=[event]), estimates=SimpleNamespace(time=np.arange(100))
    )
    assert marks_of([TrueEvent("a", 40, 69, 1.0)], result) == marks


def test_a_held_out_set_must_be_named(tmp_path):
    for name in ("room", "house"):
        (tmp_path / "sensors" / name).mkdir(parents=True)
        (tmp_path / "sensors" / name / "attacks.json").touch()
    assert [each.name for each in recordings.sets_in(tmp_path)] == ["room"]
    assert [each.name for each in recordings.sets_in(tmp_path, ["sensors/house"])] == ["house"]
    with pytest.raises(ValueError, match="house, room"):
        recordings.sets_in(tmp_path, ["hall"])


@pytest.mark.parametrize(
    ("name", "value", "values"),
    [
        ("some_nats", 7.0, [3.5, 14]),
        ("some_rows", 3, [1, 6]),
        ("some_rows", 1, [2]),
        ("some_share", 0.25, [0.125, 0.5]),
        ("some_share", 0.9, [0.95, 0.8]),
    ],
)
def test_halving_and_doubling(name, value, values):
    assert variations.halved_and_doubled(name, value) == pytest.approx(values)


def test_a_setting_that_a_program_bakes_in_is_found_and_changed():
    @program
    def scaled(x):
        return SETTINGS.change_nats * x

    with variations.watched() as reads:
        usual = float(scaled(1.0))
        assert SETTINGS.rounds
    assert (reads.names, reads.traced) == ({"change_nats", "rounds"}, {"change_nats"})
    with variations.changed({"change_nats": 2 * usual}, recompile=True):
        assert scaled(1.0) == 2 * usual
    assert scaled(1.0) == usual
