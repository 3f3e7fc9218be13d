"""Whether the paper's filter can estimate a mode and, if not, why."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nisme_jax.analysis.search import Search, as_set, members
from nisme_jax.analysis.survey import Survey
from nisme_jax.analysis.system import TOLERANCE, System, balanced, size
from nisme_jax.analysis.zeros import Hidden, Split, hidden_throughout
from nisme_jax.backend.loops import MOST_REPEATS
from nisme_jax.model.integrate import STABLE_STEP
from nisme_jax.model.modes import Mode
from nisme_jax.model.names import listing

THROUGHOUT = 0.9
"""The share of a window's rows on which a reduced mode of a time-varying plant must pass."""


class Fault(NamedTuple):
    """Where a set of channels fails: by `hidden` motion or, with None, by the rank condition."""

    system: System
    hidden: Hidden | None


class Estimability:
    """The test of every set of channels in one switch state.

    A continuous plant must pass as the integrator steps it and also in continuous time, which
    keeps a small sample period out of the verdict. Only a linear plant sampled exactly, with a
    period longer than its fastest time constant, is judged by the step alone.

    A plant with several linearisations must pass at one of them or, if it is linear and
    `throughout` is set, at nearly all.
    """

    def __init__(self, survey: Survey, opened: Mode, throughout: bool = False) -> None:
        self.survey, self.opened = survey, opened
        self.model = survey.problem.model
        self.names = [channel.name for channel in survey.problem.channels]
        self.points = survey.points(opened)
        discrete = self.model.time == "discrete"
        self.systems, self.units = balanced(self.points, survey.present, discrete)
        self._step = 0.0 if discrete else (survey.dt or 0.0) * self.units.rate
        self._share = THROUGHOUT if throughout and not survey.nonlinear else 0.0
        self._causes: dict[int, str] = {}
        self.search = Search(lambda channels: self._fault(channels) is None)

    def mode(self, chosen: int) -> Mode:
        """The mode of a set of channels."""
        return (*(self.names[index] for index in members(chosen)), *self.opened)

    def channels(self, mode: Mode) -> int:
        """The set of a mode's channels."""
        return as_set(index for index, name in enumerate(self.names) if name in mode)

    def cause(self, chosen: int) -> str | None:
        """Why this set of channels cannot be estimated; None if it can."""
        if (flaw := self.search.flaw(chosen)) is None:
            return None
        if flaw not in self._causes:
            self._causes[flaw] = self._explain(members(flaw))
        return self._causes[flaw]

    @cached_property
    def period(self) -> float:
        """The sample period; if none is known, about a hundredth of the fastest time constant."""
        if self.survey.dt or self._fastest_rate < 1e-4:
            return self.survey.dt or 0.01
        return 10.0 ** round(math.log10(0.01 / (self._fastest_rate * self.units.rate)))

    @cached_property
    def _fastest_rate(self) -> float:
        """The largest size of a pole, in balanced units, where the plant is slowest."""
        return min(size(np.linalg.eigvals(system.F)) for system in self.systems[:8])

    def step_is_too_long(self) -> bool:
        """Whether the integrator makes a clearly damped motion of the plant grow."""
        if self.model.is_integrated:
            too_stiff = self._step * self._fastest_rate > STABLE_STEP * MOST_REPEATS
            return too_stiff and not self.model.is_linear
        if self._step * np.abs(self.systems[0].F).sum(1).max() < 1:
            return False
        moves = self._step * np.linalg.eigvals(self.systems[0].F)
        return bool(((moves.real < -0.1) & (np.abs(1 + moves) > 1)).any())

    @cached_property
    def _sampled(self) -> list[System]:
        step = self.period * self.units.rate
        return [system.sampled(step, self.model.integrator) for system in self.systems]

    def _fault(self, channels: Sequence[int]) -> Fault | None:
        if not self._step:
            return fault_among(self.systems, channels, self._share)
        if self.model.integrator == "rk4":
            fault = fault_among(self.systems, channels, self._share)
            if fault and (self.survey.nonlinear or self._step * self._fastest_rate < 1):
                return fault
        return fault_among(self._sampled, channels, self._share)

    def _explain(self, channels: list[int]) -> str:
        fault = self._fault(channels)
        assert fault is not None
        system, hidden = fault
        attacked = listing([self.names[index] for index in channels])
        if hidden is None:
            return f"the rank condition fails: {self._rank_cause(system, channels, attacked)}"
        states = self._states(hidden.directions)
        zero = self._zero(system, hidden.lasting)
        if not channels:
            return f"unobservable state: no output reveals {states}, which does not decay ({zero})"
        if not system.G[:, channels].any():
            return (
                f"unobservable state: with {attacked} attacked, no other output reveals {states}, "
                f"which does not decay (an invariant zero at {zero})"
            )
        return (
            f"an invariant zero at {zero}: an attack on {attacked} can keep {states} moving "
            "while no output changes"
        )

    def _rank_cause(self, system: System, channels: list[int], attacked: str) -> str:
        together = len(channels) > 1
        pushed = system.G[:, channels]
        if not Split(system, channels).hidden().invertible:
            if together:
                return f"attacks on {attacked} can cancel each other in every output"
            if not pushed.any() and self.points[0].measurement.attack[:, channels].any():
                return f"{attacked} acts only on outputs that have no sample in the recording"
            return f"an attack on {attacked} never reaches an output"
        cause = (
            f"the outputs cannot separate {attacked} within one step"
            if together
            else f"{attacked} acts on {self._states(pushed)}, which no output measures directly"
        )
        if self.model.time == "discrete" or self.model.integrator == "euler":
            return cause
        motions = (each.step * Split(each, channels).hidden().motion for each in self._sampled)
        zeros = 1 + np.concatenate([np.linalg.eigvals(motion) for motion in motions])
        if not (zeros.real < 0).any():
            return cause
        return (
            f"{cause}; a step of {self.period:.3g} s only turns this delay into an invariant "
            f"zero at z = {_number(zeros[zeros.real.argmin()], 4)}, which a shorter step moves "
            "to or past -1"
        )

    def _states(self, directions: np.ndarray) -> str:
        weight = np.abs(directions).max(1, initial=0.0)
        named = np.flatnonzero(weight > 1e3 * TOLERANCE * size(weight)).tolist()
        return listing([self.model.states[index] for index in named])

    def _zero(self, system: System, lasting: np.ndarray) -> str:
        """The fastest-growing zero, and where it lies."""
        growth = lasting.real + system.step * np.abs(lasting) ** 2 / 2
        zero, noise = lasting[growth.argmax()], 1e-7 * size(system.F)
        zero = complex(*(part * (abs(part) > noise) for part in (zero.real, abs(zero.imag))))
        place = "outside" if growth.max() > noise else "on"
        place = "practically on" if growth.max() < -noise else place
        rate = f"s = {_number(zero * self.units.rate, 4)} per second"
        if not (step := system.step or self._step):
            return f"{rate}, {place} the unit circle once sampled"
        z = 1 + step * zero if system.step else np.exp(min(step * abs(zero), 50) * np.sign(zero))
        digits = 4 + int(np.clip(-np.log10(abs(z - 1) or 1), 0, 8))
        also = "" if self.model.time == "discrete" or z.real < 0 else f" or {rate}"
        return f"z = {_number(z, digits)}{also}, {place} the unit circle"


def fault_among(systems: Sequence[System], channels: Sequence[int], share: float) -> Fault | None:
    """None if the channels pass at one of the systems, and at no less than `share` of them."""
    needed = max(1.0, share * len(systems))
    splits, hidden, blind, passed = [], [], [], 0
    for system in systems:
        split = Split(system, channels)
        if not split.meets_rank_condition():
            blind.append(system)
            continue
        splits.append(split)
        hidden.append(split.hidden())
        passed += not len(hidden[-1].lasting)
        if passed >= needed:
            return None
    if len(splits) < needed:
        return Fault(blind[0], None)
    # What each point hides may differ, so that the plant's movement reveals it all.
    at = next(index for index, each in enumerate(hidden) if len(each.lasting))
    remains = hidden_throughout(splits, hidden, at)
    return Fault(splits[at].system, remains) if len(remains.lasting) else None


def _number(value: complex, digits: int) -> str:
    real = f"{value.real + 0.0:.{digits}g}"
    return f"{real} ± {abs(value.imag):.4g}i" if abs(value.imag) > 1e-9 * abs(value) else real
