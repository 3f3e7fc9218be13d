"""The `[mismatch]` table, read from a config and written by tuning."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from nisme_jax import InputError, load_config
from nisme_jax.io.tuned import write_tuned
from nisme_jax.model.mismatch import ErrorState, Limits, Mismatch

PLANT = """\
noise = { process = 1e-4, measurement = 1e-4 }
initial = { mean = 0, covariance = 1 }

[model]
kind = "linear"
time = "discrete"
states = ["level 1"]
inputs = ["pump"]
outputs = ["h1", "gps.east"]
A = [[0.9]]
C = [[1], [1]]
"""
TABLE = """
[mismatch]
period = 0.1

[mismatch.colour]
h1 = { share = 0.9, seconds = 9.5 }

[mismatch.bias]
# from the data sheet
h1 = { sd = 0.05, seconds = inf }
"gps.east" = { sd = 2 }

[mismatch.disturbance]
"level 1" = { sd = 1e-3, seconds = 200.0 }

[mismatch.shared]
supply = { sd = 0.1, seconds = 3.0, weights = { "gps.east" = -0.5, h1 = 1 } }

[mismatch.limits.sensor]
"gps.east" = [
  1, 1.3, 2.1,
]

[mismatch.limits.channel]
leak = [4.0]
"""
LEAK = """
# the valve may leak
[[attack]]
name = "leak"
G = [1.0]
"""
EXPECTED = Mismatch(
    (
        ErrorState("colour", "h1", 0.9, 9.5),
        ErrorState("bias", "h1", 0.05, math.inf),
        ErrorState("bias", "gps.east", 2.0, math.inf),
        ErrorState("disturbance", "level 1", 1e-3, 200.0),
        ErrorState("shared", "supply", 0.1, 3.0, (1.0, -0.5)),
    ),
    Limits(0.1, (("sensor.gps.east", (1.0, 1.3, 2.1)), ("channel.leak", (4.0,)))),
)


@pytest.fixture
def load(tmp_path):
    def run(*overrides, text=PLANT + TABLE + LEAK):
        (tmp_path / "config.toml").write_text(text)
        return load_config(tmp_path / "config.toml", overrides)

    return run


def retuned(config, mismatch):
    target = config.path.with_name("tuned.toml")
    problem = replace(config.problem, mismatch=mismatch)
    write_tuned(config, SimpleNamespace(problem=problem, keys=()), target)
    return load_config(target)


def test_the_table_is_read_and_can_be_changed_or_removed(load):
    assert load().problem.mismatch == EXPECTED
    assert load('mismatch.bias."gps.east".sd=3').problem.mismatch.states[2].size == 3
    assert load("mismatch=").problem.mismatch == Mismatch()


def test_a_sensor_that_is_left_out_has_no_weight(load):
    config = load("mismatch.shared.supply.weights.h1=")
    assert config.problem.mismatch.states[-1].weights == (0, -0.5)
    assert retuned(config, config.problem.mismatch).problem.mismatch == config.problem.mismatch


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("=", "weights"),
        (".h2=1", "no output 'h2'"),
        (".h1='x'", "weights.h1"),
        (".h1=inf", "finite"),
    ],
)
def test_bad_weights_are_refused(load, change, message):
    with pytest.raises(InputError, match=message):
        load(f"mismatch.shared.supply.weights{change}")


def test_limits_of_a_channel_or_switch_that_is_no_longer_listed_are_ignored(load):
    limits = load("attack=", "mismatch.limits.switch.gone=[2]").problem.mismatch.limits
    assert limits.inflation == EXPECTED.limits.inflation[:1]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("mismatch.color.h1.share=0.5", "mismatch.color is not a known key. Did you mean 'colour'"),
        ("mismatch.colour.h2.share=0.5", "colour.h2: the model has no output 'h2'.*mismatch="),
        ("mismatch.disturbance.h1.sd=1", "disturbance.h1: the model has no state"),
        ("mismatch.colour.gps.east.share=0.5", 'in quotes: "gps.east"'),
        ("mismatch.colour.h1=0.5", "colour.h1 must be a table, such as { share"),
        ("mismatch.colour.h1.share=1", "colour.h1: .* below 1"),
        ("mismatch.bias.h1.sd=", "bias.h1.sd is missing"),
        ("mismatch.bias.h1.sd=inf", "bias.h1: its size is inf"),
        ("mismatch.bias.h1.seconds=nan", "bias.h1: seconds is nan"),
        ("mismatch.bias.h1.seconds=long", "bias.h1.seconds cannot be 'long'. Give a number"),
        ("mismatch.period=", "period is missing"),
        ("mismatch.period=0", "period is 0"),
        ("mismatch.limits.sensors.h1=[1]", "Did you mean 'sensor'"),
        ("mismatch.limits.input.pmup=[1]", "limits.input.pmup: .* Did you mean 'pump'"),
        ("mismatch.limits.sensor.h1=2", "limits.sensor.h1 cannot be 2. Give a list of numbers"),
        ("mismatch.limits.sensor.h1=[0.5]", "limits.sensor.h1: .* each 1 or more"),
    ],
)
def test_bad_input_gets_the_key_the_cause_and_the_cure(load, override, message):
    with pytest.raises(InputError, match=message):
        load(override)


@pytest.mark.parametrize(
    "text",
    [
        PLANT + LEAK,
        PLANT + TABLE + LEAK,
        PLANT + LEAK + TABLE.rstrip(),
        "mismatch.bias.h1.sd = 7\n" + PLANT + LEAK,
    ],
)
def test_tuning_replaces_the_whole_table_and_keeps_the_rest(load, text):
    tuned = retuned(load(text=text), EXPECTED)
    assert tuned.problem.mismatch == EXPECTED
    assert tuned.text.startswith(PLANT + LEAK + "\n# How the model errs")
    assert retuned(tuned, EXPECTED).text == tuned.text
    assert retuned(tuned, Mismatch()).text == PLANT + LEAK


def test_arrays_and_long_lists_are_written_as_plain_numbers(load):
    factors = tuple(1 + np.arange(20) / 7)
    state = ErrorState("bias", "h1", np.array(1 / 3), np.float32("inf"))
    given = Mismatch((state,), Limits(np.float64(0.5), (("state.level 1", factors),)))
    found = retuned(load(), given).problem.mismatch
    assert found.states == (ErrorState("bias", "h1", 0.33333333),)
    assert dict(found.limits.inflation) == {"state.level 1": pytest.approx(factors, rel=1e-7)}
