"""Blind spots: the attacks that would go unseen or be confused, and the sensors that would help.

Each source gets a typical step, whose signature in the settled attack-free filter is set against
the noise, and against the signature of every other input, output, channel and switch.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nisme_jax.analysis import limits
from nisme_jax.analysis.limits import STEADY_ROWS, Signatures, Stepped
from nisme_jax.analysis.survey import Point, Survey
from nisme_jax.kalman.likeness import correlation
from nisme_jax.model.noise import variances_of
from nisme_jax.model.problem import Problem, target_names
from nisme_jax.model.sources import Source, source_of, sources_of, with_every_source
from nisme_jax.model.trace import Recording

TYPICAL_NOISES = 10.0
"""An attack with no `scale` is this many times the noise that one row has where it acts."""
SEEN_Z = 7.0
"""z²/2 then pays the default rule's prior for an event among a thousand targets: 23 nats."""
APART_Z = 5.0
"""The wrong one of two then comes out at 0.99 or more in under one case of a thousand."""
_TRIAL_WORK, _FEWEST_TRIALS = 3e7, 2
"""The most promising sensors are tried in full, until their count times states³ reaches this."""


class BlindSpot(NamedTuple):
    """A typical attack that would go unseen or, if it has a `rival`, could be taken for that.

    Attributes:
        size: of that attack, in the channel's unit; 1 for a switch.
        z: in standard deviations, how far it stands from no attack, or from its rival's best copy.
    """

    name: str
    size: float
    z: float
    rival: str | None


class Suggestion(NamedTuple):
    """A sensor of one state, added to those suggested before it.

    Attributes:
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
    def blind(self) -> np.ndarray:
        return (self.seen < SEEN_Z) | (self.apart < APART_Z)


class Sight:
    """What the sensors show of every source, at one operating point.

    A channel on a sensor that has no samples is left out, since it cannot be attacked.
    """

    def __init__(self, problem: Problem, recording: Recording | None, dt: float) -> None:
        self.problem, model, mismatch = problem, problem.model, problem.mismatch
        survey, every = Survey(with_every_source(problem), recording, dt=dt), sources_of(problem)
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
        system = limits.stepped(point, survey.present, model, dt, mismatch.states)
        self._system = system._replace(G=system.G[:, columns], H=system.H[:, columns])
        initial = limits.square_root(problem.initial.covariance)
        self._start = limits.with_unit_errors(initial, len(mismatch.states))
        self._inflation = np.array([limits.inflation(mismatch.limits, s, dt) for s in sources])
        signatures = limits.signatures(self._system, self._start)
        process = np.linalg.norm(system.J, axis=1)
        process = np.where(process > 1e-40, process, np.sqrt(signatures.variance))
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
        view, spots = self._view, []
        for index in np.flatnonzero(view.blind):
            unseen = view.seen[index] < SEEN_Z
            z = float((view.seen if unseen else view.apart)[index])
            rival = None if unseen else self._rivals[view.rival[index]]
            spots.append(BlindSpot(self.names[index], float(self._sizes[index]), z, rival))
        return sorted(spots, key=lambda spot: (spot.rival is not None, spot.z))

    def suggestions(self, count: int) -> Iterator[Suggestion]:
        """Greedily, each the best beside those before it. They end when none helps."""
        system, view, states = self._system, self._view, self.problem.model.states
        trials = max(int(_TRIAL_WORK / len(system.A) ** 3), _FEWEST_TRIALS)
        for _ in range(count if view.blind.any() else 0):
            promising = np.argsort(self._guessed_blindness(view), kind="stable")[:trials]
            systems = [_with_sensor(system, state, self._noise[state]) for state in promising]
            views = [self._viewed(limits.signatures(one, self._start)) for one in systems]
            blindness = [_blindness(one.seen**2, one.apart**2, view.blind) for one in views]
            best = int(np.argmin(blindness))
            if not blindness[best] < _blindness(view.seen**2, view.apart**2, view.blind) - 0.01:
                return
            mends = [self.names[i] for i in np.flatnonzero(view.blind & ~views[best].blind)]
            system, view, state = systems[best], views[best], promising[best]
            yield Suggestion(states[state], float(self._noise[state]), mends, int(view.blind.sum()))

    def _typical_sizes(self, sources: Sequence[Source], process: np.ndarray) -> np.ndarray:
        effects = np.vstack([self._system.G / process.clip(1e-150)[:, None], self._system.H])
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
        (_, gram, bias, variance), n = view.signatures, len(self._noise)
        own, rival = np.arange(len(self.names)), view.rival
        copied = bias[:n, rival] * gram[own, rival] / gram[rival, rival].clip(1e-300)
        weight = STEADY_ROWS * self._sizes**2 / (variance[:n] + self._noise**2)[:, None]
        seen = view.seen**2 + weight * bias[:n, own] ** 2
        return _blindness(seen, view.apart**2 + weight * (bias[:n, own] - copied) ** 2, view.blind)


def _blindness(seen: np.ndarray, apart: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """A smooth count, from z², of the ways in which the `counted` targets are blind."""
    return (1 / (1 + seen / SEEN_Z**2) + 1 / (1 + apart / APART_Z**2)) @ counted


def _sensor_noise(point: Point, process: np.ndarray) -> np.ndarray:
    """For each state: that of the model's best sensor of it alone, else a row's process noise."""
    _, C, _, R = map(np.asarray, point.measurement)
    direct = np.abs(C) * (np.count_nonzero(C, axis=1) == 1)[:, None]
    precision = (direct / np.sqrt(variances_of(R))[:, None]).max(0)
    return np.where(precision > 0, 1 / precision.clip(1e-300), process.clip(1e-150))


def _with_sensor(system: Stepped, state: int, noise: float) -> Stepped:
    reading = np.eye(1, len(system.A), state) / noise
    return system._replace(C=np.vstack([system.C, reading]), H=np.pad(system.H, ((0, 1), (0, 0))))
