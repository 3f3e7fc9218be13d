"""Blind spots: the attacks that would go unseen or be confused, and the sensors that would help.

Each source gets a typical step, whose signature in the settled attack-free filter is set against
the noise, and against the signature of every other input, output, channel and switch.
In standard deviations, with s its signature and ρ the correlation with its nearest rival's:

    seen = |s|        apart = |s| √(1 − ρ²)
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nisme_jax.analysis import limits
from nisme_jax.analysis.limits import STEADY_ROWS, Signatures, StateSpace
from nisme_jax.analysis.survey import Linearisation, Survey
from nisme_jax.kalman.signatures import correlation
from nisme_jax.kalman.steady import square_root
from nisme_jax.model.noise import variances_of
from nisme_jax.model.problem import Problem, target_names
from nisme_jax.model.sources import Source, source_of, sources_of, with_every_source
from nisme_jax.model.trace import Recording

# Set by judgement, where no origin is given.
TYPICAL_NOISES = 10.0
"""An attack with no `scale` is this many times the noise that one row has where it acts."""
SEEN_Z = 7.0
"""z²/2 then pays the default rule's prior for an event among a thousand targets: 23 nats."""
APART_Z = 5.0
"""The wrong one of two then comes out at 0.99 or more in under one case of a thousand."""
_TRIAL_WORK = 3e7
"""The most promising sensors are tried in full, until their count times states³ reaches this."""
_FEWEST_TRIALS = 2
_LEAST_HELP = 0.01
"""A sensor is suggested only if it lowers the smooth count of blind spots by this."""
_NO_NOISE = 1e-40
"""A state whose process noise has a smaller standard deviation has none."""
_TINY = 1e-150
"""Stands for 0 in a divisor. Its square is still a float."""


class BlindSpot(NamedTuple):
    """A typical attack that would go unseen or, if it has a `rival`, could be taken for that.

    Attributes:
        name: of the channel or the switch.
        size: of that attack, in the channel's unit; 1 for a switch.
        z: in standard deviations, how far it stands from no attack, or from its rival's best copy.
        rival: the channel, switch, input or output that can copy it; None if it would go unseen.
    """

    name: str
    size: float
    z: float
    rival: str | None


class Suggestion(NamedTuple):
    """A sensor of one state, added to those suggested before it.

    Attributes:
        state: the one to measure.
        noise: the standard deviation that it is taken to have.
        mends: the blind spots that it removes.
        left: how many remain.
    """

    state: str
    noise: float
    mends: list[str]
    left: int


class _View(NamedTuple):
    """For each target under one set of sensors: its z, its nearest rival, and its z from that."""

    signatures: Signatures
    seen: Float[np.ndarray, "targets"]
    rival: Int[np.ndarray, "targets"]
    apart: Float[np.ndarray, "targets"]

    @property
    def blind(self) -> Bool[np.ndarray, "targets"]:
        return (self.seen < SEEN_Z) | (self.apart < APART_Z)


