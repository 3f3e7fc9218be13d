"""What an attack may look like, and what it costs before the data are seen.

A segment's signal d is a linear Gaussian process with a level a and a second state b: the local
linear trend of Harvey, "Forecasting, Structural Time Series Models and the Kalman Filter" (1989).
With w white and of unit variance:

    d[k] = a[k]         a[k+1] = a[k] + b[k]        b[k+1] = b[k]         a line
                                    + noise · w                           a walk
                                                           + noise · w    a curve
    d[k] = a[k] + b[k]  a[k+1] = a[k]               b[k+1] = noise · w    white noise

The signal is integrated out, so a segment's likelihood pays for the width of its prior.
To add a shape, add a line to `SHAPES`, and one to `shapes_for`.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nisme_jax.detect.scan import level_of
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.persistent.catalogue import Catalogue


class Shape(NamedTuple):
    """A family of signals.

    Attributes:
        level, slope: whether it starts with an unknown a, and an unknown b.
        noise: what its noise moves: `"level"`, `"slope"`, `"white"` or nothing.
        mean: of its first level.
        complexity: its prior cost, in `shape_nats`. It counts what describes it beyond a size.
    """

    level: bool = False
    slope: bool = False
    noise: str = ""
    mean: float = 0.0
    complexity: int = 0


SHAPES = {
    "offset": Shape(level=True),
    "drift": Shape(slope=True),
    "ramp": Shape(level=True, slope=True, complexity=2),
    "noise": Shape(noise="white", complexity=1),
    "rough": Shape(level=True, noise="white", complexity=3),
    "walk": Shape(level=True, noise="level", complexity=3),
    "curve": Shape(level=True, slope=True, noise="slope", complexity=3),
    "open": Shape(mean=1.0),
    "ajar": Shape(level=True, noise="level", mean=1.0, complexity=3),
}
"""A switch is ajar if the model, or its linearisation, misjudges its effect."""
STEADY = ("offset", "open")


class Segment(NamedTuple):
    """A signal on one source, on rows `first` up to but not including `stop`.

    Attributes:
        size, slope, noise: standard deviations of its prior, in the source's unit and rows.
        knee: the row from which its level is held, if there is one.
        slack: the logarithm of the number of rows that would serve as well for its edges.
    """

    source: int
    first: int
    stop: int
    shape: str = "offset"
    size: float = 0.0
    slope: float = 0.0
    noise: float = 0.0
    knee: int = 0
    slack: float = 0.0

    @property
    def rows(self) -> int:
        return self.stop - self.first

    def overlaps(self, first: int, stop: int, reach: int = 0) -> bool:
        return self.first < stop + reach and first - reach < self.stop

    def coincides(self, other: "Segment") -> bool:
        """Whether they share most of the shorter one's rows."""
        shared = min(self.stop, other.stop) - max(self.first, other.first)
        return 2 * shared > min(self.rows, other.rows)

    def matches(self, other: "Segment") -> bool:
        """Whether they share most of the longer one's rows."""
        shared = min(self.stop, other.stop) - max(self.first, other.first)
        return 2 * shared > max(self.rows, other.rows)


Hypothesis = tuple[Segment, ...]


class Verdict(NamedTuple):
    """On one segment.

    Attributes:
        probability: that its source was attacked on about its rows.
        any_attack: that something is wrong there.
        nats: its evidence, if the model were right.
        alternatives: the other sources that fit about as well, listed or not.
        rival: the likeliest of those stories, or none.
        other_side: one of them that has the same source on other rows.
        runners_up: the best segments with noise on other sources, which the next round refines.
    """

    probability: float
    any_attack: float
    nats: float
    alternatives: tuple[int, ...] = ()
    rival: Hypothesis = ()
    other_side: Segment | None = None
    runners_up: Hypothesis = ()


def shapes_for(catalogue: Catalogue, like: Segment, amplitude: float) -> list[Segment]:
    """The first shapes to try on the source and rows of `like`, for a signal of `amplitude` σ.

    Their noises lie between the least that matters, which moves the signal by one amplitude in all
    its rows, and the most, which does so in one.
    """
    bare = Segment(like.source, like.first, like.stop)
    rows = max(like.rows, SETTINGS.guard_rows)
    if catalogue.is_switch(like.source):
        sd = SETTINGS.switch_sd
        ajar = (bare._replace(shape="ajar", size=sd, noise=sd / rows**k) for k in (1, 1 / 2, 1 / 4))
        return [bare._replace(shape="open"), *ajar]
    return [
        *(bare._replace(shape=shape) for shape in ("offset", "drift", "ramp")),
        bare._replace(shape="noise", noise=amplitude),
        *(bare._replace(shape="walk", noise=amplitude / rows**k) for k in (1 / 2, 1 / 6)),
        bare._replace(shape="curve", noise=amplitude / rows),
    ]


