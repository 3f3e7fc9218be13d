"""Attack channels: the places where an attacker can act."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nisme_jax.errors import InputError, suggest
from nisme_jax.model.names import is_pattern, matching
from nisme_jax.model.plant import Model, as_floats


@dataclass(frozen=True, kw_only=True)
class Channel:
    """One attackable signal: a `sensor`, an `actuator`, or columns `G` and `H`.

    In a `Problem`, a pattern such as `sensor="theta_*"` becomes a channel for each name that
    matches, unless another channel gives that name exactly or an earlier pattern has it.

    Attributes:
        sensor: the output that the attack is added to.
        actuator: the input that the attack is added to, in the dynamics and the measurement.
        G: the attack's effect on the next state, or on the derivative if time is continuous.
        H: its effect on the outputs.
        name: defaults to the sensor's or actuator's.
        scale: a typical size, in the channel's own unit.
        rate: a typical rate of change, in that unit per second.
        min_size: the size below which a steady offset is model error and no attack.
    """

    sensor: str | None = None
    actuator: str | None = None
    G: Sequence[float] | None = None
    H: Sequence[float] | None = None
    name: str = ""
    scale: float | None = None
    rate: float | None = None
    min_size: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.name or self.sensor or self.actuator or "")
        columns = self.G is not None or self.H is not None
        place = f"attack {self.name!r}" if self.name else "attack"
        if (self.sensor is not None) + (self.actuator is not None) + columns != 1:
            raise InputError(f"{place}: give exactly one of sensor, actuator, or G and H.")
        if not self.name:
            raise InputError("attack.name is missing: a channel with G or H needs a name.")
        for key in ("G", "H"):
            if (given := getattr(self, key)) is not None:
                column = as_floats(f"{place}: {key}", given).ravel()
                object.__setattr__(self, key, tuple(column.tolist()))
        for key in ("scale", "rate"):
            if (size := getattr(self, key)) is not None and not 0 < size < np.inf:
                raise InputError(f"{place}: {key} is {size}. Give a positive number.")
        if self.min_size is not None and not 0 <= self.min_size < np.inf:
            raise InputError(f"{place}: min_size is {self.min_size}. Give 0 or more.")


def expanded(model: Model, channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """`channels`, with each pattern replaced by the channels that it stands for."""
    signals = {"sensor": model.outputs, "actuator": model.inputs}
    taken = {(key, getattr(channel, key)) for channel in channels for key in signals}
    found = []
    for channel in channels:
        key = "actuator" if channel.sensor is None else "sensor"
        pattern, names = getattr(channel, key), signals[key]
        if pattern is None or not is_pattern(pattern) or pattern in names:
            found.append(channel)
            continue
        if not (matches := matching(pattern, names)):
            raise InputError(f"attack {pattern!r}: no {key} matches. {suggest(pattern, names)}")
        if channel.name != pattern:
            raise InputError(
                f"attack {channel.name!r}: {pattern!r} is a pattern, whose channels are named "
                f"after their {key}s. Remove the name."
            )
        for name in (name for name in matches if (key, name) not in taken):
            taken.add((key, name))
            sensor, actuator = (name, None) if key == "sensor" else (None, name)
            found.append(replace(channel, name=name, sensor=sensor, actuator=actuator))
    return tuple(found)


class Wiring(NamedTuple):
    """What the attack vector adds to the inputs, the dynamics and the outputs."""

    inputs: np.ndarray
    states: np.ndarray
    outputs: np.ndarray


def wire(model: Model, channels: Sequence[Channel]) -> Wiring:
    """The three matrices with one column for each channel."""
    sizes = (len(model.inputs), len(model.states), len(model.outputs))
    wiring = Wiring(*(np.zeros((size, len(channels))) for size in sizes))
    taken = set(model.switches)
    outputs, inputs = ({name: i for i, name in enumerate(n)} for n in (model.outputs, model.inputs))
    for index, channel in enumerate(channels):
        place = f"attack {channel.name!r}"
        if channel.name in taken:
            raise InputError(
                f"{place}: a channel or switch has this name already. Set its name, in an entry "
                "that is no pattern."
            )
        taken.add(channel.name)
        for key, target, names, matrix in (
            ("sensor", channel.sensor, outputs, wiring.outputs),
            ("actuator", channel.actuator, inputs, wiring.inputs),
        ):
            if target is None:
                continue
            if target not in names:
                raise InputError(f"{place}: there is no {key} {target!r}. {suggest(target, names)}")
            matrix[names[target], index] = 1.0
        for key, column, matrix, kind in (
            ("G", channel.G, wiring.states, "state"),
            ("H", channel.H, wiring.outputs, "output"),
        ):
            if column is None:
                continue
            if len(column) != len(matrix):
                raise InputError(
                    f"{place}: {key} has {len(column)} entries. "
                    f"Give {len(matrix)}, one for each {kind}."
                )
            matrix[:, index] = column
        if not any(matrix[:, index].any() for matrix in wiring):
            raise InputError(f"{place}: G and H are all zero, so it does nothing. Remove it.")
    return wiring