class Sight:
    """What the sensors show of every source, at one operating point.

    A channel on a sensor that has no samples is left out, since it cannot be attacked.
    """

    def __init__(self, problem: Problem, recording: Recording | None, dt: float) -> None:
        self.problem = problem
        model = problem.model
        mismatch = problem.mismatch
        survey = Survey(with_every_source(problem), recording, dt=dt)

        every = sources_of(problem)
        absent = {Source("sensor", name) for name in np.array(model.outputs)[~survey.present]}
        listed = [*map(source_of, problem.channels), *(Source("switch", s) for s in model.switches)]
        named = dict(zip(target_names(problem), listed, strict=True))
        self.names = [name for name, source in named.items() if source not in absent]
        sources = [named[name] for name in self.names]
        taken = absent.union(sources)
        unlisted = [s for s in every if s.kind in ("sensor", "input") and s not in taken]
        self._rivals = [*self.names, *(source.name for source in unlisted)]
        place = {source: index for index, source in enumerate(every)}
        columns = [place[source] for source in (*sources, *unlisted)]

        point = survey.operating_point()
        system = limits.discretised(point, survey.present, model, dt, mismatch.states)
        self._system = system._replace(G=system.G[:, columns], H=system.H[:, columns])
        initial = square_root(problem.initial.covariance)
        self._start = limits.with_unit_errors(initial, len(mismatch.states))
        self._inflation = np.array([limits.inflation(mismatch.limits, s, dt) for s in sources])
        signatures = limits.signatures(self._system, self._start)
        process = np.linalg.norm(system.J, axis=1)
        process = np.where(process > _NO_NOISE, process, np.sqrt(signatures.variance))
        self._noise = _sensor_noise(point, process[: len(model.states)])
        self._sizes = self._typical_sizes(sources, process)
        self._view = self._viewed(signatures)

    def steady_deviations(self) -> dict[str, float]:
        """Of the size of a step that lasts `STEADY_ROWS`, as `limits.signatures` has it."""
        with np.errstate(divide="ignore"):
            variances = self._inflation / self._view.signatures.during[: len(self.names)]
        return dict(zip(self.names, np.sqrt(variances).tolist(), strict=True))

    def blind_spots(self) -> list[BlindSpot]:
        """The unseen and then the confused, each with the worst first."""
        view = self._view
        spots = []
        for index in np.flatnonzero(view.blind):
            unseen = view.seen[index] < SEEN_Z
            z = float((view.seen if unseen else view.apart)[index])
            rival = None if unseen else self._rivals[view.rival[index]]
            spots.append(BlindSpot(self.names[index], float(self._sizes[index]), z, rival))
        return sorted(spots, key=lambda spot: (spot.rival is not None, spot.z))

    def suggestions(self, count: int) -> Iterator[Suggestion]:
        """Greedily, each the best beside those before it. They end when none helps."""
        system = self._system
        view = self._view
        if not view.blind.any():
            return
        trials = max(int(_TRIAL_WORK / len(system.A) ** 3), _FEWEST_TRIALS)
        for _ in range(count):
            promising = np.argsort(self._guessed_blindness(view), kind="stable")[:trials]
            systems = [_with_sensor(system, state, self._noise[state]) for state in promising]
            views = [self._viewed(limits.signatures(one, self._start)) for one in systems]
            before = _blindness(view.seen**2, view.apart**2, view.blind)
            after = [_blindness(one.seen**2, one.apart**2, view.blind) for one in views]
            best = int(np.argmin(after))
            if not after[best] < before - _LEAST_HELP:
                return
            mended = view.blind & ~views[best].blind
            system = systems[best]
            view = views[best]
            yield Suggestion(
                state=self.problem.model.states[promising[best]],
                noise=float(self._noise[promising[best]]),
                mends=[self.names[index] for index in np.flatnonzero(mended)],
                left=int(view.blind.sum()),
            )

    def _typical_sizes(self, sources: Sequence[Source], process: np.ndarray) -> np.ndarray:
        """A channel's `scale`, or else `TYPICAL_NOISES` where it acts most; 1 for a switch."""
        effects = np.vstack([self._system.G / process.clip(_TINY)[:, None], self._system.H])
        noises = np.abs(effects[:, : len(sources)]).max(0)
        sizes = TYPICAL_NOISES / np.where(noises > 0, noises, TYPICAL_NOISES)
        given = {channel.name: channel.scale for channel in self.problem.channels}
        return np.array([given.get(n, 1.0) or s for n, s in zip(self.names, sizes, strict=True)])

    def _viewed(self, signatures: Signatures) -> _View:
        targets = np.arange(len(self.names))
        alike = correlation(signatures.gram)[targets]
        alike[targets, targets] = 0
        seen = self._sizes * np.sqrt(signatures.gram.diagonal()[targets] / self._inflation)
        apart = seen * np.sqrt(1 - alike.max(1).clip(max=1) ** 2)
        return _View(signatures, seen, alike.argmax(1), apart)

    def _guessed_blindness(self, view: _View) -> Float[np.ndarray, "n"]:
        """With a sensor on each state, if that only showed the bias that a step leaves there."""
        n = len(self._noise)
        gram = view.signatures.gram
        bias = view.signatures.bias[:n]
        own = np.arange(len(self.names))
        rival = view.rival
        copied = bias[:, rival] * gram[own, rival] / gram[rival, rival].clip(_TINY**2)
        innovation_variance = view.signatures.variance[:n] + self._noise**2
        information = STEADY_ROWS * self._sizes**2 / innovation_variance[:, None]
        seen = view.seen**2 + information * bias[:, own] ** 2
        apart = view.apart**2 + information * (bias[:, own] - copied) ** 2
        return _blindness(seen, apart, view.blind)


def _blindness(seen: np.ndarray, apart: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """A smooth count, from z², of the ways in which the `counted` targets are blind."""
    return (1 / (1 + seen / SEEN_Z**2) + 1 / (1 + apart / APART_Z**2)) @ counted


def _sensor_noise(point: Linearisation, process: np.ndarray) -> np.ndarray:
    """For each state: that of the model's best sensor of it alone, else a row's process noise."""
    _, C, _, R = map(np.asarray, point.measurement)
    direct = np.abs(C) * (np.count_nonzero(C, axis=1) == 1)[:, None]
    precision = (direct / np.sqrt(variances_of(R))[:, None]).max(0)
    return np.where(precision > 0, 1 / precision.clip(_TINY**2), process.clip(_TINY))


def _with_sensor(system: StateSpace, state: int, noise: float) -> StateSpace:
    reading = np.eye(1, len(system.A), state) / noise
    return system._replace(C=np.vstack([system.C, reading]), H=np.pad(system.H, ((0, 1), (0, 0))))
