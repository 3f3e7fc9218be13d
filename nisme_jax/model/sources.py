"""Every place where something can act on a plant, whether the user listed it or not."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nisme_jax.model.channels import Channel
from nisme_jax.model.mismatch import Mismatch
from nisme_jax.model.plant import unchecked
from nisme_jax.model.problem import Problem


class Source(NamedTuple):
    """A signal that can be added to, or a switch.

    Attributes:
        kind: `"sensor"`, `"input"`, `"state"` (its derivative), `"channel"` (columns G and H)
            or `"switch"`.
        name: of that output, input, state, channel or switch.
    """

    kind: str
    name: str

    @property
    def key(self) -> str:
        """Its name in a config, such as `sensor.gps`."""
        return f"{self.kind}.{self.name}"


def sources_of(problem: Problem) -> tuple[Source, ...]:
    """Each output, input and state in the model's order, then channels of G and H, and switches."""
    model = problem.model
    return (
        *(Source("sensor", name) for name in model.outputs),
        *(Source("input", name) for name in model.inputs),
        *(Source("state", name) for name in model.states),
        *(Source("channel", channel.name) for channel in _with_columns(problem.channels)),
        *(Source("switch", name) for name in model.switches),
    )


def source_of(channel: Channel) -> Source:
    """Where a listed channel acts."""
    if isinstance(channel.sensor, str):
        return Source("sensor", channel.sensor)
    if isinstance(channel.actuator, str):
        return Source("input", channel.actuator)
    return Source("channel", channel.name)


def with_every_source(problem: Problem) -> Problem:
    """The plant and its noise, with a channel for each source but the switches, in their order.

    The result does not depend on which sensors and actuators the user listed, nor on the
    mismatch, so programs that take it are compiled once for a plant.
    """
    model, columns = problem.model, tuple(_with_columns(problem.channels))
    channels = _every_channel(model.outputs, model.inputs, model.states, columns)
    return unchecked(Problem, **{**vars(problem), "channels": channels, "mismatch": Mismatch()})


# Cached because JAX compares the channels at each call, which is instant for the very same tuple.
@lru_cache(maxsize=16)
def _every_channel(
    outputs: Sequence[str], inputs: Sequence[str], states: Sequence[str], columns: Sequence[Channel]
) -> tuple[Channel, ...]:
    return (
        *(Channel(sensor=name, name=f"sensor.{name}") for name in outputs),
        *(Channel(actuator=name, name=f"input.{name}") for name in inputs),
        *(
            Channel(G=column, name=f"state.{name}")
            for name, column in zip(states, np.eye(len(states)).tolist(), strict=True)
        ),
        *(
            replace(c, name=f"channel.{c.name}", scale=None, rate=None, min_size=None, device="")
            for c in columns
        ),
    )


def _with_columns(channels: Sequence[Channel]) -> list[Channel]:
    return [channel for channel in channels if source_of(channel).kind == "channel"]
