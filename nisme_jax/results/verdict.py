"""What a decision rule returns: estimates row by row, and a summary of the whole trace."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nisme_jax.model.modes import Mode

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the work done in it and its total."""


class Estimates(NamedTuple):
    """One entry for each row. A row holds what acted from its time onward.

    Attributes:
        time: seconds; shape (rows,).
        state: shape (rows, states).
        state_sd: its standard deviation.
        attack: shape (rows, channels); 0 with no attack, NaN where it cannot be known.
        attack_sd: its standard deviation.
        active: booleans, shape (rows, channels + switches). A device's signals are on together.
        probability: of the row's chosen mode (paper's rule), or of its least certain event
            (persistent rule; 1 where there is none).
        misfit: the row's χ² over its degrees of freedom: near 1 when the model fits; NaN on a row
            that has none.
    """

    time: np.ndarray
    state: np.ndarray
    state_sd: np.ndarray
    attack: np.ndarray
    attack_sd: np.ndarray
    active: np.ndarray
    probability: np.ndarray
    misfit: np.ndarray


def join(parts: Sequence[Estimates]) -> Estimates:
    """Consecutive stretches of rows as one."""
    return Estimates(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


@dataclass(frozen=True)
class Event:
    """A stretch in which one channel or switch is active.

    Attributes:
        name: of the channel, device or switch.
        start: the time of its first active row.
        end: the time of its last.
        first_row: the first row's number, from 0.
        last_row: the last row's.
        size: the attack's mean; 1 for a switch; NaN if it cannot be known.
        peak: its value farthest from zero.
        probability: that this channel was attacked then. Under the paper's rule, the mean
            probability of the chosen modes.
        alternatives: other channels or switches that explain the data about as well.
        dates: `start` and `end` as a file with dates wrote them; else empty.
        kind: `"offset"`, `"ramp"`, `"frozen"`, `"replay"`, `"gain"`, `"delay"`, `"noise"`,
            `"switch"` or `"other"`. The paper's rule gives only the last two.
        replay_of: for a replay, the time from which its samples were copied.
        sizes: for a device, each signal's mean; else empty.
    """

    name: str
    start: float
    end: float
    first_row: int
    last_row: int
    size: float
    peak: float
    probability: float
    alternatives: tuple[str, ...] = ()
    dates: tuple[str, ...] = ()
    kind: str = "other"
    replay_of: float | None = None
    sizes: dict[str, float] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Anomaly:
    """A stretch in which something is wrong, but no listed channel can be named.

    Attributes:
        start: the time of its first row.
        end: the time of its last.
        first_row: the first row's number, from 0.
        last_row: the last row's.
        suspects: names of signals, listed or not, the likeliest first.
        note: what was seen, as a sentence for the user.
        dates: `start` and `end` as a file with dates wrote them; else empty.
    """

    start: float
    end: float
    first_row: int
    last_row: int
    suspects: tuple[str, ...]
    note: str
    dates: tuple[str, ...] = ()


@dataclass(frozen=True)
class Outliers:
    """One sensor's samples that were set aside as outliers or brief glitches, and are no event.

    Attributes:
        name: of the output.
        samples: how many.
        rows: the first and the last row of each stretch of them, from 0.
    """

    name: str
    samples: int
    rows: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class ModeScore:
    """How one mode fared.

    Attributes:
        attacked: the names of its attacked channels and switches.
        share: of the rows on which it was chosen.
        log_likelihood: the sum of log N over the steps on which it did not diverge. None under the
            persistent rule, which lists only the modes it chose, and for a mode left out.
        diverged_rows: steps on which its filter left the finite numbers and was restarted.
        blind_rows: steps on which the sensors present could not separate its attacks.
        left_out: why it was not run, if it was not.
    """

    attacked: Mode
    share: float
    log_likelihood: float | None = None
    diverged_rows: int = 0
    blind_rows: int = 0
    left_out: str | None = None


@dataclass(frozen=True)
class Health:
    """Whether the model, with the chosen attacks, explains the data.

    Attributes:
        fits: False when no mode fits a large part of the trace.
        unexplained: the share of rows whose innovation is beyond χ²'s 99.9% point.
        innovation_size: the typical χ² over what the noise predicts; 1 is right. NaN with no data.
        autocorrelation: of each output's innovation, from one sample to its next, on rows with no
            attack; 0 is white. NaN where there are too few.
    """

    fits: bool
    unexplained: float
    innovation_size: float
    autocorrelation: tuple[float, ...]


@dataclass(frozen=True)
class Summary:
    """The verdict on a whole trace.

    Attributes:
        rule: the name of the decision rule.
        rows: the trace's length.
        events: the attacks found, in the order of their starts.
        modes: how each set of attacked channels and switches fared.
        health: of the model together with the events found.
        notes: warnings, as sentences for the user.
        anomalies: where something is wrong, but no listed channel can be named.
        below_min_size: what would be events, but for their channel's `min_size`.
        health_without_events: of the model alone, as it was given. None under the paper's rule.
        outliers: the samples that were kept out of the states without being called an attack.
        settled: False if the rule ran out of rounds while its findings were still changing.
    """

    rule: str
    rows: int
    events: tuple[Event, ...]
    modes: tuple[ModeScore, ...]
    health: Health
    notes: tuple[str, ...] = ()
    anomalies: tuple[Anomaly, ...] = ()
    below_min_size: tuple[Event, ...] = ()
    health_without_events: Health | None = None
    outliers: tuple[Outliers, ...] = ()
    settled: bool = True


class Part(NamedTuple):
    """One instalment of a run.

    Attributes:
        estimates: the next rows, in order, if this instalment finished any.
        checkpoint: if given, builds the plain arrays from which the run can go on after this
            part. Call it before asking for the next part.
        summary: on the last part only.
    """

    estimates: Estimates | None = None
    checkpoint: Callable[[], dict[str, np.ndarray]] | None = None
    summary: Summary | None = None