def steady(catalogue: Catalogue, like: Segment, amplitude: float) -> Segment:
    """An offset of about `amplitude` σ, or an open switch, on the source and rows of `like`."""
    bare = Segment(like.source, like.first, like.stop)
    if catalogue.is_switch(like.source):
        return bare._replace(shape="open")
    return bare._replace(size=max(catalogue.typical[like.source], amplitude))


def edge_nats(catalogue: Catalogue, row: np.ndarray | int) -> np.ndarray:
    """The prior cost of a change point."""
    is_end = (row == 0) | (row == catalogue.rows)
    return np.where(is_end, SETTINGS.open_end_nats, SETTINGS.change_nats)


def cost(catalogue: Catalogue, segments: Sequence[Segment]) -> float:
    """Minus the logarithm of their prior probability.

    Edges on one row are one change point, and share their slack. A further signal of one device on
    the same rows is as likely as not. A model that errs does so in brief bursts, so there a brief
    segment costs up to one more change point. So does one that lies on top of another.
    """
    nats = 0.0
    edges, devices = set[int](), set[tuple[int, int, int]]()
    for segment in sorted(segments, key=lambda segment: -segment.slack):
        own = {segment.first, segment.stop, segment.knee or segment.stop}
        device = catalogue.device[segment.source], segment.first, segment.stop
        nats += np.log(2) if device in devices else catalogue.nats[segment.source]
        nats += SETTINGS.shape_nats * SHAPES[segment.shape].complexity
        nats += sum(float(edge_nats(catalogue, row)) for row in own - edges)
        brevity = max(1 - segment.rows / SETTINGS.glitch_rows, 0)
        nats += catalogue.errs * SETTINGS.change_nats * brevity
        nats -= segment.slack * len(own - edges) / len(own)
        edges |= own
        devices.add(device)
    in_order = sorted(segments)
    stacked = sum(a.source == b.source and b.first < a.stop for a, b in pairwise(in_order))
    return float(nats + stacked * SETTINGS.change_nats)


def inflation_of(catalogue: Catalogue, segments: Sequence[Segment]) -> np.ndarray:
    """By what factor an innocent residual like each of them exceeds the model's variance."""
    source, first, stop = np.array([segment[:3] for segment in segments], int).reshape(-1, 3).T
    if catalogue.tests is None:
        return catalogue.inflation[0, source]
    of_noise = catalogue.inflation[level_of(np.minimum(stop - first, SETTINGS.guard_rows)), source]
    others = catalogue.tests.inflation(
        catalogue.tests.best_of(source, first, stop), catalogue.inflation
    )
    return np.where([segment.shape == "noise" for segment in segments], of_noise, others)


def cut(segment: Segment, first: int, stop: int, amplitude: float) -> Segment:
    """Its part on these rows. If that starts later, its level there is unknown to `amplitude`."""
    first, stop = max(first, segment.first), min(stop, segment.stop)
    part = segment._replace(first=first, stop=stop, knee=segment.knee * (segment.knee < stop))
    if first == segment.first or SHAPES[segment.shape].mean or segment.shape == "noise":
        return part
    part = part._replace(size=max(segment.size, amplitude))
    if 0 < part.knee <= first:
        return part._replace(shape="offset", slope=0.0, knee=0)
    return part._replace(shape="ramp") if segment.shape == "drift" else part


def slots_of(segments: Iterable[Segment]) -> list[int]:
    """For each, in their order, a slot that no other on its rows has. It takes as few as it can."""
    segments = list(segments)
    free_from: list[int] = []
    slots = [0] * len(segments)
    for index in sorted(range(len(segments)), key=lambda index: segments[index].first):
        segment = segments[index]
        slot = next((s for s, row in enumerate(free_from) if row <= segment.first), len(free_from))
        free_from[slot : slot + 1] = [segment.stop]  # appends if the slot is new
        slots[index] = slot
    return slots


def depth_of(segments: Iterable[Segment]) -> int:
    """The most that are on at once."""
    return max(slots_of(segments), default=-1) + 1
